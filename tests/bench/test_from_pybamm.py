import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.cli import main
from bms.files.bpx import evaluate
from bms.files.cells import load_cell
from models.pack import PackSpec
from models.physics.cells import PhysicsCells
from models.physics.sets import load_set


def electrode(radius_m, most_mol_per_m3, ocp_v, least, greatest):
    return {
        "Thickness [m]": 6e-5,
        "Porosity": 0.3,
        "Transport efficiency": 0.16,
        "Conductivity [S.m-1]": 5.0,
        "Particle radius [m]": radius_m,
        "Surface area per unit volume [m-1]": 1.8 / radius_m,
        "Diffusivity [m2.s-1]": "2e-14 * (1 + x)",
        "Diffusivity activation energy [J.mol-1]": 30_000,
        "OCP [V]": ocp_v,
        "Reaction rate constant [mol.m-2.s-1]": 1e-5,
        "Reaction rate constant activation energy [J.mol-1]": 50_000,
        "Minimum stoichiometry": least,
        "Maximum stoichiometry": greatest,
        "Maximum concentration [mol.m-3]": most_mol_per_m3,
    }


def bpx_document():
    """An invented iron-phosphate cell, in the first version of the format."""
    cell = {
        "Ambient temperature [K]": 298.15,
        "Initial temperature [K]": 298.15,
        "Reference temperature [K]": 298.15,
        "Lower voltage cut-off [V]": 2.5,
        "Upper voltage cut-off [V]": 3.6,
        "Nominal cell capacity [A.h]": 2,
        "Specific heat capacity [J.K-1.kg-1]": 1000,
        "Density [kg.m-3]": 2000,
        "Electrode area [m2]": 0.1,
        "Number of electrode pairs connected in parallel to make a cell": 1,
        "External surface area [m2]": 0.004,
        "Volume [m3]": 2e-5,
    }
    electrolyte = {
        "Initial concentration [mol.m-3]": 1000,
        "Cation transference number": 0.3,
        "Conductivity [S.m-1]": "2.5 * (x / 1000) * exp(-x / 1000)",
        "Diffusivity [m2.s-1]": 3e-10,
    }
    cathode_v = "3.42 - 0.02 * x + 0.8 * exp(-60 * x) - 1.5 * exp(80 * (x - 1))"
    sections = {
        "Cell": cell,
        "Electrolyte": electrolyte,
        "Negative electrode": electrode(
            5e-6, 30_000, "0.1 + 1.2 * exp(-25 * x) - 0.02 * tanh(20 * (x - 0.5))", 0.02, 0.75
        ),
        "Positive electrode": electrode(1e-6, 22_000, cathode_v, 0.02, 0.97),
        "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.45, "Transport efficiency": 0.3},
    }
    return {"Header": {"BPX": 0.1, "Model": "DFN"}, "Parameterisation": sections}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    path = tmp_path_factory.mktemp("cell") / "cell.json"
    with pytest.raises(SystemExit) as done:
        main(["cell", "from-pybamm", "Ecker2015", "--capacity", "2.6", "--out", str(path)])
    assert not done.value.code
    return load_cell(path)


def test_the_table_keeps_a_poor_cell_from_plating_and_1c_does_not(fitted):
    ambient_c, factor, follows = np.array([[5, 1.25, 1], [25, 1.25, 1], [25, 1.0, 1], [10, 1.0, 0]]).T
    cells = PhysicsCells(load_set("Ecker2015"), PackSpec(np.full(4, 0.3), np.full(4, 2.6), factor), fitted, ambient_c)
    for _ in range(400):
        # The governor never reads the table under the true state of charge, but a thermistor may read warm.
        limit_a = np.where(follows, fitted.charge_limits_a(cells.soc, cells.temp_c + 0.5), 2.6)
        cells.step(np.clip(cells.current_for(4.2), 0, limit_a), 20.0)
    assert (cells.least_anode_v > 0).tolist() == [True, True, True, False]
    assert (cells.soc[:3] > 0.96).all()


