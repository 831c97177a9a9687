import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms.bench.faults import INJECTABLE
from bms.control.protection import Protection
from bms.control.settings import Limits, Timing
from bms.doctor.advice import advise
from drivers.emulators import bridge as bridge_emulator
from drivers.emulators.chain import ChainQuirks
from drivers.emulators.supply import SupplyEmulator, SupplyQuirks
from drivers.isl94212 import Chain, ChainError
from firmware_bridge.client import Bridge
from firmware_bridge.messages import Watch
from tests.doctor.rig import EVERYTHING, Clinic

BLEED, CURRENT, INTERLOCK = EVERYTHING
BOTH = (CURRENT, INTERLOCK)


def assert_left_off(clinic):
    bench = clinic.session.bench
    assert clinic.is_off
    assert bench.supply_off
    assert bench.bleed_off


def bled_alone(clinic):
    return [cells[0] for cells in clinic.bled if len(cells) == 1]


def when_flowing(clinic, action):
    """Act once, half a second after the current has started. Returns a list that then holds the time."""
    times = []

    def watch(now_s):
        if clinic.peak_a and not times:
            times.append(now_s + 0.5)
            clinic.world.at(times[0], action)

    clinic.world.watchers.append(watch)
    return times


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cells": 40, "pack": "matched"},
        {"timing": Timing(scan_s=0.25)},
        {"soc": 0.91, "pack": "matched"},
        {"supply_quirks": SupplyQuirks(soft_start_s=1.8, on_in_soft_start=False, interlock_latches_in_standby=False)},
        {"supply_quirks": SupplyQuirks(clear_restarts=True, remote_bit=True, interlock_delay_s=0.5, busy_s=0.25)},
    ],
)
def test_a_sound_bench(tmp_path, options):
    clinic = Clinic(tmp_path, EVERYTHING, **options).run()
    assert clinic.session.passed, clinic.session.checks
    assert bled_alone(clinic) == list(range(1, clinic.config.pack.cells + 1))
    assert clinic.checks[BLEED].status == "ok"
    assert clinic.peak_a == pytest.approx(0.26, abs=0.01)
    assert clinic.world.charge_ah < 0.002
    assert len(clinic.plans) == 1
    assert "0.26 A" in clinic.plans[0]
    assert_left_off(clinic)


def test_the_bleed_test_claims_no_more_than_it_sees(tmp_path):
    clinic = Clinic(tmp_path, [BLEED], chain_quirks=ChainQuirks(standard_circuit=False)).inject("bleed-stuck:5").run()
    assert clinic.checks[BLEED].status == "warn"
    assert "24 switches confirmed by register, current not seen" in clinic.checks[BLEED].found
    assert clinic.peak_a == 0


@pytest.mark.parametrize(("fault", "step"), [("bleed-stuck", "Cells"), ("bleed-dead", BLEED)])
def test_the_standard_circuit_shows_a_broken_switch(tmp_path, fault, step):
    clinic = Clinic(tmp_path, EVERYTHING).inject(f"{fault}:5").run()
    assert clinic.named("fail") == [step]
    assert "cell 5" in clinic.checks[step].found
    assert clinic.checks[step].advice == advise(fault)


def test_the_settling_time_is_measured_and_its_advice_works(tmp_path):
    options = {"cells": 12, "chain_quirks": ChainQuirks(filter_s=0.003), "sensor_noise": 4.0}
    slow = Clinic(tmp_path, [BLEED], **options).run()
    # 1.5 times 3.8 V falls to 1 mV in 8.6 time constants, after the gate's 1 ms.
    assert (slow.named("fail"), slow.session.bench.bleed_settle_s) == ([BLEED], 0.03)
    assert "bleed_settle_s = 0.045" in slow.checks[BLEED].advice.fix
    assert Clinic(tmp_path, [BLEED], sections={"chain": {"bleed_settle_s": 0.045}}, **options).run().session.passed


def test_a_bleed_switch_that_is_not_confirmed(tmp_path, monkeypatch):
    def refuse_the_last(chain, flags):
        if flags[-1]:
            raise ChainError("chain-mismatch", "device 2 does not keep its balance status", 2)

    monkeypatch.setattr(Chain, "set_bleed", refuse_the_last)
    clinic = Clinic(tmp_path, EVERYTHING).run()
    assert clinic.named("fail") == [BLEED]
    assert "balance status" in clinic.checks[BLEED].found
    assert clinic.peak_a == 0


def test_an_empty_cell_is_only_pulsed(tmp_path):
    clinic = Clinic(tmp_path, [BLEED])
    clinic.world.cells.soc[2] = 0.0
    assert bled_alone(clinic.run()) == [cell for cell in range(1, 25) if cell != 3]


def test_nothing_runs_without_consent(tmp_path):
    clinic = Clinic(tmp_path, EVERYTHING, answer=False).run()
    assert clinic.named("skip") == list(EVERYTHING)
    assert (clinic.bled, clinic.peak_a, clinic.session.passed) == ([], 0, False)


