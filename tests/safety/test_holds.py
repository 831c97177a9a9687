"""Holds and warnings."""

import pytest

from bms.control.faults import FAULTS, SCAN_FAILURES, Reaction
from bms.control.readings import Finding, Reading
from bms.errors import RefusedError
from tests.safety.desk import Desk, Fixed, scan, supply, under
from tests.safety.test_controller import charging, is_off

DISK = [Finding("disk-full", "the disk is stuck")]
HOLDS = [name for name, rule in FAULTS.items() if rule.reaction is Reaction.HOLD]


def events(desk, *kinds):
    return [event for event in desk.controller.take_events() if event["event"] in kinds]


def test_a_hold_ends_by_itself_and_keeps_the_run_and_its_budgets():
    desk = charging()
    charge, charging_s = desk.controller.charge, desk.controller.charge.charging_s
    assert is_off(desk.step(100, reported=DISK)) and desk.state == "paused"
    assert is_off(desk.step(2)) and desk.step(3).current_a == 1.3
    assert desk.controller.charge is charge and charge.charging_s == charging_s + 3
    assert [(event["event"], event["name"], event.get("resumed")) for event in events(desk, "hold", "hold-ended")] == [
        ("hold", "disk-full", None),
        ("hold-ended", "disk-full", True),
    ]


@pytest.mark.parametrize("name", HOLDS)
def test_a_hold_that_lasts_too_long_latches(name):
    desk, cause = charging(), [Finding(name, "why")]
    desk.scan = None if name in SCAN_FAILURES else desk.scan
    while not desk.controller.hold:
        desk.step(reported=cause)
    desk.step(reported=cause, every_s=FAULTS[name].max_hold_s - 1)
    assert desk.state == "paused"
    desk.step(reported=cause)
    assert desk.faults == [name]


def test_a_cause_that_comes_and_goes_or_comes_later_cannot_prolong_a_hold():
    desk = charging()
    for _ in range(16):
        desk.step(reported=[Finding("supply-silent", "late")])
        assert is_off(desk.step())
    assert desk.faults == ["supply-silent"]
    desk = charging()
    desk.step(100, reported=DISK)
    desk.step(30, reported=[*DISK, Finding("supply-silent", "late")])
    assert not desk.faults
    desk.step(reported=[*DISK, Finding("supply-silent", "late")])
    assert desk.faults == ["supply-silent"]


def test_a_cause_that_takes_over_a_hold_brings_its_own_time():
    desk = charging()
    desk.step(reported=[Finding("supply-silent", "late")])
    desk.step(100, reported=DISK)
    assert (desk.faults, desk.controller.hold.until_s - desk.controller.hold.since_s) == ([], 600)


def test_the_twenty_first_hold_of_a_run_latches():
    desk = charging(Fixed(0.1))
    for _ in range(20):
        desk.step(reported=DISK)
        assert desk.step(4).armed
    desk.step(reported=DISK)
    assert desk.faults == ["disk-full"]


@pytest.mark.parametrize(("verb", "state"), [("pause", "paused"), ("stop", "idle"), ("estop", "fault")])
def test_an_operators_word_during_a_hold_stands(verb, state):
    desk = charging()
    desk.step(reported=DISK)
    desk.send(verb)
    assert is_off(desk.step(20)) and (desk.state, desk.controller.hold) == (state, None)


def test_a_pause_does_not_become_a_hold():
    desk = charging()
    desk.send("pause")
    desk.step(reported=DISK)
    assert is_off(desk.step(20))


def test_a_manual_current_outlives_a_hold_unless_it_expires():
    for duration_s, current_a in ((100.0, 0.4), (5.0, 0.0)):
        desk = charging()
        desk.send("set-current", current_a=0.4, duration_s=duration_s)
        desk.step(10, reported=DISK)
        assert desk.step(10).current_a == current_a


def test_a_manual_bleed_is_held_too():
    desk = Desk()
    desk.send("balance", cells=(2,))
    assert is_off(desk.step(reported=DISK))
    assert desk.step(3).bleed[1] and desk.state == "idle"


def test_a_hold_waits_for_all_of_a_starts_checks():
    desk = charging()
    desk.step(reported=DISK)
    for _ in range(10):
        desk.time_s += 1
        assert is_off(desk.controller.step(Reading(desk.time_s, scan(), supply(desk.time_s, on=True))))
    desk.step(reported=[Finding("chip-reset", "reset")])
    assert is_off(desk.step(10)) and desk.faults == ["chip-reset"]


def test_a_cold_pack_is_held_until_it_is_three_kelvin_over_its_limit():
    desk = charging(first=scan(temp_c=0.5))
    for temp_c in (under(0.0), 1.0, 2.0, under(3.0)):
        desk.scan = scan(temp_c=temp_c)
        assert is_off(desk.step(40))
    with pytest.raises(RefusedError, match="must reach 3 °C"):
        desk.send("resume")
    desk.scan = scan(temp_c=3.0)
    assert desk.step(4).current_a > 0


def test_a_runs_warnings_are_announced_once_and_kept_for_its_summary():
    class Worried(Fixed):
        def decide(self, filtered):
            return super().decide(filtered)._replace(warnings=(Finding("model-off", "the model is off", 3),))

    desk = charging(Worried())
    for message in ("slow", None, "slower", None):
        desk.controller.charge.warnings = {"late": Finding("late", message)} if message else {}
        assert desk.step(2).current_a == 1.3
    assert list(desk.controller.warnings.standing) == ["model-off"]
    desk.send("stop")
    *warnings, end = events(desk, "warning", "end")
    assert [(event["name"], event["cell"]) for event in warnings] == [("model-off", 3), ("late", None)]
    assert end["warnings"] == ["the model is off", "slower"]
    desk.step()
    assert not desk.controller.warnings.standing
