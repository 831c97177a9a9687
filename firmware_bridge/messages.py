"""What the host and the bridge say to each other, apart from how it is framed."""

from enum import IntEnum
from typing import NamedTuple

THERMISTOR_CHANNELS = 12
ADC_FULL_SCALE = 4096
LEASE_S = 3.0
"""The longest lease, and the only one that firmware 1.0 gives."""
SHORTEST_LEASE_S = 1.0


class BridgeError(Exception):
    """The bridge did not give a valid answer, retries included."""


class BridgeRebootedError(BridgeError):
    """The bridge has restarted since the handshake: its interlock is open and its limits are gone."""


class ChainUncheckedError(BridgeError):
    """The bridge gave no lease, because a monitor did not tell it whether it has a fault."""


class Transaction(NamedTuple):
    """One whole SPI exchange, timed by the bridge.

    With `handshake` (a chain), the bridge first collects anything pending, sends the command, waits up to
    `first_byte_us` for DATA READY, and reads until it has stayed high for `gap_us` or `max_reply` bytes have come.
    Without it (a stand-alone chip), it clocks exactly `max_reply` bytes after the command. Then it waits `settle_us`.

    With `expect` it is a gate: the rest of its batch runs only if the reply ends in that word, which is four bytes
    for a chain and two for a stand-alone chip.
    """

    send: bytes
    max_reply: int = 0
    handshake: bool = True
    first_byte_us: int = 0
    gap_us: int = 0
    settle_us: int = 0
    expect: bytes = b""

    def passes(self, reply: bytes) -> bool:
        """Whether the batch goes on after this reply. The two top bits of a stand-alone chip's word mean nothing."""
        if self.handshake or not self.expect:
            return reply.endswith(self.expect)
        return len(reply) >= len(self.expect) and not (int.from_bytes(reply) ^ int.from_bytes(self.expect)) & 0x3FFF


class Exchange(NamedTuple):
    """What one transaction brought back: bytes found waiting before the command, and bytes that followed it."""

    pending: bytes
    reply: bytes


class Trip(IntEnum):
    """Why the interlock is open. The first cause is kept until the host arms it again."""

    NONE = 0
    RESET = 1
    HOST = 2
    LEASE = 3
    FAULT_LINE = 4
    THERMISTOR = 5
    MONITOR = 6


class Status(NamedTuple):
    """The bridge's own view, with one 12-bit code for each thermistor channel."""

    interlock_closed: bool
    trip: Trip
    fault_line: bool
    thermistor_codes: tuple[int, ...]


class Watch(NamedTuple):
    """The lease's length, and the monitors that the bridge is to ask for faults before it gives one."""

    lease_s: float = LEASE_S
    monitors: int = 0
    first_byte_us: int = 0
    gap_us: int = 0


class Inspection(NamedTuple):
    """A monitor that tells the bridge of a fault now, and the thermistor channel that last opened the interlock.

    Both count from 1, and are 0 for none. `monitor` is None if one gave no clear answer.
    """

    monitor: int | None
    channel: int


class ThermistorWindow(NamedTuple):
    """A code below `low` or above `high` opens the interlock. The default leaves a channel unwatched."""

    low: int = 0
    high: int = ADC_FULL_SCALE - 1
