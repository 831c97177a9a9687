"""A healthy chain, and the faults that the chips themselves report."""

import math

import pytest

from drivers.emulators.chain import ChainQuirks
from drivers.isl94212 import Chain, ChainError, ChainLayout, ChainSettings, ChipFault, frames
from tests.chain.rig import CONTACT_QUIRKS, STEP_V, Rig


def test_spread():
    for cells in range(6, 169):
        layout = ChainLayout.spread(cells)
        assert (layout.cells, layout.devices) == (cells, math.ceil(cells / 12))
    assert ChainLayout.spread(19).inputs == ((1, 2, 3, 4, 5, 8, 9, 10, 11, 12), (1, 2, 3, 4, 8, 9, 10, 11, 12))


@pytest.mark.parametrize(
    "build",
    [
        lambda: ChainLayout.spread(5),
        lambda: ChainLayout.spread(169),
        lambda: ChainLayout(()),
        lambda: ChainLayout(((1, 2, 3, 11, 12),)),
        lambda: ChainLayout(((1, 2, 3, 3, 11, 12),)),
        lambda: ChainLayout(((1, 2, 3, 11, 12, 13),)),
        lambda: ChainSettings(math.nan, 2.0),
        lambda: ChainSettings(2.0, 4.25),
        lambda: ChainSettings(4.25, 2.0, watchdog_s=0),
        lambda: ChainSettings(4.25, 2.0, watchdog_s=64),
        lambda: ChainSettings(4.25, 2.0, clock_khz=400),
        lambda: ChainSettings(4.25, 2.0, bleed_settle_s=0),
        lambda: ChainSettings(4.25, 2.0, external_inputs=((1, 5),)),
        lambda: Chain(None, None, ChainLayout.spread(24), ChainSettings(4.25, 2.0, external_inputs=((3, 1),))),
        lambda: Rig(24).chain.set_bleed([True]),
    ],
)
def test_wrong_arguments(build):
    with pytest.raises(ValueError, match=r"expected|needs|beyond"):
        build()


@pytest.mark.parametrize("count", [6, 12, 13, 24, 100, 168])
@pytest.mark.parametrize("clock_khz", [500, 62])
def test_every_size_reads_in_pack_order(count, clock_khz):
    rig = Rig(count, clock_khz=clock_khz)
    rig.bleed(1, count)
    scan = rig.reads_true(wires=True)
    assert sum(scan.device_v) == pytest.approx(sum(rig.volts), abs=0.0025 * rig.layout.devices)
    assert (scan.faults, scan.open_wires, rig.bleeding(), rig.chain.retries) == ((), (), [1, count], 0)


def test_a_session(cells, quirks):
    rig = Rig(cells, quirks, external_inputs=((1, 4), (1, 1)), external_hot_code=3000)
    rig.external = {(1, 1): 0.5, (1, 4): 0.25}
    rig.faults.lead_ohm = {5: 2.0}
    for step in range(18):  # past the wrap of the scan counter
        rig.bleed(5, 1 + step % cells)
        rig.move(0.004 * (step % 3))
        scan = rig.reads_true(wires=step % 5 == 0)
        assert (scan.faults, scan.external_codes) == ((), (4096, 8192))
        assert scan.open_wires == (None if step % 5 else ())
        assert rig.bleeding() == sorted({5, 1 + step % cells})
    rig.chain.stop_bleed()
    for _ in range(3):
        rig.reads_true()
    assert (rig.bleeding(), rig.fault_line(), rig.chain.retries) == ([], False, 0)


@pytest.mark.parametrize("count", [24, 19])
def test_round_trips(count):
    rig = Rig(count, noise_v=0.0005)
    rig.bleed(3)
    for _ in range(3):
        rig.chain.scan()
    before = rig.requests
    for _ in range(20):
        rig.bleed(3)
        rig.chain.scan()
    assert rig.requests - before == 20


def test_known_noise_is_not_read_twice_and_a_larger_change_still_is():
    rig = Rig(24, noise_v=0.004)
    rig.chain.allow_for_noise(0.004, 0.0)
    rig.chain.scan()
    before = rig.requests
    for _ in range(20):
        rig.chain.scan()
    assert rig.requests - before <= 21
    rig.chain.allow_for_noise(1.0, 0.0)
    rig.move(-0.035)
    before = rig.requests
    rig.chain.scan()
    assert rig.requests - before == 2


