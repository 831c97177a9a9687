"""A damaged or noisy chain: ridden through, or named."""

import math

import pytest

from drivers.emulators.bridge import BridgeEmulator, ReleasedBridgeEmulator
from drivers.emulators.spi import SpiAnswer
from drivers.isl94212 import ChainError, frames
from firmware_bridge.messages import BridgeError
from tests.chain.rig import CONTACT_QUIRKS, STEP_V, Rig

SCAN, INHIBIT = frames.encode_command(15, 3, 0x01), frames.encode_command(15, 3, 0x11)


def failure(action):
    with pytest.raises(ChainError) as caught:
        action()
    return caught.value.kind, caught.value.device


def once(rig, wanted, change):
    """Apply `change(frame, send)` to the next command that is `wanted`. Returns a list that empties when it has."""
    waiting = [wanted]

    def route(frame, send):
        if frame not in waiting:
            return send(frame)
        waiting.clear()
        return change(frame, send)

    rig.tamper(route)
    return waiting


@pytest.mark.parametrize("above", [1, 2])
@pytest.mark.parametrize("quirks", CONTACT_QUIRKS, indirect=True)
def test_break(quirks, above):
    rig = Rig(30, quirks)
    rig.bleed(1, 11, 30)
    rig.faults.break_above = above
    began_s = rig.clock.now_s()
    assert failure(rig.chain.scan) == ("chain-break", above)
    assert rig.clock.now_s() - began_s < 0.6
    assert failure(rig.chain.stop_bleed) == ("chain-break", above)
    assert rig.bleeding() == [cell for cell in (11, 30) if cell > 10 * above]
    assert failure(rig.new_host().start) == ("chain-break", above)
    rig.clock.sleep(8)
    assert rig.bleeding() == []
    rig.faults.break_above = None
    rig.chain.start()
    assert (rig.reads_true().faults, rig.bleeding()) == ((), [])


def test_a_mended_break_leaves_no_bleed_on():
    rig = Rig(30)
    rig.bleed(30)
    rig.faults.break_above = 1
    failure(rig.chain.stop_bleed)
    rig.faults.break_above = None
    rig.reads_true()
    assert rig.bleeding() == []


@pytest.mark.parametrize("above", [1, 7, 13])
def test_a_long_chain_fails_quickly(above):
    rig = Rig(168)
    rig.faults.break_above = above
    began_s = rig.clock.now_s()
    assert failure(rig.chain.scan) == ("chain-break", above)
    assert rig.clock.now_s() - began_s < 0.6
    with pytest.raises(ChainError, match=rf"not confirmed on device {above + 1}\b"):
        rig.chain.stop_bleed()


def test_no_answer(cells):
    rig = Rig(cells)
    rig.faults.break_above = 0
    for action in (rig.chain.scan, rig.chain.scan, rig.chain.stop_bleed, rig.chain.start):
        assert failure(action) == ("chain-break", None)


def test_chip_reset(cells, quirks):
    rig = Rig(cells, quirks)
    for device in range(1, rig.layout.devices + 1):
        rig.bleed(1, cells)
        rig.emulator.power_reset(device)
        assert failure(rig.chain.scan) == failure(rig.chain.scan) == ("chip-reset", device)
        assert rig.bleeding() == []
        rig.chain.stop_bleed()
        rig.chain.start()
        rig.reads_true()


def test_stand_alone_reset_is_seen_whatever_the_scan_count():
    for scans in range(8):
        rig = Rig(12)
        for _ in range(scans):
            rig.chain.scan()
        rig.emulator.power_reset(1)
        assert failure(rig.chain.scan) == ("chip-reset", 1)


def test_no_frame_of_a_stand_alone_scan_is_one_bit_from_reset(quirks):
    rig, heads = Rig(12, quirks), set()
    rig.bleed(1, 12)
    rig.tamper(lambda frame, send: (heads.add(int.from_bytes(frame[:2]) >> 6), send(frame))[1])
    rig.reads_true(wires=True)
    rig.reads_true()
    reset = int.from_bytes(frames.encode_alone_command(3, 0x12)) >> 6
    assert min((head ^ reset).bit_count() for head in heads) == 2
    assert rig.bleeding() == [1, 12]


