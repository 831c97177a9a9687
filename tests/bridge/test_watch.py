"""What the firmware itself says to the monitors. Every test runs on the Python emulator and on the real C core."""

import pytest

from drivers.emulators.chain import ChainQuirks
from drivers.emulators.spi import SpiAnswer
from drivers.isl94212 import frames
from firmware_bridge.messages import ChainUncheckedError, ThermistorWindow, Trip, Watch
from tests.chain.rig import QUIRKS, Rig


def watched(firmware, cells=30, quirks=QUIRKS["default"], **settings):
    rig = Rig(cells, quirks, board=firmware, **settings)
    rig.bridge.configure([ThermistorWindow()] * 12)
    rig.bridge.watch(Watch(3.0, rig.layout.devices, *rig.chain.reply_times_us))
    assert rig.bridge.arm().interlock_closed
    return rig


@pytest.mark.parametrize("quirk", ["default", "faults_are_reported", "report_before_reply", "report_beside_reply"])
@pytest.mark.parametrize("cell", [11, 30])
def test_an_upper_monitors_fault_opens_the_interlock_and_refuses_arming(firmware, quirk, cell):
    rig = watched(firmware, quirks=QUIRKS[quirk], clock_khz=62)
    rig.volts[cell - 1] = 4.27
    rig.chain.scan()
    for lease in (rig.bridge.renew, rig.bridge.arm):
        assert lease()[:3] == (False, Trip.MONITOR, False)
    assert rig.bridge.inspect().monitor == (cell + 9) // 10
    rig.chain.clear_faults()
    assert rig.bridge.arm().interlock_closed


def test_a_monitor_that_does_not_answer_gets_no_lease(firmware):
    rig = watched(firmware)
    rig.faults.break_above = 2
    for _ in range(3):
        rig.clock.sleep(0.9)
        with pytest.raises(ChainUncheckedError):
            rig.bridge.renew()
    assert rig.bridge.inspect().monitor is None
    rig.clock.sleep(0.3)
    assert rig.bridge.status().trip is Trip.LEASE


@pytest.mark.parametrize("forged", [frames.encode_word(2, 2, 4, 0x20), frames.encode_word(1, 2, 4, 0), bytes(4), b""])
def test_one_forged_answer_neither_trips_nor_passes(firmware, forged):
    rig, asked = watched(firmware), []
    question = frames.encode_command(2, 2, 4)

    def forge_once(frame, send):
        asked.append(frame)
        return SpiAnswer(forged, 100, 16) if frame == question and asked.count(frame) == 1 else send(frame)

    rig.tamper(forge_once)
    assert (rig.bridge.renew().interlock_closed, asked.count(question)) == (True, 2)


def test_a_noisy_chain_keeps_its_lease(firmware):
    rig = watched(firmware, 168)
    vars(rig.faults).update(bit_error_rate=3e-4, zero_frame_rate=3e-3)
    assert all(rig.bridge.renew().interlock_closed for _ in range(30))


def test_without_a_lease_nothing_feeds_the_watchdog(firmware):
    rig, sent = watched(firmware), []
    rig.bleed(1, 30)
    rig.tamper(lambda frame, send: (sent.append(frame), send(frame))[1])
    rig.clock.sleep(3)
    for _ in range(12):
        rig.clock.sleep(1)
        assert not rig.bridge.renew().interlock_closed
    assert (sent, rig.bleeding()) == ([], [])


@pytest.mark.parametrize("reset", [False, True])
def test_a_stand_alone_bleed_ends_even_if_the_chips_watchdog_does_not_run(firmware, reset):
    rig = watched(firmware, 12, ChainQuirks(alone_watchdog=False))
    rig.bleed(3)
    if reset:
        rig.board.reboot(rig.clock.now_s())
    for wait_s, bleeding in ((8.9, [3]), (0.2, [])):
        rig.clock.sleep(wait_s)
        rig.board.interlock_closed(rig.clock.now_s())
        assert rig.bleeding() == bleeding
    rig.bridge.connect()
    rig.reads_true()
    assert rig.bleeding() == [3]
