"""Logs of Junsi iCharger hobby chargers, whose lines have no header: $1;2;1000;1;0;-250;12410;11600;..."""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from operator import xor
from typing import Any

import numpy as np

from bms.cycler.rows import Row, View

_LABELS = ("Channel", "", "Time (ms)", "", "", "Current (10mA)", "", "Pack Voltage (mV)", "Net Capacity (mAh)", "")
_SUPPLY_AT, _STRING_AT, _PROBE_AT, _FIRST_CELL_AT = 6, 7, 10, 11
_LEAST_FIELDS = _FIRST_CELL_AT + 6 + 1
_SAMPLE_ROWS = 2000
_SUPPLY_MV = (5_000, 60_000)
# Lines from $128 up hold resistances, not readings.
_CHANNEL = re.compile(r"\$\d")


def icharger_view(text: View) -> View | None:
    """The text with labels for its fields, if it is such a log.

    Other devices write lines of the same shape, so the cells must add up to the string.
    """
    lines = [fields for _, fields in islice(text.rows(), _SAMPLE_ROWS) if _is_reading(fields)]
    width = int(np.median([len(fields) for fields in lines])) if lines else 0
    lines = [fields for fields in lines if len(fields) == width >= _LEAST_FIELDS]
    lines = [fields for fields in lines if all(re.fullmatch(r"-?\d{1,12}", field.strip()) for field in fields[1:])]
    if len(lines) < 2:
        return None
    sample = np.array([[0, *map(int, fields[1:])] for fields in lines])
    cells_mv, string_mv = sample[:, _FIRST_CELL_AT:-1], sample[:, _STRING_AT]
    adds_up = np.abs(cells_mv.sum(axis=1) - string_mv) <= 0.1 * string_mv
    if not _SUPPLY_MV[0] < np.median(sample[:, _SUPPLY_AT]) < _SUPPLY_MV[1]:
        return None
    # Without a balance lead, every cell reads 0.
    if np.mean(adds_up | ~cells_mv.any(axis=1)) < 0.5:
        return None
    cells = [f"Cell {at} (mV)" if used else "" for at, used in enumerate(np.abs(cells_mv).max(axis=0), 1)]
    labels = [*_LABELS, "Battery Temperature (C)" if sample[:, _PROBE_AT].any() else "", *cells, ""]
    has_checksums = np.mean([_is_intact(fields) for fields in lines]) > 0.5

    def rows() -> Iterator[Row]:
        yield 0, labels
        for at, fields in text.rows():
            if not _is_reading(fields):
                continue
            if len(fields) != width or (has_checksums and not _is_intact(fields)):
                # A line without values is reported as unreadable.
                yield at, ["damaged", *[""] * (width - 1)]
            else:
                probe_c = f"{fields[_PROBE_AT]}e-1"
                yield at, [fields[0][1:], *fields[1:_PROBE_AT], probe_c, *fields[_FIRST_CELL_AT:]]

    return View(rows, "iCharger log")


def _is_reading(fields: Sequence[Any]) -> bool:
    return len(fields) > 1 and _CHANNEL.fullmatch(fields[0]) is not None


def _is_intact(fields: Sequence[str]) -> bool:
    """Whether the checksum is right. It is the last field, the exclusive-or of every byte before it."""
    return str(reduce(xor, ";".join([*fields[:-1], ""]).encode())) == fields[-1].strip()
