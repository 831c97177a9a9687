"""One monitor as the driver knows it: what its registers should hold, and what its answers mean."""

from bisect import bisect_right
from functools import partial

from drivers.isl94212 import registers as chip
from drivers.isl94212.config import ChainSettings
from drivers.isl94212.registers import RESULT_PAGE, SETUP_PAGE, Command, Register
from drivers.isl94212.requests import Request, Requests, Values
from drivers.isl94212.results import ChipFault

_VOLTAGE_SLACK, _TEMPERATURE_SLACK = 8, 32
"""Codes by which a reading may move between scans without being read again: 5 mV, and about 0.2 K."""
_MOST_VOLTAGE_SLACK, _MOST_TEMPERATURE_SLACK = 48, 576
"""The same for noisy readings: 29 mV, and about 3.6 K."""
_CODES_PER_K = 160
_NOISE_FACTOR = 6
"""Over four deviations of the difference between two readings, so that noise alone is seldom read again."""
MARK = 0x2B6D
"""Left in a user register. A chip that has lost it has restarted."""
_TEST_DIE = 1 << 8
_TWO_BAD_SCANS = 1 << 5
"""The totalizer. Each reading is two scans, so a real fault trips at once, and one that noise starts does not."""
_STRONG_WIRE_TEST = 1 << 5
_PASSWORD = 0x3A << 8
_ALONE_STOPPED = range(Register.BALANCE_SETUP, Register.WATCHDOG_TIME + 1)
_COMPARED_BITS = {Register.BALANCE_SETUP: 0x1FF, Register.DEVICE_SETUP: 0x0B0}
"""The rest of these registers is the enable bit, which every scan moves, and pin levels and status."""
_FAULT_STATUS = int(Register.FAULT_STATUS)
_DETAILS = {
    "overvoltage": Register.OVERVOLTAGE_FAULT,
    "undervoltage": Register.UNDERVOLTAGE_FAULT,
    "open-wire": Register.OPEN_WIRE_FAULT,
}


