"""The user's hooks: one for faults, and one for every event that is worth a message."""

import json
import math
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bms.errors import BmsError, RefusedError
from bms.files.text import printable, read_bytes
from bms.wording.events import describe_event

FAILURE_FILE = "hook-failure.json"
_RUNNER = Path(__file__).with_name("hook_runner.py")
# A warning that comes and goes must not fill the user's phone, nor a hook that hangs the process table.
_REPEAT_S = 600.0
_MAX_RUNNING = 16
_MAX_VARIABLE_CHARACTERS = 4000
_FAILURE_POLL_S = 5.0
_LAUNCH_S = 1.0

Event = Mapping[str, Any]


class Hook(NamedTuple):
    """A program and its arguments, and the events that it is run for. `name` is "fault hook" or "event hook"."""

    name: str
    command: Sequence[str]
    events: Sequence[str]
    timeout_s: float
    state_dir: Path

    def launch(self, event: Event) -> subprocess.Popen[bytes]:
        """Start it, without a shell. It outlives this process, up to its time limit. Raises OSError or ValueError."""
        kind = event["event"]
        name = event.get("name") or event.get("outcome") or kind
        values = {
            "EVENT": kind,
            "NAME": name,
            "FAULT": name if kind in ("fault", "test") else "",
            "MESSAGE": event.get("message") or ": ".join(filter(None, (describe_event(event), event.get("reason")))),
            "CELL": event.get("cell") or "",
            "PACK": event["pack"],
            "BENCH": event["bench"],
        }
        variables = {
            f"BMS_{key}": str(value).replace("\0", " ")[:_MAX_VARIABLE_CHARACTERS] for key, value in values.items()
        }
        title, failure_file = f"the {self.name} for {name}", self.state_dir / FAILURE_FILE
        # A file in memory, unlike a pipe, holds any event whole for a hook that reads it late or never.
        with os.fdopen(os.memfd_create("event"), "w+b") as given:
            given.write(json.dumps(event).encode() + b"\n")
            given.seek(0)
            return subprocess.Popen(
                [sys.executable, "-I", "-S", _RUNNER, title, str(self.timeout_s), failure_file, *self.command],
                stdin=given,
                stdout=subprocess.PIPE,
                env=os.environ | variables,
                start_new_session=True,
            )


class Hooks:
    """Hears the daemon's events, and never makes it wait. `about` is added to each; `post` logs how a hook did."""

    def __init__(self, hooks: Sequence[Hook], about: Mapping[str, object], post: Callable[..., None]) -> None:
        self.last_failure: Mapping[str, object] | None = None
        """Its `message` and `unix_s`. It stands until a test alert passes."""
        self._hooks, self._about, self._post = [hook for hook in hooks if hook.command], about, post
        self._running: list[tuple[threading.Thread, threading.Event]] = []
        self._warned_s: dict[object, float] = {}
        self._failed_unix_s = 0.0
        self._testing, self._closed = threading.Lock(), threading.Event()
        if self._hooks:
            threading.Thread(target=self._follow_saved_failure, name="hook-failure", daemon=True).start()

    def __call__(self, event: Event) -> None:
        hooks = [hook for hook in self._hooks if event["event"] in hook.events]
        if not hooks or self._is_repeat(event):
            return
        self._running = [(thread, launched) for thread, launched in self._running if thread.is_alive()]
        for hook in hooks:
            if event["event"] != "fault" and len(self._running) >= _MAX_RUNNING:
                self._fail(f"the {hook.name} for {event['event']} was not run: {_MAX_RUNNING} are running already")
                continue
            launched = threading.Event()
            thread = threading.Thread(target=self._run, args=(hook, event, launched), name="hook", daemon=True)
            self._running.append((thread, launched))
            thread.start()

    def test(self) -> None:
        """Run every hook with a `test` event, and wait. Raises `RefusedError` unless all of them succeed."""
        if not self._hooks:
            raise RefusedError("there is no hook; set service.event_hook or service.fault_hook, and restart the daemon")
        if not self._testing.acquire(blocking=False):
            raise RefusedError("a test alert is under way already")
        try:
            event = {"event": "test", "name": "test", "message": "this is a test; nothing is wrong", "cell": None}
            problems = [self._run(hook, event, threading.Event()) for hook in self._hooks]
        finally:
            self._testing.release()
        if any(problems):
            raise RefusedError("; ".join(filter(None, problems)))
        self.last_failure, self._failed_unix_s = None, time.time()
        with suppress(OSError):
            (self._hooks[0].state_dir / FAILURE_FILE).unlink()

    def close(self, grace_s: float) -> None:
        """See that each hook has been started, and give them `grace_s` in all. The slower ones go on alone."""
        self._closed.set()
        start_s = time.monotonic()
        for thread, launched in self._running:
            launched.wait(start_s + _LAUNCH_S - time.monotonic())
            thread.join(max(start_s + grace_s - time.monotonic(), 0.0))

    def _is_repeat(self, event: Event) -> bool:
        if event["event"] != "warning":
            return False
        now_s, key = event["clock_s"], (event.get("name") or event["message"], event.get("cell"))
        self._warned_s = {old: time_s for old, time_s in self._warned_s.items() if now_s - time_s < _REPEAT_S}
        repeated = key in self._warned_s
        self._warned_s.setdefault(key, now_s)
        return repeated

    def _run(self, hook: Hook, event: Event, launched: threading.Event) -> str:
        title = f"the {hook.name} for {event.get('name') or event['event']}"
        try:
            runner = hook.launch({**event, **self._about})
        except (OSError, ValueError) as error:
            return self._fail(f"{title} could not be run: {error}")
        finally:
            launched.set()
        answer = runner.communicate()[0].decode(errors="replace")
        if answer != "\n":
            return self._fail(answer.strip() or f"{title} was cut off")
        self._post("hook", message=f"{title} ran")
        return ""

    def _fail(self, message: str) -> str:
        self._remember(message, time.time())
        self._post("error", message=message)
        return message

    def _remember(self, message: str, unix_s: float) -> None:
        self.last_failure, self._failed_unix_s = {"message": printable(message), "unix_s": round(unix_s, 3)}, unix_s

    def _follow_saved_failure(self) -> None:
        """A hook can fail after the daemon that started it has gone, as the alert for its death does."""
        while not self._closed.is_set():
            with suppress(BmsError, ValueError, KeyError, TypeError, RecursionError):
                saved = json.loads(read_bytes(self._hooks[0].state_dir / FAILURE_FILE, 10_000))
                if self._failed_unix_s < saved["unix_s"] < math.inf:
                    self._remember(str(saved["message"]), saved["unix_s"])
            self._closed.wait(_FAILURE_POLL_S)
