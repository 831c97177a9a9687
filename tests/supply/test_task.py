"""The supply's task inside the real service: slow replies, watchdogs, and the voltage limit that follows the pack."""

from contextlib import closing

import pytest

from benchmarks.instruments import highest_v_when_deaf, seconds_to_zero_after_kill
from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.control.commands import Command, Plan
from bms.errors import RefusedError
from drivers.emulators.instruments import SUPPLIES
from drivers.emulators.supply import SupplyQuirks
from tests.bench.rigs import scenario

WATCHED = ["ea", "genesys"]


def bench(family="magna", soc=0.5, wired=True, seed=0, **quirks):
    options = {"supply_family": family, "supply_quirks": SupplyQuirks(**quirks), "interlock_wired": wired}
    return scenario(cells=6, pack="matched", soc=soc, seed=seed, **options)


def charging(*arguments, current_a=2.0, **options):
    rig = Rig(bench(*arguments, **options))
    rig.start(Plan(strategy="cccv", current_a=current_a))
    rig.run_for(35 if "reply_delay_s" in options else 15)
    assert rig.world.supply.current_a > 0.3
    return closing(rig)


def faults(rig):
    return [fault.name for fault in rig.controller.faults]


def current_after(rig, duration_s):
    """Let the other tasks run, and not the scan loop."""
    rig.runtime.sleep(duration_s)
    rig.world.catch_up(rig.runtime.now_s())
    return rig.world.supply.current_a


@pytest.mark.parametrize(("delay_s", "wired"), [(0.06, False), (0.15, True), (0.4, True), (0.4, False)])
def test_a_slow_supply_follows_steps_and_pauses_without_a_fault(delay_s, wired):
    with charging(wired=wired, reply_delay_s=delay_s) as rig:
        for current_a in (0.1, 1.0):
            rig.command(Command(verb="set-current", current_a=current_a))
            rig.run_for(14)
            assert rig.world.supply.current_a == pytest.approx(current_a, abs=0.3 * (not wired) + 0.01)
        rig.command(Command(verb="pause"))
        rig.run_for(2)
        rig.command(Command(verb="resume"))
        rig.run_for(20)
        assert (faults(rig), rig.controller.state) == ([], "charging") and rig.world.supply.current_a > 0.3


@pytest.mark.parametrize("phase_s", [0.0, 0.3, 0.6, 0.9])
def test_the_slowest_supply_is_off_within_two_seconds_of_an_excess_current(phase_s):
    # At this current the excess is under the supply's own trip.
    with charging(current_a=2.6, reply_delay_s=0.4) as rig:
        seen, at_s = [], rig.world.now_s + phase_s
        inject(rig.world, "supply-excess@0", at_s)
        rig.world.at(at_s + 2.0, lambda: seen.append(rig.world.supply.current_a))
        rig.run_for(5)
        assert (seen, faults(rig)[0]) == ([0], "supply-overcurrent")


@pytest.mark.parametrize("delay_s", [0.45, 0.8, 3.0])
def test_a_slower_supply_is_refused_for_what_it_is(delay_s):
    with closing(Rig(bench(reply_delay_s=delay_s))) as rig:
        with pytest.raises(RefusedError, match=r"takes \d\.\d\d s over a reply"):
            rig.start(Plan(strategy="cccv"))
        assert rig.controller.present[0].value == pytest.approx(delay_s, abs=0.05)


def test_a_supply_that_turns_too_slow_in_a_charge_is_held_and_then_named():
    with charging() as rig:
        rig.world.supply.reply_delay_s = 0.7
        rig.run_for(4)
        assert rig.controller.hold and rig.world.supply.current_a == 0
        rig.run_for(45)
        assert faults(rig) == ["supply-slow"]


@pytest.mark.parametrize("family", SUPPLIES)
@pytest.mark.parametrize("meanwhile", ["nothing", "power cycle", "exchange"])
def test_a_lost_link_is_a_hold_unless_the_supply_was_disturbed(family, meanwhile):
    with charging(family) as rig:
        supply = rig.world.supply
        inject(rig.world, "supply-stall@0", rig.world.now_s)
        rig.run_for(3)
        if meanwhile == "power cycle":
            supply.power_cycle(rig.world.now_s)
        elif meanwhile == "exchange":
            supply.identity = supply.identity.replace("000", "001", 1)
        rig.run_for(16)
        expected = ([], True) if meanwhile == "nothing" else (["supply-power-cycle"], False)
        assert (faults(rig), supply.current_a > 0.3) == expected


@pytest.mark.parametrize("family", WATCHED)
def test_a_killed_daemon_loses_the_current_within_four_seconds_with_no_interlock(family):
    assert 2.0 < seconds_to_zero_after_kill(bench(family, wired=False), 0.0) <= 3.1


@pytest.mark.parametrize("family", WATCHED)
@pytest.mark.parametrize("broken", ["stop", "watchdog"])
def test_a_hung_loop_is_covered_by_the_watchdog_and_by_the_stop_each_alone(family, broken):
    with charging(family, wired=False, watchdog_stops=broken != "watchdog") as rig:
        rig.world.supply.ignores_stop = broken == "stop"
        # The last scan began a second ago. Zeroing the set point would leave the output on.
        assert current_after(rig, 1.5) > 1 and current_after(rig, 1.45) == 0 and not rig.world.supply.output_on


@pytest.mark.parametrize("family", WATCHED)
def test_a_supply_that_ignores_stop_is_left_to_its_watchdog(family):
    with charging(family, wired=False) as rig:
        rig.world.supply.ignores_stop = True
        rig.command(Command(verb="stop"))
        rig.run_for(6)
        assert "supply-ignores-stop" in faults(rig) and not rig.world.supply.output_on


@pytest.mark.parametrize("quirks", [{}, {"diode": False}, {"diode_drop_v": 1.6}, {"soft_start_s": 6.0}], ids=str)
@pytest.mark.parametrize("seed", [0, 2])
def test_with_no_interlock_the_voltage_limit_stays_just_above_the_need_and_never_under_the_pack(quirks, seed):
    with closing(Rig(bench(wired=False, seed=seed, **quirks))) as rig:
        world, over_pack_v = rig.world, []
        world.watchers.append(lambda _: over_pack_v.append(world.supply.limit_v - world.cells.emf_v.sum()))
        rig.start(Plan(strategy="cccv", current_a=2.0))
        del over_pack_v[:]
        rig.run_for(45)
        assert not faults(rig) and world.supply.current_a == pytest.approx(2.0, abs=0.03) and min(over_pack_v) > 0
        drop_v = quirks.get("diode_drop_v", 0.8) * quirks.get("diode", True)
        # Without a diode, the programming error of 0.375 V each way has to stay.
        assert world.supply.limit_v - drop_v - world.cell_v().sum() < (0.2 if drop_v else 0.95)


def test_a_deaf_supply_overcharges_only_with_a_fixed_voltage_limit():
    fixed_v, following_v = (
        highest_v_when_deaf(bench(soc=0.93, wired=False), 40, follow=follow, unattended_s=500)
        for follow in (False, True)
    )
    assert following_v < 4.24 < 4.25 < fixed_v


@pytest.mark.parametrize("family", ["genesys", "n5700"])
def test_a_supply_with_no_current_trip_is_held_by_its_voltage_limit_when_its_regulator_fails(family):
    with charging(family, soc=0.95) as rig:
        rig.run_for(30)
        inject(rig.world, "supply-runaway@0", rig.world.now_s)
        rig.run_for(20)
        assert rig.world.max_cell_v < 4.235
