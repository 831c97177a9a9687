"""Faults that can be injected into a virtual bench, written NAME@SECONDS[:CELL]."""

import difflib
import errno
import math
import os
import random
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms.bench.bridge_faults import spoil_samples, stall_writes
from bms.bench.rig import Rig
from bms.bench.world import World
from bms.control.readings import Sample
from bms.control.strategies.base import Proposal, Strategy
from bms.errors import InputError
from bms.runs.spool import Rotation
from drivers.emulators.instrument import InstrumentEmulator

_FORM = re.compile(r"([^@]+)@\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e\+?[0-9]+)?)\s*s?\s*(?::\s*([0-9]{1,9}))?")
_MAX_SPEC_CHARACTERS = 100
_MAX_SECONDS = 1e7
_OPEN_WIRE_V = 0.2


class Injection(NamedTuple):
    """One parsed fault. `cell` counts from 1, and is 1 where it was left out."""

    name: str
    time_s: float
    cell: int


class Damage(NamedTuple):
    """What a name does: to the world at a cell, to the world as a whole, or to the daemon. One of the three is set."""

    description: str
    at_cell: Callable[[World, int], object] | None = None
    on_bench: Callable[[World], object] | None = None
    in_host: Callable[[Rig], object] | None = None


def parse(spec: str, cells: int) -> Injection:
    """Read NAME@SECONDS[:CELL] for a pack of so many cells."""
    where = f"fault {spec[:_MAX_SPEC_CHARACTERS]!r}"
    match = _FORM.fullmatch(spec.strip().lower()) if len(spec) <= _MAX_SPEC_CHARACTERS else None
    if not match:
        raise InputError(f"{where}: expected NAME@SECONDS[:CELL], such as overvoltage@600:5, with no negative number")
    name, time_s, cell = match[1].strip().replace("_", "-"), float(match[2]), int(match[3] or 1)
    if name not in INJECTABLE:
        hint = "".join(f"did you mean {near}? " for near in difflib.get_close_matches(name, INJECTABLE, n=1))
        raise InputError(f"{where}: {hint}expected one of {', '.join(INJECTABLE)}")
    if time_s > _MAX_SECONDS:
        raise InputError(f"{where}: expected at most {_MAX_SECONDS:,.0f} seconds")
    if match[3] and not INJECTABLE[name].at_cell:
        raise InputError(f"{where}: {name} does not happen at a cell, so leave :CELL out")
    if not 1 <= cell <= cells:
        raise InputError(f"{where}: expected a cell from 1 to {cells}")
    return Injection(name, time_s, cell)


def inject(world: World, spec: str, zero_s: float = 0.0, rig: Rig | None = None) -> None:
    """Have the fault happen at `zero_s` + SECONDS on the world's clock."""
    name, time_s, cell = parse(spec, len(world.scenario.pack))
    _, at_cell, on_bench, in_host = INJECTABLE[name]
    if in_host and not rig:
        raise InputError(
            f"{name} lives in the daemon, not the bench: it works in `bms simulate` and `bms run --simulate`"
        )

    if name.startswith("load-") and not world.load:
        raise InputError(f"{name} needs an emulated load: add --load")

    def strike() -> None:
        if at_cell:
            at_cell(world, cell)
        elif on_bench:
            on_bench(world)
        elif in_host and rig:
            in_host(rig)

    world.at(zero_s + time_s, strike)


def _set(target: object, **values: object) -> None:
    for name, value in values.items():
        getattr(target, name)  # A misspelt hook must not pass for a harmless fault.
        setattr(target, name, value)


def _sensor(world: World, cell: int) -> int:
    return next(index for index, covered in enumerate(world.probes.sensor_cells) if cell in covered)


def _device(world: World, cell: int) -> int:
    return (
        int(np.searchsorted(np.cumsum([len(inputs) for inputs in world.scenario.config().layout().inputs]), cell)) + 1
    )


def _overvoltage(world: World, cell: int) -> None:
    cells = world.cells
    over_v = world.scenario.config().settings(world.scenario.cell).limits.cutoff_v + 0.02
    cells.soc[cell - 1] = cells.model.soc_at(cells.ocv_v[cell - 1] + over_v - world.cell_v()[cell - 1])


def _temperature(world: World, cell: int, temp_c: float) -> None:
    covered = np.array(world.probes.sensor_cells[_sensor(world, cell)]) - 1
    world.cells.temp_c[covered] = world.cells.ambient_c[covered] = temp_c


def _heat(world: World, cell: int, power_w: float) -> None:
    world.extra_heat_w[cell - 1] += power_w


