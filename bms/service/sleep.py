"""Keeps the PC awake during a run, and notices when it has slept all the same."""

import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress

from bms.control.readings import Finding
from bms.runtime import Runtime, ThreadRuntime

# Far more than the error of reading two clocks in turn, and less than any PC needs to suspend and wake.
_LEAST_SLEEP_S = 0.5
# Closing a laptop's lid overrides a lock on sleep alone. The second is for a user who may not lock the lid.
_LOCKS = ("sleep:handle-lid-switch", "sleep")


class SleepDetector:
    """The monotonic clock stands still while the PC is suspended, so control cannot see a sleep in its readings."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._slept_s = runtime, runtime.slept_s()

    def __call__(self) -> list[Finding]:
        """The sleep since the last call, if there was one."""
        slept_s = self._runtime.slept_s() - self._slept_s
        if slept_s < _LEAST_SLEEP_S:
            return []
        self._slept_s += slept_s
        message = f"the PC was asleep for {slept_s:.0f} s, and nothing watched the pack; switch automatic suspend off"
        return [Finding("pc-sleep", message, value=round(slept_s, 1))]


class SleepInhibitor:
    """Holds a logind lock through `systemd-inhibit`, from a thread of its own. The lock goes with this process."""

    def __init__(self, bench: str, post: Callable[..., None]) -> None:
        self.warning = ""
        """Why the PC may sleep although a run is open."""
        self._bench, self._post = bench, post
        self._wanted = False
        self._changed = ThreadRuntime().wakeup()
        threading.Thread(target=self._work, name="inhibitor", daemon=True).start()

    def want(self, awake: bool) -> None:
        """Take or release the lock. It never blocks."""
        if awake != self._wanted:
            self._wanted = awake
            self._changed.set()

    def _work(self) -> None:
        while True:
            self._changed.wait(3600.0)
            if not self._wanted:
                continue
            problem = self._hold(_LOCKS[0]) and self._hold(_LOCKS[1])
            if problem and self._wanted:
                self._warn(f"this PC cannot be kept awake ({problem}); if it sleeps, the run ends on a fault")
            while problem and self._wanted:
                self._changed.wait(3600.0)
            self.warning = ""

    def _hold(self, lock: str) -> str:
        """Hold `lock` for as long as it is wanted. Returns why it could not be taken or kept."""
        # `cat` echoes once the lock is held, and ends when its input is closed.
        command = [
            "systemd-inhibit",
            f"--what={lock}",
            "--who=bench-bms",
            f"--why=A run is open on {self._bench}",
            "cat",
        ]
        pipe = subprocess.PIPE
        try:
            holder = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, bufsize=0, start_new_session=True)
        except OSError as error:
            return f"systemd-inhibit: {error.strerror}"
        with holder:
            assert holder.stdin and holder.stdout and holder.stderr
            with suppress(BrokenPipeError):
                holder.stdin.write(b"\n")
            if not holder.stdout.readline():
                return holder.stderr.read(200).decode(errors="replace").strip() or "systemd-inhibit failed"
            if lock != _LOCKS[0]:
                self._warn("this PC is kept awake, but closing its lid may still put it to sleep")
            while self._wanted and holder.poll() is None:
                self._changed.wait(5.0)
            return "" if holder.poll() is None else "systemd-inhibit has ended"

    def _warn(self, message: str) -> None:
        self.warning = message
        self._post("warning", name="may-sleep", message=message, cell=None)
