"""The `bms` command. Each module here is one command, and imports what it needs only when it runs."""

import atexit
import errno
import gc
import importlib
import io
import os
import re
import signal
import sys
from contextlib import suppress
from itertools import pairwise
from typing import Annotated, Any, NoReturn

import typer

from bms import __version__, journal
from bms.errors import BmsError, InputError

_PANELS = {
    "Without hardware": ["simulate", "emulate", "compare", "protocol"],
    "At the bench": ["init", "doctor", "run", "service", "ctl", "watch", "dashboard", "safe-off", "decode"],
    "Recorded runs": ["report", "health", "replay", "export"],
    "Cells, profiles and networks": ["cell", "import", "fit", "validate", "optimize", "train"],
}
_HELP = ["-h", "--help"]
# Options are checked as the keys that they become, but the user typed the flags.
_FLAGS = {
    "strategy": "--strategy",
    "current_a": "--current",
    "max_rise_k": "--max-rise",
    "profile": "--profile",
    "until_v": "--until-v",
    "until_soc": "--until-soc",
    "max_hours": "--max-hours",
    "note": "--note",
    "from_step": "--from-step",
    "bleed_ohm": "--bleed-ohm",
    "bridge.port": "--bridge",
    "supply.resource": "--supply",
}
_KEY = re.compile(
    r"^(?:options|start): ([\w.]+)(?=:)|^(\w+)(?= goes with the strategy|: expected one of)", re.MULTILINE
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bench-bms {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Charge a series lithium-ion pack on a lab bench."""


def build_app(first_word: str = "") -> typer.Typer:
    """Collect every command, or only the one that `first_word` names, which starts sooner."""
    names_one = any(first_word in names for names in _PANELS.values())
    settings = {"help_option_names": _HELP}
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, callback=_root, context_settings=settings)
    for panel, names in _PANELS.items():
        for name in names:
            if names_one and name != first_word:
                continue
            module = "bms.cli." + ("import_" if name == "import" else name.replace("-", "_"))
            command = importlib.import_module(module).command
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=panel)
            else:
                app.command(name, rich_help_panel=panel)(command)
    return app


def _bare_flags(command: Any) -> Any:
    """Remove the <bool> that help would show after each flag, as though it took a value."""
    for parameter in command.get_params(typer.Context(command, help_option_names=_HELP)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for child in getattr(command, "commands", {}).values():
        _bare_flags(child)
    return command


def _refuse_empty(arguments: list[str]) -> None:
    """Refuse an empty argument. An unset shell variable leaves one, and as a path it means the current folder."""
    words = [word for one in arguments for word in ([one[:-1], ""] if re.fullmatch(r"--[\w-]+=", one) else [one])]
    for before, word in pairwise(["bms", *words]):
        if not word and before != "--note":
            raise InputError(f"the argument after {before:.60} is empty")


def _prepare_streams() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: PTH123, SIM115 - closed, as by 2>&-
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal that lacks ° or × must still get its answer. A full disk must show here, not at exit.
        sys.stdout.reconfigure(errors="replace", line_buffering=True)


def _fail(message: str, code: int) -> NoReturn:
    with suppress(OSError):
        journal.say(f"bms: {message}", journal.ERROR, sys.stderr)
    sys.exit(code)


def _drop_unwritable() -> None:
    """Discard output that cannot be written, or Python would retry at exit and replace our exit code with 120."""
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream and not stream.closed:
            try:
                stream.flush()
            except OSError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit with its code."""
    _prepare_streams()
    # This makes the interpreter skip its last garbage collection, which takes about 0.1 s.
    atexit.register(gc.freeze)
    words = sys.argv[1:] if arguments is None else arguments
    try:
        _refuse_empty(words)
        _bare_flags(typer.main.get_command(build_app(words[0] if words else "")))(arguments, prog_name="bms")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except BmsError as error:
        _fail(_KEY.sub(lambda found: _FLAGS.get(found[1] or found[2], found[0]), str(error)), error.exit_code)
    except OSError as error:
        if error.filename is not None:
            # A path that the user gave, and that the system will not even look at.
            _fail(f"{error.filename!s:.200}: {error.strerror}", InputError.exit_code)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            _fail(f"cannot write the result: {error.strerror}", BmsError.exit_code)
        raise
    finally:
        _drop_unwritable()
