import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.emulators.bridge import BridgeEmulator
from firmware_bridge import protocol
from firmware_bridge.messages import Transaction, Trip
from tests.bridge.rig import Rig

DOCS = Path(__file__).parents[2] / "docs" / "bridge-protocol.md"
messages = st.binary(min_size=12, max_size=396)
times_us = st.integers(0, 655_350)
transactions = st.builds(
    Transaction, st.binary(max_size=8), st.integers(0, 255), st.booleans(), times_us, times_us, times_us, st.just(b"")
)


def reader():
    return protocol.FrameReader(protocol.REPLY_HEADER.size, protocol.MAX_REPLY_FRAME)


@given(st.binary(), st.lists(messages, max_size=3), st.integers(1, 50))
def test_frames_survive_noise_before_them_and_any_split(noise, sent, size):
    stream, frames = noise + b"".join(map(protocol.encode_frame, sent)), reader()
    received = [message for at in range(0, len(stream), size) for message in frames.feed(stream[at : at + size])]
    assert [message for message in received if message] == sent


@given(messages, st.sets(st.integers(0, 10**6), min_size=1, max_size=4))
def test_flipped_bits_never_give_another_message(message, bits):
    frame = bytearray(protocol.encode_frame(message))
    for bit in bits:
        frame[bit // 8 % len(frame)] ^= 1 << bit % 8
    assert set(reader().feed(bytes(frame))) <= {None, message}


def test_the_longest_reply_fits_and_a_longer_one_does_not():
    frames = reader()
    assert frames.feed(protocol.encode_frame(b"\1" * 396)) == [b"\1" * 396]
    assert frames.feed(protocol.encode_frame(b"\1" * 397)[:-1]) == []
    assert frames.feed(b"\0") == [None]


@given(st.lists(transactions, min_size=1, max_size=5))
def test_transactions_survive_with_their_times_rounded_up(batch):
    decoded = protocol.decode_batch(b"".join(map(protocol.encode_transaction, batch)))
    for sent, received in zip(batch, decoded, strict=True):
        assert sent[:3] == received[:3]
        assert all(0 <= after - before < 10 for before, after in zip(sent[3:6], received[3:6], strict=True))


@pytest.mark.parametrize(
    ("decode", "encode"),
    [
        (protocol.decode_batch, lambda batch: b"".join(map(protocol.encode_transaction, batch))),
        (protocol.decode_exchanges, lambda found: b"".join(protocol.encode_exchange(*item) for item in found)),
        (protocol.decode_watch, protocol.encode_watch),
        (protocol.decode_windows, protocol.encode_windows),
        (protocol.decode_status, lambda status: protocol.encode_status(*status[1:])),
    ],
)
@given(st.sampled_from([0, 2, 3, 7, 8, 9, 26, 48]), st.data())
def test_a_body_is_refused_or_means_exactly_its_bytes(decode, encode, length, data):
    octets = data.draw(st.sampled_from([st.integers(0, 1), st.integers(0, 255)]))
    body = bytes(data.draw(st.lists(octets, min_size=length, max_size=length)))
    try:
        decoded = decode(body)
    except ValueError:
        return
    assert encode(decoded) == body


def test_the_documented_handshake_is_what_goes_over_the_wire():
    rig = Rig(BridgeEmulator, boot_noise=False, reboot_on_open=False)
    rig.bridge.connect()
    documented = re.findall(r"^(tx|rx) +([0-9a-f ]+)$", DOCS.read_text(), re.MULTILINE)
    assert [(direction, bytes.fromhex(text)) for direction, text in documented] == rig.wire


@pytest.mark.parametrize("member", [*protocol.Operation, *protocol.Result, *Trip], ids=repr)
def test_every_code_is_documented(member):
    assert f"| {member.value} | `{member.name}` |" in DOCS.read_text()
