import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st

from drivers.emulators.bridge import BridgeEmulator
from drivers.emulators.wire import EmulatedPort, ManualClock
from firmware_bridge import protocol
from firmware_bridge.client import Bridge
from firmware_bridge.messages import BridgeError, BridgeRebootedError, ThermistorWindow, Transaction
from tests.bridge.rig import WINDOWS, Rig, counting, read


class Scripted:
    """Answers every request with a valid frame around whatever it has been given."""

    plugged, boot_count, result, body = True, 1, 0, b"\1\1\0\0"

    def connect(self, now_s):
        return []

    def receive(self, data, now_s):
        operation, sequence = protocol.REQUEST_HEADER.unpack_from(cobs.decode(data.strip(b"\0")))
        header = protocol.REPLY_HEADER.pack(operation | 0x80, sequence, self.boot_count, self.result, 0)
        return [(now_s + 0.01, protocol.encode_frame(header + self.body))]


def scripted():
    peer, clock = Scripted(), ManualClock()
    bridge = Bridge(EmulatedPort(peer, clock), clock)
    bridge.connect()
    return peer, bridge


@pytest.fixture
def rig():
    return Rig(BridgeEmulator).armed()


def test_another_protocol_version_is_refused():
    peer, bridge = scripted()
    peer.body = b"\2 laid out differently"
    with pytest.raises(BridgeError, match="speaks protocol 2 and this program speaks 1"):
        bridge.connect()
    with pytest.raises(BridgeError, match="not connected"):
        bridge.status()


def test_a_changed_boot_count_alone_is_a_reboot():
    peer, bridge = scripted()
    peer.boot_count = 2
    with pytest.raises(BridgeRebootedError):
        bridge.set_enable(True)


@given(st.binary(max_size=30) | st.binary(min_size=26, max_size=26), st.sampled_from([0, 0, 0, 1, 2, 3, 4, 5, 6, 99]))
def test_any_reply_gives_a_value_or_a_bridge_error(body, result):
    peer, bridge = scripted()
    peer.body, peer.result = body, result
    for call in (bridge.status, bridge.arm, lambda: bridge.transact([read(4)] * 2), bridge.connect):
        try:
            call()
        except BridgeError:
            continue
        assert result == 0


def test_too_many_exchanges_are_refused():
    peer, bridge = scripted()
    peer.body = b"\0\0" * 2
    with pytest.raises(BridgeError, match="more transactions"):
        bridge.transact([read(4)])


@pytest.mark.parametrize(
    "changes",
    [{"send": b"\0" * 9}, {"max_reply": 256}, {"gap_us": -1}, {"settle_us": 655_351}, {"settle_us": float("nan")}],
)
def test_an_impossible_transaction_is_refused_before_any_is_sent(rig, changes):
    with pytest.raises(BridgeError, match="a transaction sends up to 8 bytes"):
        rig.bridge.transact([read(200), read(4, **changes)])
    assert rig.chips.commands == []


@pytest.mark.parametrize("last", [[], [ThermistorWindow(2, 1)], [ThermistorWindow(0, 4096)], [ThermistorWindow(-1)]])
def test_impossible_windows_are_refused(rig, last):
    with pytest.raises(BridgeError, match="expected 12 thermistor windows"):
        rig.bridge.configure(WINDOWS[:11] + last)


def test_an_empty_batch_sends_nothing(rig):
    rig.wire.clear()
    assert (rig.bridge.transact([]), rig.wire) == ([], [])


def test_a_reply_that_comes_after_its_call_failed_is_not_taken_for_the_next(rig):
    rig.board.usb_latency_s = 0.6
    with pytest.raises(BridgeError, match="no valid answer"):
        rig.bridge.transact([read(4, 1)])
    rig.clock.sleep(0.3)
    rig.board.usb_latency_s = 0.016
    assert rig.bridge.transact([read(4, 2)]) == [(b"", counting(4, 2))]
    assert len(rig.chips.commands) == 2


@pytest.mark.parametrize("stall_s", [0.25, 0.7])
@pytest.mark.parametrize("lost", [False, True])
def test_a_write_that_stalls_costs_only_its_time(rig, stall_s, lost):
    write = rig.port.write

    def stall_once(data):
        rig.port.write = write
        rig.clock.sleep(stall_s)
        if not lost:
            write(data)

    rig.port.write = stall_once
    assert rig.bridge.renew().interlock_closed
    assert rig.closed_after(2.5)


def test_renewing_works_after_the_host_was_slow_to_read_a_reply(rig):
    read_port = rig.port.read
    rig.port.read = lambda timeout_s: (read_port(timeout_s), rig.clock.sleep(0.9))[0]
    rig.bridge.status()
    rig.port.read = read_port
    assert rig.bridge.renew().interlock_closed
    assert rig.closed_after(2.9)


@pytest.mark.parametrize("rate", [0.97, 1.03])
def test_the_bridges_clock_may_be_three_percent_out(rate):
    rig = Rig(BridgeEmulator, reboot_on_open=False)
    receive = rig.board.receive
    rig.board.receive = lambda data, now_s: [(due_s / rate, frame) for due_s, frame in receive(data, now_s * rate)]
    retries = rig.ready().bridge.retries
    rig.clock.sleep(3000)
    assert rig.bridge.arm().interlock_closed
    for pause_s in (1, 1.4, 2.5):
        rig.clock.sleep(pause_s)
        assert rig.bridge.renew().interlock_closed
    assert rig.bridge.retries == retries


def test_a_silent_bridge_fails_a_slow_batch_after_its_first_part(rig):
    rig.board.silent, start_s = True, rig.clock.now_s()
    with pytest.raises(BridgeError):
        rig.bridge.transact([Transaction(b"", settle_us=100_000)] * 10)
    assert rig.clock.now_s() - start_s == pytest.approx(0.6, abs=0.01)


def test_a_line_of_noise_is_not_flooded(rig):
    rig.board.receive = lambda _, now_s: [(now_s + 1e-4, b"\1\0")]
    rig.wire.clear()
    with pytest.raises(BridgeError, match="damaged frames"):
        rig.bridge.status()
    assert sum(direction == "tx" for direction, _ in rig.wire) < 35


def test_a_replugged_bridge_can_be_connected_again(rig):
    rig.board.plugged = False
    for call in (rig.bridge.status, rig.bridge.connect):
        with pytest.raises(BridgeError, match="unplugged"):
            call()
    rig.board.plugged = True
    assert rig.armed().closed_after(0)


def test_a_second_program_takes_the_bridge_over(rig):
    rig.board.reboot_on_open = False
    Bridge(EmulatedPort(rig.board, rig.clock), rig.clock).connect()
    with pytest.raises(BridgeError, match="another program"):
        rig.bridge.arm()
    assert not rig.closed_after(0)
