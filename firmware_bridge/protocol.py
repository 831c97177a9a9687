"""The wire format of docs/bridge-protocol.md, without I/O. Its twin in C is core/protocol.h."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from zlib import crc32

from cobs import cobs

from firmware_bridge.messages import (
    ADC_FULL_SCALE,
    LEASE_S,
    SHORTEST_LEASE_S,
    THERMISTOR_CHANNELS,
    Exchange,
    Inspection,
    Status,
    ThermistorWindow,
    Transaction,
    Trip,
    Watch,
)

PROTOCOL_VERSION = 1
BAUD = 115200
BYTE_S = 10 / BAUD

MAX_REQUEST_BODY = 160
MAX_REPLY_BODY = 384
MAX_SEND = 8
MAX_PENDING = 64
MAX_MONITORS = 14
UNCHECKED = 0xFF
TICK_US = 10
REPLY_FLAG = 0x80
WORD_MASK = 0xFFFF_FFFF

REQUEST_HEADER = struct.Struct("<BI")  # operation, sequence
REPLY_HEADER = struct.Struct("<BIHBI")  # operation, sequence, boot count, result, the bridge's clock
IDENTITY = struct.Struct("<4B")  # protocol version, then the firmware's major, minor and patch
STAMP = struct.Struct("<I")
_CRC = struct.Struct("<I")
_CRC_RESIDUE = 0x2144DF1C  # The CRC-32 of any message that ends in its own.
_TRANSACTION = struct.Struct("<BBHHH")
_STATUS = struct.Struct(f"<BB{THERMISTOR_CHANNELS}H")
_WINDOWS = struct.Struct(f"<{2 * THERMISTOR_CHANNELS}H")
_WATCH = struct.Struct("<HBHH")
_TRIPS = {trip.value: trip for trip in Trip}
_HANDSHAKE_FLAG, _GATE_FLAG = 0x80, 0x40
_EXPECT_SIZES = {_GATE_FLAG: 2, _GATE_FLAG | _HANDSHAKE_FLAG: 4}

# COBS adds one byte for each 254, or part of 254.
MAX_REQUEST_FRAME = REQUEST_HEADER.size + MAX_REQUEST_BODY + _CRC.size + 1
MAX_REPLY_FRAME = REPLY_HEADER.size + MAX_REPLY_BODY + _CRC.size + 2


class Operation(IntEnum):
    NONE = 0
    HELLO = 1
    STATUS = 2
    CONFIGURE = 3
    ARM = 4
    RENEW = 5
    OPEN = 6
    ENABLE = 7
    TRANSACT = 8
    WATCH = 9
    INSPECT = 10


class Result(IntEnum):
    OK = 0
    CORRUPT = 1
    NO_SESSION = 2
    OUT_OF_ORDER = 3
    MALFORMED = 4
    UNCONFIGURED = 5
    LATE = 6
    UNCHECKED = 7


def encode_frame(message: bytes) -> bytes:
    """The leading zero ends whatever noise came before."""
    return b"\0%b\0" % cobs.encode(message + _CRC.pack(crc32(message)))


class FrameReader:
    """Cuts a byte stream into messages, keeping no more than one frame's worth of it."""

    def __init__(self, header_size: int, max_frame: int) -> None:
        self._min_size, self._max_frame = header_size + _CRC.size, max_frame
        self._unfinished = b""

    def feed(self, data: bytes) -> list[bytes | None]:
        """The messages that these bytes complete, with None for each damaged frame."""
        frames = (self._unfinished + data).split(b"\0")
        self._unfinished = frames.pop()[: self._max_frame + 1]
        return [self._decode(frame) for frame in frames if frame]

    def _decode(self, frame: bytes) -> bytes | None:
        if len(frame) > self._max_frame:
            return None
        try:
            checked: bytes = cobs.decode(frame)
        except cobs.DecodeError:
            return None
        return checked[: -_CRC.size] if len(checked) >= self._min_size and crc32(checked) == _CRC_RESIDUE else None


@lru_cache(maxsize=1024)
def encode_transaction(transaction: Transaction) -> bytes:
    """Times are rounded up to whole ticks. Raises ValueError for what the format cannot carry."""
    send, max_reply, handshake, first_byte_us, gap_us, settle_us, expect = transaction
    times_us = first_byte_us, gap_us, settle_us
    flags = (_HANDSHAKE_FLAG if handshake else 0) | (_GATE_FLAG if expect else 0)
    if len(expect) != _EXPECT_SIZES.get(flags, 0):
        raise ValueError(f"a gate expects 4 bytes with the handshake and 2 without, unlike {transaction}")
    if len(send) > MAX_SEND or not 0 <= max_reply <= 0xFF or not all(0 <= us <= 0xFFFF * TICK_US for us in times_us):
        raise ValueError(
            f"a transaction sends up to {MAX_SEND} bytes, reads up to 255 and waits up to 655 ms at a time, "
            f"unlike {transaction}"
        )
    return _TRANSACTION.pack(len(send) | flags, max_reply, *map(_ticks, times_us)) + send + expect


