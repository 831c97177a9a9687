"""Joins a driver to an emulator within one process."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from firmware_bridge.link import Clock, PortError


class Emulator(Protocol):
    """An instrument as its wire sees it. It has no clock and does no I/O."""

    plugged: bool
    """False while its port does not exist."""

    def connect(self, now_s: float) -> list[tuple[float, bytes]]:
        """The host has opened the port. Returns (time due, bytes) for anything sent unasked, such as boot noise."""

    def receive(self, data: bytes, now_s: float) -> list[tuple[float, bytes]]:
        """Take bytes from the host. Returns (time due, bytes) for each piece of the reply, in order."""


class ManualClock:
    """A clock for one thread, in which sleeping takes no real time."""

    def __init__(self, start_s: float = 0.0) -> None:
        self._now_s = start_s

    def now_s(self) -> float:
        return self._now_s

    def sleep(self, duration_s: float) -> None:
        self._now_s += max(duration_s, 0.0)


class EmulatedPort:
    """A `Port` to an emulator. As on a serial line, a reply that is still on its way survives reopening.

    `catch_up` is called with the time before the emulator is, so that whatever stands behind it can advance.
    """

    def __init__(self, emulator: Emulator, clock: Clock, catch_up: Callable[[float], None] = lambda _: None) -> None:
        self._emulator, self._clock, self._catch_up = emulator, clock, catch_up
        self._incoming: deque[tuple[float, bytes]] = deque()
        self._open = False

    def open(self) -> None:
        now_s = self._clock.now_s()
        self._catch_up(now_s)
        self._open = True
        self._check()
        self._incoming = deque(piece for piece in self._incoming if piece[0] > now_s)
        self._incoming.extend(self._emulator.connect(now_s))

    def close(self) -> None:
        self._open = False

    def write(self, data: bytes) -> None:
        now_s = self._clock.now_s()
        self._catch_up(now_s)
        self._check()
        self._incoming.extend(self._emulator.receive(data, now_s))

    def read(self, timeout_s: float) -> bytes:
        self._check()
        wait_s = self._incoming[0][0] - self._clock.now_s() if self._incoming else math.inf
        if wait_s > timeout_s:
            if timeout_s:
                self._clock.sleep(timeout_s)
            return b""
        if wait_s > 0:
            self._clock.sleep(wait_s)
        return self._incoming.popleft()[1]

    def _check(self) -> None:
        if not self._emulator.plugged:
            self._open = False
            raise PortError("the emulated port is unplugged")
        if not self._open:
            raise PortError("the emulated port is closed")
