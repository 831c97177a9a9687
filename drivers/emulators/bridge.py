"""The bridge's firmware in Python. The conformance tests hold it to the C core."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache

from drivers.emulators.board import BridgeBoard
from drivers.isl94212 import frames
from firmware_bridge import protocol
from firmware_bridge.messages import THERMISTOR_CHANNELS, Transaction, Trip, Watch
from firmware_bridge.protocol import (
    BYTE_S,
    MAX_PENDING,
    REPLY_FLAG,
    REQUEST_HEADER,
    UNCHECKED,
    WORD_MASK,
    Operation,
    Result,
)

__all__ = ["BridgeBoard", "BridgeEmulator", "ReleasedBridgeEmulator"]

_SPI_BYTE_US = 8
_THERMISTOR_PERIOD_S = 0.25
_SEQUENCE_WINDOW = 0xFFFF
_STAMP_MAX_AGE_US = 600_000
_STAMP_MAX_LEAD_US = 100_000
_BAD_SAMPLE_PENALTY, _PENALTY_LIMIT, _PROMPT_SAMPLES = 12, 36, 3
_FAULT_READ_TRIES = 5
_ROOM_BEFORE_A_TRANSACTION = protocol.MAX_REPLY_BODY - 2 - MAX_PENDING
_ABANDONED_S = 9.0
# These come up in every scan, and looking up a member of an enum is slow.
_HELLO, _STATUS, _TRANSACT = Operation.HELLO, Operation.STATUS, Operation.TRANSACT
_ARM, _RENEW, _OK = Operation.ARM, Operation.RENEW, Result.OK
_CLEAR_BALANCE_SETUP = Transaction(frames.encode_alone_write(2, 0x13, 0), handshake=False)


@cache
def _fault_reads(watch: Watch) -> list[Transaction]:
    """A stand-alone chip is not asked, since its FAULT line is its own."""
    commands = [frames.encode_command(number, 2, 4) for number in range(1, watch.monitors + 1) if watch.monitors > 1]
    return [Transaction(command, 64, True, watch.first_byte_us, watch.gap_us) for command in commands]


@lru_cache(maxsize=64)
def _faulted_monitor(reply: bytes, asked: int) -> int:
    """Any monitor's report of a fault counts, but only the asked one's own word clears it."""
    words = [reply[at : at + 4] for at in range(0, len(reply) - 3, 4)]
    reports = [frames.decode(word) for word in words if frames.crc_ok(word)]
    statuses = [(one.device, one.data) for one in reports if one.device and one[1:4] == (0, 2, 4)]
    return next((sender for sender, status in statuses if status), 0 if (asked, 0) in statuses else UNCHECKED)


class BridgeEmulator(BridgeBoard):
    """The firmware's behaviour in Python: it needs no compiler, and is the faster of the two."""

    _VERSION = (1, 1, 0)
    _abandoned_s = math.inf

    def interlock_closed(self, now_s: float) -> bool:
        if now_s > self._now_s:
            self._now_s = now_s
        self._supervise()
        if self._now_s >= self._abandoned_s and self._watch.monitors == 1:
            self._abandoned_s = math.inf
            self._transact(_CLEAR_BALANCE_SETUP)
            self._transact(_CLEAR_BALANCE_SETUP)
        return not self._trip

    def _start(self) -> None:
        self._reader = protocol.FrameReader(REQUEST_HEADER.size, protocol.MAX_REQUEST_FRAME)
        self._trip = Trip.RESET
        self._windows: list[tuple[int, int, int]] = []  # The channel, and its least and greatest code.
        self._codes: Sequence[int] = (0,) * THERMISTOR_CHANNELS
        self._sequence: int | None = None
        self._cached_reply = b""
        self._started_s = self._now_s
        self._lease_start_s = self._sample_due_s = -math.inf
        self._watch, self._abandoned_s = Watch(monitors=1), self._now_s + _ABANDONED_S
        self._penalties: dict[int, int] = {}
        self._bad_channel = 0

    def _run(self, data: bytes, start_s: float) -> list[tuple[float, bytes]]:
        replies = []
        for message in self._reader.feed(data):
            self.interlock_closed(start_s + len(data) * BYTE_S)
            frame = self._answer(message)
            self._now_s += len(frame) * BYTE_S
            replies.append((self._now_s, frame))
        return replies

    def _answer(self, message: bytes | None) -> bytes:
        if message is None:
            return self._reply(Operation.NONE, 0, Result.CORRUPT)
        operation, sequence = REQUEST_HEADER.unpack_from(message)
        body = message[REQUEST_HEADER.size :]
        if operation & REPLY_FLAG:  # an echo: answering it would never end
            return b""
        if operation == _HELLO:
            self._open(Trip.HOST)
            self._windows, self._watch = [], Watch()
            self._sequence = sequence if body == bytes([protocol.PROTOCOL_VERSION]) else None
            outcome = Result.OK, protocol.IDENTITY.pack(protocol.PROTOCOL_VERSION, *self._VERSION)
        elif self._sequence is None:
            return self._reply(operation, sequence, Result.NO_SESSION)
        elif sequence == self._sequence:
            return self._cached_reply
        elif (sequence - self._sequence) & WORD_MASK > _SEQUENCE_WINDOW:
            return self._reply(operation, sequence, Result.OUT_OF_ORDER)
        else:
            self._sequence = sequence
            outcome = self._execute(operation, body)
        self._cached_reply = self._reply(operation, sequence, *outcome)
        return self._cached_reply

    def _reply(self, operation: int, sequence: int, result: Result, body: bytes = b"") -> bytes:
        header = protocol.REPLY_HEADER.pack(operation | REPLY_FLAG, sequence, self._boot_count, result, self._stamp())
        return protocol.encode_frame(header + body)

    def _stamp(self) -> int:
        return int((self._now_s - self._started_s) * 1e6) & WORD_MASK

    def _execute(self, operation: int, body: bytes) -> tuple[Result, bytes]:
        if operation == _TRANSACT:
            try:
                batch = protocol.decode_batch(body)
            except ValueError:
                return Result.MALFORMED, b""
            return _OK, self._run_batch(batch)
        if operation == _STATUS and not body:
            self._sample()
            return self._status()
        if operation in (_RENEW, _ARM) and len(body) == protocol.STAMP.size:
            return self._lease(operation == _ARM, *protocol.STAMP.unpack(body))
        if operation == Operation.OPEN and not body:
            self._open(Trip.HOST)
            return self._status()
        if operation == Operation.ENABLE and body in (b"\0", b"\1"):
            self._device.set_enable(body == b"\1", self._now_s)
            return Result.OK, b""
        if operation == Operation.INSPECT and not body:
            return Result.OK, bytes([self._find_fault(), self._bad_channel])
        return self._configure(operation, body), b""

    def _configure(self, operation: int, body: bytes) -> Result:
        try:
            if operation == Operation.WATCH:
                self._watch = protocol.decode_watch(body)
            elif operation == Operation.CONFIGURE:
                self._windows = [(at, *window) for at, window in enumerate(protocol.decode_windows(body))]
                self._check_promptly()
            else:
                return Result.MALFORMED
        except ValueError:
            return Result.MALFORMED
        return Result.OK

    def _status(self) -> tuple[Result, bytes]:
        # To save time, periodic samples are left out while the interlock is open, and made up for here.
        if self._now_s >= self._sample_due_s:
            self._sample_periodically()
        return _OK, protocol.encode_status(self._trip, self._device.fault_asserted(self._now_s), self._codes)

    def _lease(self, arming: bool, stamp_us: int) -> tuple[Result, bytes]:
        age_us = ((self._stamp() - stamp_us + _STAMP_MAX_LEAD_US) & WORD_MASK) - _STAMP_MAX_LEAD_US
        if age_us > _STAMP_MAX_AGE_US:
            return Result.LATE, b""
        if arming and not self._windows:
            return Result.UNCONFIGURED, b""
        start_s = self._now_s - max(age_us, 0) * 1e-6
        faulted = self._find_fault() if arming or not self._trip else 0
        if faulted == UNCHECKED:
            return Result.UNCHECKED, b""
        self._lease_start_s = start_s
        if arming:
            self._trip = Trip.FAULT_LINE if self._device.fault_asserted(self._now_s) else Trip.NONE
            self._sample_due_s = self._now_s + _THERMISTOR_PERIOD_S
            self._penalties.clear()
            self._check_promptly()
        if faulted:
            self._open(Trip.MONITOR)
        return self._status()

    def _find_fault(self) -> int:
        for number, read in enumerate(_fault_reads(self._watch), 1):
            reported = False
            for _ in range(_FAULT_READ_TRIES):
                found = _faulted_monitor(self._transact(read)[1], number)
                if not found:
                    break
                if found != UNCHECKED and reported:
                    return found
                reported |= found != UNCHECKED
            else:
                return UNCHECKED
        return 0

    def _supervise(self) -> None:
        if self._trip:
            return
        if self._now_s >= self._lease_start_s + self._watch.lease_s:
            self._trip = Trip.LEASE
        elif self._device.fault_asserted(self._now_s):
            self._trip = Trip.FAULT_LINE
        elif self._now_s >= self._sample_due_s:
            self._sample_periodically()

    def _sample(self) -> None:
        self._codes = self._thermistor_codes()

    def _sample_outside(self) -> list[int]:
        """Sample, and return the channels that are outside their windows."""
        self._codes = codes = self._thermistor_codes()
        return [at for at, low, high in self._windows if not low <= codes[at] <= high]

    def _sample_periodically(self) -> None:
        self._sample_due_s = self._now_s + _THERMISTOR_PERIOD_S
        outside, penalties = self._sample_outside(), self._penalties
        if outside or penalties:
            for channel in sorted({*outside, *penalties}):
                penalty = penalties.pop(channel, 0) + (_BAD_SAMPLE_PENALTY if channel in outside else -1)
                if penalty > _PENALTY_LIMIT:
                    self._trip_on_thermistor(channel)
                elif penalty:
                    penalties[channel] = penalty

    def _check_promptly(self) -> None:
        for _ in range(_PROMPT_SAMPLES):
            if not (outside := self._sample_outside()):
                return
        self._trip_on_thermistor(outside[0])

    def _trip_on_thermistor(self, channel: int) -> None:
        if self._trip is Trip.NONE:
            self._trip, self._bad_channel = Trip.THERMISTOR, channel + 1

    def _open(self, cause: Trip) -> None:
        if self._trip is Trip.NONE:
            self._trip = cause

    def _run_batch(self, batch: Sequence[Transaction]) -> bytes:
        body = b""
        for transaction in batch:
            if len(body) + transaction.max_reply > _ROOM_BEFORE_A_TRANSACTION:
                break
            pending, reply = self._transact(transaction)
            body += protocol.encode_exchange(pending, reply)
            self._supervise()
            if transaction.expect and not transaction.passes(reply):
                break
        self._abandoned_s = self._now_s + _ABANDONED_S
        return body

    def _transact(self, transaction: Transaction) -> tuple[bytes, bytes]:
        send, max_reply, handshake, first_byte_us, gap_us, settle_us, _ = transaction
        device = self._device
        if not handshake:
            self._now_s += len(send) * _SPI_BYTE_US * 1e-6
            data = device.command(send, self._now_s).data if send else b""
            self._now_s += (max_reply * _SPI_BYTE_US + settle_us) * 1e-6
            return b"", data[:max_reply].ljust(max_reply, b"\0")
        pending = data = device.take_pending(self._now_s)
        ready_us = period_us = 0.0
        if pending:
            pending, data = pending[:MAX_PENDING], pending[MAX_PENDING:]
            self._now_s += (len(pending) * _SPI_BYTE_US + gap_us) * 1e-6
        if send:
            if data:
                device.leave_unread(data)
            self._now_s += len(send) * _SPI_BYTE_US * 1e-6
            data, ready_us, period_us = device.command(send, self._now_s)
        if not max_reply or not data or ready_us > first_byte_us:
            reply, spent_us = b"", float(first_byte_us if max_reply else 0)
        else:
            reply = data[: max_reply if period_us <= gap_us + _SPI_BYTE_US else 1]
            size, byte_us = len(reply), period_us if period_us > _SPI_BYTE_US else _SPI_BYTE_US
            spent_us = ready_us + (size - 1) * byte_us + _SPI_BYTE_US + (gap_us if size < max_reply else 0)
        if reply != data:
            device.leave_unread(data[len(reply) :])
        self._now_s += (spent_us + settle_us) * 1e-6
        return pending, reply


class ReleasedBridgeEmulator(BridgeEmulator):
    """Firmware 1.0.0, which has no gates, no `WATCH` or `INSPECT`, and trips on any one bad thermistor sample."""

    _VERSION = (1, 0, 0)

    def _start(self) -> None:
        super()._start()
        self._watch = Watch()

    def _execute(self, operation: int, body: bytes) -> tuple[Result, bytes]:
        if operation > Operation.TRANSACT or (operation == Operation.TRANSACT and _has_gate(body)):
            return Result.MALFORMED, b""
        return super()._execute(operation, body)

    def _sample(self) -> None:
        self._sample_due_s = self._now_s + _THERMISTOR_PERIOD_S
        if self._sample_outside():
            self._open(Trip.THERMISTOR)

    _sample_periodically = _check_promptly = _sample


def _has_gate(body: bytes) -> bool:
    try:
        return any(transaction.expect for transaction in protocol.decode_batch(body))
    except ValueError:
        return False