def _short(world: World, cell: int, ohm: float) -> None:
    volts = float(world.cell_v()[cell - 1])
    world.leak_a[cell - 1] += volts / ohm
    _heat(world, cell, volts**2 / ohm)


def _weaken(world: World, cell: int) -> None:
    world.cells.capacity_ah[cell - 1] /= 10


def _undervoltage(world: World, cell: int) -> None:
    cells, target_v = world.cells, world.scenario.cell.limits.low_cutoff_v - 0.02
    cells.soc[cell - 1] = cells.model.soc_at(cells.ocv_v[cell - 1] + target_v - world.cell_v()[cell - 1])


def _fade(world: World, cell: int) -> None:
    world.cells.capacity_ah[cell - 1] *= 1 - 0.005 / 6
    world.at(world.now_s + 600.0, lambda: _fade(world, cell))


def _load_of(world: World) -> InstrumentEmulator:
    return world.instruments[-1]


def _flicker(world: World, cell: int) -> None:
    wires = world.chain.faults.open_wires
    if wires.pop(cell, None) is None:
        wires[cell] = _OPEN_WIRE_V
    world.at(world.now_s + random.Random(world.now_s).uniform(0.1, 0.9), lambda: _flicker(world, cell))


def _drift_open(world: World, cell: int) -> None:
    wires = world.chain.faults.open_wires
    wires[cell] = min(wires.get(cell, 0.0) + 0.005, _OPEN_WIRE_V)
    world.at(world.now_s + 1.0, lambda: _drift_open(world, cell))


def _bit_errors(world: World) -> None:
    _set(world.chain.faults, bit_error_rate=1e-4, blind_error_rate=1e-3, zero_frame_rate=1e-3)
    world.bridge.bit_error_rate = 1e-4


def _boot_noise(world: World) -> None:
    bridge, receive = world.bridge, world.bridge.receive

    def noise_first(data: bytes, now_s: float) -> list[tuple[float, bytes]]:
        _set(bridge, receive=receive)
        return [(now_s, b"\0" + random.Random(now_s).randbytes(24) + b"\0"), *receive(data, now_s)]

    _set(bridge, receive=noise_first)


def _unplug(world: World) -> None:
    def replug() -> None:
        world.bridge.reboot(world.now_s)
        world.bridge.plugged = True

    world.bridge.plugged = False
    world.at(world.now_s + 5.0, replug)


def _lose_links(world: World) -> None:
    for end in (world.bridge, *world.instruments):
        end.silent = True


def _use_panel(world: World, instrument: InstrumentEmulator) -> None:
    instrument.select_knobs()
    instrument.press_start(world.now_s)


class _Spoilt(Strategy):
    """A strategy whose current has gone wrong. The bleed is still the real one's."""

    def __init__(self, real: Strategy, proposal: Proposal, current_a: Callable[[], float]) -> None:
        self._real, self._proposal, self._current_a = real, proposal, current_a
        self._noticed = False

    def observe(self, sample: Sample) -> Proposal | None:
        proposal = self._real.observe(sample)
        noticed, self._noticed = self._noticed, True
        return None if noticed and proposal is None else self._spoil(proposal or self._proposal)

    def decide(self, filtered: Sample) -> Proposal:
        return self._spoil(self._real.decide(filtered))

    def details(self) -> Mapping[str, object]:
        return self._real.details()

    def _spoil(self, proposal: Proposal) -> Proposal:
        return proposal._replace(current_a=self._current_a())


def _spoil_strategy(rig: Rig, current_a: Callable[[], float]) -> None:
    """Spoil the charge under way, and every later one."""
    spoilt: list[object] = [None]

    def watch(_: float) -> None:
        if (charge := rig.controller.charge) and charge is not spoilt[0]:
            spoilt[0], charge.strategy = charge, _Spoilt(charge.strategy, charge.proposal, current_a)

    watch(0.0)
    rig.world.watchers.append(watch)


def _raise() -> float:
    raise ZeroDivisionError("injected into the strategy")


def _hang(rig: Rig) -> None:
    def sleep_once() -> float:
        if not slept:
            slept.append(True)
            rig.runtime.sleep(10.0)
        return 0.0

    slept: list[bool] = []
    _spoil_strategy(rig, sleep_once)


def _step_clock(rig: Rig) -> None:
    rig.runtime.unix_offset_s -= 3600.0


def _stall_disk(rig: Rig) -> None:
    append = rig.disk.append

    def stall_once(path: Path, data: bytearray, rotation: Rotation | None) -> None:
        _set(rig.disk, append=append)
        rig.runtime.sleep(7.0)
        append(path, data, rotation)

    _set(rig.disk, append=stall_once)


