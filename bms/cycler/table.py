"""Reading the chosen columns into arrays, a block of rows at a time, and keeping account of what was left out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms.cycler import values
from bms.cycler.columns import Column, Header
from bms.cycler.labels import spell_unit
from bms.cycler.layout import Layout, as_header, is_blank, is_too_long
from bms.cycler.result import ReadOptions
from bms.cycler.rows import Row, check_rows
from bms.cycler.vocabulary import UNITS
from bms.errors import InputError
from models.base import Floats

_BLOCK_ROWS = 500
_PLACES_SHOWN = 20
_NAMES_SHOWN = 12
_MAX_HEADER_CHECKS = 200
_SMALL_UNITS = {word for units in UNITS.values() for word, (_, size) in units.items() if size < 1}
_LeftOut = dict[str, list[int]]
_CUT = "cut off, or too few fields"
_LONG = "more fields than the header"
_UNREADABLE = "no readable voltage or current"
_UNTIMED = "no readable time"


@dataclass
class Table:
    """Columns by role, in the file's units; the clock and channel stay text. `lines` and `sheets` locate rows."""

    layout: Layout
    data: dict[str, NDArray[Any]]
    lines: NDArray[np.int32]
    sheets: list[tuple[int, str]]
    warnings: list[str]
    decimal: str
    choices: dict[str, str] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    """Quantities whose unit nothing in the file confirms."""
    sheets_began_s: list[float] | None = None
    """The date and time of each sheet, where all have their own."""

    def where(self, rows: NDArray[np.intp]) -> str:
        """Name the lines of some rows, as far as the end of the first one's sheet."""
        name = [name for start, name in self.sheets if start <= rows[0]][-1]
        end = next((start for start, _ in self.sheets if start > rows[0]), len(self.lines))
        return _places(name, self.lines[rows[rows < end][:_PLACES_SHOWN]].tolist(), len(rows))

    def keep(self, rows: NDArray[np.bool_] | slice) -> None:
        """Keep some rows, or reorder those of a single sheet."""
        if not isinstance(rows, slice):
            self.sheets = [(int(rows[:start].sum()), name) for start, name in self.sheets]
        self.data = {role: column[rows] for role, column in self.data.items()}
        self.lines = self.lines[rows]


def read_table(sheet: str, layout: Layout, rows: Iterator[Row], options: ReadOptions) -> Table:
    """Read every record. A row that is not one is left out, with a warning that names its line."""
    left_out: _LeftOut = defaultdict(list)
    parts: dict[str, list[NDArray[Any]]] = defaultdict(list)
    records, count = _whole_rows(layout, rows, left_out, options), 0
    decimal = options.decimal
    numeric = [
        (column.positions[0], role == "time" or column.label.unit in _SMALL_UNITS)
        for role, column in layout.columns.items()
        if role not in {"mode", "channel", "frequency", "step_time"} and column.form == "number"
    ]
    while block := list(islice(records, _BLOCK_ROWS)):
        check_rows(count := count + len(block))
        fields = [row for _, row in block]
        # A file may open with a long run of whole numbers, so the first block that has a mark settles it.
        cells = ((row[at], large) for row in fields for at, large in numeric)
        decimal = decimal or values.find_decimal(cells, layout.view.delimiter)
        data = {role: _convert(role, column, fields, decimal or "point") for role, column in layout.columns.items()}
        measured = np.isfinite(data["voltage"] + data["current"])
        good = measured & np.isfinite(data.get("time", 0.0))
        data["lines"] = np.array([line for line, _ in block], dtype=np.int32)
        left_out[_UNREADABLE] += data["lines"][~measured].tolist()
        left_out[_UNTIMED] += data["lines"][measured & ~good].tolist()
        for role, column in data.items():
            parts[role].append(column[good])
    data = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
    lines = data.pop("lines", np.empty(0, np.int32))
    if too_many_lack_time(len(untimed := left_out[_UNTIMED]), len(lines)):
        where = _places(sheet, untimed[:_PLACES_SHOWN], len(untimed))
        raise InputError(f"{where}: {_UNTIMED} in {layout.columns['time'].title}. Choose another with --time-column")
    warnings = [
        f"{_places(sheet, found[:_PLACES_SHOWN], len(found))}: left out: {reason}"
        for reason, found in left_out.items()
        if found
    ]
    return Table(layout, data, lines, [(0, sheet)], warnings, decimal or "point")


