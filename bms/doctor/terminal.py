"""A session on real ports, with a person at a terminal."""

import select
import signal
import sys
import termios
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import typer

from bms.config import load_config, load_settings
from bms.doctor.checks import Bench, Check
from bms.doctor.report import check_lines, wrap
from bms.doctor.session import Session
from bms.errors import RefusedError
from bms.runtime import ThreadRuntime
from bms.service.locks import BenchInUseError, own_bench
from bms.wording.phrases import for_bench
from drivers.scpi.visa_port import VisaPort
from firmware_bridge.serial_port import SerialPort

# Ctrl-Z too: a suspended program would leave the current to the interlock, if there is one.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)
_COLOURS = {"ok": "green", "warn": "yellow", "fail": "red", "skip": None}
_ERASE_LINE = "\r\x1b[K"


class Terminal:
    """Shows verdicts on `out`, and asks on standard error. A terminal that has gone stops nothing."""

    def __init__(self, out: TextIO, *, agreed: bool) -> None:
        self.interrupted: Callable[[], bool] = lambda: False
        self._out, self._agreed = out, agreed
        self._telling = False

    def show(self, check: Check) -> None:
        if text := "\n".join(check_lines(check)):
            self.say(typer.style(text[:4], fg=_COLOURS[check.status]) + text[4:])

    def say(self, text: str) -> None:
        """Print lines in place of any progress."""
        if self._telling:
            self._telling = False
            _echo(_ERASE_LINE, sys.stderr)
        _echo(text + "\n", self._out)

    def tell(self, progress: str) -> None:
        if sys.stderr.isatty():
            self._telling = True
            _echo(f"{_ERASE_LINE}      {progress} (Ctrl-C stops)", sys.stderr)

    def confirm(self, plan: str) -> bool:
        _echo("\n".join(["", *wrap(plan), "\n" if self._agreed else ""]), sys.stderr)
        if self._agreed:
            return True
        # What was typed before the question is no answer to it.
        termios.tcflush(sys.stdin, termios.TCIFLUSH)
        _echo("Go ahead? [y/N] ", sys.stderr)
        while not self.interrupted():
            if select.select([sys.stdin], [], [], 0.1)[0]:
                answer = sys.stdin.buffer.readline()
                _echo("\n", sys.stderr)
                return answer.strip().lower() in (b"y", b"yes")
        _echo("\n", sys.stderr)
        return False


@contextmanager
def open_session(config_path: Path, terminal: Terminal, wanted: Collection[str]) -> Iterator[Session]:
    """Own the bench, and turn every signal into an orderly end until the block is left."""
    config = load_config(config_path)
    settings = load_settings(config, config_path)
    try:
        with own_bench(config):
            ports = SerialPort(str(config.bridge.port)), VisaPort(config.supply.resource)
            load_port = VisaPort(config.load.resource) if config.load else None
            session = Session(Bench(config, settings, ThreadRuntime(), *ports, load_port), terminal, wanted)
            terminal.interrupted = lambda: session.interrupted
            before = {number: signal.signal(number, lambda *_: session.interrupt()) for number in _SIGNALS}
            try:
                yield session
            finally:
                for number, handler in before.items():
                    signal.signal(number, handler)
    except BenchInUseError as error:
        advice = for_bench("Stop the daemon first, or ask it instead: bms ctl status", config_path)
        raise RefusedError(f"{error}.\n{advice}") from error


def _echo(text: str, stream: TextIO) -> None:
    with suppress(OSError):
        typer.echo(text, stream, nl=False)