class Device:
    """Holds the reads for one chip, so that each remembers its last believed answer."""

    def __init__(
        self, number: int, inputs: tuple[int, ...], first_cell: int, settings: ChainSettings, requests: Requests
    ) -> None:
        self.number, self.inputs, self.first_cell = number, inputs, first_cell
        self._requests = requests
        self.bleed_mask = 0
        read = partial(requests.read, number)
        # A corrupt count only costs another scan.
        self.count = read(RESULT_PAGE, chip.SCAN_COUNT, confirmed=False)
        self.voltages = read(RESULT_PAGE, chip.VOLTAGES, slack=_VOLTAGE_SLACK)
        self.temperatures = read(RESULT_PAGE, chip.TEMPERATURES, slack=_TEMPERATURE_SLACK)
        # These only prompt a confirmed read of `faults` or `setup`.
        self.summary = read(SETUP_PAGE, Register.FAULT_STATUS, confirmed=False)
        self.mark = read(SETUP_PAGE, Register.USER_1, confirmed=False)
        self.balance = read(SETUP_PAGE, Register.BALANCE_SETUP, confirmed=False)
        self.mask = read(SETUP_PAGE, Register.BALANCE_STATUS, confirmed=False)
        self.paused = requests.gate(number, Register.BALANCE_SETUP, chip.BALANCE_MANUAL)
        self.factory_checksum, self.computed_checksum = read(*chip.FACTORY_CHECKSUM), read(*chip.COMPUTED_CHECKSUM)
        self.faults = read(SETUP_PAGE, chip.FAULTS)
        self.stopped = read(SETUP_PAGE, _ALONE_STOPPED if requests.alone else Register.BALANCE_SETUP, spare=1)
        self.held_status = 0
        """Faults that had to be cleared on the chip before the caller asked."""
        external = [at for device, at in settings.external_inputs if device == number and settings.external_hot_code]
        # In the order of writing.
        self._wanted = {
            Register.BALANCE_SETUP: 0,
            Register.BALANCE_STATUS: 0,
            Register.CELL_SETUP: 0xFFF - sum(1 << at - 1 for at in inputs),
            Register.OVERVOLTAGE_LIMIT: round(settings.over_v / chip.CELL_STEP_V),
            Register.UNDERVOLTAGE_LIMIT: round(settings.under_v / chip.CELL_STEP_V),
            Register.EXTERNAL_LIMIT: settings.external_hot_code,
            Register.FAULT_SETUP: _TWO_BAD_SCANS + _TEST_DIE + sum(_TEST_DIE << at for at in external),
            Register.WATCHDOG_TIME: int(settings.watchdog_s),
            Register.DEVICE_SETUP: _STRONG_WIRE_TEST if settings.wire_test_ma == 1 else 0,
            Register.USER_1: MARK,
        }
        if not external:  # With no CRC, one flipped bit turns a read of this register into Reset.
            del self._wanted[Register.EXTERNAL_LIMIT]
        self._audited = [at for at in chip.SETUP if at in self._wanted or not requests.alone]
        self.setup = read(SETUP_PAGE, self._audited)
        self._passed: tuple[Values | None, Values | None] | None = None

    def want_bleed(self, mask: int) -> list[Request]:
        """Choose the inputs to bleed, and return the writes that say so."""
        self._wanted[Register.BALANCE_SETUP] = chip.BALANCE_MANUAL if mask else 0
        self._wanted[Register.BALANCE_STATUS] = self.bleed_mask = mask
        self._passed = None
        return self.writes([Register.BALANCE_SETUP, Register.BALANCE_STATUS])

    def want_limits(self, over_v: float, under_v: float) -> list[Request]:
        """Choose the voltage limits, and return the writes that say so."""
        self._wanted[Register.OVERVOLTAGE_LIMIT] = round(over_v / chip.CELL_STEP_V)
        self._wanted[Register.UNDERVOLTAGE_LIMIT] = round(under_v / chip.CELL_STEP_V)
        self._passed = None
        return self.writes([Register.OVERVOLTAGE_LIMIT, Register.UNDERVOLTAGE_LIMIT])

    def allow_for_noise(self, noise_v: float, noise_k: float) -> None:
        """Widen the change that is believed at first sight."""
        voltage, temperature = _NOISE_FACTOR * noise_v / chip.CELL_STEP_V, _NOISE_FACTOR * noise_k * _CODES_PER_K
        self.voltages.slack = min(max(round(voltage), _VOLTAGE_SLACK), _MOST_VOLTAGE_SLACK)
        self.temperatures.slack = min(max(round(temperature), _TEMPERATURE_SLACK), _MOST_TEMPERATURE_SLACK)

    def cell_v(self, codes: Values) -> list[float]:
        """The cells in an answer to `voltages`."""
        return [chip.cell_volts(codes[at]) for at in self.inputs]

    def holds_bleed(self, balance: Values | None, mask: Values | None) -> bool:
        """Whether these readings are the wanted bleed, not yet enabled."""
        return (balance, mask) == ((self._wanted[Register.BALANCE_SETUP],), (self.bleed_mask,))

    def confirms_no_bleed(self) -> bool:
        """A missing stand-alone chip reads as zeros too, so it must also show its watchdog time."""
        values = self.stopped.trusted
        return values is not None and values[0] == 0 and (not self._requests.alone or values[-1] != 0)

    def wrong_registers(self) -> list[Register]:
        """Those whose last believed value is not the wanted one."""
        faults, setup = self.faults.trusted, self.setup.trusted
        if (faults, setup) == self._passed:
            return []
        held = dict(zip(chip.FAULTS, faults or (), strict=False)) | dict(zip(self._audited, setup or (), strict=False))
        wrong = [at for at, value in self._wanted.items() if held.get(at, -1) & _COMPARED_BITS.get(at, 0x3FFF) != value]
        self._passed = None if wrong else (faults, setup)
        return wrong

    def writes(self, registers: list[Register]) -> list[Request]:
        """Set registers to their wanted values."""
        requests, number = self._requests, self.number
        batch = []
        for register in registers:
            write = requests.write(number, register, self._wanted[register])
            if register == Register.WATCHDOG_TIME:
                setup = self._wanted[Register.DEVICE_SETUP]
                unlock, lock = (requests.write(number, Register.DEVICE_SETUP, setup | key) for key in (_PASSWORD, 0))
                batch += [unlock, write, lock]
            elif register == Register.DEVICE_SETUP:
                batch += [requests.command(number, Command.SCAN_INHIBIT), write]
            else:
                batch.append(write)
        return [*batch, requests.command(number, Command.CALCULATE_CHECKSUM)]

    def clearing(self) -> list[Request]:
        """The detail registers first, as Fault Status follows them. Moving the totalizer restarts it."""
        setup = self._wanted[Register.FAULT_SETUP]
        zeroed = (Register.OVERTEMPERATURE_FAULT, *_DETAILS.values(), Register.FAULT_STATUS)
        writes = [(at, 0) for at in zeroed]
        writes += [(Register.FAULT_SETUP, setup & ~_TWO_BAD_SCANS), (Register.FAULT_SETUP, setup)]
        return [self._requests.write(self.number, at, value) for at, value in writes]

    @property
    def status(self) -> int:
        """Fault Status, as last believed."""
        return self.faults.trusted[_FAULT_STATUS] if self.faults.trusted else 0

    def latched(self) -> list[ChipFault]:
        """The faults in the last believed reading of the fault registers, and of the EEPROM's checksums."""
        faults = self.faults.trusted or (0,) * len(chip.FAULTS)
        status = self.status | self.held_status
        found = []
        if self.factory_checksum.trusted != self.computed_checksum.trusted:
            found.append(ChipFault(self.number, "eeprom", ()))
        if not (status or any(faults[:3])):
            return found
        for bit, name in chip.FAULT_NAMES.items():
            detail = faults[_DETAILS[name]] if name in _DETAILS else 0
            if detail or status >> bit & 1:
                # Open-wire bits count wires from 0, and an input without a cell shares the wire below it.
                wires = detail if name == "open-wire" else detail << 1
                cells = {max(bisect_right(self.inputs, wire) - 1, 0) for wire in range(13) if wires >> wire & 1}
                found.append(ChipFault(self.number, name, tuple(self.first_cell + cell for cell in sorted(cells))))
        return found
