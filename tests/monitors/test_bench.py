"""The monitors and the bridge under the real service, on the virtual bench."""

from contextlib import ExitStack, closing

import pytest

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.control.commands import Plan
from bms.control.protection import Protection, Verdict
from bms.control.readings import Demand
from bms.control.settings import Timing
from bms.errors import RefusedError
from bms.service.scan_order import apply_demand
from drivers.emulators.chain import ChainQuirks
from drivers.isl94212.registers import CELL_STEP_V
from firmware_bridge.link import PortError
from firmware_bridge.messages import Trip
from tests.bench.rigs import scenario, send

CCCV = Plan(strategy="cccv", current_a=2.6)


@pytest.fixture
def bench():
    with ExitStack() as rigs:

        def make(*, charging=True, **options):
            rig = rigs.enter_context(closing(Rig(scenario(**{"pack": "matched"} | options))))
            if charging:
                rig.start(CCCV)
            rig.run_for(6)
            assert (rig.world.supply.current_a > 0.1) == charging
            return rig

        yield make


def faults(rig):
    return [fault.name for fault in rig.controller.faults]


def warnings(rig):
    return " ".join(rig.service.status()["warnings"])


def seconds_to_zero(rig, fault, after_s=0.0, watch_s=5.0):
    world, flowing_s = rig.world, []
    struck_s = world.now_s + after_s
    inject(world, fault, struck_s, rig)
    world.watchers.append(lambda now_s: flowing_s.extend([now_s] * (world.supply.peak_a > 0.005)))
    rig.run_for(watch_s)
    return flowing_s[-1] - struck_s


@pytest.mark.parametrize(("firmware", "stops"), [("native", True), ("released", False)])
def test_the_top_cell_of_168_opens_the_interlock_without_the_pcs_protection(bench, monkeypatch, firmware, stops):
    rig = bench(cells=168, firmware=firmware)
    monitors, read = rig.service.monitors, rig.service.monitors.read
    last = read()

    def see_nothing(*arguments):
        read(*arguments)
        return last

    monkeypatch.setattr(Protection, "check", lambda *_, **__: Verdict((), ()))
    monkeypatch.setattr(monitors, "read", see_nothing)
    monkeypatch.setattr(monitors, "_halt", lambda: None)
    assert rig.world.bridge.interlock_closed(rig.world.now_s)
    inject(rig.world, "overvoltage@0:168", rig.world.now_s)
    rig.run_for(2)
    assert monitors._bridge.status().trip is (Trip.MONITOR if stops else Trip.NONE)
    assert rig.world.bridge.interlock_closed(rig.world.now_s) != stops
    assert not faults(rig)


@pytest.mark.parametrize(
    ("fault", "within_s"), [("overvoltage@0:24", 0.7), ("overtemperature@0:9", 0.7), ("links-lost@0", 1.3)]
)
@pytest.mark.parametrize("after_s", [0.02, 0.15])
def test_the_reactions_follow_a_faster_scan(bench, fault, within_s, after_s):
    assert seconds_to_zero(bench(timing=Timing(scan_s=0.25)), fault, after_s, 2) <= within_s


@pytest.mark.parametrize(("cells", "quirks"), [(24, {}), (12, {"alone_watchdog": False})])
def test_the_bleed_ends_after_the_pc_has_died(bench, cells, quirks):
    rig = bench(cells=cells, chain_quirks=ChainQuirks(**quirks))
    send(rig, "balance", cells=(1, cells))
    rig.run_for(2)
    assert sum(rig.world.bleeding) == 2
    rig.world.catch_up(rig.world.now_s + 10)
    assert not any(rig.world.bleeding)


@pytest.mark.parametrize(("cell", "charging"), [(1, True), (12, True), (13, False), (20, True)])
def test_a_stuck_switch_is_named_at_once(bench, cell, charging):
    rig = bench(charging=charging)
    inject(rig.world, f"bleed-stuck@0:{cell}", rig.world.now_s)
    rig.run_for(2)
    assert rig.controller.faults[0][::2][:2] == ("bleed-stuck", cell)
    with pytest.raises(RefusedError, match="stuck on"):
        send(rig, "clear")


def test_a_switch_that_dies_in_a_run_is_found_only_once_the_supply_is_off(bench):
    rig = bench()
    inject(rig.world, "bleed-dead@0:17", rig.world.now_s)
    rig.run_for(5)
    assert not warnings(rig)
    send(rig, "pause")
    rig.run_for(4)
    assert "does not conduct on cell 17" in warnings(rig)
    send(rig, "resume")
    rig.run_for(6)
    assert not faults(rig) and rig.world.supply.current_a > 0.1


