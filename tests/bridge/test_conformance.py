"""What the bridge must do. Every test runs on the Python emulator and on the real C core."""

import struct

import pytest

from drivers.emulators.bridge import ReleasedBridgeEmulator
from firmware_bridge import protocol
from firmware_bridge.messages import (
    LEASE_S,
    BridgeError,
    BridgeRebootedError,
    Exchange,
    ThermistorWindow,
    Transaction,
    Trip,
    Watch,
)
from firmware_bridge.protocol import BYTE_S, STAMP, WORD_MASK, Operation, Result
from tests.bridge.rig import WINDOWS, Rig, counting, read, request

WRAP_S = 2**32 * 1e-6


@pytest.fixture
def rig(firmware):
    return Rig(firmware)


def test_the_interlock_is_open_from_reset_until_armed(rig):
    assert not rig.closed_after(0)
    assert rig.bridge.connect() == (1, "1.1.0", 2)
    with pytest.raises(BridgeError, match="limits have not been set"):
        rig.bridge.arm()
    rig.bridge.configure(WINDOWS)
    assert rig.bridge.renew() == (False, Trip.RESET, False, (2000,) * 12)
    assert not rig.closed_after(0)
    assert rig.bridge.arm() == (True, Trip.NONE, False, (2000,) * 12)
    assert rig.closed_after(0)


@pytest.mark.parametrize("renewals", [0, 1, 5])
def test_the_lease_lasts_three_seconds_from_the_last_request(firmware, renewals):
    rig = Rig(firmware, usb_latency_s=0).armed()
    asked_s = rig.clock.now_s()
    rig.bridge.arm()
    for _ in range(renewals):
        rig.clock.sleep(1)
        asked_s = rig.clock.now_s()
        assert rig.bridge.renew().interlock_closed
    assert rig.board.interlock_closed(asked_s + LEASE_S - 0.005)
    assert not rig.board.interlock_closed(asked_s + LEASE_S)


def test_only_arming_closes_it_after_a_lapse(rig):
    rig.armed().clock.sleep(LEASE_S)
    assert rig.bridge.renew()[:2] == (False, Trip.LEASE)
    rig.bridge.configure(WINDOWS)
    assert not rig.closed_after(0)
    assert rig.bridge.arm().interlock_closed


def test_other_traffic_does_not_renew_the_lease(rig):
    rig.armed()
    for _ in range(6):
        rig.bridge.transact([read(4)])
        rig.bridge.configure(WINDOWS)
        rig.bridge.set_enable(True)
        rig.bridge.status()
        rig.clock.sleep(0.45)
    assert rig.bridge.status().trip is Trip.LEASE


def test_the_lease_ends_during_a_long_batch(rig):
    rig.armed()
    batch = protocol.encode_transaction(Transaction(b"", settle_us=650_000)) * 5
    rig.board.receive(request(Operation.TRANSACT, rig.next_sequence(), batch), rig.clock.now_s())
    assert not rig.closed_after(0)


def test_the_lease_holds_and_ends_across_the_wrap_of_the_clock_and_the_sequence(firmware):
    rig = Rig(firmware, start_s=WRAP_S - 5e-6, reboot_on_open=False).armed()
    rig.clock.sleep(WRAP_S - 4)
    assert rig.bridge.arm().interlock_closed
    for _ in range(8):
        assert rig.closed_after(1)
        assert rig.bridge.renew().interlock_closed
    assert not rig.closed_after(WRAP_S + 1)


@pytest.mark.parametrize("operation", ["arm", "renew"])
def test_a_duplicate_does_not_extend_the_lease(rig, operation):
    getattr(rig.armed().bridge, operation)()
    duplicate = rig.last_request()
    for _ in range(5):
        assert rig.closed_after(0.5)
        assert rig.inject(duplicate)[0][3] == Result.OK
    assert not rig.closed_after(0.4)
    rig.inject(duplicate)
    assert not rig.closed_after(0)


def test_an_old_arm_does_not_undo_an_open(rig):
    old_arm = rig.armed().last_request()
    assert rig.bridge.open_interlock()[:2] == (False, Trip.HOST)
    assert rig.inject(old_arm)[0][3] == Result.OUT_OF_ORDER
    assert not rig.closed_after(0)


