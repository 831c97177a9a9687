"""Every command on the manual's first pages is run as written, or is listed here with the reason why it is not."""

import importlib.util
import re
import subprocess

import pytest
import typer

from bms.cli import build_app
from tests.docs.manual import PAGES, ROOT, blocks, commands, first_pages, in_text, typed
from tests.docs.reader import Reader, Step
from tests.service.processes import Bench, wait_for

NOT_RUN = {
    "make demo": "CI runs it",
    "make test": "it would run this suite again",
    "bms simulate": "without flags it is the long charge of `make demo`",
    "pip install .": "it needs a package index; `make wheel-check` installs the package",
    'pip install ".[lab,dashboard]"': "it needs a package index",
    'pip install ".[dashboard]"': "it needs a package index",
    "bms --install-completion": "it edits the start-up files of the user's shell",
    "bms dashboard": "its default port may be in use; tests/views runs it on a free one",
    "ssh -L 8468:127.0.0.1:8468 bench-pc": "it needs a second computer",
    "kill -STOP": "it is half a command; tests/service freezes a daemon in this way",
    "cd firmware_bridge/ports/f28069": "it only leads up to the build with TI's compiler",
    "make CGT=~/ti/ti-cgt-c2000_22.6.1.LTS C2000WARE=~/ti/C2000Ware": "it needs TI's compiler",
    "make flash CGT=... C2000WARE=... DSLITE=.../dslite.sh CCXML=...": "it needs UniFlash and a board",
    "pytest tests/bridge": "it is a part of this suite",
    "python -m tests.bridge.run_on_avr": "it needs simavr",
}
# A benchmark takes minutes to hours, so it is only checked to exist.
BENCHMARK = re.compile(r"python -m (benchmarks\.\S+)")
# Its commands need root and systemd. `make service-test` runs them in a guest.
SERVICE_PAGE = "service.md"
# The text uses these as the names of commands. They cannot be run without their arguments.
NAMES_ONLY = {"bms ctl", "bms cell new", "bms cell show", "bms emulate", "bms export", "bms fit", "bms report"}


CTL_BENCH = """
[pack]
cells = 6
[bridge]
port = "unused"
[supply]
resource = "ASRL/dev/unused::INSTR"
[service]
fault_hook = ["true"]
"""


def block(page, number, results=None):
    """The steps of a shell block. `results` has what a line must print, and its exit code, by a part of the line."""
    lines, results = blocks(page)[number], results or {}
    assert all(any(part in line for line in lines) for part in results)
    return [Step(line, *next((result for part, result in results.items() if part in line), ())) for line in lines]


def start_a_half_full_bench(reader):
    reader.bench.config.write_text(CTL_BENCH)
    reader.run(Step("bms run --config bench.toml --simulate --speed 10 --soc 0.5 --load itech"))
    (reader.bench.folder / "steps.txt").write_text(
        re.search(r"```text\n(.*?)```", PAGES["protocols.md"].read_text(), re.S)[1]
    )


def start_a_bench_with_a_suspect(reader):
    reader.bench.config.write_text(CTL_BENCH)
    reader.run(Step("bms run --config bench.toml --simulate --speed 30 --soc 0.5 --fault cell-jump@20:3"))
    wait_for(lambda: reader.bench.ask("status")["suspects"])


def record_two_runs(reader):
    for day in ("monday", "tuesday"):
        reader.run(Step(f"bms simulate --cells 6 --soc 0.5 --until-soc 0.51 --out runs/{day}", "complete"))


