"""The host's end of the link: one request at a time, retried until it is answered or its time is up."""

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from firmware_bridge import protocol
from firmware_bridge.link import Clock, Port, PortError
from firmware_bridge.messages import (
    BridgeError,
    BridgeRebootedError,
    ChainUncheckedError,
    Exchange,
    Inspection,
    Status,
    ThermistorWindow,
    Transaction,
    Watch,
)
from firmware_bridge.protocol import BYTE_S, REPLY_FLAG, REPLY_HEADER, WORD_MASK, Operation, Result

_TIMEOUT_S = 0.5
_ATTEMPT_S = 0.08  # five times the worst USB round trip
_LEAST_TRIES = 2
_MAX_PROMPT_RETRIES = 24  # a line that carries only noise must not be flooded

# At a bit error rate of 1e-4 a request of this size fails one time in four, and ten tries fit into the time-out.
_REPLY_BUDGET = 256
_WORK_BUDGET_US = 150_000

# The bridge's oscillator may be 3 % out, so its clock is not extrapolated for longer than this.
_STAMP_TRUSTED_S = 1.5

_REFUSALS: dict[int, str] = {
    Result.OUT_OF_ORDER: "another program has connected to it",
    Result.MALFORMED: "it did not understand the request",
    Result.UNCONFIGURED: "its thermistor limits have not been set",
    Result.LATE: "the request took too long to reach it",
    Result.UNCHECKED: "a monitor does not answer its question for faults",
}
# The first firmware with gates, `watch`, `inspect` and debounced thermistors.
_WATCHING_FIRMWARE = (1, 1)

_HELLO, _HEARD_DAMAGE = Operation.HELLO, Operation.NONE | REPLY_FLAG

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Identity(NamedTuple):
    """What the handshake tells. The boot count starts anywhere after a loss of power."""

    protocol_version: int
    firmware_version: str
    boot_count: int


class _LateError(BridgeError):
    """The bridge found a request's stamp too old, and did nothing."""


_REFUSAL_ERRORS: dict[int, type[BridgeError]] = {Result.LATE: _LateError, Result.UNCHECKED: ChainUncheckedError}


