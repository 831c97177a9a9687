"""What every supply and load must do, whichever way its unconfirmed facts fall. A new family is one line here."""

import pytest

from bms.service.safe_off import stop_instrument
from drivers.emulators.instruments import LOADS, SUPPLIES
from drivers.loads import LOAD_FAMILIES
from drivers.scpi.errors import AlarmError, InstrumentError, LinkError, UnsuitableError
from drivers.supplies import SUPPLY_FAMILIES
from tests.supply.rig import FamilyRig

# For each family: whether it has a watchdog, and the switches that it must work with.
FAMILIES = {
    "supply:magna": (False, [{"remote_bit": True}]),
    "supply:ea": (True, [{"stops_in_local": True}, {"has_watchdog": False}, {"reply_format": ".2f"}]),
    "supply:genesys": (True, [{"state_words": True}, {"trip_ratio": 1.0}, {"has_watchdog": False}]),
    "supply:n5700": (False, [{"trip_ratio": 1.0}, {"reply_format": ".4f"}]),
    "load:itech": (False, [{"state_words": True}, {"stops_in_local": True}, {"floor_stops": False}]),
    "load:ea": (True, [{"stops_in_local": True}, {"has_watchdog": False}]),
}
COMMON = [{}, {"reply_delay_s": 0.4}, {"busy_s": 0.02, "steps": 4096}, {"clamps": True, "clear_restarts": True}]
COMMON += [{"interlock_restarts": True, "interlock_latches_in_standby": False, "soft_start_s": 2.0}]
FAMILY_SWITCHES = {name for _, own in FAMILIES.values() for quirks in (*own, *COMMON) for name in quirks}
FAMILY_SWITCHES |= {"tells_rating", "watchdog_stops", "watchdog_period_s", "interlock_armed"}  # Each has its own test.

every_family = pytest.mark.parametrize("name", FAMILIES)
every_supply = pytest.mark.parametrize("name", [name for name in FAMILIES if name.startswith("supply")])
every_watchdog = pytest.mark.parametrize("name", [name for name, (watchdog, _) in FAMILIES.items() if watchdog])
every_quirk = pytest.mark.parametrize(
    ("name", "quirks"), [(name, quirks) for name, (_, own) in FAMILIES.items() for quirks in (*COMMON, *own)], ids=str
)


def running(name, current_a=1.3, **options):
    rig = FamilyRig(name, **options).ready()
    rig.supply.set_current(current_a)
    rig.supply.start()
    return watch(rig, 3)


def watch(rig, seconds):
    for _ in range(seconds):
        rig.wait(1)
        rig.status = rig.supply.quick_poll()
    return rig


def test_every_family_is_here():
    assert set(FAMILIES) == {f"supply:{name}" for name in SUPPLIES} | {f"load:{name}" for name in LOADS}
    assert len(FAMILIES) == len(SUPPLY_FAMILIES) + len(LOAD_FAMILIES)


@every_quirk
def test_two_runs_with_a_trip_between(name, quirks):
    rig = FamilyRig(name, **quirks)
    rig.interlock_closed = False
    rig.ready()
    assert rig.supply.has_watchdog == (FAMILIES[name][0] and quirks.get("has_watchdog", True))
    for current_a in (2.6, 0.13):
        rig.supply.set_current(current_a)
        rig.interlock_closed = True
        rig.supply.start()
        on, read_a, read_v, alarms, changed = watch(rig, 12).status
        assert (on, alarms, changed) == (True, (), "")
        assert (read_a, rig.flowing_a) == pytest.approx((current_a,) * 2, abs=rig.rating.current_tolerance_a)
        assert read_v == pytest.approx(90 + rig.sign * current_a, abs=1 + rig.rating.voltage_tolerance_v)

        rig.unit.trip("overcurrent")
        assert rig.supply.poll().alarms in (("overcurrent",), ("foldback",))
        rig.supply.stop()
        with pytest.raises(AlarmError):
            rig.supply.start()
        rig.supply.clear_alarms()
        rig.interlock_closed = False
        rig.wait(10)
        assert not rig.unit.output_on and rig.flowing_a <= 0


@every_family
@pytest.mark.parametrize("current_a", [0.1, 100.0])
def test_small_and_large_currents(name, current_a):
    rig = FamilyRig(name, amps=current_a)
    rig.resistance_ohm = 1 / current_a
    rig.ready(max_current_a=current_a)
    for share in (1.0, 0.05):
        rig.supply.set_current(share * current_a)
        rig.supply.start()
        assert watch(rig, 3).flowing_a == pytest.approx(share * current_a, abs=0.008 * current_a)
        assert rig.status.output_on and not rig.status.changed


