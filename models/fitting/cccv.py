"""A measured CC-CV charge beside the model's own, which is given only the charger's three settings."""

from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.dynamics import Cells
from models.fitting.replay import likely_hysteresis
from models.fitting.trace import Trace

_STEPS = 3000
_LONGEST = 3


@dataclass(frozen=True)
class ChargeCheck:
    """A modelled and a measured charge. Times count from the start, and constant current ends at `hold_v`."""

    current_a: float
    hold_v: float
    cut_off_a: float
    measured_cc_s: float
    model_cc_s: float
    measured_ah: float
    model_ah: float
    temp_rmse_k: float | None


def check_charge(model: CellModel, trace: Trace, soc: Floats, ambient_c: Floats, from_row: int) -> ChargeCheck | None:
    """Compare the first scored charge, if it goes from a rest through one steady current to a tapered hold."""
    full = trace.full_rows(float(model.ocv_at(0.8)))
    if not len(full := full[full > from_row]):
        return None
    last = int(full[0])
    idle = np.flatnonzero(trace.resting[:last] | (trace.current_a[:last] < 0))
    if not len(idle) or idle[-1] + 1 < from_row or not trace.resting[idle[-1]]:
        return None
    rest = int(idle[-1])
    part = slice(rest + 1, last + 1)
    time_s, volts, amps = trace.time_s[part] - trace.time_s[rest], trace.voltage_v[part], trace.current_a[part]
    current_a = float(np.median(amps[amps > 0.9 * amps.max()]))
    steady = np.flatnonzero(amps > 0.99 * current_a)
    end = int(steady[-1])
    if len(steady) < max(3, 0.9 * end) or end == len(amps) - 1:
        return None
    hold_v = float(np.median(volts[end + 1 :]))
    if np.mean(np.abs(volts[end + 1 :] - hold_v) < 0.01) < 0.9:
        return None

    cell = Cells(model, soc[rest], ambient_c=ambient_c[part].mean())
    cell.temp_c[:], cell.hysteresis[:] = trace.temp_c[rest], likely_hysteresis(soc[rest])
    cell.refresh()
    dt_s = float(time_s[-1]) / _STEPS
    model_a, model_c = _charge(cell, current_a, hold_v, float(amps[-1]), dt_s)
    temp_rmse_k = None
    if trace.cell_c is not None:
        errors_k = np.interp(time_s, dt_s * np.arange(len(model_c)), model_c) - trace.cell_c[part]
        temp_rmse_k = float(np.sqrt(np.mean(errors_k**2)))
    return ChargeCheck(
        current_a=current_a,
        hold_v=hold_v,
        cut_off_a=float(amps[-1]),
        measured_cc_s=_crossing_s(time_s, volts, end, hold_v),
        model_cc_s=dt_s * float(np.count_nonzero(model_a == current_a)),
        measured_ah=float(trace.net_ah[last] - trace.net_ah[rest]),
        model_ah=float(model_a.sum()) * dt_s / 3600.0,
        temp_rmse_k=temp_rmse_k,
    )


def _charge(cell: Cells, current_a: float, hold_v: float, cut_off_a: float, dt_s: float) -> tuple[Floats, Floats]:
    """The current in each step, and the temperature at its start."""
    amps, temps = [current_a], [float(cell.temp_c[0])]
    while amps[-1] > cut_off_a and len(amps) < _LONGEST * _STEPS:
        cell.step(amps[-1], dt_s)
        # Allowing for what the pairs add within a step keeps the hold steady, whatever the step's length.
        pairs_ohm = float(cell.model.total_ohm(cell.soc, cell.temp_c)[0] - cell.series_ohm[0])
        wanted_a = amps[-1] + float(hold_v - cell.voltage_v(amps[-1])[0]) / (float(cell.series_ohm[0]) + pairs_ohm)
        amps.append(min(current_a, wanted_a))
        temps.append(float(cell.temp_c[0]))
    return np.array(amps), np.array(temps)


def _crossing_s(time_s: Floats, volts: Floats, end: int, hold_v: float) -> float:
    """When the voltage reached the hold, extrapolated from its last rise, since rows may be a minute apart."""
    earlier = min(end - 1, int(np.searchsorted(time_s, 0.97 * time_s[end])))
    rise_v = max(volts[end] - volts[earlier], 1e-6)
    extra_s = (hold_v - volts[end]) / rise_v * (time_s[end] - time_s[earlier])
    return float(min(time_s[end] + max(extra_s, 0.0), time_s[end + 1]))
