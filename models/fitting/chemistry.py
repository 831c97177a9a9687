"""What is typical of a family of cells. It gives the first guess, and fills in where nothing was measured."""

from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.cell import CellModel, Curve
from models.cell import Chemistry as ChemistryName
from models.cell_limits import LIMITS_4V2, CellLimits
from models.chemistries import TYPICAL
from models.datasheet import new_cell
from models.fitting.trace import Trace, UnusableError

_PLATEAU_V = (3.15, 3.47)
_PLATEAU_MOST_SLOPE_V = 0.3
_LEAST_BINS = 20
_ABOVE_PLATEAU_V = 3.6
_BELOW_OTHERS_V, _LEAST_LOW_BINS = 2.8, 15
# A very cold lithium-ion cell also reads low, but is not taken under 2.5 V.
_SODIUM_EMPTY_V = 2.35


@dataclass(frozen=True)
class Chemistry:
    """A family's typical curve, and the voltages by which a full or an empty cell is recognised.

    `stood_full_v` is for a cell that has rested since its charge, and the higher `just_full_v` for one just charged.
    """

    ocv_v: Curve
    stood_full_v: float
    just_full_v: float
    empty_v: float
    template: CellModel | None = None
    """The cell that it was taken from, for a family whose voltages vary from maker to maker."""

    @classmethod
    def of(cls, cell: CellModel) -> "Chemistry":
        """What is typical of cells like this one."""
        soc = np.union1d(np.clip(cell.ocv_v.soc, 0, 1), (0, 1, 1.05))
        top_v, curve = float(cell.ocv_at(1.0)), Curve(soc=tuple(soc), values=tuple(cell.ocv_at(soc)))
        return cls(curve, top_v - 0.05, top_v - 0.01, float(cell.ocv_at(0.015)), cell)

    def soc_at(self, rest_v: Floats) -> Floats:
        """The state of charge of a typical cell that rests at these voltages."""
        return np.asarray(np.interp(rest_v, self.ocv_v.values, self.ocv_v.soc))


LAYERED_OXIDE = Chemistry(
    Curve(
        soc=(0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 1.05),
        values=(2.9, 3.2, 3.35, 3.44, 3.53, 3.63, 3.78, 3.96, 4.19, 4.25),
    ),
    stood_full_v=4.15,
    just_full_v=4.18,
    empty_v=3.1,
)
IRON_PHOSPHATE = Chemistry(
    Curve(
        soc=(0.0, 0.02, 0.05, 0.1, 0.3, 0.6, 0.75, 0.95, 0.975, 1.0, 1.05),
        values=(2.6, 2.95, 3.12, 3.2, 3.275, 3.3, 3.33, 3.34, 3.36, 3.48, 3.9),
    ),
    stood_full_v=3.38,
    just_full_v=3.48,
    empty_v=2.95,
)


def identify(traces: list[Trace], step_ohm: float, datasheet: CellModel | None = None) -> Chemistry:
    """The family that the records show, or that of the data sheet if they bear it out. Raises UnusableError."""
    if datasheet is None:
        return _by_plateau(traces, step_ohm) or _by_range(traces, step_ohm) or LAYERED_OXIDE
    plateau = _by_plateau(traces, step_ohm) if datasheet.chemistry not in ("lto", "sodium") else None
    usual_v = float(np.median(np.concatenate([trace.voltage_v - step_ohm * trace.current_a for trace in traces])))
    if (plateau and datasheet.limits.full_v > TYPICAL["lfp"].full_range_v[1]) or not (
        datasheet.limits.low_cutoff_v < usual_v < datasheet.limits.cutoff_v
    ):
        raise UnusableError(f"the records lie around {usual_v:.2f} V, which does not suit --datasheet")
    if datasheet.chemistry == "lfp" or plateau:
        return IRON_PHOSPHATE
    return (
        LAYERED_OXIDE
        if datasheet.limits.full_v == LIMITS_4V2.full_v and datasheet.chemistry != "sodium"
        else Chemistry.of(datasheet)
    )


def limits_for(chemistry: Chemistry, full_rest_v: float) -> tuple[ChemistryName | None, CellLimits]:
    """The name and limits of a fitted cell that has no data sheet."""
    if chemistry.template:
        return chemistry.template.chemistry, chemistry.template.limits
    if chemistry is IRON_PHOSPHATE:
        typical = TYPICAL["lfp"]
        # The charger refuses a ceiling that lies more than 0.2 V above the curve's end.
        return "lfp", typical.limits(max(min(typical.full_v, round(full_rest_v + 0.175, 2)), typical.full_range_v[0]))
    return None, LIMITS_4V2


def _by_range(traces: list[Trace], step_ohm: float) -> Chemistry | None:
    """Recognise titanate and sodium-ion cells, which hold much charge at voltages where the others are empty.

    Their limits are kept within the voltages that the records reached, since makers differ.
    """
    volts = np.concatenate([trace.voltage_v for trace in traces])
    bins = (binned(t.net_ah / t.rated_ah, t.voltage_v - step_ohm * t.current_a)[1] for t in traces)
    if max(np.count_nonzero(rest_v < _BELOW_OTHERS_V) for rest_v in bins) < _LEAST_LOW_BINS:
        return None
    name: ChemistryName = "lto" if volts.max() < TYPICAL["lto"].full_range_v[1] else "sodium"
    typical = TYPICAL[name]
    if name == "sodium" and volts.min() > _SODIUM_EMPTY_V:
        return None
    full_v = float(np.clip(round(np.quantile(volts, 0.999), 2), *typical.full_range_v))
    empty_v = float(np.clip(round(volts.min(), 2), typical.empty_v, typical.ocv_v.at(0.05)))
    return Chemistry.of(new_cell(name, 1.0, 1.0, full_v=full_v, empty_v=empty_v))


def _by_plateau(traces: list[Trace], step_ohm: float) -> Chemistry | None:
    """Recognise LiFePO4, the only chemistry that stays level near 3.3 V. Raises UnusableError."""
    level, high = [], []
    for trace in traces:
        soc, rest_v = binned(trace.net_ah / trace.rated_ah, trace.voltage_v - step_ohm * trace.current_a)
        if len(soc) < _LEAST_BINS:
            continue
        middle = slice(len(soc) // 5, -(len(soc) // 5))
        usual_v, slope_v = np.median(rest_v), np.polyfit(soc[middle], rest_v[middle], 1)[0]
        if usual_v > _ABOVE_PLATEAU_V:
            high.append(trace.name)
        elif _PLATEAU_V[0] < usual_v < _PLATEAU_V[1] and slope_v < _PLATEAU_MOST_SLOPE_V:
            level.append(trace.name)
    if level and high:
        raise UnusableError(f"{level[0]} stays near 3.3 V like LiFePO4, and {high[0]} does not: fit them separately")
    return IRON_PHOSPHATE if level else None


def binned(soc: Floats, volts: Floats) -> tuple[Floats, Floats]:
    """The mean state of charge and voltage in every 1 % of charge."""
    _, bins, counts = np.unique(np.round(soc, 2), return_inverse=True, return_counts=True)
    return np.bincount(bins, soc) / counts, np.bincount(bins, volts) / counts
