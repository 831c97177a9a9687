"""A row of electrochemical cells, which the bench steps as it does `models.dynamics.Cells`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from models.base import Flags, Floats
from models.cell import CellModel, Curve
from models.pack import PackSpec
from models.physics.equations import VALID_V, Solver
from models.physics.sets import ParameterSet

# The reference cell's 0.0215 W/K for its 2.6 Ah.
COOLING_W_PER_K_AH = 0.0215 / 2.6
_SHORT_STEP_S, _LONGEST_STEP_S = 3.0, 30.0
# Within this C-rate of the last solution, its tangent is good to 0.1 mV, even in a cold cell.
_LINEAR_C_RATE = 0.01


class PhysicsCells:
    """Cells of one parameter set, each scaled to its own capacity. `cell` gives only the nominal capacity.

    A resistance factor slows every reaction and diffusion alike: the cell behaves as the set's own would with that
    many times the current for that fraction of the time. `emf_v` and `series_ohm` are the tangent to the voltage at
    the latest current. `least_anode_v` is each cell's lowest anode potential so far; under 0, lithium plates.
    """

    def __init__(self, design: ParameterSet, pack: PackSpec, cell: CellModel, ambient_c: ArrayLike = 25.0) -> None:
        self._rest, count = design.rest, len(pack)
        curve = Curve.model_construct(soc=tuple(self._rest.soc.tolist()), values=tuple(self._rest.volts.tolist()))
        self.model = cell.model_copy(update={"ocv_v": curve})
        self.soc: Floats = np.clip(pack.initial_soc, self._rest.soc[0], self._rest.soc[-1])
        self.capacity_ah: Floats = np.array(pack.capacity_ah, dtype=float)
        self.resistance_factor: Floats = np.array(pack.resistance_factor, dtype=float)
        self.ambient_c: Floats = np.zeros(count) + np.asarray(ambient_c)
        self.temp_c: Floats = self.ambient_c.copy()
        self.cooling_w_per_k: Floats = np.full(count, COOLING_W_PER_K_AH * cell.capacity_ah)
        self.least_anode_v: Floats = np.full(count, math.inf)
        self.out_of_range = False
        """Whether a cell has been driven to where the equations have no solution."""
        self.linear_within_a = _LINEAR_C_RATE * cell.capacity_ah
        self._stepper, self._holder = Solver(design.equations.step, count), Solver(design.equations.hold, count)
        self._state, self._state_soc = self._rest.state_at(self.soc), self.soc.copy()
        self._current_a: Floats = np.zeros(count)
        self.emf_v: Floats = self.ocv_v
        self.series_ohm: Floats = cell.series.at(self.soc, self.temp_c)
        self.anode_v: Floats = np.zeros(count)
        self.refresh()

    @property
    def ocv_v(self) -> Floats:
        """Where each cell would come to rest at 25 °C."""
        return np.asarray(np.interp(self.soc, self._rest.soc, self._rest.volts))

    def refresh(self) -> None:
        """Call this after changing `soc`, `temp_c` or `capacity_ah` by hand. The cells keep their polarisation."""
        self._state = self._state + self._rest.state_at(self.soc) - self._rest.state_at(self._state_soc)
        self._state_soc = self.soc.copy()
        self._size = self.capacity_ah / self._rest.capacity_ah
        self._per_amp = self.resistance_factor / self._size
        self._solve(self._holder, self._current_a, 0.0)

    def voltage_v(self, current_a: Floats | float) -> Floats:
        """Terminal voltage with this current flowing into each cell."""
        if np.abs(current_a - self._current_a).max() > self.linear_within_a:
            self._solve(self._holder, current_a, 0.0)
        return self.emf_v + self.series_ohm * current_a

    def current_for(self, volts: float) -> Floats:
        """The current that would hold each cell at this voltage, by the tangent."""
        return (volts - self.emf_v) / self.series_ohm

    def step(self, current_a: Floats | float, dt_s: float, extra_heat_w: Floats | float = 0.0) -> None:
        """Pass a steady current through each cell, for any length of time."""
        parts = math.ceil(dt_s / _LONGEST_STEP_S)
        figures = self._stepper.figures
        for _ in range(parts):
            solved = self._solve(self._stepper, current_a, dt_s / parts)
            self.soc = self.soc + current_a * (solved * dt_s / parts / 3600.0) / self.capacity_ah
            settled_c = self.ambient_c + (figures.heat_w / self._per_amp + extra_heat_w) / self.cooling_w_per_k
            kept = np.exp(self.cooling_w_per_k * (-dt_s / parts) / (figures.heat_capacity_j_per_k * self._size))
            self.temp_c = settled_c + (self.temp_c - settled_c) * kept
            self.least_anode_v = np.minimum(self.least_anode_v, self.anode_v)
        self._state_soc = self.soc.copy()

    def polarise(self, discharge_a: float) -> None:
        """Become as if just discharged from full to the present charge, at this current and temperature."""
        soc, temp_c, steps = self.soc, self.temp_c, 120
        taken_ah = max(float(((1 - soc) * self.capacity_ah).min()), 0.0)
        self.soc = soc + taken_ah / self.capacity_ah
        self.refresh()
        for _ in range(steps):
            self.step(-discharge_a, 3600 * taken_ah / discharge_a / steps)
            self.temp_c = temp_c
        if self.out_of_range or self.voltage_v(0.0).min() < self._rest.volts[0]:
            raise ValueError(f"these cells cannot give {discharge_a:g} A down to {soc.mean():.0%}")
        self.soc, self._state_soc = soc, soc.copy()

    def _solve(self, solver: Solver, current_a: Floats | float, dt_s: float) -> Flags | bool:
        """Take on the solution at this current, `dt_s` later. Returns whether each cell had one."""
        solved: Flags | bool = True
        solve = solver.solve_long_step if dt_s > _SHORT_STEP_S else solver.solve
        if not solve(self._state, current_a * self._per_amp, self.temp_c, dt_s / self.resistance_factor):
            self.out_of_range, solved = True, ~solver.failed()
            self._hold_at_limit(solver, ~solved, current_a)
        figures = solver.figures
        self._state, self.anode_v = solver.state.copy(), figures.anode_v.copy()
        self._current_a = current_a + np.zeros_like(self.soc)
        self.series_ohm = figures.ohm * self._per_amp
        self.emf_v = figures.volts - self.series_ohm * current_a
        return solved

    def _hold_at_limit(self, solver: Solver, failed: Flags, current_a: Floats | float) -> None:
        """A cell with no solution keeps its state, takes no charge, and shows the voltage limit that it ran into."""
        solver.state[failed] = self._state[failed]
        limit_v = np.where(np.where(current_a, current_a, self.soc - 0.5) < 0, *VALID_V)
        for figure, held in zip(solver.figures, (limit_v, self.series_ohm / self._per_amp, self.anode_v), strict=False):
            figure[failed] = held[failed]
        solver.figures.heat_w[failed], solver.figures.heat_capacity_j_per_k[failed] = 0.0, math.inf
