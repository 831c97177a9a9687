"""The driver against the emulator, whichever way each unconfirmed fact falls."""

import math
from dataclasses import fields

import pytest

from drivers.emulators.supply import SupplyQuirks
from drivers.magna import SupplyError, SupplyUnsuitableError
from tests.supply.rig import PACK, Rig
from tests.supply.test_conformance import FAMILY_SWITCHES

QUIRKS = [
    {},
    {"set_error": 0.0, "read_error": 0.0, "noise": 0.0},
    {"steps": 65535},
    *({"reply_format": form} for form in (".2f", ".6f", "g", "+.5E")),
    {"leading_zero": False},
    {"terminator": b"\n"},
    {"identity": "Magna-Power Electronics, Inc., {model}/208+LXI, S/N: 1"},
    {"reply_delay_s": 0.1},
    {"reply_delay_s": 0.4},
    {"reply_delay_s": 0.4, "queues_lines": False},
    {"busy_s": 0.05},
    {"busy_s": 0.25},
    {"single_client_s": 0.3},
    {"lowest_trip": 0.0},
    {"clamps": True},
    {"remote_bit": True},
    {"slew_s": 0.0},
    {"soft_start_s": 8.0},
    {"on_in_soft_start": False, "soft_start_s": 1.5},
    {"interlock_delay_s": 0.5},
    {"interlock_latches_in_standby": False},
    {"clear_restarts": True},
    {"diode": False, "bleeder_ohm": 2000.0},
    {"diode_drop_v": 0.6},
    {"knobs": 1.0},
    {"keeps_settings": True},
    {"boot_s": 0.0},
]
every_quirk = pytest.mark.parametrize("quirks", QUIRKS, ids=str)


def test_every_quirk_is_tried():
    tried = {name for quirks in QUIRKS for name in quirks} | FAMILY_SWITCHES
    assert tried == {field.name for field in fields(SupplyQuirks)}


@every_quirk
@pytest.mark.parametrize(("cells", "current_a"), [(24, 2.6), (6, 0.13)])
def test_two_charges(quirks, cells, current_a):
    rig = Rig(**quirks)
    rig.emf_v, rig.interlock_closed = 3.7 * cells, False
    rig.ready(cells=cells, max_current_a=current_a)
    for _ in range(2):
        rig.supply.set_current(current_a)
        rig.interlock_closed = True
        rig.supply.start()
        rig.wait(10)
        for _ in range(8):
            status = rig.supply.poll()
            assert (status.output_on, status.alarms, status.changed) == (True, (), "")
            assert status.current_a == pytest.approx(current_a, abs=rig.rating.current_tolerance_a)
        assert rig.unit.current_a == pytest.approx(current_a, abs=0.005)
        rig.supply.stop()
        assert not rig.unit.output_on and rig.unit.current_a <= 0
        rig.interlock_closed = False
        rig.wait(5)
    assert rig.supply.resyncs == 0


@every_quirk
@pytest.mark.parametrize("fault", ["late_replies", "split_replies", "missing_replies", "garbled_replies"])
def test_a_bad_reply_is_ridden_through(quirks, fault):
    rig = Rig(**quirks).charging()
    rig.wait(10)
    rig.unit.late_by_s = 0.45
    setattr(rig.unit, fault, 1)
    status = rig.supply.poll()
    assert status.output_on and status.current_a == pytest.approx(1.3, abs=0.02)
    assert "OUTP:STOP" not in rig.lines


@every_quirk
def test_a_trip_latches_until_cleared_and_clearing_leaves_the_output_off(quirks):
    rig = Rig(**quirks).charging()
    rig.unit.trip("overtemperature")
    assert rig.supply.poll().alarms == ("overtemperature",)
    with pytest.raises(SupplyError, match="overtemperature"):
        rig.supply.start()
    assert "OUTP:START" not in rig.lines and "OUTP:PROT:CLE" not in rig.lines
    rig.supply.clear_alarms()
    assert not rig.unit.output_on and rig.supply.poll().alarms == ()


