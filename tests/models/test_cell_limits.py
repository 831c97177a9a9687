from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.files.cells import load_cell
from bms.files.stored import save_json
from bms.runs.reader import Run
from models.cell import CellModel
from models.cell_limits import LIMITS_4V2, CellLimits, ChargeTable
from models.dynamics import Cells

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = ChargeTable(temp_c=(0, 10, 25, 45), soc=(0.5, 0.9), c_rate=((0.1, 0.05), (0.5, 0.1), (2, 0.6), (0.4, 0.4)))
TABLED = load_cell().model_copy(update={"charge_table": TABLE})
SOCS, TEMPS = st.floats(-0.2, 1.3), st.floats(-30, 70)


@pytest.mark.parametrize("stored", ["file", "run"])
def test_a_version_1_cell_has_the_limits_that_it_always_had(stored):
    cell = load_cell(FIXTURES / "v1/cell.json") if stored == "file" else Run(FIXTURES / "v1/run").manifest.settings.cell
    limits = cell.limits
    assert (limits.full_v, limits.cutoff_v, limits.precharge_v, limits.undervoltage_v) == (4.2, 4.25, 3.0, 2.0)
    assert (limits.empty_v, limits.low_cutoff_v, limits.cold_c, limits.cutoff_c) == (3.0, 2.75, 0, 45)
    assert (cell.end_current_a, cell.max_discharge_a, cell.charge_limit_a(0.99, 1)) == (0.13, 2.6, 2.6)


def test_a_cell_with_a_table_is_saved_and_loaded_whole(tmp_path):
    save_json(tmp_path / "cell.json", TABLED)
    assert load_cell(tmp_path / "cell.json") == TABLED


@pytest.mark.parametrize(
    ("soc", "temp_c", "c_rate"),
    [(0, -20, 0.1), (0.7, 5, 0.1875), (0.2, 25, 1), (1.2, 25, 0.6), (0.9, 35, 0.5), (0.5, 70, 0.4), (np.nan, 25, 0)],
)
def test_the_charge_limit_is_read_from_the_table_and_never_passes_the_maximum(soc, temp_c, c_rate):
    assert TABLED.charge_limit_a(soc, temp_c) == pytest.approx(2.6 * c_rate)
    assert TABLED.charge_limits_a([soc], temp_c) == pytest.approx([2.6 * c_rate])


@given(st.lists(SOCS, min_size=3, max_size=3), st.lists(TEMPS, min_size=3, max_size=3))
def test_the_least_limit_holds_throughout_its_ranges(socs, temps_c):
    least_a = TABLED.least_charge_limit_a((min(socs), max(socs)), (min(temps_c), max(temps_c)))
    each_a = TABLED.charge_limits_a(np.c_[socs], temps_c)
    assert each_a == pytest.approx(np.array([[TABLED.charge_limit_a(soc, c) for c in temps_c] for soc in socs]))
    assert least_a <= each_a.min() + 1e-9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cutoff_v": 4.21}, "cutoff_v .4.21. at least 0.035 V above full_v"),
        ({"low_cutoff_v": 3.0}, "above low_cutoff_v"),
        ({"undervoltage_v": 2.9}, "no lower than undervoltage_v"),
        ({"precharge_v": 4.1}, "above precharge_v"),
        ({"full_v": 4200}, "less than or equal to 5"),
    ],
)
def test_limits_out_of_order_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        CellLimits.model_validate(LIMITS_4V2.model_dump() | change)


@pytest.mark.parametrize("change", [{"temp_c": (0, 10, 10, 45)}, {"soc": (0.5,)}, {"c_rate": ((0, 0),) * 4}])
def test_a_malformed_table_is_refused(change):
    with pytest.raises(ValueError, match="expected"):
        ChargeTable.model_validate(TABLE.model_dump() | change)


def test_a_parallel_group_behaves_as_its_cells_do():
    cell = load_cell("panasonic-18650pf").model_copy(update={"charge_table": TABLE})
    group = CellModel.model_validate(cell.in_parallel(4).model_dump())
    one, four = Cells(cell, 0.2), Cells(group, 0.2)
    for _ in range(20):
        one.step(2.0, 60)
        four.step(8.0, 60)
    assert (four.voltage_v(8.0), four.temp_c) == (pytest.approx(one.voltage_v(2.0)), pytest.approx(one.temp_c))
    assert group.charge_limit_a(0.7, 5) == pytest.approx(4 * cell.charge_limit_a(0.7, 5))
    assert (group.max_discharge_a, group.fitted.current_a[1]) == (
        4 * cell.max_discharge_a,
        4 * cell.fitted.current_a[1],
    )
    with pytest.raises(ValueError, match="2000 Ah"):
        cell.in_parallel(1000)


def test_a_stored_version_2_cell_keeps_its_limits():
    cell = load_cell(FIXTURES / "v2/cell.json")
    assert (cell.chemistry, cell.limits.full_v, cell.limits.cutoff_v, cell.end_current_a) == ("lfp", 3.65, 3.7, 5)
    assert (cell.charge_limit_a(0.9, 15), cell.charge_limit_a(0.9, 25)) == (20, 50)
