"""ISL94212 monitors as their SPI port shows them: a daisy chain, or one stand-alone chip."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from drivers.emulators import chain_codes as codes
from drivers.emulators.chip import COMMS, DEVICE_SETUP, STATUS, Chip
from drivers.emulators.noise import Noise
from drivers.emulators.quirks import ChainFaults, ChainQuirks
from drivers.emulators.sensing import Sensing, Volts
from drivers.emulators.spi import SpiAnswer
from drivers.isl94212.frames import Frame, encode_block

__all__ = ["ChainEmulator", "ChainFaults", "ChainQuirks"]

_TIMEOUT_US = (330, 330, 330, 510, 700, 950, 1250, 1610, 2070, 2620, 3280, 4070, 5170, 6270, 7810)
_BUFFER_BYTES = 4
_POWER_UP_S = 0.027
_FACTORY_CHECKSUM = 0x1D53
_REFERENCE_FAULT = 1 << 11
_SILENCE = SpiAnswer()
_ROUTINE_BROADCASTS = frozenset({*codes.SCAN_S, codes.ENABLE, codes.INHIBIT})
_MOST_READS = 1024


@dataclass(slots=True)
class _Read:
    """A read that has been answered before. Most find the registers unchanged, and then get the same answer."""

    chip: Chip
    page: int
    span: slice
    values: list[int] | None = None
    answer: SpiAnswer = _SILENCE


class ChainEmulator:
    """An `SpiDevice`. `inputs` lists each device's inputs with cells, and `cell_v` gives the true cell voltages.

    `offsets_v` has one fixed error for each cell. `external_fractions` gives ExT levels by (device, input).
    Change `faults` to do damage. `chips` holds the registers.
    """

    def __init__(
        self,
        inputs: Sequence[Sequence[int]],
        cell_v: Callable[[], Volts],
        *,
        seed: int = 0,
        offsets_v: Sequence[float] | None = None,
        noise_v: float = 0.0,
        external_fractions: Callable[[], Mapping[tuple[int, int], float]] | None = None,
        quirks: ChainQuirks = ChainQuirks(),  # noqa: B008 (frozen)
        clock_khz: float = 500,
    ) -> None:
        self.faults, self._may_have_switched = ChainFaults(), True
        self.chips = [Chip(position, len(inputs), quirks, self._note_switch) for position in range(1, len(inputs) + 1)]
        self._quirks, self._alone = quirks, len(inputs) == 1
        self._sensing = Sensing(inputs, cell_v, external_fractions or dict, offsets_v, noise_v, seed, quirks)
        self._noise = Noise(self.faults, seed, alone=self._alone)
        self._slowness = 500 / clock_khz * (1.1 if quirks.slow_clock else 1.0)
        self._latency_us = (130 + 4.5 * len(inputs)) * self._slowness
        self._byte_us = 16 * self._slowness
        self._pending = b""
        self._now_s = self._next_event_s = 0.0
        self._ready_s = -math.inf
        self._bleed_key: object = None
        self._bleeding: tuple[bool, ...] = ()
        self._reads: dict[bytes, _Read] = {}
        self._broadcast_ack = self._reply(
            codes.word(len(inputs) if quirks.broadcast_ack_from_top else 1, 3, codes.ACK, 0)
        )

    def bleeding(self, now_s: float) -> tuple[bool, ...]:
        """For each cell, whether its bleed resistor is connected."""
        self._advance(now_s)
        faults = self.faults
        if self._may_have_switched or faults.stuck_bleed or faults.dead_bleed:
            key = [chip.switches for chip in self.chips], set(faults.stuck_bleed), set(faults.dead_bleed)
            if key != self._bleed_key:
                self._bleed_key, self._bleeding = key, self._sensing.bleeding(key[0], faults)
            # Damage may be mended at any time.
            self._may_have_switched = bool(faults.stuck_bleed or faults.dead_bleed)
        return self._bleeding

    def power_reset(self, device: int) -> None:
        """Let one device (from 1) lose its power for a moment."""
        self.chips[device - 1].reset(self._now_s)

    def fault_asserted(self, now_s: float) -> bool:
        if now_s >= self._next_event_s:
            self._advance(now_s)
        if not self._quirks.upper_faults_pull_pin:
            return self.chips[0].setup[STATUS] != 0 and self.faults.break_above != 0
        # Higher devices reach the master's line over the chain, so not across a break.
        return any(chip.setup[STATUS] for chip in self.chips[: self.faults.break_above])

    def set_enable(self, high: bool, now_s: float) -> None:
        self._advance(now_s)
        if not high:
            self._ready_s, self._pending = math.inf, b""
            for chip in self.chips if self._quirks.enable_resets_all else self.chips[:1]:
                chip.reset(now_s)
        elif self._ready_s == math.inf:
            self._ready_s = now_s + _POWER_UP_S

    def take_pending(self, now_s: float) -> bytes:
        if now_s >= self._next_event_s:
            self._advance(now_s)
        pending, self._pending = self._pending, b""
        for chip in self.chips:
            if chip.report_due and not self._quirks.report_beside_reply:
                pending += self._reports()
        return pending[:_BUFFER_BYTES]

    def leave_unread(self, data: bytes) -> None:
        if not self._alone:
            self._pending = (self._pending + data)[:_BUFFER_BYTES]

    def command(self, frame: bytes, now_s: float) -> SpiAnswer:
        self._advance(now_s)
        if now_s < self._ready_s or self.faults.break_above == 0:
            return _SILENCE
        faults = self.faults
        noisy = faults.bit_error_rate or faults.blind_error_rate or faults.zero_frame_rate
        heard = self._noise.spoil(frame, reply=False) if noisy else frame
        if self._alone:
            answer = SpiAnswer(self._alone_command(heard))
        elif heard == frame:
            answer = self._routine_command(frame) or self._chain_command(frame, self.chips)
        else:  # The devices below the noisy hop hear the true command.
            hop = self._noise.random.randrange(len(self.chips))
            fields = codes.parse(frame)
            if hop and fields and fields.page == 3 and fields.address not in (codes.IDENTIFY, codes.SLEEP, codes.WAKE):
                self._chain_command(frame, self.chips[:hop])
            else:
                hop = 0
            answer = self._chain_command(heard, self.chips[hop:])
        if self._quirks.report_beside_reply and answer.data:
            answer = answer._replace(data=self._reports() + answer.data)
        return answer._replace(data=self._noise.spoil(answer.data, reply=True)) if noisy else answer

    def _note_switch(self) -> None:
        self._may_have_switched = True

    def _advance(self, now_s: float) -> None:
        if now_s > self._now_s:
            self._now_s = now_s
        if self._now_s >= self._next_event_s:
            self._next_event_s = min([chip.advance(self._now_s) for chip in self.chips])

    def _reports(self) -> bytes:
        reports = b""
        for chip in self.chips[: self.faults.break_above]:
            if chip.report_due and not self._alone:
                chip.report_due = False
                reports += codes.word(chip.address, 2, STATUS, chip.setup[STATUS])
        return reports

    def _alone_command(self, frame: bytes) -> bytes:
        chip = self.chips[0]
        _, write, page, address, data = codes.parse_alone(frame)
        if chip.asleep:
            if (write, page, address) == (0, 3, codes.WAKE):
                chip.set_asleep(False, self._now_s)
                self._next_event_s = 0.0
            return b""
        chip.fed_s = self._now_s
        if write and page == 2:
            self._write(chip, address, data)
        elif not write and page == 3:
            self._obey([chip], address)
        elif not write:
            return (0x4000 | self._page(chip, page)[address]).to_bytes(2)  # The two top bits mean nothing.
        return b""

    def _routine_command(self, frame: bytes) -> SpiAnswer | None:
        """A short cut for the reads and broadcasts of every scan, on a chain that is whole, awake and numbered."""
        if self.faults.break_above is not None:
            return None
        for chip in self.chips:
            if chip.asleep or chip.identifying or chip.address != chip.position:
                return None
        if (read := self._reads.get(frame)) is None:
            return self._unlisted_command(frame)
        chip = read.chip
        if chip.setup[STATUS]:
            return None
        chip.fed_s = self._now_s
        values = (chip.results if read.page == 1 else chip.setup)[read.span]
        if values != read.values:
            read.values, read.answer = (
                values,
                self._reply(encode_block(chip.address, read.page, read.span.start, values)),
            )
        return read.answer

    def _unlisted_command(self, frame: bytes) -> SpiAnswer | None:
        """Obey a routine broadcast, or note a read for the next time."""
        fields = codes.parse(frame)
        if fields is None or fields.write:
            return None
        device, _, page, address, _ = fields
        if device == 15 and address in _ROUTINE_BROADCASTS:
            for chip in self.chips:
                chip.fed_s = self._now_s
            self._obey(self.chips, address)
            return _SILENCE if address in codes.SCAN_S else self._broadcast_ack
        if page in (1, 2) and 1 <= device <= len(self.chips) and len(self._reads) < _MOST_READS:
            self._reads[frame] = _Read(self.chips[device - 1], page, codes.span(page, address))
        return None

    def _chain_command(self, frame: bytes, listeners: list[Chip]) -> SpiAnswer:
        fields, chips, quirks = codes.parse(frame), self.chips, self._quirks
        code = fields.address if fields and fields.page == 3 else None
        if code == codes.WAKE:
            return self._wake()
        reach = self._reach(unaddressed=quirks.unaddressed_relays or code in (codes.IDENTIFY, codes.SLEEP))
        if listeners[0].position > reach:
            return self._failure(reach) if reach else _SILENCE
        if fields is None or (code != codes.IDENTIFY and listeners[0].identifying):
            return self._reply(codes.word(listeners[0].address, 3, codes.NAK, 0))
        if code == codes.IDENTIFY:
            return self._identify(fields, reach)
        device, whole = fields.device, reach == len(chips)
        targets = [chip for chip in listeners if chip.position <= reach and device in (15, chip.address)]
        for chip in targets:
            chip.fed_s = self._now_s
        if code in codes.SCAN_S or code == codes.RESET:
            self._obey([] if code == codes.RESET and device == 15 else targets, fields.address)
            return _SILENCE
        if code is None and not fields.write:
            data = self._read(targets[0], fields.page, fields.address) if targets else b""
            return self._reply(data) if whole else self._failure(reach, data)
        if code is not None and code not in codes.ACKED and code != codes.SLEEP:
            return self._reply(codes.word(listeners[0].address, 3, codes.NAK, 0))
        if whole or quirks.writes_below_break or code == codes.SLEEP:
            if code is not None:
                self._obey(targets, code)
            elif targets and fields.page == 2:
                self._write(targets[0], fields.address, fields.data)
        if not whole:
            return self._failure(reach)
        if (code == codes.SLEEP and not quirks.sleep_acked) or not targets:
            return _SILENCE
        if code in (codes.CONTINUOUS, codes.SCAN_INHIBIT) and not quirks.scan_mode_acked:
            return _SILENCE
        sender = targets[-1] if quirks.broadcast_ack_from_top else targets[0]
        if sender.setup[STATUS] and quirks.report_replaces_ack and fields.write:
            return self._reply(codes.word(sender.address, 2, STATUS, sender.setup[STATUS]))
        return self._reply(codes.word(sender.address, 3, codes.ACK, 0))

    def _reach(self, *, unaddressed: bool) -> int:
        """How many devices, from the bottom, a command gets to."""
        reach = 0
        for chip in self.chips[: self.faults.break_above]:
            if chip.asleep or not (chip.address or unaddressed):
                break
            reach += 1
        return reach

    def _reply(self, data: bytes) -> SpiAnswer:
        return SpiAnswer(data, self._latency_us, self._byte_us) if data else _SILENCE

    def _failure(self, reach: int, then: bytes = b"") -> SpiAnswer:
        """The lower the device, the longer it waits for those above."""
        wait_us = _TIMEOUT_US[len(self.chips) - reach + 1] * self._slowness
        return SpiAnswer(codes.word(self.chips[reach - 1].address, 3, codes.FAILURE, 0) + then, wait_us, self._byte_us)

    def _page(self, chip: Chip, page: int) -> list[int]:
        if page in (1, 2):
            return chip.results if page == 1 else chip.setup
        registers, corrupt = [0] * 64, chip.position in self.faults.corrupt_eeproms
        if page == 4:
            registers[0x3F] = _FACTORY_CHECKSUM + chip.position
        elif page == 5:
            registers[0] = _FACTORY_CHECKSUM + chip.position ^ corrupt
            if corrupt and self._quirks.eeprom_error_is_flagged:
                chip.raise_fault(_REFERENCE_FAULT)
        return registers

    def _read(self, chip: Chip, page: int, address: int) -> bytes:
        span = codes.span(page, address)
        data = encode_block(chip.address, page, span.start, self._page(chip, page)[span])
        if chip.setup[STATUS] and self._quirks.report_before_reply:
            return codes.word(chip.address, 2, STATUS, chip.setup[STATUS]) + data
        return data

    def _write(self, chip: Chip, address: int, value: int) -> None:
        chip.write(address, value, self._now_s)
        self._next_event_s = 0.0

    def _obey(self, chips: list[Chip], code: int) -> None:
        now_s = self._now_s
        if code in codes.SCAN_S:
            self._scan(chips, code)
            return
        for chip in chips:
            if code in (codes.ENABLE, codes.INHIBIT):
                chip.enable_balance(code == codes.ENABLE, now_s)
            elif code in (codes.CONTINUOUS, codes.SCAN_INHIBIT):
                chip.setup[DEVICE_SETUP] = chip.setup[DEVICE_SETUP] & ~0x10 | 0x10 * (code == codes.CONTINUOUS)
            elif code == codes.SLEEP:
                chip.set_asleep(True, now_s)
            elif code == codes.RESET:
                chip.reset(now_s)
            elif code == codes.CALCULATE:
                chip.calculate_checksum()
            elif code == codes.CHECK:
                chip.check_checksum(now_s)

    def _scan(self, chips: list[Chip], code: int) -> None:
        """Measure is counted, but converts nothing here."""
        if self.faults.lost_scans > 0:
            self.faults.lost_scans -= 1
            return
        sensing, due_s = self._sensing, self._now_s + codes.SCAN_S[code]
        rows = (
            sensing.voltages(self.chips, self.faults, self._now_s)
            if code in (codes.VOLTAGES, codes.MIXED, codes.ALL)
            else None
        )
        external = sensing.external(len(self.chips)) if code in (codes.TEMPERATURES, codes.ALL) else None

        def finish(chip: Chip) -> None:
            index = chip.position - 1
            if rows and chip.position not in self.faults.frozen_devices:
                chip.load_voltages(rows[13 * index], rows[13 * index + 1 : 13 * index + 13])
            if code in (codes.WIRES, codes.ALL):
                chip.load_wires(sensing.open_inputs(index, self.faults), due_s)
            if external:
                chip.load_temperatures(external[index])

        load_s = due_s if self._quirks.results_load_at_end else self._now_s
        for chip in chips:
            chip.count_scan(partial(finish, chip), load_s)
        self._next_event_s = min(self._next_event_s, load_s)

    def _wake(self) -> SpiAnswer:
        """The wake signal climbs through sleeping devices, and an awake one does not pass it on."""
        for chip in self.chips[: self.faults.break_above]:
            if chip.asleep:
                chip.set_asleep(False, self._now_s)
            elif self._quirks.wake_needs_sleeping_master:
                break
        self._next_event_s = 0.0
        if self._reach(unaddressed=True) < len(self.chips):
            return _SILENCE
        wake_us = 13_700 + 6165 * len(self.chips)
        return SpiAnswer(codes.word(self.chips[-1].address, 3, codes.ACK, 0), wake_us, self._byte_us)

    def _identify(self, fields: Frame, reach: int) -> SpiAnswer:
        chips, step = self.chips, fields.data
        whole, numbered = reach == len(chips), sum(chip.address > 0 for chip in chips[:reach])
        if fields.device or (step and not chips[0].identifying):
            return self._reply(codes.word(chips[0].address, 3, codes.NAK, 0))
        if step == 0:
            answer = self._reply(codes.word(0, 3, codes.ACK, 0)) if whole else self._failure(reach)
            for chip in chips[:reach]:
                chip.identifying, chip.address = True, int(chip.position == 1)
        elif step == 0x3F:
            answer = self._reply(codes.word(chips[-1].address, 3, codes.ACK, 0)) if whole else self._failure(reach)
            for chip in chips[:reach]:
                chip.identifying = False
        elif step != numbered + 1 or step > len(chips):
            return self._reply(codes.word(0, 3, codes.NAK, 0)) if whole else self._failure(reach)
        elif step > reach:
            return self._failure(reach)
        else:
            chips[step - 1].address = step
            answer = self._reply(codes.word(0, 3, codes.IDENTIFY, (2 if step == len(chips) else 3) << 12 | step << 8))
        size = max(chip.address for chip in chips[:reach])
        for chip in chips[:reach]:
            chip.setup[COMMS] = chip.setup[COMMS] & 0xF00 | size << 4 | chip.address
        return answer