@every_family
@pytest.mark.parametrize("fault", ["late_replies", "split_replies", "missing_replies", "garbled_replies"])
def test_a_bad_reply_is_ridden_through(name, fault):
    rig = running(name)
    setattr(rig.unit, fault, 1)
    status = watch(rig, 1).status
    assert status.output_on and status.current_a == pytest.approx(1.3, abs=0.03) and rig.unit.output_on


@every_family
@pytest.mark.parametrize("stop", ["connect", "safe-off", "safe-off on the wrong port"])
def test_a_unit_that_was_started_at_its_panel_is_stopped_by_a_stranger(name, stop):
    rig = running(name)
    rig.unit.select_knobs()
    rig.unit.press_start(rig.now_s)
    assert rig.unit.output_on
    if stop == "connect":
        rig.supply.connect()
    else:
        other = "supply" if rig.is_load else "load"
        assert stop_instrument(rig.port, rig.clock, rig.kind if stop == "safe-off" else other) == ""
    assert not rig.unit.output_on


@every_family
def test_an_unknown_instrument_is_refused_by_name_and_stopped_all_the_same(name):
    for stop in ("connect", "safe-off"):
        rig = running(name)
        rig.unit.identity = "Acme,Zap 3000,1,1.0"
        if stop == "connect":
            with pytest.raises(UnsuitableError, match="Acme,Zap 3000"):
                rig.supply.connect()
        else:
            assert "Acme,Zap 3000" in stop_instrument(rig.port, rig.clock, rig.kind)
        assert not rig.unit.output_on


@every_family
def test_a_stop_arrives_when_no_reply_can(name):
    rig = running(name)
    rig.unit.missing_replies, seen = 1000, []
    rig.unit.connect = lambda _: seen.append(rig.unit.output_on) or []
    assert "not answered" in stop_instrument(rig.port, rig.clock, rig.kind)
    assert seen[:2] == [True, False]  # Off before the port is first reopened, and so before any watchdog.


@every_family
def test_an_ignored_stop_raises_with_the_current_zeroed(name):
    rig = running(name)
    rig.unit.ignores_stop = True
    with pytest.raises(InstrumentError, match="still on"):
        rig.supply.stop()
    rig.wait(1)
    assert rig.flowing_a < rig.rating.current_tolerance_a


@every_family
@pytest.mark.parametrize("keeps_settings", [False, True])
def test_a_power_cycle_is_seen_and_nothing_starts_on_lost_settings(name, keeps_settings):
    rig = running(name, keeps_settings=keeps_settings)
    rig.unit.power_cycle(rig.now_s)
    status = watch(rig, 1).status
    assert not status.output_on and (status.changed or keeps_settings)
    if not keeps_settings:
        with pytest.raises(InstrumentError, match="has changed"):
            rig.supply.start()
        assert not rig.unit.output_on


@every_family
def test_a_changed_current_is_seen_at_the_next_poll(name):
    rig = running(name)
    rig.tell("CURR 1.4")
    assert watch(rig, 1).status.changed == "current"


@every_family
def test_a_lost_link_resumes_only_on_settings_that_still_hold(name):
    for cycled in (False, True):
        rig = running(name)
        rig.unit.silent = True
        with pytest.raises(LinkError):
            watch(rig, 1)
        if cycled:
            rig.unit.power_cycle(rig.now_s)
        rig.wait(10)
        rig.unit.silent = False
        assert bool(rig.supply.resume()) == cycled and not rig.unit.output_on
        if not cycled:
            rig.supply.set_current(1.3)
            rig.supply.start()
            assert watch(rig, 3).flowing_a == pytest.approx(1.3, abs=0.02)


@every_family
def test_an_open_interlock_or_contactor_ends_the_current(name):
    rig = running(name)
    rig.interlock_closed = False
    rig.wait(0.05)
    assert rig.flowing_a == 0


@every_family
def test_a_pack_above_the_rating_is_refused(name):
    with pytest.raises(UnsuitableError, match="168 cells"):
        FamilyRig(name).ready(cells=168)


@every_supply
@pytest.mark.parametrize(("cells", "ceiling_v"), [(6, 2.715), (6, 3.665), (24, 4.215), (120, 4.215)])
def test_the_voltage_follows_the_cell_and_reaches_its_ceiling_without_a_trip(name, cells, ceiling_v):
    for seed in range(3):
        rig = FamilyRig(name, seed, volts=cells * ceiling_v + 2)
        rig.emf_v = cells * ceiling_v
        rig.ready(cells=cells, ceiling_v=ceiling_v).supply.set_current(1.0)
        rig.supply.start()
        assert watch(rig, 2).flowing_a > 0
        rig.emf_v += 0.007 * rig.rating.voltage_v
        assert watch(rig, 2).flowing_a == 0 and rig.unit.output_on