def _stall_supply(world: World) -> None:
    world.supply.silent = True
    world.at(world.now_s + 5.0, lambda: _set(world.supply, silent=False))


def _suspend(rig: Rig) -> None:
    rig.runtime.spawn("suspend", lambda: rig.runtime.suspend(60.0))


def _fill_disk(rig: Rig) -> None:
    rig.disk.error = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


# fmt: off
INJECTABLE = {
    "overvoltage": Damage("The cell jumps to 20 mV over its cut-off", _overvoltage),
    "overtemperature": Damage("The cells under its sensor jump to 47 °C", lambda w, cell: _temperature(w, cell, 47.0)),
    "cold": Damage("The cells under its sensor drop to −3 °C", lambda w, cell: _temperature(w, cell, -3.0)),
    "fast-heating": Damage("15 W heats the cell", lambda w, cell: _heat(w, cell, 15.0)),
    "internal-short": Damage("10 Ω in the cell drains 0.4 A and heats it", lambda w, cell: _short(w, cell, 10.0)),
    "soft-short": Damage("80 Ω in the cell drains 50 mA and warms it", lambda w, cell: _short(w, cell, 80.0)),
    "weak-cell": Damage("The cell keeps a tenth of its capacity, so fills far ahead of the rest", _weaken),
    "undervoltage": Damage("The cell drops to 20 mV under its lower cut-off", _undervoltage),
    "capacity-fade": Damage("The cell loses 0.5 % of its capacity an hour", _fade),
    "pack-disconnected": Damage("The power lead comes off", on_bench=lambda w: _set(w, connected=False)),

    "open-wire": Damage("The cell reads 0.2 V high and the one above 0.2 V low",
        lambda w, cell: w.chain.faults.open_wires.update({cell: _OPEN_WIRE_V})),
    "open-wire-flicker": Damage("The same, coming and going every 0.1 to 0.9 s", _flicker),
    "open-wire-drift": Damage("The same, growing by 5 mV a second", _drift_open),
    "frozen-cell": Damage("The cell's reading stops changing", lambda w, cell: w.chain.faults.frozen_cells.add(cell)),
    "frozen-monitor": Damage("Its monitor counts scans and converts nothing, so its total freezes too",
        lambda w, cell: w.chain.faults.frozen_devices.add(_device(w, cell))),
    "cell-jump": Damage("The cell reads 60 mV low from now on",
        lambda w, cell: w.chain.faults.reading_errors_v.update({cell: -0.06})),
    "cell-jump-high": Damage("The cell reads 60 mV high from now on",
        lambda w, cell: w.chain.faults.reading_errors_v.update({cell: 0.06})),
    "zero-cell": Damage("The cell reads 0 V", lambda w, cell: w.chain.faults.zero_cells.add(cell)),
    "thermistor-open": Damage("Its sensor is cut off", lambda w, cell: w.probes.forced.update({_sensor(w, cell): 1.0})),
    "thermistor-short": Damage("Its sensor is shorted",
        lambda w, cell: w.probes.forced.update({_sensor(w, cell): 0.0})),
    "thermistor-glitch": Damage("One sample of its sensor reads as open, about once a minute",
        lambda w, cell: spoil_samples(w, cell, (30.0, 90.0))),
    "thermistor-flicker": Damage("The same, every 0.3 to 0.9 s", lambda w, cell: spoil_samples(w, cell, (0.3, 0.9))),
    "lead-resistance": Damage("5 Ω in the wire above the cell, so its bleed shifts both neighbours' readings",
        lambda w, cell: w.chain.faults.lead_ohm.update({cell: 5.0})),
    "bleed-stuck": Damage("The cell's bleed switch fails closed", lambda w, cell: w.chain.faults.stuck_bleed.add(cell)),
    "bleed-dead": Damage("The cell's bleed switch fails open", lambda w, cell: w.chain.faults.dead_bleed.add(cell)),
    "eeprom-error": Damage("Its monitor's factory data no longer match their checksum",
        lambda w, cell: w.chain.faults.corrupt_eeproms.add(_device(w, cell))),

    "chain-break": Damage("The cable below the cell's monitor is cut",
        lambda w, cell: _set(w.chain.faults, break_above=_device(w, cell) - 1)),
    "chip-reset": Damage("The cell's monitor loses power for a moment",
        lambda w, cell: w.chain.power_reset(_device(w, cell))),
    "scan-lost": Damage("The monitors answer, and scan no more",
        on_bench=lambda w: _set(w.chain.faults, lost_scans=math.inf)),
    "scan-missed": Damage("One scan command goes missing", on_bench=lambda w: _set(w.chain.faults, lost_scans=1)),
    "bit-errors": Damage("1e-4 of bits flip on chain and bridge; 1e-3 of frames fool the CRC, and 1e-3 are zeros",
        on_bench=_bit_errors),
    "bit-storm": Damage("3 % of the chain's bits flip; 10 % of frames fool the CRC, and 10 % are zeros",
        on_bench=lambda w: _set(w.chain.faults, bit_error_rate=0.03, blind_error_rate=0.1, zero_frame_rate=0.1)),

    "boot-noise": Damage("The bridge sends a burst of noise, as it does when its port is opened", on_bench=_boot_noise),
    "bad-frame": Damage("One of the bridge's replies is corrupt",
        on_bench=lambda w: _set(w.bridge, corrupt_next_reply=True)),
    "bridge-silent": Damage("The bridge hears nothing more", on_bench=lambda w: _set(w.bridge, silent=True)),
    "bridge-repeats": Damage("The bridge repeats its last reply", on_bench=lambda w: _set(w.bridge, repeats=True)),
    "bridge-reboot": Damage("The bridge restarts", on_bench=lambda w: w.bridge.reboot(w.now_s)),
    "bridge-unplugged": Damage("The bridge's port goes, and is back 5 s later", on_bench=_unplug),

    "supply-silent": Damage("The supply hears nothing more, and runs on",
        on_bench=lambda w: _set(w.supply, silent=True)),
    "supply-stall": Damage("The same, for 5 s", on_bench=_stall_supply),
    "supply-late-reply": Damage("One reply comes 0.6 s late", on_bench=lambda w: _set(w.supply, late_replies=1)),
    "supply-ignores-stop": Damage("STOP no longer works, which shows when the charge next stops",
        on_bench=lambda w: _set(w.supply, ignores_stop=True)),
    "supply-excess": Damage("It gives 0.25 A over its set point",
        on_bench=lambda w: _set(w.supply, extra_current_a=0.25)),
    "supply-overcurrent": Damage("It gives 1 A over its set point",
        on_bench=lambda w: _set(w.supply, extra_current_a=1.0)),
    "supply-runaway": Damage("It heads for 5 A over its set point",
        on_bench=lambda w: _set(w.supply, extra_current_a=5.0)),
    "supply-started-by-panel": Damage("Someone selects the knobs, which stand at half scale, and presses START",
        on_bench=lambda w: _use_panel(w, w.supply)),
    "supply-power-cycle": Damage("The mains blinks, and the supply forgets its settings",
        on_bench=lambda w: w.supply.power_cycle(w.now_s)),
    "supply-trip": Damage("The supply trips on its own temperature",
        on_bench=lambda w: w.supply.trip("overtemperature")),

    "load-silent": Damage("The load hears nothing more, and draws on",
        on_bench=lambda w: _set(_load_of(w), silent=True)),
    "load-ignores-stop": Damage("It no longer switches off",
        on_bench=lambda w: _set(_load_of(w), ignores_stop=True)),
    "load-overcurrent": Damage("It draws 1 A over its set point",
        on_bench=lambda w: _set(_load_of(w), extra_current_a=1.0)),
    "load-started-by-panel": Damage("Someone takes it over at its panel, and switches it on",
        on_bench=lambda w: _use_panel(w, _load_of(w))),
    "load-power-cycle": Damage("The mains blinks, and the load forgets its settings",
        on_bench=lambda w: _load_of(w).power_cycle(w.now_s)),
    "load-trip": Damage("The load trips on its own temperature",
        on_bench=lambda w: _load_of(w).trip("overtemperature")),

    "links-lost": Damage("No instrument hears any more, as when the PC dies", on_bench=_lose_links),
    "control-exception": Damage("The strategy raises an exception", in_host=lambda rig: _spoil_strategy(rig, _raise)),
    "control-hang": Damage("The strategy blocks the scan loop for 10 s", in_host=_hang),
    "network-nan": Damage("The strategy proposes NaN", in_host=lambda rig: _spoil_strategy(rig, lambda: math.nan)),
    "network-max": Damage("The strategy always proposes 1000 A", in_host=lambda rig: _spoil_strategy(rig, lambda: 1e3)),
    "pc-sleep": Damage("The PC is suspended for a minute", in_host=_suspend),
    "serial-stall": Damage("A write to the bridge blocks for 0.25 s, every 1 to 5 minutes",
        in_host=lambda rig: stall_writes(rig, (60.0, 300.0))),
    "clock-step": Damage("The time of day steps back an hour", in_host=_step_clock),
    "disk-stall": Damage("One write takes 7 s", in_host=_stall_disk),
    "disk-full": Damage("Every write fails for lack of space", in_host=_fill_disk),
}
"""Every fault by name."""
# fmt: on
