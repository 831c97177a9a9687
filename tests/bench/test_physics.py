import numpy as np
import pytest

from benchmarks.physics_plant import against_pybamm
from bms.bench.simulate import simulate
from bms.bench.world import World
from bms.control.commands import Plan
from models.datasheet import new_cell
from models.pack import PackSpec
from models.physics.cells import PhysicsCells
from models.physics.sets import load_set
from tests.bench.rigs import scenario

SET = "OKane2022"


def cells_at(cell, soc, factors=(1.0,), name=SET, ambient_c=25.0):
    ones = np.ones(len(factors))
    return PhysicsCells(load_set(name), PackSpec(soc * ones, 2.6 * ones, np.array(factors)), cell, ambient_c)


@pytest.mark.parametrize("name", [SET])
def test_a_charge_rest_and_discharge_agree_with_pybamms_own_solver(name):
    errors = against_pybamm(name, 25.0, dt_s=5.0)
    assert errors.volts < 0.005
    assert errors.kelvin < 0.3
    assert errors.anode_v < 0.003


def test_the_ends_of_the_scale_are_the_sets_own_voltages(cell):
    assert [cells_at(cell, soc).voltage_v(0.0)[0] for soc in (0, 1)] == pytest.approx([2.5, 4.2], abs=0.002)


def test_long_steps_keep_the_charge_and_the_cell_rests_on_its_curve(cell):
    cells = cells_at(cell, 0.8)
    cells.step(-1.3, 3600)
    cells.step(0.0, 5 * 3600)
    assert cells.soc == pytest.approx(0.3)
    assert cells.voltage_v(0.0) == pytest.approx(cells.ocv_v, abs=0.001)


def test_a_cell_with_more_resistance_runs_higher_and_hotter_and_plates_sooner(cell):
    cells = cells_at(cell, 0.4, (1.0, 1.4), ambient_c=5.0)
    cells.step(2.6, 300)
    assert np.diff(cells.voltage_v(2.6)) > 0.01
    assert np.diff(cells.temp_c) > 0.3
    assert cells.least_anode_v[1] < cells.least_anode_v[0] < 0


@pytest.mark.parametrize("current_a", [-2.6, 2.6])
def test_a_cell_driven_past_its_electrodes_stays_finite_and_says_so(cell, current_a):
    cells = cells_at(cell, 0.5)
    cells.step(current_a, 3600)
    assert cells.out_of_range
    assert cells.voltage_v(current_a) == pytest.approx(5.0 if current_a > 0 else 1.0)
    assert 25 < cells.temp_c[0] < 100


def test_a_pack_off_a_load_is_polarised_at_the_charge_and_temperature_asked_for():
    bench = scenario(0.4, cells=6, pybamm_set=SET, after_discharge_c_rate=1, pack_temp_c=20)
    cells = World(bench).cells
    assert cells.soc == pytest.approx(bench.pack.initial_soc)
    assert cells.temp_c == pytest.approx(20)
    assert (cells.voltage_v(0.0) < cells.ocv_v - 0.03).all()


def test_plating_is_reported(bms, tmp_path):
    arguments = "--cells", 6, "--soc", 0.5, "--ambient", 10, "--strategy", "cccv", "--current", 2.6, "--max-hours", 0.03
    done = bms("simulate", "--plant", "pybamm:okane2022", *arguments, "--out", tmp_path, "--json").json
    assert (done["outcome"], done["true_least_anode_mv"] < 0) == ("timeout", True)
    assert any("lithium plates" in warning for warning in done["warnings"])


@pytest.mark.parametrize("fault", ["overvoltage", "overtemperature", "fast-heating"])
def test_injected_faults_reach_electrochemical_cells(fault):
    bench = scenario(cells=6, pybamm_set=SET, faults=(f"{fault}@20:3",))
    done = simulate(bench, Plan(strategy="cccv", max_hours=0.03))
    assert (done["outcome"], done["true_final_current_a"]) == ("fault", 0)


def test_compare_shows_the_anode(bms, tmp_path):
    arguments = "--cells", 6, "--soc", 0.9, "--max-hours", 0.01, "--strategy", "cccv-tuned", "--jobs", 1
    done = bms("compare", "--plant", f"pybamm:{SET}", *arguments, "--out", tmp_path / "plot.png")
    assert (done.code, "Anode, mV" in done.out, "ideal" in done.out) == (0, True, False)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ("pybamm:Prada2013", "Prada2013 has no thermal data"),
        ("pybamm:Xu2019", "Xu2019 is a half cell"),
        ("pybamm:Sulzer2019", "Sulzer2019 is not"),
        ("pybamm:nobody", "it has Ai2020"),
        ("OKane2022", "expected pybamm:SET"),
    ],
)
def test_a_set_that_will_not_do_is_refused_by_name(bms, tmp_path, plant, words):
    done = bms("simulate", "--plant", plant, "--out", tmp_path / "run")
    assert (done.code, words in done.err) == (2, True)


@pytest.mark.parametrize("name", ["Chen2020_composite", "MolicelP45B_AboutEnergy2026"])
def test_a_set_with_hysteresis_starts_on_its_curve_and_is_full_at_its_top_voltage(cell, name):
    cells = cells_at(cell, 0.05, name=name)
    assert cells.voltage_v(0.0) == pytest.approx(cells.ocv_v, abs=0.002)
    for _ in range(900):
        cells.step(np.clip(cells.current_for(4.2), 0, 0.5), 30.0)
    assert cells.soc == pytest.approx(1.0, abs=0.015)


def test_a_data_sheets_table_keeps_a_cell_of_low_resistance_from_plating_in_a_warm_room():
    file = new_cell("nmc", 2.6, 2.6)
    cells = cells_at(file, 0.6, (1.1, 1.1, 1.1, 1.0), "Ecker2015", np.array([20.0, 25.0, 35.0, 25.0]))
    for _ in range(300):
        limit_a = np.where([True, True, True, False], file.charge_limits_a(cells.soc + 0.02, cells.temp_c), 2.6)
        cells.step(np.clip(cells.current_for(4.2), 0, limit_a), 10.0)
    assert (cells.least_anode_v > 0).tolist() == [True, True, True, False]


def test_long_steps_hold_where_diffusivity_changes_fast(cell):
    cells = cells_at(cell, 0.7, np.linspace(0.7, 1.2, 11), "ORegan2022", 30.0)
    for _ in range(90):
        cells.step(np.clip(cells.current_for(4.2), 0, 1.5), 30.0)
        assert cells.temp_c.max() < 40
