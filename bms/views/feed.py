"""Follows one daemon across its restarts, and is the one place where the views judge whether it is still heard."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from bms.client import Client
from bms.errors import BmsError
from bms.runs.reader import Run
from bms.views.history import History
from bms.wording.events import event_line
from bms.wording.phrases import Line

# The daemon sends a status at least every 1.6 s, even when its scan loop is stuck.
SILENT_S = 3.0
_RETRY_S = 0.5
_EVENTS_KEPT = 100

Status = Mapping[str, Any]


class Snapshot(NamedTuple):
    """What a feed knows of its daemon at one moment.

    `status` is None unless the daemon is in contact; `last` is whatever it said last, `silent_s` ago.
    `shut_down` is whether it then ended in order, with everything confirmed off.
    `now_s`, `charge_start_s` and the events' times are on the bench's clock, continued across restarts.
    `config` is the file by which the user named the bench, if any.
    """

    status: Status | None
    last: Status | None
    silent_s: float
    problem: str
    shut_down: bool
    now_s: float
    charge_start_s: float | None
    events: tuple[tuple[float, Line], ...]
    config: Path | None


class Feed:
    """Collects a daemon's messages. One thread calls `receive` and `lose_contact`; any may call `snapshot`."""

    def __init__(
        self, history: History | None = None, clock: Callable[[], float] = time.monotonic, config: Path | None = None
    ) -> None:
        self.settled = threading.Event()
        """Set once the first attempt to reach the daemon has succeeded or failed."""
        self._history, self._clock, self._config = history, clock, config
        self._lock = threading.Lock()
        self._last: Status | None = None
        self._connected = self._shut_down = False
        self._problem = "connecting to the daemon"
        self._heard_s, self._bench_s, self._offset_s = clock(), 0.0, 0.0
        self._events: deque[tuple[float, Line]] = deque(maxlen=_EVENTS_KEPT)
        self._run_path: str | None = None
        self._run_opened = False
        self._start_s: float | None = None

    def snapshot(self) -> Snapshot:
        """What is known now."""
        with self._lock:
            silent_s = self._clock() - self._heard_s
            live = self._connected and silent_s <= SILENT_S
            return Snapshot(
                self._last if live else None,
                self._last,
                silent_s,
                "" if live else "the daemon has gone quiet" if self._connected else self._problem,
                self._shut_down,
                self._bench_s + (0.0 if live else silent_s),
                self._start_s,
                tuple(self._events),
                self._config,
            )

    def receive(self, message: Mapping[str, Any]) -> None:
        """Take in one message of a subscription."""
        if "status" in message:
            self._receive_status(message["status"])
        elif "event" in message and (line := event_line(message["event"])):
            with self._lock:
                self._shut_down |= message["event"]["event"] == "shutdown"
                self._log(message["event"]["clock_s"] + self._offset_s, line)

    def lose_contact(self, problem: str) -> None:
        """Note that the daemon cannot be reached, and why."""
        with self._lock:
            if self._connected:
                self._log(self._bench_s, Line("lost contact with the daemon", "warn"))
                if self._history:
                    self._history.add(self._bench_s, None)
            self._connected, self._problem = False, problem
        self.settled.set()

    def _log(self, time_s: float, line: Line) -> None:
        # A command's effects carry the time of the scan before it, so times are kept from running backwards.
        self._events.append((max(time_s, self._events[-1][0]) if self._events else time_s, line))

    def _receive_status(self, status: Status) -> None:
        if not self._connected:
            self._shut_down = False
            self._offset_s = self._bench_s + self._clock() - self._heard_s - status["clock_s"]
        bench_s = status["clock_s"] + self._offset_s
        earlier = self._follow_run(status, bench_s)
        with self._lock:
            for time_s, line in earlier:
                self._log(time_s, line)
            if self._last and not self._connected:
                self._log(bench_s, Line(f"in contact again; the state is {status['state']}"))
            self._last, self._connected, self._heard_s, self._bench_s = status, True, self._clock(), bench_s
            if self._history:
                self._history.add(bench_s, status)
        self.settled.set()

    def _follow_run(self, status: Status, bench_s: float) -> list[tuple[float, Line]]:
        """Follow each new run. Returns the events of one that began before this view did."""
        charge = status["charge"] or status["last_charge"] or {}
        if charge.get("run") == self._run_path and (self._run_opened or not status["charge"]):
            return []
        self._run_path, self._run_opened = charge.get("run"), False
        self._start_s = start_s = bench_s - charge.get("duration_s", 0.0)
        # The run may be another user's, or not written yet. The views then do with the status alone.
        with suppress(BmsError, OSError):
            run = Run(Path(str(self._run_path)))
            self._run_opened = True
            if self._last is None:
                if not status["charge"]:
                    self._start_s = start_s = min(start_s, bench_s - (time.time() - run.manifest.started_unix_s))
                if self._history:
                    threading.Thread(target=self._history.recall, args=(run, start_s, bench_s), daemon=True).start()
                timed = (event for event in run.events() if isinstance(event.get("time_s"), float | int))
                return [(start_s + event["time_s"], line) for event in timed if (line := event_line(event))]
        return []


@contextmanager
def following(socket: Path, feed: Feed) -> Iterator[Feed]:
    """Keep `feed` subscribed from a thread, trying again for as long as the block lasts."""
    done = threading.Event()

    def work() -> None:
        while not done.is_set():
            try:
                with Client(socket, timeout_s=SILENT_S) as daemon:
                    for message in daemon.subscribe():
                        if done.is_set():
                            return
                        feed.receive(message)
            except BmsError as error:
                feed.lose_contact(str(error))
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                feed.lose_contact(f"the daemon's status is not understood ({error!r}); is it from another release?")
            done.wait(_RETRY_S)

    threading.Thread(target=work, name="feed", daemon=True).start()
    try:
        feed.settled.wait(1.0)
        yield feed
    finally:
        done.set()
