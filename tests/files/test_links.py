import pytest

from bms.errors import InputError
from bms.files.links import socket_path, text_setting

SUPPLY = '[supply]\n# resource = "old"\nresource = "ASRL/dev/a::INSTR"  # the left one\n'


@pytest.mark.parametrize("slip", ["cutoff_v = 4,2", "[limits", "cells = [[1, 2],", "[supply]", 'name = "Prüfstand"'])
def test_a_slip_elsewhere_does_not_hide_the_way_to_the_bench(tmp_path, slip):
    path = tmp_path / "bench.toml"
    path.write_text(f"{slip}\n{SUPPLY}[service]\nsocket_group = 'lab'\n", "cp1252")
    assert text_setting(path, "supply", "resource") == "ASRL/dev/a::INSTR"
    assert socket_path(path) == tmp_path / "bms.sock"


@pytest.mark.parametrize("text", [SUPPLY + 'resource = "other"\n', "[supply]\nresource = ASRL\n", "junk"])
def test_a_key_that_is_itself_unreadable_is_not_guessed(tmp_path, text):
    (tmp_path / "bench.toml").write_text(text)
    with pytest.raises(InputError, match="not valid TOML"):
        text_setting(tmp_path / "bench.toml", "supply", "resource")


@pytest.mark.parametrize(
    "words",
    ["replay", "export", "init --config", "emulate --dir", "simulate --out", "simulate --pack", "simulate --cell"],
)
def test_a_path_that_cannot_be_reached_is_explained(bms, tmp_path, words):
    done = bms(*words.split(), tmp_path / ("a" * 300))
    assert (done.code, "cannot reach it" in done.err) == (2, True)
