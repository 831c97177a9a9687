import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.cli.ctl import parse_cells
from bms.control.commands import Command, Plan
from bms.errors import InputError
from bms.service.server import memory_path
from bms.service.wire_protocol import VERBS, encode_error, parse

VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)
KEYS = st.sampled_from(["id", "v", "current_a", "cells", "duration_s", "strategy", "profile", "until_v", "note", "x"])


@given(st.binary(max_size=200))
def test_any_bytes_get_an_error_that_is_one_line(data):
    tag, content, _ = parse(data, "neural")
    assert isinstance(content, InputError)
    assert encode_error(tag, "invalid", str(content)).count(b"\n") == 1


@given(st.sampled_from(VERBS) | VALUES, st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_object_is_refused_or_sound(verb, fields):
    content = parse(json.dumps({"verb": verb, **fields}).encode(), "neural").content
    if verb == "estop":
        assert content == Command(verb="estop")
    elif isinstance(content, Command | Plan) and content.current_a is not None:
        assert type(fields["current_a"]) in (int, float)
        assert 0 <= content.current_a < float("inf")
    else:
        assert isinstance(content, InputError | Command | Plan) or content in (
            "status",
            "subscribe",
            "test-alert",
            "continue",
        )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"verb": "set-current", "current_a": -1}', "greater than or equal to 0"),
        ('{"verb": "set-current", "current_a": NaN}', "finite"),
        ('{"verb": "set-current", "current_a": 1e999}', "finite"),
        ('{"verb": "set-current", "current_a": true}', "number"),
        ('{"verb": "set-current", "current_a": "1"}', "number"),
        ('{"verb": "set-current"}', "current_a goes with set-current"),
        ('{"verb": "set-current", "curent_a": 1}', "did you mean current_a?"),
        ('{"verb": "resume", "current_a": 1}', "current_a goes with set-current"),
        ('{"verb": "balance", "cells": [0]}', "cells[0]"),
        ('{"verb": "start", "until_soc": 50}', "until_soc"),
        ('{"verb": "status", "v": 2}', "speaks version 1"),
        ('{"verb": "charge"}', "expected one of"),
        ("[" * 5000, "one JSON object"),
    ],
    ids=lambda value: value[:50],
)
def test_a_wrong_request_is_explained(line, words):
    assert words in str(parse(line.encode(), "neural").content)


def test_start_takes_the_configured_strategy_and_echoes_the_id():
    assert parse(b'{"verb": "start", "id": "a"}', "cccv") == ("a", Plan(strategy="cccv"), math.inf)


@given(st.text(min_size=1, max_size=100), st.text(min_size=1, max_size=100))
def test_any_pack_name_has_a_plain_file_of_its_own(tmp_path_factory, one, other):
    state = tmp_path_factory.getbasetemp()
    assert memory_path(state, one).parent == state / "packs"
    assert len(memory_path(state, one).name.encode()) < 200
    assert (memory_path(state, one) == memory_path(state, other)) == (one == other)


def test_cell_lists():
    assert parse_cells("7, 3,10-12") == [3, 7, 10, 11, 12]
    assert parse_cells("None") == []
    for text in ("0", "5-3", "169", "a", "1.5"):
        with pytest.raises(InputError):
            parse_cells(text)


@pytest.mark.parametrize("expiry", ["true", '"soon"', "null", "NaN", "-1"])
def test_a_wrong_expiry_is_refused_unless_the_line_is_a_stop(expiry):
    assert "since 1970" in str(parse(f'{{"verb": "resume", "expires_unix_s": {expiry}}}'.encode(), "").content)
    assert parse(f'{{"verb": "stop", "expires_unix_s": {expiry}}}'.encode(), "") == (
        None,
        Command(verb="stop"),
        math.inf,
    )
