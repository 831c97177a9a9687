"""A daemon and an emulator as real processes, for tests and benchmarks."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

from bms.client import Client, UnreachableError

BMS = [sys.executable, "-m", "bms"]


def hear_every_signal():
    """Undo what nohup or a shell's `&` passes on to the processes that a test starts."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
        if signal.getsignal(number) == signal.SIG_IGN:
            # A handler, unlike SIG_IGN, is not inherited across exec. This process goes on ignoring the signal.
            signal.signal(number, lambda *_: None)


def wait_for(condition, timeout_s=60):
    """The first true result. The limit only keeps a broken test from hanging."""
    deadline_s = time.monotonic() + timeout_s
    while time.monotonic() < deadline_s:
        with suppress(UnreachableError, FileNotFoundError):
            if result := condition():
                return result
        time.sleep(0.02)
    raise TimeoutError("the condition never came true")


class Bench:
    """Everything lies in `folder`. Use it in a `with` block, which ends its processes."""

    def __init__(self, folder):
        self.folder, self.config, self.socket = folder, folder / "bench.toml", folder / "bms.sock"
        self.daemon = None
        self._processes = []

    def __enter__(self):
        hear_every_signal()
        self.folder.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *_):
        # The daemon first, or it could follow a dead emulator's link to a pty that is now another bench's.
        for process in sorted(self._processes, key=lambda process: "emulate" in process.args):
            process.kill()
            process.wait()

    def spawn(self, *arguments, log="log.txt", environment=None):
        with (self.folder / log).open("a") as file:
            journal = "{0.st_dev}:{0.st_ino}".format(os.fstat(file.fileno()))
            environment = os.environ | {"JOURNAL_STREAM": journal} | (environment or {})
            # These daemons must not take a lock on this computer's sleep.
            environment["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={self.folder}/no-bus"
            self._processes.append(subprocess.Popen([*BMS, *map(str, arguments)], stderr=file, env=environment))
        return self._processes[-1]

    def emulate(self, *options):
        process = self.spawn("emulate", "--dir", self.folder, *options, log="emulator.txt")
        wait_for(self.config.exists)
        return process

    def run(self, *options, environment=None):
        self.daemon = self.spawn("run", "--config", self.config, *options, environment=environment)
        wait_for(lambda: self.daemon.poll() is not None or not self.ask("status")["problems"])
        assert self.daemon.poll() is None, self.log()

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()

    def charge(self, **plan):
        self.ask("start", **plan)
        wait_for(lambda: self.truth()["current_a"] > 0.5 and any(self.truth()["bleeding"]))

    def ask(self, verb, **arguments):
        with Client(self.socket) as client:
            return client.request(verb, **arguments)

    def command(self, *arguments):
        line = [*BMS, *map(str, arguments), "--config", str(self.config)]
        return subprocess.run(line, capture_output=True, text=True, timeout=60)

    def truth(self):
        return json.loads((self.folder / "truth.json").read_text())

    def settled_truth(self):
        """The truth once the emulator has had half a second of its own for the current to die away."""
        until_s = time.monotonic() + 0.5
        return wait_for(lambda: (truth := self.truth())["monotonic_s"] > until_s and truth)

    def log(self):
        return (self.folder / "log.txt").read_text()
