"""Bad replies, dead links and aborts, at every point of every operation."""

import itertools
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.magna import SupplyAbortedError, SupplyLinkError
from drivers.scpi.link import NUMBER
from tests.supply.rig import PACK, Rig

FAULTS = ["late_replies", "split_replies", "missing_replies", "garbled_replies"]
OPERATIONS = {
    "connect": lambda supply: supply.connect(),
    "configure": lambda supply: supply.configure(**PACK),
    "set_current": lambda supply: supply.set_current(2.0),
    "start": lambda supply: supply.start(),
    "poll": lambda supply: supply.poll(),
    "clear_alarms": lambda supply: supply.clear_alarms(),
}


def after_lines(rig, count, action):
    rig.sent.clear()
    rig.on_send = lambda _: len(rig.sent) == count and action()
    if not count:
        action()


def is_true_reading(status):
    return status.current_a == pytest.approx(1.3, abs=0.025) and status.voltage_v == pytest.approx(92.1, abs=2.2)


@pytest.mark.parametrize("fault", FAULTS)
def test_one_bad_reply_anywhere_in_a_charge_changes_nothing(fault):
    def charge(rig):
        assert rig.supply.connect().model == "SL500-5.2"
        rig.supply.configure(**PACK)
        rig.supply.set_current(1.3)
        rig.supply.start()
        rig.wait(2)
        status = rig.supply.poll()
        assert is_true_reading(status) and (status.output_on, status.alarms, status.changed) == (True, (), "")
        rig.supply.stop()
        assert not rig.unit.output_on

    charge(clean := Rig())
    for count in range(len(clean.sent)):
        for seed in range(3 if fault == "garbled_replies" else 1):
            rig = Rig(seed=8 * count + seed)
            after_lines(rig, count, lambda rig=rig: setattr(rig.unit, fault, 1))
            charge(rig)


@pytest.mark.parametrize("fault", FAULTS[:3])
@pytest.mark.parametrize("late_by_s", [0.46, 0.6, 0.9])
@pytest.mark.parametrize("count", range(5))
def test_a_bad_reply_costs_about_a_second_at_most(fault, late_by_s, count):
    rig = Rig().charging()
    rig.supply.poll()
    rig.unit.late_by_s, began_s = late_by_s, rig.now_s
    after_lines(rig, count, lambda: setattr(rig.unit, fault, 1))
    assert is_true_reading(rig.supply.poll())
    assert rig.now_s - began_s < max(late_by_s, 0.4) + 0.45
    assert rig.supply.resyncs == 1 and "OUTP:STOP" not in rig.lines


@settings(max_examples=80)
@given(st.lists(st.tuples(st.integers(0, 6), st.sampled_from(FAULTS[:3]), st.floats(0.05, 2.5)), max_size=12))
def test_no_run_of_bad_replies_gets_volts_read_as_amps(faults):
    rig = Rig().charging()
    due, line = {}, 0
    for gap, fault, late_by_s in faults:
        due[line := line + 1 + gap] = fault, late_by_s

    def inject(_):
        if len(rig.sent) in due:
            fault, rig.unit.late_by_s = due[len(rig.sent)]
            setattr(rig.unit, fault, 1)

    rig.on_send = inject
    while len(rig.sent) <= line + 10:
        with suppress(SupplyLinkError):
            status = rig.supply.poll()
            assert is_true_reading(status) and (status.output_on, status.alarms, status.changed) == (True, (), "")
    rig.wait(30)
    assert is_true_reading(rig.supply.poll())


@given(st.binary(max_size=600), st.integers(1, 5))
def test_noise_on_the_line_is_never_a_reading(noise, count):
    rig = Rig().charging()
    rig.supply.poll()
    read, pending = rig.port.read, []
    rig.port.read = lambda timeout_s: pending.pop() if pending else read(timeout_s)
    after_lines(rig, count, lambda: pending.append(noise))
    assert is_true_reading(rig.supply.poll())


def test_an_old_identity_does_not_vouch_for_the_reply_behind_it():
    # A slow unit: each identity arrives while the next resynchronisation is waiting for its own.
    for delays in itertools.product([0.0, 0.15, 0.5, 1.1], repeat=4):
        rig = Rig().charging()
        rig.supply.poll()
        waits = [0.5, *delays]

        def hold_back(_, rig=rig, waits=waits):
            if waits:
                rig.unit.late_replies, rig.unit.late_by_s = 1, waits.pop(0)

        link = rig.supply.link
        rig.on_send = hold_back
        hold_back("")
        for query, value in [("MEAS:VOLT?", 92.1), ("MEAS:CURR?", 1.3)] * 3:
            with suppress(SupplyLinkError):
                assert float(*link.ask([(query, NUMBER)])) == pytest.approx(value, rel=0.03)


