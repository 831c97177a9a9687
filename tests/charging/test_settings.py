"""The cell file and the configuration together give the limits that control uses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.config import load_config, load_settings
from bms.control.ending import check_end_point, completion
from bms.control.governor import Governor
from bms.control.settings import EndRule, Limits, Settings
from bms.errors import InputError
from models.cell import Curve
from models.cell_limits import LIMITS_4V2, CellLimits, ChargeTable
from tests.safety.desk import CELL, CELLS, sample, settings

BENCH = '[bridge]\nport = "none"\n[supply]\nresource = "ASRL/dev/none::INSTR"\n[pack]\ncells = 6\n'


def limited(cell=CELL, **changes):
    return cell.model_copy(update={"limits": CellLimits.model_validate(LIMITS_4V2.model_dump() | changes)})


LFP = limited(
    CELL.model_copy(
        update={"ocv_v": Curve(soc=(0, 0.05, 0.2, 0.95, 0.98, 1), values=(2.5, 3.1, 3.23, 3.34, 3.38, 3.6))}
    ),
    full_v=3.65,
    cutoff_v=3.7,
    empty_v=2.5,
    low_cutoff_v=2.25,
    precharge_v=2.5,
)


def loaded(tmp_path, text):
    path = tmp_path / "bench.toml"
    path.write_text(BENCH + text)
    return load_settings(load_config(path), path)


def test_the_limits_follow_the_file():
    bench = settings(cell=LFP)
    assert (bench.limits.cutoff_v, bench.limits.ceiling_v, bench.full_v, bench.precharge_v) == (3.7, 3.665, 3.65, 2.5)
    assert Governor(bench).govern(1.0, "strategy", sample(1.0, volts=2.6), 5.2) == (1.0, "strategy")
    assert Governor(bench).govern(1.0, "strategy", sample(1.0, volts=2.49), 5.2)[1] == "pre-charge"
    assert Governor(bench).govern(1.0, "strategy", sample(1.0, volts=3.666), 5.2)[1] == "ceiling"


@given(st.floats(3.4, 4.6), st.floats(0.036, 0.3), st.floats(3.5, 4.25), st.floats(25, 80), st.floats(-40, 10))
def test_the_tighter_limit_always_holds_and_survives_a_runs_record(full_v, margin_v, configured_v, hot_c, cold_c):
    cell = limited(full_v=full_v, cutoff_v=full_v + margin_v, cutoff_c=hot_c, cold_c=cold_c)
    bench = settings(cell=cell, limits=Limits(cutoff_v=configured_v))
    assert bench.limits.cutoff_v == min(configured_v, full_v + margin_v)
    assert bench.full_v <= min(full_v + 0.0001, bench.limits.cutoff_v - 0.0349)
    assert (bench.limits.cutoff_c, bench.cold_c) == (min(hot_c, 45), max(cold_c, 0))
    assert bench.envelope.cold_share(bench.cold_c) == bench.envelope.hot_share(bench.limits.cutoff_c - 0.5) == 0
    assert Settings.model_validate_json(bench.model_dump_json()) == bench


def test_a_high_voltage_cell_is_charged_to_what_the_cutoff_allows_and_told_so():
    curve = Curve(soc=(0, 0.8, 1), values=(3.0, 4.1, 4.35))
    bench = settings(cell=limited(CELL.model_copy(update={"ocv_v": curve}), full_v=4.35, cutoff_v=4.4))
    assert (bench.limits.cutoff_v, bench.limits.ceiling_v, bench.full_v) == (4.25, 4.215, 4.2)
    (warning,) = bench.warnings()
    assert "full at 4.35 V" in warning and "88%" in warning


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cell": LFP, "end": EndRule(mean_v=4.1)}, "no charge could end"),
        ({"limits": Limits(cutoff_v=2.8)}, "expected at least 3.3 V"),
        ({"cell": limited(LFP)}, "rests at 3.60 V when full"),
    ],
)
def test_limits_meant_for_another_cell_are_a_conflict(changes, words):
    assert words in settings(**changes).conflict()
    assert not settings(cell=LFP).conflict()


def test_a_configuration_that_names_no_cell_has_a_standing_warning(tmp_path):
    assert "names no cell" in loaded(tmp_path, "").warnings()[0]
    assert loaded(tmp_path, 'cell = "reference"').warnings() == []


def test_a_parallel_group_is_one_larger_cell(tmp_path):
    bench = loaded(tmp_path, "parallel = 4")
    assert (bench.cell.capacity_ah, bench.max_current_a, bench.end_current_a) == (10.4, 10.4, 0.52)
    for count in (0, 900):
        with pytest.raises(InputError, match=r"pack\.parallel"):
            loaded(tmp_path, f"parallel = {count}")


def test_the_table_is_read_at_the_cautious_end_of_every_cell_and_sensor():
    table = ChargeTable(temp_c=(10, 20), soc=(0.5, 0.9), c_rate=((0.5, 0.1), (1.0, 0.6)))
    governor = Governor(settings(cell=CELL.model_copy(update={"charge_table": table})))

    def table_a(high, **sensors):
        half = np.full(CELLS, 0.5)
        seen = sample(2.6, **sensors)._replace(soc=half, soc_low=half - 0.1, soc_high=np.append(half[1:], high))
        return governor.limits_a(seen, 5.2)["cell-table"]

    assert table_a(0.5) == 2.6
    assert table_a(0.7) == pytest.approx(0.8 * 2.6)
    assert table_a(0.7, sensors={2: 15.0}) == pytest.approx(0.55 * 2.6)


def test_on_a_flat_curve_only_cells_in_the_top_knee_are_bled():
    everything, seen = np.ones(CELLS, dtype=bool), sample(1.0, {1: 3.43, 2: 3.6}, volts=3.4)
    assert np.flatnonzero(Governor(settings(cell=LFP)).automatic_bleed(everything, seen)).tolist() == [1]
    assert Governor(settings()).automatic_bleed(everything, seen).all()


def test_the_end_rules_band_follows_a_steep_top_unless_it_is_configured():
    seen = sample(0.1, {1: 3.665, 2: 3.57}, volts=3.62)
    assert completion(seen, settings(cell=LFP), None)
    assert not completion(seen, settings(cell=LFP, end=EndRule(band_v=0.02)), None)
    assert not completion(sample(0.1, {1: 3.665, 2: 3.4}, volts=3.64), settings(cell=LFP), None)


def test_an_end_point_lies_within_the_cells_own_window():
    check_end_point(2.8, settings(cell=LFP))
    for cell, until_v in ((LFP, 3.8), (CELL, 2.8)):
        with pytest.raises(InputError, match="for this cell"):
            check_end_point(until_v, settings(cell=cell))
