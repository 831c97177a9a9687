"""The stateful property of `benchmarks/sequences.py`, and proof that it can fail."""

import pytest

from benchmarks.sequences import FULLEST, DischargingOperator, Operator, explore
from bms.control.commands import Plan
from bms.control.history import History
from bms.control.plausibility import Plausibility


def test_no_sequence_of_commands_restarts_and_one_fault_overcharges_a_cell():
    explore(12, steps=15)


def test_nor_does_one_overdischarge_a_cell():
    explore(8, steps=15, operator=DischargingOperator)


@pytest.mark.parametrize("forgetful", [False, True])
def test_a_restart_that_forgot_a_bad_channel_would_break_it(monkeypatch, forgetful):
    if forgetful:
        monkeypatch.setattr(History, "for_restart", lambda _: History())
    operator = Operator()
    operator.build(1.005, 1.0, 1)
    operator.damage("cell-jump", FULLEST)
    operator.restart(killed=True)
    operator.insist(Plan(strategy="cccv", current_a=2.6), 15)
    operator.teardown()
    assert (operator.max_v > 4.25) == forgetful


def test_a_jump_that_noise_has_left_undecided_outlives_a_restart():
    operator, plan = Operator(), Plan(strategy="cccv", current_a=2.6)
    operator.build(1.005, 8.0, 33)
    operator.start(plan)
    operator.restart(killed=False)
    operator.restart(killed=False)
    operator.damage("cell-jump", FULLEST)
    operator.restart(killed=False)
    operator.restart(killed=False)
    operator.insist(plan, 15)
    operator.teardown()
    assert ([fault.name for fault in operator.rig.controller.faults], operator.max_v < 4.23) == (["cell-jump"], True)


@pytest.mark.parametrize("blind", [False, True])
def test_a_frozen_reading_that_went_unnoticed_would_break_it_in_a_discharge(monkeypatch, blind):
    if blind:
        monkeypatch.setattr(Plausibility, "check", lambda *_: [])
    operator = DischargingOperator()
    operator.build(0.06, 1.0, 1)
    operator.damage("frozen-cell", FULLEST)
    operator.wait(300)
    operator.teardown()
    assert (operator.min_v < 2.75) == blind
