"""Judges what the monitors and the bridge report."""

from collections.abc import Iterator, Sequence
from statistics import fmean, median

from bms.control.limits import ZERO_CELL_V, name_sensor
from bms.control.readings import ChainReport, Finding, Scan
from bms.control.settings import Settings

# Half of a shorted input's voltage appears on each neighbour. No two cells of a working pack differ by a quarter.
RAISED_NEIGHBOUR_SHARE = 0.25
# More inputs than this at 0 V are a connector that is being pulled, not switches that have failed together.
_MOST_STUCK_SWITCHES = 2
# An error that only bled cells carry must stay well inside the 10 mV to which cells are balanced.
UNSETTLED_V = 0.003

_CHIP_FAULTS = {name: name for name in ("overvoltage", "undervoltage", "open-wire")} | {"watchdog": "scan-late"}
_CHIP_FAULT_WORDS = {"eeprom": "a wrong EEPROM checksum, so its calibration cannot be trusted"}
_TRIPS = {
    "lease": "its lease ran out, because the daemon or the serial link was held up",
    "fault_line": "the chain's FAULT line is low",
    "monitor": "a monitor has reported a fault to it",
    "thermistor": "a thermistor is out of its limits",
    "host": "a program asked it to",
    "reset": "it was reset",
}


def judge_report(report: ChainReport, scan: Scan | None, settings: Settings) -> Iterator[Finding]:
    """Give each thing that was seen its name in the fault table."""
    for name, message, device in report.errors:
        yield Finding(name, message, _first_cell(device, settings) if device else None)
    if report.reconnected:
        yield Finding("bridge-reconnected", "the link to the bridge failed for a moment, and was set up again")
    if report.bleed_error:
        yield Finding("bleed-unconfirmed", f"the bleed is not confirmed: {report.bleed_error}")
    for wire in report.open_wires:
        yield Finding("open-wire", f"a sense wire of cell {wire} is open", wire)
    for device, name, cells in report.chip_faults:
        cell = cells[0] if cells else _first_cell(device, settings)
        yield Finding(_CHIP_FAULTS.get(name, "chip-fault"), describe_chip_fault(device, name, cells), cell)
    # An input at 0 V always trips its monitor, so a sound scan is spared this check.
    if scan and report.chip_faults and not report.open_wires:
        yield from stuck_switches(scan.cell_v.tolist())
    if report.trip:
        yield _interlock_finding(report, settings)
    yield from _standing_findings(report, settings)


def describe_chip_fault(device: int, name: str, cells: Sequence[int]) -> str:
    """A fault that a monitor has latched, in words."""
    return f"monitor {device} reports {_CHIP_FAULT_WORDS.get(name, name)}" + (f" on cell {cells[0]}" if cells else "")


def describe_old_firmware(version: str, monitors: int) -> str:
    """What a bridge lacks whose firmware cannot watch the monitors."""
    if monitors > 1:
        layer = "a fault in a monitor above the first does not open the interlock without this program"
    else:
        layer = "only the monitor's unconfirmed watchdog ends the bleed if this computer dies"
    return (
        f"the bridge has firmware {version}, so {layer}; also, one bad thermistor sample ends a charge, "
        "and the lease is always 3 s. Flash this release's firmware (docs/firmware.md)"
    )


def stuck_switches(cell_v: Sequence[float]) -> Iterator[Finding]:
    """On the standard circuit, a switch that conducts takes its cell's reading to 0 V and raises a neighbour's."""
    shorted = [index for index, volts in enumerate(cell_v) if abs(volts) < ZERO_CELL_V]
    raised_v = (1 + RAISED_NEIGHBOUR_SHARE) * median(cell_v)
    for index in shorted if len(shorted) <= _MOST_STUCK_SWITCHES else ():
        # At the top of its range the converter reads 5 V, which is less than a quarter above a full cell.
        if max(cell_v[max(index - 1, 0) : index + 2]) > min(raised_v, 4.9):
            message = (
                f"cell {index + 1}'s bleed switch is stuck on: it reads {cell_v[index]:.2f} V and its neighbours read "
                "high. Unplug its monitor, or the cell will be emptied"
            )
            yield Finding("bleed-stuck", message, index + 1, cell_v[index], ZERO_CELL_V)


def dead_switches(switched_on_v: Sequence[float]) -> tuple[int, ...] | None:
    """The cells that do not read 0 V with their switch on. None if none does, as on the alternative circuit."""
    dead = tuple(cell for cell, volts in enumerate(switched_on_v, 1) if volts >= ZERO_CELL_V)
    return dead if len(dead) < len(switched_on_v) else None


def settling_error_v(settled_v: Sequence[float], early_v: Sequence[float], bled: Sequence[bool]) -> float:
    """How much lower the bled cells read in an early scan, against the others, so that relaxation drops out."""
    falls_v = [(settled - early, flag) for settled, early, flag in zip(settled_v, early_v, bled, strict=True)]
    return fmean(fall for fall, flag in falls_v if flag) - fmean(fall for fall, flag in falls_v if not flag)


def describe_dead_switches(cells: Sequence[int]) -> str:
    """The finding of a switch test, in words."""
    listed = ", ".join(map(str, cells[:12])) + " and more" * (len(cells) > 12)
    return f"the bleed switch does not conduct on cell{'s' * (len(cells) > 1)} {listed}, so balancing may never finish"


def _first_cell(device: int, settings: Settings) -> int:
    return sum(settings.device_cells[: device - 1]) + 1


def _interlock_finding(report: ChainReport, settings: Settings) -> Finding:
    cause, cell = _TRIPS.get(report.trip, report.trip), None
    if report.trip_sensor:
        sensor, cell = name_sensor(report.trip_sensor - 1, settings)
        cause = f"{sensor} keeps reading out of its limits; check it for a loose contact"
    name = "scan-late" if report.trip == "lease" else "interlock-open"
    return Finding(name, f"the bridge opened the interlock: {cause}", cell)


def _standing_findings(report: ChainReport, settings: Settings) -> Iterator[Finding]:
    if report.settling_error_v > UNSETTLED_V:
        message = (
            f"bled cells still read {report.settling_error_v * 1000:.0f} mV low after chain.bleed_settle_s: "
            "measure it with `bms doctor --bleed`"
        )
        yield Finding("bleed-unsettled", message, None, report.settling_error_v, UNSETTLED_V)
    if report.dead_switches:
        yield Finding("bleed-dead", describe_dead_switches(report.dead_switches), report.dead_switches[0])
    if report.old_firmware:
        yield Finding("firmware-old", describe_old_firmware(report.old_firmware, len(settings.device_cells)))
