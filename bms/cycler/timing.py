"""Making one time axis, in seconds and never falling, from a test time, a step time or a clock."""

from itertools import pairwise

import numpy as np

from bms.cycler.clock import (
    HOUR_S,
    Rows,
    evenly_spaced_rows,
    from_clock,
    read_clock_s,
    summer_time_s,
    tick_s,
    unit_by_clock_s,
)
from bms.cycler.dates import DAY_S
from bms.cycler.result import ReadOptions
from bms.cycler.step_time import find_falls, join_parts, refine, step_starts
from bms.cycler.table import Table
from bms.cycler.units import assume, stated_unit, symbols
from bms.cycler.vocabulary import UNITS
from bms.errors import InputError
from models.base import Floats

_GAP_RATIO = 5
_MIN_GAP_S = 5.0
_MIN_UNLABELLED_STEP_S = 0.04
_MAX_UNLABELLED_STEP_S = 499
_MAX_STRAY_ROWS = 5
_MAX_CLOCK_RATIO = 20
_MAX_OVERLAPS = 200


def seconds(table: Table, options: ReadOptions) -> Floats:
    """The time of each row. May drop or reorder the table's rows, so it comes before any other use of them."""
    time_s = _elapsed_s(table, options) if "time" in table.data else from_clock(table, options)
    header, columns = table.layout.header, table.layout.columns
    used = {at for column in columns.values() for at in column.positions}
    if (best := header.candidates("time")[:1]) and not used & set(header.candidates("time")):
        table.warnings.append(f"could not read column {header.listed(best)}; took the time from another")
    steps_s = np.diff(time_s)
    if (steps_s < 0).any() and not (steps_s > 0).any() and len(table.sheets) == 1 and len(time_s) > 2:
        table.warnings.append("the newest row comes first: reversed the rows")
        table.keep(slice(None, None, -1))
        time_s = time_s[::-1]
    time_s = _repair_falls(table, _drop_overlaps(table, _place_dated_sheets(table, time_s)), options)
    time_s = refine(table, time_s, options)
    if time_s[-1] == time_s[0]:
        raise InputError(f"the time in {table.choices['time']} never advances. Choose another with --time-column")
    if np.mean(np.diff(time_s) == 0) > 0.2 or _hides_pulses(time_s, table.data["current"]):
        table.warnings.append("many rows repeat the time before them: it was saved with too few digits")
    return time_s


def find_gaps(table: Table, time_s: Floats) -> Rows:
    """Rows that come much later than the pace of logging on both sides of them would have it."""
    steps_s = np.diff(time_s)
    if len(steps_s) < 3:
        return np.empty(0, np.intp)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps_s, 5, mode="reflect"), 11)
    long = np.flatnonzero((steps_s > _MIN_GAP_S) & (steps_s > _GAP_RATIO * np.minimum(around[:, 4], around[:, 6])))
    pace_s = np.maximum(np.median(around[long, :5], axis=1), np.median(around[long, 6:], axis=1))
    gaps: Rows = long[(steps_s[long] > _GAP_RATIO * pace_s) & (pace_s > 0)]
    if len(gaps):
        table.warnings.append(f"{table.where(gaps + 1)}: after a gap in time, of up to {steps_s[gaps].max():,.0f} s")
    return gaps + 1


