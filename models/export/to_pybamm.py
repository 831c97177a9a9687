"""Parameter values for PyBaMM's Thevenin model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pybamm
from numpy.typing import ArrayLike

from models.cell import REFERENCE_K, ZERO_CELSIUS_K, CellModel, Curve, Hysteresis, RcPair, Resistance
from models.export import LEAST_OHM, MARK

LOADER = """\
import pybamm
values = pybamm.ParameterValues.from_json({path!r})
values["Initial SoC"] = 0.5
model = pybamm.equivalent_circuit.Thevenin(options={{"number of rc elements": int(values["Number of RC elements"])}})
model.events = [event for event in model.events if "SoC" not in event.name]
sim = pybamm.Simulation(model, parameter_values=values)"""
# The model puts a jig between cell and air. Cooling it this much better than the cell keeps it at the ambient.
_JIG_COOLING_RATIO = 1e4
_LEAST_WIDTH_V = 1e-4
_LEAST_C_RATE = 1e-5
_CORNER_SOC = 1e-4

Element = Callable[[Any, Any, Any], Any]
"""A function of the temperature in °C, the current and the state of charge."""


def pybamm_values(cell: CellModel) -> Any:
    """The cell as `pybamm.ParameterValues`, half full and at 25 °C."""
    ocv_soc, ocv_v = cell.ocv_table()
    entropic = cell.entropic_v_per_k or Curve.constant(0.0)
    entropic_soc = np.union1d(ocv_soc, entropic.soc).round(9)
    entropic_soc = entropic_soc[np.diff(entropic_soc, prepend=-np.inf) > 0]
    elements = [_pair(pair) for pair in cell.pairs]
    elements += [_hysteresis(cell.hysteresis, cell.capacity_ah)] if cell.hysteresis else []

    def open_circuit_v(soc: Any) -> Any:
        return pybamm.Interpolant(ocv_soc, ocv_v, soc)

    def entropic_v_per_k(volts: Any, temp_c: Any) -> Any:
        return pybamm.Interpolant(cell.ocv_at(entropic_soc), entropic.at(entropic_soc), volts)

    def series_ohm(temp_c: Any, current_a: Any, soc: Any) -> Any:
        return _ohm(cell.series, temp_c, soc)

    values = {
        "chemistry": "ecm",
        "Number of RC elements": len(elements),
        MARK: 1,
        "Initial SoC": 0.5,
        "Initial temperature [K]": REFERENCE_K,
        "Ambient temperature [K]": REFERENCE_K,
        "Cell capacity [A.h]": cell.capacity_ah,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Current function [A]": 0.2 * cell.capacity_ah,
        "Upper voltage cut-off [V]": cell.limits.cutoff_v,
        "Lower voltage cut-off [V]": cell.limits.low_cutoff_v,
        "Cell thermal mass [J/K]": cell.heat_capacity_j_per_k,
        "Cell-jig heat transfer coefficient [W/K]": cell.cooling_w_per_k,
        "Jig thermal mass [J/K]": cell.heat_capacity_j_per_k,
        "Jig-air heat transfer coefficient [W/K]": _JIG_COOLING_RATIO * cell.cooling_w_per_k,
        "Open-circuit voltage [V]": open_circuit_v,
        "Entropic change [V/K]": entropic_v_per_k,
        "R0 [Ohm]": series_ohm,
    }
    for number, (ohm, farad) in enumerate(elements, 1):
        values |= {f"R{number} [Ohm]": ohm, f"C{number} [F]": farad, f"Element-{number} initial overpotential [V]": 0}
    return pybamm.ParameterValues(values)


def _pair(pair: RcPair) -> tuple[Element, Element]:
    def ohm(temp_c: Any, current_a: Any, soc: Any) -> Any:
        return _ohm(pair, temp_c, soc)

    def farad(temp_c: Any, current_a: Any, soc: Any) -> Any:
        return _level(pair.tau_s.soc, pair.tau_s.values, soc) / _ohm(pair, temp_c, soc)

    return ohm, farad


def _hysteresis(hysteresis: Hysteresis, capacity_ah: float) -> tuple[Element, Element]:
    """PyBaMM has no hysteresis, but an RC element whose R depends on the current obeys the same equation.

    With v = M(z)·h and Q in coulombs, dv/dt = −I·rate·M/Q − v·(rate·|I| + I·(dM/dz)/M)/Q.
    """
    rate, points = hysteresis.rate_per_soc, np.array(hysteresis.half_width_v.soc)
    widths_v = np.maximum(hysteresis.half_width_v.values, _LEAST_WIDTH_V)
    corner = min(_CORNER_SOC, np.diff(points).min(initial=1.0) / 4)
    corners = np.add.outer(points, (-corner, corner)).ravel()
    slopes_v = np.repeat(np.concatenate([[0], np.diff(widths_v) / np.diff(points), [0]]), 2)[1:-1]

    def ohm(temp_c: Any, current_a: Any, soc: Any) -> Any:
        width_v, size_a = _level(points, widths_v, soc), pybamm.sqrt(current_a**2 + (_LEAST_C_RATE * capacity_ah) ** 2)
        return width_v / (size_a + current_a * _level(corners, slopes_v, soc) / (rate * width_v))

    def farad(temp_c: Any, current_a: Any, soc: Any) -> Any:
        return 3600.0 * capacity_ah / (rate * _level(points, widths_v, soc))

    return ohm, farad


def _ohm(part: Resistance, temp_c: Any, soc: Any) -> Any:
    coldness = 1 / (temp_c + ZERO_CELSIUS_K) - 1 / REFERENCE_K
    activation_k = _level(part.activation_k.soc, part.activation_k.values, soc)
    return _level(part.ohm.soc, np.maximum(part.ohm.values, LEAST_OHM), soc) * pybamm.exp(activation_k * coldness)


def _level(points: ArrayLike, values: ArrayLike, soc: Any) -> Any:
    """A curve that stays level beyond its points."""
    socs, heights = np.asarray(points, dtype=float), np.asarray(values, dtype=float)
    if not np.ptp(heights):
        return pybamm.Scalar(heights[0])
    return pybamm.Interpolant(np.r_[socs[0] - 2, socs, socs[-1] + 2], np.pad(heights, 1, mode="edge"), soc)
