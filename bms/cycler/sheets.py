"""Putting together the sheets or structs over which one test was spread."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.cycler.clock import read_clock_s
from bms.cycler.columns import Column
from bms.cycler.result import ReadOptions
from bms.cycler.rows import check_rows
from bms.cycler.table import Table
from bms.cycler.vocabulary import QUANTITY, UNITS
from models.base import Floats

_ESSENTIAL = {"time", "voltage", "current"}
# A summary's voltages are the records' own, give or take rounding.
_SAME_VOLTAGE_SHARE = 0.001


def join_sheets(tables: list[Table], longest: Table, options: ReadOptions) -> Table:
    """The longest table, with the others that belong to it. Their labels need not all be the same."""
    tables = [table for table in tables if len(table.lines)]
    parts = [table for table in tables if table.layout.header.labels == longest.layout.header.labels]
    parts = [table for table in parts if table.layout.columns == longest.layout.columns]
    taken, alike = {id(table): table for table in parts}, list(parts)
    for table in sorted(tables, key=lambda table: -len(table.lines)):
        other = None if id(table) in taken else _in_same_columns(table, longest)
        if other and (_is_next_part(other, alike, options) or _fills_a_gap(other, list(taken.values()), options)):
            taken[id(table)] = other
    return _concatenate([taken[id(table)] for table in tables if id(table) in taken], longest)


def _in_same_columns(table: Table, longest: Table) -> Table | None:
    """The table with the longest one's roles and units, if it has all that a record needs."""
    data: dict[str, NDArray[Any]] = {}
    for role, column in longest.layout.columns.items():
        own = table.layout.columns.get(role)
        factor = own and _factor(role, own, column)
        if factor is not None:
            data[role] = table.data[role] if factor == 1 else table.data[role] * factor
        elif role in _ESSENTIAL or (role == "clock" and "time" not in longest.data):
            return None
        else:
            like = longest.data[role]
            data[role] = np.full((len(table.lines), *like.shape[1:]), np.nan if like.dtype == float else "", like.dtype)
    if "channel" in table.data and "channel" not in data:
        return None
    return replace(table, data=data)


def _factor(role: str, own: Column, wanted: Column) -> float | None:
    """What brings one column's values to another's unit, if that is known."""
    if own.form != wanted.form or len(own.positions) != len(wanted.positions):
        return None
    if role == "time" and ("step_time" in own.label.ranks) != ("step_time" in wanted.label.ranks):
        return None
    if own.label.unit == wanted.label.unit or own.form != "number" or role not in QUANTITY:
        return 1.0
    theirs, ours = (UNITS[QUANTITY[role]].get(column.label.unit) for column in (own, wanted))
    if QUANTITY[role] == "temp":
        return 1.0 if (theirs or ("C", 1)) == (ours or ("C", 1)) else None
    return theirs[1] / ours[1] if theirs and ours else None


def _is_next_part(table: Table, alike: list[Table], options: ReadOptions) -> bool:
    """Whether a table whose time may start again is a part of the test, and no summary of it."""
    name, other = (re.sub(r"\(\d+\)", "()", each.sheets[0][1]) for each in (table, alike[0]))
    began = {each.layout.view.began_s for each in (table, alike[0])}
    if "()" in name and name == other:
        return True
    return (options.join_restarts or (len(began) == 2 and None not in began)) and not _is_summary(table, alike)


def _is_summary(table: Table, parts: list[Table]) -> bool:
    """Whether its rows merely repeat readings from the parts."""
    if "time" not in table.data:
        return True
    times, volts = (np.concatenate([part.data[role] for part in parts]) for role in ("time", "voltage"))
    order = np.argsort(times, kind="stable")
    recorded = np.interp(table.data["time"], times[order], volts[order], np.nan, np.nan)
    repeated = np.abs(recorded - table.data["voltage"]) <= _SAME_VOLTAGE_SHARE * np.abs(recorded)
    return len(table.lines) < 3 or bool(repeated.mean() > 0.5)


def _fills_a_gap(table: Table, parts: list[Table], options: ReadOptions) -> bool:
    """Whether its rows lie wholly before, between or after those of the parts."""
    first, last = _span(table, options)
    spans = [_span(part, options) for part in parts]
    return first < last and all(last <= start or stop <= first for start, stop in spans)


def _span(table: Table, options: ReadOptions) -> Floats:
    """The first and last time, by the clock unless there is an elapsed time that never starts again."""
    time = table.data.get("time")
    if time is not None and ("clock" not in table.data or "step_time" not in table.layout.columns["time"].label.ranks):
        return np.array([time.min(), time.max()])
    return read_clock_s(table, np.array([0, len(table.lines) - 1]), options)


def _concatenate(tables: list[Table], longest: Table) -> Table:
    if len(tables) == 1:
        return tables[0]
    dated = {table.layout.view.began_s: table for table in tables}
    began_s = sorted(filter(None, dated))
    if len(began_s) == len(tables):
        tables = [dated[each_s] for each_s in began_s]
    elif "time" in longest.data:
        ordered = sorted(tables, key=lambda table: float(table.data["time"][0]))
        if all(before.data["time"].max() <= after.data["time"][0] for before, after in pairwise(ordered)):
            tables = ordered
    starts = np.cumsum([0, *(len(table.lines) for table in tables)]).tolist()
    check_rows(starts.pop())
    return Table(
        longest.layout,
        {role: np.concatenate([table.data[role] for table in tables]) for role in longest.data},
        np.concatenate([table.lines for table in tables]),
        [(start, table.sheets[0][1]) for start, table in zip(starts, tables, strict=True)],
        [warning for table in tables for warning in table.warnings],
        longest.decimal,
        sheets_began_s=began_s if len(began_s) == len(tables) else None,
    )
