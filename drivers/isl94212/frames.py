"""The chip's frames: bytes to fields and back."""

from collections.abc import Sequence
from typing import NamedTuple


def _remainders() -> bytes:
    """Every 15-bit number's remainder by x⁴ + x + 1, doubling the table for each bit."""
    table, power = b"\0", 1
    for _ in range(15):
        table += table.translate(bytes(value ^ power for value in range(256)))
        power = power << 1 ^ (0x13 if power & 8 else 0)
    return table


_REMAINDERS = _remainders()


class Frame(NamedTuple):
    """The fields of a frame. A segment has only the last two, and a stand-alone frame has no device."""

    device: int
    write: int
    page: int
    address: int
    data: int


def crc4(message: int) -> int:
    """The chip's check on up to 30 bits: their plain remainder, with no zeros appended as a textbook CRC would."""
    return _REMAINDERS[(message & 0x7FFF) ^ (message >> 15)]  # x¹⁵ leaves 1, so the halves fold


def crc_ok(frame: bytes) -> bool:
    """Whether a chain frame or segment ends in the right CRC."""
    bits = int.from_bytes(frame)
    return crc4(bits >> 4) == bits & 15


def _seal(message: int, size: int) -> bytes:
    return (message << 4 | crc4(message)).to_bytes(size)


def encode_command(device: int, page: int, address: int, argument: int = 0) -> bytes:
    """A chain read, or on page 3 a command."""
    return _seal(device << 16 | page << 12 | address << 6 | argument, 3)


def encode_word(device: int, page: int, address: int, data: int, *, write: bool = False) -> bytes:
    """A chain reply or write."""
    return _seal(device << 24 | write << 23 | page << 20 | address << 14 | data, 4)


def encode_segment(address: int, data: int) -> bytes:
    """A later part of a read-all reply."""
    return _seal(address << 14 | data, 3)


def encode_block(device: int, page: int, low: int, values: Sequence[int]) -> bytes:
    """The reply for registers from `low` up, which come highest first."""
    address = low + len(values) - 1
    bits = int.from_bytes(encode_word(device, page, address, values[-1]))
    for value in values[-2::-1]:
        address -= 1
        message = address << 14 | value
        bits = bits << 24 | (message << 4 | _REMAINDERS[(message & 0x7FFF) ^ (message >> 15)])
    return bits.to_bytes(3 * len(values) + 1)


def encode_alone_command(page: int, address: int, argument: int = 0) -> bytes:
    """A stand-alone read, or on page 3 a command."""
    return (page << 12 | address << 6 | argument).to_bytes(2)


def encode_alone_write(page: int, address: int, data: int) -> bytes:
    """A stand-alone write."""
    return (1 << 23 | page << 20 | address << 14 | data).to_bytes(3)


def decode(frame: bytes, *, alone: bool = False) -> Frame:
    """The fields of a command, write or reply, whatever its CRC."""
    bits = int.from_bytes(frame) >> (0 if alone else 4)
    width = 6 if len(frame) == (2 if alone else 3) else 14
    head = bits >> width
    return Frame(head >> 10, head >> 9 & 1, head >> 6 & 7, head & 63, bits & (1 << width) - 1)


def decode_segment(segment: bytes) -> Frame:
    """The address and data of a segment, whatever its CRC."""
    bits = int.from_bytes(segment) >> 4
    return Frame(0, 0, 0, bits >> 14, bits & 0x3FFF)


def decode_block(reply: bytes, device: int, page: int, addresses: Sequence[int]) -> tuple[int, ...] | None:
    """The registers in a reply, lowest address first; None unless each part has the right CRC and origin."""
    if len(reply) != 3 * len(addresses) + 1:
        return None
    bits = int.from_bytes(reply)
    values = []
    for address in addresses[:-1]:
        message = bits >> 4 & 0xFFFFF
        if message >> 14 != address or _REMAINDERS[(message & 0x7FFF) ^ (message >> 15)] != bits & 15:
            return None
        values.append(message & 0x3FFF)
        bits >>= 24
    if bits >> 18 != device << 10 | page << 6 | addresses[-1] or crc4(bits >> 4) != bits & 15:
        return None
    return (*values, bits >> 4 & 0x3FFF)
