import io
import sys

import pytest

from bms.config import load_config, load_settings


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def init(bms, tmp_path, monkeypatch):
    """Run `bms init`, at a terminal if there are answers, and give the settings of what it wrote."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "rig" / "bench.toml"

    def run(*flags, answers=None):
        if answers is not None:
            monkeypatch.setattr(sys, "stdin", Terminal("".join(f"{answer}\n" for answer in answers)))
            monkeypatch.setattr(sys.stdout, "isatty", lambda: True, raising=False)
        finished = bms("init", "--config", path, *flags)
        return finished, load_settings(load_config(path), path) if path.exists() else None

    return run


def test_a_cell_is_described_at_the_terminal_and_a_slip_is_asked_again(init):
    finished, settings = init(answers=["LFP", 2600, 1, "", "lfp", 100, 50, "", 2])
    assert "the capacity: expected at most" in finished.out
    assert (settings.cell.capacity_ah, settings.cell.max_charge_a, settings.limits.cutoff_v) == (200, 100, 3.7)


def test_a_cell_file_is_found_from_the_configurations_own_folder(init, bms):
    bms("cell", "new", "--chemistry", "nca", "--capacity", 3, "--max-charge-a", 1, "--out", "mine.json")
    assert init("--cell", "mine.json", "--parallel", 3)[1].cell.capacity_ah == 9


@pytest.mark.parametrize("answers", [None, [""], ["missing.json", ""]])
def test_without_a_cell_the_configuration_is_still_written(init, answers):
    finished, settings = init(answers=answers)
    assert (finished.code, settings.cell.name) == (0, "reference")
    assert "names no cell" in finished.out


def test_nothing_is_written_if_the_questions_are_cut_short_or_the_cell_is_missing(init, tmp_path):
    assert init("--cell", "missing.json")[0].code == 2
    assert init(answers=["lto", 40, 40])[0].code == 1
    assert list(tmp_path.iterdir()) == []
