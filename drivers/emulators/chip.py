"""One emulated ISL94212: its registers, tests, bleed switches and watchdog.

Addresses and bits are spelt out here, not shared with the driver, so that a slip in either shows up in the tests.
"""

import math
from collections.abc import Callable, Sequence

from drivers.emulators.quirks import ChainQuirks

OV_FAULT, UV_FAULT, WIRE_FAULT, FAULT_SETUP, STATUS, CELL_SETUP, HEAT_FAULT = range(7)
OV_LIMIT, UV_LIMIT, HEAT_LIMIT, BALANCE, MASK, WATCHDOG, USER_1, USER_2, COMMS, DEVICE_SETUP = range(0x10, 0x1A)
_SUMMARY_BITS = {HEAT_FAULT: 1 << 4, OV_FAULT: 1 << 5, UV_FAULT: 1 << 6, WIRE_FAULT: 1 << 7}
_WATCHDOG_FAULT, _PARITY_FAULT = 1 << 3, 1 << 10
_ENABLED = 1 << 9
_WRITABLE = {*range(7), *range(OV_LIMIT, COMMS), DEVICE_SETUP, *range(0x20, 0x38)}
_STRONG_WIRE_TEST = 1 << 5
_GATE_S = 0.001
"""How long a bleed switch takes to turn off."""
_SETTLED_TIME_CONSTANTS = 20


