"""Saved state and runs of version 2 must open in every later release. These samples are never rewritten."""

import shutil
from pathlib import Path

import pytest

from bms.control.commands import Command
from bms.control.readings import Reading
from bms.errors import RefusedError
from bms.runs.reader import Run
from bms.service.saved_state import SavedFault, SavedState, load_state

V2 = Path(__file__).parents[1] / "fixtures/v2"


def refuses_clear(state):
    run = Run(V2 / "run")
    controller, last = state.controller(run.manifest.settings, "simulated"), list(run.rows())[-1].reading
    for second in range(20):
        controller.step(Reading(float(second), last.scan, last.supply._replace(time_s=second)))
    with pytest.raises(RefusedError, match="`vouch 5`"):
        controller.command(Command(verb="clear"))


def test_a_saved_state_keeps_its_suspect(tmp_path):
    state, damage = load_state(Path(shutil.copy(V2 / "state.json", tmp_path)), "simulated")
    assert (damage, state.format_version) == (None, 2)
    refuses_clear(state)


def test_a_jump_that_version_1_latched_needs_an_operators_word():
    refuses_clear(SavedState(format_version=1, pack="", faults=(SavedFault(name="cell-jump", message="", cell=5),)))


def test_a_run_with_a_hold_and_a_history(bms, tmp_path):
    run = Run(V2 / "run")
    assert (run.manifest.format_version, run.summary()["outcome"]) == (2, "fault")
    assert run.manifest.history.noise.cell_v == pytest.approx(0.0005, rel=0.4)
    assert [event["name"] for event in run.events() if event["event"] in ("hold", "fault")] == [
        "supply-silent",
        "cell-jump",
    ]
    assert bms("replay", run.path, "--json").json["steps"] == len(run.series().time_s) - 1
    assert bms("export", run.path, "--out", tmp_path).code == 0
    assert run.warnings == []
