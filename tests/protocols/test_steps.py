import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms.control.protocols.schedule import estimate, schedule_for
from bms.control.readings import Finding
from bms.errors import InputError, RefusedError
from models.datasheet import new_cell
from models.pack import named_pack
from tests.protocols.loop import Loop


def endings(loop):
    return [step["ended_by"] for step in loop.logged("step")]


def test_each_kind_of_step_ends_by_its_own_limit_and_as_estimated():
    text = """
        Discharge at 1C until 3.55 V
        Hold at 3.55 V until C/2
        Rest for 1 minute
        Discharge at 3 W for 2 minutes or until 3 V
        Discharge at 4 Ohm for 100 s
        Charge at 2 A until 3.9 V
    """
    loop = Loop(0.7).start(text)
    expected = estimate(schedule_for(text, loop.settings), loop.settings, 0.7)
    end = loop.finish()
    steps = loop.logged("step")
    assert (end["outcome"], endings(loop)) == ("complete", ["voltage", "current", "time", "time", "time", "voltage"])
    assert [step["duration_s"] for step in steps[2:5]] == [60, 120, 100]
    assert steps[3]["charge_ah"] == pytest.approx(-3 / 3.6 * 120 / 3600, rel=0.03)
    assert steps[4]["charge_ah"] == pytest.approx(-3.6 / 4 * 100 / 3600, rel=0.03)
    assert sum(step["charge_ah"] for step in steps) == pytest.approx(end["charge_ah"], abs=1e-4)
    assert sum(step.duration_s for step in expected) == pytest.approx(end["duration_s"], rel=0.25)
    assert " ".join(step["kind"] for step in loop.logged("step-began")) == "CC_DCH CV_DCH REST CP_DCH CR_DCH CC_CHG"


def test_the_first_cell_to_reach_a_limit_ends_the_step_and_a_timed_one_ends_at_empty(cell):
    pack = named_pack("matched", cell, 6, 1).at_soc(0.3)
    pack.initial_soc[3] = 0.04
    loop = Loop(pack=pack).start("Discharge at 1C for 2 hours")
    assert (loop.finish()["outcome"], endings(loop)) == ("complete", ["empty"])
    assert 2.99 < loop.least_v < 3.001
    assert loop.cells.soc[0] > 0.25


def test_a_limit_that_is_met_already_ends_its_step_with_no_current():
    loop = Loop(0.5).start("Charge at 1C until 3.5 V\nDischarge at 1C until 3.9 V")
    assert (loop.finish()["charge_ah"], endings(loop)) == (0, ["voltage", "voltage"])


def test_a_strategy_step_is_a_whole_charge():
    loop = Loop(0.985).start("Discharge at 1C for 20 s\nCharge with adaptive\nRest for 5 s")
    assert (loop.finish()["outcome"], endings(loop)) == ("complete", ["time", "complete", "time"])
    assert loop.cells.soc.mean() > 0.99


def test_a_pause_stops_the_current_and_the_steps_clock():
    loop = Loop().start("Discharge at 1C for 30 s")
    assert loop.step(10).current_a == -2.6
    loop.send("pause")
    assert loop.step(100).current_a == 0
    loop.send("resume")
    assert loop.finish()["duration_s"] > 130
    assert loop.logged("step")[0]["duration_s"] == 30


def test_a_step_that_cannot_end_has_a_time_limit_of_its_own():
    loop = Loop(limits={"max_hours": 0.02}).start("Rest for 5 s\nCharge with cccv\nRest for 5 s")
    end = loop.finish()
    assert (end["outcome"], endings(loop)) == ("timeout", ["time", "time-limit"])
    assert "step 2 (Charge with cccv)" in end["reason"]


def test_a_step_that_a_limit_holds_back_says_so():
    loop = Loop().start("Discharge at 1C for 130 s")
    loop.cells.temp_c[:] = loop.cells.ambient_c[:] = 42.5
    assert "of its 2.6 A" in loop.finish()["warnings"][0]


def test_a_protocol_may_begin_inside_a_step():
    loop = Loop().start("Repeat 3 times\n Rest for 100 s", from_step=3, from_step_s=90.0)
    assert loop.finish()["duration_s"] == 11
    assert [(step["number"], step["cycle"], step["duration_s"]) for step in loop.logged("step")] == [(3, 3, 100)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Rest for 1 s\nCharge at 2C until 4.1 V", "line 2 .*over this cell's maximum of 2.6 A"),
        ("Discharge at 3 A for 1 s", "over this cell's maximum"),
        ("Discharge at 1C until 2.5 V", "from 3 to 4.2 V"),
        ("Hold at 4.3 V for 1 s", "from 3 to 4.2 V"),
        ("Discharge at 1C until 18 V", "one cell's voltage"),
        ("Rest for 1 s\nCharge with magic", "line 2: expected a strategy"),
        ("Rest for 1 s\nCharge with profile", "needs --profile"),
    ],
)
def test_what_the_cell_may_not_do_is_refused_before_any_current(text, message):
    with pytest.raises(InputError, match=message):
        Loop().start(text)