def _elapsed_s(table: Table, options: ReadOptions) -> Floats:
    column, raw = table.layout.columns["time"], table.data["time"]
    unit_s = unit_by_clock_s(table, options)
    if column.form == "duration":
        # Four parts may end in hundredths, not start with days.
        if unit_s and not 1 / _MAX_CLOCK_RATIO < unit_s < _MAX_CLOCK_RATIO:
            clock = table.layout.columns["clock"].title
            raise InputError(f"{column.title} does not keep pace with {clock}. Choose with --time-column")
        table.choices["time"] = f"{column.title} as h:mm:ss"
        return _with_dates(table, raw, options)
    if column.form == "minutes":
        table.choices["time"] = f"{column.title} as mm:ss"
        return np.asarray(raw * 60).round(6)
    by_clock = next((unit for unit in UNITS["time"].values() if unit_s and 0.7 < unit_s / unit[1] < 1.4), None)
    unit, note = stated_unit(table, "time", options), ""
    if column.form == "pair" and unit and unit[0] not in {"min", "h"}:
        unit = None
    if by_clock and unit != by_clock:
        clock = table.layout.columns["clock"].title
        if unit is None or not (options.time_unit or column.label.unit):
            unit, note = by_clock, f", going by {clock}"
        elif options.time_unit is None:
            raise InputError(f"{column.title} is in {unit[0]}, but {clock} says {by_clock[0]}. Give --time-unit")
    if unit is None and column.form == "pair":
        raise InputError(f"{column.title} may be h:mm or mm:ss. Give --time-unit h or --time-unit min")
    if unit is None and np.ptp(raw) < len(raw) * _MIN_UNLABELLED_STEP_S:
        raise InputError(f"{column.title} has no unit, and is small for seconds. Give --time-unit: {symbols('time')}")
    if unit is None and np.median(np.diff(raw)) > _MAX_UNLABELLED_STEP_S:
        raise InputError(f"{column.title} has no unit, and is large for seconds. Give --time-unit: {symbols('time')}")
    symbol, size_s = unit or assume(table, "time", "s")
    table.choices["time"] = f"{column.title} in {symbol}{note}"
    return np.asarray(raw * size_s)


def _with_dates(table: Table, time_s: Floats, options: ReadOptions) -> Floats:
    """Add a column of bare dates to a time of day. A time counts as one if it starts late or ever falls."""
    if "clock" not in table.data or time_s.max() >= DAY_S or (time_s[0] <= 60 and (np.diff(time_s) >= 0).all()):
        return time_s
    if np.nansum(read_clock_s(table, evenly_spaced_rows(len(time_s), 41), options) % DAY_S):
        return time_s
    dates_s = read_clock_s(table, np.arange(len(time_s)), options)
    dated_s: Floats = time_s + dates_s - dates_s[0]
    if table.layout.columns["time"].label.ranks.get("time") == 0 or not (np.diff(dated_s) >= 0).all():
        return time_s
    table.choices["time"] += f", on the dates in {table.layout.columns['clock'].title}"
    return dated_s


def _hides_pulses(time_s: Floats, current: Floats) -> bool:
    """Whether a pulse of several rows lies within the last digit of the time, so that its length is lost."""
    edges = np.flatnonzero(np.abs(np.diff(current)) > 0.2 * np.abs(current).max())
    ticks = np.cumsum(np.diff(time_s, prepend=time_s[0]) > 0)[edges]
    return bool(((np.diff(edges) >= 3) & (np.diff(ticks) <= 1)).any())


def _place_dated_sheets(table: Table, time_s: Floats) -> Floats:
    """Where each sheet counts its time from its own date, add the dates. Sheets that would overlap are left alone."""
    firsts = [first for first, _ in table.sheets]
    if table.sheets_began_s is None or not np.isin(firsts, find_falls(time_s)).any():
        return time_s
    offsets_s = np.array(table.sheets_began_s) - table.sheets_began_s[0]
    dated_s: Floats = time_s + np.repeat(offsets_s, np.diff([*firsts, len(time_s)]))
    if np.isin(firsts, find_falls(dated_s)).any():
        return time_s
    table.choices["time"] += ", from each part's own date"
    return dated_s.round(6)


def _drop_overlaps(table: Table, time_s: Floats) -> Floats:
    """Drop the rows that appear twice where two overlapping exports of one test were pasted together."""
    falls = find_falls(time_s)
    keep = np.ones(len(time_s), dtype=bool)
    columns = [time_s, *(table.data[role] for role in ("voltage", "current", "step") if role in table.data)]
    for begin, at in pairwise([0, *falls[:_MAX_OVERLAPS].tolist()]):
        first = begin + int(np.searchsorted(time_s[begin:at], time_s[at]))
        again = slice(at, 2 * at - first)
        if first > begin and all(np.array_equal(each[first:at], each[again], equal_nan=True) for each in columns):
            keep[again] = False
    if keep.all():
        return time_s
    table.warnings.append(f"{table.where(np.flatnonzero(~keep))}: left out: repeats of earlier rows")
    table.keep(keep)
    return time_s[keep]


