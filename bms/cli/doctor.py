"""`bms doctor`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import ConfigOption, JsonFlag, print_json
from bms.errors import InputError, RefusedError
from bms.files.text import printable


def command(
    config: ConfigOption = None,
    bleed: Annotated[bool, typer.Option("--bleed", help="Also test the bleed and its settling.")] = False,
    current: Annotated[bool, typer.Option("--current", help="Also charge at 0.1C for some seconds.")] = False,
    interlock: Annotated[
        bool, typer.Option("--interlock", help="Also prove that the interlock stops that current.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Run those tests without asking first.")] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to save the wire transcript.")] = Path(),
    as_json: JsonFlag = False,
) -> None:
    """Check the bench step by step, and say what to mend."""
    from bms.doctor import active, report
    from bms.doctor.terminal import Terminal, open_session
    from bms.files.links import find_config

    path = find_config(config)
    asked = {active.BLEED: bleed, active.CURRENT: current or interlock, active.INTERLOCK: interlock}
    wanted = [name for name, flag in asked.items() if flag]
    if wanted and not yes and not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        raise RefusedError("these tests move real charge, and there is no terminal to confirm them on; add --yes")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot use {printable(out)} as a folder: {error.strerror}") from error

    terminal = Terminal(sys.stderr if as_json else sys.stdout, agreed=yes)
    with open_session(path, terminal, wanted) as session:
        session.run()
        terminal.say("\n".join(["", *report.summary_lines(session)]))
        transcript = None
        try:
            transcript = report.save_transcript(session, out)
            terminal.say(f"Transcript, for a bug report: {printable(transcript)}")
        finally:
            if as_json:
                print_json(report.as_object(session, transcript))
    if not session.passed:
        raise typer.Exit(1)
