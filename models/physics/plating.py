"""The largest charge current that keeps an electrochemical cell's anode from plating lithium."""

import numpy as np

from models.cell_limits import ChargeTable
from models.physics.equations import Solver
from models.physics.sets import ParameterSet

_TEMPS_C = np.arange(0.0, 46.0, 5.0)
_SOC = np.linspace(0, 1, 41).round(3)
# The anode falls abruptly once its surface is full, so a margin in volts is not enough. Each column holds the limit
# from further on: by one column, for the line between two of them, and by 3 points for a charge that is counted low.
_AHEAD_SOC = _SOC + _SOC[1] + 0.03
_STEP_S, _LARGEST_STEP_SOC, _MAX_STEPS = 30.0, 0.005, 5000
_LOWERED, _LEAST_C_RATE = 0.99, 0.01
# The governor holds the voltage. This only keeps the search away from an empty cathode, where the model ends.
_ABOVE_FULL_V = 0.1


def plating_table(design: ParameterSet, max_c_rate: float, margin_v: float, resistance_factor: float) -> ChargeTable:
    """At each temperature, charge from empty at the most that the anode allows, and note that current.

    The cell has `resistance_factor` times the set's resistance, and its anode is kept at `margin_v` or above.
    No charge that stays within the table has had more current behind it, so none has a fuller anode surface.
    """
    rest, count = design.rest, len(_TEMPS_C)
    stepper, holder = Solver(design.equations.step, count), Solver(design.equations.hold, count)
    # A cell with more resistance is the set's own at a higher current: see `PhysicsCells`.
    amps_per_c = resistance_factor * rest.capacity_ah
    soc, state = np.zeros(count), rest.state_at(np.zeros(count))
    # The limit never rises again, since a rise could be owed to the lower current before it.
    limit, flowing = np.full(count, max_c_rate), np.full(count, max_c_rate)
    table = np.full((count, len(_SOC)), max_c_rate)
    for _ in range(_MAX_STEPS):
        charging = (soc < _AHEAD_SOC[-1]) & (flowing > _LEAST_C_RATE)
        if not charging.any():
            break
        step_soc = np.minimum(flowing * resistance_factor * _STEP_S / 3600, _LARGEST_STEP_SOC)
        stepper.solve(state, flowing * amps_per_c, _TEMPS_C, 3600 * step_soc / (flowing * resistance_factor), least=2)
        too_high = stepper.failed() | (stepper.figures.volts > design.full_v + _ABOVE_FULL_V)
        holder.solve(stepper.state, limit * amps_per_c, _TEMPS_C, 0.0)
        anode_v = np.where(holder.failed(), stepper.figures.anode_v, holder.figures.anode_v)
        plates = ~too_high & (anode_v < margin_v)
        limit[charging & plates] *= _LOWERED
        flowing = np.minimum(np.where(charging & too_high, flowing * _LOWERED, flowing), limit)
        table = np.where(soc[:, None] <= _AHEAD_SOC, limit[:, None], table)
        taken = charging & ~too_high & ~plates
        state[taken], soc = stepper.state[taken], soc + step_soc * taken
    rows = (np.floor(table * 1e4 + 1e-6) / 1e4).tolist()
    return ChargeTable(temp_c=tuple(_TEMPS_C.tolist()), soc=tuple(_SOC.tolist()), c_rate=tuple(map(tuple, rows)))
