"""The driver on an emulated chain, through the real bridge client."""

import re
from dataclasses import fields

from drivers.emulators.bridge import BridgeEmulator
from drivers.emulators.chain import ChainEmulator, ChainQuirks
from drivers.emulators.wire import EmulatedPort, ManualClock
from drivers.isl94212 import Chain, ChainLayout, ChainSettings
from firmware_bridge.client import Bridge

STEP_V = 5 / 8192
_TURNED = {quirk.name: not quirk.default for quirk in fields(ChainQuirks)} | {"filter_s": 0.0007}
# With this one the chips refuse every cool sensor, which has a test of its own.
del _TURNED["external_trips_below"]
QUIRKS = {
    "default": ChainQuirks(),
    **{name: ChainQuirks(**{name: value}) for name, value in _TURNED.items()},
    "all": ChainQuirks(**_TURNED),
}
# Those that bear on waking, resetting and writing to the chips, for the tests that are too slow to try every one.
CONTACT_QUIRKS = [
    "default",
    "all",
    *(name for name in _TURNED if re.search("report|ack|wake|watchdog|enable|reset|relays|break", name)),
]


class Rig:
    """`volts` are the true cell voltages, all different."""

    def __init__(
        self,
        cells=30,
        quirks=QUIRKS["default"],
        *,
        wired=None,
        seed=0,
        noise_v=0.0,
        start=True,
        board=BridgeEmulator,
        **settings,
    ):
        self.layout = ChainLayout.spread(cells)
        self.settings = ChainSettings(**{"over_v": 4.25, "under_v": 2.0} | settings)
        wired = ChainLayout.spread(wired or cells)
        self.volts = [3.6 + 0.003 * cell for cell in range(wired.cells)]
        self.external = {}
        self.clock = ManualClock()
        self.emulator = ChainEmulator(
            wired.inputs,
            lambda: self.volts,
            seed=seed,
            noise_v=noise_v,
            external_fractions=lambda: self.external,
            quirks=quirks,
            clock_khz=self.settings.clock_khz,
        )
        self.faults, self.chips = self.emulator.faults, self.emulator.chips
        self.requests = 0
        self.board = board(self.emulator, lambda: [2048] * 12)
        self.bridge = Bridge(EmulatedPort(self.board, self.clock), self.clock, self._count)
        self.bridge.connect()
        self.chain = self.new_host()
        if start:
            self.chain.start()

    def new_host(self):
        return Chain(self.bridge, self.clock, self.layout, self.settings)

    def bleed(self, *cells):
        self.chain.set_bleed([cell in cells for cell in range(1, self.layout.cells + 1)])

    def bleeding(self):
        return [cell for cell, on in enumerate(self.emulator.bleeding(self.clock.now_s()), 1) if on]

    def fault_line(self):
        return self.emulator.fault_asserted(self.clock.now_s())

    def any_latched(self):
        return any(chip.setup[4] for chip in self.chips)

    def move(self, by_v=0.02):
        self.volts = [volt + by_v for volt in self.volts]

    def error_v(self, scan):
        return max(abs(read - true) for read, true in zip(scan.cell_v, self.volts, strict=True))

    def reads_true(self, **options):
        scan = self.chain.scan(**options)
        assert self.error_v(scan) <= STEP_V / 2 + 1e-9
        return scan

    def tamper(self, change):
        """Route every command through `change(frame, send)`, which returns the answer."""
        command = self.emulator.command
        self.emulator.command = lambda frame, now_s: change(frame, lambda frame: command(frame, now_s))

    def _count(self, direction, _):
        self.requests += direction == "tx"
