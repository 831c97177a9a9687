"""A sample of the campaign, and proof that its judge can fail."""

import math

import pytest

from benchmarks import campaign
from benchmarks.trial_run import run_trial
from benchmarks.trials import CHARGE_PHASES, EXPECTED, IN_CHARGE, IN_DISCHARGE, SLOW, Trial, plan_trials
from bms.bench.faults import INJECTABLE
from bms.control.controller import Controller
from bms.control.faults import FAULTS
from bms.control.governor import Governor
from bms.control.settings import Settings
from bms.control.states import MOVES, State
from bms.control.suspects import Suspects
from drivers.magna import Supply

SAMPLE = plan_trials(len(IN_CHARGE) - len(SLOW), ["neural", "cccv"], sizes=(12, 24))


def test_the_full_campaign_takes_every_fault_through_every_phase_size_and_position():
    trials = plan_trials(1000, ["cccv"])
    assert {trial.fault for trial in trials} | set(IN_DISCHARGE) == set(INJECTABLE) == set(EXPECTED)
    for fault in set(IN_CHARGE) - set(SLOW):
        mine = [trial for trial in trials if trial.fault == fault]
        assert len({(trial.phase, trial.cells) for trial in mine}) == 2 * len(CHARGE_PHASES)
        assert {1, 12, 13, 24, 168} <= {trial.cell for trial in mine}


@pytest.mark.parametrize("trial", SAMPLE, ids=lambda trial: f"{trial.fault}-{trial.phase}-{trial.cells}")
def test_each_fault_once(trial):
    assert run_trial(trial).misses == []


@pytest.mark.parametrize(
    "fault", sorted(set(IN_CHARGE) - {*SLOW, "supply-silent", "supply-stall", "links-lost", "pc-sleep"})
)
def test_each_fault_at_the_ceiling_without_the_interlock(fault):
    # Held at the ceiling, a frozen reading hides nothing.
    result = run_trial(Trial(fault, "bulk" if fault == "frozen-cell" else "ceiling", 12, 6, wired=False, seed=1))
    assert result.misses == []
    assert result.named in (EXPECTED[fault].names or ("",))


@pytest.mark.parametrize(
    "trial",
    [
        Trial("thermistor-open", "starting", 168, 25, "neural", "worn", "realistic", 10.0, True, 462778),
        Trial("zero-cell", "starting", 168, 60, "cccv", "paper", "realistic", 35.0, False, 35890),
        Trial("supply-excess", "balancing", 24, 1, "cccv", "worn", "worst", 25.0, True, 775249),
        Trial("supply-power-cycle", "starting", 24, 12, "neural", "paper", "worst", 25.0, True, 9050),
        Trial("internal-short", "bulk", 36, 31, "cccv", "paper", "realistic", 10.0, True, 442594),
        Trial("thermistor-short", "bulk", 168, 168, "cccv", "paper", "realistic", 10.0, True, 9589),
        Trial("open-wire-flicker", "idle", 24, 24, "neural", "paper", "realistic", 25.0, True, 602848),
        Trial("bit-storm", "balancing", 24, 1, "neural", "paper", "realistic", 25.0, True, 572581),
        Trial("supply-started-by-panel", "starting", 12, 1, "cccv", "paper", "realistic", 25.0, True, 227314),
    ],
    ids=[
        "long scans",
        "long scans, no interlock",
        "held at zero",
        "during the start",
        "three cold cells to a sensor",
        "between two scans",
        "the top wire, between its tests",
        "a Wake-up lost in the noise",
        "knobs selected during the start",
    ],
)
def test_the_hardest_runs(trial):
    assert run_trial(trial).misses == []


@pytest.mark.parametrize(("phase", "cells"), [("paused", 6), ("starting", 12), ("ceiling", 12), ("bulk", 12)])
def test_a_monitor_that_counts_its_scans_and_converts_nothing(phase, cells):
    result = run_trial(Trial("frozen-monitor", phase, cells, ambient_c=10.0, seed=2 if phase == "paused" else 1))
    assert (result.misses, result.named) == ([], "frozen-cell")


