"""What every kind of file is opened as: named sheets of numbered rows, within the size limits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bms.errors import InputError

MAX_BYTES = 1_000_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2000

Row = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class View:
    """One way to see a sheet as numbered rows. A text file has one for each delimiter and encoding worth trying."""

    rows: Callable[[], Iterator[Row]]
    description: str
    delimiter: str = ""
    began_s: float | None = None
    """The date and time at which the sheet's rows begin, where the file gives that apart from them."""


Sheets = Mapping[str, Sequence[View]]


def check_size(size: int) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise InputError(f"over the limit of {MAX_BYTES:,} bytes, unpacked. Export a part of the test")


def check_rows(count: int) -> None:
    """Refuse a table that is too long."""
    if count > MAX_ROWS:
        raise InputError(f"over the limit of {MAX_ROWS:,} rows. Export a part of the test")