class Bridge:
    """A bridge on a port, for one thread. Every failure is a `BridgeError`.

    `trace` is given "tx" or "rx" and the bytes on the wire. `retries` counts the requests that were sent again.
    `interject` is called before each request of a batch, so that something urgent need not wait for its end.
    """

    def __init__(
        self,
        port: Port,
        clock: Clock,
        trace: Callable[[str, bytes], None] | None = None,
        interject: Callable[[], None] = lambda: None,
    ) -> None:
        self.retries = 0
        self.can_watch = False
        """Whether the firmware has `watch` and `inspect`."""
        self._port, self._clock, self._trace, self._interject = port, clock, trace, interject
        self._reader = protocol.FrameReader(REPLY_HEADER.size, protocol.MAX_REPLY_FRAME)
        self._connected = False
        self._sequence = self._boot_count = self._heard_stamp_us = 0
        self._heard_s = self._poll_s = 0.0

    def connect(self) -> Identity:
        """Open or reopen the port and shake hands. The interlock is then open and the thermistor limits are unset."""
        self._connected = False
        try:
            self._port.open()
        except PortError as error:
            raise BridgeError(str(error)) from error
        # Requests take far longer than a microsecond, so this is ahead of every number an earlier process has used.
        self._sequence = int(self._clock.now_s() * 1e6) & WORD_MASK
        body = self._call(Operation.HELLO, bytes([protocol.PROTOCOL_VERSION]))
        if body and body[0] != protocol.PROTOCOL_VERSION:
            raise BridgeError(
                f"the bridge speaks protocol {body[0]} and this program speaks {protocol.PROTOCOL_VERSION}: "
                "flash the firmware that came with it"
            )
        version, major, minor, patch = _convert(protocol.IDENTITY.unpack, body)
        self._connected, self.can_watch, self._poll_s = True, (major, minor) >= _WATCHING_FIRMWARE, 0.0
        return Identity(version, f"{major}.{minor}.{patch}", self._boot_count)

    def close(self) -> None:
        """Close the port. A closed interlock opens when its lease runs out."""
        self._connected = False
        self._port.close()

    def transact(self, batch: Sequence[Transaction]) -> list[Exchange]:
        """Run the transactions in order, each once. A long batch takes several requests, with pauses between.

        A gate that does not pass ends the batch, and its exchange is then the last.
        """
        exchanges: list[Exchange] = []
        left = tuple(batch)
        while left:
            try:
                count, request, work_s = _plan_request(left, self.can_watch)
            except ValueError as error:
                raise BridgeError(f"not a valid bridge message: {error}") from error
            self._interject()
            # The bridge also stops early if pending bytes have filled its buffer.
            done = _convert(protocol.decode_exchanges, self._call(Operation.TRANSACT, request, work_s))
            if len(done) > count:
                raise BridgeError("the bridge answered more transactions than it was sent")
            exchanges += done
            left = left[len(done) :] if left[len(done) - 1].passes(done[-1].reply) else ()
        return exchanges

    def status(self) -> Status:
        """The interlock, the FAULT line and a new sample of the thermistors."""
        return _convert(protocol.decode_status, self._call(Operation.STATUS))

    def configure(self, windows: Sequence[ThermistorWindow]) -> None:
        """Set the limits of all twelve channels. `arm` raises until this has been done since `connect`."""
        self._call(Operation.CONFIGURE, _convert(protocol.encode_windows, windows))

    def watch(self, watch: Watch) -> None:
        """Set the lease's length, and have each lease depend on the monitors' own word. Lasts until `connect`."""
        self._call(Operation.WATCH, _convert(protocol.encode_watch, watch))
        self._poll_s = 5e-6 * watch.first_byte_us if watch.monitors > 1 else 0.0  # The firmware tries five times.

    def inspect(self) -> Inspection:
        """Have the bridge ask the watched monitors for faults, as it does before a lease."""
        return _convert(protocol.decode_inspection, self._call(Operation.INSPECT, work_s=self._poll_s))

    def arm(self) -> Status:
        """Close the interlock and start the lease, unless there is cause to trip: the status then names it."""
        return self._lease(Operation.ARM)

    def renew(self) -> Status:
        """Extend a live lease. An open interlock stays open. The thermistor codes may be 0.25 s old."""
        return self._lease(Operation.RENEW)

    def open_interlock(self) -> Status:
        return _convert(protocol.decode_status, self._call(Operation.OPEN))

    def set_enable(self, high: bool) -> None:
        """Drive the chips' EN pin, which is high after a reset of the bridge."""
        self._call(Operation.ENABLE, bytes([high]))

    def _lease(self, operation: Operation) -> Status:
        """The lease runs from now as the bridge's clock has it, so time spent on the way cannot lengthen it."""
        if self._clock.now_s() - self._heard_s > _STAMP_TRUSTED_S:
            self.status()
        try:
            body = self._call(operation, self._stamp(), self._poll_s)
        except _LateError:  # the reply that the stamp was based on had been held up; the refusal has a newer one
            self.retries += 1
            body = self._call(operation, self._stamp(), self._poll_s)
        return _convert(protocol.decode_status, body)

    def _stamp(self) -> bytes:
        elapsed_us = int((self._clock.now_s() - self._heard_s) * 1e6)
        return protocol.STAMP.pack((self._heard_stamp_us + elapsed_us) & WORD_MASK)

    def _call(self, operation: Operation, body: bytes = b"", work_s: float = 0.0) -> bytes:
        greeting = operation is _HELLO
        if not (self._connected or greeting):
            raise BridgeError("the bridge is not connected")
        self._sequence = (self._sequence + 1) & WORD_MASK
        frame = protocol.encode_frame(protocol.REQUEST_HEADER.pack(operation, self._sequence) + body)
        expected = protocol.REQUEST_HEADER.pack(operation | REPLY_FLAG, self._sequence)
        try:
            reply = self._deliver(frame, expected, work_s + len(frame) * BYTE_S)
        except PortError as error:
            self.close()  # held open, it would make a replugged bridge come back under another name
            raise BridgeError(str(error)) from error
        _, _, boot_count, result, self._heard_stamp_us = REPLY_HEADER.unpack_from(reply)
        self._heard_s = self._clock.now_s()
        if greeting:
            self._boot_count = boot_count
        elif boot_count != self._boot_count or (result and result == Result.NO_SESSION):
            raise BridgeRebootedError("the bridge has restarted")
        if result:
            kind = _REFUSAL_ERRORS.get(result, BridgeError)
            raise kind(f"the bridge refused to {operation.name.lower()}: {_REFUSALS.get(result, f'code {result}')}")
        return reply[REPLY_HEADER.size :]

    def _deliver(self, frame: bytes, expected: bytes, work_s: float) -> bytes:
        """Send the frame until a reply starts as expected. The bridge runs it once however often it arrives."""
        now_s = resend_s = self._clock.now_s()
        limit_s = _TIMEOUT_S + work_s
        deadline_s = now_s + limit_s
        sent = damaged = stale = 0
        # A stall of the host can use up the time-out in one try, which says nothing about the bridge.
        while now_s < deadline_s or sent < _LEAST_TRIES:
            if now_s >= resend_s:
                if self._trace:
                    self._trace("tx", frame)
                self._port.write(frame)
                self.retries += sent > 0
                sent += 1
                now_s = self._clock.now_s()  # The write may have been held up.
                resend_s = now_s + work_s + _ATTEMPT_S
                if sent <= _LEAST_TRIES:
                    deadline_s = max(deadline_s, resend_s)
            data = self._port.read(max(min(resend_s, deadline_s) - now_s, 1e-6))
            if data and self._trace:
                self._trace("rx", data)
            for message in self._reader.feed(data):
                if message is None or message[0] == _HEARD_DAMAGE:
                    damaged += 1
                    if sent <= _MAX_PROMPT_RETRIES:
                        resend_s = now_s
                elif message.startswith(expected):
                    return message
                else:
                    stale += 1
            now_s = self._clock.now_s()
        raise BridgeError(
            f"no valid answer from the bridge in {limit_s:.2f} s "
            f"({sent} tries, {damaged} damaged frames, {stale} old replies)"
        )


