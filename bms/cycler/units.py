"""Bringing voltage, current and temperature to volts, amperes and degrees Celsius."""

import numpy as np
from numpy.typing import NDArray

from bms.cycler.labels import BY_UNIT_ALONE, spell_unit
from bms.cycler.result import ReadOptions
from bms.cycler.table import Table
from bms.cycler.vocabulary import QUANTITY, UNITS
from bms.errors import InputError
from models.base import Floats
from models.cell import ZERO_CELSIUS_K

_MAX_STRING_V = 1000.0
_MAX_CELL_V = 5.5
_IMPLAUSIBLE_RATIO = 6
_MAX_CELL_A = 1000.0
_MAX_UNLABELLED_AH = 400.0
_MAX_UNLABELLED_A = 400.0
_TEMP_RANGE_C = (-90.0, 200.0)
_MAX_TEMP_HOLE_S = 600.0


def symbols(quantity: str) -> str:
    """The units that a flag accepts, for a message."""
    return ", ".join(dict.fromkeys(symbol for symbol, _ in UNITS[quantity].values()))


def stated_unit(table: Table, role: str, options: ReadOptions) -> tuple[str, float] | None:
    """The symbol and size of a column's unit: by flag, else by label, else by the maker's habit."""
    quantity, column, maker = QUANTITY[role], table.layout.columns[role], table.layout.header.maker
    flag = getattr(options, f"{quantity}_unit", None)
    if flag is None and column.label.ranks.get(role) == BY_UNIT_ALONE and len(column.positions) == 1:
        named = getattr(options, f"{role}_column") or (role == "voltage" and options.cell_number)
        if not named:
            table.warnings.append(f"took {column.title} for the {role} by its unit alone; --{role}-column overrides")
    unit = spell_unit(flag or column.label.unit or (maker.units.get(quantity, "") if maker else ""))
    if unit and unit not in UNITS[quantity] and role in {"time", "voltage", "current"}:
        raise InputError(f"the unit of {column.title} is not known. Give --{role}-unit: {symbols(role)}")
    return UNITS[quantity].get(unit)


def assume(table: Table, role: str, symbol: str) -> tuple[str, float]:
    """Go on with the likeliest unit, and say so."""
    table.assumed.append(role)
    table.warnings.append(f"{table.layout.columns[role].title} has no unit: took {symbol}; --{role}-unit overrides")
    return UNITS[role][symbol.lower()]


def drop_implausible_rows(table: Table, options: ReadOptions) -> None:
    """Drop the rows whose voltage or current cannot be real.

    Loggers write 0, 65.535 or -9999 for a failed reading, and a spreadsheet may turn 3.712 into 3712 but leave 3.71.
    """
    size_v = _magnitudes(table, "voltage", options)
    usual_v = float(np.median(size_v))
    # Without a unit these may be the millivolts of a half cell, which run from nearly 0 to 3,000.
    floor_v = 1.0 if usual_v <= _MAX_CELL_V or table.layout.columns["voltage"].label.unit else 1000.0
    _drop(
        table, "voltage", (size_v > _IMPLAUSIBLE_RATIO * max(floor_v, usual_v)) | ((size_v == 0) & (usual_v > floor_v))
    )
    # A half cell may dip a little under zero, but no cell jumps to minus its own voltage.
    mirrored = table.data["voltage"] * np.sign(np.median(table.data["voltage"])) < 0
    _drop(table, "voltage", mirrored & (_magnitudes(table, "voltage", options) > max(floor_v, usual_v / 2)))
    size_a = _magnitudes(table, "current", options)
    implausible = size_a > _MAX_CELL_A
    if (
        options.current_unit is None
        and 0 < implausible.mean() < 0.1
        and 0 < size_a[~implausible].max() * 20 < size_a[implausible].min()
    ):
        _drop(table, "current", implausible)


def _magnitudes(table: Table, role: str, options: ReadOptions) -> Floats:
    unit = spell_unit(getattr(options, f"{role}_unit") or table.layout.columns[role].label.unit)
    return np.asarray(np.abs(table.data[role]) * UNITS[role].get(unit, ("", 1))[1])


def _drop(table: Table, role: str, implausible: NDArray[np.bool_]) -> None:
    if implausible.any():
        others = table.data[role][~implausible]
        example = f"{table.data[role][implausible][0]:g} among values from {others.min():g} to {others.max():g}"
        table.warnings.append(f"{table.where(np.flatnonzero(implausible))}: left out: a {role} of {example}")
        table.keep(~implausible)


