"""Compares the pack with its cell file, to stop one that is another chemistry or a fraction of the capacity.

Voltage under load only raises a suspicion. A verdict is always reached at rest, where resistance cannot mislead.
"""

import math
from collections import deque
from typing import NamedTuple

from bms.control.gauge import Gauge
from bms.control.readings import Finding
from bms.control.rest_voltage import Block
from bms.control.settings import Settings

_ADVICE = "check pack.cell and pack.parallel; `bms cell new` describes another cell"

# LFP rests under 3.63 V however full it is, where it passes for a 4.2 V cell that is under half full.
LFP_REST_V = 3.63
# Above every LFP cell's charging voltage, with room for the governor's overshoot under the 3.75 V that harms it.
LFP_HOLDS_V = (3.70, 3.725)
# LFP's plateau ends under 3.40 V. Above this it is in its top knee, which climbs 4 V or more per unit of charge.
_ABOVE_PLATEAU_V = 3.44
# A 4.2 V or sodium-ion cell climbs under 2 V per unit there, once past its own bottom knee.
_GENTLE_V_PER_SOC = 2.2
# The climb is measured over this much charge, in which LFP's knee gains 60 mV and the limit above is 33 mV.
_GENTLE_SOC = 0.015
# The drop across the resistance is tried at both of these multiples, and the steeper climb counts.
_DROP_FACTORS = (0.7, 1.2)
# From one hold to the next, a 4.2 V cell takes 2.5 % of its capacity or more, and LFP 0.6 % at most.
_LEAST_BETWEEN_HOLDS_SOC = 0.008
# A hold is over at the usual end current of a charge, with the top cell within eight converter steps of it.
_TAPERED_C_RATE = 0.05
_AT_HOLD_V = 0.005
# A pack that has just been discharged climbs as steeply, but goes on rising at rest: by 3 mV or more in the second
# half of this time, whereas a charged LFP cell falls.
LFP_REST_S = 240.0
_STILL_RISING_V = 0.0005

# An aged cell keeps over half of its capacity, and a worn-out pack is not a wrong file.
CAPACITY_RATIO = 2.0
# These allow for the count and the curve. A suspicion costs a rest and is formed under load, so it needs the more.
_SUSPICION_SOC, _VERDICT_SOC = 0.05, 0.03
# Up to here one 4.2 V chemistry may climb 0.2 V ahead of another, as LCO does. Beyond it the ratio covers them all.
_UPPER_SOC = 0.7
_UPPER_TOLERANCE_V, _LOWER_TOLERANCE_V = 0.01, 0.2
# This is a little more than a typical curve of the chemistry may be off.
_CURVE_TOLERANCE_V = 0.03
# Long enough for the fast relaxation to end, and for the slow one to be measured.
REST_S = 60.0
# A pack that may still move by this much may have come off a discharge, so its earlier voltages are no guide.
_UNSETTLED_V = 0.04
# A file that is merely imperfect thus costs a charge four minutes at most.
_MOST_RESTS = 4


