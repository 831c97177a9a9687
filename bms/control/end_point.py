"""A charge to less than full, as for storage: when it may start, and when its end point has truly been reached."""

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import Ending
from bms.control.gauge import FLAT_UNCERTAINTY, Gauge
from bms.control.governor import END_POINT_MARGIN_V, STORAGE_MARGIN_V
from bms.control.readings import Sample
from bms.control.rest_voltage import Block
from bms.control.settings import Settings
from bms.control.states import Outcome
from models.base import Floats

# A charge that ends this near its end point has reached it.
TOLERANCE_SOC = 0.025
# A pack this little under its end point is there already.
_THERE_SOC = 0.005
# The pack rests until relaxation can move its state of charge by no more than this, or by a voltage that is negligible.
_RELAXED_SOC, _RELAXED_V = 0.02, 0.002
# Six time constants of the slowest relaxation. Whatever still moves the voltage then is not relaxation.
LONGEST_REST_S = 2400.0
_HELD_V = 0.01


class EndPoint:
    """`resting` holds while the charge must wait for the pack to relax. `needs_soc` asks that for a strategy's sake."""

    def __init__(self, settings: Settings, plan: Plan, gauge: Gauge, *, needs_soc: bool = False) -> None:
        self._settings, self._cell, self._gauge = settings, settings.cell, gauge
        self._until_v, self._until_soc = plan.until_v, plan.until_soc
        self._needs_soc = needs_soc or plan.until_soc is not None
        self.partial = plan.until_v is not None or plan.until_soc is not None
        self.resting = gauge.block is not None and self._must_rest(gauge.block)

    def lies_below(self, block: Block, soc: Floats) -> bool:
        """Whether the end point is known to lie under the pack's present state, so that a discharge would reach it."""
        if self._until_v is not None and block.rest_v.mean() > self._until_v + END_POINT_MARGIN_V:
            return True
        unknown = self._gauge.flat and self._uncertainty_once_relaxed(block) > FLAT_UNCERTAINTY
        return self._until_soc is not None and not unknown and soc.mean() > self._until_soc + _THERE_SOC

    def obstacle(self, block: Block, soc: Floats, *, arrived: bool = True) -> str:
        """Why the end point cannot be reached from here, if so. Being there already counts only with `arrived`."""
        rest_v, end_v = block.rest_v, self._until_v
        if end_v is not None and rest_v.mean() > end_v + END_POINT_MARGIN_V:
            return f"the pack rests at {rest_v.mean():.3f} V a cell, which is above the end point of {end_v:g} V"
        if self._until_soc is not None:
            if self._gauge.flat and (uncertainty := self._uncertainty_once_relaxed(block)) > FLAT_UNCERTAINTY:
                return (
                    f"the state of charge cannot be known: this cell's curve is flat, and leaves it open by "
                    f"{uncertainty * 100:.0f} points. Charge to full, or give it with `bms ctl set-soc`"
                )
            if soc.mean() > self._until_soc + (-_THERE_SOC if arrived else TOLERANCE_SOC):
                where = "above" if soc.mean() > self._until_soc + _THERE_SOC else "at"
                return f"the pack is {soc.mean():.0%} full already, {where} the end point of {self._until_soc:.0%}"
            # The cells may rest above the file's curve, and that alone is no imbalance.
            end_v = min(end_v or np.inf, max(float(self._cell.ocv_at(self._until_soc)), float(np.median(rest_v))))
        if end_v is not None and rest_v.max() > end_v + STORAGE_MARGIN_V:
            return self._name_high_cell(rest_v, end_v, "is over")
        return ""

    def follow(self, block: Block, soc: Floats, time_s: float) -> Ending | None:
        """Take in one block. When the first rest is over, the start's checks are made again on the relaxed pack."""
        if self.resting:
            self.resting = time_s < LONGEST_REST_S and self._must_rest(block)
            obstacle = "" if self.resting else self.obstacle(block, soc, arrived=False)
            return Ending(Outcome.STOPPED, obstacle) if obstacle else None
        if self._until_soc is None:
            return None
        end_v, rest_v = float(self._cell.ocv_at(self._until_soc)), self._cell.ocv_at(soc)
        if rest_v.max() < end_v + STORAGE_MARGIN_V - END_POINT_MARGIN_V:
            return None
        if soc.mean() >= self._until_soc - TOLERANCE_SOC:
            return self._arrival(float(soc.mean()))
        return Ending(Outcome.STOPPED, self._name_high_cell(rest_v, end_v, "would pass"))

    def reached(self, soc: Floats) -> Ending | None:
        """Tested on every scan, so that a fast charge does not overshoot."""
        if self._until_soc is None or self.resting or (mean := float(soc.sum()) / len(soc)) < self._until_soc:
            return None
        return self._arrival(mean)

    def blocked(self, filtered: Sample) -> Ending | None:
        """The ending of a charge to a voltage whose highest cell has left no room for the rest to get there."""
        end_v, settings = self._until_v, self._settings
        if end_v is None or self.resting or filtered.current_a > settings.end_current_a / 2:
            return None
        held = filtered.cell_v.max() >= end_v + STORAGE_MARGIN_V - _HELD_V
        if held and filtered.cell_v.mean() < end_v < settings.limits.ceiling_v - STORAGE_MARGIN_V:
            return Ending(Outcome.STOPPED, self._name_high_cell(filtered.cell_v, end_v, "would pass"))
        return None

    def _arrival(self, soc: float) -> Ending:
        estimate = f"{soc * 100:.0f} ± {(self._gauge.uncertainty or 0.0) * 100:.0f} %"
        if self._until_soc is not None and soc > self._until_soc + TOLERANCE_SOC:
            reason = f"the pack has turned out to be at {estimate}, past the end point of {self._until_soc:.0%}"
            return Ending(Outcome.STOPPED, reason)
        return Ending(Outcome.COMPLETE, f"the pack reached the end point of {self._until_soc:.0%}, at {estimate}")

    def _must_rest(self, block: Block) -> bool:
        error_v, rest_v = self._gauge.voltage.relaxation_error_v, float(block.rest_v.mean())
        if error_v <= _RELAXED_V or self._gauge.is_counted:
            return False
        # A charge to a voltage needs only to be sure that the pack will not relax past it.
        if self._until_v is not None and rest_v + error_v > self._until_v and error_v > END_POINT_MARGIN_V:
            return True
        return self._needs_soc and float(self._cell.soc_at(rest_v + error_v) - self._cell.soc_at(rest_v)) > _RELAXED_SOC

    def _uncertainty_once_relaxed(self, block: Block) -> float:
        least, _, greatest = self._gauge.by_voltage(block, relaxed=True)
        return min(float((greatest - least).mean()) / 2, self._gauge.uncertainty or 1.0)

    def _name_high_cell(self, rest_v: Floats, end_v: float, verb: str) -> str:
        cell, top = self._cell, int(rest_v.argmax())
        soc = cell.soc_at(rest_v)
        # Charging lifts every cell alike, so what counts is how far this one will stand above the others.
        allowed = float(cell.soc_at(end_v + STORAGE_MARGIN_V / 2) - cell.soc_at(end_v))
        bleed_ah = max(float(soc[top] - np.delete(soc, top).mean()) - allowed, 0.0) * cell.capacity_ah
        hours = bleed_ah * self._settings.bleed_ohm / float(rest_v[top])
        return (
            f"cell {top + 1}, at {rest_v[top]:.3f} V, {verb} {STORAGE_MARGIN_V * 1000:.0f} mV above the end point of "
            f"{end_v:.3f} V. It needs about {hours:.1f} hours of bleeding ({bleed_ah:.2f} Ah): see `bms ctl balance`"
        )
