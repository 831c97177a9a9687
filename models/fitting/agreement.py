"""How closely a fitted model follows each record, and which records it cannot follow together."""

from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.fitting.replay import likely_hysteresis, replay_voltage
from models.fitting.screening import off_temperature
from models.fitting.trace import Trace, UnusableError

# No circuit follows the knees at each end closely, so records are judged between them.
_JUDGED_SOC = (0.1, 0.97)
# Sound measured records, from 0 to 25 °C and up to 6C, are followed within 30 mV there, and 10 % in resistance.
_POOR_MV = 35.0
_USELESS_MV = 100.0
_OTHER_RESISTANCE = 0.2
_NOTICEABLE_MV = 8.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """The model's errors on one trace."""

    trace: Trace
    errors_v: Floats
    judged_mv: float
    """RMS, away from empty and full."""
    extra_resistance: float
    """The share by which the trace's steps of voltage exceed the model's."""

    @property
    def is_poor(self) -> bool:
        """Whether the fit is poor enough to warn of."""
        return self.judged_mv > _POOR_MV or abs(self.extra_resistance) > _OTHER_RESISTANCE

    def describe(self) -> str:
        """The error, and its likely kind."""
        words = f"the model misses it by {self.judged_mv:.0f} mV RMS"
        if abs(self.extra_resistance) > _OTHER_RESISTANCE:
            words += f", and its resistance is {1 + self.extra_resistance:.2g} times the model's"
        return words


def misfit(model: CellModel, trace: Trace, soc: Floats) -> Misfit:
    """Replay one trace."""
    volts = replay_voltage(model, trace, soc, likely_hysteresis(soc[0]))
    errors_v = volts - trace.voltage_v
    judged = (soc >= _JUDGED_SOC[0]) & (soc <= _JUDGED_SOC[1])
    judged |= judged.sum() < 0.1 * len(soc)
    drop_v = (volts - model.ocv_at(soc))[judged]
    drop_v -= drop_v.mean()
    extra = 0.0
    if not trace.slow and judged[trace.steps].sum() >= 4:
        extra = float(-errors_v[judged] @ drop_v / (drop_v @ drop_v))
        extra *= bool(1e3 * abs(extra) * np.abs(drop_v).max() > _NOTICEABLE_MV)
    return Misfit(trace, errors_v, 1e3 * float(np.sqrt(np.mean(errors_v[judged] ** 2))), extra)


def outliers(misfits: list[Misfit]) -> list[Misfit]:
    """Traces that spoil the fit of the rest: a slow test against any other, or the worst against two or more records.

    A cold record is followed less closely, but is kept for what only it can show.
    """
    found, far = [], off_temperature([each.trace for each in misfits])
    for each in misfits:
        better = [other for other in misfits if other.judged_mv < each.judged_mv]
        if not better or each.trace in far:
            continue
        ratio = each.judged_mv / max(float(np.median([other.judged_mv for other in better])), 1e-6)
        outvoted = len(better) == len(misfits) - 1 and len({m.trace.name for m in better} - {each.trace.name}) > 1
        if (each.trace.slow and ratio > 3 and each.judged_mv > 2 * _NOTICEABLE_MV) or (
            outvoted and ratio > 1.5 and each.judged_mv > _POOR_MV
        ):
            found.append(each)
    return found


def poor_fit_warnings(misfits: list[Misfit]) -> list[str]:
    """A sentence for each record that the model follows poorly. Raises UnusableError if it is of no use."""
    worst = {each.trace.name: each for each in sorted(misfits, key=lambda each: (each.is_poor, each.judged_mv))}
    found, far = [], off_temperature([each.trace for each in misfits])
    for name, each in worst.items():
        others = ", ".join(other for other in worst if other != name)
        if each.is_poor and each.trace in far:
            found.append(f"{name}: {each.describe()}, so it is a poor guide at {each.trace.typical_c:.0f} °C")
        elif each.is_poor and others:
            advice = "Check that they are of one cell at one age, and their temperatures; or fit them apart"
            found.append(f"{name} disagrees with {others:.300}: {each.describe()}. {advice}")
        elif each.is_poor:
            found.append(f"{name}: {each.describe()}. Check --capacity, and that it is one test of one cell")
    if np.median([each.judged_mv for each in worst.values()]) > _USELESS_MV:
        raise UnusableError("\n".join(["the fit is too poor to use, so nothing was written:", *found]))
    return found
