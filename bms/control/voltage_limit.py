"""A supply's voltage limit that follows the pack, so that a supply which stops hearing adds little more charge.

The supply's own meter is too coarse for this. But while the limit holds the current back, the setting less the sum of
the cells is exactly what the diode, the leads and the supply's programming error take. So the limit is brought down
a step at a time until the current first falls short, which measures that allowance.
"""

import math
from typing import NamedTuple

from bms.control.settings import Settings

# For each cell. It covers the monitors' noise and the pack's rise between two settings, and is a tenth of the way
# from the ceiling to the cut-off.
HEADROOM_V = 0.003
# A current is short, or has ended, by this many read-back tolerances, which no honest read-back is.
_SHORT_TOLERANCES = 1.5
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
        self._allowance_v = series_drop_v + set_error_v
        self._measured = False
        self._delivered_a = 0.0  # The set point that the last poll found met.

    def learn(self, seen: Delivery) -> None:
        """Take in a poll of a running supply whose settings have not changed since."""
        taken_v = seen.set_v - seen.pack_v
        if seen.current_a >= seen.set_a - self._tolerance_a:
            visible = seen.set_a > 2 * self._tolerance_a
            self._delivered_a = seen.set_a if visible else 0.0
            if visible and not self._measured:
                lower_v = taken_v - self._headroom_v - max(self._step_v, self._headroom_v)
                self._allowance_v = max(min(self._allowance_v, lower_v), self._least_v)
            return
        # A current that has never been met may only be starting, and says nothing of the limit.
        self._measured |= seen.set_a <= self._delivered_a + self._tolerance_a
        self._delivered_a = 0.0
        if seen.current_a < self._tolerance_a:
            # With no current, all that is known is that the allowance is more than this.
            taken_v += self._step_v
        self._allowance_v = max(taken_v, self._least_v)

    def wanted_v(self, pack_v: float, flowing_a: float, wanted_a: float, set_v: float) -> float:
        """The limit for the next current. It stays at `set_v` while that is near enough."""
        rise_a = max(wanted_a - flowing_a - self._tolerance_a, 0.0)
        need_v = pack_v + self._allowance_v + rise_a * self._pack_ohm
        if self._headroom_v / 2 <= set_v - need_v < 1.5 * self._headroom_v + self._step_v and self._measured:
            return set_v
        return math.ceil((need_v + self._headroom_v) / self._step_v - 1e-6) * self._step_v
