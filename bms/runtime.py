"""Time and concurrency as the service uses them, so that a simulation can supply its own."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from firmware_bridge.link import Clock, SystemClock


class Wakeup(Protocol):
    """Wakes one waiting task."""

    def set(self) -> None:
        """Safe from any thread and from a signal handler. If nobody is waiting, the next wait returns at once."""

    def wait(self, timeout_s: float) -> bool:
        """Whether it was set, rather than the time running out."""


class Runtime(Clock, Protocol):
    """A monotonic clock with tasks that run side by side."""

    def unix_s(self) -> float:
        """The time of day, for labels only: it can step."""

    def slept_s(self) -> float:
        """How long the PC has been suspended in all, which `now_s` does not count."""

    def wakeup(self) -> Wakeup: ...

    def spawn(self, name: str, task: Callable[[], None]) -> None: ...


class _QueueWakeup:
    """On `SimpleQueue`, which unlike `Event` cannot deadlock a signal handler."""

    def __init__(self) -> None:
        self._signals: queue.SimpleQueue[None] = queue.SimpleQueue()

    def set(self) -> None:
        if self._signals.empty():
            self._signals.put(None)

    def wait(self, timeout_s: float) -> bool:
        with suppress(queue.Empty):
            self._signals.get(timeout=max(timeout_s, 0.0))
            return True
        return False


class ThreadRuntime(SystemClock):
    """Real time and real threads. A thread that is stuck does not keep the process alive."""

    def unix_s(self) -> float:
        return time.time()

    def slept_s(self) -> float:
        # In this order, a delay between the two readings can only shorten the result.
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()

    def wakeup(self) -> Wakeup:
        return _QueueWakeup()

    def spawn(self, name: str, task: Callable[[], None]) -> None:
        threading.Thread(target=task, name=name, daemon=True).start()
