import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.isl94212 import frames
from drivers.isl94212.explain import explain
from drivers.isl94212.registers import VOLTAGES, cell_volts

codes = st.integers(0, 0x3FFF)


def block(device, values):
    tail = b"".join(frames.encode_segment(address, values[address]) for address in range(11, -1, -1))
    return frames.encode_word(device, 1, 12, values[12]) + tail


@given(st.integers(0, 2**28 - 1))
def test_crc_table_equals_long_division(message):
    remainder = 0
    for bit in f"{message:028b}":
        remainder = 2 * remainder + int(bit)
        remainder ^= 0x13 * (remainder >= 16)
    assert frames.crc4(message) == remainder


def test_every_printed_frame(shared, bms):
    printed = json.loads((shared / "reference/isl94212-frames.json").read_text())["frames"]
    assert len(printed) > 30
    for frame in printed:
        data, layout, fields = bytes.fromhex(frame["hex"]), frame["layout"], frame["fields"]
        done = bms("decode", frame["hex"], "--json", *["--alone"] * layout.startswith("alone"))
        assert {name: done.json[name] for name in fields} == fields
        assert done.code == (frame["crc"] == "invalid") or frame["crc"] == "blank"
        device, page, address, value = (fields.get(name) for name in ("device", "page", "address", "data"))
        encode, *arguments = {
            "chain_command": (frames.encode_command, device, page, address, value),
            "chain_response": (frames.encode_word, device, page, address, value),
            "chain_write": (lambda *head: frames.encode_word(*head, write=True), device, page, address, value),
            "chain_segment": (frames.encode_segment, address, value),
            "alone_command": (frames.encode_alone_command, page, address, value),
            "alone_write": (frames.encode_alone_write, page, address, value),
        }[layout]
        ours = encode(*arguments)
        if frame["crc"] == "blank":
            assert int.from_bytes(ours) & ~15 == int.from_bytes(data)
        else:
            assert (ours == data) == (frame["use"] != "reject")


@given(st.lists(codes, min_size=13, max_size=13), st.integers(1, 14), st.integers(0, 319))
def test_block_survives_only_whole_and_from_the_right_device(values, device, bit):
    reply = block(device, values)
    assert frames.encode_block(device, 1, 0, values) == reply
    assert frames.decode_block(reply, device, 1, VOLTAGES) == tuple(values)
    assert frames.decode_block(reply, device % 14 + 1, 1, VOLTAGES) is None
    assert frames.decode_block(reply, device, 2, VOLTAGES) is None
    assert frames.decode_block(reply[:-3], device, 1, VOLTAGES) is None
    assert frames.decode_block(reply[:4] + reply[7:10] + reply[4:7] + reply[10:], device, 1, VOLTAGES) is None
    assert frames.decode_block((int.from_bytes(reply) ^ 1 << bit).to_bytes(40), device, 1, VOLTAGES) is None


@pytest.mark.parametrize(("code", "volts"), [(0x170A, 3.6), (0x1FFF, 4.9994), (0x2000, -5), (0x3FFF, -0.0006)])
def test_cell_sign(code, volts):
    assert cell_volts(code) == pytest.approx(volts, abs=2e-4)


@given(st.binary(max_size=48), st.booleans())
def test_any_bytes_are_explained_whole_or_refused(data, alone):
    try:
        parts = explain(data, alone=alone)
    except ValueError:
        assert alone or len(data) not in (3, 4, 22, 40, 44)
    else:
        assert bytes.fromhex("".join(part.hex for part in parts)) == data


@pytest.mark.parametrize(
    ("words", "code", "said"),
    [
        (["91", "1D", "70", "A4"], 0, "from device 9: cell 7 = 0x170A (3.600 V)"),
        (["0x91, 0x1d, 0x70, 0xa4"], 0, "3.600 V"),
        (["0X911D70A4"], 0, "3.600 V"),
        ([r"\x03\x24\x04"], 0, "Identify, opening step"),
        (["03:26:20:00"], 0, "top device at position 2"),
        (["13380007"], 0, "from device 1: Communications Failure"),
        (["2D70A1"], 0, "cell 11 = 0x170A"),
        (["--segment", "000000"], 0, "pack voltage"),
        (["00000000"], 0, "no frame"),
        (["FFFFFFFF"], 1, "no frame"),
        (["1A94C0C0"], 1, "BAD CRC 0, due E"),
        (["--alone", "A50082"], 0, "inputs: 2, 8"),
        ([(frames.encode_word(2, 2, 4, 0x28) + block(2, [0x170A] * 13)).hex()], 0, "watchdog, overvoltage"),
        ([block(2, [0x2400] * 13).hex()], 0, "pack voltage = 0x2400 (44.817 V)"),
        ([block(2, [1] * 13).hex()[:-1] + "0"], 1, "BAD CRC"),
    ],
)
def test_decode(bms, words, code, said):
    done = bms("decode", *words)
    assert done.code == code
    assert said in done.out


@pytest.mark.parametrize("words", [[""], ["zz"], ["3 24 4"], ["0324"], ["00" * 5], ["00" * 70], ["--alone", "032404"]])
def test_decode_refuses_what_is_no_frame(bms, words):
    done = bms("decode", *words)
    assert (done.code, done.out) == (2, "")
    assert done.err.startswith("bms: ")