class Chip:
    """Knows nothing of frames. Any balance mode but "off" acts as manual, the one that never ends by itself.

    `on_switch` is called whenever `switches` may have changed.
    """

    def __init__(self, position: int, devices: int, quirks: ChainQuirks, on_switch: Callable[[], None]) -> None:
        self.position, self._devices, self._quirks, self._on_switch = position, devices, quirks, on_switch
        self._memory_s = _GATE_S + _SETTLED_TIME_CONSTANTS * quirks.filter_s
        self.reset(0.0)

    def reset(self, now_s: float) -> None:
        """Return to the state after power-up."""
        self.address = 0
        self.identifying = self.asleep = self.report_due = False
        self.results = [0] * 64
        self.setup = setup = [0] * 64
        setup[FAULT_SETUP], setup[OV_LIMIT], setup[WATCHDOG] = 0x160, 0x1FFF, 0x7F
        setup[COMMS] = 0xC00 if self._devices == 1 else 0xE00 if self.position == 1 else 0xF00
        if 1 < self.position == self._devices:
            setup[COMMS] = 0xD00
        setup[DEVICE_SETUP] = 0b10
        setup[0x1A:0x1E] = 0x3482, 0x1200 + self.position, 0x0A5, 0x2100
        if self._quirks.dirty_reset:
            setup[FAULT_SETUP], setup[CELL_SETUP], setup[UV_FAULT], setup[STATUS] = 0x1FE0, 0x0F0, 1, 1 << 6
            setup[UV_LIMIT], setup[HEAT_LIMIT], setup[MASK], setup[USER_1] = 0x1FFF, 0x3FFF, 0xFFF, 0x3FFF
            self.results[:13] = [0x170A] * 13
        self._masks = [setup[MASK]] + [0] * 15
        self._latched_mask = self.switches = self._last_switches = 0
        self._on_switch()
        self._switched_off_s = self._wires_tested_s = -math.inf
        self.unsettled_until_s = -math.inf
        """Until when a bleed switch or the wire test shows in the readings."""
        self._bad_scans: dict[int, list[int]] = {}
        self._checksum: list[int] | None = None
        self.fed_s = now_s
        self._due_s = math.inf
        self._finish: Callable[[], None] = lambda: None

    def advance(self, now_s: float) -> float:
        """Load the results of a finished scan, and let the watchdog expire. Returns when either is next due."""
        if now_s >= self._due_s:
            self._due_s = math.inf
            self._finish()
        if now_s >= (expiry_s := self._expiry_s()):
            self.setup[STATUS] |= _WATCHDOG_FAULT
            if not self._quirks.wake_resumes_after_watchdog:
                self.setup[BALANCE] &= ~_ENABLED
            self.set_asleep(True, expiry_s)
            self.fed_s = expiry_s = math.inf
        return self._due_s if self._due_s < expiry_s else expiry_s

    def set_asleep(self, asleep: bool, now_s: float) -> None:
        self.asleep, self.fed_s = asleep, now_s
        self._drive_switches(now_s)

    def enable_balance(self, on: bool, now_s: float) -> None:
        if on and not self.setup[BALANCE] & _ENABLED:
            self._latched_mask = self._masks[0]
        self.setup[BALANCE] = self.setup[BALANCE] & ~_ENABLED | _ENABLED * on
        self._drive_switches(now_s)

    def write(self, address: int, value: int, now_s: float) -> None:
        """Write to page 2."""
        setup = self.setup
        locked = setup[DEVICE_SETUP] >> 8 != 0x3A
        if address not in _WRITABLE:
            return
        if address == WATCHDOG and locked and (self._quirks.watchdog_needs_password or not value & 0x7F):
            value = value & ~0x7F | setup[WATCHDOG] & 0x7F
        elif address == DEVICE_SETUP:
            value = value & ~0x13 | setup[DEVICE_SETUP] & 0x13
        elif address == STATUS:
            value = value & ~3 | sum(bit for detail, bit in _SUMMARY_BITS.items() if setup[detail])
        elif address == FAULT_SETUP and (value ^ setup[FAULT_SETUP]) & 0xE0:
            self._bad_scans.clear()
        elif address == MASK:
            self._masks[setup[BALANCE] >> 5 & 15] = value = value & 0xFFF
        elif address == BALANCE:
            self.enable_balance(bool(value & _ENABLED), now_s)
            setup[MASK] = self._masks[value >> 5 & 15]
        setup[address] = value
        self._drive_switches(now_s)

    def raise_fault(self, bits: int) -> None:
        """Set bits of Fault Status. The first sends a report."""
        self.report_due |= not self.setup[STATUS] and self._quirks.faults_are_reported
        self.setup[STATUS] |= bits

    def calculate_checksum(self) -> None:
        self._checksum = self._covered()

    def check_checksum(self, now_s: float) -> None:
        if self._checksum != self._covered():
            self.raise_fault(_PARITY_FAULT)
            self._drive_switches(now_s)

    def count_scan(self, finish: Callable[[], None], due_s: float) -> None:
        """Count a scan command on receipt. It replaces a scan under way, and its results come at its end."""
        self.results[0x16] = self.results[0x16] + 1 & 15
        if not self.setup[STATUS] & _PARITY_FAULT:
            self._finish, self._due_s = finish, due_s

    def bleed_share(self, at: int, now_s: float) -> float:
        """How much of its full effect the switch on an input (from 1) has on the readings."""
        if self.switches >> at - 1 & 1:
            return 1.0
        off_s = now_s - self._switched_off_s
        if not self._last_switches >> at - 1 & 1 or off_s >= self._memory_s:
            return 0.0
        return 1.0 if off_s <= _GATE_S else math.exp((_GATE_S - off_s) / self._quirks.filter_s)

    def disturbed(self, now_s: float) -> bool:
        return self._quirks.wires_disturb_cells and now_s - self._wires_tested_s < self._memory_s / 2

    def load_voltages(self, pack: int, cells: list[int]) -> None:
        """Take signed codes, hold them to the converter's range, and test them."""
        setup, quirks = self.setup, self._quirks
        absent = setup[CELL_SETUP]
        if absent >> 12:
            cells = [0x1FFF if absent >> 12 & 1 else -0x2000] * 12
        if absent and not quirks.unused_inputs_measured:
            cells = [-1 if absent >> bit & 1 else code for bit, code in enumerate(cells)]
        lowest, highest = min(cells), max(cells)
        if lowest < -0x2000 or highest > 0x1FFF:
            cells = [min(max(code, -0x2000), 0x1FFF) for code in cells]
        self.results[0] = pack if 0 <= pack <= 0x3FFF else min(max(pack, 0), 0x3FFF)
        self.results[1:13] = cells if lowest >= 0 else [code & 0x3FFF for code in cells]
        high = (setup[OV_LIMIT] ^ 0x2000) - 0x2000 - quirks.trips_at_limit
        low = (setup[UV_LIMIT] ^ 0x2000) - 0x2000 + quirks.trips_at_limit
        if self._bad_scans or lowest < low or highest > high:
            tested = 0xFFF if quirks.masked_inputs_tested else ~absent
            self._totalize(OV_FAULT, [bit for bit in range(12) if cells[bit] > high and tested >> bit & 1])
            self._totalize(UV_FAULT, [bit for bit in range(12) if cells[bit] < low and not absent >> bit & 1])

    def load_temperatures(self, external: Sequence[int]) -> None:
        """Take the four ExT codes, and test those that are enabled. The die stays at 25 °C."""
        self.results[0x10:0x16] = 9180, *external, 8192
        tested, limit = self.setup[FAULT_SETUP] >> 9, self.setup[HEAT_LIMIT] + self._quirks.trips_at_limit
        tripped = [(code < limit) == self._quirks.external_trips_below for code in external]
        self._latch(HEAT_FAULT, sum(2 << bit for bit in range(4) if tested >> bit & 1 and tripped[bit]))

    def load_wires(self, open_inputs: int, now_s: float) -> None:
        self._wires_tested_s = now_s
        self.unsettled_until_s = max(self.unsettled_until_s, now_s + self._memory_s)
        if self.setup[DEVICE_SETUP] & _STRONG_WIRE_TEST or not self._quirks.wires_need_1_ma:
            found = open_inputs & ~(self.setup[CELL_SETUP] << 1)
            self._latch(WIRE_FAULT, found if self._quirks.wire_bit_0_is_bottom else found >> 1 | (found & 1) << 12)

    def _totalize(self, detail: int, bad_bits: list[int]) -> None:
        before = self._bad_scans.pop(detail, None)
        if not bad_bits:
            return
        needed = 1 << (self.setup[FAULT_SETUP] >> 5 & 7)
        if detail == OV_FAULT and not self._quirks.totalizer_covers_overvoltage:
            needed = 1
        runs = self._bad_scans[detail] = [(before[bit] + 1 if before else 1) * (bit in bad_bits) for bit in range(12)]
        self._latch(detail, sum([1 << bit for bit in bad_bits if runs[bit] >= needed]))

    def _latch(self, detail: int, bits: int) -> None:
        if bits:
            self.setup[detail] |= bits
            self.raise_fault(_SUMMARY_BITS[detail])

    def _covered(self) -> list[int]:
        setup = self.setup
        balance = setup[BALANCE] if self._quirks.checksum_covers_enable else setup[BALANCE] & ~_ENABLED
        return [setup[FAULT_SETUP], setup[CELL_SETUP], *setup[OV_LIMIT:BALANCE], balance, *setup[MASK:COMMS]]

    def _expiry_s(self) -> float:
        code = self.setup[WATCHDOG] & 0x7F
        if not code or (self._devices == 1 and not self._quirks.alone_watchdog):
            return math.inf
        return self.fed_s + (code if code < 64 else 120 * (code - 63))

    def _drive_switches(self, now_s: float) -> None:
        balance = self.setup[BALANCE]
        on = balance & _ENABLED and balance & 3 and not self.asleep and not self.setup[STATUS] & _PARITY_FAULT
        switches = (self._latched_mask if self._quirks.mask_needs_enable else self._masks[0]) if on else 0
        if self.switches & ~switches:
            self._last_switches, self._switched_off_s = self.switches, now_s
            self.unsettled_until_s = now_s + self._memory_s
        if switches:
            self.unsettled_until_s = math.inf
        self.switches = self.setup[0x3B] = switches
        self._on_switch()
