"""The driver, wired to the emulator and a fixed load on a virtual clock."""

from functools import partial

from drivers.emulators.instruments import emulated_load, emulated_supply
from drivers.emulators.supply import SupplyEmulator, SupplyQuirks
from drivers.emulators.wire import EmulatedPort, ManualClock
from drivers.loads import LOAD_FAMILIES, Load
from drivers.magna import Supply
from drivers.supplies import SUPPLY_FAMILIES

PACK = {"cells": 24, "ceiling_v": 4.215, "series_drop_v": 0.8, "max_current_a": 2.6, "interlock": True}


LOAD_PACK = {"cells": 24, "ceiling_v": 4.215, "floor_v": 2.75, "max_current_a": 2.6}


class Rig:
    pack = PACK

    def __init__(self, model="SL500-5.2", seed=0, ideal=False, **quirks):
        self._wire(SupplyEmulator(model, seed=seed, ideal=ideal, quirks=SupplyQuirks(**quirks)), Supply)

    def _wire(self, unit, driver):
        self.clock, self.unit = ManualClock(), unit
        self.emf_v, self.resistance_ohm, self.interlock_closed = 90.0, 1.0, True
        self.abort_s = float("inf")
        self.charge_c = 0.0
        self.sent = []
        self.on_send = lambda line: None
        self.port = EmulatedPort(self.unit, self.clock, self._advance)
        self.supply = driver(self.port, self.clock, abort=lambda: self.now_s >= self.abort_s, trace=self._trace)

    @property
    def now_s(self):
        return self.clock.now_s()

    @property
    def lines(self):
        return [line for _, line in self.sent]

    def ready(self, **pack):
        self.rating = self.supply.connect()
        self.supply.configure(**self.pack | pack)
        self.sent.clear()
        return self

    def charging(self, current_a=1.3, **pack):
        self.ready(**pack)
        self.supply.set_current(current_a)
        self.supply.start()
        self.wait(3)
        self.sent.clear()
        return self

    def wait(self, duration_s):
        self.clock.sleep(duration_s)
        self._advance(self.now_s)

    def tell(self, line):
        """Speak to the unit behind the driver's back."""
        self._advance(self.now_s)
        return b"".join(data for _, data in self.unit.receive(line.encode() + b"\n", self.now_s)).decode().strip()

    def _advance(self, now_s):
        self.charge_c += self.unit.advance(now_s, self.emf_v, self.resistance_ohm, self.interlock_closed)

    def _trace(self, direction, data):
        if direction == "tx":
            self.sent.append((self.now_s, data.decode().strip()))
            self.on_send(self.sent[-1][1])


class FamilyRig(Rig):
    """The same for any family, with a driver that must find out which. `name` is such as "supply:ea"."""

    def __init__(self, name, seed=0, volts=103.0, amps=2.6, **quirks):
        self.kind, family = name.split(":")
        self.is_load = self.kind == "load"
        self.pack, self.sign = (LOAD_PACK, -1) if self.is_load else (PACK, 1)
        make = emulated_load if self.is_load else emulated_supply
        driver = partial(Load, families=LOAD_FAMILIES) if self.is_load else partial(Supply, families=SUPPLY_FAMILIES)
        self._wire(make(family, volts, amps, seed=seed, quirks=SupplyQuirks(**quirks)), driver)

    @property
    def flowing_a(self):
        """The true current, positive in the instrument's own direction."""
        return self.sign * self.unit.current_a
