"""Heat capacity, cooling and entropic heat, from records that have the cell's temperature."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from models.base import Floats
from models.cell import ZERO_CELSIUS_K, CellModel, Curve
from models.fitting.circuit import curve
from models.fitting.replay import accumulate, loss_w
from models.fitting.samples import hats
from models.fitting.trace import Trace

_ENTROPIC_SOC = np.linspace(0.0, 1.0, 11)
_TAU_BOUNDS_S = (30.0, 20_000.0)
_LEAST_RISE_K = 0.8
_PLAUSIBLE_J_PER_K_AH = (4.0, 60.0)
_BIN_S = 10.0
_MOST_BINS = 3000


@dataclass(frozen=True)
class Thermal:
    """The thermal fields of a cell model."""

    heat_capacity_j_per_k: float
    cooling_w_per_k: float
    entropic_v_per_k: Curve | None = None


def assumed_thermal(capacity_ah: float) -> Thermal:
    """The reference cell, in still air among its neighbours, scaled by volume and by surface."""
    size = capacity_ah / 2.6
    return Thermal(float(f"{45.0 * size:.3g}"), float(f"{0.0215 * size ** (2 / 3):.3g}"))


def fit_thermal(model: CellModel, placed: list[tuple[Trace, Floats]], *, entropic: bool) -> Thermal | None:
    """Fit to (trace, SOC) pairs. None if no cell warmed enough, or not as its current would explain."""
    logs = [
        _Log(model, trace, trace.cell_c, soc)
        for trace, soc in placed
        if trace.cell_c is not None and not trace.slow and np.ptp(trace.cell_c) >= _LEAST_RISE_K
    ]
    if not logs:
        return None
    shared = 1 + entropic * len(_ENTROPIC_SOC)
    # The priors, in kelvin, keep the entropic curve smooth and small, and leave each record's two offsets nearly free.
    unit = np.eye(shared)[1:]
    prior = block_diag(np.vstack([0.002 * unit, 0.004 * np.diff(unit, axis=0)]), 0.01 * np.eye(2 * len(logs)))

    def solve(log_tau: float) -> tuple[float, Floats]:
        designs, wanted = zip(*(log.equations(float(np.exp(log_tau))) for log in logs), strict=True)
        own = block_diag(*(design[:, -2:] for design in designs))
        matrix = np.vstack([np.hstack([np.vstack([design[:, :shared] for design in designs]), own]), prior])
        target = np.concatenate([*wanted, np.zeros(len(prior))])
        values = np.linalg.lstsq(matrix, target)[0]
        return float(np.sum((matrix @ values - target) ** 2)), values

    log_tau = minimize_scalar(lambda x: solve(x)[0], bounds=np.log(_TAU_BOUNDS_S), options={"xatol": 0.002}).x
    values = solve(log_tau)[1]
    kelvin_per_w, tau_s = values[0], np.exp(log_tau)
    least, most = (bound * model.capacity_ah * kelvin_per_w for bound in _PLAUSIBLE_J_PER_K_AH)
    if not least < tau_s < min(most, 0.95 * _TAU_BOUNDS_S[1]):
        return None
    entropic_v_per_k = curve(_ENTROPIC_SOC, (1e-4 * values[1:shared] / kelvin_per_w).round(7)) if entropic else None
    return Thermal(float(f"{tau_s / kelvin_per_w:.4g}"), float(f"{1 / kelvin_per_w:.4g}"), entropic_v_per_k)


class _Log:
    """One trace's heat, averaged over intervals that are short beside any cell's thermal time constant."""

    def __init__(self, model: CellModel, trace: Trace, cell_c: Floats, soc: Floats) -> None:
        elapsed_s = trace.time_s - trace.time_s[0]
        ends = np.flatnonzero(np.diff(elapsed_s // max(_BIN_S, elapsed_s[-1] / _MOST_BINS), prepend=-1.0))
        self._elapsed_s, self._cell_c = elapsed_s[ends], cell_c[ends]
        self._dt_s = np.diff(self._elapsed_s, prepend=-np.inf)

        def mean(values: Floats) -> Floats:
            return np.asarray(np.diff(np.cumsum(values * trace.dt_s)[ends], prepend=0.0) / self._dt_s)

        # For each 0.1 mV/K of entropic coefficient.
        reversible_w = hats(soc[ends], _ENTROPIC_SOC) * mean(1e-4 * trace.drive_a * (cell_c + ZERO_CELSIUS_K))[:, None]
        ambient_c = np.full(len(ends), cell_c.min()) if trace.ambient_c is None else mean(trace.ambient_c)
        self._inputs = np.column_stack([ambient_c, mean(loss_w(model, trace, soc, trace.voltage_v)), reversible_w])

    def equations(self, tau_s: float) -> tuple[Floats, Floats]:
        """Columns (K/W, entropic knots, errors of the ambient and the first reading), and what they must explain."""
        kept = np.exp(-self._dt_s / tau_s)
        lagged = accumulate(kept, self._inputs * (1.0 - kept)[:, None])
        fading = np.exp(-self._elapsed_s / tau_s)
        weight = len(kept) ** -0.5
        design = np.column_stack([lagged[:, 1:], 1.0 - fading, fading])
        return weight * design, weight * (self._cell_c - lagged[:, 0] - self._cell_c[0] * fading)
