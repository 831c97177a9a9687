"""Virtual time. Tasks are greenlets that run one at a time, in the order of their waking, so a run repeats exactly."""

import heapq
import itertools
import time
from collections import deque
from collections.abc import Callable

from greenlet import getcurrent, greenlet

from bms.runtime import ThreadRuntime


class _Turn:
    """A task's place in the queue. It may be queued twice, by its timeout and by a wakeup; only the first counts."""

    __slots__ = ("taken", "task")

    def __init__(self, task: greenlet) -> None:
        self.task, self.taken = task, False


class VirtualWakeup:
    """A `Wakeup` on virtual time."""

    def __init__(self, runtime: "VirtualRuntime") -> None:
        self._runtime = runtime
        self._is_set = False
        self.waiting: _Turn | None = None

    def set(self) -> None:
        self._is_set = True
        self._runtime.wake(self)

    def wait(self, timeout_s: float) -> bool:
        if not self._is_set:
            self.waiting = _Turn(getcurrent())
            self._runtime.yield_for(timeout_s, self.waiting)
        was_set, self._is_set = self._is_set, False
        return was_set


class VirtualRuntime:
    """A `Runtime` that runs flat out, or at `speed` times real time. Use it from the thread that made it."""

    def __init__(self, speed: float | None = None) -> None:
        self.unix_offset_s = time.time()
        self._speed = speed
        self._now_s = self._slept_s = 0.0
        self._real_zero_s = time.monotonic()
        self._real_wakeup = ThreadRuntime().wakeup()
        self._queue: list[tuple[float, int, _Turn]] = []
        self._order = itertools.count()
        self._woken: deque[VirtualWakeup] = deque()
        self._running: _Turn | None = None
        self._main = getcurrent()
        self._killed: list[greenlet] = []

    def now_s(self) -> float:
        return self._now_s + self._slept_s

    def unix_s(self) -> float:
        return self.unix_offset_s + self.now_s()

    def slept_s(self) -> float:
        return self._slept_s

    def awake_s(self) -> float:
        """The PC's monotonic clock, which stands still while it is suspended."""
        return self._now_s

    def suspend(self, duration_s: float) -> None:
        """Let the world's time pass while no task runs. Call it from a task of its own."""
        self._slept_s += duration_s

    def sleep(self, duration_s: float) -> None:
        wake_s = self._now_s + duration_s if duration_s > 0 else self._now_s
        if self._speed is None and not self._woken and (not self._queue or wake_s < self._queue[0][0]):
            self._now_s = wake_s
        else:
            self.yield_for(duration_s, _Turn(getcurrent()))

    def wakeup(self) -> VirtualWakeup:
        return VirtualWakeup(self)

    def spawn(self, name: str, task: Callable[[], None]) -> None:
        self._enqueue(self._now_s, _Turn(greenlet(task, parent=self._main)))

    def kill_tasks(self) -> None:
        """End every other task where it stands, as SIGKILL would."""
        for _, _, turn in self._queue:
            # A greenlet that is freed unwinds its stack, and a killed process runs no `finally`.
            self._killed.append(turn.task)
            turn.taken = True
        self._queue.clear()

    def wake(self, wakeup: VirtualWakeup) -> None:
        """Note that a wakeup was set. The queue itself is left to its own thread."""
        self._woken.append(wakeup)
        if self._speed is not None:
            self._real_wakeup.set()

    def yield_for(self, duration_s: float, turn: _Turn) -> None:
        """Run other tasks until this turn comes up. A task that ends falls back into the main one's loop here."""
        self._enqueue(self._now_s + duration_s if duration_s > 0 else self._now_s, turn)
        while self._running is not turn:
            self._running = self._next_turn()
            if self._running is not turn:
                self._running.task.switch()

    def _enqueue(self, wake_s: float, turn: _Turn) -> None:
        heapq.heappush(self._queue, (wake_s, next(self._order), turn))

    def _next_turn(self) -> _Turn:
        while True:
            while self._woken:
                if (waiting := self._woken.popleft().waiting) and not waiting.taken:
                    self._enqueue(self._now_s, waiting)
            wake_s, _, turn = self._queue[0]
            if not turn.taken and self._speed is not None and self._woken_before(wake_s, self._speed):
                continue
            heapq.heappop(self._queue)
            if not turn.taken:
                turn.taken, self._now_s = True, max(wake_s, self._now_s)
                return turn

    def _woken_before(self, wake_s: float, speed: float) -> bool:
        early_s = self._real_zero_s + wake_s / speed - time.monotonic()
        if early_s < -1.0:
            # The computer cannot keep up; do not race to make it good later.
            self._real_zero_s -= early_s
        return early_s > 0.001 and self._real_wakeup.wait(early_s)


class HostRuntime:
    """A virtual runtime as the daemon sees it, on the PC's clock instead of the world's."""

    def __init__(self, world: VirtualRuntime) -> None:
        self.now_s, self.unix_s, self.slept_s = world.awake_s, world.unix_s, world.slept_s
        self.sleep, self.wakeup, self.spawn = world.sleep, world.wakeup, world.spawn