def volts_and_amperes(table: Table, time_s: Floats, options: ReadOptions) -> tuple[Floats, Floats]:
    """Voltage, and current with the file's own sign."""
    columns, voltage, current = table.layout.columns, table.data["voltage"], table.data["current"]
    typical = float(np.median(np.abs(voltage)))
    voltage_unit = stated_unit(table, "voltage", options)
    voltage_unit = voltage_unit or assume(table, "voltage", "mV" if typical > _MAX_STRING_V else "V")
    typical_v = typical * voltage_unit[1]
    if options.voltage_unit is None and (typical_v > _MAX_STRING_V or (voltage_unit[1] < 1 and 0 < typical_v < 0.006)):
        raise InputError(
            f"{columns['voltage'].title} is about {typical:g}, which is no battery's voltage in {voltage_unit[0]}. "
            "Give --voltage-unit, or --decimal"
        )
    if typical_v <= _MAX_CELL_V and voltage_unit[1] == 1 and not (voltage % 1).any():
        raise InputError(f"{columns['voltage'].title} holds only whole volts. See --voltage-column and --decimal")
    if np.median(voltage) * voltage_unit[1] < -1:
        table.warnings.append(f"{columns['voltage'].title} is negative, as with reversed sense leads: turned it")
        voltage = -voltage
    if typical_v > _MAX_CELL_V:
        hint = "; --cell-number picks one of its cells" if table.layout.header.cells else ""
        table.warnings.append(f"{typical_v:.1f} V is a string's voltage, not one cell's{hint}")
    current_unit = stated_unit(table, "current", options)
    if current_unit is None and (voltage_unit[1] < 1 or np.abs(current).max() > _MAX_UNLABELLED_A):
        raise InputError(f"{columns['current'].title} has no unit, and may be A or mA. Give --current-unit")
    current_unit = current_unit or assume(table, "current", "A")
    current_a = current * current_unit[1]
    if options.current_unit is None and (largest_a := np.abs(current_a).max()) > _MAX_CELL_A:
        raise InputError(f"{columns['current'].title} reaches {largest_a:,.0f} A. Confirm its unit with --current-unit")
    if unit_flags := [f"--{role}-unit" for role in ("time", "current") if role in table.assumed]:
        swing_ah = np.ptp(np.cumsum(current_a[1:] * np.diff(time_s))) / 3600
        if swing_ah > _MAX_UNLABELLED_AH:
            raise InputError(f"in s and A, the cell would hold {swing_ah:,.0f} Ah. Give {' and '.join(unit_flags)}")
    table.choices["voltage"] = f"{columns['voltage'].title} in {voltage_unit[0]}"
    table.choices["current"] = f"{columns['current'].title} in {current_unit[0]}"
    return voltage * voltage_unit[1], current_a


def celsius(table: Table, role: str, time_s: Floats, options: ReadOptions) -> Floats | None:
    """A temperature on every row, bridging short holes; or nothing, if the channel was not really in use."""
    if role not in table.data or np.isnan(table.data[role]).all():
        return None
    title, raw = table.layout.columns[role].title, table.data[role]
    unit = stated_unit(table, role, options)
    symbol = unit[0] if unit else "C"
    temp_c: Floats = {"C": raw, "F": (raw - 32) / 1.8, "K": raw - ZERO_CELSIUS_K}[symbol]
    good = (temp_c > _TEMP_RANGE_C[0]) & (temp_c < _TEMP_RANGE_C[1])
    if not good.any() or (role == "temp" and not raw[good].any()):
        table.warnings.append(f"{title} is not used: it holds no real temperature in {symbol}; see --temp-unit")
        return None
    if not good.all():
        hole_s = np.diff(time_s[good], prepend=time_s[0], append=time_s[-1]).max()
        if good.mean() < 0.9 and (hole_s > _MAX_TEMP_HOLE_S or good.sum() < 2):
            table.warnings.append(f"{title} is not used: only {good.sum():,} of {len(good):,} rows have a temperature")
            return None
        table.warnings.append(f"{table.where(np.flatnonzero(~good))}: {title} has no value; used its neighbours'")
        temp_c = np.where(good, temp_c, np.interp(time_s, time_s[good], temp_c[good]))
    if unit is None and np.median(temp_c) > 60:
        table.warnings.append(f"{title} has no unit and is high for Celsius; --temp-unit overrides")
    table.choices["temperature" if role == "temp" else role] = f"{title} in {symbol}{'' if unit else ' (assumed)'}"
    return temp_c
