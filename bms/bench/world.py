"""A simulated pack wired to the emulated instruments. Only the simulator may look at its state."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from bms.bench.plant import build_plant
from bms.bench.probes import Probes
from bms.bench.scenario import Scenario
from bms.errors import InputError, RefusedError
from drivers.emulators.bridge import BridgeBoard, BridgeEmulator, ReleasedBridgeEmulator
from drivers.emulators.chain import ChainEmulator
from drivers.emulators.native import NativeBridge, NativeError
from models.base import Floats

CELL_OFFSET_V, CELL_NOISE_V, WORST_OFFSET_V = 0.001, 0.0005, 0.010

# The interlock, the supply and the bleed switches are followed closely; the cells change far more slowly.
_SWITCHING_STEP_S = 0.1
_CELL_STEP_S = 1.1
_EMULATED_BRIDGES = {"python": BridgeEmulator, "released": ReleasedBridgeEmulator}
_FRESH_S = 0.02


def channel_offsets_v(scenario: Scenario) -> Floats:
    """The fixed error of each cell's reading."""
    draws = np.random.default_rng([scenario.seed, 2]).normal(size=len(scenario.pack))
    if scenario.sensors == "worst":
        return np.sign(draws) * WORST_OFFSET_V
    return draws * (CELL_OFFSET_V if scenario.sensors == "realistic" else 0.0)


