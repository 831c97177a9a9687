import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.control.commands import Plan
from bms.control.readings import Sample
from bms.control.settings import Limits, Settings
from bms.errors import InputError, RefusedError
from bms.files.cells import load_cell
from bms.files.stored import check, dump_json, load_json
from bms.strategies import build_strategy
from models.profile import Profile
from models.profiles.charger import Envelope
from models.profiles.design import Brief

SETTINGS = Settings(cell=load_cell(), device_cells=(6,), sensor_cells=((1, 2, 3, 4, 5, 6),))
FALLING = [{"current_a": amps, "until_v": 4.2} for amps in (2.0, 1.0, 0.5)]


def strategy_for(stages, settings=SETTINGS, **more):
    return build_strategy(Plan(strategy="profile", profile=Profile(stages=stages, **more)), settings, {})


def scan(time_s, highest_v, current_a, soc=0.5):
    cell_v = highest_v - np.array([0, 0.02, 0.02, 0.02, 0.02, 0.02])
    return Sample(time_s, cell_v, np.array([25.0]), current_a, current_a, np.zeros(6, bool), np.full(6, soc))


def test_a_stage_ends_on_the_scan_that_finds_the_highest_cell_at_its_voltage():
    strategy = strategy_for(FALLING)
    first = strategy.decide(scan(0, 3.6, 0))
    assert (first.current_a, first.bleed.tolist()) == (2.0, [True] + [False] * 5)
    assert strategy.observe(scan(16, 4.1999, 2.0)) is None
    second = strategy.observe(scan(17, 4.2, 2.0))
    assert (second.current_a, second.bleed.tolist()) == (1.0, first.bleed.tolist())
    assert strategy.details() == {"stage_ends_s": [17]}


def test_a_slow_supply_does_not_skip_stages():
    strategy = strategy_for(FALLING)
    strategy.observe(scan(0, 4.2, 2.0))
    assert strategy.observe(scan(1, 4.201, 1.0)) is None
    assert strategy.observe(scan(9, 4.205, 2.0)) is None
    assert strategy.observe(scan(10, 4.2, 1.0)).current_a == 0.5


def test_soc_stages_that_are_past_are_skipped_before_any_current_flows():
    strategy = strategy_for([{"current_a": amps, "until_soc": soc} for amps, soc in ((2, 0.2), (1.5, 0.5), (1, 0.7))])
    assert strategy.observe(scan(0, 3.7, 0, soc=0.5)).current_a == 1
    assert strategy.observe(scan(1, 4.21, 1, soc=0.699)) is None
    assert strategy.observe(scan(2, 3.9, 1, soc=0.701)).finished


@pytest.mark.parametrize(("cv_finish", "current_a"), [(False, 0.0), (True, 0.5)])
def test_after_the_last_stage(cv_finish, current_a):
    strategy = strategy_for(FALLING[2:], cv_finish=cv_finish)
    strategy.decide(scan(0, 3.6, 0))
    for proposal in (strategy.observe(scan(0, 4.2, 0.5)), strategy.decide(scan(60, 4.1, 0.1))):
        assert (proposal.current_a, bool(proposal.finished)) == (current_a, not cv_finish)
        assert proposal.bleed.any() == cv_finish


@given(st.lists(st.tuples(st.floats(3.0, 4.25), st.floats(0, 2.6)), max_size=40))
def test_a_falling_profile_never_steps_back_up(readings):
    strategy, last_a = strategy_for(FALLING), 2.0
    for time_s, reading in enumerate(readings):
        strategy.observe(scan(time_s, *reading))
        current_a = strategy.decide(scan(time_s, *reading)).current_a
        assert current_a <= last_a
        last_a = current_a


@pytest.mark.parametrize(
    ("limits", "at_limit", "over", "message"),
    [
        ({}, (1, 4.215), (1, 4.2151), "above the governor's ceiling of 4.215 V"),
        ({"ceiling_v": 4.1}, (1, 4.1), (1, 4.2), "ceiling of 4.1 V"),
        ({}, (2.6, 4.2), (2.601, 4.2), "over the maximum of 2.6 A"),
        ({"max_current_a": 1}, (1, 4.2), (1.5, 4.2), "maximum of 1 A"),
    ],
)
def test_a_profile_beyond_the_bench_is_refused(limits, at_limit, over, message):
    def ending_with(amps, volts):
        stages = [{"current_a": 0.5, "until_v": 4.0}, {"current_a": amps, "until_v": volts}]
        return strategy_for(stages, SETTINGS.model_copy(update={"limits": Limits(**limits)}))

    assert ending_with(*at_limit).decide(scan(0, 3.6, 0)).current_a == 0.5
    with pytest.raises(RefusedError, match=message):
        ending_with(*over)


def test_the_strategy_needs_a_profile():
    with pytest.raises(InputError, match="needs --profile"):
        build_strategy(Plan(strategy="profile"), SETTINGS, {})


def test_designs_assume_the_limits_that_the_bench_has():
    assert Envelope() == SETTINGS.envelope
    assert Brief.max_time_s == 3600 * SETTINGS.limits.max_hours


def test_a_version_1_profile_opens():
    profile = load_json(Path(__file__).parents[1] / "fixtures/v1/profile.json", Profile)
    assert (len(profile.stages), profile.peak_a, profile.cutoff_v) == (5, 2.2484, 4.2)
    assert (profile.predicted.start_soc, profile.predicted.ambient_c) == (0.01, 25)
    assert check(json.loads(dump_json(profile)), Profile, "saved") == profile


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([], "at least 1 item"),
        ([{"current_a": 1}], r"stages\[0\]: expected until_v, until_soc or both"),
        ([{"current_a": True, "until_v": 4.2}], "current_a"),
        ([{"current_a": float("nan"), "until_v": 4.2}], "current_a"),
        ([{"current_a": 1, "until_v": 4200}], "until_v"),
        ([{"current_a": 1, "until_soc": 80}], "until_soc"),
        ([{"current_a": 1, "until_soc": 0.5}] * 2, r"stages\[1\].until_soc: expected more"),
    ],
)
def test_a_mistyped_profile_is_explained(stages, message):
    with pytest.raises(InputError, match=message):
        check({"stages": stages}, Profile, "typed.json")
