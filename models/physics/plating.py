"""The largest charge current that keeps an electrochemical cell's anode from plating lithium."""

import numpy as np

from models.base import Floats
from models.cell_limits import ChargeTable
from models.physics.equations import Solver
from models.physics.sets import ParameterSet

_TEMPS_C = np.arange(0.0, 46.0, 5.0)
_SOC = np.linspace(0, 1, 51).round(3)
# The anode falls abruptly once its surface is full, so a margin in volts is not enough, and each limit applies this
# much charge early. The governor adds the uncertainty of the state of charge, so the table need not.
_EARLY_SOC = 0.01
# The limit is found at this many points from one column to the next.
_POINTS_PER_COLUMN = 8
_STEP_S, _LARGEST_STEP_SOC, _MAX_STEPS = 30.0, 0.005, 5000
_LOWERED, _LEAST_C_RATE = 0.99, 0.01
# No charge passes the cut-off, which lies this far above the full voltage.
_ABOVE_FULL_V = 0.05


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
    points_soc = np.linspace(0, 1, (len(_SOC) - 1) * _POINTS_PER_COLUMN + 1) + _EARLY_SOC
    limits = np.full((count, len(points_soc)), max_c_rate)
    for _ in range(_MAX_STEPS):
        charging = (soc < points_soc[-1]) & (flowing > _LEAST_C_RATE)
        if not charging.any():
            break
        step_soc = np.minimum(flowing * resistance_factor * _STEP_S / 3600, _LARGEST_STEP_SOC)
        dt_s = 3600 * step_soc / (flowing * resistance_factor)
        stepper.solve_long_step(state, flowing * amps_per_c, _TEMPS_C, dt_s, least=2)
        too_high = stepper.failed() | (stepper.figures.volts > design.full_v + _ABOVE_FULL_V)
        holder.solve(stepper.state, limit * amps_per_c, _TEMPS_C, 0.0)
        anode_v = np.where(holder.failed(), stepper.figures.anode_v, holder.figures.anode_v)
        plates = ~too_high & (anode_v < margin_v)
        limit[charging & plates] *= _LOWERED
        flowing = np.minimum(np.where(charging & too_high, flowing * _LOWERED, flowing), limit)
        limits = np.where(soc[:, None] <= points_soc, limit[:, None], limits)
        taken = charging & ~too_high & ~plates
        state[taken], soc = stepper.state[taken], soc + step_soc * taken
    rows = (np.floor(_columns_under(limits) * 1e4 + 1e-6) / 1e4).tolist()
    return ChargeTable(temp_c=tuple(_TEMPS_C.tolist()), soc=tuple(_SOC.tolist()), c_rate=tuple(map(tuple, rows)))


def _columns_under(limits: Floats) -> Floats:
    """Values for the table's columns, such that the line between two of them is nowhere above the limit."""
    columns = limits[:, ::_POINTS_PER_COLUMN]
    across = np.arange(_POINTS_PER_COLUMN) / _POINTS_PER_COLUMN
    lines = columns[:, :-1, None] + np.diff(columns)[..., None] * across
    shares = np.pad((limits[:, :-1].reshape(lines.shape) / lines).min(axis=-1), ((0, 0), (1, 1)), constant_values=1)
    return np.asarray(np.minimum.accumulate(columns * np.minimum(shares[:, :-1], shares[:, 1:]), axis=1))
