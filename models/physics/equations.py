"""PyBaMM's single-particle model with electrolyte (SPMe), as functions that step many cells at once.

PyBaMM discretises the model, and CasADi turns it into one Newton iteration of the implicit Euler method. For an
electrode of one material a single iteration makes a step. A blend has potentials to solve for, and takes a few.
"""

import math
from typing import Any, NamedTuple

import casadi
import numpy as np
import pybamm

from models.base import Flags, Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K

ANODE = "Negative electrode surface potential difference at separator interface [V]"
_CURRENT, _TEMPERATURE = "Current function [A]", "Ambient temperature [K]"
_HEAT_CAPACITY = "Volume-averaged effective heat capacity [J.K-1.m-3]"
# The electrolyte's profile is smooth, so a third of PyBaMM's 60 points costs under 1 mV.
_ELECTROLYTE_POINTS = {"x_n": 9, "x_s": 3, "x_p": 9}
_POINTS_PER_KNOT = 16
# Kinetics are exponential in a potential, on a scale of 50 mV, so Newton's method overshoots if it moves further.
_LARGEST_MOVE_V = 0.04
_CONVERGED_V = 2e-4
_MAX_ITERATIONS = 30
# Where diffusivity changes fast with concentration, a long step can diverge. A step that moves any state by
# more than this, in PyBaMM's scaled units, is taken again in this many parts.
_LARGEST_CHANGE, _PARTS = 0.04, 8
# Outside these, an electrode is empty or full, and PyBaMM's curves run off to infinity.
VALID_V = (1.0, 5.0)
# So does the heat of mixing, a little sooner. This is what 10C gives at an overpotential of 1 V.
_MOST_HEAT_W_PER_AH = 10.0


class Equations(NamedTuple):
    """`step` and `hold` take one cell's (guess, earlier state, amperes, °C, seconds).

    Each gives (a better guess, the fields of `Figures`, how far a potential moved). `hold` lets no time pass.
    """

    start: Floats
    step: Any
    hold: Any


class Figures(NamedTuple):
    """For each cell. `ohm` is the voltage's slope against a sudden change of current. `hold` gives no heat."""

    volts: Floats
    ohm: Floats
    anode_v: Floats
    heat_w: Floats
    heat_capacity_j_per_k: Floats


def discretise(values: Any, options: dict[str, Any]) -> Equations:
    """The equations for one parameter set. Temperature is an input, so that the bench can heat and cool the cells."""
    model = pybamm.lithium_ion.SPMe({**options, "calculate heat source for isothermal models": "true"})
    values = values.copy()
    values.update({_CURRENT: "[input]", _TEMPERATURE: "[input]"})
    at_rest = {_CURRENT: 0.0, _TEMPERATURE: REFERENCE_K}
    simulation = pybamm.Simulation(model, parameter_values=values, var_pts=model.default_var_pts | _ELECTROLYTE_POINTS)
    simulation.build(inputs=at_rest)
    built = simulation.built_model
    start = np.ravel(built.concatenated_initial_conditions.evaluate(0.0, inputs=at_rest)).astype(float)
    symbols = [built.concatenated_rhs, built.concatenated_algebraic]
    symbols += map(built.get_processed_variable, ("Voltage [V]", ANODE, "Total heating [W]"))
    symbols.append(built.get_processed_variable(_HEAT_CAPACITY) * values["Cell volume [m3]"])
    function = _to_casadi(symbols, len(start))
    potentials = [built.y_slices[unknown][0].start for unknown in built.algebraic if unknown.name.endswith("[V]")]
    mass = casadi.sparsify(casadi.DM(built.mass_matrix.entries.toarray()[: built.len_rhs]))
    most_w = _MOST_HEAT_W_PER_AH * values["Nominal cell capacity [A.h]"]
    return Equations(start, *(_iteration(function, potentials, matrix, most_w) for matrix in (mass, None)))


def _to_casadi(symbols: list[Any], size: int) -> Any:
    """A function of (state, charging amperes, °C) in scalar operations, which CasADi evaluates fastest."""
    state, current_a, temp_c = casadi.MX.sym("state", size), casadi.MX.sym("current"), casadi.MX.sym("temp")
    inputs = {_CURRENT: -current_a, _TEMPERATURE: temp_c + ZERO_CELSIUS_K}
    converted: dict[Any, Any] = {}
    seen: set[Any] = set()

    def convert(symbol: Any) -> Any:
        return casadi.MX(symbol.to_casadi(casadi.MX(0), state, inputs=inputs, casadi_symbols=converted))

    def convert_tables(symbol: Any) -> None:
        for child in symbol.children:
            if child not in seen:
                seen.add(child)
                convert_tables(child)
        if isinstance(symbol, pybamm.Interpolant):
            (argument,) = map(convert, symbol.children)
            converted[symbol] = casadi.vertcat(*map(_lookup(symbol), casadi.vertsplit(argument)))

    for symbol in symbols:
        convert_tables(symbol)
    return casadi.Function("cell", [state, current_a, temp_c], [convert(symbol) for symbol in symbols]).expand()


def _lookup(table: Any) -> Any:
    """PyBaMM's splines have no scalar form in CasADi. A finely sampled linear table does."""
    knots = np.unique(table.x[0])
    points = np.interp(np.arange(0, len(knots) - 0.999, 1 / _POINTS_PER_KNOT), np.arange(len(knots)), knots)
    options: dict[str, Any] = {"never_inline": True, "lookup_mode": ["binary"]}
    return casadi.interpolant("table", "linear", [points], np.ravel(table.function(points)), options)


