"""The equations of `models.dynamics` for a whole record at once, where the current is known beforehand."""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from models.base import Floats
from models.cell import ZERO_CELSIUS_K, CellModel
from models.fitting.trace import Trace


def accumulate(kept: Floats, added: Floats) -> Floats:
    """x[k] = kept[k] × x[k−1] + added[k], from x[0] = added[0], for each column: a bidiagonal system."""
    band = np.ones((2, len(kept)), order="F")
    band[1, :-1] = -kept[1:]
    return np.asarray(dtbtrs(band, added, uplo="L", diag="U")[0]).reshape(added.shape)


def follow(target: Floats, exponent: Floats, start: float = 0.0) -> Floats:
    """A state that, in each interval, closes all but exp(−exponent) of its distance to the target."""
    kept = np.exp(-exponent)
    added = (1.0 - kept) * target
    added[0] += kept[0] * start
    return accumulate(kept, added)


def before(values: Floats) -> Floats:
    """Each value as it was at the start of its row's interval."""
    return np.append(values[0], values[:-1])


def likely_hysteresis(soc: float) -> float:
    """The state to start from: last charged if nearly full, last discharged if nearly empty, and otherwise 0."""
    return 1.0 if soc > 0.9 else -1.0 if soc < 0.25 else 0.0


def replay_voltage(model: CellModel, trace: Trace, soc: Floats, hysteresis: float) -> Floats:
    """Terminal voltage at the trace's currents and temperatures, from rest."""
    temp_c, last_soc = trace.temp_c, before(soc)
    volts = model.ocv_at(soc) + model.series.at(soc, temp_c) * trace.current_a
    for pair in model.pairs:
        volts += follow(pair.at(last_soc, before(temp_c)) * trace.drive_a, trace.dt_s / pair.tau_s.at(last_soc))
    if model.hysteresis:
        moved = soc - last_soc
        state = follow(np.sign(moved), model.hysteresis.rate_per_soc * np.abs(moved), hysteresis)
        volts += model.hysteresis.half_width_v.at(soc) * state
    return volts


def loss_w(model: CellModel, trace: Trace, soc: Floats, voltage_v: Floats) -> Floats:
    """The irreversible heat in each interval, from the voltage at its end, since rows can be minutes apart."""
    return trace.drive_a * (voltage_v - model.ocv_at(soc))


def replay_temperature(
    model: CellModel, trace: Trace, soc: Floats, voltage_v: Floats, ambient_c: Floats, start_c: float
) -> Floats:
    """The cell's temperature, heated by the current at these voltages."""
    heat_w = loss_w(model, trace, soc, voltage_v)
    if model.entropic_v_per_k:
        heat_w += trace.drive_a * (trace.temp_c + ZERO_CELSIUS_K) * model.entropic_v_per_k.at(soc)
    exponent = trace.dt_s * (model.cooling_w_per_k / model.heat_capacity_j_per_k)
    return follow(ambient_c + heat_w / model.cooling_w_per_k, exponent, start_c)
