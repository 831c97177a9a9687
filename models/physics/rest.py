"""An electrochemical cell at rest, at every state of charge."""

from collections.abc import Collection

import numpy as np

from models.base import Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K
from models.physics.equations import Equations, Solver

# Far enough past each end for every cut-off to lie on the curve.
_BELOW_EMPTY_V, _ABOVE_FULL_V = 0.5, 0.3
_LARGEST_STEP, _SMALLEST_STEP, _LARGEST_STEP_V = 0.004, 1e-6, 0.02
# At this many hours for a whole charge, what the current adds to the voltage is under 0.1 mV.
_SWEEP_HOURS = 20_000
# PyBaMM smooths the sign of the current in both its kinds of hysteresis. Where the current picks the branch, it must be
# so small that it picks neither. Where it drives a state, it must be large enough to keep that state within its bounds.
_HYSTERESIS_SWEEP_HOURS = {"one-state hysteresis": 200, "current sigmoid": 2_000_000}
_MAX_STEPS = 5000
_ROOM_C = REFERENCE_K - ZERO_CELSIUS_K


class RestCurve:
    """Found by a very slow charge at 25 °C, which suits blended electrodes too. Raises ValueError if it fails.

    `potentials` holds PyBaMM's name for each material's kind of open-circuit potential.
    """

    def __init__(
        self, equations: Equations, nominal_ah: float, empty_v: float, full_v: float, potentials: Collection[str]
    ) -> None:
        hours = min(
            (hours for kind, hours in _HYSTERESIS_SWEEP_HOURS.items() if kind in potentials), default=_SWEEP_HOURS
        )
        solver, current_a = Solver(equations.step, 1), nominal_ah / hours
        settler = Solver(equations.hold, 1)
        settler.solve(equations.start, 0.0, _ROOM_C, 0.0)
        lowest = _sweep(solver, settler.state[0].copy(), -current_a, hours, empty_v - _BELOW_EMPTY_V)[-1, 2:]
        rows = _sweep(solver, lowest, current_a, hours, full_v + _ABOVE_FULL_V)
        charge_ah, volts = rows[:, 0] * nominal_ah, np.maximum.accumulate(rows[:, 1]) + 1e-7 * np.arange(len(rows))
        if not (volts[0] < empty_v + _LARGEST_STEP_V < full_v - _LARGEST_STEP_V < volts[-1]):
            raise ValueError(f"at rest it reaches {volts[0]:.2f} to {volts[-1]:.2f} V, not {empty_v:g} to {full_v:g} V")
        empty_ah, full_ah = np.interp([empty_v, full_v], volts, charge_ah)
        self.capacity_ah = float(full_ah - empty_ah)
        self.soc: Floats = (charge_ah - empty_ah) / self.capacity_ah
        self.volts: Floats = volts
        self._states = rows[:, 2:]

    def state_at(self, soc: Floats) -> Floats:
        """A row of the model's state for each state of charge."""
        return np.array([np.interp(soc, self.soc, column) for column in self._states.T]).T


def _sweep(solver: Solver, state: Floats, current_a: float, hours: float, end_v: float) -> Floats:
    """Rows of (nominal capacities passed, volts, state), until `end_v` or until an electrode can take no more."""
    rows: list[list[float]] = []
    passed, step = 0.0, _SMALLEST_STEP
    for _ in range(_MAX_STEPS):
        solved = solver.solve(state, current_a, _ROOM_C, step * hours * 3600, least=3)
        volts = float(solver.figures.volts[0])
        if solved and (not rows or abs(volts - rows[-1][1]) <= _LARGEST_STEP_V):
            state, passed, step = solver.state[0].copy(), passed + step, min(1.5 * step, _LARGEST_STEP)
            rows.append([passed, volts, *state])
        else:
            step /= 3
        if step < _SMALLEST_STEP / 10 or (rows and (rows[-1][1] - end_v) * current_a > 0):
            break
    if not rows:
        raise ValueError("its equations have no solution at its initial concentrations")
    return np.array(rows)
