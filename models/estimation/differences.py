"""How each cell differs from the mean cell, when the cell file's curve cannot be trusted.

A cell that is ahead shows the voltage that the mean cell will show a little later. So the mean cell's measured slope
stands in for the file's curve. The noise figures were tuned on simulated charges of seven electrochemical cells, for
the least error that comes with a true standard deviation.
"""

import numpy as np

from models.base import Flags, Floats
from models.estimation.kalman import Covariance
from models.estimation.state import CELL_SDS, FILL, MISFIT, OFFSET, OHM, OHM_BOUNDS, SLOW, SOC, from_mean, pack_mean

_LEVEL, _SLOPE = range(2)
_TYPICAL_SLOPE_V, _LEAST_SLOPE_V = 0.5, 0.01
# The slope may change by all of itself within this much charge, and the file's first slope be wrong by half.
_SLOPE_BEND_SOC, _FIRST_SLOPE_ERROR = 0.2, 0.5
# After a change of current, this share of the change in the modelled drop may be wrong, for about this long.
_STEP_ERROR, _STEP_S = 0.7, 30.0
_LEAST_STEP_V, _ENOUGH_STEP_V, _STEEP_V = 0.004, 0.02, 1.5

_SLOW_SD = 0.06
# A cell's reading strays from the model by these shares of what its charge and its resistance add, and by a floor.
_SLOPE_ERROR, _DROP_ERROR, _LEAST_MISFIT_V = 0.4, 0.15, 0.0003
_MISFIT_FADE_SOC, _MISFIT_FADE_V, _MISFIT_FADE_S = 0.007, 0.03, 3600.0
# An error in the measured slope lasts for many blocks, so each block counts for that much less.
_SLOPE_ERROR_BLOCKS = 20.0


class MeasuredSlope:
    """The slope of the mean cell's rest voltage against the charge put in, as a share of the nominal capacity."""

    def __init__(self, rest_v: Floats, slope_v: Floats) -> None:
        self._states = np.array([rest_v, slope_v])
        self._covariance = Covariance((0.0, 0.0), rest_v.shape)
        self._covariance.widen(_SLOPE, (_FIRST_SLOPE_ERROR * slope_v) ** 2)
        self._reads = np.array([np.ones_like(rest_v), np.zeros_like(rest_v)])
        self._unsettled_v = np.zeros_like(rest_v)

    def update(
        self, moved: Floats, dt_s: float, mean_v: Floats, step_v: Floats, noise_v: float
    ) -> tuple[Floats, Floats]:
        """Take in the mean reading and the change in its drop. Returns the slope and its variance."""
        states, covariance = self._states, self._covariance
        self._unsettled_v = self._unsettled_v * np.exp(-dt_s / _STEP_S) + np.abs(step_v)
        covariance.widen(_SLOPE, np.abs(moved) / _SLOPE_BEND_SOC * (states[_SLOPE] ** 2 + _TYPICAL_SLOPE_V**2))
        states[_LEVEL] += moved * states[_SLOPE] + step_v
        covariance.integrate(_LEVEL, _SLOPE, moved)
        covariance.widen(_LEVEL, (_STEP_ERROR * self._unsettled_v) ** 2)
        states += covariance.update(self._reads, mean_v - states[_LEVEL], noise_v**2, _LEVEL)
        return np.maximum(states[_SLOPE], _LEAST_SLOPE_V), covariance.variance(_SLOPE)


class StepResistance:
    """What multiplies the file's resistances, from how the mean cell answers each change of current."""

    def __init__(self, mean_v: Floats) -> None:
        self._mean_v, self._drop_v = mean_v, np.zeros_like(mean_v)
        self._product = self._square = np.zeros_like(mean_v)
        self.factor: Floats = np.ones_like(mean_v)

    @property
    def known(self) -> Flags:
        """Whether it has seen a large enough step on a gentle part of the curve."""
        return self._square > _ENOUGH_STEP_V**2

    def update(self, mean_v: Floats, file_drop_v: Floats, moved: Floats, slope_v: Floats) -> Floats:
        """Take in the mean reading and the drop that the file gives. Returns the change in the true drop."""
        step_v, answer_v = file_drop_v - self._drop_v, mean_v - self._mean_v - slope_v * moved
        self._mean_v, self._drop_v = mean_v, file_drop_v
        # A gradual change cannot be told from the curve's own slope. Where that is steep, resistance is not typical.
        weight = (np.abs(step_v) > _LEAST_STEP_V) / (1.0 + (slope_v / _STEEP_V) ** 4)
        self._product = self._product + weight * step_v * answer_v
        self._square = self._square + weight * step_v**2
        factor = (self._product + _LEAST_STEP_V**2) / (self._square + _LEAST_STEP_V**2)
        self.factor = np.minimum(np.maximum(factor, OHM_BOUNDS[0]), OHM_BOUNDS[1])
        return self.factor * step_v


