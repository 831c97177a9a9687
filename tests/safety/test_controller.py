import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.control.controller import Controller
from bms.control.faults import FAULTS, SCAN_FAILURES, Reaction
from bms.control.readings import Finding, Reading
from bms.control.settings import Limits
from bms.control.states import MOVES, State, after
from bms.errors import RefusedError
from tests.safety.desk import CELLS, Desk, Fixed, over, scan, settings, supply, under

STOPPING = [name for name, rule in FAULTS.items() if rule.reaction is not Reaction.WARN]


def is_off(demand):
    return not (demand.armed or demand.output_on or demand.current_a or demand.bleed.any())


def charging(strategy=None, first=None, **changes):
    desk = Desk(first, **changes).start(strategy or Fixed(bleed=(2,)))
    desk.step(5)
    assert desk.state == "charging"
    return desk


def test_only_an_operator_leads_into_charging_or_out_of_a_fault():
    edges = [(move, old, new) for move, table in MOVES.items() for old, new in table.items() if old is not new]
    assert {move for move, _, new in edges if new is State.CHARGING} == {"start", "resume"}
    assert [(move, new) for move, old, new in edges if old is State.FAULT] == [("clear", State.IDLE)]
    assert all(after(state, "trip") is State.FAULT and after(state, "stop") is not State.CHARGING for state in State)


@pytest.mark.parametrize(
    ("state", "move", "words"),
    [
        (State.FAULT, "start", "clear it"),
        (State.PAUSED, "start", "already"),
        (State.INTERRUPTED, "resume", "start one"),
    ],
)
def test_a_refused_move_says_what_to_do(state, move, words):
    with pytest.raises(RefusedError, match=words):
        after(state, move)


@pytest.mark.parametrize("name", STOPPING)
def test_every_fault_in_the_table_ends_the_current_and_the_bleed(name):
    desk = charging()
    assert desk.controller.demand.current_a == 1.3 and desk.controller.demand.bleed[1]
    desk.scan = None if name in SCAN_FAILURES else desk.scan
    assert is_off(desk.step(13, reported=[Finding(name, "why")]))
    assert (desk.state, desk.faults) == (
        ("paused", []) if FAULTS[name].reaction is Reaction.HOLD else ("fault", [name])
    )
    for verb, arguments in (("resume", {}), ("set-current", {"current_a": 1.0}), ("balance", {"cells": (1,)})):
        with pytest.raises(RefusedError):
            desk.send(verb, **arguments)
    desk.scan = scan()
    if desk.controller.hold:
        desk.send("pause")
    assert is_off(desk.step(3)) and is_off(desk.send("auto")) and is_off(desk.send("clear")) and is_off(desk.step(3))


@pytest.mark.parametrize("name", STOPPING)
def test_at_rest_every_fault_refuses_a_start_and_some_latch(name):
    desk = Desk()
    desk.step(13, reported=[Finding(name, "why")])
    assert desk.faults == [name] * FAULTS[name].at_rest
    with pytest.raises(RefusedError):
        desk.start()


def test_at_rest_an_open_wire_is_latched_ahead_of_the_overvoltage_that_it_shows_as():
    desk = Desk()
    desk.scan = scan({3: 4.3, 4: 3.2})
    desk.step(reported=[Finding("supply-silent", "unplugged")])
    assert desk.faults == ["open-wire", "overvoltage"]


def test_clearing_waits_for_the_cause_to_go_and_for_a_scan():
    desk = charging()
    for cells, words in ((scan({3: 4.25}), "cause remains"), (None, "without a scan")):
        desk.scan = cells
        desk.step()
        with pytest.raises(RefusedError, match=words):
            desk.send("clear")
    desk.scan = scan({3: under(4.25)})
    desk.step()
    desk.send("clear")
    assert (desk.state, desk.faults) == ("idle", [])


def test_one_failed_scan_is_ridden_through_without_a_rise():
    desk = Desk().start()
    before = desk.step()
    desk.scan = None
    assert desk.step() is before and desk.state == "charging"
    assert is_off(desk.step()) and desk.controller.hold.finding.name == "bridge-silent"


@pytest.mark.parametrize("bad_v", [0.0, math.nan, -4.0])
def test_a_bad_reading_stops_the_charge_and_is_never_left_out(bad_v):
    desk = charging()
    desk.scan = scan({CELLS: bad_v})
    assert is_off(desk.step()) and desk.controller.faults[0].cell == CELLS


def test_a_scan_that_lacks_a_cell_stops_the_charge():
    desk = charging()
    desk.scan = desk.scan._replace(cell_v=desk.scan.cell_v[:-1])
    assert is_off(desk.step()) and desk.state == "fault"


@pytest.mark.parametrize(
    ("current_a", "name"),
    [(math.nan, "network-nan"), (math.inf, "network-nan"), (-math.inf, "network-nan"), ("2", "control-exception")],
)
def test_a_proposal_that_is_no_number(current_a, name):
    desk = Desk().start(Fixed(current_a))
    assert is_off(desk.step()) and desk.faults == [name]


def test_manual_current_is_refused_over_the_maximum_governed_below_it_and_expires_into_a_pause():
    desk = charging(first=scan(sensors={1: 42.25}))
    with pytest.raises(RefusedError, match="maximum"):
        desk.send("set-current", current_a=over(2.6))
    desk.send("set-current", current_a=2.6, duration_s=5.0)
    demand = desk.step(4)
    assert (demand.current_a, demand.limit) == (1.3, "hot")
    assert is_off(desk.step()) and desk.state == "paused"


