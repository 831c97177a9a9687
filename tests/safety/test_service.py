"""The parts of the service that stand between control and the instruments."""

import sys
from contextlib import closing

import numpy as np
import pytest

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Command, Plan
from bms.service import supply_worker
from bms.service.thermometers import Thermometers
from drivers.emulators.supply import SupplyQuirks
from drivers.magna import Supply, SupplyError
from firmware_bridge.messages import ADC_FULL_SCALE
from models.pack import named_pack


@pytest.fixture
def bench(cell):
    def make(soc=0.5, **options):
        rig = Rig(Scenario(named_pack("paper", cell).at_soc(soc), cell, **options))
        rig.start(Plan(strategy="cccv", current_a=2.6))
        rig.run_for(8)
        assert rig.world.supply.current_a > 0.1
        return closing(rig)

    return make


def current_after(rig, duration_s):
    """Let the other tasks run, and not the scan loop."""
    rig.runtime.sleep(duration_s)
    rig.world.catch_up(rig.runtime.now_s())
    return rig.world.supply.current_a


def faults(rig):
    return [fault.name for fault in rig.controller.faults]


@pytest.mark.parametrize("wired", [True, False])
def test_a_silent_loop_loses_the_current_three_seconds_after_its_last_scan(bench, wired):
    with bench(interlock_wired=wired) as rig:
        assert current_after(rig, 1.9) > 2 and current_after(rig, 0.25) == 0
        rig.run_for(3)
        assert faults(rig)[0] == "scan-late" and rig.world.supply.current_a == 0


@pytest.mark.parametrize("line", range(1, 9))
def test_the_worker_may_run_between_any_two_lines_of_a_demand_for_off(bench, line):
    """As a real thread could. It must end up off, and meanwhile a halt from a third thread must not be lost."""
    with bench(interlock_wired=False) as rig:
        worker, seen = rig.service.supply, []

        def pre_empt(frame, event, _):
            if frame.f_code is not supply_worker.SupplyWorker.demand.__code__:
                return None
            seen.append(event)
            if len(seen) == line + 1:
                worker.halt()
                rig.runtime.sleep(1.5)
            return pre_empt

        before = sys.gettrace()
        sys.settrace(pre_empt)
        try:
            worker.demand(None, rig.runtime.now_s())
        finally:
            sys.settrace(before)
        assert current_after(rig, 1.0) == 0 and not rig.world.supply.output_on


def test_a_refused_setting_stops_the_output_at_once(bench, monkeypatch):
    def refuse(*_):
        raise SupplyError("no")

    with bench(interlock_wired=False) as rig:
        monkeypatch.setattr(Supply, "set_current", refuse)
        rig.service.supply.demand(1.0, rig.runtime.now_s())
        assert current_after(rig, 0.45) == 0  # A setting of the voltage limit may be under way.


@pytest.mark.parametrize("broken", ["monitors.read", "keeper.scan", "supply.take", "monitors.hold_bleed"])
def test_an_exception_anywhere_in_a_scan_ends_the_current(bench, monkeypatch, broken):
    with bench(interlock_wired=False) as rig:
        part, method = broken.split(".")
        real = getattr(target := getattr(rig.service, part), method)

        def fail_once(*_, **__):
            monkeypatch.setattr(target, method, real)
            raise MemoryError

        monkeypatch.setattr(target, method, fail_once)
        rig.run_for(1)
        assert faults(rig) == ["control-exception"] and rig.world.supply.current_a == 0


@pytest.mark.parametrize("quirks", [{}, {"slew_s": 0.4}, {"soft_start_s": 1.5}, {"noise": 0.0005}, {"clamps": True}])
def test_the_following_trip_lets_honest_steps_through(bench, quirks):
    with bench(supply_quirks=SupplyQuirks(**quirks)) as rig:
        for current_a in (0.1, 2.6, 1.0, 1.04, 0.0, 2.0):
            rig.command(Command(verb="set-current", current_a=current_a))
            rig.run_for(9)
            assert not faults(rig) and rig.world.supply.current_a == pytest.approx(current_a, abs=0.01)


def test_a_reading_that_is_spoilt_once_is_read_again_and_counted(bench):
    with bench() as rig:
        errors_v, before = rig.world.chain.faults.reading_errors_v, rig.service.snapshot.counters["rereads"]
        # Too low for the chip to notice, as with a corrupt frame.
        errors_v[5] = -0.5
        rig.world.at(rig.runtime.now_s() + 0.02, errors_v.clear)
        rig.run_for(5)
        assert not faults(rig) and rig.service.snapshot.counters["rereads"] == before + 1


def test_a_stray_temperature_is_sampled_again_and_counted(bench):
    with bench(interlock_wired=False) as rig:
        bridge, before = rig.service.monitors._bridge, rig.service.snapshot.counters["rereads"]
        real = bridge.status

        def cold_once():
            bridge.status = real
            return (status := real())._replace(thermistor_codes=(3300, *status.thermistor_codes[1:]))

        bridge.status = cold_once
        rig.run_for(3)
        assert not faults(rig) and rig.service.snapshot.counters["rereads"] == before + 1


def test_the_bleed_ends_with_a_fault_or_by_the_chips_watchdog(bench):
    for fault, within_s in (("overtemperature", 2), ("bridge-silent", 10)):
        with bench() as rig:
            rig.command(Command(verb="balance", cells=(3, 24)))
            rig.run_for(2)
            assert sum(rig.world.bleeding) == 2
            inject(rig.world, f"{fault}@0", rig.world.now_s)
            rig.run_for(within_s)
            assert not any(rig.world.bleeding)


def test_the_bridge_trips_just_behind_the_daemon_and_on_a_saturated_input(cell):
    config = Scenario(named_pack("paper", cell), cell).config()
    thermometers = Thermometers(config)
    low, high = thermometers.windows[0]
    temps_c = np.array([thermometers.temp_c([code] * 12, [])[0] for code in range(ADC_FULL_SCALE)])
    assert 45.0 < temps_c[low - 1] < 45.4 and -20.1 < temps_c[high + 1] < -19.9
    assert (temps_c[0], temps_c[-1]) == (np.inf, -np.inf)
