"""Finding where a current that is logged without a sign turns round with no rest between."""

import numpy as np
from numpy.typing import NDArray

from models.base import Floats

Rows = NDArray[np.intp]

_REST_SHARE = 0.001
_FLOWING_SHARE = 0.02
_STEADY_SHARE = 0.05
_LEAST_ROWS = 3
_CLEAR_MOVE_V = 0.005
# For about this long after a larger current, the voltage may relax against a smaller one.
_RELAXING_S = 1800.0
_LEAST_TREND_S = 300.0
_UNSLOWED_RATIO = 0.8


def reversals(time_s: Floats, cell_v: Floats, current_a: Floats, *, certain: bool) -> Rows:
    """The first row of each steady current that moves the voltage the other way from the one before it.

    With `certain`, a move that a slow relaxation could explain does not count.
    """
    size_a = np.abs(current_a)
    noise_v = 3 * float(np.median(np.abs(np.diff(cell_v, 2)))) if len(cell_v) > 2 else 0.0
    clear_v = _CLEAR_MOVE_V + noise_v
    firsts = _steady_starts(cell_v, size_a, clear_v)
    lasts = np.append(firsts[1:], len(size_a)) - 1
    amps, before_a = size_a[firsts], size_a[np.maximum(firsts - 1, 0)]
    steady = (lasts - firsts >= _LEAST_ROWS - 1) & (amps > _FLOWING_SHARE * size_a.max())
    # The voltage may be logged a row after the current, so a jump is read over two.
    jump_v = cell_v[np.minimum(firsts + 1, lasts)] - cell_v[np.maximum(firsts - 1, 0)]
    has_jump = steady & np.append(False, (lasts - firsts)[:-1] >= _LEAST_ROWS - 1) & (np.abs(jump_v) > clear_v)
    rose = has_jump & (amps > 1.2 * before_a)
    # A larger current moves the voltage its own way at once, whichever way the one before it flowed.
    trends = _trends(time_s, cell_v, size_a, (firsts, lasts), clear_v, _UNSLOWED_RATIO if certain else 0.0)
    directions = np.where(rose, np.sign(jump_v), trends * steady)
    stretch = np.cumsum(size_a <= _REST_SHARE * size_a.max())[firsts]
    known = np.flatnonzero(directions)
    turned = known[1:][(np.diff(directions[known]) != 0) & (np.diff(stretch[known]) == 0)]
    if rose.any():
        # A smaller current moves the voltage back either way, but by the sum of the two only if it has turned.
        ohm = np.median(np.abs(jump_v[rose]) / (amps - before_a)[rose])
        brief = time_s[np.minimum(firsts + 1, lasts)] - time_s[np.maximum(firsts - 1, 0)] <= 10.0
        far = np.abs(jump_v) > ohm * np.maximum(before_a, 2.5 * (before_a - amps))
        turned = np.union1d(turned, np.flatnonzero(has_jump & brief & ~rose & far & (amps != before_a)))
    return np.asarray(firsts[turned])


def _steady_starts(cell_v: Floats, size_a: Floats, clear_v: float) -> Rows:
    """Where the current steps, or the voltage leaps under a current of the same size."""
    stepped = np.abs(np.diff(size_a)) > _STEADY_SHARE * np.maximum(size_a[1:], size_a[:-1])
    move_v = np.abs(np.diff(cell_v))
    leapt = move_v > np.maximum(2 * clear_v, 4 * np.append(np.inf, move_v[:-1]))
    return np.append(0, np.flatnonzero(stepped | (leapt & ~np.append(False, stepped[:-1]))) + 1)


def _trends(
    time_s: Floats, cell_v: Floats, size_a: Floats, spans: tuple[Rows, Rows], clear_v: float, least_ratio: float
) -> Floats:
    """The way that the voltage drifts under each steady current, or 0 where that may be relaxation."""
    firsts, lasts = spans
    middles, lates = (firsts + (lasts - firsts) * part // 4 for part in (2, 3))
    whole_v = cell_v[lasts] - cell_v[firsts]
    trends = np.sign(whole_v) * (np.abs(whole_v) > clear_v)
    for at in np.flatnonzero(trends).tolist():
        first, middle, late, last = firsts[at], middles[at], lates[at], lasts[at]
        if size_a[np.searchsorted(time_s, time_s[first] - _RELAXING_S) : first + 1].max() > 1.2 * size_a[first]:
            # Relaxation slows down, while the charge that is passed goes on moving the voltage.
            third_v, fourth_v = cell_v[late] - cell_v[middle], cell_v[last] - cell_v[late]
            keeps_on = abs(fourth_v) > max(clear_v / 2, least_ratio * abs(third_v)) and third_v * fourth_v > 0
            trends[at] = np.sign(fourth_v) * (keeps_on and time_s[last] - time_s[first] >= _LEAST_TREND_S)
    return np.asarray(trends)