@pytest.mark.parametrize("operation", [Operation.ARM, Operation.RENEW])
@pytest.mark.parametrize(
    ("age_s", "lease_s"), [(-0.102, None), (-0.098, 3.0), (0.3, 2.7), (0.598, 2.402), (0.602, None), (2000, None)]
)
def test_a_delayed_request_gets_what_is_left_of_its_lease_or_nothing(firmware, operation, age_s, lease_s):
    rig = Rig(firmware, usb_latency_s=0).armed()
    rig.clock.sleep(2)
    stamp_us = rig.inject(request(Operation.STATUS, rig.next_sequence()))[0][4]
    # The 44 bytes of that reply and the 16 of the next request pass before the bridge looks at its clock again.
    stamp = STAMP.pack(round(stamp_us + (60 * BYTE_S - age_s) * 1e6) & WORD_MASK)
    arrives_s = rig.clock.now_s() + 16 * BYTE_S
    result = rig.inject(request(operation, rig.next_sequence(2), stamp))[0][3]
    assert result == (Result.OK if lease_s else Result.LATE)
    if lease_s:
        assert rig.board.interlock_closed(arrives_s + lease_s - 0.002)
    assert not rig.board.interlock_closed(arrives_s + (lease_s or 1) + 0.002)


def test_the_fault_line_opens_it_at_once_and_the_first_cause_is_kept(rig):
    rig.armed().chips.fault_from_s = 0
    assert not rig.closed_after(1e-4)
    rig.chips.fault_from_s, rig.codes[0] = float("inf"), 0
    rig.clock.sleep(5)
    assert rig.bridge.open_interlock()[:3] == (False, Trip.FAULT_LINE, False)


def test_a_fault_during_a_batch_opens_it(rig):
    rig.armed().chips.fault_from_s = rig.clock.now_s() + 0.01
    rig.bridge.transact([read(4, settle_us=20_000)])
    rig.chips.fault_from_s = float("inf")
    assert rig.bridge.status().trip is Trip.FAULT_LINE


def test_a_fault_that_a_later_transaction_clears_still_opens_it(rig):
    chips, command = rig.armed().chips, rig.chips.command

    def raise_then_clear(frame, now_s):
        chips.fault_from_s = float("inf") if chips.commands else now_s
        return command(frame, now_s)

    chips.command = raise_then_clear
    rig.bridge.transact([read(4), read(4)])
    assert rig.bridge.status()[:3] == (False, Trip.FAULT_LINE, False)


@pytest.mark.parametrize("channel", [0, 5, 11])
@pytest.mark.parametrize(("code", "closed"), [(999, False), (1000, True), (3000, True), (3001, False)])
def test_each_thermistor_limit_trips_just_past_it_without_the_host(rig, channel, code, closed):
    rig.armed().codes[channel] = code + channel
    assert [rig.closed_after(0.251) for _ in range(4)] == [True, True, True, closed]
    assert rig.bridge.renew()[:2] == (closed, Trip.NONE if closed else Trip.THERMISTOR)
    assert rig.bridge.inspect().channel == (0 if closed else channel + 1)


@pytest.mark.parametrize(("one_in", "trips"), [(2, True), (10, True), (13, False), (240, False)])
def test_a_stray_sample_is_forgiven_and_an_intermittent_sensor_is_not(firmware, one_in, trips):
    rig = Rig(firmware, usb_latency_s=0).armed()
    for sample in range(130):
        rig.codes[4] = 2000 if sample % one_in else 4095
        rig.closed_after(0.251)
        rig.bridge.status()  # The host's own samples do not count.
        status = rig.bridge.renew()
    assert status.trip is (Trip.THERMISTOR if trips else Trip.NONE)


def test_a_stray_sample_does_not_refuse_arming(rig):
    rig.ready().closed_after(0.3)
    rig.bridge.status()
    rig.board.bad_samples.add(2)
    assert (rig.bridge.arm().interlock_closed, rig.board.bad_samples) == (True, set())


