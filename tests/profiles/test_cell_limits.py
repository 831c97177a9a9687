import pytest

from bms.files.stored import load_json, save_json
from models.cell_limits import ChargeTable
from models.datasheet import new_cell
from models.profile import Profile
from models.profiles.charger import Charger, batch_of, staged

TABLE = ChargeTable(temp_c=(10, 25, 30), soc=(0.2, 0.5, 0.9), c_rate=((0.6, 0.3, 0.1), (1, 0.7, 0.25), (1, 0.9, 0.3)))
QUICK = "--population", 32, "--iterations", 25


@pytest.fixture
def tabled(cell):
    return cell.model_copy(update={"charge_table": TABLE})


def test_the_kernel_follows_the_table_as_the_cell_warms_and_cools(tabled):
    trace = Charger(tabled, start_soc=0.1, ambient_c=20).trace(staged(2.6, until_soc=0.9))
    assert trace.temp_c.max() > 30 > trace.temp_c[-1]
    assert trace.current_a == pytest.approx(tabled.charge_limits_a(trace.soc, trace.temp_c), abs=1e-6)


@pytest.mark.parametrize("method", ["time-loss", "capacity-time-efficiency", "soc-staged"])
def test_a_design_stays_within_the_table_with_no_governor(bms, tabled, tmp_path, method):
    save_json(tmp_path / "cell.json", tabled)
    arguments = "--cell", tmp_path / "cell.json", "--out", tmp_path / "profile.json", "--max-time", 12_000
    assert bms("optimize", method, *arguments, *QUICK).code == 0
    profile = load_json(tmp_path / "profile.json", Profile)
    trace = Charger(tabled.model_copy(update={"charge_table": None})).trace(batch_of(profile))
    assert (trace.current_a <= tabled.charge_limits_a(trace.soc, trace.temp_c) + 1e-6).all()
    # One current that suited the whole table to the top would be 0.25C.
    assert profile.peak_a > 0.4 * 2.6


@pytest.mark.parametrize("model", [new_cell("lfp", 100, 50), new_cell("lto", 20, 20, full_v=2.45)], ids=["lfp", "lto"])
def test_a_design_keeps_to_the_cells_own_voltages(bms, tmp_path, model):
    save_json(tmp_path / "cell.json", model)
    done = bms("optimize", "time-loss", "--cell", tmp_path / "cell.json", *QUICK, "--json").json
    assert done["peak_v"] <= model.limits.full_v + 0.001
    assert (done["runs_on_bench"], done["end_soc"] > 0.95) == (True, True)
    assert bms("optimize", "time-loss", "--cell", tmp_path / "cell.json", "--cutoff", 4.2).code == 2
