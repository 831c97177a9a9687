from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.cli.cell import ChemistryName
from bms.errors import InputError
from bms.files.cells import load_cell
from bms.lab.cell_datasheet import cell_from_figures
from models.cell import Chemistry
from models.chemistries import TYPICAL
from models.datasheet import new_cell

NMC = {"chemistry": "nmc", "capacity_ah": 5.0, "max_charge_a": 3.5}


@pytest.fixture
def new(bms, tmp_path):
    return lambda flags: bms("cell", "new", "--out", tmp_path / "mine.json", "--json", *flags.split())


def test_every_chemistry_is_offered_and_has_typical_figures():
    assert list(ChemistryName) == list(get_args(Chemistry)) == list(TYPICAL)


@given(st.sampled_from(list(TYPICAL)), st.floats(0, 1), st.floats(0.05, 700), st.floats(0.05, 9))
def test_any_plausible_data_sheet_gives_a_cell_whose_curve_suits_its_limits(chemistry, share, capacity_ah, c_rate):
    full_v = round(np.interp(share, (0, 1), TYPICAL[chemistry].full_range_v), 3)
    cell = new_cell(chemistry, capacity_ah, c_rate * capacity_ah, full_v=full_v)
    assert full_v - 0.051 < cell.ocv_at(1.0) < full_v < cell.limits.cutoff_v
    assert cell.limits.undervoltage_v + 0.4 < cell.ocv_at(0.0) <= cell.limits.empty_v
    assert cell.ocv_at(0.02) > cell.limits.precharge_v
    assert cell.charge_limit_a(0.7, 20) == pytest.approx(cell.max_charge_a)
    assert cell.charge_limit_a(0.2, 10) <= 0.501 * cell.max_charge_a
    assert cell.charge_limit_a(0.2, 0) <= 0.1 * capacity_ah
    assert cell.end_current_a < cell.max_charge_a


def test_three_figures_give_a_file_that_show_reads(new, bms, tmp_path):
    made = new("--chemistry LFP --capacity 100 --max-charge-a 50").json
    assert (made["limits"]["full_v"], made["limits"]["cutoff_v"], made["end_current_a"]) == (3.65, 3.7, 5)
    assert load_cell(made.pop("out")) == new_cell("lfp", 100, 50, name="mine")
    assert bms("cell", "show", tmp_path / "mine.json", "--json").json == made
    assert "up to 50 A, to 3.65 V and 5 A; cut-off 3.7 V" in bms("cell", "show", tmp_path / "mine.json").out


def test_each_flag_reaches_the_file(new):
    made = new(
        "--chemistry sodium --capacity 1.5 --max-charge-a 1.5 --full-v 4.1 --cutoff-v 4.14 --nominal-v 3.0 "
        "--empty-v 1.5 --low-cutoff-v 1.4 --precharge-v 1.6 --undervoltage-v 1 --end-current-a 0.03 "
        "--max-discharge-a 4.5 --min-temp 5 --max-temp 40 --resistance-mohm 70 --mass-g 37.5 --cooling-w-per-k 0.05"
    ).json
    assert list(made["limits"].values()) == pytest.approx([4.1, 4.14, 1.5, 1.4, 1.6, 1, 0.02, 3, 5, 40])
    assert made["pulse_ohm"] == pytest.approx(0.07, rel=1e-3)
    assert (made["heat_capacity_j_per_k"], made["cooling_w_per_k"]) == (37.5, 0.05)
    assert load_cell(made["out"]).ocv_at([0, 0.5, 1]) == pytest.approx([1.5, 3.0, 4.09], abs=0.005)


def test_a_cell_that_needs_more_than_the_charger_gives_is_told_so(new):
    assert (
        "charged to 4.2 V, about 9"
        in new("--chemistry lco --capacity 3 --max-charge-a 2 --full-v 4.35").json["warnings"][0]
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--chemistry lto --capacity 40 --max-charge-a 40", "--full-v: needed"),
        ("--chemistry sodium --capacity 2 --max-charge-a 1", "--full-v: needed"),
        ("--chemistry lfp --capacity 2 --max-charge-a 1 --full-v 4.2", "--full-v: expected 3.45 to 3.8"),
        ("--chemistry nmc --capacity 2600 --max-charge-a 1", "not mAh"),
        ("--chemistry nmc --capacity nan --max-charge-a 1", "--capacity"),
        ("--chemistry nmc --capacity 2.6 --max-charge-a 1300", "--max-charge-a: expected 0.052 to 26"),
        ("--chemistry nmc --capacity 2.6 --max-charge-a 1 --cutoff-v 4.2", "--cutoff-v (4.2) at least 0.035 V above"),
        ("--chemistry lfp --capacity 2.6 --max-charge-a 1 --cutoff-v 4.25", "--cutoff-v"),
        ("--chemistry nmc --capacity 2.6 --max-charge-a 1 --resistance-mohm 0.04", "--resistance-mohm"),
        ("--chemistry nmc --capacity 2.6 --max-charge-a 1 --max-temp 113", "--max-temp"),
    ],
)
def test_a_slip_is_refused_by_its_flag(new, tmp_path, flags, words):
    finished = new(flags)
    assert (finished.code, list(tmp_path.iterdir())) == (2, [])
    assert words in finished.err


def test_only_a_cell_file_is_replaced(new, tmp_path):
    (tmp_path / "mine.json").write_text("measurements")
    assert new("--chemistry nmc --capacity 5 --max-charge-a 2").code == 2
    assert (tmp_path / "mine.json").read_text() == "measurements"


def test_a_data_sheets_bands_are_never_exceeded():
    cell = cell_from_figures(NMC, ["0.3C at 0-25", "3500mA from 25 °C to 45 °C", "1 A above 80%"])
    for temp_c in np.arange(0, 45, 0.25):
        assert cell.charge_limit_a(0.8, temp_c) == pytest.approx(1)
        assert temp_c > 25 or cell.charge_limit_a(0.5, temp_c) == pytest.approx(1.5)
        assert temp_c < 26 or cell.charge_limit_a(0.5, temp_c) == pytest.approx(3.5)


def test_temperatures_that_the_bands_leave_out_stay_cautious():
    cell = cell_from_figures(NMC, ["0.12C at 10 to 20", "0.05C at 40 to 45"])
    assert [cell.charge_limit_a(0.3, c) for c in (0, 9, 15, 30, 42)] == pytest.approx([0.5, 0.6, 0.6, 3.5, 0.25])


@given(
    st.text("0123456789.-CAm% atobve", max_size=20)
    | st.from_regex(r"\dC at -?\d\d? to \d\d?( above \d\d?%)?", fullmatch=True)
)
def test_any_band_is_taken_or_refused_in_words(text):
    try:
        cell = cell_from_figures(NMC, [text])
    except InputError as error:
        reason = str(error)
    else:
        reason = "--charge-limit" if cell.charge_table else ""
    assert "--charge-limit" in reason or "allow some current" in reason
