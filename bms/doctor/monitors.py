"""The checks of the bridge, the chain and the sensors, with the interlock open."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress

import numpy as np

from bms.control.limits import check_limits
from bms.control.monitor_checks import describe_chip_fault, describe_old_firmware, stuck_switches
from bms.control.plausibility import Plausibility
from bms.control.readings import SENSOR_OPEN_C, SENSOR_SHORT_C, Finding, Scan
from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Bench, Check, failed, first_few
from bms.doctor.fault_path import FAULT_LINE as FAULT_LINE
from bms.doctor.fault_path import check_fault_path
from bms.doctor.noise import NOISE, check_noise
from bms.doctor.ports import port_failure
from bms.service.monitor_setup import build_chain
from bms.service.thermometers import Thermometers
from drivers.isl94212 import Chain, ChainError, ChainScan
from firmware_bridge.client import Bridge
from firmware_bridge.messages import BridgeError

PORT, FIRMWARE, CHAIN, CELLS, WIRES = "Bridge port", "Bridge firmware", "Chain", "Cells", "Sense wires"
SELF_TESTS, THERMISTORS, LINK = "Self-tests", "Thermistors", "Link quality"
STEPS = PORT, FIRMWARE, CHAIN, CELLS, WIRES, SELF_TESTS, THERMISTORS, NOISE, FAULT_LINE, LINK

_SCANS = 5
_CELL_SPREAD_V = 0.3
_SENSOR_SPREAD_K = 5.0
_TOLERATED_RETRIES = 2
_CELL_FAULTS = ("overvoltage", "undervoltage", "open-wire")
_NOTHING = np.zeros(0)

_NO_ANSWER = Advice(
    "The board is not flashed or does not start from flash, or this is another device's port.",
    "Flash it and set its boot switches and jumpers (docs/firmware.md). Use the LaunchPad's second USB interface.",
)
_OTHER_VERSION = Advice("The firmware is from another release.", "Build and flash this one's (docs/firmware.md).")
_UNEVEN_CELLS = Advice(
    "The pack is far out of balance, or a sense wire has a poor contact.",
    "Compare the two with a meter. The bleed would take days to close such a gap: charge the low cell by itself.",
)
_UNEVEN_SENSORS = Advice(
    "A sensor is of another type or off its cell, or a cell is warm.",
    "A rested pack is at one temperature: compare those two with a thermometer.",
)


def check_monitors(bench: Bench) -> Generator[Check, None, None]:
    """Go as far up from the port as the bench allows, and leave the bleed off."""
    bridge = Bridge(bench.bridge_port, bench.runtime, bench.wire.tracer("bridge"))
    port = Check(PORT, "ok", str(bench.config.bridge.port))
    try:
        identity = bridge.connect()
    except BridgeError as error:
        closed = port_failure(PORT, bench.bridge_port, bench.config.bridge.port, "bridge.port")
        advice = _OTHER_VERSION if "protocol" in str(error) else _NO_ANSWER
        yield from [closed] if closed else [port, failed(FIRMWARE, error, advice)]
        return
    bench.firmware_version = identity.firmware_version
    chain = build_chain(bridge, bench.runtime, bench.config, bench.settings)
    try:
        yield port
        if bridge.can_watch:
            yield Check(FIRMWARE, "ok", f"version {identity.firmware_version}, protocol {identity.protocol_version}")
        else:
            lacks = describe_old_firmware(identity.firmware_version, len(bench.settings.device_cells))
            yield Check(FIRMWARE, "warn", lacks, _OTHER_VERSION)
        yield from _check_beyond_bridge(bench, bridge, chain)
    except BridgeError as error:
        yield failed(LINK, error, advise("bridge-silent"))
    except ChainError as error:
        yield failed(LINK, error, advise(error.kind))
    finally:
        with suppress(BridgeError, ChainError):
            chain.stop_bleed()
            bench.bleed_off = True
        bridge.close()


def _check_beyond_bridge(bench: Bench, bridge: Bridge, chain: Chain) -> Iterator[Check]:
    try:
        chain.start()
        # Opening the port may reset the bridge, and waking the chain takes tries; neither is noise.
        retries_before = bridge.retries + chain.retries
        reads = [chain.scan(wires=number == _SCANS) for number in range(1, _SCANS + 1)]
    except ChainError as error:
        yield failed(CHAIN, error, advise(error.kind))
        yield _check_thermistors(bench, bridge, ())
        return
    retries = bridge.retries + chain.retries - retries_before
    last, counts = reads[-1], bench.settings.device_cells
    sizes = " or ".join(map(str, sorted(set(counts))))
    yield Check(CHAIN, "ok", f"{len(counts)} monitor{'s' * (len(counts) > 1)} of {sizes} cells, as configured")
    yield (cells := _check_cells(bench, last))
    yield _check_wires(last)
    yield _check_self_tests(last, explained=cells.status == "fail" or bool(last.open_wires))
    yield _check_thermistors(bench, bridge, last.external_codes)
    if not last.faults and cells.status != "fail":
        thermometers = Thermometers(bench.config)
        yield check_noise(bench, lambda: _take_scan(bridge, chain, thermometers))
        yield check_fault_path(bench, bridge, chain)
    found = f"{retries} retries in {_SCANS} scans"
    yield (
        Check(LINK, "warn", found, advise("chain-errors")) if retries > _TOLERATED_RETRIES else Check(LINK, "ok", found)
    )


def _take_scan(bridge: Bridge, chain: Chain, thermometers: Thermometers) -> Scan:
    read = chain.scan()
    temp_c = thermometers.temp_c(bridge.status().thermistor_codes, read.external_codes)
    return Scan(np.array(read.cell_v), np.array(read.device_v), np.array(temp_c))


def _check_cells(bench: Bench, read: ChainScan) -> Check:
    bench.cell_v = read.cell_v
    scan = Scan(np.array(read.cell_v), np.array(read.device_v), _NOTHING)
    values = tuple(f"{cell:3}: {volts:.3f}" for cell, volts in enumerate(bench.cell_v, 1))
    stuck = () if read.open_wires else stuck_switches(read.cell_v)
    if findings := [*stuck, *check_limits(scan, bench.settings), *Plausibility(bench.settings).check(0.0, scan)]:
        return _explain(CELLS, findings, values)
    low, high = scan.cell_v.argmin(), scan.cell_v.argmax()
    found = f"{scan.cell_v[low]:.3f} V (cell {low + 1}) to {scan.cell_v[high]:.3f} V (cell {high + 1})"
    if np.ptp(scan.cell_v) > _CELL_SPREAD_V:
        return Check(CELLS, "warn", found, _UNEVEN_CELLS, values)
    return Check(CELLS, "ok", f"{found}; {scan.cell_v.sum():.1f} V in all", values=values)


def _check_wires(read: ChainScan) -> Check:
    if read.open_wires:
        wires = [f"a sense wire of cell {cell} is open" for cell in dict.fromkeys(read.open_wires)]
        return failed(WIRES, first_few(wires), advise("open-wire"))
    return Check(WIRES, "ok", "none is open")


def _check_self_tests(read: ChainScan, *, explained: bool) -> Check:
    # A chip's latched cell fault is reported only if the readings do not show it, as when it came between two scans.
    shown = _CELL_FAULTS if explained else ()
    if faults := [describe_chip_fault(*fault) for fault in read.faults if fault.name not in shown]:
        return failed(SELF_TESTS, first_few(faults), advise("chip-fault"))
    return Check(SELF_TESTS, "ok", "the EEPROM checksums match, and no monitor reports a fault of its own")


def _check_thermistors(bench: Bench, bridge: Bridge, chip_codes: Sequence[int]) -> Check:
    # As in the daemon, one bad sample is no fault.
    codes = [sorted(three)[1] for three in zip(*(bridge.status().thermistor_codes for _ in range(3)), strict=True)]
    temp_c = np.array(Thermometers(bench.config).temp_c(codes, chip_codes))
    bench.temp_c = tuple(temp_c.tolist())
    words = {SENSOR_OPEN_C: "open", SENSOR_SHORT_C: "short"}
    values = tuple(f"{sensor:3}: {words.get(one, f'{one:.1f}')}" for sensor, one in enumerate(bench.temp_c, 1))
    if findings := list(check_limits(Scan(_NOTHING, _NOTHING, temp_c), bench.settings)):
        return _explain(THERMISTORS, findings, values)
    if not values:
        return Check(THERMISTORS, "skip", "")
    low, high = temp_c.argmin(), temp_c.argmax()
    found = f"{temp_c[low]:.1f} °C (sensor {low + 1}) to {temp_c[high]:.1f} °C (sensor {high + 1})"
    if unread := len(bench.settings.sensor_cells) - len(values):
        found += f"; the {unread} on the monitors were not read"
    if np.ptp(temp_c) > _SENSOR_SPREAD_K:
        return Check(THERMISTORS, "warn", found, _UNEVEN_SENSORS, values)
    return Check(THERMISTORS, "ok", found, values=values)


def _explain(name: str, findings: list[Finding], values: tuple[str, ...]) -> Check:
    return Check(name, "fail", first_few([finding.message for finding in findings]), advise(findings[0].name), values)