def test_the_host_can_shorten_the_lease_until_the_next_handshake(firmware):
    rig = Rig(firmware, usb_latency_s=0, reboot_on_open=False).ready()
    rig.bridge.watch(Watch(lease_s=1.2))
    rig.bridge.arm()
    assert [rig.closed_after(1.19), rig.closed_after(0.02)] == [True, False]
    assert rig.armed().closed_after(2.9)


def test_the_default_window_watches_nothing_and_new_limits_act_at_once(rig):
    rig.armed().bridge.configure([ThermistorWindow()] * 12)
    rig.codes[:] = [0, 4095] * 6
    assert rig.bridge.status() == (True, Trip.NONE, False, (0, 4095) * 6)
    rig.bridge.configure(WINDOWS)
    assert not rig.closed_after(0)


def test_a_window_may_be_one_code_wide(rig):
    rig.armed().bridge.configure([ThermistorWindow(2000, 2000)] * 12)
    assert rig.closed_after(0.3)


def test_thermistors_are_sampled_four_times_a_second(rig):
    before = rig.armed().samples
    assert all(rig.closed_after(0.01) for _ in range(205))
    assert rig.samples - before == 8


def test_arming_is_refused_while_there_is_cause(rig):
    rig.ready().chips.fault_from_s = 0
    assert rig.bridge.arm()[:3] == (False, Trip.FAULT_LINE, True)
    rig.chips.fault_from_s, rig.codes[3] = float("inf"), 4095
    assert rig.bridge.arm()[:3] == (False, Trip.THERMISTOR, False)
    rig.codes[3] = 2000
    assert not rig.closed_after(0.3)
    assert rig.bridge.arm().interlock_closed


def test_a_new_handshake_opens_it_and_forgets_the_limits(firmware):
    rig = Rig(firmware, reboot_on_open=False).armed()
    rig.bridge.connect()
    assert not rig.closed_after(0)
    assert rig.bridge.status().trip is Trip.HOST
    with pytest.raises(BridgeError, match="limits have not been set"):
        rig.bridge.arm()


@pytest.mark.parametrize("greeting", [b"", b"\2", b"\1\0"])
def test_a_host_of_another_version_is_told_ours_and_gets_no_session(rig, greeting):
    rig.armed()
    assert rig.inject(request(Operation.HELLO, 7, greeting))[0][5] == b"\1\1\1\0"
    assert not rig.closed_after(0)
    assert rig.inject(request(Operation.STATUS, 8))[0][3] == Result.NO_SESSION


@pytest.mark.parametrize("counts_boots", [True, False])
def test_a_reboot_opens_it_and_is_noticed_even_if_the_count_does_not_change(firmware, counts_boots):
    rig = Rig(firmware, counts_boots=counts_boots, reboot_on_open=False).armed()
    rig.board.reboot(rig.clock.now_s())
    assert not rig.closed_after(0)
    for call in (rig.bridge.renew, rig.bridge.arm, lambda: rig.bridge.transact([read(4)])):
        with pytest.raises(BridgeRebootedError):
            call()
    assert rig.chips.commands == []
    assert rig.bridge.connect().boot_count == 1 + counts_boots
    assert rig.bridge.status().trip is Trip.RESET


@pytest.mark.parametrize("fault", [("silent", True), ("repeats", True), ("plugged", False), ("bit_error_rate", 0.2)])
def test_a_lost_link_fails_calls_in_half_a_second_and_the_lease_runs_out(rig, fault):
    setattr(rig.armed().board, *fault)
    for call in (rig.bridge.renew, rig.bridge.status, lambda: rig.bridge.transact([read(40)])):
        start_s = rig.clock.now_s()
        with pytest.raises(BridgeError):
            call()
        assert rig.clock.now_s() - start_s < 0.52
    assert not rig.board.interlock_closed(0.2 + LEASE_S)


def test_the_bridge_does_not_talk_to_chips_that_it_was_not_told_to_watch(rig):
    rig.armed().chips.pending = b"unread"
    for _ in range(20):
        rig.closed_after(0.4)
        rig.bridge.renew()
    assert (rig.chips.commands, rig.chips.pending) == ([], b"unread")


def test_the_enable_pin(rig):
    rig.ready().bridge.set_enable(False)
    rig.bridge.set_enable(True)
    assert rig.chips.enables[-2:] == [False, True]


