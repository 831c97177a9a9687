"""Runs the manual's commands as a reader would, with emulators in place of a bench."""

import subprocess
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from bms.client import Client
from bms.errors import InputError
from bms.files.links import find_config, socket_path
from drivers.emulators.wire import EmulatedPort
from tests.docs.manual import typed
from tests.doctor.rig import Clinic
from tests.service.processes import wait_for
from tests.views.patient import WAIT_S, lengthen_waits


class Step(NamedTuple):
    """A command as the manual writes it, a part of what it must print, its exit code, and its placeholders' values."""

    line: str
    prints: str = ""
    code: int = 0
    values: dict[str, str] | None = None


class Reader:
    """Works in the bench's folder. Daemons and emulators are real processes, and the rest run in this one."""

    def __init__(self, bms, bench, monkeypatch):
        self.bench, self._bms, self._monkeypatch = bench, bms, monkeypatch
        monkeypatch.chdir(bench.folder)
        monkeypatch.setenv("XDG_STATE_HOME", str(bench.folder))
        lengthen_waits(monkeypatch)
        for name in ("_DAEMON_ANSWER_S", "_DAEMON_CONFIRM_S"):
            monkeypatch.setattr(f"bms.cli.safe_off.{name}", WAIT_S)

    def run(self, step):
        program, *words = typed(step.line, **step.values or {})
        if program != "bms":
            subprocess.run(step.line, shell=True, check=True)
        elif words[0] == "emulate":
            self.bench.spawn(*words, log="emulator.txt")
            wait_for(self.bench.config.exists, WAIT_S)
        elif words[0] == "run":
            # The patch above does not reach another process, so this one must find its configuration here.
            assert "--simulate" in words or self.bench.config.exists()
            self.bench.daemon = self.bench.spawn(*words)
            config = Path(words[words.index("--config") + 1]) if "--config" in words else None
            wait_for(lambda: self._is_ready(config), WAIT_S)
        else:
            done = self._bms(*words)
            assert (step.line, done.code) == (step.line, step.code), done.out + done.err
            assert done.out and step.prints in done.out, (step.line, done.out)

    def end_daemon(self):
        self.bench.daemon.terminate()
        self.bench.daemon.wait(WAIT_S)

    def plug_in_emulators(self):
        """Give `bms doctor` a virtual bench in place of its ports, and an operator who agrees to every test.

        The bench is on virtual time, because the doctor rightly fails a bench that stalls, as a loaded machine does.
        """
        clinic, patch = Clinic(self.bench.folder, cells=24), self._monkeypatch.setattr
        for name, end in (("SerialPort", clinic.world.bridge), ("VisaPort", clinic.world.supply)):
            patch(
                f"bms.doctor.terminal.{name}",
                lambda _, end=end: EmulatedPort(end, clinic.runtime, clinic.world.catch_up),
            )
        patch("bms.doctor.terminal.ThreadRuntime", lambda: clinic.runtime)
        patch("bms.doctor.terminal.own_bench", lambda _: nullcontext())
        patch("bms.doctor.terminal.Terminal.confirm", lambda *_: True)
        patch(sys, "stdin", SimpleNamespace(isatty=lambda: True))
        patch(sys.stderr, "isatty", lambda: True)

    def _is_ready(self, config):
        assert self.bench.daemon.poll() is None, self.bench.log()
        # A simulated bench that was given no configuration may not have written its own yet.
        with suppress(InputError), Client(socket_path(find_config(config, or_simulated=True))) as daemon:
            return not daemon.status()["problems"]
