"""How much of a pack's change in temperature is the room's doing, and not the charge's."""

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.estimation.blocks import Trend
from models.estimation.kalman import Covariance

# The states, all for the mean sensor. RISE is its change since the start, and DRIFT the part of that which would have
# come without a charge. ROOM is how much warmer the room is than the pack was. COOLING and HEATING multiply the cell
# file's figures, and REVERSIBLE is entropic heat that the file lacks, in watts for each ampere.
RISE, DRIFT, ROOM, COOLING, HEATING, REVERSIBLE = range(6)
_ROOM_SD_K = 10.0
_COOLING_SD, _HEATING_SD = 0.7, 0.3
# Graphite cells reach 0.3 mV/K, or 90 mV, and change sign within a third of their charge.
_REVERSIBLE_SD_V, _REVERSIBLE_FADE_SOC = 0.06, 0.3
_ROOM_WANDER_K2_PER_S = 4.0**2 / 3600.0
_RISE_WANDER_K2_PER_S = 0.002**2
_LEAST_NOISE_K = 0.01
# Most packs start at the room's temperature, and a wrong cell file must not be able to loosen the cap. So the drift
# counts only from this many standard deviations, and in full from one more.
_SIGNIFICANT_SDS = 2.0


class RoomDrift:
    """A Kalman filter on the pack's heat balance. `at_rest` is how the sensors moved before any current flowed."""

    def __init__(self, cell: CellModel, shape: tuple[int, ...], at_rest: Trend | None) -> None:
        self._cell = cell
        self._rate_per_s = cell.cooling_w_per_k / cell.heat_capacity_j_per_k
        self._states = np.zeros((6, *shape))
        self._states[COOLING] = self._states[HEATING] = 1.0
        room_sd_k = 0.0
        if at_rest:
            weight = 1.0 / (1.0 + (at_rest.sd / self._rate_per_s / _ROOM_SD_K) ** 2)
            self._states[ROOM] = weight * at_rest.slope / self._rate_per_s
            room_sd_k = _ROOM_SD_K * (1.0 - weight) ** 0.5
        self._covariance = Covariance((0.05, 0.0, room_sd_k, _COOLING_SD, _HEATING_SD, _REVERSIBLE_SD_V), shape)
        self._slopes = np.zeros_like(self._states)
        self._slopes[RISE] = 1.0
        self._since_update: tuple[float, Floats | float, Floats | float] = 0.0, 0.0, 0.0
        self.drift_k: Floats = np.zeros(shape)
        self.room_k: Floats = np.zeros(shape)

    def add(self, dt_s: float, current_a: Floats, heat_j: Floats) -> None:
        """Count a span of time, and the heat that the model gives the mean cell in it."""
        span_s, coulombs, joules = self._since_update
        self._since_update = span_s + dt_s, coulombs + current_a * dt_s, joules + heat_j

    def update(self, rise_k: Floats, noise_k: float) -> None:
        """Take in the mean sensor's rise, and set `drift_k` and `room_k`."""
        states, covariance, j_per_k = self._states, self._covariance, self._cell.heat_capacity_j_per_k
        (dt_s, coulombs, heat_j), self._since_update = self._since_update, (0.0, 0.0, 0.0)
        cooled = min(self._rate_per_s * dt_s, 0.5)
        for state in (RISE, DRIFT):
            covariance.scale(state, 1.0 - cooled * states[COOLING])
            covariance.integrate(state, ROOM, cooled)
            covariance.integrate(state, COOLING, -cooled * states[state])
            states[state] += cooled * (states[ROOM] - states[COOLING] * states[state])
        for state, step in ((HEATING, heat_j / j_per_k), (REVERSIBLE, coulombs / j_per_k)):
            covariance.integrate(RISE, state, step)
            states[RISE] += step * states[state]
        kept = np.exp(-np.abs(coulombs) / (3600.0 * self._cell.capacity_ah * _REVERSIBLE_FADE_SOC))
        states[REVERSIBLE] *= kept
        covariance.fade(REVERSIBLE, kept, _REVERSIBLE_SD_V)
        covariance.widen(ROOM, _ROOM_WANDER_K2_PER_S * dt_s)
        covariance.widen(RISE, _RISE_WANDER_K2_PER_S * dt_s)
        states += covariance.update(self._slopes, rise_k - states[RISE], max(noise_k, _LEAST_NOISE_K) ** 2, RISE)
        states[COOLING] = np.minimum(np.maximum(states[COOLING], 0.1), 0.5 / max(cooled, 0.01))

        sds = np.abs(states[DRIFT]) / np.sqrt(covariance.variance(DRIFT) + 1e-12)
        weight = np.minimum(np.maximum(sds - _SIGNIFICANT_SDS, 0.0), 1.0)
        self.drift_k = weight * states[DRIFT]
        # This is the room in which a pack that cools as the file says would drift as this one does.
        self.room_k = weight * (states[ROOM] + (1.0 - states[COOLING]) * states[DRIFT])