def test_endless_noise_is_a_link_error():
    rig = Rig().charging()
    rig.port.read = lambda timeout_s: rig.clock.sleep(0.01) or b"1" * 19
    began_s = rig.now_s
    with pytest.raises(SupplyLinkError):
        rig.supply.poll()
    assert rig.now_s - began_s < 1.2


@pytest.mark.parametrize("death", [("silent", True), ("plugged", False)], ids=["silent", "unplugged"])
@pytest.mark.parametrize(("operation", "limit_s"), [("poll", 1.2), ("connect", 1.05), ("stop", 1.5)])
def test_a_dead_link_fails_promptly_and_recovers(death, operation, limit_s):
    rig = Rig().charging()
    setattr(rig.unit, *death)
    for _ in range(20):
        began_s = rig.now_s
        with pytest.raises(SupplyLinkError):
            getattr(rig.supply, operation)()
        assert rig.now_s - began_s < limit_s
    rig.unit.silent, rig.unit.plugged, began_s = False, True, rig.now_s
    rig.supply.stop()
    assert not rig.unit.output_on
    assert next(at_s for at_s, line in rig.sent if at_s >= began_s and line == "OUTP:STOP") == began_s


def test_stop_arrives_when_no_reply_can():
    rig = Rig().charging()
    rig.unit.missing_replies = 1000
    with pytest.raises(SupplyLinkError):
        rig.supply.stop()
    assert not rig.unit.output_on


def test_a_stale_zero_does_not_confirm_stop():
    rig = Rig().ready()
    rig.unit.late_replies, rig.unit.late_by_s = 1, 1.3
    with pytest.raises(SupplyLinkError):
        rig.supply.poll()
    rig.unit.press_start(rig.now_s)
    rig.unit.silent = True
    with pytest.raises(SupplyLinkError):
        rig.supply.stop()


def test_another_unit_on_the_same_port_is_not_believed():
    rig = Rig().charging()
    rig.unit.receive = Rig("SL60-25").unit.receive
    rig.unit.plugged = False
    with pytest.raises(SupplyLinkError):
        rig.supply.poll()
    rig.unit.plugged = True
    with pytest.raises(SupplyLinkError, match=r"another instrument.*SL60-25"):
        rig.supply.poll()


@pytest.mark.parametrize("fault", [None, "late_replies", "silent"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_abort_frees_the_wire_and_start_never_follows(operation, fault):
    aborted = 0
    for step in range(30):
        rig = Rig().ready()
        rig.unit.trip("interlock")
        if fault:
            setattr(rig.unit, fault, 1)
        rig.abort_s = rig.now_s + 0.047 * step
        try:
            OPERATIONS[operation](rig.supply)
        except SupplyAbortedError:
            aborted += 1
        except SupplyLinkError:
            assert fault == "silent"
        stopping = "CURR 0" in rig.lines  # Part of the operation was a stop, which is always finished.
        assert stopping or rig.now_s <= rig.abort_s + 0.1
        assert stopping or all(line == "OUTP:STOP" for at_s, line in rig.sent if at_s > rig.abort_s)
        assert all(at_s < rig.abort_s for at_s, line in rig.sent if line == "OUTP:START")
        rig.unit.silent, began_s = False, rig.now_s
        rig.sent.clear()
        rig.supply.stop()
        assert rig.sent[0] == (began_s, "OUTP:STOP") and not rig.unit.output_on
        assert fault or operation == "connect" or rig.supply.resyncs == 0
    assert aborted


def test_a_line_left_waiting_is_not_the_next_answer():
    rig = Rig().charging()
    rig.port.write(b"VOLT?\n")
    rig.wait(1)
    assert rig.supply.link.ask([("CURR?", NUMBER)]) == ["1.300"]


def test_stop_is_sent_again_after_vanishing_into_a_dead_connection():
    rig = Rig().charging()
    rig.unit.silent, rig.unit.missing_replies = True, 1000
    rig.unit.connect = lambda _: setattr(rig.unit, "silent", False) or []
    with pytest.raises(SupplyLinkError):
        rig.supply.stop()
    assert not rig.unit.output_on