@every_quirk
def test_connect_stops_a_unit_left_running_on_its_knobs(quirks):
    rig = Rig(**quirks)
    rig.unit.press_start(0.0)
    rig.unit.receive(b"CURR 1", 0.0)  # Half a line, from a process that was killed.
    rig.wait(10)
    assert rig.unit.current_a > 2
    rig.supply.connect()
    assert not rig.unit.output_on


def test_a_power_cycle_is_noticed_at_once_and_blocks_start():
    rig = Rig().charging()
    rig.unit.power_cycle(rig.now_s)
    for _ in range(3):
        status = rig.supply.poll()
        assert (status.output_on, status.changed) == (False, "interlock")
    with pytest.raises(SupplyError, match="interlock setting"):
        rig.supply.start()
    rig.supply.configure(**PACK)
    rig.supply.start()
    assert rig.supply.poll().changed == ""


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("CONF:SETPT 1", "source"),
        ("CONF:INTE 0", "interlock"),
        ("REM:SENS 1", "sense"),
        ("VOLT:PROT MAX", "voltage trip"),
        ("CURR:PROT MAX", "current trip"),
        ("CURR 1.31", "current"),
        ("VOLT 103", "voltage"),
    ],
)
def test_a_changed_setting_is_named_within_seven_polls_and_stays_named(line, name):
    rig = Rig().charging()
    rig.tell(line)
    assert [rig.supply.poll().changed for _ in range(10)][6:] == [name] * 4


def test_a_changed_current_is_written_again():
    rig = Rig().charging()
    rig.tell("CURR 2")
    assert "current" in [rig.supply.poll().changed for _ in range(7)]
    rig.supply.set_current(1.3)
    assert rig.tell("CURR?") == "1.300" and rig.supply.poll().changed == ""


def test_a_steady_poll_is_five_queries():
    rig = Rig().charging()
    rig.supply.poll()
    rig.sent.clear()
    for _ in range(100):
        rig.supply.poll()
    assert len(rig.sent) == 500


@pytest.mark.parametrize("name", ["overvoltage", "overcurrent", "phase-balance", "program-line", "fuse", "alarm"])
def test_alarms_are_named(name):
    rig = Rig(remote_bit=True).charging()
    rig.unit.trip(name)
    status = rig.supply.poll()
    assert (status.output_on, status.alarms, status.changed) == (False, (name,), "")


def test_an_open_interlock_stops_the_output_and_blocks_start():
    rig = Rig().charging()
    rig.interlock_closed = False
    rig.wait(0.1)
    assert rig.supply.poll().alarms == ("interlock",)
    rig.supply.clear_alarms()
    with pytest.raises(SupplyError, match="interlock"):
        rig.supply.start()
    assert "OUTP:START" not in rig.lines


def test_an_alarm_whose_cause_remains_does_not_clear():
    rig = Rig(diode=False).ready()
    rig.emf_v = 110.0
    with pytest.raises(SupplyError, match="does not clear: overvoltage"):
        rig.supply.clear_alarms()


def test_a_start_from_the_panel_is_seen_and_drives_no_current():
    rig = Rig().charging()
    rig.supply.stop()
    rig.unit.press_start(rig.now_s)
    rig.wait(2)
    assert rig.supply.poll().output_on and rig.unit.current_a < 0.004
    rig.supply.configure(**PACK)
    assert not rig.unit.output_on


def test_an_ignored_stop_raises_with_the_current_zeroed():
    rig = Rig().charging()
    rig.unit.ignores_stop = True
    with pytest.raises(SupplyError, match="still on"):
        rig.supply.stop()
    assert rig.unit.output_on and rig.unit.current_a < 0.004


