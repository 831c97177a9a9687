"""The options for reading a file, and the result."""

from dataclasses import dataclass

from models.record import Record


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the `bms import` flag of the same name. A column is given by its label, or its number from 1."""

    time_column: str | None = None
    voltage_column: str | None = None
    current_column: str | None = None
    temp_column: str | None = None
    mode_column: str | None = None
    cell_number: int | None = None
    channel: str | None = None
    time_unit: str | None = None
    voltage_unit: str | None = None
    current_unit: str | None = None
    temp_unit: str | None = None
    sign: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    join_restarts: bool = False
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None


@dataclass(frozen=True)
class Imported:
    """A record, how it was found in the file, and what the user should know about it."""

    record: Record
    choices: dict[str, str]
    warnings: tuple[str, ...]