class Differences:
    """A linear Kalman filter for each cell. Its states are the estimator's, less the mean cell's.

    SOC is in nominal capacities, and FILL and OHM are shares of the mean cell's.
    """

    def __init__(self, cell_v: Floats, slope_v: Floats) -> None:
        self.states = np.zeros((len(CELL_SDS), *cell_v.shape))
        self.covariance = Covariance([_SLOW_SD if at == SLOW else sd for at, sd in enumerate(CELL_SDS)], cell_v.shape)
        self._curve = MeasuredSlope(pack_mean(cell_v), slope_v)
        self.resistance = StepResistance(pack_mean(cell_v))
        self.slope_v, self._moved = slope_v, np.zeros_like(slope_v)
        # The first reading is taken on the file's slope, as a guess that later ones will overrule.
        self.states[SOC] = np.clip(from_mean(cell_v) / np.maximum(slope_v, _TYPICAL_SLOPE_V), -0.5, 0.5)

    @property
    def rest_v(self) -> Floats:
        """Each cell's reading less its drop, compared with the mean cell's."""
        return np.asarray(self.slope_v * self.states[SOC] + self.states[OFFSET] + self.states[MISFIT])

    def advance(self, moved: Floats, bled: Floats, bled_variance: Floats) -> None:
        """Count the charge that the string took and that each cell bled, as shares of the nominal capacity."""
        self.states[SOC] += moved * self.states[FILL] - from_mean(bled)
        self.covariance.integrate(SOC, FILL, moved)
        self.covariance.widen(SOC, bled_variance)
        self._moved = self._moved + moved

    def correct(self, dt_s: float, cell_v: Floats, file_drop_v: Floats, file_slow_v: Floats, noise_v: float) -> None:
        """Take in a block's readings, the drop that the file gives the mean cell, and its RC pairs' part of that."""
        states, covariance = self.states, self.covariance
        moved, self._moved = self._moved, np.zeros_like(self._moved)
        mean_v, mean_noise_v = pack_mean(cell_v), noise_v / cell_v.shape[-1] ** 0.5
        before = self.resistance.factor
        step_v = self.resistance.update(mean_v, file_drop_v, moved, self.slope_v)
        # What was learned of each resistance rested on the old factor.
        covariance.widen(
            OHM, pack_mean(states[OHM] ** 2) * np.minimum((self.resistance.factor / before - 1.0) ** 2, 1.0)
        )
        drop_v, slow_v = file_drop_v * self.resistance.factor, file_slow_v * self.resistance.factor
        self.slope_v, slope_variance = self._curve.update(moved, dt_s, mean_v, step_v, mean_noise_v)

        faded = np.abs(moved) * (1.0 / _MISFIT_FADE_SOC + self.slope_v / _MISFIT_FADE_V) + dt_s / _MISFIT_FADE_S
        ahead = states[SOC] ** 2
        misfit = (_SLOPE_ERROR * self.slope_v) ** 2 * (ahead + np.minimum(covariance.variance(SOC), pack_mean(ahead)))
        misfit += (_DROP_ERROR * drop_v) ** 2 * pack_mean(states[OHM] ** 2) + _LEAST_MISFIT_V**2
        kept = np.exp(-faded)
        states[MISFIT] *= kept
        covariance.fade(MISFIT, kept, np.sqrt(misfit))

        slopes = np.ones_like(states)
        slopes[SOC], slopes[FILL], slopes[OHM], slopes[SLOW] = self.slope_v, 0.0, drop_v, slow_v
        surprise_v = from_mean(cell_v) - (slopes * states).sum(axis=0)
        noise = noise_v**2 + _SLOPE_ERROR_BLOCKS * slope_variance * ahead
        states += from_mean(covariance.update(slopes, surprise_v, noise, MISFIT))
