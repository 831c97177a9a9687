import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from bms.control.governor import Governor, govern_bleed
from bms.control.settings import Limits, Timing
from tests.safety.desk import CELL, CELLS, over, sample, settings, under

GOVERNOR = Governor(settings())
OHM = 0.075


def govern(seen, proposed_a=100.0, rated_a=5.2, governor=GOVERNOR):
    return governor.govern(proposed_a, "strategy", seen, rated_a)


@pytest.mark.parametrize(
    ("proposed_a", "expected"),
    [
        (under(2.6), (under(2.6), "strategy")),
        (2.6, (2.6, "strategy")),
        (over(2.6), (2.6, "cell-maximum")),
        (math.inf, (2.6, "cell-maximum")),
        (-1.0, (0.0, "strategy")),
    ],
)
def test_the_cells_maximum(proposed_a, expected):
    assert govern(sample(2.6), proposed_a) == expected


def test_a_configured_maximum_and_a_small_supply_bind():
    assert govern(sample(2.6), governor=Governor(settings(limits=Limits(max_current_a=1.5)))) == (1.5, "cell-maximum")
    assert govern(sample(2.6), rated_a=2.0) == (2.0, "supply-rating")


@pytest.mark.parametrize(
    ("temp_c", "current_a", "limit"),
    [
        (39.9, 2.6, "cell-maximum"),
        (40.0, 2.6, "cell-maximum"),
        (40.1, 2.6 * 4.4 / 4.5, "hot"),
        (44.4, 2.6 * 0.1 / 4.5, "hot"),
        (44.5, 0.0, "hot"),
        (44.6, 0.0, "hot"),
        (10.1, 2.6, "cell-maximum"),
        (10.0, 2.6, "cell-maximum"),
        (9.9, 2.574, "cold"),
        (0.1, 0.026, "cold"),
        (0.0, 0.0, "cold"),
        (-0.1, 0.0, "cold"),
    ],
)
def test_one_sensor_derates_the_pack(temp_c, current_a, limit):
    assert govern(sample(2.6, sensors={4: temp_c})) == (approx(current_a), limit)


@pytest.mark.parametrize(
    ("volts", "current_a"), [(4.205, 1 + 0.01 / 4 / OHM), (4.215, 1.0), (4.225, 1 - 0.01 / 1.5 / OHM), (4.4, 0.0)]
)
def test_the_highest_cell_is_held_to_the_ceiling(volts, current_a):
    assert govern(sample(1.0, {CELLS: volts})) == (approx(current_a), "ceiling")


def test_the_ceiling_steps_by_the_coldest_full_cells_resistance():
    full = CELL.series.model_validate(
        {"ohm": {"soc": [0.0, 1.0, 1.5], "values": [0.5, 0.1, 0.5]}, "activation_k": 2500}
    )
    cell = CELL.model_copy(update={"series": full, "pairs": ()})
    ohm = 0.1 * math.exp(2500 * (1 / 285.15 - 1 / 298.15))
    got = govern(sample(1.0, {1: 4.195}, {2: 12.0}), governor=Governor(settings(cell=cell)))
    assert got == (approx(1 + 0.02 / 4 / ohm), "ceiling")


def test_the_current_ramps_from_what_really_flows():
    assert govern(sample(0.0)) == (approx(0.65), "ramp")
    assert govern(sample(1.0)) == (approx(1.65), "ramp")


def test_faster_scans_take_smaller_steps():
    fast = Governor(settings(timing=Timing(scan_s=0.5)))
    assert govern(sample(0.0), governor=fast) == (approx(0.325), "ramp")
    assert govern(sample(1.0, {1: 4.205}), governor=fast) == (approx(1 + 0.005 / 4 / OHM), "ceiling")


@pytest.mark.parametrize(
    ("volts", "expected"),
    [(under(3.0), (0.26, "pre-charge")), (3.0, (2.6, "cell-maximum")), (over(3.0), (2.6, "cell-maximum"))],
)
def test_the_lowest_cell_decides_on_pre_charge(volts, expected):
    assert govern(sample(2.6, {7: volts})) == (approx(expected[0]), expected[1])


def test_an_end_point_holds_the_mean():
    got = govern(sample(1.0, {1: 3.78, 2: 3.72}), governor=Governor(settings(), until_v=3.75))
    assert got == (approx(1 + 0.005 / 4 / OHM), "end-point")


def test_an_end_point_holds_the_highest_cell_within_50_mv_of_it():
    got = govern(sample(1.0, {1: 3.81, 2: 3.69}), governor=Governor(settings(), until_v=3.75))
    assert got == (approx(1 - 0.015 / 1.5 / OHM), "end-point")


def test_an_empty_cell_is_not_bled():
    seen = sample(0.0, {1: under(3.0), 2: 3.0, 3: over(3.0)})
    assert govern_bleed(np.arange(CELLS) < 4, seen, settings()).tolist() == [False, True, True, True] + [False] * 8


@given(st.floats(allow_nan=False), st.floats(0, 6), st.floats(2, 4.3), st.floats(2, 4.3), st.floats(-5, 50))
def test_whatever_is_proposed_no_limit_is_passed(proposed_a, flowing_a, one_v, other_v, temp_c):
    current_a, _ = govern(sample(flowing_a, {1: one_v, CELLS: other_v}, {3: temp_c}), proposed_a)
    assert 0 <= current_a <= min(max(proposed_a, 0), 2.6, flowing_a + 0.6501)
    assert current_a <= flowing_a or max(one_v, other_v) < 4.215
    assert current_a <= 0.26 or min(one_v, other_v) >= 3.0
    assert current_a == 0 or 0 < temp_c < 44.5