def test_a_supply_that_gives_too_much_does_not_raise_the_next_command():
    desk = charging(Fixed(1.0))
    desk.controller.charge.proposal = desk.controller.charge.proposal._replace(current_a=2.6)
    demand = desk.controller.step(Reading(desk.time_s + 1, scan(), supply(desk.time_s + 1, 1.1)))
    assert (demand.current_a, demand.limit) == (1.65, "ramp")


def test_an_output_that_a_limit_holds_at_zero_goes_off_after_ten_seconds():
    desk = Desk(scan({1: 4.22})).start()
    assert desk.step(9).output_on and not desk.step().output_on
    assert desk.state == "charging"


def test_pre_charge_gives_up_after_thirty_minutes():
    desk = Desk(scan({4: 2.9})).start()
    assert desk.step(1799).current_a == 0.26
    assert is_off(desk.step()) and (desk.faults, desk.controller.faults[0].cell) == (["precharge-timeout"], 4)


def test_the_limit_on_charge():
    desk = Desk(limits=Limits(max_ah=0.01)).start(Fixed(0.5))
    assert desk.step(72).current_a == 0.5
    assert is_off(desk.step(2)) and desk.faults == ["charge-limit"]


def test_a_pack_that_takes_more_than_it_had_room_for():
    desk = Desk(scan(volts=4.125)).start(Fixed(2.6))
    while desk.state == "charging":
        desk.step()
    (fault,) = desk.controller.faults
    # The room is that of a cell 25 mV lower. At 1C, a load of 0.12C and the bleed may have taken an eighth.
    room_ah = (1 - 0.9305 + 0.25) * 2.6
    assert (fault.name, fault.limit) == ("charge-limit", pytest.approx(room_ah / (1 - 0.125), abs=0.005))


def test_the_limit_on_time_does_not_count_pauses():
    desk = Desk().start(max_hours=0.01)
    desk.step(30)
    desk.send("pause")
    desk.step(100)
    desk.send("resume")
    assert desk.step(5).current_a > 0
    assert is_off(desk.step()) and "time limit" in desk.controller.reason


@pytest.mark.parametrize(
    ("cells", "volts", "current_a", "state"),
    [
        ({}, 4.2001, 0.13, "complete"),
        ({}, 4.1999, 0.13, "charging"),
        ({}, 4.2001, 0.131, "charging"),
        ({1: 4.2129, 2: 4.1931}, 4.203, 0.01, "complete"),
        ({1: 4.2131, 2: 4.1929}, 4.203, 0.01, "charging"),
    ],
)
def test_each_part_of_the_end_rule(cells, volts, current_a, state):
    desk = Desk(scan(volts=4.19)).start(Fixed(current_a))
    desk.step(10)
    desk.scan = scan(cells, volts=volts)
    desk.step(60)
    assert desk.state == state


def test_a_draining_cell_is_watched_at_rest():
    desk = Desk(scan(volts=4.2))
    while not desk.faults and desk.time_s < 3600:
        desk.scan = scan({5: 4.2 - desk.time_s * 2e-5}, volts=4.2)
        desk.step(every_s=10.0)
    assert (desk.faults, desk.controller.faults[0].cell) == (["internal-short"], 5)


def test_nothing_starts_after_a_restart_or_with_the_output_on():
    controller = Controller(settings(), interrupted=True)
    assert is_off(controller.step(Reading(0.0, scan(), supply(0.0, on=True))))
    with pytest.raises(RefusedError, match="confirmed off"):
        controller.check_start()
    assert Controller(settings(), faults=[Finding("overvoltage", "saved")]).state is State.FAULT


SCANS = st.sampled_from(
    [scan()] * 6 + [None, scan({1: 4.22}), scan({5: 4.25}), scan({9: 2.5}), scan(sensors={2: 45.0}), scan({3: 0.0})]
)
VERBS = st.sampled_from(["start"] * 3 + ["stop", "pause", "resume", "auto", "clear", "estop", "set-current", "balance"])


@given(st.lists(SCANS | VERBS, max_size=60), st.floats())
def test_no_order_of_readings_and_commands_gives_current_that_it_should_not(script, proposed_a):
    desk = Desk()
    for item in script:
        before_a, latched = desk.controller.demand.current_a, desk.faults
        if isinstance(item, str):
            arguments = {"set-current": {"current_a": 2.6}, "balance": {"cells": (1,)}}.get(item, {})
            with suppress(RefusedError):
                desk.start(Fixed(proposed_a)) if item == "start" else desk.send(item, **arguments)
        else:
            desk.scan = item
            desk.step()
        demand = desk.controller.demand
        if item is None or isinstance(item, str):
            assert demand.current_a <= before_a
        elif item.cell_v.max() >= 4.25 or item.temp_c.max() >= 45:
            assert desk.state == "fault"
        assert 0 <= demand.current_a <= 2.6
        assert desk.state == "charging" or not (demand.armed or demand.output_on or demand.current_a)
        assert is_off(demand) or not desk.faults
        assert desk.faults[: len(latched)] == latched or (isinstance(item, str) and item == "clear")
