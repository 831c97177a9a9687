"""When the finish may cut short a taper that is slower than the cell file expects."""

from types import SimpleNamespace

import numpy as np
import pytest

from bms.control.readings import Sample
from bms.control.strategies.finish import FinishGuard
from models.estimation.state import Block
from tests.safety import desk

FILE_TAPER_H, TRUE_TAPER_S = 0.1, 800.0


def finishes(load_a, fall_v, *, file_fits=False):
    """Whether the guard allows a finish after ten minutes at the ceiling, if that would lower the mean by `fall_v`."""
    guard, rng = FinishGuard(desk.settings(), 4.2), np.random.default_rng(0)
    cell_v, temp_c, none = np.full(desk.CELLS, 4.214), np.full(3, 25.0), np.zeros(desk.CELLS)
    for time_s in range(10, 601, 10):
        current_a = load_a + 0.5 * np.exp(-time_s / TRUE_TAPER_S) + rng.normal(0, 0.003)
        guard.add(Block(10.0, 5.0, 10, cell_v, temp_c, np.array([current_a]), none))
        if time_s % 60 == 0:
            figures = {"ready": time_s == 600, "finish_v": 4.214 - fall_v, "taper_h": FILE_TAPER_H}
            outlook = SimpleNamespace(**{name: np.array([value]) for name, value in figures.items()})
            sample = Sample(time_s, cell_v, temp_c, current_a, current_a, none > 0, none + 1)
            allowed = guard.allows(sample, outlook, file_fits=file_fits)
    return allowed


@pytest.mark.parametrize(("load_a", "allowed"), [(0.0, True), (0.02, True), (0.13, False), (0.3, False)])
def test_a_slow_taper_is_told_from_a_load(load_a, allowed):
    assert finishes(load_a, 0.005) is allowed


def test_a_file_that_does_not_fit_needs_voltage_to_spare():
    assert (finishes(0.0, 0.013, file_fits=True), finishes(0.0, 0.013)) == (True, False)
