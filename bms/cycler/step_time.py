"""Handles times that restart at each step. They serve as the elapsed time, or add digits to a rounded one."""

import numpy as np

from bms.cycler.clock import Rows, evenly_spaced_rows, read_clock_s, tick_s
from bms.cycler.result import ReadOptions
from bms.cycler.table import Table
from bms.cycler.vocabulary import UNITS
from models.base import Floats

# What a time is commonly rounded to: whole minutes or seconds, and a few decimals of an hour, minute or second.
_COARSE_TICKS_S = (60.0, 36.0, 6.0, 3.6, 1.0, 0.6, 0.36, 0.1)
_CURRENT_JUMP_SHARE = 0.02


def find_falls(time_s: Floats) -> Rows:
    """Rows whose time is before that of the row above."""
    return np.flatnonzero(np.diff(time_s) < 0) + 1


def join_parts(time_s: Floats, starts: Rows, pauses_s: Floats) -> Floats:
    """Make the time continuous, by placing each row in `starts` its own pause after the row above it."""
    shift_s = np.zeros(len(time_s))
    shift_s[starts] = time_s[starts - 1] - time_s[starts] + pauses_s.clip(0)
    # Rounding must not leave a start a hair before the row above it.
    return np.asarray(time_s + np.cumsum(shift_s)).round(6)


def step_starts(table: Table, time_s: Floats, options: ReadOptions) -> Rows:
    """The rows at which a step time restarts, or none if the column is not a step time.

    A column is a step time if its label says so, if it restarts at most changes of step and nowhere else, or if it
    adds up to what the clock says.
    """
    column, falls = table.layout.columns.get("time"), find_falls(time_s)
    if column is None or not len(falls):
        return falls[:0]
    changes = _step_changes(table, time_s)
    before_s, now_s, next_s, later_s = (time_s[np.minimum(falls + ahead, len(time_s) - 1)] for ahead in (-1, 0, 1, 2))
    if "step_time" in column.label.ranks:
        # A row that is merely a little early does not start a step.
        falls = falls[np.isin(falls, changes) | (now_s <= before_s / 2) | (now_s <= 2 * (next_s - now_s))]
        return np.union1d(falls, changes) if len(falls) else falls
    starts = np.union1d(falls, changes)
    # After a stray row the time leaps back to its course. After a short step it passes the old time at its usual pace.
    strays = (next_s >= before_s) & (next_s - now_s > 3 * (later_s - next_s))
    afresh = np.isin(changes, falls) | _is_fresh(time_s, changes)
    if strays.mean() >= 0.5 or afresh.sum() * 2 <= len(changes):
        return falls[:0]
    if _has_steps(table) and np.isin(falls, changes).all():
        return starts
    return starts if len(falls) > 1 and _keeps_to_clock(table, time_s, starts, options) else falls[:0]


def refine(table: Table, time_s: Floats, options: ReadOptions) -> Floats:
    """Take the fractions that a rounded time lacks from a step time or a clock, where that agrees throughout."""
    tick = _tick_s(time_s) if "time" in table.data else 0.0
    for role in ("step_time", "clock") if tick else ():
        fine = _fine_time(table, role, time_s, options)
        if fine is None or _tick_s(fine[0] - fine[0][0] * (role == "clock")) >= tick:
            continue
        refined_s = _aligned(*fine, time_s, tick)
        if refined_s is not None:
            table.choices["time"] += f", with fractions from {table.layout.columns[role].title}"
            return refined_s
    return time_s


def _fine_time(table: Table, role: str, time_s: Floats, options: ReadOptions) -> tuple[Floats, Rows] | None:
    """A second time that never falls, and the rows at which it was carried over a new start."""
    if role not in table.data:
        return None
    if role == "clock":
        # Reading every date is slow, and only worth it where rows share a time.
        if not (np.diff(time_s) == 0).any() or not np.nansum(
            read_clock_s(table, evenly_spaced_rows(len(time_s), 41), options) % 1
        ):
            return None
        clock_s = read_clock_s(table, np.arange(len(time_s)), options)
        fine_s, starts = (clock_s - clock_s[0]).round(6), np.empty(0, np.intp)
    else:
        column = table.layout.columns[role]
        unit = UNITS["time"].get(column.label.unit or table.layout.columns["time"].label.unit, ("s", 1.0))
        own_s = table.data[role] * {"number": unit[1], "duration": 1.0}.get(column.form, 60.0)
        starts = (
            np.union1d(find_falls(own_s), _step_changes(table, own_s)) if len(find_falls(own_s)) else find_falls(own_s)
        )
        fine_s = join_parts(own_s, starts, own_s[starts])
    return (fine_s, starts) if (np.diff(fine_s) >= 0).all() else None


def _aligned(fine_s: Floats, starts: Rows, coarse_s: Floats, tick: float) -> Floats | None:
    """Shift each step only as far as the coarse time demands, which may have been rounded or cut short."""
    firsts, lag_s = np.append(0, starts), coarse_s - fine_s
    least_s, most_s = np.maximum.reduceat(lag_s, firsts), np.minimum.reduceat(lag_s, firsts) + tick
    if (least_s - most_s > 1e-3).any():
        return None
    shift_s, shifts_s = (0.0 if abs(lag_s[0]) < tick else float(least_s[0])), []
    for least, most in zip(least_s.tolist(), most_s.tolist(), strict=True):
        if not least - tick / 2 - 1e-3 <= shift_s <= most + 1e-3:
            shift_s = least
        shifts_s.append(shift_s)
    return np.maximum.accumulate(fine_s + np.repeat(shifts_s, np.diff(firsts, append=len(fine_s)))).round(6)


def _tick_s(time_s: Floats) -> float:
    """What every time is a multiple of, or 0 if they have many digits."""
    fits = (tick for tick in _COARSE_TICKS_S if np.abs(time_s / tick - np.round(time_s / tick)).max() < 1e-4)
    return next(fits, 0.0)


def _has_steps(table: Table) -> bool:
    return "mode" in table.data or not np.isnan(table.data.get("step", np.nan)).all()


def _step_changes(table: Table, time_s: Floats) -> Rows:
    """Where the step or mode changes. Without either, where the current jumps on what looks like a step's first row."""
    if _has_steps(table):
        step = table.data.get("step", np.full(1, np.nan))
        return np.flatnonzero(np.abs(np.diff(table.data["mode"] if np.isnan(step).all() else step)) > 0) + 1
    current = table.data["current"]
    jumps = np.flatnonzero(np.abs(np.diff(current)) > _CURRENT_JUMP_SHARE * np.abs(current).max()) + 1
    return jumps[_is_fresh(time_s, jumps)]


def _is_fresh(time_s: Floats, rows: Rows) -> np.typing.NDArray[np.bool_]:
    """Whether each row's time is no more than about one interval of the logging that follows it."""
    return np.asarray(time_s[rows] <= 1.5 * (time_s[np.minimum(rows + 1, len(time_s) - 1)] - time_s[rows]))


def _keeps_to_clock(table: Table, time_s: Floats, starts: Rows, options: ReadOptions) -> bool:
    if "clock" not in table.data:
        return False
    clock_s = read_clock_s(table, np.concatenate([starts - 1, starts]), options).reshape(2, -1)
    return bool(np.mean(np.abs(clock_s[1] - clock_s[0] - time_s[starts]) <= 2 * tick_s(clock_s[1])) > 0.8)