def test_a_batch_of_any_length_runs_once_and_in_order(rig):
    batch = [read(count, tag) for tag, count in enumerate([0, 4, 40, 22, 255, 43, 1, 254] * 3 + [0] * 40)]
    assert rig.ready().bridge.transact(batch) == [Exchange(b"", counting(*item.send[:2])) for item in batch]
    assert rig.chips.commands == [item.send for item in batch]


@pytest.mark.parametrize(
    ("timing", "changes", "reply", "left"),
    [
        ((399, 16), {}, 10, 0),
        ((401, 16), {}, 0, 4),
        ((300, 77), {}, 10, 0),  # the gap is counted from the end of the 8 us that a byte takes
        ((300, 79), {}, 1, 4),
        ((300, 16), {"max_reply": 7}, 7, 3),
        ((300, 16), {"max_reply": 0}, 0, 4),
        ((300, 16), {"max_reply": 60}, 10, 0),
        ((99_000, 16), {"first_byte_us": 100_000}, 10, 0),
        ((655_000, 16), {"first_byte_us": 655_350}, 10, 0),
    ],
)
def test_time_outs_end_a_reply_and_the_rest_is_pending_next_time(rig, timing, changes, reply, left):
    rig.ready().chips.first_byte_us, rig.chips.byte_period_us = timing
    first, second = rig.bridge.transact([read(10, **changes), Transaction(b"", gap_us=70)])
    assert first == (b"", counting(reply))
    assert second == (counting(left, reply), b"")
    assert len(rig.chips.commands) == 1


def test_a_stuck_data_ready_line_cannot_overfill_the_reply(rig):
    rig.ready().chips.take_pending = lambda _: b"\xff" * 500
    batch = [read(4, tag) for tag in range(12)]
    assert rig.bridge.transact(batch) == [(b"\xff" * 64, counting(4, tag)) for tag in range(12)]
    assert rig.chips.commands == [item.send for item in batch]


def test_a_stand_alone_chip_is_clocked_without_the_handshake(rig):
    rig.ready().chips.pending = b"ignored"
    batch = [Transaction(b"\2\7\0", 2, handshake=False), Transaction(b"\1\7\0", 3, handshake=False)]
    assert rig.bridge.transact(batch) == [(b"", b"\7\x08"), (b"", b"\7\0\0")]


@pytest.mark.parametrize(
    ("first", "expected_us"),
    [
        (read(0, settle_us=69_500), 69_500 + 24),
        (read(4, settle_us=0), 300 + 3 * 16 + 8 + 24),
        (read(4, max_reply=8, settle_us=0), 300 + 3 * 16 + 8 + 70 + 24),
        (read(0, max_reply=4, settle_us=0), 400 + 24),
    ],
)
def test_spi_timing(rig, first, expected_us):
    rig.ready().bridge.transact([first, read(0)])
    assert (rig.chips.times_s[1] - rig.chips.times_s[0]) * 1e6 == pytest.approx(expected_us, abs=2)


@pytest.mark.parametrize(
    ("gate", "passes"),
    [
        (read(6, 1, expect=counting(4, 3)), True),
        (read(6, 1, expect=counting(4, 1)), False),
        (read(3, 1, expect=b"\0\1\2\3"), False),
        (read(2, 0xC1, handshake=False, expect=b"\x01\xc2"), True),
        (read(2, 0xE1, handshake=False, expect=b"\x01\xe2"), False),
    ],
)
def test_a_gate_ends_its_batch_unless_the_reply_ends_as_expected(firmware, gate, passes):
    for board in (firmware, ReleasedBridgeEmulator):
        rig = Rig(board).ready()
        exchanges = rig.bridge.transact([read(4), gate, *[read(40)] * 9])
        assert len(exchanges) == len(rig.chips.commands) == (11 if passes else 2)


def test_a_damaged_reply_is_fetched_again_at_once_without_running_twice(rig):
    retries, start_s = rig.ready().bridge.retries, rig.clock.now_s()
    rig.board.corrupt_next_reply = True
    assert rig.bridge.transact([read(4, 9)]) == [(b"", counting(4, 9))]
    assert (len(rig.chips.commands), rig.bridge.retries - retries) == (1, 1)
    assert rig.clock.now_s() - start_s < 0.05