def test_no_switch_is_on_in_a_scan_while_current_may_flow_and_no_limit_is_ever_masked(bench, monkeypatch):
    monkeypatch.setattr("bms.service.monitors.SWITCH_TEST_S", 20.0)
    rig = bench(cells=6, soc=0.97, charging=False)
    world, chip, tested = rig.world, rig.world.chain.chips[0], []
    count_scan, limits = chip.count_scan, (chip.setup[5], *chip.setup[0x10:0x12])

    def note(*arguments):
        assert (chip.setup[5], *chip.setup[0x10:0x12]) == limits
        if chip.switches:
            tested.append((world.supply.output_on, rig.controller.state.value))
        count_scan(*arguments)

    chip.count_scan = note
    rig.start(Plan(strategy="neural"))
    send(rig, "balance", cells=(3,))
    rig.run_for(45)
    assert any(world.bleeding)
    send(rig, "pause")
    rig.run_for(4)
    assert set(tested) == {(False, "paused")} and not faults(rig)


def test_a_test_that_is_cut_short_leaves_no_false_fault(bench, monkeypatch):
    rig = bench()
    chain, probe = rig.service.monitors._chain, rig.service.monitors._chain.probe_cells

    def fall_silent(settle_s):
        monkeypatch.setattr(chain, "probe_cells", probe)
        rig.world.at(rig.world.now_s + 1.0, lambda: setattr(rig.world.bridge, "silent", False))
        readings, rig.world.bridge.silent = probe(settle_s), True
        return readings

    monkeypatch.setattr(chain, "probe_cells", fall_silent)
    send(rig, "stop")
    rig.run_for(8)
    assert chain.probe_cells == probe
    assert not (faults(rig) or rig.controller.present or any(rig.world.bleeding))


def test_a_board_that_settles_too_slowly_is_refused(bench):
    rig = bench(charging=False, chain_quirks=ChainQuirks(filter_s=0.002))
    with pytest.raises(RefusedError, match="bleed_settle_s"):
        rig.start(CCCV)


def test_the_alternative_circuit_charges_with_no_warning(bench):
    assert not warnings(bench(chain_quirks=ChainQuirks(standard_circuit=False)))


@pytest.mark.parametrize("cells", [12, 24])
def test_the_released_firmware_works_with_a_warning(bench, cells):
    rig = bench(firmware="released", cells=cells)
    send(rig, "balance", cells=(2,))
    rig.run_for(12)
    assert ("monitor above the first" if cells > 12 else "watchdog") in warnings(rig)
    assert rig.world.bleeding[1] and not faults(rig)
    assert seconds_to_zero(rig, f"overvoltage@0:{cells}") < 2


def test_an_intermittent_sensor_is_named(bench):
    rig = bench()
    inject(rig.world, "thermistor-flicker@0:5", rig.world.now_s)
    rig.run_for(6)
    assert "sensor 3 (cells 5, 6) keeps reading out of its limits" in rig.controller.faults[0].message


def test_a_port_that_fails_once_costs_a_hold(bench):
    rig, events = bench(), []
    receive = rig.world.bridge.receive
    rig.service.keeper.listeners.append(events.append)

    def fail_once(*_):
        rig.world.bridge.receive = receive
        raise PortError("a hiccup")

    rig.world.bridge.receive = fail_once
    rig.run_for(20)
    assert [event["name"] for event in events if event["event"] in ("hold", "fault")] == ["bridge-reconnected"]
    assert rig.world.supply.current_a > 0.1


@pytest.mark.parametrize("stall_s", [0.25, 0.7, 1.6])
def test_a_stalled_link_is_not_taken_for_a_reset(bench, stall_s):
    rig = bench()
    rig.world.bridge.silent = True
    rig.world.at(rig.runtime.now_s() + stall_s, lambda: setattr(rig.world.bridge, "silent", False))
    rig.run_for(20)
    assert not faults(rig) and rig.world.supply.current_a > 0.1


def test_noise_is_no_reason_to_read_again(bench):
    rig = bench(sensor_noise=8.0)
    before = rig.service.snapshot.counters["rereads"]
    rig.run_for(100)
    assert not faults(rig) and rig.service.snapshot.counters["rereads"] - before <= 1


def test_the_chips_lower_limit_follows_the_direction_before_the_interlock_closes(bench):
    rig = bench(charging=False)
    service, settings, off = rig.service, rig.service.settings, rig.controller.demand
    arm, limits_v = service.monitors._bridge.arm, []

    def note():
        limits_v.append({round(chip.setup[0x11] * CELL_STEP_V, 2) for chip in rig.world.chain.chips})

    service.monitors._bridge.arm = lambda: (note(), arm())[1]
    for demand in (Demand(True, False, -1.0, off.bleed, "test"), off):
        apply_demand(service.monitors, service.instruments, demand, rig.runtime.now_s(), passed=True)
    note()
    assert limits_v == [{settings.low_cutoff_v}, {settings.undervoltage_v}]
