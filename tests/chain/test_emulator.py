"""The emulator against printed bytes and the datasheet's rules, without the driver's help where it can be."""

import statistics
from pathlib import Path

import pytest

from drivers.emulators.chain import ChainEmulator, ChainFaults, ChainQuirks
from drivers.emulators.noise import Noise
from drivers.isl94212 import frames
from drivers.isl94212.registers import cell_volts
from tests.chain.rig import STEP_V, Rig

FULL = tuple(range(1, 13))
IDENTIFY = [("032404", "0330000c"), ("032426", "0327200f"), ("032437", "03263005"), ("0327fe", "33300001")]


@pytest.fixture
def chain():
    emulator = ChainEmulator([FULL] * 3, lambda: [3.6] * 36)
    for sent, received in IDENTIFY:
        assert emulator.command(bytes.fromhex(sent), 0.0).data.hex() == received
    return emulator


def ask(chain, device, page, address, now_s=0.0):
    return chain.command(frames.encode_command(device, page, address), now_s).data


def write(chain, device, address, value, now_s=0.0):
    return chain.command(frames.encode_word(device, 2, address, value, write=True), now_s).data


def test_results_come_at_the_end_of_a_scan_and_the_count_at_its_start(chain):
    assert ask(chain, 15, 3, 0x01) == b""
    assert [frames.decode(ask(chain, 2, 1, address, 0.0008)).data for address in (0x16, 7)] == [1, 0]
    reply = ask(chain, 2, 1, 0x0F, 0.0009)
    assert (len(reply), reply[4:7].hex()) == (40, "2d70a1")


def test_nak_and_communications_failure(chain):
    nak = frames.encode_word(1, 3, 0x0B, 0)
    assert chain.command(bytes.fromhex("03240c"), 0.0).data == ask(chain, 15, 1, 1) == nak
    chain.faults.break_above = 1
    assert ask(chain, 3, 1, 1).hex() == "13380007"
    assert ask(chain, 1, 1, 1)[4:] == frames.encode_word(1, 1, 1, 0)


def test_default_totalizer_and_single_report(chain):
    write(chain, 2, 0x10, 0x1000)
    for scan in range(1, 10):
        ask(chain, 15, 3, 0x01, scan)
        assert not chain.fault_asserted(scan + 0.5)  # The pin is the master's own.
        assert chain.take_pending(scan + 0.5) == (frames.encode_word(2, 2, 4, 0x20) if scan == 8 else b"")
    write(chain, 2, 0x04, 0, 10)
    assert chain.chips[1].setup[4] == 0x20  # The detail register has not been cleared.


def test_each_watchdog_is_fed_separately_and_waking_resumes_the_bleed(chain):
    for device in (1, 3):
        for address, value in ((0x15, 2), (0x14, 1), (0x13, 0x201)):
            write(chain, device, address, value)
    ask(chain, 1, 1, 1, 1.5)
    assert chain.bleeding(1.9)[::12] == (True, False, True)
    assert chain.bleeding(2.1)[::12] == (True, False, False)
    ask(chain, 15, 3, 0x0A, 2.2)
    assert not any(chain.bleeding(2.2))
    ask(chain, 15, 3, 0x0F, 2.3)
    assert chain.bleeding(2.4)[::12] == (True, False, True)


@pytest.mark.parametrize(
    ("quirks", "expected_v"),
    [
        ({}, [5.0, 0.0, 5.0]),
        ({"bleed_shifts_neighbours": False}, [3.6, 0.0, 3.611]),
        ({"standard_circuit": False}, [3.6, 3.589, 3.611]),
    ],
)
def test_a_bleed_shows_until_it_has_settled(quirks, expected_v):
    chain = ChainEmulator([FULL], lambda: [3.6] * 12, quirks=ChainQuirks(**quirks))
    chain.faults.lead_ohm = {2: 1.0}
    for frame in (frames.encode_alone_write(2, 0x14, 2), frames.encode_alone_write(2, 0x13, 0x201)):
        chain.command(frame, 0.0)
    chain.command(frames.encode_alone_command(3, 0x11), 0.0)
    for now_s, wanted_v in ((0.0005, expected_v), (0.005, [3.6] * 3)):
        chain.command(frames.encode_alone_command(3, 1), now_s)
        replies = [chain.command(frames.encode_alone_command(1, cell), now_s + 0.001).data for cell in (1, 2, 3)]
        assert [cell_volts(int.from_bytes(one) & 0x3FFF) for one in replies] == pytest.approx(wanted_v, abs=0.012)
        assert cell_volts(int.from_bytes(replies[2]) & 0x3FFF) == pytest.approx(wanted_v[2], abs=0.001)


def test_sensing_faults():
    rig = Rig(24, ChainQuirks(standard_circuit=False))
    faults = rig.faults
    faults.open_wires[3], faults.frozen_cells, faults.zero_cells, faults.stuck_bleed = 0.3, {7}, {24}, {9}
    rig.chain.scan()
    rig.move(0.1)
    scan = rig.chain.scan()
    errors = {
        cell: round(read - true, 2) for cell, (read, true) in enumerate(zip(scan.cell_v, rig.volts, strict=True), 1)
    }
    assert {cell: error for cell, error in errors.items() if error} == {3: 0.3, 4: -0.3, 7: -0.1, 24: -3.77}
    assert sum(scan.device_v) == pytest.approx(sum(rig.volts), abs=0.005)
    rig.chain.stop_bleed()
    assert rig.bleeding() == [9]


def test_sensor_errors():
    rig = Rig(24, noise_v=0.002)
    scans = [rig.chain.scan() for _ in range(200)]
    assert statistics.stdev(scan.cell_v[4] for scan in scans) == pytest.approx(0.002, rel=0.15)
    assert 0.005 < abs(statistics.mean(scan.device_v[0] for scan in scans) - sum(rig.volts[:12])) < 0.18
    assert Rig(24, noise_v=0.002).chain.scan() == scans[0] != Rig(24, noise_v=0.002, seed=1).chain.scan()
    alone = ChainEmulator([FULL], lambda: [3.6] * 12, offsets_v=[0.01] + [0.0] * 11)
    alone.command(frames.encode_alone_command(3, 1), 0.0)
    code = int.from_bytes(alone.command(frames.encode_alone_command(1, 1), 0.001).data) & 0x3FFF
    assert code * STEP_V == pytest.approx(3.61, abs=STEP_V)


def test_noise_has_its_stated_rate_and_blind_errors_pass_the_crc():
    noise = Noise(ChainFaults(bit_error_rate=0.01), 0, alone=False)
    assert int.from_bytes(noise.spoil(bytes(25000), reply=True)).bit_count() == pytest.approx(2000, rel=0.1)
    noise, frame = Noise(ChainFaults(blind_error_rate=1.0), 0, alone=False), bytes.fromhex("911d70a4")
    spoilt = [noise.spoil(frame, reply=True) for _ in range(100)]
    assert frame not in spoilt
    assert all(map(frames.crc_ok, spoilt))


def test_every_switch_is_documented():
    page = (Path(__file__).parents[2] / "docs/monitors.md").read_text()
    assert [name for name in [*vars(ChainQuirks()), *vars(ChainFaults())] if f"`{name}`" not in page] == []
