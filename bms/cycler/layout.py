"""Finding the table in a sheet: its header, its units, and what its rows look like."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from bms.cycler.columns import REQUIRED, Column, Header
from bms.cycler.labels import is_unit, parse_label
from bms.cycler.result import ReadOptions
from bms.cycler.rows import MAX_COLUMNS, MAX_ROWS, Row, View
from bms.cycler.values import is_number
from bms.errors import InputError

MAX_PREAMBLE_LINES = 3000
_SAMPLE_ROWS = 200


class NoTableError(InputError):
    """A sheet has no table to read. Of several such errors, the one with the highest `closeness` helps most."""

    def __init__(self, message: str, closeness: tuple[int, int]) -> None:
        super().__init__(message)
        self.closeness = closeness
        self.has_bare_numbers = False
        """Whether the sheet opens with rows of numbers, as one does that continues another."""


@dataclass(frozen=True)
class Layout:
    """How to read the rows under a header. Only rows that open with `indent` empty fields are records."""

    view: View
    header: Header
    header_line: int | None
    columns: dict[str, Column]
    indent: int
    min_width: int


def find_layout(views: Sequence[View], options: ReadOptions) -> tuple[Layout, Iterator[Row]]:
    """The first view that has a header with data under it, and its rows from there on."""
    failures = []
    for view in views:
        try:
            header, line, indent, rows = _find_header(view.rows(), options)
            first = list(islice(rows, _SAMPLE_ROWS))
            return _describe(view, header, line, indent, [fields for _, fields in first]), chain(first, rows)
        except NoTableError as error:
            failures.append(error)
    raise max(failures, key=lambda error: error.closeness)


def as_header(fields: Sequence[Any], options: ReadOptions) -> Header:
    """Parse a row as a header."""
    return Header([parse_label(str(field)) for field in fields[:MAX_COLUMNS]], options)


def is_blank(fields: Sequence[Any]) -> bool:
    """Whether there is nothing in these fields."""
    return not any(str(field).strip(" \t\n\0\x1a\xa0") for field in fields)


def is_too_long(fields: Sequence[Any], width: int) -> bool:
    """Whether a row runs on past its header. Notes that stand apart, to the right of a table, do not count."""
    return not is_blank(fields[width : width + 1])


def _find_header(rows: Iterator[Row], options: ReadOptions) -> tuple[Header, int | None, int, Iterator[Row]]:
    failure = NoTableError(
        "found no header that names a time, a voltage and a current. For a table without one, give their numbers "
        "with --time-column, --voltage-column and --current-column",
        (0, 0),
    )
    header, header_line, indent, under = None, 0, 0, list[Row]()
    above: Row = (0, ())
    for line, fields in islice(rows, MAX_PREAMBLE_LINES + min(options.header_line or 0, MAX_ROWS)):
        if line < (options.header_line or 0) or len(fields) < len(REQUIRED) or is_blank(fields):
            continue
        if header and _is_data(fitted := _align_header(header, fields, options), fields):
            return fitted, header_line, indent, chain(under, [(line, fields)], rows)
        if sum(map(is_number, fields[:40])) >= len(REQUIRED) - 1:
            unlabelled = as_header([""] * len(fields), options)
            if all(unlabelled.required().values()) and _is_data(unlabelled, fields):
                return unlabelled, None, 0, chain([(line, fields)], rows)
            failure.has_bare_numbers |= not above[1]
            under += [(line, fields)][: _SAMPLE_ROWS // 2 - len(under)]
            continue
        if _is_units(fields, above[1], options):
            line, fields = above[0], _with_units(above[1], fields)
        elif len(fields) == len(above[1]) and _has_only_units(above[1]) and _is_units(above[1], fields, options):
            fields = _with_units(fields, above[1])
        outer, above = above[1], (line, fields)
        candidate = as_header(fields, options)
        missing = [role for role, positions in candidate.required().items() if not positions]
        if not missing:
            header, header_line, indent, under = candidate, line, _nested_indent(fields, outer, options), []
        elif not header and (closeness := (len(REQUIRED) - len(missing), len(fields))) > failure.closeness:
            flags = " and ".join(f"--{role}-column" for role in missing)
            message = f"found no {' or '.join(missing)} among the columns on line {line}: {candidate.listed()}"
            failure = NoTableError(f"{message}. Choose with {flags}", closeness)
        elif header:
            under += [(line, fields)][: _SAMPLE_ROWS // 2 - len(under)]
    if header:
        example = f"; line {under[0][0]} holds {[str(field).strip() for field in under[0][1]]!r:.120}" if under else ""
        message = f"no row under the header on line {header_line} has numbers for voltage and current{example}"
        raise NoTableError(message, (len(REQUIRED), 0))
    raise failure


def _is_units(fields: Sequence[Any], above: Sequence[Any], options: ReadOptions) -> bool:
    """Whether this is a line of units under a line of names. Under a title, `s, mV, mA` is the header itself."""
    if sum(is_unit(str(field)) for field in fields[:MAX_COLUMNS]) < 2 and not _has_only_units(fields):
        return False
    known = sum(bool(label.ranks) for label in as_header(above, options).labels)
    return known >= 2 or (len(above) == len(fields) and not any(is_blank([name]) for name in above))


def _has_only_units(fields: Sequence[Any]) -> bool:
    return not is_blank(fields) and all(is_blank([field]) or is_unit(str(field)) for field in fields[:MAX_COLUMNS])


def _nested_indent(fields: Sequence[Any], outer: Sequence[Any], options: ReadOptions) -> int:
    """The indent of the records in a nested export, where they stand under a header for the steps; otherwise 0."""
    indent = next(at for at, field in enumerate([*fields, "end"]) if not is_blank([field]))
    is_nested = not is_blank(outer[:indent]) and any(label.ranks for label in as_header(outer, options).labels)
    return indent if is_nested else 0


def _align_header(header: Header, fields: Sequence[Any], options: ReadOptions) -> Header:
    """The header without the empty labels that extra tabs leave, where tabs line labels up over their values."""
    named = [label for label in header.labels if label.text]
    if len(fields) == len(named) and any(label.text for label in header.labels[len(fields) :]):
        header = Header(named, options)
    return header.with_unit_columns(fields)


def _with_units(names: Sequence[Any], units: Sequence[Any]) -> list[str]:
    bare = chain((re.sub(r"[()\[\]\n]", "", str(unit)).strip() for unit in units), [""] * len(names))
    return [f"{name} [{unit}]" if unit.strip("#-") else str(name) for name, unit in zip(names, bare, strict=False)]


def _is_data(header: Header, fields: Sequence[Any]) -> bool:
    found = header.required()
    return all(any(at < len(fields) and is_number(fields[at]) for at in found[role]) for role in ("voltage", "current"))


def _describe(view: View, header: Header, line: int | None, indent: int, rows: list[Sequence[Any]]) -> Layout:
    rows = [fields for fields in rows if _is_data(header, fields)]
    records = [fields for fields in rows if is_blank(fields[:indent])]
    if len(records) * 2 < len(rows):
        indent, records = 0, rows
    width = len(header.labels)
    if sum(is_too_long(fields, width) for fields in records) * 2 > len(records):
        raise NoTableError(
            f"the rows have more fields than the {width} labels on line {line}. If commas are both the delimiter "
            "and the decimal mark, export again with another delimiter",
            (len(REQUIRED), 2),
        )
    if view.delimiter == " " and sum(len(fields) < width for fields in records) * 2 > len(records):
        raise NoTableError(
            f"spaces divide line {line} into more labels than the rows have values: {header.listed()}. "
            "Take the spaces out of the labels",
            (len(REQUIRED), 1),
        )
    sample = [[*fields[:width], *[""] * (width - len(fields))] for fields in records]
    columns = header.choose(sample)
    usual = [count for count, seen in Counter(map(len, records)).items() if seen > 1] or [len(records[0])]
    return Layout(view, header, line, columns, indent, min(*usual, width))
