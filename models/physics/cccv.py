"""CC-CV charges of single electrochemical cells, without the bench around them."""

from typing import NamedTuple

import numpy as np

from models.base import Floats
from models.physics.cells import PhysicsCells


class Charges(NamedTuple):
    """For each cell. `hours` is infinite where the charge did not end."""

    hours: Floats
    rise_k: Floats
    least_anode_v: Floats


def charge_each(
    cells: PhysicsCells, current_a: Floats, full_v: float, end_a: float, max_hours: float, dt_s: float = 10.0
) -> Charges:
    """Charge every cell on its own, at its own constant current and then at `full_v` down to `end_a`."""
    hours, start_c, hottest_c = np.full(len(cells.soc), np.inf), cells.temp_c, cells.temp_c
    for time_s in np.arange(0.0, max_hours * 3600, dt_s):
        holding_a = cells.current_for(full_v)
        if time_s:
            hours[np.isinf(hours) & (holding_a <= end_a)] = time_s / 3600
        if np.isfinite(hours).all():
            break
        cells.step(np.clip(holding_a, 0.0, current_a) * np.isinf(hours), dt_s)
        hottest_c = np.maximum(hottest_c, cells.temp_c)
    return Charges(hours, hottest_c - start_c, cells.least_anode_v)
