"""The shipped cells, on measured records that they were not fitted to."""

import numpy as np
import pytest

from benchmarks.fit_cells import CELLS, fit_arguments
from bms.files.cells import load_cell
from models.dynamics import Cells
from models.ranges import outside_fit

SAMSUNG, PANASONIC = "samsung-inr18650-20r", "panasonic-18650pf"


def validate(bms, name, part):
    return bms("validate", name, CELLS[name].path(part), "--score-from", CELLS[name].held_out[part], "--json").json


@pytest.mark.parametrize(("part", "overall_mv"), [("FUDS", 12.0), ("US06", 48.3)])
def test_samsung_profiles(bms, shared, part, overall_mv):
    score = validate(bms, SAMSUNG, part)
    assert score["rmse_mv"] <= overall_mv
    assert score["rmse_above_10_percent_mv"] <= 6.0


@pytest.mark.parametrize(("part", "most_mv"), [("25degC_US06", 20.0), ("25degC_HWFT", 20.0)])
def test_panasonic_profiles(bms, shared, part, most_mv):
    assert validate(bms, PANASONIC, part)["rmse_above_10_percent_mv"] <= most_mv


def test_the_panasonic_follows_its_cold_drive_cycle_and_admits_to_none_colder(bms, shared):
    score = bms("validate", PANASONIC, CELLS[PANASONIC].path("10degC_US06"), "--json").json
    assert score["rmse_mv"] <= 22.0
    assert "short pulses only" in outside_fit(load_cell(PANASONIC), temp_c=(1.0, 12.0))[0]


@pytest.mark.parametrize("part", ["3415_Charge1", "3415_Charge2"])
def test_panasonic_charges(bms, shared, part):
    charge = validate(bms, PANASONIC, part)["charge"]
    assert charge["model_cc_s"] == pytest.approx(charge["measured_cc_s"], rel=0.03)
    assert charge["model_ah"] == pytest.approx(charge["measured_ah"], rel=0.02)
    assert charge["temp_rmse_k"] <= 0.7


@pytest.mark.parametrize("name", CELLS)
def test_the_fit_still_gives_the_shipped_cell(bms, shared, tmp_path, name):
    assert bms(*fit_arguments(name, tmp_path / "cell.json")).code == 0
    fresh, shipped, soc = load_cell(tmp_path / "cell.json"), load_cell(name), np.linspace(0.1, 1.0, 19)
    assert fresh.ocv_at(soc) == pytest.approx(shipped.ocv_at(soc), abs=0.002)
    assert fresh.total_ohm(soc, 10.0) == pytest.approx(shipped.total_ohm(soc, 10.0), rel=0.02)


@pytest.mark.parametrize("name", CELLS)
def test_a_shipped_cell_can_be_held_at_the_ceiling(name):
    model = load_cell(name)
    cell, amps = Cells(model, [0.9] * 3, ambient_c=[5.0, 25.0, 40.0]), []
    for _ in range(6000):
        amps.append(np.minimum((4.215 - cell.emf_v) / cell.series_ohm, model.max_charge_a))
        cell.step(amps[-1], 1.0)
    assert np.abs(np.diff(amps[1000:], axis=0)).max() < 0.005
    assert cell.soc == pytest.approx(1.02, abs=0.025)
