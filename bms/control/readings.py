"""What control is told, and what it asks for."""

from typing import NamedTuple

from models.base import Flags, Floats

SENSOR_OPEN_C = float("-inf")
SENSOR_SHORT_C = float("inf")


class Finding(NamedTuple):
    """Something wrong, under its name in the protection table."""

    name: str
    message: str
    cell: int | None = None
    value: float | None = None
    limit: float | None = None


class SupplyReading(NamedTuple):
    """One poll of the supply or the load. `tolerance_a` is how far an honest read-back may lie from the set point."""

    time_s: float
    output_on: bool
    current_a: float
    voltage_v: float
    tolerance_a: float
    rated_a: float


class Scan(NamedTuple):
    """Every cell, every monitor's own reading of its stack, and every temperature sensor, unfiltered."""

    cell_v: Floats
    device_v: Floats
    temp_c: Floats


class ChainReport(NamedTuple):
    """What the monitors and the bridge showed besides their numbers. Cells, sensors and monitors count from 1.

    `errors` are failures of the links, each with its kind, its message and the monitor that it names.
    `chip_faults` are what the monitors have latched, each with the monitor, its name and its cells.
    `trip` is why the bridge has opened the interlock unasked. `old_firmware` is the version of one that lacks a layer.
    """

    errors: tuple[tuple[str, str, int | None], ...] = ()
    chip_faults: tuple[tuple[int, str, tuple[int, ...]], ...] = ()
    open_wires: tuple[int, ...] = ()
    trip: str = ""
    trip_sensor: int = 0
    reconnected: bool = False
    bleed_error: str = ""
    dead_switches: tuple[int, ...] = ()
    settling_error_v: float = 0.0
    old_firmware: str = ""


NOTHING_ODD = ChainReport()


class Reading(NamedTuple):
    """One pass of the scan loop. A scan is whole or absent. `reported` is what the instruments found themselves."""

    time_s: float
    scan: Scan | None
    supply: SupplyReading | None
    reported: tuple[Finding, ...] = ()
    load: SupplyReading | None = None
    chain: ChainReport = NOTHING_ODD


class Sample(NamedTuple):
    """A good scan as a strategy sees it. `time_s` counts from the start of the charge, pauses included.

    `current_a` is the best estimate of the string's current, and `measured_a` the supply's raw read-back.
    `current_a` and `bleed` have held since the scan before; the bleed itself was paused for the measurement.
    Each cell's state of charge lies between `soc_low` and `soc_high`, where those are known.
    `noise_v` is the measured rms noise on one reading of a cell.
    """

    time_s: float
    cell_v: Floats
    temp_c: Floats
    current_a: float
    measured_a: float
    bleed: Flags
    soc: Floats
    soc_low: Floats | None = None
    soc_high: Floats | None = None
    noise_v: float = 0.0


class Demand(NamedTuple):
    """What the instruments are to do. `limit` names what set the current.

    `output_on` is the supply's. A negative current is the load's, which is off at any other.
    """

    armed: bool
    output_on: bool
    current_a: float
    bleed: Flags
    limit: str