@every_supply
def test_it_can_be_set_up_for_a_small_pack_after_a_large_one_and_back(name):
    rig = FamilyRig(name)
    for cells in (24, 6, 24):
        assert rig.ready(cells=cells).unit.limit_v == pytest.approx(cells * 4.215 + 0.8, abs=1.5)


@every_watchdog
def test_silence_ends_the_current_within_four_seconds_and_the_next_start_works(name):
    rig = watch(running(name), 10)
    rig.wait(2.9)
    assert rig.flowing_a > 1
    rig.wait(0.2)
    assert rig.flowing_a == 0
    rig.ready().supply.set_current(1.0)
    rig.supply.start()
    assert watch(rig, 3).status.output_on


@every_watchdog
def test_an_idle_unit_needs_no_feeding(name):
    rig = running(name)
    rig.supply.stop()
    rig.wait(60)
    assert watch(rig, 12).status[3:] == ((), "")


@pytest.mark.parametrize("name", ["supply:ea", "load:ea"])
def test_a_long_period_left_in_an_ea_unit_counts_as_no_watchdog_until_it_has_run(name):
    rig = FamilyRig(name, watchdog_period_s=60).ready()
    assert not rig.supply.has_watchdog
    rig.wait(60)
    assert rig.supply.has_watchdog


@pytest.mark.parametrize("name", ["supply:ea", "load:ea"])
def test_an_ea_alarm_outlives_our_own_reading_of_the_error_queue(name):
    rig = FamilyRig(name)
    rig.unit.trip("overtemperature")
    assert rig.ready().supply.poll().alarms == ("overtemperature",)
    rig.supply.clear_alarms()
    assert rig.supply.poll().alarms == ()


@pytest.mark.parametrize("name", ["supply:n5700", "load:itech"])
def test_a_unit_that_does_not_tell_its_rating_is_refused(name):
    with pytest.raises(UnsuitableError, match="does not tell its rating"):
        FamilyRig(name, tells_rating=False).ready()


def test_an_n5700_needs_a_diode():
    with pytest.raises(UnsuitableError, match="blocking diode"):
        FamilyRig("supply:n5700").ready(series_drop_v=0.0)


@pytest.mark.parametrize("name", ["load:itech", "load:ea"])
def test_a_load_draws_nothing_under_its_floor(name):
    rig = running(name)
    rig.emf_v = 24 * 2.75 - 1
    assert watch(rig, 1).flowing_a == 0


@pytest.mark.parametrize(
    ("name", "identity", "model"),
    [
        ("supply:ea", "EA Elektro-Automatik GmbH & Co. KG, PS 9040-20 T, 1234, V3.05", "PS 9040-20 T"),
        ("supply:ea", "EA Elektro-Automatik GmbH & Co. KG, PSI 10200-25 2U, 1234, V3.05,", "PSI 10200-25 2U"),
        ("supply:ea", "EA Elektro-Automatik GmbH & Co. KG, PSB 10080-120, 1234, V3.05", None),
        ("supply:ea", "EA Elektro-Automatik GmbH & Co. KG, EL 9080-170 B, 1234, V3.05", None),
        ("supply:genesys", "TDK-LAMBDA,GH100-50-GPIB,12345-123456,G:01.000", "GH100-50"),
        ("supply:genesys", "LAMBDA,GEN100-15-LAN,S/N:1,REV:1U:5.1", None),
        ("supply:n5700", "Agilent Technologies,N5771A,US1,A.05.05,REV:E", "N5771A"),
        ("supply:n5700", "Keysight Technologies,N8741A,US1,A.05.05,REV:E", "N8741A"),
        ("supply:n5700", "Keysight Technologies,E36313A,MY1,1.0", None),
        ("load:itech", "B&K Precision, 8600, 1234, 1.36-1.41", "8600"),
        ("load:itech", "ITECH Ltd., IT8813, 1234, 1.39-1.42", "IT8813"),
        ("load:itech", "ITECH Ltd., IT6512C, 1234, 1.39-1.42", None),
        ("load:ea", "EA Elektro-Automatik GmbH & Co. KG, EL 9080-170 B, 1234, V3.05", "EL 9080-170 B"),
        ("load:ea", "EA Elektro-Automatik GmbH & Co. KG, PS 9040-20 T, 1234, V3.05", None),
    ],
)
def test_recognition_by_identity(name, identity, model):
    rig = FamilyRig(name, identity=identity)
    if model:
        assert rig.supply.connect().model == model
    else:
        with pytest.raises(UnsuitableError, match="the instrument answers"):
            rig.supply.connect()
