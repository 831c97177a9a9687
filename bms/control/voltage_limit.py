"""A supply's voltage limit that follows the pack, so that a deaf or runaway supply adds little more charge.

The supply's own meter is too coarse for this. But while the limit holds the current back, the setting less the sum of
the cells is exactly what the diode, the leads and the supply's programming error take. So the limit is raised until
the current is met, and then brought down until it first falls short, which measures that allowance.
"""

import math
from typing import NamedTuple

from bms.control.settings import Settings

# For each cell. It covers the monitors' noise and the pack's rise between two settings, and is a tenth of the way
# from the ceiling to the cut-off.
HEADROOM_V = 0.003
# A current is short, or has ended, by this many read-back tolerances, which no honest read-back is.
_SHORT_TOLERANCES = 1.5
# The first limit errs low, since one that is too low only delays the current by a few seconds.
_FIRST_DROP_SHARE = 0.7
# A step down takes off about this share of the current, once, for a second or two.
_DIP_SHARE = 0.2
_ROOM_C = 25.0


class Delivery(NamedTuple):
    """A poll's current, with the settings under which it flowed and the sum of the cells soon after."""

    set_a: float
    set_v: float
    current_a: float
    pack_v: float


class VoltageLimit:
    """One supply's limit. `step_v`, `set_error_v` and `tolerance_a` are from its rating."""

    def __init__(
        self, settings: Settings, series_drop_v: float, step_v: float, set_error_v: float, tolerance_a: float
    ) -> None:
        self._step_v, self._tolerance_a = step_v, _SHORT_TOLERANCES * tolerance_a
        self._headroom_v = HEADROOM_V * settings.cells
        self._pack_ohm = settings.cells * float(settings.cell.total_ohm(0.5, _ROOM_C))
        # With less than its programming error, the true limit could be under the pack's voltage.
        self._least_v = set_error_v
        self._worst_v = series_drop_v + set_error_v
        self._allowance_v = max(_FIRST_DROP_SHARE * series_drop_v - set_error_v, self._least_v)
        self._measured = False
        self._met_a = 0.0  # The set point that the last poll found met, if it did.

    def learn(self, seen: Delivery) -> None:
        """Take in a poll of a running supply whose settings have not changed since."""
        taken_v, met_a, self._met_a = seen.set_v - seen.pack_v, self._met_a, 0.0
        if not self._is_visible(seen.set_a):
            return
        flowing = seen.current_a >= self._tolerance_a
        if seen.current_a >= seen.set_a - self._tolerance_a:
            self._met_a = seen.set_a
            if not self._measured:
                down_v = max(self._step_v, _DIP_SHARE * seen.set_a * self._pack_ohm)
                self._allowance_v = max(min(self._allowance_v, taken_v - self._headroom_v - down_v), self._least_v)
            return
        # A current that has not been met may only be starting, so the search goes on once it has.
        self._measured = seen.set_a <= met_a + self._tolerance_a
        # With no current, all that is known is that the allowance is more than this.
        self._allowance_v = max(taken_v if flowing else taken_v + self._step_v, self._least_v)

    def wanted_v(self, pack_v: float, flowing_a: float, wanted_a: float, set_v: float) -> float:
        """The limit for the next current. It stays at `set_v` while that is near enough."""
        # Nothing would show that a current too small to see was being held back, so it gets all that it could need.
        unproven = not (self._measured or self._is_visible(wanted_a))
        allowance_v = max(self._allowance_v, self._worst_v) if unproven else self._allowance_v
        need_v = pack_v + allowance_v + max(wanted_a - flowing_a - self._tolerance_a, 0.0) * self._pack_ohm
        if self._measured and self._headroom_v / 2 <= set_v - need_v < 1.5 * self._headroom_v + self._step_v:
            return set_v
        return math.ceil((need_v + self._headroom_v) / self._step_v - 1e-6) * self._step_v

    def _is_visible(self, current_a: float) -> bool:
        return current_a > 2 * self._tolerance_a
