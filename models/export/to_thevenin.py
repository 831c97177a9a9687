"""A parameter file for NREL's thevenin."""

from collections.abc import Iterable

import numpy as np

from models.cell import REFERENCE_K, CellModel, Curve, Resistance
from models.export import LEAST_OHM, MARK

LOADER = """\
import thevenin
sim = thevenin.Simulation({path!r})
sim.soc0 = 0.5; sim.pre()"""
_NOTABLE_V = 0.002
_SPECIFIC_HEAT_J_PER_KG_K = 1000.0


def thevenin_yaml(cell: CellModel) -> str:
    """The file's text. thevenin evaluates the lambdas, so nothing but numbers goes into them."""
    hysteresis = cell.hysteresis
    functions = {
        "ocv": f"soc: {_interp(*cell.ocv_table())}",
        "M_hyst": f"soc: {_curve(hysteresis.half_width_v if hysteresis else Curve.constant(0.0))}",
        "R0": f"soc, T_cell: {_ohm(cell.series)}",
    }
    for number, pair in enumerate(cell.pairs, 1):
        functions[f"R{number}"] = f"soc, T_cell: {_ohm(pair)}"
        functions[f"C{number}"] = f"soc, T_cell: {_curve(pair.tau_s)} / ({_ohm(pair)})"
    # thevenin uses only the products mass × Cp and h_therm × A_therm.
    numbers = {
        "soc0": 0.5,
        "capacity": cell.capacity_ah,
        "ce": 1.0,
        "gamma": hysteresis.rate_per_soc if hysteresis else 0.0,
        "mass": cell.heat_capacity_j_per_k / _SPECIFIC_HEAT_J_PER_KG_K,
        "Cp": _SPECIFIC_HEAT_J_PER_KG_K,
        "T_inf": REFERENCE_K,
        "h_therm": cell.cooling_w_per_k,
        "A_therm": 1.0,
    }
    lines = [f"# {MARK}: {cell.name!a}", f"num_RC_pairs: {len(cell.pairs)}", "isothermal: false"]
    lines += [f"{key}: {np.format_float_positional(value, trim='0')}" for key, value in numbers.items()]
    lines += [f"{key}: !eval |\n  lambda {function}" for key, function in functions.items()]
    return "\n".join(lines) + "\n"


def thevenin_differences(cell: CellModel) -> list[str]:
    """What thevenin's equations cannot express."""
    found = []
    if cell.hysteresis:
        width = cell.hysteresis.half_width_v
        lag_v = np.abs(np.diff(width.values) / np.diff(width.soc)).max(initial=0) / cell.hysteresis.rate_per_soc
        if lag_v > _NOTABLE_V:
            found.append(f"thevenin's hysteresis trails a change in its width, here by up to {1e3 * lag_v:.1f} mV")
    heats = [name for name, part in (("hysteresis", cell.hysteresis), ("entropy", cell.entropic_v_per_k)) if part]
    if heats:
        found.append(
            f"thevenin has no heat from {' or '.join(heats)}, so unless it is isothermal, "
            "its temperature will differ, and with it the voltage, most of all near empty"
        )
    return found


def _interp(points: Iterable[float], values: Iterable[float]) -> str:
    return f"np.interp(soc, {[float(each) for each in points]}, {[float(each) for each in values]})"


def _curve(curve: Curve) -> str:
    return _interp(curve.soc, curve.values)


def _ohm(part: Resistance) -> str:
    ohm = _interp(part.ohm.soc, np.maximum(part.ohm.values, LEAST_OHM))
    return f"{ohm} * np.exp({_curve(part.activation_k)} * (1 / T_cell - 1 / {REFERENCE_K}))"
