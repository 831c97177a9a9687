import numpy as np
import pytest

from models.ageing import drifting_cells
from models.capacity import CapacityMeter
from models.datasheet import new_cell
from models.pack import named_pack

DT_S = 2.5


def measure(file, cells, steps, seed=0):
    """Each step is a C-rate and the seconds or, with a current, the voltage that ends it."""
    rng, count = np.random.default_rng(seed), len(cells.soc)
    offset_v, meter, time_s, found = rng.normal(0, 0.001, count), CapacityMeter(file, count, 330), 0.0, []
    for c_rate, end in steps:
        current_a, until_s, going = c_rate * file.capacity_ah, time_s + end, True
        while going:
            cells.step(current_a, DT_S)
            time_s += DT_S
            cell_v = cells.voltage_v(current_a) + offset_v + rng.normal(0, 0.0005, count)
            found.append(meter.add(time_s, cell_v, cells.temp_c, current_a, np.zeros(count, bool), cells.soc))
            going = time_s < until_s if not c_rate else cell_v.max() < end if c_rate > 0 else cell_v.min() > end
    return [one for one in (*found, meter.finish()) if one]


def test_with_rests_at_both_ends_every_cell_is_within_half_a_percent(cell):
    pack = named_pack("worn", cell, 12, 3).at_soc(0.95)
    steps = [(0, 900), (-0.5, 3.6), (0, 300), (-0.5, 3.0), (0, 1500)]
    (found,) = measure(cell, pack.build(cell), steps)
    assert found.capacity_ah == pytest.approx(pack.capacity_ah, rel=0.005)
    assert (found.capacity_sd_ah < 0.02 * pack.capacity_ah).all()
    assert found.resistance_ohm == pytest.approx(pack.resistance_factor * cell.total_ohm(0.5), rel=0.04)


def test_each_sweep_of_a_cycle_is_measured_and_the_truth_is_within_its_uncertainty(cell):
    pack = named_pack("worn", cell, 6, 4).at_soc(0.1)
    found = measure(cell, pack.build(cell), [(0, 30), (1, 4.2), (-1, 3.0), (1, 4.2)])
    assert len(found) == 3
    for one in found:
        assert (np.abs(one.capacity_ah - pack.capacity_ah) < 2 * one.capacity_sd_ah).all()
        assert (one.capacity_sd_ah < 0.08 * pack.capacity_ah).all()


def test_a_short_sweep_measures_nothing(cell):
    assert measure(cell, named_pack("worn", cell, 6, 1).at_soc(0.7).build(cell), [(0, 30), (1, 4.2), (0, 60)]) == []


def test_a_sweep_that_ends_on_a_plateau_admits_that_it_does_not_know():
    lfp = new_cell("lfp", 10, 10)
    pack = named_pack("worn", lfp, 6, 1).at_soc(0.45)
    (found,) = measure(lfp, pack.build(lfp), [(0, 60), (1, 3.65), (0, 600)])
    assert (np.abs(found.capacity_ah - pack.capacity_ah) < 2 * found.capacity_sd_ah).all()
    assert (found.capacity_sd_ah > 0.04 * pack.capacity_ah).all()


@pytest.mark.parametrize("count", [2, 3, 5, 20])
def test_a_fading_cell_is_named_and_a_pack_that_ages_evenly_has_none(count):
    for seed in range(30):
        rng, age = np.random.default_rng(seed), np.linspace(0, 1, count)[:, None]
        values = rng.normal(2.6, 0.05, 24) * (1 - 0.1 * age) * rng.normal(1, 0.002, (count, 24))
        sds = 0.003 * values
        assert drifting_cells(values, sds, -0.01) == []
        values[:, 6] *= 1 - 0.04 * age[:, 0]
        ((cell, share, _),) = drifting_cells(values, sds, -0.01)
        assert (cell, share) == (7, pytest.approx(-0.04, abs=0.01))
        assert drifting_cells(values, sds, 0.01) == []