def test_between_its_rows_the_table_is_safe_for_the_poorest_cell_and_has_little_to_spare(fitted):
    ambient_c, share = np.tile([2.5, 12.5, 22.5], 2), np.repeat([1.0, 1.25], 3)
    pack = PackSpec(np.full(6, 0.01), np.full(6, 2.6), np.full(6, 1.25))
    cells = PhysicsCells(load_set("Ecker2015"), pack, fitted, ambient_c)
    for _ in range(800):
        cells.step(np.clip(cells.current_for(4.2), 0, share * fitted.charge_limits_a(cells.soc, ambient_c)), 15.0)
        cells.temp_c = ambient_c
    assert (cells.least_anode_v > 0).tolist() == [True] * 3 + [False] * 3


def test_the_circuit_follows_a_charge_that_it_was_not_fitted_to(fitted):
    pack = PackSpec(np.array([0.1]), np.array([2.6]), np.ones(1))
    true, ours, errors_v = PhysicsCells(load_set("Ecker2015"), pack, fitted, 20.0), pack.build(fitted, 20.0), []
    for _ in range(240):
        true.step(1.04, 30.0)
        ours.step(1.04, 30.0)
        errors_v.append(ours.voltage_v(1.04) - true.voltage_v(1.04))
    assert np.sqrt(np.mean(np.square(errors_v))) < 0.01
    assert ours.temp_c == pytest.approx(true.temp_c, abs=0.5)
    assert (fitted.max_charge_a, *fitted.ocv_at([0, 1])) == pytest.approx((2.6, 2.5, 4.2), abs=0.001)


def test_a_bpx_file_gives_a_cell_with_its_own_voltages_and_is_never_run(bms, tmp_path, monkeypatch):
    import bpx

    monkeypatch.delattr(bpx.Function, "to_python_function")
    (tmp_path / "mine.json").write_text(json.dumps(bpx_document()))
    done = bms("cell", "from-pybamm", tmp_path / "mine.json", "--out", tmp_path / "cell.json", "--json")
    cell = load_cell(tmp_path / "cell.json")
    assert (cell.chemistry, cell.limits.full_v, cell.limits.empty_v) == ("lfp", 3.6, 2.5)
    # 60 µm of cathode over 0.1 m², 60 % active at 22 kmol/m³, holds 2.12 Ah. About 95 % of that is used.
    assert cell.capacity_ah == pytest.approx(2.0, rel=0.05)
    assert done.json["rmse_mv"] < 15


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("OCP [V]", "exit(3)", "expected only numbers"),
        ("OCP [V]", "x.real", "expected only numbers"),
        ("OCP [V]", "9**9**9**9", "expected a finite value"),
        ("OCP [V]", "x+" * 2400 + "x", "expected only numbers"),
        ("Porosity", None, "not valid BPX"),
        ("Thickness [m]", 0, "mine.json cannot be"),
    ],
    ids=range(6),
)
def test_a_bad_bpx_file_is_explained(bms, tmp_path, key, value, words):
    document = bpx_document()
    document["Parameterisation"]["Negative electrode"][key] = value
    (tmp_path / "mine.json").write_text(json.dumps(document))
    done = bms("cell", "from-pybamm", tmp_path / "mine.json", "--out", tmp_path / "cell.json")
    assert (done.code, words in done.err, (tmp_path / "cell.json").exists()) == (2, True, False)


@given(st.lists(st.sampled_from([*"x+-*/().,[]1 \n'", "**", "exp", "tanh", "abs", "2.5", "1e3", "_"]), max_size=12))
def test_an_expression_gives_numbers_or_a_value_error(parts):
    try:
        assert evaluate("".join(parts), np.array([0.25, 0.5])).dtype == float
    except ValueError as error:
        assert "expected" in str(error)


def test_an_expression_means_what_it_does_in_python():
    x = np.array([0.25, 0.5])
    assert evaluate("-x**2 + 3/2*exp(-x) - cosh(x)*tanh(+x)", x) == pytest.approx(
        -(x**2) + 1.5 / np.exp(x) - np.sinh(x)
    )
