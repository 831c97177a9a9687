"""What a fit had to assume, and what about its input looks wrong."""

from typing import NamedTuple

import numpy as np

from models.cell import CellModel, Curve, FittedRange
from models.chemistries import TYPICAL
from models.fitting.chemistry import IRON_PHOSPHATE
from models.fitting.circuit import Circuit
from models.fitting.placement import MOST_OF_RATED, TYPICAL_1C_DROP_V, Axis
from models.fitting.shape import ASSUMED_ACTIVATION_K, TEMPERATURES_APART_K
from models.fitting.trace import ROOM_C, UnusableError

# Cells differ from the typical curve, so only a wide swing and a large ratio mean anything.
_LEAST_SWING = 0.25
_SUSPECT_RATIO = 1.5
_IMPOSSIBLE_RATIO = 3.0
_MOST_1C_DROP_V = 0.4
_SHORT_OF_FULL_V = 0.08


class CapacityMismatch(NamedTuple):
    """The capacity that the records suggest, where it is far from the rated one."""

    likely_ah: float
    note: str


def capacity_mismatch(axis: Axis, ocv_v: Curve, fitted: FittedRange) -> CapacityMismatch | None:
    """Compare the charge that passed with how far the OCV moved. Raises UnusableError if the two cannot agree."""
    likely_ah = axis.capacity_ah
    if not axis.measured:
        counted, (low, high) = np.ptp(fitted.soc), axis.chemistry.soc_at(ocv_v.at(fitted.soc))
        curve_is_informative = axis.chemistry is not IRON_PHOSPHATE and high <= 1.04
        if not curve_is_informative or min(counted, high - low) <= 0 or max(counted, high - low) < _LEAST_SWING:
            return _mismatch_by_resistance(axis)
        likely_ah *= float(counted / (high - low))
    message = f"the records suggest a capacity of about {likely_ah:.2g} Ah, not {axis.rated_ah:g} Ah"
    if axis.capacity_ah > MOST_OF_RATED * axis.rated_ah or axis.rated_ah > _IMPOSSIBLE_RATIO * likely_ah:
        raise UnusableError(f"{message}. Check --capacity, and that they are all of one cell")
    if 1 / _SUSPECT_RATIO < likely_ah / axis.rated_ah < _SUSPECT_RATIO:
        return None
    return CapacityMismatch(likely_ah, f"{message}: check --capacity")


def _mismatch_by_resistance(axis: Axis) -> CapacityMismatch | None:
    """Where the OCV moved too little to judge by, a very high resistance still shows that the cell is smaller."""
    if axis.step_ohm * axis.rated_ah < _MOST_1C_DROP_V:
        return None
    note = f"{1e3 * axis.step_ohm:.0f} mΩ is very high for a cell of {axis.rated_ah:g} Ah: check --capacity"
    return CapacityMismatch(TYPICAL_1C_DROP_V / axis.step_ohm, note)


def limit_notes(model: CellModel, top_v: float) -> list[str]:
    """What was assumed of the limits of a cell without a data sheet. `top_v` is the records' highest voltage."""
    limits = model.limits
    note = f"the limits ({limits.empty_v:g} to {limits.full_v:g} V, less current under 20 °C) are assumed"
    if model.chemistry:
        label = "LiFePO4" if model.chemistry == "lfp" else TYPICAL[model.chemistry].label
        note = f"this looks like a {label} cell, so {note}"
    elif top_v < limits.full_v - _SHORT_OF_FULL_V:
        note += f", although no record goes above {top_v:.2f} V. They would overcharge a cell of another chemistry"
    return [f"{note}: give the real ones with --datasheet"]


def assumptions(circuit: Circuit, fitted: FittedRange, *, hysteresis_wanted: bool, thermal_fitted: bool) -> list[str]:
    """A sentence for each thing that the records did not show."""
    axis, structure = circuit.axis, circuit.structure
    traces = [each.trace for each in axis.placed]
    without_temperature = sorted({trace.name for trace in traces if not trace.has_temperature})
    why_not_thermal = "no record has the cell's temperature"
    if any(trace.cell_c is not None for trace in traces):
        why_not_thermal = "no record's temperature follows its current clearly enough"
    nearest_c = min((float(np.median(trace.temp_c)) for trace in traces), key=lambda temp_c: abs(temp_c - ROOM_C))
    notes = {
        f"capacity is the rated {axis.rated_ah:g} Ah: to be measured, it needs a full cell and an empty one "
        f"(one that rests under {axis.chemistry.empty_v:g} V)": not axis.measured,
        "the OCV is so level that these states of charge are a guess: add a record from full to empty": (
            axis.chemistry is IRON_PHOSPHATE and not axis.measured
        ),
        f"outside {fitted.soc[0]:.0%} to {fitted.soc[1]:.0%} SOC, the OCV is a typical one and resistances are level": (
            fitted.soc[0] > 0.03 or fitted.soc[1] < 0.97
        ),
        f"resistances{' and thermal values' * thermal_fitted} are rough, and can be several times out: "
        "add pulses or a drive cycle": structure.rough,
        "no hysteresis: it needs both a charge and a discharge": hysteresis_wanted and not structure.hysteresis,
        f"taken to be at {ROOM_C:g} °C (see --ambient): {', '.join(without_temperature)}": bool(without_temperature),
        f"resistance's change with temperature is assumed ({ASSUMED_ACTIVATION_K:g} K): "
        f"it needs records {TEMPERATURES_APART_K:g} K or more apart": not structure.activation,
        f"resistances at {ROOM_C:g} °C are extrapolated from {nearest_c:.0f} °C. If that is wrong, see --ambient": (
            abs(nearest_c - ROOM_C) >= TEMPERATURES_APART_K
        ),
        f"heat capacity and cooling are assumed: {why_not_thermal}": not thermal_fitted,
        "cooling is that of the test's mounting; a cell inside a pack may run hotter": thermal_fitted,
    }
    warnings = dict.fromkeys(warning for trace in traces for warning in trace.ambient_warnings())
    return [*warnings, *(note for note, applies in notes.items() if applies)]