class World:
    """Moves only when `catch_up` is called.

    Damage to the pack: `leak_a` flows inside each cell, `extra_heat_w` warms it, and `connected` is its power lead.
    `load_a` is drawn from its terminals unseen, whereas `load` is an instrument.
    `charge_ah` is the net charge that has gone in through them.
    Each of `watchers` is called with the time after every small step.
    """

    def __init__(self, scenario: Scenario) -> None:
        config, count, seed = scenario.config(), len(scenario.pack), scenario.seed
        ideal = scenario.sensors == "ideal"
        self.scenario = scenario
        self.now_s = 0.0
        self.cells = build_plant(scenario)
        self.leak_a, self.extra_heat_w = np.zeros(count), np.zeros(count)
        self.connected, self.load_a = True, scenario.load_a
        self.watchers: list[Callable[[float], None]] = []
        self.min_cell_v, self.max_cell_v, self.max_temp_c = math.inf, -math.inf, scenario.start_temp_c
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
        board = NativeBridge if scenario.firmware == "native" else _EMULATED_BRIDGES[scenario.firmware]
        try:
            self.bridge: BridgeBoard = board(self.chain, self.probes.bridge_codes, seed)
        except NativeError as error:
            raise RefusedError(str(error)) from error
        try:
            self.supply = scenario.make_supply()
        except ValueError as error:
            raise InputError(f"supply.model: {error}") from error

        self.load = scenario.make_load()
        self.instruments = (self.supply, self.load) if self.load else (self.supply,)

        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._cells_s = self._coulombs = self._peak_a = 0.0
        # The seconds for which each cell has bled since the cells last stepped, up to when the switches last moved.
        self._bled_s: Floats | None = None
        self._bleed_flags: Floats | None = None
        self._switched_s = self._flowed_s = 0.0
        self._interlock_closed: bool | None = None
        self._curved = self.cells.linear_within_a < math.inf
        self.settle()

    @property
    def current_a(self) -> float:
        """What the instruments put into the pack."""
        self._pass_current(self.now_s)
        return self.supply.current_a + self.load.current_a if self.load else self.supply.current_a

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        """Do something to the bench at a time, or as soon as possible if that has passed."""
        heapq.heappush(self._due, (time_s, next(self._order), action))

    def catch_up(self, now_s: float) -> None:
        """Advance everything to `now_s`."""
        self.catch_up_bridge(now_s)
        self._pass_current(self.now_s)

    def catch_up_bridge(self, now_s: float) -> None:
        """As `catch_up`, but the instruments may stay behind. They move in closed form, so a longer step is exact."""
        due = self._due
        while self.now_s < now_s:
            until_s = self.now_s + _SWITCHING_STEP_S
            if now_s < until_s:
                until_s = now_s
            if due and due[0][0] < until_s:
                until_s = due[0][0]
            if until_s > self.now_s:
                self._switch(until_s)
            if self.now_s - self._cells_s >= _CELL_STEP_S:
                self.settle()
            while due and due[0][0] <= self.now_s:
                self.settle()
                heapq.heappop(due)[2]()
                self.cells.refresh()
                self.settle()

    def settle(self) -> None:
        """Bring the cells up to the present, and note their extremes."""
        cells, dt_s, current_a = self.cells, self.now_s - self._cells_s, self.current_a
        if dt_s > 0:
            self._count_bleed()
            into_a = self._coulombs / dt_s - self.leak_a
            if self._bled_s is not None:
                into_a -= cells.emf_v * self._bled_s / (dt_s * self.scenario.bleed_ohm)
            cells.step(into_a, dt_s, self.extra_heat_w)
        if self._peak_a > current_a:
            self.max_cell_v = max(self.max_cell_v, *cells.voltage_v(self._peak_a - self.load_a - self.leak_a).tolist())
        self.max_temp_c = max(self.max_temp_c, *cells.temp_c.tolist())
        self.charge_ah += self._coulombs / 3600.0
        self._cells_s, self._coulombs, self._peak_a, self._bled_s = self.now_s, 0.0, current_a, None
        self._show_to_supply()
        self.probes.refresh()

    def cell_v(self) -> Floats:
        """Each cell's true voltage now, less the half millivolt that its bleed may take off."""
        if self.now_s - self._cells_s > _FRESH_S:
            self.settle()
        return self.cells.voltage_v(self.current_a - self.load_a - self.leak_a)

    def close(self) -> None:
        """End the native firmware's process, if there is one."""
        if isinstance(self.bridge, NativeBridge):
            self.bridge.close()

    def _switch(self, until_s: float) -> None:
        if (closed := self.bridge.interlock_closed(until_s)) is not self._interlock_closed:
            self._pass_current(self.now_s)
            self._interlock_closed = closed
            self._pass_current(until_s)
        if (flags := self.chain.bleeding(until_s)) is not self.bleeding:
            self._count_bleed()
            self.bleeding, self._bleed_flags = flags, np.array(flags, dtype=float) if True in flags else None
        self.now_s = until_s
        if self._curved and abs(self.current_a - self.load_a - self._shown_a) > self.cells.linear_within_a:
            self._show_to_supply()
        for watcher in self.watchers:
            self._pass_current(until_s)
            watcher(until_s)

    def _pass_current(self, until_s: float) -> None:
        """Advance the instruments, with the interlock and the cells as they have been since the last call."""
        if until_s <= self._flowed_s:
            return
        supply, load, scenario, closed = self.supply, self.load, self.scenario, bool(self._interlock_closed)
        loaded_v, ohm = self._emf_v - self.load_a * self._ohm, self._ohm if self.connected else math.inf
        if load:
            self._coulombs += load.advance(until_s, loaded_v, ohm, closed or not scenario.contactor_wired)
            loaded_v += load.current_a * self._ohm
        self._coulombs += supply.advance(until_s, loaded_v, ohm, closed and scenario.interlock_wired)
        self._coulombs -= self.load_a * (until_s - self._flowed_s)
        if (peak_a := supply.peak_a) > self._peak_a and peak_a > 0:
            self._peak_a = peak_a
        self._flowed_s = until_s

    def _count_bleed(self) -> None:
        if self._bleed_flags is not None:
            bled_s = self._bleed_flags * (self.now_s - self._switched_s)
            self._bled_s = bled_s if self._bled_s is None else self._bled_s + bled_s
        self._switched_s = self.now_s

    def _show_to_supply(self) -> None:
        """The supply sees the string as a source behind a resistance, which hold near the present current."""
        cells, self._shown_a = self.cells, self.current_a - self.load_a
        self._shown_v = cells.voltage_v(self._shown_a - self.leak_a)
        volts: list[float] = self._shown_v.tolist()
        self.min_cell_v, self.max_cell_v = min(self.min_cell_v, *volts), max(self.max_cell_v, *volts)
        self._ohm: float = sum(cells.series_ohm.tolist())
        self._emf_v: float = sum(volts) - self._shown_a * self._ohm

    def _read_cells(self) -> Floats:
        if self.now_s - self._cells_s > _FRESH_S:
            self.settle()
        else:
            self._show_to_supply()
        return self._shown_v
