"""The commands and frames of the emulated chain. Codes are spelt out here, so that a slip in the driver's shows up."""

from functools import lru_cache

from drivers.isl94212 import frames
from drivers.isl94212.frames import Frame

VOLTAGES, TEMPERATURES, MIXED, WIRES, ALL, CONTINUOUS, SCAN_INHIBIT, MEASURE, IDENTIFY, SLEEP = range(1, 11)
NAK, ACK, FAILURE, WAKE, ENABLE, INHIBIT, RESET, CALCULATE, CHECK = 11, 12, *range(14, 21)
SCAN_S = {VOLTAGES: 849e-6, TEMPERATURES: 2959e-6, MIXED: 913e-6, WIRES: 0.0653, ALL: 0.0695, MEASURE: 2772e-6}
_BROADCASTS = {*range(VOLTAGES, MEASURE), SLEEP, WAKE, ENABLE, INHIBIT}
ACKED = {CONTINUOUS, SCAN_INHIBIT, ACK, ENABLE, INHIBIT, CALCULATE, CHECK}
READ_ALL = {(1, 0x0F): (0x00, 0x0C), (1, 0x1F): (0x10, 0x16), (2, 0x0F): (0x00, 0x06), (2, 0x1F): (0x10, 0x1D)}

word = lru_cache(maxsize=1024)(frames.encode_word)


def span(page: int, address: int) -> slice:
    """The registers that a read of this address brings back."""
    low, high = READ_ALL.get((page, address), (address, address))
    return slice(low, high + 1)


@lru_cache(maxsize=1024)
def parse(frame: bytes) -> Frame | None:
    """A chain command, or None if a chip would refuse it."""
    if len(frame) not in (3, 4) or not frames.crc_ok(frame):
        return None
    fields = frames.decode(frame)
    if fields.write != (len(frame) == 4) or (fields.write and fields.page == 3):
        return None
    if fields.device == 15 and not (fields.page == 3 and (fields.address in _BROADCASTS or fields.address == RESET)):
        return None
    return fields


@lru_cache(maxsize=1024)
def parse_alone(frame: bytes) -> Frame:
    """The W bit alone tells the chip how long the frame is. The host clocks zeros while it reads."""
    return frames.decode((frame + b"\0\0")[: 3 if frame[0] >> 7 else 2], alone=True)
