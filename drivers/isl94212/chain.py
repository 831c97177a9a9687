"""The driver: start, scan, bleed and clear."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate

from drivers.isl94212 import contact
from drivers.isl94212 import registers as chip
from drivers.isl94212.config import ChainLayout, ChainSettings
from drivers.isl94212.device import MARK, Device
from drivers.isl94212.registers import CHECKSUM_FAULT, Register
from drivers.isl94212.requests import Request, Requests
from drivers.isl94212.results import ChainError, ChainScan, ChipFault
from drivers.isl94212.scanner import Scanner
from drivers.isl94212.session import Session, SpiBridge
from firmware_bridge.link import Clock

_REPAIR_TRIES = 6
_CLEAR_TRIES = 4
_STOP_TRIES = 3


class Chain:
    """ISL94212 monitors behind a bridge. Failures are `ChainError`, or the bridge's own `BridgeError`."""

    def __init__(self, bridge: SpiBridge, clock: Clock, layout: ChainLayout, settings: ChainSettings) -> None:
        if any(device > layout.devices for device, _ in settings.external_inputs):
            raise ValueError(f"external_inputs names a device beyond the chain's {layout.devices}")
        self._settings = settings
        self._requests = requests = Requests(layout.devices, settings.clock_khz)
        self._session = Session(bridge, clock, requests)
        first_cells = accumulate(map(len, layout.inputs), initial=1)
        self._devices = [
            Device(number, inputs, first_cell, settings, requests)
            for number, (inputs, first_cell) in enumerate(zip(layout.inputs, first_cells, strict=False), 1)
        ]
        self._external = [(self._devices[device - 1].temperatures, at) for device, at in settings.external_inputs]
        self._results = [read for device in self._devices for read in (device.voltages, device.summary)]
        self._results += dict.fromkeys(read for read, _ in self._external)
        self._checksums = [device.computed_checksum for device in self._devices]
        self._scanner = Scanner(self._session, self._devices, settings.bleed_settle_s, external=bool(self._external))
        self._inhibit = self._scanner.inhibit
        self._inputs_unsettled = False
        """Whether a bleed switch may have moved since the inputs were last left to settle."""
        self._start_error: ChainError | None = _not_started()
        self._setup_unverified = True
        """Writes were cut short or contact was lost, so any register may differ from what is believed."""
        self._audits = 0
        self._cells, self._masks = layout.cells, lru_cache(maxsize=1)(self._find_masks)

    @property
    def retries(self) -> int:
        """Failed frames, repeated scans and repaired registers so far."""
        return self._session.retries

    @property
    def reply_times_us(self) -> tuple[int, int]:
        """The longest wait for a reply's first byte, and between its bytes."""
        return self._requests.first_byte_us, self._requests.gap_us

    def start(self) -> None:
        """Bring chips in any state to: counted, limits set and read back, no faults latched, bleed off."""
        self._start_error = _not_started()
        self._session.bridge.set_enable(True)
        self._session.clock.sleep(contact.POWER_UP_S)
        try:
            self._restart()
        except ChainError:
            self._session.bridge.set_enable(False)
            self._session.clock.sleep(0.002)
            self._session.bridge.set_enable(True)
            self._session.clock.sleep(contact.POWER_UP_S)
            self._restart()

    def scan(self, wires: bool = False) -> ChainScan:
        """Measure every cell with the bleed paused. `wires` adds the open-wire test and the chips' self-tests."""
        self._begin()
        try:
            return self._measure(wires)
        except ChainError as error:
            if self._start_error or (error.kind != "chain-break" and not self._requests.alone and self._session.late()):
                self._session.send([self._inhibit])
                raise
        try:
            self._regain_contact()
            return self._measure(wires)
        except ChainError:
            self._session.send([self._inhibit])
            raise

    def allow_for_noise(self, noise_v: float, noise_k: float) -> None:
        """Take changes within this rms noise for true. Reading each twice would double the time of a scan."""
        for device in self._devices:
            device.allow_for_noise(noise_v, noise_k)

    def probe_cells(self, settle_s: float | None) -> tuple[float, ...]:
        """For testing the bleed circuit: measure this long after pausing the bleed, or with None leave it on.

        Such readings can trip the chips' limits, so the supply must be off, and `clear_faults` must follow.
        """
        self._begin()
        self._let_inputs_settle()
        pause = None if settle_s is None else self._scanner.pause(settle_s)
        answers = self._scanner.convert(self._scanner.voltages, [device.voltages for device in self._devices], pause)
        return tuple([volts for one, codes in zip(self._devices, answers, strict=True) for volts in one.cell_v(codes)])

    def set_limits(self, over_v: float, under_v: float, device: int | None = None) -> None:
        """Change the voltage limits of one device (from 1) or of all, and read them back."""
        replace(self._settings, over_v=over_v, under_v=under_v)  # This raises for impossible limits.
        self._begin()
        devices = self._devices if device is None else [self._devices[device - 1]]
        was_unverified, self._setup_unverified = self._setup_unverified, True
        self._audit(devices, *[write for one in devices for write in one.want_limits(over_v, under_v)])
        self._setup_unverified = was_unverified

    def set_bleed(self, flags: Sequence[bool]) -> None:
        """Bleed the flagged cells, in pack order. Nothing is switched on before it has been read back."""
        if len(flags) != self._cells:
            raise ValueError(f"expected {self._cells} bleed flags, not {len(flags)}")
        masks = self._masks(tuple(flags))
        changed = [device for device, mask in masks.items() if mask != device.bleed_mask]
        if not changed and not self._setup_unverified:
            return
        self._begin()
        writes = [write for device in changed for write in device.want_bleed(masks[device])]
        try:
            self._apply_bleed(changed, writes)
        except ChainError:
            self._regain_contact()
            self._apply_bleed(changed, writes)

    def stop_bleed(self) -> None:
        """Switch off every bleed that can be reached, then raise unless all devices have confirmed it."""
        session = self._session
        session.begin()
        was_unverified, self._setup_unverified, self._inputs_unsettled = self._setup_unverified, True, True
        unconfirmed = self._zero_bleed(self._devices)
        if not unconfirmed:
            self._setup_unverified = was_unverified
            return
        cause: ChainError | None = None
        try:
            self._regain_contact()
        except ChainError as error:
            cause = error
        if not (unconfirmed := self._zero_bleed(unconfirmed)):
            return
        cause = cause or session.failure()
        # A chip that answers but takes no write, as may happen below a break, still takes Reset.
        still_bleeding = [device.number for device in unconfirmed if (device.stopped.trusted or (0,))[0]]
        if still_bleeding:
            contact.reset(session, still_bleeding)
        numbers = ", ".join(str(device.number) for device in unconfirmed)
        raise ChainError(cause.kind, f"bleed off is not confirmed on device {numbers}; {cause}", cause.device)

    def clear_faults(self) -> None:
        """Clear what the chips have latched. A condition that persists trips again at the next scan."""
        self._begin()
        try:
            self._clear()
        except ChainError:
            self._regain_contact()
            self._clear()

    def _find_masks(self, flags: tuple[bool, ...]) -> dict[Device, int]:
        return {
            device: sum(1 << at - 1 for cell, at in enumerate(device.inputs, device.first_cell - 1) if flags[cell])
            for device in self._devices
        }

    def _begin(self) -> None:
        if self._start_error:
            raise ChainError(self._start_error.kind, str(self._start_error), self._start_error.device)
        self._session.begin()

    def _restart(self) -> None:
        session = self._session
        session.begin()
        self._setup_unverified = True
        for device in self._devices:
            device.want_bleed(0)
        contact.wake(session, thorough=True)
        contact.reset(session, [device.number for device in self._devices])
        session.begin()
        contact.identify(session)
        session.begin()
        self._audit(self._devices)
        session.begin()
        session.gather([*self._checksums, *(device.factory_checksum for device in self._devices)])
        self._clear()
        self._start_error = None

    def _regain_contact(self) -> None:
        """Sleep, a restart and a broken cable look alike until the chain has been woken and counted."""
        session = self._session
        was_unverified, self._setup_unverified = self._setup_unverified, True
        self._inputs_unsettled = True  # Waking resumes the bleed for a moment.
        session.retries += 1
        contact.wake(session, thorough=False)
        contact.identify(session)
        if not self._start_error:
            marks = session.gather([device.mark for device in self._devices])
            self._audit([device for device, mark in zip(self._devices, marks, strict=True) if mark != (MARK,)])
            self._setup_unverified = was_unverified

    def _let_inputs_settle(self) -> None:
        if self._inputs_unsettled:
            self._inputs_unsettled = False
            self._session.clock.sleep(self._settings.bleed_settle_s)

    def _measure(self, wires: bool) -> ChainScan:
        session, devices, scanner = self._session, self._devices, self._scanner
        tries = 0
        while True:
            if self._setup_unverified:
                self._audit(devices, self._inhibit)
                self._setup_unverified, self._inputs_unsettled = False, True
            self._let_inputs_settle()
            self._audits += 1
            audited = devices[self._audits % len(devices)]
            detailed = [device.faults for device in devices if device.status or device is audited]
            reads = [*self._results, *detailed, audited.setup, *(self._checksums if wires else ())]
            answers = scanner.convert(scanner.full if wires else scanner.routine, reads, scanner.usual_pause)
            values = dict(zip(reads, answers, strict=True))
            if fresh := [one.faults for one in devices if values[one.summary] != (0,) and one.faults not in values]:
                session.gather(fresh)
            if not audited.wrong_registers() and not any(device.status & CHECKSUM_FAULT for device in devices):
                break
            self._setup_unverified, tries = True, tries + 1
            session.retries += 1
            if not session.may_retry(tries):
                raise ChainError("chain-errors", "the monitors' set-up keeps changing: check the link for noise")
        cell_v: list[float] = []
        device_v: list[float] = []
        faults: list[ChipFault] = []
        for device in devices:
            codes = values[device.voltages]
            cell_v += device.cell_v(codes)
            device_v.append(codes[0] * chip.PACK_STEP_V)
            faults += device.latched()
        return ChainScan(
            tuple(cell_v),
            tuple(device_v),
            tuple(values[read][at] for read, at in self._external) if self._external else (),
            tuple(cell for fault in faults if fault.name == "open-wire" for cell in fault.cells) if wires else None,
            tuple(faults),
        )

    def _audit(self, devices: list[Device], *before: Request) -> None:
        """Send `before`, then read the set-up and mend it until it is right."""
        session = self._session
        writes = list(before)
        if not devices:
            return
        for tries in range(_REPAIR_TRIES):
            reads = [read for device in devices for read in (device.setup, device.faults, device.count)]
            session.gather(reads, session.attempt([*writes, *reads])[len(writes) :])
            wrong = {device: found for device in devices if (found := device.wrong_registers())}
            halted = [device for device in devices if device.status & CHECKSUM_FAULT]
            if not wrong and not halted:
                return
            for device, found in wrong.items():
                if len(set(device.setup.trusted or ())) == 1:
                    raise contact.silent_alone(session)
                if not self._start_error and Register.USER_1 in found and Register.OVERVOLTAGE_LIMIT in found:
                    cause = "check its power and the cell connector"
                    message = f"device {device.number} has restarted: {cause}"
                    self._start_error = ChainError("chip-reset", message, device.number)
                    raise self._start_error
            session.retries += not self._start_error or tries > 0
            writes = [write for device, found in wrong.items() for write in device.writes(found)]
            for device in halted:  # This fault stops a chip's scans, though not its counter.
                device.held_status |= CHECKSUM_FAULT
                status = device.status & ~CHECKSUM_FAULT
                writes += [*device.writes([]), self._requests.write(device.number, Register.FAULT_STATUS, status)]
            devices = self._devices  # A write that missed its register may have landed on any other.
        device = [*wrong, *halted][0]
        names = ", ".join(at.name.lower().replace("_", " ") for at in wrong.get(device, [Register.FAULT_STATUS]))
        message = f"device {device.number} does not keep its {names}: the chip is faulty or not an ISL94212"
        raise ChainError("chain-mismatch", message, device.number)

    def _apply_bleed(self, changed: list[Device], writes: list[Request]) -> None:
        session = self._session
        was_unverified, self._setup_unverified, self._inputs_unsettled = self._setup_unverified, True, True
        reads = [read for device in changed for read in (device.balance, device.mask)]
        held = session.attempt([self._inhibit, *writes, *reads])[1 + len(writes) :]
        if wrong := [
            one for one, *pair in zip(changed, held[::2], held[1::2], strict=True) if not one.holds_bleed(*pair)
        ]:
            session.retries += 1
        # Without a CRC, a stand-alone chip's short read-back proves too little.
        self._audit(self._devices if was_unverified or self._requests.alone else wrong)
        if any(device.bleed_mask for device in self._devices):
            session.gather([self._scanner.enable])
        self._setup_unverified = False

    def _zero_bleed(self, devices: list[Device]) -> list[Device]:
        """Write the bleed off, without trusting any acknowledgement. Returns the devices that do not confirm it."""
        session = self._session
        writes = {device: device.want_bleed(0) for device in devices}
        for tries in range(_STOP_TRIES):
            if tries and session.late() and len(devices) > _STOP_TRIES:  # too many for chance errors
                break
            for device in devices:
                device.stopped.trusted = None
            if session.send([self._inhibit] * 2) == [None, None]:  # Skip what would only time out.
                reach = session.break_above or 0
            else:
                reach = len(self._devices)
            asked = [device for device in devices if device.number <= reach]
            if not asked:
                continue
            session.send([write for device in asked for write in writes[device]])
            reads = [device.stopped for device in asked]
            with suppress(ChainError):
                session.gather(reads, session.send(reads), whole=False)
            if not (devices := [device for device in devices if not device.confirms_no_bleed()]):
                break
        return devices

    def _clear(self) -> None:
        was_unverified, self._setup_unverified = self._setup_unverified, True
        session = self._session
        if was_unverified:
            self._audit(self._devices)
        summaries = session.gather([device.summary for device in self._devices])
        faulted = [one for one, summary in zip(self._devices, summaries, strict=True) if any(summary) or one.latched()]
        # What a chip watches all the time trips again at once, and is then left for the next scan to report.
        for _ in range(_CLEAR_TRIES):
            self._audit(faulted, *[write for device in faulted for write in device.clearing()])
            faulted = [device for device in faulted if device.status]
        for device in self._devices:
            device.held_status = 0
        self._setup_unverified = False


def _not_started() -> ChainError:
    return ChainError("chip-reset", "the monitors have not been set up")