def _repair_falls(table: Table, time_s: Floats, options: ReadOptions) -> Floats:
    """Repair each fall in time, which may come from a step time, midnight, a few stray rows or a restart."""
    falls, starts = find_falls(time_s), step_starts(table, time_s, options)
    for start, name in table.sheets[1:]:
        if start in falls and not options.join_restarts:
            follows = start in starts and np.isfinite(_pauses_s(table, np.array([start]), np.full(1, np.nan), options))
            if not follows:
                raise InputError(
                    f"sheet {name!r} does not continue the one before it. Choose one with --sheet, "
                    "or give --join-restarts"
                )
    if len(starts):
        table.choices["time"] += ", which restarts at each step: added up"
        time_s = join_parts(time_s, starts, _pauses_s(table, starts, time_s[starts], options))
    else:
        time_s = _unwrap(table, time_s)
    time_s = _repair_stray_rows(table, time_s)
    falls = find_falls(time_s)
    if not len(falls):
        return time_s
    pauses_s = _pauses_s(table, falls, np.full(len(falls), np.nan), options)
    problem = f"{table.where(falls)}: time runs backwards, from {time_s[falls[0] - 1]:g} s to {time_s[falls[0]]:g} s"
    if np.isnan(pauses_s).any() and not options.join_restarts:
        raise InputError(f"{problem}. If the parts follow one another, give --join-restarts; or see --time-column")
    table.warnings.append(f"{problem}; joined the parts {'end to end' if np.isnan(pauses_s).any() else 'by the clock'}")
    return join_parts(time_s, falls, np.nan_to_num(pauses_s))


def _unwrap(table: Table, time_s: Floats) -> Floats:
    """Add a day at midnight, or an hour where a spreadsheet has saved 1:00:00.5 as 00:00.5."""
    column, falls = table.layout.columns.get("time"), find_falls(time_s)
    hourly = column is not None and column.form in {"pair", "minutes"} and time_s.max() < HOUR_S
    period_s, words = (HOUR_S, "the hour; added one") if hourly else (DAY_S, "midnight; added a day")
    wrapped_s = time_s[falls] + period_s - time_s[falls - 1]
    wraps = falls[(wrapped_s < period_s / 24) & (time_s.max() < period_s) & (wrapped_s >= 0)]
    if len(wraps):
        table.warnings.append(f"{table.where(wraps)}: the time passes {words}")
    return np.asarray(time_s + period_s * np.searchsorted(wraps, np.arange(len(time_s)), side="right"))


def _pauses_s(table: Table, starts: Rows, expected_s: Floats, options: ReadOptions) -> Floats:
    """The time from the row before each start: the clock's, unless it merely confirms what was expected."""
    if not {"clock", "time"} <= table.data.keys():
        return expected_s
    before_s, after_s = read_clock_s(table, np.concatenate([starts - 1, starts]), options).reshape(2, -1)
    slack_s = 2 * tick_s(after_s)
    passed_s = after_s - before_s - summer_time_s(before_s, after_s, expected_s, slack_s)
    confirms = np.abs(passed_s - expected_s) <= slack_s
    has_time_of_day = np.nansum(after_s % DAY_S) > 0
    return np.where((passed_s >= 0) & ~confirms & has_time_of_day, passed_s, expected_s)


def _repair_stray_rows(table: Table, time_s: Floats) -> Floats:
    """Where time is back on its course within a few rows, give the rows between a neighbour's time."""
    mended = time_s.copy()
    falls = find_falls(time_s)
    if len(falls) > max(_MAX_STRAY_ROWS, len(time_s) // 10):
        return time_s
    for at in falls.tolist():
        back = np.flatnonzero(mended[at : at + _MAX_STRAY_ROWS + 1] >= mended[at - 1])
        if len(back):
            mended[at : at + back[0]] = mended[at - 1]
        elif at > 1 and mended[at - 2] <= mended[at]:
            mended[at - 1] = mended[at]
        elif at == len(time_s) - 1:
            mended[at] = mended[at - 1]
    strays = np.flatnonzero(mended != time_s)
    if len(strays):
        table.warnings.append(
            f"{table.where(strays)}: time runs backwards or out of order on {len(strays):,} of the rows; "
            "each was given its neighbour's time"
        )
    return mended
