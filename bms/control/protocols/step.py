"""Carrying out one step of a protocol. The first cell to reach a limit ends it."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping

import numpy as np

from bms.control.charge import Charge
from bms.control.commands import Plan
from bms.control.end_point import TOLERANCE_SOC, EndPoint
from bms.control.ending import Ending
from bms.control.gauge import Gauge
from bms.control.governor import STORAGE_MARGIN_V
from bms.control.protocols.schedule import amperes, time_limit_s, typical_discharge_a
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from bms.control.states import Outcome
from bms.control.strategies.base import Proposal, Strategy
from bms.control.strategies.profile import SETTLE_S, SETTLED_SHARE
from models.protocol import Step

# A held voltage is approached as if the cell had twice its model's resistance, which is stable with a slow instrument.
HOLD_OHM_FACTOR = 2.0
# A hold ends on the mean current of this many scans, with the voltage within three converter steps of its target.
HOLD_SCANS = 5
HOLD_WITHIN_V = 0.002
# An instrument takes a few seconds to start, and a step's time begins with its current. It waits no longer than this.
START_S = 15.0
# A step that a limit holds under this share of its current for this long says so.
HELD_BACK_SHARE, HELD_BACK_S = 0.9, 120.0
# Less than this is what an instrument that is set to zero may give.
_FLOWING_C_RATE = 0.002


class StepRunner(ABC):
    """Turns scans into proposals until `ended_by` names what ended the step. With a `failure`, the run ends too."""

    kind = "CHG"
    """The Battery Data Format's step type."""

    def __init__(self, step: Step, settings: Settings) -> None:
        self.step, self._settings = step, settings
        self.duration_s = self._held_back_s = 0.0
        self._flowing_a = _FLOWING_C_RATE * settings.cell.capacity_ah
        self.ended_by = self.result = ""
        self.failure: Ending | None = None
        self.warnings: dict[str, Finding] = {}
        self._no_bleed = np.zeros(settings.cells, dtype=bool)
        self._limit_s = time_limit_s(step, settings)
        self._held_a: deque[float] = deque(maxlen=HOLD_SCANS)

    @abstractmethod
    def propose(self, sample: Sample, dt_s: float, *, running: bool) -> Proposal:
        """Take in a scan, made `dt_s` after the last one. `running` is false in a pause or a hold."""

    def details(self) -> Mapping[str, object]:
        """As a strategy's."""
        return {}

    def memory(self) -> str | None:
        """As a strategy's."""
        return None

    def _check_time_limit(self) -> None:
        if self.duration_s >= self._limit_s and not self.ended_by:
            self.ended_by = "time-limit"
            self.failure = Ending(Outcome.TIMEOUT, f"its time limit of {self._limit_s / 3600:.3g} h was reached")

    def _warn_if_held_back(self, along_a: float, wanted_a: float, dt_s: float) -> None:
        self._held_back_s = self._held_back_s + dt_s if max(along_a, 0.0) < HELD_BACK_SHARE * wanted_a else 0.0
        if self._held_back_s >= HELD_BACK_S and not self.warnings:
            message = f"{self.step.text!r} gets {along_a:.3g} A of its {wanted_a:.3g} A; the status names the limit"
            self.warnings["step-limited"] = Finding("step-limited", message, None, along_a, wanted_a)

    def _hold(self, sample: Sample, dt_s: float, short_v: float, along_a: float, end_a: float) -> tuple[float, bool]:
        """The current that makes good `short_v`, and whether the voltage is held with no more than `end_a`."""
        settings = self._settings
        self._held_a.append(along_a)
        held = len(self._held_a) == HOLD_SCANS and short_v <= HOLD_WITHIN_V
        ohm = HOLD_OHM_FACTOR * float(settings.cell.total_ohm(sample.soc.mean(), sample.temp_c.min()))
        wanted_a = max(max(along_a, 0.0) + short_v / ohm * settings.timing.scan_s, 0.0)
        # A limit may slow the approach to a voltage, which is no news unless it allows nothing at all.
        self._warn_if_held_back(along_a, wanted_a if along_a <= self._flowing_a and not held else 0.0, dt_s)
        return wanted_a, held and sum(self._held_a) / HOLD_SCANS <= end_a