# Each session starts in an empty folder. A function in it prepares what the manual takes for granted.
SESSIONS = {
    "readme": block("README.md", 1, {" start": ["charging"], " watch": ["adaptive"]}),
    "cells": [
        *block("cells.md", 0),
        *block("cells.md", 1),
        Step("bms cell new --help", "--chemistry"),
        Step("bms init", "Wrote"),
    ],
    "simulating": block("simulating.md", 0, {"--report": ["report.html"], "--fault": ['"refused": "', 1]}),
    "electrochemical cells": block("simulating.md", 1, {"--plant": ["Lowest anode"]}),
    "a fault": [Step("bms simulate --fault NAME@SECONDS[:CELL]", "open-wire", 1, {"NAME": "open-wire"})],
    "a frame": [Step("bms decode 91 1D 70 A4", "CRC")],
    "the emulator": [
        Step("bms emulate --dir DIR"),
        Step("bms run --config DIR/bench.toml"),
        Step("bms safe-off", "confirmed off"),
        Reader.end_daemon,
        Step("bms run"),
        Step("bms ctl status", "emulated"),
    ],
    "the simulated bench": [
        *block("operating.md", 0, {" start": ["charging"], " watch": ["neural"]}),
        Reader.end_daemon,
        Step("bms run --simulate --speed X", values={"X": "10"}),
    ],
    "bring-up": [
        Step("bms init --cells 24"),
        Reader.plug_in_emulators,
        Step("bms doctor", "FAULT line"),
        Step("bms doctor --bleed", "ok    Bleed"),
        Step("bms doctor --current", "ok    Small current"),
        Step("bms doctor --interlock", "ok    Interlock"),
    ],
    "every verb": [
        start_a_half_full_bench,
        Step("bms ctl set-soc X"),
        Step("bms ctl set-soc 0.5"),
        Step("bms ctl balance 1"),
        Step("bms ctl balance CELL --minutes 600"),
        Step("bms ctl start", "charging"),
        Step("bms ctl set-current AMPS"),
        Step("bms ctl balance CELLS"),
        Step("bms ctl auto"),
        Step("bms ctl pause", "paused"),
        Step("bms ctl resume", "charging"),
        Step("bms ctl stop", "idle"),
        Step("bms ctl start --protocol FILE", "charging"),
        Step("bms ctl estop", "emergency-stop"),
        Step("bms ctl clear", "idle"),
        Step("bms ctl continue", "charging"),
        Step("bms ctl test-alert", "Every hook ran"),
        Step("bms health", "No run has measured"),
    ],
    "a suspect cell": [start_a_bench_with_a_suspect, Step("bms ctl vouch CELLS", values={"CELLS": "3"})],
    "recorded runs": [
        record_two_runs,
        *block("watching.md", 1),
        Step("bms report RUN", "report.html"),
        Step("bms replay RUN", "Mismatches: 0."),
        Step("bms replay RUN --strategy NAME", "now charging"),
        Step("bms replay RUN --simulate", "complete"),
        Step("bms export RUN", "6 files"),
    ],
    "protocols": [
        *block("protocols.md", 0, {" protocol": ["needs a load"], " health": ["limits the pack"]}),
        Step("bms health [RUN]... [--plot FILE]", "limits the pack", 0, {"RUN": "runs", "FILE": "health.png"}),
    ],
}
RUN = {step.line for steps in SESSIONS.values() for step in steps if isinstance(step, Step)}


@pytest.mark.parametrize("name", SESSIONS)
def test_the_commands_work_in_order(name, bms, tmp_path, monkeypatch):
    with Bench(tmp_path) as bench:
        reader = Reader(bms, bench, monkeypatch)
        for step in SESSIONS[name]:
            reader.run(step) if isinstance(step, Step) else step(reader)


@pytest.mark.parametrize("page", [page for page in first_pages() if page != SERVICE_PAGE])
def test_every_command_on_the_first_pages_is_run_or_has_a_reason(page):
    in_blocks = {line for lines in blocks(page) for line in lines}
    lines = (in_blocks | set(in_text(page)) - NAMES_ONLY) - RUN - NOT_RUN.keys()
    assert [line for line in lines if not BENCHMARK.match(line)] == []


def test_the_lists_hold_only_commands_that_the_manual_shows():
    shown = {line for page in first_pages() for line in commands(page)}
    assert (RUN | NOT_RUN.keys() | NAMES_ONLY) - shown == set()
    assert RUN & NOT_RUN.keys() == set()


@pytest.fixture(scope="module")
def parser():
    """The `bms` command with nothing behind it, so that it only checks its arguments."""

    def disarm(command):
        command.callback = None
        for child in getattr(command, "commands", {}).values():
            disarm(child)
        return command

    return disarm(typer.main.get_command(build_app()))


def usage_error(parser, line):
    words = typed(line)
    try:
        parser(
            words[1 + next(at for at, word in enumerate(words) if word.split("/")[-1] == "bms") :],
            standalone_mode=False,
        )
    except Exception as error:  # noqa: BLE001 - Typer's releases keep a usage error's class in different modules.
        return error.format_message() or "Missing command"
    return None


def is_bms(line):
    # The completion flag acts while it is being parsed.
    return re.match(r"(sudo )?(\S*/)?bms ", line) and line != "bms --install-completion"


@pytest.mark.parametrize("page", PAGES)
def test_every_bms_command_parses(page, parser):
    for line in filter(is_bms, (line for lines in blocks(page) for line in lines)):
        assert usage_error(parser, line) is None, line
    for line in filter(is_bms, in_text(page)):
        # A sentence may name a command or a flag, and leave its argument out.
        error = usage_error(parser, line)
        assert error is None or re.search("^Missing|requires an argument", error), (line, error)


@pytest.mark.parametrize("line", sorted(NAMES_ONLY))
def test_a_command_that_is_only_named_could_not_be_run(line, parser):
    assert "Missing" in usage_error(parser, line)


@pytest.mark.parametrize("line", ["bms simulat", "bms simulate --cels 6", "bms ctl start --max-rise", "bms ctl strat"])
def test_a_wrong_command_does_not_parse(line, parser):
    assert usage_error(parser, line)


def test_every_benchmark_that_is_named_exists():
    named = {found[1] for page in PAGES for line in commands(page) if (found := BENCHMARK.match(line))}
    assert named > {"benchmarks.NAME"}
    assert [name for name in named - {"benchmarks.NAME"} if not importlib.util.find_spec(name)] == []


def test_the_readmes_make_targets_exist():
    """CI itself runs them; from here they would run this suite again."""
    for line in blocks("README.md")[0]:
        subprocess.run([*typed(line), "--dry-run"], cwd=ROOT, check=True, capture_output=True)
        assert f"{line}\n" in (ROOT / ".ci/run").read_text()