@pytest.mark.parametrize("quirks", CONTACT_QUIRKS, indirect=True)
def test_lost_scans(cells, quirks):
    rig = Rig(cells, quirks)
    for lost in (1, 2, 5):
        before, rig.faults.lost_scans = rig.chain.retries, lost
        rig.move()
        rig.reads_true()
        assert rig.chain.retries > before
    rig.faults.lost_scans = math.inf
    for _ in range(9):  # the counters' wrap must not make one look right
        assert failure(rig.chain.scan) == ("scan-lost", 1)


def test_a_scan_turned_into_another_kind_gives_no_old_readings():
    rig = Rig(30)
    rig.chain.scan()
    once(rig, SCAN, lambda _, send: send(frames.encode_command(15, 3, 0x02)))
    rig.move()
    rig.reads_true()


def test_a_pause_turned_into_a_ping_is_noticed():
    rig = Rig(30)
    rig.faults.lead_ohm = {25: 2.0}
    rig.bleed(25)
    waiting = once(rig, INHIBIT, lambda _, send: send(frames.encode_command(3, 3, 0x0C)))
    rig.reads_true()
    assert not waiting


@pytest.mark.parametrize("lost", [1, 3])
@pytest.mark.parametrize("board", [BridgeEmulator, ReleasedBridgeEmulator])
def test_no_scan_follows_a_pause_that_was_lost(cells, board, lost):
    rig, left = Rig(cells, board=board), [None] * lost
    pauses = INHIBIT, frames.encode_alone_command(3, 0x11)
    rig.bleed(1, cells)
    rig.tamper(lambda frame, send: left.pop() or SpiAnswer() if left and frame in pauses else send(frame))
    assert (rig.reads_true().faults, rig.any_latched(), left, rig.bleeding()) == ((), False, [], [1, cells])


def test_a_read_that_noise_turns_into_a_scan_gives_no_reading_of_a_bleeding_cell():
    for first_try in (True, False):
        rig, seen = Rig(12), []
        rig.bleed(2)
        rig.move()  # So that the cells are read a second time.

        def change(frame, send, first_try=first_try, seen=seen):
            seen += [frame] * (frame == frames.encode_alone_command(1, 1))
            hit = seen == [frame] * (1 if first_try else 2)
            return send(frames.encode_alone_command(3, 1) if hit else frame)

        rig.tamper(change)
        assert (rig.reads_true().faults, rig.fault_line()) == ((), False)
        assert rig.chain.retries > 0


@pytest.mark.parametrize(
    ("read", "forge"),
    [
        ((1, 0x0F), lambda data: data[:-3] + bytes(3)),
        ((1, 0x0F), lambda data: frames.encode_word(2, 1, 12, 0x1C00) + data[4:]),
        ((1, 0x0F), lambda data: frames.encode_word(3, 1, 12, 0x1C00) + data[4:]),
        ((1, 0x0F), lambda data: data[:17]),
        ((1, 0x0F), lambda data: bytes(40)),
        ((1, 0x0F), lambda data: frames.encode_word(1, 2, 4, 0x20) + data),
        ((2, 0x04), lambda data: frames.encode_word(2, 2, 4, 0x20)),
        ((2, 0x0F), lambda data: data[:-3] + frames.encode_segment(0, 1)),
        ((2, 0x1F), lambda data: data[:-3] + frames.encode_segment(0x10, 0x1FFF)),
        ((1, 0x16), lambda data: frames.encode_word(2, 3, 0x0E, 0)),
    ],
)
def test_one_forged_reply_changes_nothing(read, forge):
    rig = Rig(30)

    def change(frame, send):
        answer = send(frame)
        return answer._replace(data=forge(answer.data))

    waiting = once(rig, frames.encode_command(2, *read), change)
    for _ in range(3):
        scan = rig.reads_true()
        assert (scan.faults, scan.device_v[1]) == ((), pytest.approx(sum(rig.volts[10:20]), abs=0.003))
    assert not waiting


