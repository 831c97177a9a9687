"""A session as text, as JSON, and as a transcript for a bug report."""

import itertools
import math
import platform
import tempfile
import textwrap
import time
from collections import Counter
from pathlib import Path
from typing import Any

from bms import __version__
from bms.doctor import active
from bms.doctor.checks import Check
from bms.doctor.session import Session
from bms.errors import RefusedError
from bms.files.text import printable

WIDTH = 79
FLAGS = {active.BLEED: "--bleed", active.CURRENT: "--current", active.INTERLOCK: "--interlock"}

_MARGIN = " " * 6
_NAME_WIDTH = 18
_VALUE_WIDTH = 12


def wrap(text: str, head: str = "") -> list[str]:
    """Wrap text into lines that are indented under `head`. A path is never broken, so that it can be copied."""
    hanging = " " * len(head)
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=head,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )


def check_lines(check: Check) -> list[str]:
    """The lines for one check. A step that was not reached has none, since the summary lists those."""
    status = "FAIL" if check.status == "fail" else check.status
    lines = wrap(check.found, f"{status:{len(_MARGIN)}}{check.name:{_NAME_WIDTH}}")
    across = (WIDTH - len(_MARGIN)) // _VALUE_WIDTH
    for start in range(0, len(check.values), across):
        lines.append(
            _MARGIN + "".join(one.ljust(_VALUE_WIDTH) for one in check.values[start : start + across]).rstrip()
        )
    if check.advice:
        lines += wrap(check.advice.cause, _MARGIN + ("Cause: " if check.status == "fail" else "Why:   "))
        lines += wrap(check.advice.fix, _MARGIN + "Fix:   ")
    return lines


def summary_lines(session: Session) -> list[str]:
    """The count, what is still unknown, and last what state the bench is left in."""
    bench, count = session.bench, Counter[str](check.status for check in session.checks)
    words = {"ok": "passed", "warn": "with a warning", "fail": "failed", "skip": "not checked"}
    tally = ", ".join(f"{count[status]} {word}" for status, word in words.items() if count[status])
    skipped = [check.name for check in session.checks if check.status == "skip"]
    text = ["Interrupted. " * session.interrupted + tally + (f": {', '.join(skipped)}." if skipped else ".")]
    possible = [name for name in FLAGS if name != active.INTERLOCK or bench.settings.interlock_wired]
    if session.passed and (left := [FLAGS[name] for name in possible if name not in session.wanted]):
        unproven = " The interlock is not proven by this run." if FLAGS[active.INTERLOCK] in left else ""
        text.append(f"Tests that run only on request: {' '.join(left)}.{unproven}")
    if bench.supply_off and bench.bleed_off:
        text.append("The supply and the bleed are confirmed off.")
    else:
        text.append(
            "The supply is confirmed off." if bench.supply_off else "THE SUPPLY IS NOT CONFIRMED OFF: check it by hand."
        )
        text.append(
            "The bleed is confirmed off."
            if bench.bleed_off
            else "The bleed is not confirmed off, and is left to the monitors' watchdog."
        )
    if bench.load_off is not None:
        text.append(
            "The load is confirmed off." if bench.load_off else "THE LOAD IS NOT CONFIRMED OFF: check it by hand."
        )
    return [line for paragraph in text for line in wrap(paragraph)]


def as_object(session: Session, transcript: Path | None) -> dict[str, Any]:
    """The result for `--json`. An open or shorted sensor is null."""
    bench = session.bench
    no_advice = {"cause": None, "fix": None}
    return {
        "passed": session.passed,
        "interrupted": session.interrupted,
        "checks": [
            {"name": name, "status": status, "found": found, **(advice._asdict() if advice else no_advice)}
            for name, status, found, advice, _ in session.checks
        ],
        "firmware": bench.firmware_version or None,
        "supply": bench.rating.identity if bench.rating else None,
        "load": bench.load_rating.identity if bench.load_rating else None,
        "load_off": bench.load_off,
        "cell_v": [round(volts, 4) for volts in bench.cell_v],
        "temp_c": [one if math.isfinite(one) else None for one in bench.temp_c],
        "noise_v": [round(volts, 5) for volts in bench.noise_v],
        "noise_k": [round(one, 3) for one in bench.noise_k],
        "bleed_settle_s": bench.bleed_settle_s,
        "supply_off": bench.supply_off,
        "bleed_off": bench.bleed_off,
        "transcript": str(transcript) if transcript else None,
    }


def save_transcript(session: Session, folder: Path) -> Path:
    """Write a new file in `folder`, or failing that in the temporary one."""
    text, stem = _transcript(session), time.strftime("bms-doctor-%Y%m%d-%H%M%S")
    try:
        return _write_new(folder, stem, text)
    except OSError as error:
        try:
            return _write_new(Path(tempfile.gettempdir()), stem, text)
        except OSError:
            raise RefusedError(f"cannot save the transcript in {folder}: {error.strerror}") from error


def _write_new(folder: Path, stem: str, text: str) -> Path:
    names = (folder / (f"{stem}-{number}.txt" if number > 1 else f"{stem}.txt") for number in itertools.count(1))
    path = next(name for name in names if not name.exists())
    with path.open("x", encoding="utf-8") as file:
        file.write(text)
    return path


def _transcript(session: Session) -> str:
    traffic = session.bench.wire.recent()
    lines = [
        "bench-bms doctor transcript, format version 1",
        f"bench-bms {__version__}, Python {platform.python_version()}, {platform.system()} {platform.release()}",
        # The file is made to be shared, and a fault hook's arguments may hold a token.
        session.bench.config.model_dump_json(exclude={"service"}),
        "",
        *(line for check in session.checks for line in check_lines(check)),
        *summary_lines(session),
        session.traceback,
        "   time_s link   way data",
        *(f"{time_s - traffic[0][0]:9.4f} {link} {way:3} {ascii(data)[1:-1]}" for time_s, link, way, data in traffic),
    ]
    return "\n".join(lines) + "\n"
