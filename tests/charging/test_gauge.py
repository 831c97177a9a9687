"""The state of charge, its bounds, and the end points that rest on it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.control_loop import REFERENCE, Loop
from bms.control.commands import Command
from bms.control.gauge import Gauge
from bms.control.readings import Scan
from bms.errors import RefusedError
from models.datasheet import new_cell
from models.dynamics import Cells
from tests.safety import desk

LFP = new_cell("lfp", 2.6, 2.6)


def set_soc(loop, soc):
    loop.controller.command(Command(verb="set-soc", soc=soc))


@settings(max_examples=15, deadline=None)
@given(
    cell=st.sampled_from([REFERENCE, LFP]),
    soc=st.floats(0.25, 0.75),
    saved=st.floats(0, 1),
    capacity=st.floats(0.9, 1.1),
    resistance=st.floats(0.7, 1.3),
    offset_v=st.floats(-0.02, 0.02),
    c_rates=st.lists(st.sampled_from([-1.0, 0.0, 0.4, 1.0]), min_size=3, max_size=3),
)
def test_the_truth_stays_within_the_bounds(cell, soc, saved, capacity, resistance, offset_v, c_rates):
    cells = Cells(cell, np.full(desk.CELLS, soc), capacity_ah=2.6 * capacity, resistance_factor=resistance)
    gauge, no_bleed = Gauge(desk.settings(cell=cell), np.full(desk.CELLS, saved)), np.zeros(desk.CELLS, dtype=bool)
    for step, c_rate in enumerate([0.0, *np.repeat(c_rates, 40)]):
        cells.step(2.6 * c_rate, 5.0)
        scan = Scan(cells.voltage_v(2.6 * c_rate) + offset_v, np.zeros(2), cells.temp_c[::2])
        estimate = gauge.count(5.0 * step, scan, 2.6 * c_rate, no_bleed, 0.0, idle=False, suspect=False)
        assert abs(estimate.mean() - cells.soc.mean()) <= gauge.uncertainty


def test_the_uncertainty_follows_the_slope_and_the_rest():
    plateau, steep = Loop(0.4).run(1), Loop(0.85).run(90)
    assert plateau.controller.gauge.uncertainty > 0.25
    assert 0.06 < plateau.run(90).controller.gauge.uncertainty < 0.11
    assert steep.controller.gauge.uncertainty < 0.03


def test_the_first_minutes_of_a_relaxation_are_not_extrapolated():
    loop = Loop(0.5).after_discharge(-1.0).run(40)
    assert abs(loop.controller.gauge.soc.mean() - 0.5) < 0.1


@pytest.mark.parametrize(("soc", "saved"), [(0.5, 0.2), (0.8, 0.45)])
def test_a_fuller_pack_swapped_in_is_refused(soc, saved):
    with pytest.raises(RefusedError, match=f"{soc:.0%} full already"):
        Loop(soc, saved_soc=saved).start(until_soc=0.5)


@pytest.mark.parametrize(("soc", "saved"), [(0.2, 0.52), (0.42, 0.49)])
def test_an_emptier_pack_swapped_in_is_charged_to_the_end_point(soc, saved):
    loop = Loop(soc, saved_soc=saved).start(strategy="multistage", until_soc=0.5)
    assert (loop.finish()["outcome"], loop.soc) == ("complete", pytest.approx(0.5, abs=0.015))


def test_an_emptier_pack_swapped_in_is_charged_full():
    loop = Loop(0.2, saved_soc=0.52).start(strategy="cccv", current_a=2.6)
    assert loop.finish()["outcome"] == "complete" and loop.soc > 0.98


def test_a_pack_straight_off_a_load_rests_first_and_says_so():
    loop = Loop(0.4).after_discharge(2).start(until_soc=0.5)
    assert loop.run(600).controller.demand.limit == "rest" and "relaxing" in loop.warned("no-progress")["message"]
    assert (loop.finish()["outcome"], loop.soc) == ("complete", pytest.approx(0.5, abs=0.015))


@pytest.mark.parametrize("end", [{"until_v": 3.95}, {"until_soc": 0.8}])
def test_a_pack_that_relaxes_past_its_end_point_is_not_complete(end):
    loop = Loop(0.87).after_discharge(1.5).start(**end)
    ending = loop.finish()
    assert (ending["outcome"], ending["charge_ah"]) == ("stopped", 0) and "above the end point" in ending["reason"]


def test_a_pack_above_a_voltage_is_refused():
    with pytest.raises(RefusedError, match=r"4\.12\d V a cell, which is above the end point"):
        Loop(0.95).start(until_v=3.8)


def with_one_high(high):
    loop = Loop(0.55)
    loop.cells.soc[5] = high
    loop.cells.refresh()
    return loop


@pytest.mark.parametrize("end", [{"until_v": 3.85}, {"until_soc": 0.7}])
def test_a_storage_charge_names_a_high_cell_and_its_bleeding(end):
    with pytest.raises(RefusedError, match=r"cell 6, at 4\.\d+ V.* about 7\d\.\d hours of bleeding"):
        with_one_high(0.93).start(**end)


@pytest.mark.parametrize("end", [{"until_v": 3.838}, {"until_soc": 0.7}])
def test_a_storage_charge_takes_no_cell_50_mv_past_its_end_point(end):
    loop = with_one_high(0.72).start(**end)
    ending = loop.finish()
    assert ending["outcome"] == "stopped" and "cell 6" in ending["reason"]
    assert 3.838 + 0.03 < loop.cells.ocv_v.max() <= 3.838 + 0.05


def test_a_flat_curve_promises_no_end_point_until_the_operator_gives_the_start():
    loop = Loop(0.5, LFP, saved_soc=0.4).run(60)
    assert loop.controller.gauge.soc.mean() == pytest.approx(0.4, abs=0.001)
    with pytest.raises(RefusedError, match="cannot be known"):
        loop.start(until_soc=0.55)
    with pytest.raises(RefusedError, match="rules out 10%"):
        set_soc(loop, 0.1)
    set_soc(loop, 0.5)
    assert (loop.start(until_soc=0.55).finish()["outcome"], loop.soc) == ("complete", pytest.approx(0.55, abs=0.003))


@pytest.mark.parametrize(("cell", "new_soc", "unplugged_s"), [(REFERENCE, 0.75, 0), (LFP, 0.6, 30)])
def test_a_changed_pack_is_noticed_and_what_was_known_is_dropped(cell, new_soc, unplugged_s):
    loop = Loop(0.5, cell).run(60)
    set_soc(loop, 0.5)
    loop.cells.soc[:] = new_soc
    loop.time_s += unplugged_s
    gauge = loop.run(60).controller.gauge
    assert [event["event"] for event in loop.events] == ["pack-changed"]
    assert abs(gauge.soc.mean() - new_soc) <= gauge.uncertainty