@lru_cache(maxsize=512)
def _plan_request(batch: tuple[Transaction, ...], firmware_gates: bool) -> tuple[int, bytes, float]:
    """How many transactions go into the next request, its body, and the time that it may take.

    If the firmware has no gates, a request ends at one, and the host decides whether to go on.
    """
    encoded = [protocol.encode_transaction(one if firmware_gates else one._replace(expect=b"")) for one in batch]
    count = request_size = reply_size = work_us = 0
    for one, octets in zip(batch, encoded, strict=True):
        request_size += len(octets)
        next_size = reply_size + 2 + one.max_reply
        next_us = work_us + one.first_byte_us + one.gap_us * one.max_reply + one.settle_us
        too_much = request_size > protocol.MAX_REQUEST_BODY or next_size > _REPLY_BUDGET or next_us > _WORK_BUDGET_US
        if count and too_much:
            break
        count, reply_size, work_us = count + 1, next_size, next_us
        if one.expect and not firmware_gates:
            break
    return count, b"".join(encoded[:count]), work_us * 1e-6 + reply_size * BYTE_S


def _convert(codec: Callable[[_In], _Out], value: _In) -> _Out:
    try:
        return codec(value)
    except (ValueError, struct.error) as error:
        raise BridgeError(f"not a valid bridge message: {error}") from error