class LevelStep(StepRunner):
    """A rest, or a current, power, resistance or voltage that is kept up. `done_s` of it has been done before."""

    def __init__(self, step: Step, settings: Settings, first: Sample, done_s: float) -> None:
        super().__init__(step, settings)
        self.duration_s = done_s if step.duration_s else 0.0
        self._waited_s = 0.0
        side = {"charge": 1, "discharge": -1}.get(step.action, 0)
        if step.action == "hold" and step.level:
            # The side is where the cells would be with no current. With cells on both, there is nothing to do.
            drop_v = first.current_a * float(settings.cell.series.at(first.soc.mean(), first.temp_c.mean()))
            held_v = step.level.value + drop_v
            side = int(first.cell_v.max() < held_v) - int(first.cell_v.min() > held_v)
        self._began = not side
        self._take_side(side)

    def propose(self, sample: Sample, dt_s: float, *, running: bool) -> Proposal:
        if not running:
            self._held_a.clear()
            return Proposal(0.0, self._no_bleed)
        step, capacity_ah, along_a = self.step, self._settings.cell.capacity_ah, self._side * sample.current_a
        self._waited_s += dt_s
        self._began |= along_a > self._flowing_a or self._waited_s > START_S
        self.duration_s += dt_s * self._began
        cell_v = sample.cell_v.tolist()
        if step.action == "hold" and step.level and abs(sample.current_a) <= self._flowing_a:
            # With no current, relaxing cells may all cross to the other side of the voltage.
            held_v = step.level.value
            side = int(max(cell_v) < held_v - HOLD_WITHIN_V) - int(min(cell_v) > held_v + HOLD_WITHIN_V)
            if side and side != self._side:
                self._take_side(side)
        leading_v, wanted_a = max(cell_v) if self._side > 0 else min(cell_v), 0.0
        if step.level is None:
            self._check_rest(cell_v)
        elif step.action == "hold":
            end_a = amperes(step.until, capacity_ah, 1.0) if step.until else -1.0
            wanted_a, done = self._hold(sample, dt_s, self._side * (step.level.value - leading_v), along_a, end_a)
            self.ended_by = "current" * done
        else:
            wanted_a = amperes(step.level, capacity_ah, sum(cell_v) / len(cell_v))
            self._warn_if_held_back(along_a, wanted_a, dt_s)
            # A voltage counts only once it answers to this step's current, and not to a larger one of the step before.
            settled = along_a <= SETTLED_SHARE * wanted_a and self._waited_s >= SETTLE_S
            if along_a <= 0 or settled or self._waited_s > START_S:
                self._check_voltage(leading_v)
        if step.duration_s and self.duration_s >= step.duration_s - self._settings.timing.scan_s / 2:
            self.ended_by = self.ended_by or "time"
        self._check_time_limit()
        return Proposal(self._side * wanted_a + 0.0, self._no_bleed)

    def _take_side(self, side: int) -> None:
        level = self.step.level
        mode = {"V": "CV", "W": "CP", "Ohm": "CR"}.get(level.unit, "CC") if level else ""
        self._side, self.kind = side, {1: f"{mode}_CHG", -1: f"{mode}_DCH", 0: "REST"}[side]
        self._held_a.clear()

    def _check_voltage(self, leading_v: float) -> None:
        """A step with no voltage of its own still ends where the cell is full or empty."""
        settings, until = self._settings, self.step.until
        if self._side > 0 and leading_v >= (until.value if until else settings.full_v):
            self.ended_by = "voltage" if until else "full"
        elif self._side < 0 and leading_v <= (until.value if until else settings.empty_v):
            self.ended_by = "voltage" if until else "empty"

    def _check_rest(self, cell_v: list[float]) -> None:
        until, rising = self.step.until, self.step.comparison == ">"
        if until and (max(cell_v) >= until.value if rising else min(cell_v) <= until.value):
            self.ended_by = "voltage"