def test_limits_trip_on_the_first_reading_and_latch(cells, quirks):
    rig = Rig(cells, quirks)
    top = rig.layout.devices
    rig.volts[-1], rig.volts[5] = 4.25 - STEP_V, 2.0 + STEP_V
    assert (rig.reads_true().faults, rig.fault_line()) == ((), False)
    rig.volts[-1], rig.volts[5] = 4.25 + STEP_V, 2.0 - STEP_V
    both = {ChipFault(top, "overvoltage", (cells,)), ChipFault(1, "undervoltage", (6,))}
    assert (set(rig.reads_true().faults), rig.fault_line()) == (both, True)
    rig.chain.clear_faults()
    assert not rig.fault_line()
    assert set(rig.reads_true().faults) == both
    rig.volts[-1] = rig.volts[5] = 3.7
    rig.bleed(2)
    assert (set(rig.reads_true().faults), rig.bleeding()) == (both, [2])
    rig.chain.stop_bleed()
    rig.chain.clear_faults()
    assert (rig.reads_true().faults, rig.fault_line(), rig.bleeding()) == ((), False, [])


def test_every_device_of_a_long_chain_faults_at_once(quirks):
    rig = Rig(168, quirks)
    rig.volts = [4.3] * 168
    assert [cell for fault in rig.reads_true().faults for cell in fault.cells] == list(range(1, 169))


@pytest.mark.parametrize(("wire", "named"), [(0, (1,)), (1, (1,)), (5, (5,)), (6, (6,)), (10, (10, 11)), (30, (30,))])
def test_open_wire(wire, named):
    rig = Rig(30)
    rig.faults.open_wires[wire] = 0.2
    assert rig.chain.scan().faults == ()
    assert rig.chain.scan(wires=True).open_wires == named
    assert rig.any_latched()
    assert rig.fault_line() == (wire <= 10)


def test_the_weaker_wire_test_can_miss_an_open_wire():
    for needs_1_ma, named in ((True, ()), (False, (5,))):
        rig = Rig(30, ChainQuirks(wires_need_1_ma=needs_1_ma), wire_test_ma=0.15)
        rig.faults.open_wires[5] = 0.2
        assert rig.chain.scan(wires=True).open_wires == named


def test_an_open_wire_is_found_whatever_the_chip_is_like(cells, quirks):
    rig = Rig(cells, quirks)
    rig.faults.open_wires[3] = 0.2
    assert rig.chain.scan(wires=True).open_wires in ((3,), (2,))


def test_a_chip_that_trips_above_its_external_limit_refuses_a_cool_sensor():
    rig = Rig(30, ChainQuirks(external_trips_below=False), external_inputs=((1, 2),), external_hot_code=5000)
    rig.external = {(1, 2): 0.5}
    assert rig.chain.scan().faults == (ChipFault(1, "overtemperature", ()),)


def test_the_eeprom_is_checked_at_the_start_and_with_the_wires(cells):
    rig = Rig(cells)
    top = rig.layout.devices
    rig.faults.corrupt_eeproms.add(top)
    assert rig.chain.scan(wires=True).faults == (ChipFault(top, "eeprom", ()),)
    rig.chain = rig.new_host()
    rig.chain.start()
    rig.chain.clear_faults()
    assert rig.chain.scan().faults == (ChipFault(top, "eeprom", ()),)
    rig.faults.corrupt_eeproms.clear()
    rig.chain.start()
    assert rig.chain.scan().faults == ()


def test_one_monitors_limits_can_be_changed_and_are_kept():
    rig = Rig(30)
    rig.chain.set_limits(4.25, 3.665, device=3)
    for _ in range(4):
        assert rig.reads_true().faults == (ChipFault(3, "undervoltage", (21, 22)),)
    assert rig.chain.retries == 0


def test_a_slow_board_needs_a_longer_wait(cells):
    for settle_s, right in ((0.01, False), (0.04, True)):
        rig = Rig(cells, ChainQuirks(filter_s=0.003), bleed_settle_s=settle_s)
        rig.bleed(2)
        assert (rig.error_v(rig.chain.scan()) < STEP_V) == right
    rig.chain.stop_bleed()
    rig.reads_true()