@pytest.mark.parametrize("text", ["Rest for 5 s\nDischarge at 1C for 5 s", "Rest for 5 s\nHold at 3.4 V until C/20"])
def test_a_discharge_needs_a_load_that_something_can_stop(text):
    with pytest.raises(RefusedError, match=r"line 2 .*no electronic load"):
        Loop(load_fitted=False).start(text)
    loop = Loop()
    loop.reported = (Finding("load-unguarded", "nothing can stop it"),)
    loop.step()
    with pytest.raises(RefusedError, match="nothing can stop it"):
        loop.start(text)


def test_neither_instrument_is_asked_for_current_until_the_other_is_off():
    loop = Loop().start("Charge at 1C for 10 s\nDischarge at 1C for 10 s\nCharge at 1C for 10 s")
    assert loop.step(8).current_a == 2.6
    loop.supply_stays_on = True
    assert loop.step(8)[1:3] == (False, 0)
    loop.supply_stays_on = False
    assert loop.step(5).current_a == -2.6
    loop.load_stays_on = True
    assert loop.step(10)[1:3] == (False, 0)


def test_the_lower_cut_off_latches_only_in_a_discharge(cell):
    loop = Loop(0.05).start("Discharge at C/5 for 1 hour")
    loop.step(5)
    loop.cells.soc[:] = cell.soc_at(2.77)
    assert loop.step().current_a == 0
    assert [(fault.name, fault.limit) for fault in loop.controller.faults] == [("undervoltage", 2.75)]
    assert Loop(float(cell.soc_at(2.6))).start("Charge at C/10 for 1 minute").step(10).current_a == 0.26


def test_a_pack_that_gives_far_more_than_it_held_is_stopped(cell):
    small = cell.scaled(0.1).model_copy(update={"series": cell.series, "pairs": cell.pairs})
    loop = Loop(0.05, small, named_pack("matched", cell, 6, 1).at_soc(0.05)).start("Discharge at 1C until 3 V")
    assert loop.finish()["reason"].startswith("discharge-limit")


def test_a_manual_current_is_refused():
    with pytest.raises(RefusedError, match="sets its own current"):
        Loop().start("Rest for 5 s").send("set-current", current_a=1.0)


def test_a_current_that_reads_a_little_high_does_not_hide_the_steps_voltage():
    loop = Loop(0.62)
    loop.load_reads_high = 1.035
    assert loop.start("Discharge at 1C until 3.6 V").finish()["outcome"] == "complete"
    assert loop.least_v > 3.595


def test_a_hold_changes_side_when_the_cells_relax_past_its_voltage():
    loop = Loop(0.75).start("Charge at 1C until 4.1 V\nHold at 3.95 V for 6 minutes")
    loop.finish()
    assert loop.logged("step-began")[1]["kind"] == "CV_DCH"
    assert loop.cells.voltage_v(loop.logged("decision")[-1]["current_a"]).max() == pytest.approx(3.95, abs=0.004)
    assert loop.logged("decision")[-1]["current_a"] > 0


@pytest.mark.parametrize("plan", [{"protocol": "Hold at 4.1 V until C/20"}, {"until_v": 3.7}])
def test_a_hold_that_gets_no_current_says_so(plan):
    loop = Loop(0.7)
    loop.cells.temp_c[:] = loop.cells.ambient_c[:] = 44.6
    loop.step(3)
    loop.start(**plan).step(130)
    assert [warning["name"] for warning in loop.logged("warning")] == ["step-limited"]


def test_the_budgets_neither_grow_with_time_nor_wear_away_with_a_drifting_count():
    run = Loop(0.5).start("Rest for 1 s").controller.charge
    for _ in range(200):
        assert run._check_budget(2.6, 1700) is run._check_budget(-2.6 * 1.03, 1700) is run._check_budget(0, 1e5) is None
    assert run._check_budget(2.6, 3600) is None
    assert run._check_budget(2.6, 1800).name == "charge-limit"


LFP = new_cell("lfp", 10, 10)
STEPS = ["Charge at 1C for 40 s", "Discharge at 1C for 40 s", "Rest for 3 s", "Discharge at 5 W until {low} V"]
STEPS += ["Hold at {low} V for 30 s", "Hold at {high} V for 30 s", "Charge at C/2 until {high} V"]


@settings(max_examples=15)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=5), st.sampled_from([0.012, 0.99]), st.booleans())
def test_no_protocol_takes_a_cell_past_either_cut_off(steps, soc, lfp):
    loop = Loop(soc, LFP if lfp else None)
    bench = loop.settings
    loop.start("\n".join(steps).format(low=bench.empty_v, high=bench.full_v)).step(150)
    assert bench.low_cutoff_v < loop.least_v < loop.most_v < bench.limits.cutoff_v
    assert loop.controller.faults == []