class StrategyStep(StepRunner):
    """A whole charge, with its own end rule, warnings and time limit. The run keeps the budgets."""

    def __init__(
        self, step: Step, settings: Settings, first: Sample, gauge: Gauge, plan: Plan, strategy: Strategy
    ) -> None:
        super().__init__(step, settings)
        self._start_s = first.time_s
        self._charge = Charge(settings, plan, strategy, 0.0, gauge)
        self.warnings = self._charge.warnings

    def propose(self, sample: Sample, dt_s: float, *, running: bool) -> Proposal:
        charge, own = self._charge, sample._replace(time_s=round(sample.time_s - self._start_s, 3))
        # A strategy expects to begin with no current flowing.
        if not self.duration_s and sample.current_a:
            self._start_s = sample.time_s
            return charge.proposal
        charge.add_up(own, charging=running)
        _, ending = charge.consult(own, charging=running)
        self.duration_s = max(charge.charging_s, 1e-6)
        if ending and ending.outcome is Outcome.COMPLETE:
            self.ended_by = "complete"
        elif ending:
            self.ended_by, self.failure = "time-limit" if ending.outcome is Outcome.TIMEOUT else "stopped", ending
        return charge.proposal

    def details(self) -> Mapping[str, object]:
        return self._charge.strategy.details()

    def memory(self) -> str | None:
        return self._charge.strategy.memory()


class EndPointStep(StepRunner):
    """A discharge to a plan's `until_v` or `until_soc`, which are those of the mean cell."""

    kind = "DCH"

    def __init__(self, step: Step, settings: Settings, plan: Plan, gauge: Gauge) -> None:
        super().__init__(step, settings)
        self._gauge, self._end_point = gauge, EndPoint(settings, plan, gauge)
        self._until_v, self._until_soc = plan.until_v, plan.until_soc
        self._most_a = typical_discharge_a(settings)
        self._limit_s = (plan.max_hours or settings.limits.max_hours) * 3600.0

    def propose(self, sample: Sample, dt_s: float, *, running: bool) -> Proposal:
        if not running:
            self._held_a.clear()
            return Proposal(0.0, self._no_bleed)
        self.duration_s += dt_s
        if self._until_soc is not None and self._end_point.resting and self._gauge.block:
            self._end_point.follow(self._gauge.block, sample.soc, self.duration_s)
            return Proposal(0.0, self._no_bleed)
        settings, lowest, mean_v = self._settings, int(sample.cell_v.argmin()), float(sample.cell_v.mean())
        floor_v = max(settings.empty_v, (self._until_v or 0.0) - STORAGE_MARGIN_V)
        to_floor_v, to_end_v = float(sample.cell_v[lowest]) - floor_v, mean_v - (self._until_v or 0.0)
        wanted_a, done = self._hold(sample, dt_s, min(to_floor_v, to_end_v), -sample.current_a, settings.end_current_a)
        if self._until_soc is not None and (soc := float(sample.soc.mean())) < self._until_soc - TOLERANCE_SOC:
            reason = f"the pack has turned out to be at {soc:.0%}, under the end point; start again to charge it"
            self.ended_by, self.failure = "soc", Ending(Outcome.STOPPED, reason)
        elif self._until_soc is not None and soc <= self._until_soc:
            self.ended_by, self.result = "soc", f"the pack was discharged to the end point of {self._until_soc:.0%}"
        elif done and to_end_v <= 2 * HOLD_WITHIN_V:
            self.ended_by, self.result = (
                "voltage",
                f"the mean cell was discharged to the end point of {self._until_v} V",
            )
        elif done:
            reason = f"cell {lowest + 1} is at {floor_v:.3f} V with the mean still at {mean_v:.3f} V; balance the pack"
            self.ended_by, self.failure = "lowest-cell", Ending(Outcome.STOPPED, reason)
        self._check_time_limit()
        return Proposal(0.0 - min(wanted_a, self._most_a), self._no_bleed)
