"""Exported cells, solved by the simulators themselves."""

import pytest
import thevenin

from benchmarks.cell_export import by_pybamm, by_thevenin, drive_cycle, ours
from bms.files.cells import load_cell
from bms.files.stored import save_json

RATES = drive_cycle(12, 0.07)
FITTED = load_cell("panasonic-18650pf")


def test_pybamm_follows_a_cell_with_hysteresis_and_entropic_heat():
    amps = RATES * FITTED.capacity_ah
    assert by_pybamm(FITTED, amps, 0.99) == pytest.approx(ours(FITTED, amps, 0.99), abs=0.001)


@pytest.mark.parametrize(("name", "isothermal"), [("reference", False), ("panasonic-18650pf", True)])
def test_thevenin_follows_a_cell(name, isothermal):
    cell = load_cell(name)
    amps = RATES * cell.capacity_ah
    assert by_thevenin(cell, amps, 0.3, isothermal) == pytest.approx(ours(cell, amps, 0.3, isothermal), abs=0.001)


def test_a_name_stays_text_and_what_thevenin_lacks_is_said(bms, tmp_path):
    save_json(tmp_path / "cell.json", FITTED.model_copy(update={"name": "x\ncapacity: !eval 1/0\u2028ce: 2"}))
    done = bms("cell", "export", tmp_path / "cell.json", "--to", "thevenin", "--out", tmp_path / "cell.yaml", "--json")
    assert "no heat from hysteresis or entropy" in done.json["warnings"][-1]
    assert thevenin.Simulation(done.json["out"]).capacity == FITTED.capacity_ah


def test_only_an_earlier_export_is_replaced(bms, cell, tmp_path):
    save_json(tmp_path / "cell.json", cell)
    for out, code in (("cell.json", 2), ("cell.yaml", 0), ("cell.yaml", 0)):
        assert bms("cell", "export", "reference", "--to", "thevenin", "--out", tmp_path / out).code == code
    assert load_cell(tmp_path / "cell.json") == cell