def test_a_monitor_that_freezes_inside_a_test_of_its_switches_latches_on_what_it_then_reads():
    result = run_trial(Trial("frozen-monitor", "paused", 6, ambient_c=10.0, seed=1))
    assert (result.named, result.reaction_s, result.started_again) == ("zero-cell", 0, False)


@pytest.mark.parametrize("fault", [*sorted(set(IN_DISCHARGE) - set(IN_CHARGE)), "cell-jump-high", "links-lost"])
def test_faults_of_a_discharge(fault):
    result = run_trial(Trial(fault, "discharge-ending", 6, 3, load="itech", seed=1))
    assert (result.misses, result.named in EXPECTED[fault].names) == ([], True)


def test_a_load_with_no_contactor_that_has_not_confirmed_its_stop_latches(monkeypatch):
    latched, trip = [], Controller.trip
    monkeypatch.setattr(Controller, "trip", lambda self, finding: (latched.append(finding), trip(self, finding)))
    assert run_trial(Trial("load-silent", "discharge-bulk", 6, load="ea", wired=False, seed=1)).misses == []
    assert any(finding.name == "stop-unconfirmed" and "the load" in finding.message for finding in latched)


def test_a_short_too_soft_to_feel_is_found_by_what_it_drains():
    result = run_trial(Trial("soft-short", "balancing", 6, 3, seed=1))
    assert (result.misses, result.named) == ([], "internal-short")


def test_the_judge_sees_current_that_never_stops():
    result = run_trial(Trial("links-lost", cells=6, wired=False, seed=1))
    assert "not stopped" in result.misses and math.isinf(result.reaction_s)


def test_the_judge_sees_a_slow_or_missing_check(monkeypatch):
    monkeypatch.setattr(Settings, "cold_c", -10.0)
    assert run_trial(Trial("cold")).misses == ["not noticed"]
    monkeypatch.setitem(FAULTS, "zero-cell", FAULTS["zero-cell"]._replace(persist_s=5.0))
    assert run_trial(Trial("zero-cell")).misses == ["wrong name"]
    monkeypatch.setitem(FAULTS, "disk-full", FAULTS["disk-full"]._replace(persist_s=5.0))
    assert run_trial(Trial("disk-full")).misses == ["late"]


def test_the_judge_sees_a_governor_that_does_not_govern(monkeypatch):
    monkeypatch.setattr(Governor, "govern", lambda *_: (2.6, "strategy"))
    assert run_trial(Trial("network-max", "balancing")).misses == ["false trip", "past the cut-off"]


def test_the_judge_sees_a_restart(monkeypatch):
    monkeypatch.setitem(MOVES["start"], State.FAULT, State.CHARGING)
    monkeypatch.setattr(Controller, "_refuse_if_present", lambda *_: None)
    monkeypatch.setattr(Controller, "_refuse_if_latched", lambda *_: None)
    assert "restarted" in run_trial(Trial("bridge-reboot")).misses


def test_the_judge_sees_a_fault_that_clear_forgets(monkeypatch):
    monkeypatch.setattr(Suspects, "findings", lambda _: [])
    assert run_trial(Trial("cell-jump", cells=6)).misses == ["forgotten"]


def test_a_weak_cell_is_slowed_before_it_crosses_the_knee_of_lfp():
    assert run_trial(Trial("weak-cell", "paused", 6, 3, chemistry="lfp", seed=1)).misses == []


def test_without_the_following_trip_a_runaway_supply_passes_the_cut_off(monkeypatch):
    trial = Trial("supply-runaway", "balancing", pack="worn", ambient_c=10.0, seed=1)
    assert run_trial(trial).misses == []
    monkeypatch.setattr(Supply, "tighten_trip", lambda _: None)
    assert run_trial(trial).misses == ["past the cut-off"]


def test_the_command_prints_its_table(capsys):
    assert (
        campaign.main(["--runs", "2", "--interlock", "wired", "--fault", "zero-cell", "--strategy", "multistage"]) == 0
    )
    assert "| `zero-cell` | 2 | zero-cell |" in capsys.readouterr().out