def test_hot_external_input(cells, quirks):
    rig = Rig(cells, quirks, external_inputs=((1, 2),), external_hot_code=5000)
    rig.external = {(1, 2): 5001 / 16384, (1, 3): 0.0}
    assert rig.chain.scan().faults == ()
    rig.external[1, 2] = 4999 / 16384
    assert rig.chain.scan().faults == (ChipFault(1, "overtemperature", ()),)


@pytest.mark.parametrize(
    ("bit", "name"),
    [(2, "oscillator"), (8, "open-vbat"), (9, "open-vss"), (11, "reference"), (12, "regulator"), (13, "multiplexer")],
)
def test_self_test_faults(bit, name):
    rig = Rig(30)
    rig.chips[2].raise_fault(1 << bit)
    assert rig.reads_true().faults == (ChipFault(3, name, ()),)


def test_checksum_fault_gives_no_old_readings(cells, quirks):
    rig = Rig(cells, quirks)
    rig.reads_true()
    rig.chips[-1].raise_fault(1 << 10)
    for _ in range(2):
        rig.move()
        assert rig.reads_true().faults == (ChipFault(rig.layout.devices, "checksum", ()),)
    rig.chain.clear_faults()
    assert rig.reads_true().faults == ()


def test_watchdog_ends_the_bleed_of_a_stalled_host(cells, quirks):
    rig = Rig(cells, quirks)
    rig.bleed(1, cells)
    rig.chain.scan()
    rig.clock.sleep(7.5)
    assert rig.bleeding() == [1, cells]
    rig.clock.sleep(1)
    runs = cells > 12 or quirks.alone_watchdog
    assert rig.bleeding() == ([] if runs else [1, cells])
    rig.move()
    assert [fault.name for fault in rig.reads_true().faults] == ["watchdog"] * rig.layout.devices * runs


def _half_identified(rig):
    rig.emulator.command(frames.encode_command(0, 3, 9), rig.clock.now_s())


def _faulted(rig):
    rig.volts[0] = 4.4
    rig.chain.scan()
    rig.volts[0] = 3.6


LEFT_BEHIND = {
    "bleeding": lambda rig: None,
    "timed out": lambda rig: rig.clock.sleep(60),
    "top asleep": lambda rig: rig.chips[-1].set_asleep(True, rig.clock.now_s()),
    "every other asleep": lambda rig: [chip.set_asleep(True, rig.clock.now_s()) for chip in rig.chips[::2]],
    "master reset": lambda rig: rig.emulator.power_reset(1),
    "middle reset": lambda rig: rig.emulator.power_reset(len(rig.chips) // 2 + 1),
    "half identified": _half_identified,
    "faulted": _faulted,
}


@pytest.mark.parametrize("state", LEFT_BEHIND)
@pytest.mark.parametrize("quirks", CONTACT_QUIRKS, indirect=True)
def test_a_new_host_starts_or_stops_the_bleed_from_any_state(cells, quirks, state):
    for action in ("stop_bleed", "start"):
        rig = Rig(cells, quirks)
        rig.bleed(*range(1, cells + 1))
        LEFT_BEHIND[state](rig)
        rig.chain = rig.new_host()
        getattr(rig.chain, action)()
        assert rig.bleeding() == []
        assert not any(chip.asleep or chip.setup[0x13] & 3 for chip in rig.chips)
    assert (rig.reads_true().faults, rig.fault_line(), rig.bleeding()) == ((), False, [])


@pytest.mark.parametrize(("configured", "wired", "said"), [(48, 36, "has 3"), (24, 48, "more than 2"), (168, 24, "2")])
def test_wrong_number_of_devices(configured, wired, said):
    with pytest.raises(ChainError, match=said) as caught:
        Rig(configured, wired=wired)
    assert caught.value.kind == "chain-mismatch"


@pytest.mark.parametrize(("configured", "wired"), [(12, 24), (24, 12)])
def test_stand_alone_and_chain_mixed_up(configured, wired):
    with pytest.raises(ChainError):
        Rig(configured, wired=wired)


def test_no_scan_before_start():
    with pytest.raises(ChainError, match="not been set up"):
        Rig(start=False).chain.scan()
