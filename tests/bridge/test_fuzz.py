"""Seeded noise, damaged frames and well-framed nonsense, through the C core under sanitisers and its Python twin."""

import random

import pytest
from cobs import cobs

from drivers.emulators.bridge import BridgeEmulator
from firmware_bridge import protocol
from firmware_bridge.messages import Transaction, Watch
from firmware_bridge.protocol import REPLY_FLAG, STAMP, WORD_MASK, Operation, Result
from tests.bridge.rig import WINDOWS, Rig, request


def some_bytes(rng, limit):
    length = rng.choice([0, 1, rng.randrange(limit), rng.randrange(limit), limit])
    return bytes(rng.choices(rng.choice([range(256), range(1, 256), [0, 1, 2, 0x80, 0xFF]]), k=length))


def damage(rng, data):
    at = rng.randrange(len(data) + 1)
    flipped = bytes([data[at] ^ 1 << rng.randrange(8)]) if at < len(data) else b""
    return data[:at] + rng.choice([flipped + data[at + 1 :], data[at + 1 :], b"", rng.randbytes(2) + data[at:]])


def some_batch(rng):
    def transaction():
        timing_us = rng.choice([0, 290, 310, 4000]), rng.choice([0, 20, 70]), rng.choice([0, 20, 900])
        send = rng.randbytes(rng.randrange(9))
        handshake, gate = rng.random() < 0.8, rng.random() < 0.1
        expect = bytes(4 if handshake else 2) * gate
        return Transaction(send, rng.choice([0, 2, 40, 200, 255]), handshake, *timing_us, expect)

    return b"".join(protocol.encode_transaction(transaction()) for _ in range(rng.randrange(1, 13)))


def some_request(rng, sequence, clock_s):
    operation = rng.choices([*Operation, 11, 0x7F, 0x82], weights=[1, 1, 4, 8, 8, 8, 2, 2, 12, 2, 1, 1, 1, 1])[0]
    stamp = STAMP.pack(int((clock_s - rng.choice([0, 0, 0, 0.3, 1, -1])) * 1e6) & WORD_MASK)
    body = {
        Operation.HELLO: b"\1",
        Operation.CONFIGURE: protocol.encode_windows(WINDOWS),
        Operation.ARM: stamp,
        Operation.RENEW: stamp,
        Operation.ENABLE: bytes([rng.randrange(3)]),
        Operation.WATCH: protocol.encode_watch(Watch(3.0, rng.choice([0, 0, 2]), 400, 70)),
        Operation.TRANSACT: some_batch(rng),
    }.get(operation, b"")
    return request(operation, sequence, rng.choices([body, damage(rng, body), some_bytes(rng, 161)], [8, 1, 1])[0])


def both(native):
    return [Rig(firmware, reboot_on_open=False, usb_latency_s=0) for firmware in (BridgeEmulator, native)]


def without_stamps(replies):
    return [reply[:4] + reply[5:] for reply in replies]


@pytest.mark.parametrize("seed", range(2))
def test_both_parsers_agree_on_damaged_frames(native, seed):
    rng, rigs, results = random.Random(seed), both(native), set()
    for sequence in range(2000):
        frame = request(rng.randrange(2, 128), sequence, some_bytes(rng, 161))
        short = cobs.encode(rng.randbytes(rng.randrange(10))) + b"\0"
        data = rng.choice([frame, damage(rng, frame), damage(rng, frame), short, rng.randbytes(rng.randrange(270))])
        python, c = (without_stamps(rig.inject(data)) for rig in rigs)
        assert python == c, data.hex()
        results.update(reply[3] for reply in c)
    assert results == {Result.CORRUPT, Result.NO_SESSION}
    assert rigs[1].board.interlock_closings == 0


@pytest.mark.parametrize("seed", range(2))
def test_both_behave_alike_on_any_series_of_requests(native, seed):
    rng, rigs, results, trips = random.Random(seed), both(native), set(), set()
    sequence, now_s, closings, code = WORD_MASK - 1000, 0.0, 0, 2000
    for _ in range(3000):
        # Steps of this size keep every lease clear of its last milliseconds, in which the two may differ.
        now_s += rng.choices([0.415, 3.5], [30, 1])[0]
        sequence += rng.choices([1, 0, -1], [20, 1, 1])[0]
        data = some_request(rng, sequence, now_s)
        code = rng.choices([code, 2000, 5], [30, 6, 1])[0]
        fault, pending = rng.random() < 0.03, some_bytes(rng, 70)
        seen = []
        for rig in rigs:
            rig.codes[7], rig.chips.fault_from_s = code, 0 if fault else float("inf")
            rig.chips.pending, rig.chips.commands = pending, []
            was_closed = rig.closed_after(now_s - rig.clock.now_s())
            replies = without_stamps(rig.inject(data))
            seen.append((was_closed, replies, rig.closed_after(0), rig.chips.commands, rig.chips.pending))
        assert seen[0] == seen[1], data.hex()
        was_closed, replies, closed = seen[1][:3]
        if closed and not was_closed:
            closings += 1
            assert (replies[0][0], fault, code) == (Operation.ARM | REPLY_FLAG, False, 2000)
        results.update(reply[3] for reply in replies)
        trips.update(reply[4][0] for reply in replies if reply[0] == Operation.RENEW | REPLY_FLAG and reply[4])
    assert results == set(Result)
    assert trips >= {0, 2, 3, 4, 5}
    assert rigs[0].chips.enables == rigs[1].chips.enables
    assert rigs[1].board.interlock_closings == closings > 20, "the pin was pulsed"


def test_a_flood_overflows_the_inbox_harmlessly(native):
    rig = Rig(native).ready()
    slow = protocol.encode_transaction(Transaction(b"", settle_us=300_000))
    flood = b"".join(request(Operation.STATUS, rig.next_sequence(step)) for step in range(2, 200))
    replies = rig.inject(request(Operation.TRANSACT, rig.next_sequence(), slow) + flood)
    assert 20 < len(replies) < 30
    rig.armed()