@pytest.mark.parametrize("options", [{"soc": 0.96}, {"soc": 0.8, "limits": Limits(cutoff_v=4.05)}])
def test_a_full_pack_is_never_charged(tmp_path, options):
    clinic = Clinic(tmp_path, BOTH, **options).run()
    assert all("too full" in clinic.checks[name].found for name in BOTH)
    assert (clinic.plans, clinic.peak_a, clinic.session.passed) == ([], 0, False)


@pytest.mark.parametrize(("soc", "found"), [(0.97, "too full"), (1.08, "the cut-off is 4.25 V")])
def test_the_pack_is_judged_again_after_the_question(tmp_path, soc, found):
    clinic = Clinic(tmp_path, BOTH)
    clinic.cues["confirm"] = lambda: (clinic.world.cells.soc.fill(soc), clinic.runtime.sleep(60))
    assert found in clinic.run().checks[CURRENT].found
    assert clinic.peak_a == 0


def test_a_slow_answer_does_no_harm(tmp_path):
    clinic = Clinic(tmp_path, EVERYTHING)
    clinic.cues["confirm"] = lambda: clinic.runtime.sleep(60)
    assert clinic.run().session.passed


def test_the_governor_holds_the_current_of_a_hot_pack(tmp_path):
    clinic = Clinic(tmp_path, BOTH, ambient_c=44.7, sensors="ideal").run()
    assert "hot limit" in clinic.checks[CURRENT].found
    assert clinic.peak_a == 0


def test_a_cell_that_reaches_the_ceiling_ends_the_test(tmp_path):
    clinic = Clinic(tmp_path, BOTH, soc=0.92, pack="matched")

    def fill():
        clinic.world.cells.soc += 0.015 * clinic.world.supply.output_on
        clinic.world.at(clinic.world.now_s + 0.5, fill)

    when_flowing(clinic, fill)
    assert "ceiling limit" in clinic.run().checks[CURRENT].found
    assert clinic.world.max_cell_v < 4.25
    assert_left_off(clinic)


def test_a_supply_too_coarse_to_show_the_current(tmp_path):
    clinic = Clinic(tmp_path, BOTH)
    clinic.world.supply = SupplyEmulator("TS200-75")
    assert "cannot tell 0.26 A from none" in clinic.run().checks[CURRENT].found
    assert clinic.peak_a == 0


def test_an_interlock_that_does_not_stop_the_supply(tmp_path):
    clinic = Clinic(tmp_path, BOTH).jumper_interlock().run()
    check = clinic.checks[INTERLOCK]
    assert clinic.named("fail") == [INTERLOCK]
    assert "the supply still gave 0.26 A" in check.found
    assert "jumpered" in check.advice.cause
    assert_left_off(clinic)


def test_a_lease_that_never_lapses(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge_emulator.protocol, "decode_watch", lambda _: Watch(600.0, 2, 400, 90))
    clinic = Clinic(tmp_path, BOTH).run()
    assert clinic.named("fail") == [INTERLOCK]
    assert "still holds it closed" in clinic.checks[INTERLOCK].found
    assert_left_off(clinic)


@pytest.mark.parametrize("how", ["panel", "hang"])
def test_a_stop_from_elsewhere_proves_nothing(tmp_path, how):
    clinic = Clinic(tmp_path, BOTH).jumper_interlock()
    clinic.cues["letting"] = {
        "panel": lambda: clinic.world.supply.receive(b"OUTP:STOP\n", clinic.runtime.now_s()),
        "hang": lambda: clinic.runtime.sleep(10),
    }[how]
    assert clinic.run().named("fail") == [INTERLOCK]
    assert_left_off(clinic)


def test_the_proof_sends_no_stop(tmp_path):
    clinic = Clinic(tmp_path, BOTH)
    lapse_s = []
    clinic.cues["letting"] = lambda: lapse_s.append(clinic.runtime.now_s())
    assert clinic.run().checks[INTERLOCK].status == "ok"
    stops_s = [time_s for time_s, *_, data in clinic.session.bench.wire.recent() if "OUTP:STOP" in data]
    assert clinic.last_current_s - lapse_s[0] == pytest.approx(3.0, abs=0.2)
    assert not [time_s for time_s in stops_s if lapse_s[0] <= time_s <= clinic.last_current_s]


def test_an_interlock_wire_that_is_missing(tmp_path):
    clinic = Clinic(tmp_path, BOTH, interlock_wired=False, sections={"interlock": "wired"}).run()
    assert clinic.named("fail") == [CURRENT]
    assert 'interlock = "absent"' in clinic.checks[CURRENT].advice.fix
    assert clinic.peak_a == 0