@pytest.mark.parametrize("current_a", [math.nan, math.inf, -0.001, 2.601])
def test_an_impossible_current_is_never_sent(current_a):
    rig = Rig().ready()
    with pytest.raises(SupplyError, match=r"outside 0 to 2\.6 A"):
        rig.supply.set_current(current_a)
    assert not rig.sent


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cells": 168, "series_drop_v": 0.0}, r"705\.6 V.*reaches 119 cells"),
        ({"cells": 120, "series_drop_v": 0.0}, "reaches 119 cells"),
        ({"cells": 119}, "reaches 118 cells"),
        ({"max_current_a": 5.3}, r"gives 5\.2 A"),
    ],
)
def test_a_pack_beyond_the_rating_is_refused(change, message):
    with pytest.raises(SupplyUnsuitableError, match=message):
        Rig().ready(**change)


@pytest.mark.parametrize("name", ["cells", "ceiling_v", "series_drop_v", "max_current_a"])
@pytest.mark.parametrize("value", [math.nan, math.inf, -1])
def test_nonsense_unconfigures_and_is_never_sent(name, value):
    rig = Rig().ready()
    with pytest.raises(SupplyError):
        rig.supply.configure(**PACK | {name: value})
    with pytest.raises(SupplyError, match="not configured"):
        rig.supply.start()
    assert not rig.sent


def test_the_whole_rating_can_be_used():
    rig = Rig().charging(5.2, cells=119, series_drop_v=0.0, max_current_a=5.2)
    assert rig.tell("VOLT?") == "500.000" and rig.unit.current_a == pytest.approx(5.2, abs=0.004)


@pytest.mark.parametrize(("lowest_trip", "trip_a"), [(0.0, 0.2395), (0.1, 0.521)])
def test_trips_go_as_low_as_the_unit_allows(lowest_trip, trip_a):
    rig = Rig(lowest_trip=lowest_trip).ready(max_current_a=0.2)
    assert float(rig.tell("CURR:PROT?")) == pytest.approx(trip_a, abs=0.002)


@pytest.mark.parametrize(("model", "cells"), [("SL500-5.2", 6), ("SL500-5.2", 24), ("SL1000-2.6", 168)])
def test_every_unit_reaches_the_ceiling_and_little_more_without_tripping(model, cells):
    for seed in range(40):
        rig = Rig(model, seed).charging(cells=cells)
        rig.emf_v = cells * 4.215
        rig.wait(2)
        assert rig.unit.current_a > 0
        rig.emf_v += 0.002 * rig.rating.voltage_v
        rig.wait(2)
        assert rig.unit.current_a == 0
        rig.resistance_ohm = math.inf
        rig.wait(2)
        assert rig.unit.output_on


def test_the_current_tolerance_covers_honest_units_and_little_more():
    errors_a = []
    for seed in range(100):
        rig = Rig(seed=seed).charging()
        errors_a += [abs(rig.supply.poll().current_a - 1.3) for _ in range(20)]
    assert 0.013 < max(errors_a) < rig.rating.current_tolerance_a < 0.02


def test_the_current_trip_follows_the_set_point_down_after_the_current_and_up_before_it():
    rig = Rig(ideal=True).charging(2.0)
    rig.supply.poll()
    rig.supply.tighten_trip()
    assert float(rig.tell("CURR:PROT?")) == pytest.approx(2.0 * 1.1 + 0.0195 + 0.052, abs=0.002)
    rig.supply.set_current(0.1)
    rig.sent.clear()
    rig.supply.tighten_trip()
    assert not rig.lines  # The last poll still shows 2 A.
    rig.wait(1)
    rig.supply.poll()
    rig.supply.tighten_trip()
    assert rig.supply.trip_a == pytest.approx(0.573, abs=0.002)  # Every unit is taken to go down to 10 %.
    rig.sent.clear()
    rig.supply.set_current(0.5)
    rig.supply.set_current(2.6)
    assert [line for line in rig.lines if " " in line] == ["CURR 0.5000", "CURR:PROT 2.8795", "CURR 2.6000"]
    rig.wait(1)
    assert rig.supply.poll().output_on


def test_the_panel_is_told_apart_from_a_power_cycle():
    rig = Rig().charging()
    rig.unit.select_knobs()
    rig.wait(1)
    assert rig.supply.poll().changed == "source"
