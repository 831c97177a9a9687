"""Reads the date-and-time column, which either gives each row's time or checks and repairs an elapsed time."""

import numpy as np
from numpy.typing import NDArray

from bms.cycler.dates import DAY_S, ORDERS, is_local, is_stamp, serial_s, stamps_s
from bms.cycler.result import ReadOptions
from bms.cycler.table import Table, too_many_lack_time
from bms.cycler.values import numbers
from bms.errors import InputError
from models.base import Floats

HOUR_S = 3600.0
_BLOCK_ROWS = 50_000
_SUMMER_TIME_MONTHS = (3, 4, 9, 10, 11)

Rows = NDArray[np.intp]


def read_clock_s(table: Table, rows: Rows, options: ReadOptions) -> Floats:
    """The date and time of some rows, in seconds.

    Unless the user gives it, the order of day, month and year is the one that can read the most rows, and then the one
    whose largest jump is smallest.
    """

    def read(texts: NDArray[np.str_], order: str) -> Floats:
        blocks = (texts[at : at + _BLOCK_ROWS].tolist() for at in range(0, len(texts), _BLOCK_ROWS))
        if any(map(is_stamp, clock[evenly_spaced_rows(len(clock), 5)].tolist())):
            return np.concatenate([stamps_s(block, order) for block in blocks])
        return np.concatenate([list(map(serial_s, numbers(block, table.decimal).tolist())) for block in blocks])

    clock, order = table.data["clock"], options.date_order
    if order is None:
        some = clock[evenly_spaced_rows(len(clock), 400)]
        readings = {name: read(some, name) for name in ORDERS}
        lost = {name: int(np.isnan(found).sum()) for name, found in readings.items()}
        jump_s = {name: np.abs(np.diff(found[np.isfinite(found)])).max(initial=0) for name, found in readings.items()}
        order, other, _ = sorted(readings, key=lambda name: (lost[name], jump_s[name]))
        if lost[order] == lost[other] and jump_s[other] - 1 > jump_s[order] > DAY_S and "time" not in table.data:
            raise InputError(f"dates such as {some[-1].strip()!r:.40} read two ways. Give --date-order dmy, mdy or ymd")
    return read(clock[rows], order)


def evenly_spaced_rows(count: int, wanted: int) -> Rows:
    """The indices of up to `wanted` rows, including the first and the last."""
    return np.unique(np.linspace(0, count - 1, wanted).astype(np.intp))


def from_clock(table: Table, options: ReadOptions) -> Floats:
    """The time of each row, in a file that has no elapsed time."""
    title = table.layout.columns["clock"].title
    clock_s = read_clock_s(table, np.arange(len(table.lines)), options)
    good = np.isfinite(clock_s)
    if good.sum() < 2 or too_many_lack_time(int((~good).sum()), int(good.sum())):
        raise InputError(
            f"{table.where(np.flatnonzero(~good))}: no readable date in {title}. See --date-order and --time-column"
        )
    if not good.all():
        table.warnings.append(f"{table.where(np.flatnonzero(~good))}: left out: no readable date")
        table.keep(good)
    table.choices["time"] = f"{title} as a date and time"
    clock_s = _without_summer_time(table, clock_s[good])
    return np.asarray(clock_s - clock_s.min()).round(6)


def unit_by_clock_s(table: Table, options: ReadOptions) -> float | None:
    """How long the clock takes over one unit of the elapsed time. The median is not misled by pauses."""
    if "clock" not in table.data:
        return None
    rows = evenly_spaced_rows(len(table.lines), 41)
    clock_s, raw = read_clock_s(table, rows, options), table.data["time"]
    if not np.nansum(clock_s % DAY_S):
        return None
    # Summing the rises leaves out the restarts of a step time.
    elapsed = np.cumsum(np.diff(raw, prepend=raw[0]).clip(0))[rows]
    for lag in (1, 8, len(rows) - 1):
        passed_s, passed = clock_s[lag:] - clock_s[:-lag], elapsed[lag:] - elapsed[:-lag]
        usable = (passed_s >= 5 * tick_s(clock_s)) & (passed > 0)
        if usable.sum() * 2 > len(usable):
            return float(np.median(passed_s[usable] / passed[usable]))
    return None


def tick_s(clock_s: Floats) -> float:
    """The clock's resolution. It may be a minute, since a spreadsheet often saves dates without their seconds."""
    return 1.0 if np.nansum(clock_s % 60) else 60.0


def summer_time_s(before_s: Floats, after_s: Floats, expected_s: Floats, slack_s: Floats | float) -> Floats:
    """The hour gained or lost between two readings, early on a Sunday in spring or autumn, or else 0."""
    days = (before_s // DAY_S).clip(0, 1e5)
    month = np.nan_to_num(days).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
    is_season = (days % 7 == 3) & (before_s % DAY_S < 4 * HOUR_S) & np.isin(month, _SUMMER_TIME_MONTHS)
    excess_s = after_s - before_s - expected_s
    return np.where(is_season & (np.abs(np.abs(excess_s) - HOUR_S) <= slack_s), np.sign(excess_s) * HOUR_S, 0.0)


def _without_summer_time(table: Table, clock_s: Floats) -> Floats:
    steps_s = np.diff(clock_s)
    rows = np.flatnonzero((steps_s < 0) | (steps_s >= HOUR_S))
    if len(steps_s) < 3 or not len(rows) or not is_local(table.data["clock"][0]):
        return clock_s
    around_s = np.pad(steps_s, 1, mode="reflect")
    pace_s = np.maximum(around_s[rows], around_s[rows + 2])
    shifts_s = np.zeros(len(clock_s))
    slack_s = np.minimum(pace_s + 1, HOUR_S / 3)
    shifts_s[rows + 1] = summer_time_s(clock_s[rows], clock_s[rows + 1], pace_s, slack_s)
    if shifts_s.any():
        where = table.where(np.flatnonzero(shifts_s))
        table.warnings.append(f"{where}: the clock moves by an hour on a Sunday night; took that for summer time")
    return clock_s - np.cumsum(shifts_s)
