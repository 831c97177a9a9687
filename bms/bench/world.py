"""A simulated pack wired to the emulated instruments. Only the simulator may look at its state."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from bms.bench.probes import Probes
from bms.bench.scenario import Scenario
from bms.errors import InputError, RefusedError
from drivers.emulators.bridge import BridgeBoard, BridgeEmulator
from drivers.emulators.chain import ChainEmulator
from drivers.emulators.native import NativeBridge, NativeError
from drivers.emulators.supply import SupplyEmulator
from models.base import Floats
from models.dynamics import Cells

CELL_OFFSET_V, CELL_NOISE_V, WORST_OFFSET_V = 0.001, 0.0005, 0.010

# The interlock, the supply and the bleed switches are followed closely; the cells change far more slowly.
_SWITCHING_STEP_S = 0.1
_CELL_STEP_S = 1.1
_FRESH_S = 0.02


def channel_offsets_v(scenario: Scenario) -> Floats:
    """The fixed error of each cell's reading."""
    draws = np.random.default_rng([scenario.seed, 2]).normal(size=len(scenario.pack))
    if scenario.sensors == "worst":
        return np.sign(draws) * WORST_OFFSET_V
    return draws * (CELL_OFFSET_V if scenario.sensors == "realistic" else 0.0)


def _starting_cells(scenario: Scenario) -> Cells:
    model = scenario.true_cell or scenario.cell
    cells = scenario.pack.build(model, scenario.ambient_c)
    cells.temp_c[:] = scenario.start_temp_c
    if rate := scenario.after_discharge_c_rate:
        ohms = (cells.resistance_factor * pair.at(cells.soc, cells.temp_c) for pair in model.pairs)
        cells.pair_v = [-rate * model.capacity_ah * ohm for ohm in ohms]
        cells.hysteresis[:] = -1.0
    cells.refresh()
    return cells


class World:
    """Moves only when `catch_up` is called.

    Damage to the pack: `leak_a` flows inside each cell, `extra_heat_w` warms it, and `connected` is its power lead.
    `load_a` is drawn from its terminals. `charge_ah` is the net charge that has gone in through them.
    Each of `watchers` is called with the time after every small step.
    """

    def __init__(self, scenario: Scenario) -> None:
        config, count, seed = scenario.config(), len(scenario.pack), scenario.seed
        ideal = scenario.sensors == "ideal"
        self.scenario = scenario
        self.now_s = 0.0
        self.cells = _starting_cells(scenario)
        self.leak_a, self.extra_heat_w = np.zeros(count), np.zeros(count)
        self.connected, self.load_a = True, scenario.load_a
        self.watchers: list[Callable[[float], None]] = []
        self.min_cell_v, self.max_cell_v = float(self.cells.emf_v.min()), float(self.cells.emf_v.max())
        self.max_temp_c = scenario.start_temp_c
        self.charge_ah = 0.0
        self.bleeding: tuple[bool, ...] = (False,) * count

        self.probes = Probes(self.cells, config, seed, ideal=ideal, noise=scenario.sensor_noise)
        self.chain = ChainEmulator(
            config.layout().inputs,
            self._read_cells,
            seed=seed,
            offsets_v=channel_offsets_v(scenario).tolist(),
            noise_v=0.0 if ideal else CELL_NOISE_V * scenario.sensor_noise,
            external_fractions=self.probes.chip_fractions,
            clock_khz=config.chain.clock_khz,
            quirks=scenario.chain_quirks,
        )
        board = NativeBridge if scenario.firmware == "native" else BridgeEmulator
        try:
            self.bridge: BridgeBoard = board(self.chain, self.probes.bridge_codes, seed)
        except NativeError as error:
            raise RefusedError(str(error)) from error
        try:
            self.supply = SupplyEmulator(scenario.supply_model, seed=seed, ideal=ideal, quirks=scenario.supply_quirks)
        except ValueError as error:
            raise InputError(f"supply.model: {error}") from error

        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._cells_s = self._coulombs = self._peak_a = 0.0
        self._bleed_s: dict[tuple[bool, ...], float] = {}
        self.settle()

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        """Do something to the bench at a time, or as soon as possible if that has passed."""
        heapq.heappush(self._due, (time_s, next(self._order), action))

    def catch_up(self, now_s: float) -> None:
        """Advance everything to `now_s`."""
        while self.now_s < now_s:
            until_s = min(now_s, self.now_s + _SWITCHING_STEP_S, self._due[0][0] if self._due else math.inf)
            if until_s > self.now_s:
                self._switch(until_s)
            if self.now_s - self._cells_s >= _CELL_STEP_S:
                self.settle()
            while self._due and self._due[0][0] <= self.now_s:
                self.settle()
                heapq.heappop(self._due)[2]()
                self.cells.refresh()
                self.settle()

    def settle(self) -> None:
        """Bring the cells up to the present, and note their extremes."""
        cells, dt_s = self.cells, self.now_s - self._cells_s
        if dt_s > 0:
            bled_s = sum(np.array(flags) * seconds for flags, seconds in self._bleed_s.items())
            bleed_a = cells.emf_v * bled_s / (dt_s * self.scenario.bleed_ohm)
            cells.step(self._coulombs / dt_s - bleed_a - self.leak_a, dt_s, self.extra_heat_w)
        drawn_a = self.leak_a + self.load_a
        self.max_cell_v = max(self.max_cell_v, float(cells.voltage_v(self._peak_a - drawn_a).max()))
        self.min_cell_v = min(self.min_cell_v, float(cells.voltage_v(self.supply.current_a - drawn_a).min()))
        self.max_temp_c = max(self.max_temp_c, float(cells.temp_c.max()))
        self.charge_ah += self._coulombs / 3600.0
        self._emf_v, self._ohm = float(cells.emf_v.sum()), float(cells.series_ohm.sum())
        self._cells_s, self._coulombs, self._peak_a = self.now_s, 0.0, self.supply.current_a
        self._bleed_s.clear()

    def cell_v(self) -> Floats:
        """Each cell's true voltage now, less the half millivolt that its bleed may take off."""
        if self.now_s - self._cells_s > _FRESH_S:
            self.settle()
        return self.cells.voltage_v(self.supply.current_a - self.load_a - self.leak_a)

    def close(self) -> None:
        """End the native firmware's process, if there is one."""
        if isinstance(self.bridge, NativeBridge):
            self.bridge.close()

    def _switch(self, until_s: float) -> None:
        closed = self.bridge.interlock_closed(until_s) and self.scenario.interlock_wired
        loaded_v = self._emf_v - self.load_a * self._ohm
        self._coulombs += self.supply.advance(until_s, loaded_v, self._ohm if self.connected else math.inf, closed)
        self._coulombs -= self.load_a * (until_s - self.now_s)
        self._peak_a = max(self._peak_a, self.supply.peak_a)
        self.bleeding = flags = self.chain.bleeding(until_s)
        self._bleed_s[flags] = self._bleed_s.get(flags, 0.0) + until_s - self.now_s
        self.now_s = until_s
        for watcher in self.watchers:
            watcher(until_s)

    def _read_cells(self) -> Sequence[float]:
        volts: list[float] = self.cell_v().tolist()
        return volts