@pytest.mark.parametrize("handshake", [True, False])
def test_a_request_that_arrives_during_a_batch_is_not_lost(rig, handshake):
    rig.ready().chips.first_byte_us = 50_000
    slow = protocol.encode_transaction(read(200, handshake=handshake, first_byte_us=60_000, settle_us=5000))
    windows = protocol.encode_windows(WINDOWS)
    burst = request(Operation.TRANSACT, rig.next_sequence(), slow)
    burst += request(Operation.CONFIGURE, rig.next_sequence(2), windows)
    assert [reply[3] for reply in rig.inject(burst)] == [Result.OK, Result.OK]


@pytest.mark.parametrize(("step", "result"), [(0xFFFF, Result.OK), (0x10000, Result.OUT_OF_ORDER)])
def test_the_sequence_window(rig, step, result):
    assert rig.ready().inject(request(Operation.STATUS, rig.next_sequence(step)))[0][3] == result


@pytest.mark.parametrize(
    ("operation", "body"),
    [
        (0, b""),
        (11, b""),
        (Operation.INSPECT, b"\0"),
        (Operation.WATCH, bytes(6)),
        (Operation.WATCH, struct.pack("<HBHH", 999, 2, 0, 0)),
        (Operation.WATCH, struct.pack("<HBHH", 3001, 2, 0, 0)),
        (Operation.WATCH, struct.pack("<HBHH", 3000, 15, 0, 0)),
        (Operation.TRANSACT, protocol.encode_transaction(read(4, expect=bytes(4)))[:-1]),
        (Operation.STATUS, b"\0"),
        (Operation.OPEN, b"\0"),
        (Operation.ARM, b"\0" * 3),
        (Operation.RENEW, b"\0" * 5),
        (Operation.ENABLE, b"\2"),
        (Operation.ENABLE, b""),
        (Operation.CONFIGURE, b"\0" * 47),
        (Operation.CONFIGURE, struct.pack("<24H", *[0] * 22, 2, 1)),
        (Operation.CONFIGURE, struct.pack("<24H", *[0] * 22, 0, 4096)),
        (Operation.TRANSACT, b""),
        (Operation.TRANSACT, protocol.encode_transaction(read(4)) + b"\x83"),
        (Operation.TRANSACT, protocol.encode_transaction(read(4))[:-1]),
        (Operation.TRANSACT, b"\x89" + b"\0" * 16),
    ],
)
def test_a_malformed_request_changes_nothing(rig, operation, body):
    assert rig.armed().inject(request(operation, rig.next_sequence(), body))[0][3::2] == (Result.MALFORMED, b"")
    assert rig.closed_after(0.3)
    assert rig.chips.commands == []


def test_the_longest_request_fits_and_one_more_byte_does_not(rig):
    longest = request(Operation.TRANSACT, rig.ready().next_sequence(), bytes(160))
    assert rig.inject(longest[:-1] + b"\1\0")[0][3] == Result.CORRUPT
    assert rig.inject(longest)[0][3] == Result.OK


def test_noise_is_reported_and_echoes_are_ignored(rig):
    rig.ready()
    assert rig.inject(b"AT+GCAP\r" * 700 + b"\0")[0][:4] == (0x80, 0, 2, Result.CORRUPT)
    assert rig.inject(request(Operation.STATUS | 0x80, rig.next_sequence())) == []
    assert rig.bridge.status().trip is Trip.RESET


def test_a_noisy_line_is_ridden_through_at_168_cells(rig):
    rig.armed().board.bit_error_rate = 1e-4
    for scan in range(50):
        start_s = rig.clock.now_s()
        batch = [read(count, scan + device) for device in range(14) for count in (40, 4, 11)]
        assert rig.bridge.transact(batch) == [(b"", counting(*item.send[:2])) for item in batch]
        assert rig.bridge.renew().interlock_closed
        assert rig.clock.now_s() - start_s < 1
        rig.clock.sleep(start_s + 1 - rig.clock.now_s())
    assert len(rig.chips.commands) == 50 * 42
    assert rig.bridge.retries > 40
