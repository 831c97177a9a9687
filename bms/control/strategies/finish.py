"""When the adaptive strategy may cut the constant-voltage taper short."""

import math
from collections import deque

import numpy as np

from bms.control.progress import MAX_LOAD_C_RATE
from bms.control.readings import Sample
from bms.control.settings import Settings
from models.estimation.outlook import Outlook
from models.estimation.state import Block

_WINDOW_S = 180.0
# A load's current does not decay. With one, the taper falls under this share of its due rate before the finish.
# A load of just over the end current leaves about 0.65 of it, and no load about 1.
_LEAST_DECAY_SHARE = 0.75
# After a finish that fell short of the full voltage, the next waits for this share of its current.
_RETRY_SHARE = 0.8
# A real cell's taper can be slower than its file's, so it is also extrapolated without the file. That takes at least
# the first of these many blocks, and at most the second, with the highest cell this close to the ceiling.
_FIT_BLOCKS, _AT_CEILING_V = (12, 60), 0.003
# Without a load a taper heads for zero, to within about this share of the end current. A load that matters is above 1.
_UNLOADED_SHARE = 0.5
# That finding stands for this long, since a finish that falls short breaks off the taper.
_UNLOADED_FOR_S = 600.0
# An electrochemical cell's resistance is greater at a small current, so the finish lowers its voltage by these many
# times what a circuit predicts. The lesser is tried first where a load is ruled out, since a retry is then quick.
_FALL_FACTORS = (1.3, 1.9)


class FinishGuard:
    """A taper that is levelling off may hide a load, which is found only if the taper is left to run."""

    def __init__(self, settings: Settings, full_v: float) -> None:
        self._full_v, self._end_a = full_v, settings.end_current_a
        self._load_like_a = 2 * MAX_LOAD_C_RATE * settings.cell.capacity_ah
        self._taper: deque[tuple[float, float]] = deque(maxlen=max(round(_WINDOW_S / settings.timing.control_s), 2))
        self._tried_from_a: float | None = None
        self._retry_under_a = math.inf
        self._unloaded_until_s = -math.inf
        self._held_from_v = settings.limits.ceiling_v - _AT_CEILING_V
        self._at_ceiling: deque[tuple[float, float]] = deque(maxlen=_FIT_BLOCKS[1])

    def add(self, block: Block) -> None:
        """Take in one block of scans."""
        if block.cell_v.max() >= self._held_from_v:
            self._at_ceiling.append((block.dt_s, block.current_a.item()))
        else:
            self._at_ceiling.clear()

    def allows(self, filtered: Sample, outlook: Outlook, *, file_fits: bool) -> bool:
        """Whether to finish now. Call it at every step."""
        current_a, mean_v = filtered.current_a, float(filtered.cell_v.mean())
        if self._heads_for_zero():
            self._unloaded_until_s = filtered.time_s + _UNLOADED_FOR_S
        unloaded, first_try = filtered.time_s < self._unloaded_until_s, self._retry_under_a == math.inf
        factor = 1.0 if file_fits else _FALL_FACTORS[0 if unloaded and first_try else 1]
        finish_v = mean_v - factor * (mean_v - outlook.finish_v.item())
        ready = bool(outlook.ready.item()) and finish_v >= self._full_v
        if self._tried_from_a is not None and not ready and mean_v < self._full_v:
            self._retry_under_a = _RETRY_SHARE * self._tried_from_a
        if current_a > self._end_a and float(filtered.cell_v.max()) > self._full_v:
            self._taper.append((filtered.time_s, current_a))
        else:
            self._taper.clear()
        # After a missed finish the pack climbs back to the ceiling, and the taper is watched afresh.
        unwatched = self._retry_under_a < math.inf and len(self._taper) < (self._taper.maxlen or 0)
        may_hide_load = current_a > self._retry_under_a or unwatched or self._levelling(outlook.taper_h.item())
        finish = ready and (unloaded or not may_hide_load)
        self._tried_from_a = (self._tried_from_a or current_a) if finish else None
        return finish

    def _levelling(self, taper_h: float) -> bool:
        if len(self._taper) < (self._taper.maxlen or 0):
            return False
        (from_s, from_a), (to_s, to_a) = self._taper[0], self._taper[-1]
        due = (to_s - from_s) / 3600.0 / taper_h
        return to_a < self._load_like_a and math.log(from_a / to_a) < _LEAST_DECAY_SHARE * due

    def _heads_for_zero(self) -> bool:
        """Whether the current at the ceiling is clearly decaying to less than any load that could hold up the end.

        If it decays towards a load L with the time constant T, then I = I0 - (Q - L t) / T, where Q is its integral.
        """
        if len(self._at_ceiling) < _FIT_BLOCKS[0]:
            return False
        dt_s, current_a = np.array(self._at_ceiling).T
        # Counting the charge beyond the threshold makes the time's coefficient negative if L lies under it.
        beyond_as = dt_s * (current_a - _UNLOADED_SHARE * self._end_a)
        terms = np.column_stack([np.ones_like(dt_s), dt_s.cumsum() - dt_s / 2, beyond_as.cumsum() - beyond_as / 2])
        inverse = np.linalg.pinv(terms)
        fit = inverse @ current_a
        error = np.linalg.norm(inverse[1]) * (current_a - terms @ fit).std(ddof=len(fit))
        return bool(fit[2] < 0 and fit[1] + 2 * error < 0)