def _iteration(function: Any, potentials: list[int], mass: Any, most_w: float) -> Any:
    """One damped Newton iteration. Without a `mass` matrix it moves only the unknowns that follow the current."""
    size, moving = function.size1_in(0), function.size1_out(0)
    state, earlier = casadi.SX.sym("state", size), casadi.SX.sym("earlier", size)
    current_a, temp_c, dt_s = (casadi.SX.sym(name) for name in ("current", "temp", "dt"))
    rates, constraints, volts, *_ = function(state, current_a, temp_c)
    instant = casadi.vertcat(*casadi.vertsplit(state)[moving:]) if size > moving else casadi.SX(0, 1)
    if mass is None:
        move = casadi.vertcat(casadi.SX.zeros(moving), _solve(constraints, instant, -constraints))
    else:
        residual = casadi.vertcat(mass @ (state - earlier) - dt_s * rates, constraints)
        move = _solve(residual, state, -residual)
    moved_v = casadi.norm_inf(casadi.vertcat(0, *(move[index] for index in potentials)))
    better = state + move / casadi.fmax(1, moved_v / _LARGEST_MOVE_V)
    following = _solve(constraints, instant, -casadi.jacobian(constraints, current_a))
    slope = casadi.jacobian(volts, current_a) + casadi.jacobian(volts, instant) @ following
    ohm = casadi.Function("ohm", [state, current_a, temp_c], [slope])(better, current_a, temp_c)
    _, _, volts, anode_v, heat_w, heat_capacity = function(better, current_a, temp_c)
    heat_w = 0 if mass is None else casadi.fmin(casadi.fmax(heat_w, -most_w), most_w)
    result = casadi.vertcat(better, volts, ohm, anode_v, heat_w, heat_capacity, moved_v)
    given = casadi.vertcat(state, earlier, current_a, temp_c, dt_s)
    return casadi.Function("iteration", [given], [casadi.densify(result)], {"cse": True})


def _solve(residual: Any, unknowns: Any, right: Any) -> Any:
    """Solve (d residual / d unknowns) x = right by sparse elimination, which takes far fewer operations than QR.

    Each equation of the model is its own unknown's, so the diagonal serves for pivots.
    """
    matrix, size = casadi.jacobian(residual, unknowns), unknowns.numel()
    rows: list[dict[int, Any]] = [{size: right[index]} for index in range(size)]
    for row, column, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[row][column] = entry
    for index, pivot_row in enumerate(rows):
        pivot = pivot_row.pop(index)
        pivot_row.update({column: entry / pivot for column, entry in pivot_row.items()})
        for row in rows[index + 1 :]:
            if (factor := row.pop(index, None)) is not None:
                row.update({column: row.get(column, 0) - factor * entry for column, entry in pivot_row.items()})
    solution = {size: -1}
    for index in reversed(range(size)):
        solution[index] = -sum(entry * solution[column] for column, entry in rows[index].items())
    return casadi.vertcat(casadi.SX(0, 1), *(solution[index] for index in range(size)))


class Solver:
    """Runs `step` or `hold` for so many cells, in buffers of its own. Its results last until its next call."""

    def __init__(self, iteration: Any, count: int) -> None:
        self._given, self._result = np.zeros((count, iteration.size1_in(0))), np.zeros((count, iteration.size1_out(0)))
        self._buffer, self._evaluate = iteration.map(count).buffer()
        self._buffer.set_arg(0, self._given.reshape(-1).data)
        self._buffer.set_res(0, self._result.reshape(-1).data)
        self._size = size = (iteration.size1_in(0) - 3) // 2
        self.state: Floats = self._result[:, :size]
        self.figures = Figures(*self._result[:, size:-1].T)

    def solve(
        self, state: Floats, current_a: Floats | float, temp_c: Floats | float, dt_s: Floats | float, least: int = 1
    ) -> bool:
        """Iterate at least so many times. Returns whether every cell converged to a valid voltage."""
        given, size = self._given, self._size
        given[:, :size] = given[:, size:-3] = state
        given[:, -3], given[:, -2], given[:, -1] = current_a, temp_c, dt_s
        for done in range(1, _MAX_ITERATIONS):
            self._evaluate()
            if done >= least and not any(moved_v > _CONVERGED_V for moved_v in self._result[:, -1].tolist()):
                volts = self.figures.volts.tolist()
                return math.isfinite(self._result.sum()) and VALID_V[0] < min(volts) <= max(volts) < VALID_V[1]
            given[:, :size] = self.state
        return False

    def solve_long_step(
        self, state: Floats, current_a: Floats | float, temp_c: Floats | float, dt_s: Floats | float, least: int = 1
    ) -> bool:
        """As `solve`, for a step of more than a few seconds."""
        solved = self.solve(state, current_a, temp_c, dt_s, least)
        if (np.abs(self.state - state) > _LARGEST_CHANGE).any():
            for _ in range(_PARTS):
                solved = self.solve(state, current_a, temp_c, dt_s / _PARTS, least)
                state = self.state.copy()
        return solved

    def failed(self) -> Flags:
        """Which cells made the last `solve` return False."""
        valid = (self.figures.volts > VALID_V[0]) & (self.figures.volts < VALID_V[1])
        return np.asarray(~(valid & np.isfinite(self._result.sum(axis=1)) & (self._result[:, -1] <= _CONVERGED_V)))
