"""The driver, wired to the emulator and a fixed load on a virtual clock."""

from drivers.emulators.supply import SupplyEmulator, SupplyQuirks
from drivers.emulators.wire import EmulatedPort, ManualClock
from drivers.magna import Supply

PACK = {"cells": 24, "ceiling_v": 4.215, "series_drop_v": 0.8, "max_current_a": 2.6, "interlock": True}

FAMILY_QUIRKS = [
    {"state_words": True},
    {"tells_rating": False},
    {"trip_ratio": 1.0},
    {"has_watchdog": False},
    {"watchdog_stops": False},
    {"watchdog_period_s": 60},
    {"interlock_armed": False},
    {"interlock_restarts": True},
    {"stops_in_local": True},
    {"floor_stops": False},
]


class Rig:
    def __init__(self, model="SL500-5.2", seed=0, ideal=False, **quirks):
        self.clock = ManualClock()
        self.unit = SupplyEmulator(model, seed=seed, ideal=ideal, quirks=SupplyQuirks(**quirks))
        self.emf_v, self.resistance_ohm, self.interlock_closed = 90.0, 1.0, True
        self.abort_s = float("inf")
        self.charge_c = 0.0
        self.sent = []
        self.on_send = lambda line: None
        self.port = EmulatedPort(self.unit, self.clock, self._advance)
        self.supply = Supply(self.port, self.clock, abort=lambda: self.now_s >= self.abort_s, trace=self._trace)

    @property
    def now_s(self):
        return self.clock.now_s()

    @property
    def lines(self):
        return [line for _, line in self.sent]

    def ready(self, **pack):
        self.rating = self.supply.connect()
        self.supply.configure(**PACK | pack)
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
