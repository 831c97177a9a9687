import numpy as np
import pytest
from pytest import approx

from bms.control.frozen_monitor import FrozenMonitorCheck
from bms.control.suspects import Suspects
from models.cell import CellModel
from tests.safety.desk import CELL, facts, scan, settings

SETTINGS = settings()
SOC = float(CELL.soc_at(3.75))
OHM = float(CELL.total_ohm(SOC))


def checker(bench):
    return FrozenMonitorCheck(bench, Suspects(bench)).check


def checker_with_ocv(soc, volts):
    cell = CellModel.model_validate(CELL.model_dump() | {"ocv_v": {"soc": soc, "values": volts}})
    return checker(settings(cell=cell))


def findings(*currents_a, every_s=1.0, read=lambda step: scan({1: 3.5 + step * 0.001})):
    """What each scan in turn gives. Unless `read` is replaced, only the second monitor stands still."""
    check = checker(SETTINGS)
    return [check(100 + step * every_s, read(step), current_a) for step, current_a in enumerate(currents_a)]


@pytest.mark.parametrize(
    ("volts", "limit_v"), [(3.75, 0.02), (4.175, 0.01), (4.215, 0.005), (4.23, 0.005), (3.75, -0.02), (4.215, -0.02)]
)
@pytest.mark.parametrize(("share", "found"), [(0.999, False), (1.001, True)])
def test_a_step_of_current_must_show(volts, limit_v, share, found):
    step_a = share * limit_v / float(CELL.total_ohm(CELL.soc_at(volts)))
    got = findings(1.0, 1.0, 1.0 + step_a, every_s=0.0, read=lambda step: scan({6: 4.24 + step / 1000, 12: volts}))
    frozen = ("frozen-cell", 7, approx(share * abs(limit_v)), approx(abs(limit_v)))
    assert [facts(one) for one in got] == [[], [], [frozen] * found]


def test_exactly_the_limit_passes(monkeypatch):
    monkeypatch.setattr("bms.control.frozen_monitor.FROZEN_DRIFT_V", findings(1.0, 1.0, 0.0)[2][0].value)
    assert not any(findings(1.0, 1.0, 0.0))


@pytest.mark.parametrize(("move_v", "found"), [(0.019997, False), (0.020003, True)])
def test_charge_must_show(move_v, found):
    check = checker_with_ocv((0, 1), (3.2, 4.2))
    hours = move_v * CELL.capacity_ah / 0.5
    got = [check(step * hours * 900, scan({1: 3.5 + step * 0.001}), 0.5) for step in range(6)]
    assert [facts(one) for one in got] == [[]] * 5 + [[("frozen-cell", 7, approx(move_v), 0.02)] * found]


def test_a_falling_current_may_hold_a_filling_cell_still():
    hours = (float(CELL.soc_at(3.78)) - SOC) * CELL.capacity_ah / 0.5
    assert not any(findings(2.0, 0.5 + 0.03 / OHM, 0.5, every_s=hours * 3600))


def test_the_supply_may_report_a_step_one_scan_late():
    assert not any(findings(0.0, 1.0, 1.0))


def test_one_reading_that_moves_starts_the_count_afresh():
    assert [one.cell for one in findings(0.0, 0.0, 1.0, read=lambda _: scan())[2]] == [1, 7]
    for moved in (scan()._replace(cell_v=scan({6: 3.7506, 12: 3.7506}).cell_v), scan(stack_error_v=(0.005, 0.005))):
        assert not any(findings(0.0, 0.0, 1.0, 1.0, 1.0, read=[scan(), scan(), moved, moved, moved].__getitem__))


def test_monitors_of_different_sizes_are_each_named_by_their_first_cell():
    check, still = checker(settings(device_cells=(3, 4, 5))), scan()._replace(device_v=np.zeros(3))
    got = [check(float(second), still, current_a) for second, current_a in enumerate([0.0, 0.0, 1.0])]
    assert [one.cell for one in got[2]] == [1, 4, 8]


def test_a_cell_on_a_plateau_may_stand_still_though_its_loaded_voltage_is_past_it():
    check = checker_with_ocv((0, 0.1, 0.9, 1), (3.0, 3.70, 3.71, 4.2))
    assert not any(check(60.0 * minute, scan(), 1.0) for minute in range(15))


def test_a_plateau_that_the_load_cannot_hide_is_no_excuse():
    check = checker_with_ocv((0, 0.1, 0.5, 1), (3.0, 3.50, 3.51, 4.2))
    assert any(check(60.0 * minute, scan(), 1.0) for minute in range(5))
