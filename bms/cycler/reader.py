"""Reads a tester's file into a record, by calling the other modules in order."""

import zlib
from pathlib import Path

import numpy as np

from bms.cycler import timing, units
from bms.cycler.counter import net_charge_ah
from bms.cycler.dates import ORDERS
from bms.cycler.labels import spell_unit
from bms.cycler.layout import NoTableError, find_layout
from bms.cycler.result import Imported, ReadOptions
from bms.cycler.selection import choose_channel, drop_impedance_sweeps
from bms.cycler.sheets import join_sheets
from bms.cycler.sign import FROM_VOLTAGE, SIGNS, charging_positive
from bms.cycler.sources import open_sheets
from bms.cycler.table import Table, listed, read_table
from bms.cycler.vocabulary import UNITS
from bms.errors import InputError
from models.record import Record

SCANS_FILE = "scans.csv"
_NO_OPTIONS = ReadOptions()


def read_record(path: Path, options: ReadOptions = _NO_OPTIONS) -> Imported:
    """Read a tester's export, or one of our run directories.

    Raises InputError for a file that is unreadable or ambiguous, and RefusedError if its kind needs the lab extra.
    """
    _check(options)
    try:
        file = path / SCANS_FILE if path.is_dir() else path
        if path.is_dir() and not file.exists():
            raise InputError(f"expected a file, or a run directory with a {SCANS_FILE}")
        table = _read_sheets(file, options)
        return _interpret(table, file.resolve().parent.name if file.name == SCANS_FILE else file.name, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from error


def _check(options: ReadOptions) -> None:
    for quantity in ("time", "voltage", "current", "temp"):
        unit = getattr(options, f"{quantity}_unit")
        if unit is not None and spell_unit(unit) not in UNITS[quantity]:
            raise InputError(f"--{quantity}-unit {unit!r}: expected one of {units.symbols(quantity)}")
    for flag, value, allowed in (
        ("sign", options.sign, (*SIGNS, FROM_VOLTAGE)),
        ("decimal", options.decimal, ("point", "comma")),
        ("date-order", options.date_order, ORDERS),
    ):
        if value is not None and value not in allowed:
            raise InputError(f"--{flag} {value!r}: expected {' or '.join(allowed)}")
    if options.cell_number is not None and options.voltage_column is not None:
        raise InputError("--cell-number and --voltage-column both choose the voltage: give one")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding {options.encoding!r}: expected a name such as utf-8 or cp1252") from error


def _read_sheets(path: Path, options: ReadOptions) -> Table:
    """The longest table in the file, with any other sheets that continue it."""
    sheets = open_sheets(path, options.encoding)
    names = [name for name in sheets if options.sheet is None or name.lower() == options.sheet.lower()]
    if not names:
        raise InputError(f"--sheet {options.sheet!r}: the file has {listed(filter(None, sheets)) or 'none'}")
    tables, failures = [], {}
    for name in names:
        try:
            tables.append(read_table(name, *find_layout(sheets[name], options), options))
        except NoTableError as error:
            failures[name] = error
    if not tables:
        raise max(failures.values(), key=lambda error: error.closeness)
    longest = max(tables, key=lambda table: len(table.lines))
    if len(longest.lines) < 2:
        raise InputError("; ".join(["expected at least two rows of data", *longest.warnings]))
    joined = join_sheets(tables, longest, options)
    used = [name for _, name in joined.sheets]
    if unused := [name for table in tables if (name := table.sheets[0][1]) not in used]:
        joined.warnings.append(f"did not use the table in {listed(unused)}; --sheet overrides")
    if bare := [name for name, error in failures.items() if error.has_bare_numbers]:
        joined.warnings.append(f"did not use the rows in {listed(bare)}, which have no header")
    layout = joined.layout
    parts = [layout.view.description, *(repr(name) for name in used if name)]
    if layout.view.delimiter:
        parts.append(f"decimal {joined.decimal}")
    if layout.header_line:
        parts.append(f"header on line {layout.header_line}")
    if layout.header.maker:
        parts.append(f"{layout.header.maker.title} layout")
    joined.choices["file"] = ", ".join(parts)
    return joined


def _interpret(table: Table, name: str, options: ReadOptions) -> Imported:
    choose_channel(table, options.channel)
    drop_impedance_sweeps(table)
    units.drop_implausible_rows(table, options)
    time_s = timing.seconds(table, options)
    gaps = timing.find_gaps(table, time_s)
    voltage_v, current_a = units.volts_and_amperes(table, time_s, options)
    current_a = charging_positive(table, time_s, voltage_v, current_a, options)
    temp_c, ambient_c = (units.celsius(table, role, time_s, options) for role in ("temp", "ambient"))
    net_ah = net_charge_ah(table, time_s, current_a, gaps, options)
    step = table.data.get("step")
    if step is not None and np.isfinite(step).all():
        table.choices["step"] = table.layout.columns["step"].title
    else:
        step = None
    record = Record(name, time_s, voltage_v, current_a, temp_c, ambient_c, net_ah, step)
    return Imported(record, table.choices, tuple(table.warnings))