def test_a_bench_without_an_interlock(tmp_path):
    clinic = Clinic(tmp_path, BOTH, interlock_wired=False).run()
    assert [clinic.checks[name].status for name in BOTH] == ["ok", "skip"]
    assert "no interlock" in clinic.plans[0]
    assert_left_off(clinic)


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        ("pack-disconnected", "no current flows"),
        ("frozen-cell:14", "cell 14 rose 0 mV"),
        ("supply-excess", "when asked for 0.26 A"),
        ("supply-ignores-stop", "still on after"),
    ],
)
def test_faults_that_only_a_current_shows(tmp_path, fault, found):
    clinic = Clinic(tmp_path, BOTH).inject(fault).run()
    assert clinic.named("fail") == [CURRENT]
    assert found in clinic.checks[CURRENT].found
    assert clinic.checks[INTERLOCK].status == "skip"
    assert_left_off(clinic)


def test_a_lead_that_comes_off_part_way(tmp_path):
    clinic = Clinic(tmp_path, BOTH)
    when_flowing(clinic, lambda: clinic.inject("pack-disconnected", 2))
    assert "gives 0.0" in clinic.run().checks[CURRENT].found


def test_a_current_that_goes_into_another_pack(tmp_path):
    clinic = Clinic(tmp_path, BOTH)
    rest_v = clinic.world.cell_v().copy()
    clinic.distort(lambda _: rest_v)
    assert "did not rise" in clinic.run().checks[CURRENT].found


def test_a_poor_joint(tmp_path):
    clinic = Clinic(tmp_path, [CURRENT])

    def with_joint(volts):
        volts[6] += 0.12 * clinic.world.supply.current_a
        return volts

    clinic.distort(with_joint)
    check = clinic.run().checks[CURRENT]
    assert check.status == "warn"
    assert "cell 7" in check.found


@pytest.mark.parametrize("fault", ["overvoltage:5", "overtemperature:5", "open-wire:5", "thermistor-open:5"])
def test_protection_stops_the_current_even_without_an_interlock(tmp_path, fault):
    clinic = Clinic(tmp_path, [CURRENT], interlock_wired=False)
    struck_s = when_flowing(clinic, lambda: clinic.inject(fault))
    assert clinic.run().named("fail") == [CURRENT]
    assert clinic.last_current_s - struck_s[0] < 2
    assert_left_off(clinic)


def test_the_lease_is_renewed_only_after_a_passing_check(tmp_path, monkeypatch):
    order, check, lease = [], Protection.check, Bridge._lease

    def noting_check(*arguments):
        verdict = check(*arguments)
        order.append("failed" if verdict.present else "passed")
        return verdict

    monkeypatch.setattr(Protection, "check", noting_check)
    monkeypatch.setattr(Bridge, "_lease", lambda *arguments: (order.append("lease"), lease(*arguments))[1])
    clinic = Clinic(tmp_path, [CURRENT])
    clinic.cues["confirm"] = order.clear  # The provoked faults before this are meant to be refused a lease.
    when_flowing(clinic, lambda: clinic.inject("scan-lost"))
    clinic.run()
    assert order[-2:] == ["failed", "failed"]
    assert {order[index - 1] for index, event in enumerate(order) if event == "lease"} == {"passed"}


def test_a_supply_that_cannot_be_stopped_is_not_called_off(tmp_path):
    clinic = Clinic(tmp_path, [CURRENT], interlock_wired=False).inject("supply-ignores-stop").run()
    assert clinic.world.supply.output_on
    assert not clinic.session.bench.supply_off


@pytest.mark.parametrize("cue", ["bleeding cell 3", "stopping", "letting"])
def test_an_exception_leaves_everything_off(tmp_path, cue):
    clinic = Clinic(tmp_path, EVERYTHING).jumper_interlock()
    clinic.cues[cue] = lambda: 1 / 0
    assert clinic.run().named("fail") == ["Doctor"]
    assert "ZeroDivisionError" in clinic.session.traceback
    assert_left_off(clinic)


@settings(max_examples=15)
@given(st.floats(0.1, 38))
def test_a_signal_at_any_moment_leaves_everything_off(tmp_path_factory, time_s):
    clinic = Clinic(tmp_path_factory.getbasetemp(), EVERYTHING, cells=6, pack="matched").jumper_interlock()
    clinic.runtime.spawn("signal", lambda: (clinic.runtime.sleep(time_s), clinic.session.interrupt()))
    clinic.run()
    assert clinic.session.interrupted
    assert not clinic.session.passed
    assert (clinic.last_current_s or 0) < time_s + 0.5
    assert_left_off(clinic)


BENCH_FAULTS = [name for name, damage in INJECTABLE.items() if not (damage.in_host or name.startswith("load-"))]


@settings(max_examples=20)
@given(st.sampled_from(BENCH_FAULTS), st.floats(0, 40))
def test_no_fault_at_any_moment_leaves_a_current_or_a_false_word(tmp_path_factory, fault, time_s):
    clinic = Clinic(tmp_path_factory.getbasetemp(), EVERYTHING, cells=6, pack="matched")
    clinic.inject(fault, round(time_s, 2)).run()
    assert not clinic.session.traceback
    assert not (clinic.session.bench.supply_off and clinic.world.supply.output_on)
    assert clinic.world.charge_ah < 0.003