class LfpCheck:
    """Holds a pack that might be LFP under 3.75 V, until it has shown a 4.2 V cell's gentle climb.

    A sound pack does that within a minute or two, usually long before the hold binds.
    """

    def __init__(self, settings: Settings, first: Block) -> None:
        self._settings = settings
        could_be = first.rest_v.mean() <= LFP_REST_V and first.rest_v.max() < LFP_HOLDS_V[0]
        harmful = settings.limits.ceiling_v > LFP_HOLDS_V[1] and settings.cell.chemistry != "lfp"
        self.hold_v: float | None = LFP_HOLDS_V[0] if could_be and harmful else None
        self._last_s, self._taken_soc, self._first_hold_soc = first.time_s, 0.0, 0.0
        self._climb: deque[tuple[float, list[float]]] = deque()
        self._rest: list[Block] = []

    @property
    def resting(self) -> bool:
        """Whether the current must be off."""
        return self.hold_v is not None and bool(self._rest)

    def check(self, block: Block, resistance_factor: float) -> Finding | None:
        """Take in one block."""
        if self.hold_v is None:
            return None
        top, capacity_ah = int(block.cell_v.argmax()), self._settings.cell.capacity_ah
        top_v = float(block.cell_v[top])
        net_a = block.current_a - float(block.bleed_share[top]) * top_v / self._settings.bleed_ohm
        self._taken_soc += net_a * (block.time_s - self._last_s) / 3600.0 / capacity_ah
        self._last_s = block.time_s
        if self._rest:
            return self._judge_rest(block)
        tapered = net_a <= _TAPERED_C_RATE * capacity_ah and top_v >= self.hold_v - _AT_HOLD_V
        if self._climbs_gently(top_v, float(block.drop_v[top]), resistance_factor):
            self.hold_v = None
        elif self.hold_v == LFP_HOLDS_V[0]:
            if tapered:
                self.hold_v, self._first_hold_soc = LFP_HOLDS_V[1], self._taken_soc
        elif self._taken_soc - self._first_hold_soc > _LEAST_BETWEEN_HOLDS_SOC:
            self.hold_v = None
        elif tapered:
            self._rest.append(block)
        return None

    def _climbs_gently(self, top_v: float, drop_v: float, factor: float) -> bool:
        # The measured resistance and the file's both count, since a step taken in a knee misjudges it.
        least, most = _DROP_FACTORS
        rests_v = [top_v - least * min(drop_v, drop_v / factor), top_v - most * max(drop_v, drop_v / factor)]
        if min(rests_v) < _ABOVE_PLATEAU_V:
            self._climb.clear()
            return False
        self._climb.append((self._taken_soc, rests_v))
        while len(self._climb) > 1 and self._taken_soc - self._climb[1][0] >= _GENTLE_SOC:
            self._climb.popleft()
        from_soc, from_v = self._climb[0]
        taken_soc = self._taken_soc - from_soc
        rise_v = max(now_v - then_v for now_v, then_v in zip(rests_v, from_v, strict=True))
        return taken_soc >= _GENTLE_SOC and rise_v <= _GENTLE_V_PER_SOC * taken_soc

    def _judge_rest(self, block: Block) -> Finding | None:
        self._rest.append(block)
        if block.time_s - self._rest[0].time_s < LFP_REST_S:
            return None
        halfway, self._rest = self._rest[len(self._rest) // 2], []
        if (block.cell_v - halfway.cell_v).mean() > _STILL_RISING_V + 3 * block.noise_v:
            self.hold_v = None
            return None
        top = int(block.cell_v.argmax())
        cell, top_v = self._settings.cell, float(block.cell_v[top])
        message = (
            f"cell {top + 1} takes no more charge at {top_v:.2f} V, where {cell.name} would be "
            f"{float(cell.soc_at(top_v)):.0%} full: it looks like LFP, or a far smaller cell; {_ADVICE}"
        )
        return Finding("wrong-cell", message, top + 1, top_v, self._settings.full_v)


class _RestPoint(NamedTuple):
    counted_soc: float
    rest_v: float
    error_v: float


class CapacityCheck:
    """Rests a pack that seems to fill twice as fast as the count, and compares the voltage with each earlier rest."""

    def __init__(self, settings: Settings, gauge: Gauge, first: Block) -> None:
        self._cell, self._gauge = settings.cell, gauge
        self._points = [self._point(first, 0.0)]
        self._rest_from_s: float | None = None

    @property
    def resting(self) -> bool:
        """Whether the current must be off."""
        return self._rest_from_s is not None

    def check(self, block: Block, charge_ah: float) -> Finding | None:
        """Take in one block, and the charge counted since the start."""
        now = self._point(block, charge_ah / self._cell.capacity_ah)
        if self._rest_from_s is None:
            last = self._points[-1]
            gained = self._gained_soc(last.rest_v, now.rest_v, _CURVE_TOLERANCE_V)
            counted = now.counted_soc - last.counted_soc
            suspect = counted > 0 and gained > CAPACITY_RATIO * counted + _SUSPICION_SOC
            if suspect and block.current_a > 0 and len(self._points) <= _MOST_RESTS:
                self._rest_from_s = block.time_s
            return None
        if block.time_s - self._rest_from_s < REST_S:
            return None
        self._rest_from_s = None
        if now.error_v > _UNSETTLED_V:
            self._points = [point._replace(error_v=math.inf) for point in self._points]
        findings = [self._judge(earlier, now, int(block.rest_v.argmax()) + 1) for earlier in self._points]
        self._points.append(now)
        return next(filter(None, findings), None)

    def _point(self, block: Block, counted_soc: float) -> _RestPoint:
        return _RestPoint(counted_soc, float(block.rest_v.mean()), self._gauge.voltage.relaxation_error_v)

    def _gained_soc(self, from_v: float, to_v: float, tolerance_v: float) -> float:
        # A flat curve turns a small error at either end into a large one.
        from_v += _CURVE_TOLERANCE_V * self._gauge.flat
        return float(self._cell.soc_at(to_v - tolerance_v) - self._cell.soc_at(from_v))

    def _judge(self, earlier: _RestPoint, now: _RestPoint, highest: int) -> Finding | None:
        cell, counted = self._cell, now.counted_soc - earlier.counted_soc
        upper = cell.soc_at(now.rest_v) >= _UPPER_SOC and not self._gauge.flat
        tolerance_v = _UPPER_TOLERANCE_V if upper else _LOWER_TOLERANCE_V
        gained = self._gained_soc(earlier.rest_v + earlier.error_v, now.rest_v - now.error_v, tolerance_v)
        if counted <= 0 or gained <= CAPACITY_RATIO * counted + _VERDICT_SOC:
            return None
        seems_ah = cell.capacity_ah * counted / float(cell.soc_at(now.rest_v) - cell.soc_at(earlier.rest_v))
        message = (
            f"{counted * cell.capacity_ah:.2f} Ah took the cells from {earlier.rest_v:.2f} to {now.rest_v:.2f} V at "
            f"rest: they hold about {seems_ah:.2g} Ah, not the {cell.capacity_ah:g} Ah of {cell.name}, or are another "
            f"chemistry; {_ADVICE}"
        )
        return Finding("wrong-cell", message, highest, seems_ah, cell.capacity_ah / CAPACITY_RATIO)