def too_many_lack_time(lost: int, kept: int) -> bool:
    """Whether so many rows lack a time that its form was misunderstood. A few are a footer, or damage."""
    return lost > max(_PLACES_SHOWN, kept // 5)


def listed(names: Iterable[str]) -> str:
    """Some names, for a message."""
    shown = [f"{name!r:.60}" for name in names]
    return ", ".join(shown[:_NAMES_SHOWN]) + (f" and {len(shown) - _NAMES_SHOWN} more" if shown[_NAMES_SHOWN:] else "")


def _places(sheet: str, lines: list[int], count: int) -> str:
    word = f"{sheet!r} row" if sheet else "line"
    more = f" and {count - len(lines):,} more" if count > len(lines) else ""
    return f"{word}{'s' * (count > 1)} {', '.join(map(str, lines))}{more}"


def _whole_rows(layout: Layout, rows: Iterator[Row], left_out: _LeftOut, options: ReadOptions) -> Iterator[Row]:
    """The records, each at least as wide as the header. A row is held back until it is known not to be the last."""
    width, min_width, indent = len(layout.header.labels), layout.min_width, layout.indent
    current_at = layout.columns["current"].positions[0]
    held: Row | None = None
    before: Sequence[Any] = ()
    checks = 0
    for row in rows:
        line, fields = row
        if indent and any(fields[:indent]) and not is_blank(fields[:indent]):
            continue
        # A current that ends in a digit is a number, so most rows skip the slow test for a repeated header.
        current = fields[current_at] if len(fields) > current_at else "none"
        if isinstance(current, str) and not current[-1:].isdigit() and not current.strip()[-1:].isdigit():
            if is_blank(fields):
                continue
            if checks < _MAX_HEADER_CHECKS and not any(map(values.is_number, fields)):
                other = as_header(fields, ReadOptions())
                if _repeats(layout.header, other, fields):
                    continue
                checks += 1
                if all(other.required().values()):
                    if options.header_line is None:
                        raise InputError(f"a second table starts on line {line}. Choose one with --header-line")
                    break
        if len(fields) != width:
            if len(fields) < min_width or is_too_long(fields, width):
                left_out[_CUT if len(fields) < min_width else _LONG].append(line)
                continue
            row = line, [*fields, *[""] * (width - len(fields))]
        if held:
            yield held
            before = held[1]
        held = row
    if held and _ends_early(layout, held[1], before):
        left_out[_CUT].append(held[0])
    elif held:
        yield held


def _repeats(header: Header, other: Header, fields: Sequence[Any]) -> bool:
    """Whether a row is the header over again, or its line of units. With other units it starts another table."""
    ours, theirs = ([label for label in each.labels if label.name] for each in (header, other))
    if [label.name for label in ours] == [label.name for label in theirs]:
        return all(again.unit in {"", label.unit} for label, again in zip(ours, theirs, strict=True))
    return all(
        spell_unit(str(unit)) in {"", "#", label.unit} for label, unit in zip(header.labels, fields, strict=False)
    )


def _ends_early(layout: Layout, last: Sequence[Any], before: Sequence[Any]) -> bool:
    """Whether the file stops inside a number that we use: 3.7 with no newline, under 3.712."""
    if not layout.view.delimiter or len(last) != len(before) or not before[-1].endswith("\n"):
        return False
    used = any(len(last) - 1 in column.positions for column in layout.columns.values())
    return used and bool(last[-1]) and last[-1] != before[-1].strip() and before[-1].strip().startswith(last[-1])


def _convert(role: str, column: Column, rows: list[Sequence[Any]], decimal: str) -> NDArray[Any]:
    cells = list(map(itemgetter(*column.positions), rows))
    if role == "channel":
        return np.array(cells, dtype=object).astype(np.dtypes.StringDType()).reshape(len(rows), -1)
    if len(column.positions) > 1:
        return _merge(values.numbers([cell for row in cells for cell in row], decimal).reshape(len(rows), -1), role)
    if role == "clock":
        return np.array(list(map(str, cells)), dtype=np.dtypes.StringDType())
    return values.directions(cells) if role == "mode" else values.times(cells, column.form, decimal)


def _merge(block: Floats, role: str) -> Floats:
    """Combine several columns into one. A mean voltage needs every cell; the other roles skip empty columns."""
    if role == "voltage":
        return np.asarray(block.mean(axis=1))
    count = np.isfinite(block).sum(axis=1)
    if role == "current":
        return np.where(count > 0, np.nansum(np.abs(block) * (1, -1), axis=1), np.nan)
    return np.where(count > 0, np.nansum(block, axis=1) / np.maximum(count, 1), np.nan)