@pytest.mark.parametrize(
    ("address", "value"),
    [(0x10, 0x1FFF), (0x11, 0), (0x03, 0x160), (0x05, 0xFFF), (0x13, 0x21), (0x14, 0xFFF), (0x15, 0x7F), (0x16, 0)],
)
def test_a_stray_write_is_mended_within_one_rotation(cells, address, value):
    rig = Rig(cells)
    rig.bleed(cells)
    chip = rig.chips[-1]
    right = list(chip.setup)
    chip.write(address, value, rig.clock.now_s())
    for _ in rig.chips:
        rig.reads_true()
    assert (chip.setup, rig.bleeding()) == (right, [cells])
    assert rig.chain.retries or (len(rig.chips), address) == (1, 0x13)  # which every stand-alone scan writes anyway


def test_a_corrupt_mask_is_never_switched_on():
    rig, seen = Rig(30), set()
    right, wrong = (frames.encode_word(1, 2, 0x14, mask, write=True) for mask in (1, 2))
    waiting = once(rig, right, lambda _, send: send(wrong))
    rig.tamper(lambda frame, send: (send(frame), seen.update(rig.bleeding()))[0])
    rig.bleed(1)
    assert (seen, waiting) == ({1}, [])


def test_a_limit_that_will_not_stick_refuses_the_start():
    rig = Rig(30, start=False)
    limit = frames.encode_word(2, 2, 0x10, round(4.25 / STEP_V), write=True)
    rig.tamper(lambda frame, send: SpiAnswer() if frame == limit else send(frame))
    assert failure(rig.chain.start) == ("chain-mismatch", 2)


def test_a_bridge_failure_passes_through_and_leaves_no_old_readings(cells):
    rig = Rig(cells)
    rig.bleed(1)
    rig.board.silent = True
    for action in [rig.chain.scan] * 7 + [lambda: rig.bleed(2)]:
        with pytest.raises(BridgeError):
            action()
    rig.board.silent, rig.faults.lost_scans = False, 2
    rig.move()
    rig.reads_true()
    assert rig.bleeding() == [2]


@pytest.mark.parametrize(
    ("count", "scans", "rates"),
    [
        (168, 150, {"bit_error_rate": 1e-4}),
        (24, 300, {"bit_error_rate": 1e-3}),
        (24, 300, {"zero_frame_rate": 0.03}),
        (12, 300, {"zero_frame_rate": 0.005}),
        (24, 500, {"blind_error_rate": 0.01}),
    ],
)
def test_noise_is_ridden_through(count, scans, rates):
    rig = Rig(count, start=False)
    vars(rig.faults).update(rates)
    rig.chain.start()
    for step in range(scans):
        if step % 20 == 0:
            rig.bleed(*range(1 + step % 3, count, 3))
        rig.move(0.02 if step % 2 else -0.02)
        scan = rig.chain.scan(wires=step % 30 == 0)
        assert scan.faults == ()
        assert rig.error_v(scan) < STEP_V
    rig.chain.stop_bleed()
    assert rig.bleeding() == []
    assert rig.chain.retries > scans / 20


@pytest.mark.parametrize("rates", [{"bit_error_rate": 0.05}, {"zero_frame_rate": 1.0}, {"blind_error_rate": 1.0}])
def test_hopeless_noise_is_named(rates):
    rig = Rig(30)
    vars(rig.faults).update(rates)
    assert failure(rig.chain.scan) == ("chain-errors", None)


def test_silence_is_put_down_to_a_storm_only_just_after_one(cells):
    rig = Rig(cells)
    rig.faults.bit_error_rate = 0.03
    assert failure(rig.chain.scan) == ("chain-errors", None)
    rig.faults.bit_error_rate, rig.faults.break_above = 0.0, 0
    assert failure(rig.chain.scan) == ("chain-errors", None)
    rig.clock.sleep(3)
    assert failure(rig.chain.scan) == ("chain-break", None)