def _ticks(time_us: int) -> int:
    return int(-(-time_us // TICK_US))


@lru_cache(maxsize=256)
def decode_batch(body: bytes) -> tuple[Transaction, ...]:
    """Raises ValueError unless the body is one or more whole transactions."""
    batch: list[Transaction] = []
    at = 0
    while at + _TRANSACTION.size <= len(body):
        flags, max_reply, *ticks = _TRANSACTION.unpack_from(body, at)
        length = flags & _GATE_FLAG - 1
        if length > MAX_SEND:
            raise ValueError("a command is too long")
        split = at + _TRANSACTION.size + length
        at = split + _EXPECT_SIZES.get(flags - length, 0)
        first_byte_us, gap_us, settle_us = (count * TICK_US for count in ticks)
        send, handshake = body[split - length : split], bool(flags & _HANDSHAKE_FLAG)
        batch.append(Transaction(send, max_reply, handshake, first_byte_us, gap_us, settle_us, body[split:at]))
    if at != len(body) or not batch:
        raise ValueError("a transaction is cut short")
    return tuple(batch)


def encode_exchange(pending: bytes, reply: bytes) -> bytes:
    return b"%c%c%b%b" % (len(pending), len(reply), pending, reply)


def decode_exchanges(body: bytes) -> list[Exchange]:
    """Raises ValueError unless the body is one or more whole exchanges."""
    exchanges = []
    at, size = 0, len(body)
    while at + 2 <= size:
        split = at + 2 + body[at]
        end = split + body[at + 1]
        # Made as a plain tuple is, since the class's own constructor would take most of the time.
        exchanges.append(tuple.__new__(Exchange, (body[at + 2 : split], body[split:end])))
        at = end
    if at != size or not exchanges:
        raise ValueError("an exchange is cut short")
    return exchanges


def encode_status(trip: Trip, fault_line: bool, thermistor_codes: Sequence[int]) -> bytes:
    return _STATUS.pack(trip, fault_line, *thermistor_codes)


def decode_status(body: bytes) -> Status:
    """Raises ValueError unless the body is a status."""
    if len(body) != _STATUS.size:
        raise ValueError("a status has the wrong length")
    fields = _STATUS.unpack(body)
    trip, fault_line, codes = _TRIPS.get(fields[0]), fields[1], fields[2:]
    if trip is None or fault_line > 1 or max(codes) >= ADC_FULL_SCALE:
        raise ValueError("a status holds an impossible value")
    return Status(not trip, trip, bool(fault_line), codes)


def encode_watch(watch: Watch) -> bytes:
    """Raises ValueError or struct.error for what the firmware would refuse."""
    _check_watch(watch)
    return _WATCH.pack(round(watch.lease_s * 1000), watch.monitors, _ticks(watch.first_byte_us), _ticks(watch.gap_us))


def decode_watch(body: bytes) -> Watch:
    """Raises ValueError for what the firmware would refuse."""
    if len(body) != _WATCH.size:
        raise ValueError("a watch has the wrong length")
    lease_ms, monitors, first_byte, gap = _WATCH.unpack(body)
    watch = Watch(lease_ms / 1000, monitors, first_byte * TICK_US, gap * TICK_US)
    _check_watch(watch)
    return watch


def _check_watch(watch: Watch) -> None:
    if not (SHORTEST_LEASE_S <= watch.lease_s <= LEASE_S and 0 <= watch.monitors <= MAX_MONITORS):
        raise ValueError(f"expected a lease of {SHORTEST_LEASE_S:g} to {LEASE_S:g} s and up to {MAX_MONITORS} monitors")


def decode_inspection(body: bytes) -> Inspection:
    """Raises ValueError unless the body is an inspection."""
    monitor, channel = body
    return Inspection(None if monitor == UNCHECKED else monitor, channel)


def encode_windows(windows: Sequence[ThermistorWindow]) -> bytes:
    """Raises ValueError unless there is one possible window for each channel."""
    _check_windows(windows)
    return _WINDOWS.pack(*(code for window in windows for code in window))


def decode_windows(body: bytes) -> list[ThermistorWindow]:
    """Raises ValueError unless there is one possible window for each channel."""
    if len(body) != _WINDOWS.size:
        raise ValueError("the windows have the wrong length")
    codes = _WINDOWS.unpack(body)
    windows = list(map(ThermistorWindow, codes[::2], codes[1::2]))
    _check_windows(windows)
    return windows


def _check_windows(windows: Sequence[ThermistorWindow]) -> None:
    if len(windows) != THERMISTOR_CHANNELS or not all(0 <= low <= high < ADC_FULL_SCALE for low, high in windows):
        raise ValueError(f"expected {THERMISTOR_CHANNELS} thermistor windows with 0 <= low <= high < {ADC_FULL_SCALE}")
