"""MATLAB files, as a sheet for each struct and matrix."""

import datetime as dt
import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from bms.cycler.dates import ORDERS, serial_s, stamps_s
from bms.cycler.labels import parse_label
from bms.cycler.rows import Row, Sheets, View, check_rows, check_size
from bms.errors import InputError

_MAX_STRUCTS = 10_000
_DATE_VECTOR_LENGTH = 6
# MATLAB's count of days in 1970. A smaller number is an elapsed time.
_LEAST_DATENUM = 719_529


def matlab_sheets(path: Path, start: bytes) -> Sheets:
    """Open a MATLAB file as sheets. `start` is its first 128 bytes."""
    from scipy.io import loadmat

    if start.startswith(b"MATLAB 7.3"):
        raise InputError("this is a MATLAB 7.3 file. Save it with save(..., '-v7')")
    _check_matlab_size(path, "<II" if start[126:] == b"IM" else ">II")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        variables = loadmat(file, squeeze_me=True)
    groups = list(islice(_structs("", variables, None), _MAX_STRUCTS + 1))
    if len(groups) > _MAX_STRUCTS:
        raise InputError(f"over the limit of {_MAX_STRUCTS:,} structs. Save one test in a file of its own")
    return {
        name or "variables": [View(partial(_vector_rows, fields), "MATLAB file", began_s=began_s)]
        for name, fields, began_s in groups
    }


def _structs(
    name: str, fields: Mapping[str, Any], began_s: float | None
) -> Iterator[tuple[str, Mapping[str, Any], float | None]]:
    """Every struct at any depth, and every matrix as its columns, under the name that MATLAB would use.

    Each comes with its own date, or else that of the struct around it.
    """
    began_s = next((found for item in fields.items() if math.isfinite(found := _date_s(*item))), began_s)
    yield name, fields, began_s
    for key, value in fields.items():
        path = f"{name}.{key}".lstrip(".")
        if isinstance(value, np.ndarray) and value.dtype.names:
            for at, item in enumerate(value.flat, 1):
                inner = {field: item[field] for field in value.dtype.names}
                yield from _structs(f"{path}({at})" if value.ndim else path, inner, began_s)
        elif isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "fiu":
            columns = value.T if len(value) >= value.shape[1] else value
            yield path, {f"column {at}": column for at, column in enumerate(columns, 1)}, began_s


def _date_s(name: str, value: Any) -> float:
    """A field that dates its struct: [year month day hour minute second], a count of days, or text. Otherwise NaN."""
    label = parse_label(name)
    if "end" in label.name or not any(word in label.name for word in ("time", "date", "start", "clock")):
        return math.nan
    if isinstance(value, str):
        # A date such as 01/02/2024 can be read two ways, so it is not used.
        readings = {found for order in ORDERS[:2] if math.isfinite(found := stamps_s([value], order)[0])}
        return float(readings.pop()) if len(readings) == 1 else math.nan
    if isinstance(value, float):
        return serial_s(value) if value > _LEAST_DATENUM else math.nan
    if not (isinstance(value, np.ndarray) and value.shape == (_DATE_VECTOR_LENGTH,) and value.dtype.kind in "fiu"):
        return math.nan
    try:
        year, month, day, hour, minute = (int(part) for part in value[:5])
        start = dt.datetime(year, month, day, hour, minute) - dt.datetime(1970, 1, 1)
    except (ValueError, OverflowError):
        return math.nan
    return start.total_seconds() + float(value[5]) if year >= 1970 else math.nan


def _check_matlab_size(path: Path, tag: str) -> None:
    compressed, size = 15, 0
    with path.open("rb") as file:
        file.seek(128)
        while len(head := file.read(8)) == 8:
            kind, length = struct.unpack(tag, head)
            end, unpacker = file.tell() + length, zlib.decompressobj()
            while kind == compressed and (block := file.read(min(16384, end - file.tell()))):
                size += len(unpacker.decompress(block))
                check_size(size)
            file.seek(end)


def _vector_rows(group: Mapping[str, Any]) -> Iterator[Row]:
    vectors = {name: value for name, value in group.items() if isinstance(value, np.ndarray) and value.ndim == 1}
    if not vectors:
        return
    length = Counter(map(len, vectors.values())).most_common(1)[0][0]
    check_rows(length)
    table = {
        name: vector
        for name, vector in vectors.items()
        if len(vector) == length
        and (vector.dtype.kind in "fiuU" or all(isinstance(value, str | float | int) for value in vector))
    }
    yield 0, list(table)
    for start in range(0, length, 4096):
        block = (vector[start : start + 4096].tolist() for vector in table.values())
        yield from enumerate(zip(*block, strict=True), start + 1)
