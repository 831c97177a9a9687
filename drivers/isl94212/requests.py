"""Commands, writes and reads as bridge transactions, in a chain's frames or a stand-alone chip's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from drivers.isl94212 import frames
from drivers.isl94212.registers import COMMAND_PAGE, SETUP_PAGE, Command, Register
from firmware_bridge.messages import Exchange, Transaction

Values = tuple[int, ...]

# The longest wait for a reply at 500 kHz, by number of devices.
_FIRST_BYTE_US = (330, 330, 330, 510, 700, 950, 1250, 1610, 2070, 2620, 3280, 4070, 5170, 6270, 7810)
_GAP_US, _IDLE_US = 68, 18
_MARGIN = 1.2
_STRAY_BYTES = 4
"""Room for a fault report or a Communications Failure in front of the reply that was asked for."""


@dataclass(slots=True, eq=False)
class Request:
    """Something to send, and how to read its answer: values, or None if there is no good one.

    If `confirmed`, an answer further than `slack` codes from `trusted`, the last one believed, has to be repeated.
    """

    transactions: tuple[Transaction, ...]
    parse: Callable[[Sequence[Exchange]], Values | None]
    confirmed: bool = False
    slack: int = 0
    trusted: Values | None = None
    heard: list[Exchange] | None = None
    """The last reply, of which `answer` is the meaning. Most repeat, and comparing is cheaper than decoding."""
    answer: Values | None = None


def words(reply: bytes) -> list[frames.Frame]:
    """The good 4-byte frames in a reply. Zeros pass the CRC but are no frame."""
    parts = (reply[start : start + 4] for start in range(0, len(reply) - 3, 4))
    return [frames.decode(part) for part in parts if any(part) and frames.crc_ok(part)]


def _unanswered(_: Sequence[Exchange]) -> Values:
    return ()


def _acknowledgement(exchanges: Sequence[Exchange]) -> Values | None:
    """A faulted device may send its fault report in place of an ACK."""
    found = {(word.page, word.address) for word in words(exchanges[0].reply)}
    if (COMMAND_PAGE, Command.NAK) in found or (COMMAND_PAGE, Command.COMMS_FAILURE) in found:
        return None
    return () if (COMMAND_PAGE, Command.ACK) in found or (SETUP_PAGE, Register.FAULT_STATUS) in found else None


def _identity(position: int, exchanges: Sequence[Exchange]) -> Values | None:
    for word in words(exchanges[0].reply):
        if word[:4] == (0, 0, COMMAND_PAGE, Command.IDENTIFY) and word.data & 0x2FFF == 0x2000 | position << 8:
            return (word.data >> 12,)
    return None


def _block(device: int, page: int, addresses: Sequence[int], exchanges: Sequence[Exchange]) -> Values | None:
    reply, size = exchanges[0].reply, 3 * len(addresses) + 1
    for start in range(0, len(reply) - size + 1, 4):
        if values := frames.decode_block(reply[start : start + size], device, page, addresses):
            return values
    return None


def _singles(exchanges: Sequence[Exchange]) -> Values | None:
    values = [(reply[0] << 8 | reply[1]) & 0x3FFF for _, reply in exchanges if len(reply) == 2]
    return tuple(values) if len(values) == len(exchanges) else None


class Requests:
    """Builds requests for a chain of some length and clock."""

    def __init__(self, devices: int, clock_khz: float) -> None:
        self.devices, self.alone = devices, devices == 1
        self.slowness = round(500 / clock_khz)
        self._scale = self.slowness * _MARGIN
        self.first_byte_us = round(_FIRST_BYTE_US[devices] * self._scale)
        self.gap_us = round(_GAP_US * self._scale)

    def order(self, device: int, command: Command, settle_us: int = 0) -> Request:
        """A command whose reply, if any, is of no use."""
        if self.alone:
            frame = frames.encode_alone_command(COMMAND_PAGE, command)
            return Request((Transaction(frame, handshake=False, settle_us=settle_us),), _unanswered)
        frame = frames.encode_command(device, COMMAND_PAGE, command)
        travel_us = round((70 + 3 * self.devices) * self._scale)
        return Request((Transaction(frame, settle_us=settle_us + travel_us),), _unanswered)

    def command(self, device: int, command: Command, settle_us: int = 0, wait_us: int = 0) -> Request:
        """A command that a chain acknowledges, up to `wait_us` later than usual."""
        if self.alone:
            return self.order(device, command, settle_us + wait_us)
        frame = frames.encode_command(device, COMMAND_PAGE, command)
        return Request(self._answered(frame, 4 + _STRAY_BYTES, settle_us, wait_us), _acknowledgement)

    def identify(self, step: int) -> Request:
        """One step of Identify. A device's own step gives its kind, middle or top."""
        frame = frames.encode_command(0, COMMAND_PAGE, Command.IDENTIFY, step)
        return Request(
            self._answered(frame, 4 + _STRAY_BYTES), partial(_identity, step) if 2 <= step <= 14 else _acknowledgement
        )

    def write(self, device: int, address: int, value: int) -> Request:
        """A write to page 2."""
        if self.alone:
            frame = frames.encode_alone_write(SETUP_PAGE, address, value)
            return Request((Transaction(frame, handshake=False),), _unanswered)
        frame = frames.encode_word(device, SETUP_PAGE, address, value, write=True)
        return Request(self._answered(frame, 4 + _STRAY_BYTES), _acknowledgement)

    def read(
        self,
        device: int,
        page: int,
        what: int | Sequence[int],
        *,
        slack: int = 0,
        confirmed: bool = True,
        spare: int = 0,
    ) -> Request:
        """One register, or several (in a chain, a read-all block), with room for `spare` more stray frames."""
        addresses = [what] if isinstance(what, int) else what
        if self.alone:
            singles = (Transaction(frames.encode_alone_command(page, at), 2, handshake=False) for at in addresses)
            return Request(tuple(singles), _singles, confirmed, slack)
        frame = frames.encode_command(device, page, what if isinstance(what, int) else what[0] | 0x0F)
        parse = partial(_block, device, page, addresses)
        return Request(self._answered(frame, 3 * len(addresses) + 1 + spare * _STRAY_BYTES), parse, confirmed, slack)

    def gate(self, device: int, address: int, value: int) -> Request:
        """A read of page 2 that ends its batch unless the register holds this value."""
        read = self.read(device, SETUP_PAGE, address, confirmed=False)
        word = value.to_bytes(2) if self.alone else frames.encode_word(device, SETUP_PAGE, address, value)
        return Request((read.transactions[0]._replace(expect=word),), read.parse)

    def _answered(self, frame: bytes, size: int, settle_us: int = 0, wait_us: int = 0) -> tuple[Transaction]:
        after_us = settle_us + round(_IDLE_US * self._scale)
        return (Transaction(frame, size + _STRAY_BYTES, True, self.first_byte_us + wait_us, self.gap_us, after_us),)
