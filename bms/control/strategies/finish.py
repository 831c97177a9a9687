"""When the adaptive strategy may cut the constant-voltage taper short."""

import math
from collections import deque

from bms.control.progress import MAX_LOAD_C_RATE
from bms.control.readings import Sample
from bms.control.settings import Settings

_WINDOW_S = 180.0
# A load's current does not decay. With one, the taper falls under this share of its due rate before the finish.
# A load of just over the end current leaves about 0.65 of it, and no load about 1.
_LEAST_DECAY_SHARE = 0.75
# After a finish that fell short of the full voltage, the next waits for this share of its current.
_RETRY_SHARE = 0.8


class FinishGuard:
    """A taper that is levelling off may hide a load, which is found only if the taper is left to run."""

    def __init__(self, settings: Settings, full_v: float) -> None:
        self._full_v, self._end_a = full_v, settings.end_current_a
        self._load_like_a = 2 * MAX_LOAD_C_RATE * settings.cell.capacity_ah
        self._taper: deque[tuple[float, float]] = deque(maxlen=max(round(_WINDOW_S / settings.timing.control_s), 2))
        self._tried_from_a: float | None = None
        self._retry_under_a = math.inf

    def allows(self, filtered: Sample, taper_h: float, *, ready: bool) -> bool:
        """Whether to finish now. Call it at every step; `taper_h` is the time constant of an unloaded taper."""
        current_a, mean_v = filtered.current_a, float(filtered.cell_v.mean())
        if self._tried_from_a is not None and not ready and mean_v < self._full_v:
            self._retry_under_a = _RETRY_SHARE * self._tried_from_a
        if current_a > self._end_a and float(filtered.cell_v.max()) > self._full_v:
            self._taper.append((filtered.time_s, current_a))
        else:
            self._taper.clear()
        # After a missed finish the pack climbs back to the ceiling, and the taper is watched afresh.
        unwatched = self._retry_under_a < math.inf and len(self._taper) < (self._taper.maxlen or 0)
        finish = ready and current_a <= self._retry_under_a and not unwatched and not self._levelling(taper_h)
        self._tried_from_a = (self._tried_from_a or current_a) if finish else None
        return finish

    def _levelling(self, taper_h: float) -> bool:
        if len(self._taper) < (self._taper.maxlen or 0):
            return False
        (from_s, from_a), (to_s, to_a) = self._taper[0], self._taper[-1]
        due = (to_s - from_s) / 3600.0 / taper_h
        return to_a < self._load_like_a and math.log(from_a / to_a) < _LEAST_DECAY_SHARE * due
