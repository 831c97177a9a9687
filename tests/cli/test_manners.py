"""What every command owes a user: mistakes named as typed, nothing lost, and no traceback."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import typer

from bms.cli import build_app, simulate
from bms.cli.status_text import status_text
from bms.client import Client
from bms.lab import compare_runs
from tests.views.rig import WAIT_S, Watched

FIXTURES = Path(__file__).parents[1] / "fixtures/v1"
SHORT = ("simulate", "--cells", "6", "--max-hours", "0.002")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """A folder that holds a run, a plain file, and a link to nowhere."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURES / "run", "runs/old")
    Path("file").write_text("mine")
    Path("link").symlink_to("gone/away")


def listing():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*SHORT, "--out", ""), "the argument after --out is empty"),
        (("export", "runs/old", "--out="), "the argument after --out is empty"),
        (("ctl", "--config", "none.toml", "balance", ""), "the argument after balance is empty"),
        ((*SHORT, "--out", "link"), "link: cannot write there, since it is not a folder"),
        ((*SHORT, "--out", "/proc/run"), "/proc/run: cannot write there"),
        ((*SHORT, "--strategy", "adaptive", "--memory", "file/m.json"), "since {here}/file is not a folder"),
        (("export", "runs/old", "--out", "file"), "file: cannot write there, since it is not a folder"),
        (("report", "runs/old", "--png", "file/plots"), "is not a folder"),
        (("report", "runs"), "such as runs/old"),
        (("init", "--systemd", "file"), "is not a folder"),
        (("emulate", "--dir", "file"), "is not a folder"),
        (("compare", "--out", "/proc/plot.png"), "cannot write there"),
        (("optimize", "time-loss", "--out", "new.json", "--plot", "file/plot.png"), "is not a folder"),
        (("optimize", "time-loss", "--out", "runs/old/run.json"), "not a profile, so it is kept"),
        ((*SHORT, "--until-v", "3800"), "bms: --until-v: expected"),
        ((*SHORT, "--current", "1"), "bms: --current goes with the strategy cccv"),
        ((*SHORT, "--strategy", "fast"), "bms: --strategy: expected one of"),
        (("init", "--supply", "COM3"), "bms: --supply: expected"),
        (("ctl", "--config", "none.toml", "balance", "3", "--minutes", "nan"), "bms: --minutes: expected"),
    ],
)
def test_a_mistake_is_named_as_typed_and_changes_nothing(bms, arguments, message):
    before, done = listing(), bms(*arguments)
    assert (done.code, done.out) == (2, "")
    assert message.format(here=Path.cwd()) in done.err
    assert listing() == before


def test_optimize_replaces_an_earlier_profile(bms):
    shutil.copy(FIXTURES / "profile.json", "a b.json")
    done = bms("optimize", "time-loss", "--population", 8, "--iterations", 3, "--out", "a b.json", "--json")
    assert json.loads(Path("a b.json").read_text())["stages"] == done.json["stages"]


def test_exported_files_are_named_after_the_run_however_it_is_reached(bms):
    assert Path(bms("export", "runs/old/inputs/..", "--json").json["files"][0]).name == "old__cell-001.bdf.csv"


def test_advice_names_the_bench_that_was_asked_about(bms):
    assert "bms doctor --config 'bench 2.toml'" in bms("init", "--config", "bench 2.toml").out
    done = bms("ctl", "--config", "bench 2.toml", "estop")
    assert done.code == 1
    assert "run `bms safe-off --config 'bench 2.toml'` now" in done.err


@pytest.mark.parametrize(("verb", "message"), [("start", "may still act on `start`"), ("stop", "NOT CONFIRMED OFF")])
def test_ctrl_c_does_not_pass_for_taking_a_command_back(bms, monkeypatch, verb, message):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Client, "__init__", interrupt)
    done = bms("ctl", "--config", "file", verb)
    assert (done.code, message in done.err) == (1, True)


def test_status_lists_ranges_and_says_when_off_is_not_confirmed():
    bench = Watched(cells=6)
    status = bench.rig.service.status()
    bench.rig.close()
    assert "NOT confirmed" not in status_text(status, None, brief=False)
    text = status_text(status | {"off_confirmed": False, "bleeding": [1, 2, 3, 6]}, None, brief=False)
    assert "cells 1-3, 6" in text
    assert "NOT confirmed off" in text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_simulation_with_its_summary(bms, monkeypatch, number):
    before = signal.getsignal(number)
    monkeypatch.setattr(simulate, "_describe", lambda _: signal.raise_signal(number) or (0.0, ""))
    done = bms("simulate", "--cells", 6, "--out", "new", "--json")
    assert (done.code, done.json["outcome"], signal.getsignal(number)) == (1, "stopped", before)
    assert json.loads(Path("new/summary.json").read_text())["outcome"] == "stopped"


def test_a_terminated_comparison_leaves_nothing_behind(bms, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    monkeypatch.setattr(compare_runs, "simulate", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = listing()
    assert bms("compare", "--jobs", 1, "--strategy", "cccv").code == 130
    assert listing() == before


def run_apart(*arguments, **streams):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.run([sys.executable, "-m", "bms", *arguments], env=environment, timeout=WAIT_S, **streams)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def test_a_result_that_cannot_be_printed_is_a_failure_without_a_traceback(closed_pipe):
    with Path("/dev/full").open("w") as full:
        for out, said in ((closed_pipe, b""), (full, b"bms: cannot write the result: No space left on device\n")):
            done = run_apart("decode", "032404", stdout=out, stderr=subprocess.PIPE)
            assert (done.returncode, done.stderr) == (1, said)


def test_work_goes_on_when_nobody_reads_its_progress(bms, closed_pipe, monkeypatch):
    done = run_apart("export", "runs/old", "--json", stdout=subprocess.PIPE, stderr=closed_pipe)
    assert (done.returncode, len(json.loads(done.stdout)["files"])) == (0, 6)
    monkeypatch.setattr(sys, "stderr", None)
    assert len(bms("export", "runs/old", "--json").json["files"]) == 6
    sys.stderr.close()


def test_no_flag_seems_to_take_a_value(bms):
    for arguments in (("-h",), ("ctl", "start", "--help")):
        done = bms(*arguments)
        assert (done.code, "Usage" in done.out, "<bool>" in done.out) == (0, True, False)


@pytest.mark.parametrize("first_word", ["", "--help", "simulat"])
def test_only_a_named_command_is_loaded(first_word):
    def loaded(word):
        return set(typer.main.get_command(build_app(word)).commands)

    assert (loaded("ctl"), loaded("safe-off")) == ({"ctl"}, {"safe-off"})
    assert loaded(first_word) > {"ctl", "safe-off", "simulate"}


def test_a_capacity_tests_summary_gives_a_command_that_finds_the_run(bms, capsys):
    Path("rest.txt").write_text("Rest for 2 s")
    result = bms("simulate", "--cells", 6, "--protocol", "rest.txt", "--out", "my run", "--json").json
    result["details"]["capacity_ah"] = [2.5, 2.6]
    simulate._finish(result, as_json=False)
    command = capsys.readouterr().out.partition("to list them: bms ")[2].splitlines()[0]
    assert "in 1 run" in bms(*shlex.split(command)).out
