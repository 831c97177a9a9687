"""Each cell's capacity and resistance, and how far it is ahead of the mean cell, from readings alone.

One extended Kalman filter follows the mean cell along the cell file's curve, and one for each cell follows how it
differs from the mean. That is very exact while the file fits. Once the mean cell shows that it does not, estimates that
need no curve take over for the rest of the charge: `differences` and `capacity`. Both run from the start.
"""

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel
from models.dynamics import Cells
from models.estimation.blocks import Rest
from models.estimation.capacity import PRIOR_SD, CapacityCount, Counted
from models.estimation.differences import Differences
from models.estimation.kalman import Covariance
from models.estimation.sensors import SensorMap
from models.estimation.state import (
    CELL_SDS,
    FILL,
    MISFIT,
    OFFSET,
    OHM,
    OHM_BOUNDS,
    SLOW,
    SOC,
    Block,
    Figures,
    PackState,
    Prior,
    from_mean,
    pack_mean,
)
from models.estimation.temperatures import Temperatures

_MEAN_SDS = (0.03, PRIOR_SD, 0.3, 0.2, 0.001, 0.003)
_BOUNDS = {FILL: (0.5, 2.5), OHM: OHM_BOUNDS, SLOW: (-0.8, 3.0)}

BLEED_DUTY = 0.97
_BLEED_ERROR = 0.3
_SCAN_NOISE_V = 0.0006
_MEAN_NOISE_V = 0.001
_MEAN_MISFIT_V, _CELL_MISFIT_V = 0.004, 0.0002
_MISFIT_FADE_SOC, _MISFIT_FADE_S = 0.08, 3600.0
# Even a file that fits has its slope wrong by this much, and its resistance misplaced by this much charge.
_SLOPE_ERROR_V, _OHM_ERROR_SOC = 0.015, 0.002
_TYPICAL_SLOPE_V = 0.5

# A true curve misfits by about 2 mV at most, even with capacity 10 % and resistance 30 % off. One from a data sheet
# misfits by 30 to 150 mV. Where the curve is steeper than this slope, a misfit is reported as that much less.
FITS_V, _STEEP_V = 0.004, 1.5
# With a file that does not fit, this share of the drop may be wrong, since steps of current miss its slow part. Its
# curve may also end this far too low.
_DROP_ERROR, _TOP_ERROR_V = 0.8, 0.01
# A file that was fitted to such a cell has the slow part and the curve nearly right.
_FITTED_DROP_ERROR = 0.1
# The errors of `differences` are correlated, which makes them this much larger than it reckons. Capacities are then
# never known better than this share, nor resistances than that.
_DIFFERENCES_SD_FACTOR, _LEAST_CAPACITY_SD, _LEAST_SERIES_SD = 1.3, 0.003, 0.01


class Estimator:
    """Starts from a block of readings at rest. Cost and memory grow linearly with the cells.

    `trusted` is False for a model that is known beforehand to be rough.
    """

    def __init__(
        self,
        cell: CellModel,
        sensors: SensorMap,
        bleed_ohm: float,
        first: Block,
        rest: Rest | None = None,
        *,
        trusted: bool = True,
    ) -> None:
        self._cell, self._bleed_ohm = cell, bleed_ohm
        self._ocv_table, self._ohm_slopes = cell.ocv_table(), _ohm_slopes(cell)
        first_c = sensors.to_cells(first.temp_c)
        pair_v, self._relaxing_v = _polarisation(cell, rest, float(first_c.mean()))
        rest_v = first.cell_v - first.current_a * cell.series.at(0.5, first_c) - sum(pair_v)
        soc = cell.soc_at(rest_v)
        self._twin = Cells(cell, soc, ambient_c=first_c)
        self._twin.pair_v = [np.full_like(soc, volts) for volts in pair_v]
        self._twin.refresh()
        self._temperatures = Temperatures(self._twin, sensors, rest.temperature if rest else None)

        mean_soc = pack_mean(soc)
        self._states = np.zeros((len(CELL_SDS), *soc.shape))
        self._states[SOC], self._states[FILL], self._states[OHM] = soc, 1.0, 1.0
        self._mean, self._each = Covariance(_MEAN_SDS, mean_soc.shape), Covariance(CELL_SDS, soc.shape)
        self._mean.widen(MISFIT, self._relaxing_v**2)
        self._mean.widen(SOC, min(self._relaxing_v / _TYPICAL_SLOPE_V, 0.2) ** 2)
        slope_v = (cell.ocv_at(mean_soc + 0.005) - cell.ocv_at(mean_soc - 0.005)) / 0.01
        self._differences = Differences(rest_v, slope_v)
        self._count = CapacityCount(cell, pack_mean(rest_v), self._relaxing_v)
        self.drop_v: Floats = np.zeros_like(mean_soc)
        """The mean cell's drop across its resistance, at the last reading."""
        self.misfit_v: Floats = np.zeros_like(mean_soc)
        """The furthest that the mean cell has been from the model."""
        self.trusted: Flags = np.full(mean_soc.shape, trusted)
        self._correct(first)

    def update(self, block: Block) -> None:
        """Take in the readings since the last block."""
        bleed_a = block.bleed_share * block.cell_v * (BLEED_DUTY / self._bleed_ohm)
        self._advance(block.current_a, bleed_a, block.dt_s - block.age_s)
        self._temperatures.correct(block)
        self._correct(block)
        if block.age_s > 0:
            self._advance(block.current_a, bleed_a, block.age_s)

    def state(self, prior: Prior | None = None) -> PackState:
        """The best estimate. The filters never take in `prior`, so it can be dropped at any time without a trace."""
        states, matrix = self._with(prior)
        twin, cell, slow = self._twin, self._cell, 1.0 + self._states[SLOW]
        rest_v = self._rest_v()
        to_go = np.maximum(1.0 - pack_mean(cell.soc_at(rest_v)), 0.0)
        end_variance = matrix[SOC, SOC] + 2 * to_go * matrix[SOC, FILL] + to_go**2 * matrix[FILL, FILL]
        drop_v = np.abs(self.drop_v)
        rest_sd_v = _FITTED_DROP_ERROR * drop_v if cell.fitted else _DROP_ERROR * drop_v + _TOP_ERROR_V
        return PackState(
            soc=states[SOC].copy(),
            capacity_ah=cell.capacity_ah / np.clip(states[FILL], *_BOUNDS[FILL]),
            resistance_factor=twin.resistance_factor,
            pair_factor=twin.resistance_factor * slow,
            temp_c=twin.temp_c,
            rise_k=self._temperatures.rise_k,
            pair_v=[volts * slow for volts in twin.pair_v],
            rest_v=rest_v,
            rest_sd_v=np.where(self.trusted, 0.0, rest_sd_v),
            bias_v=states[OFFSET].copy(),
            unmodelled_w=self._temperatures.unmodelled_w,
            end_soc_sd=np.sqrt(np.maximum(end_variance, 0.0)),
        )

    def figures(self, prior: Prior | None = None) -> Figures:
        """Each cell's capacity and resistance."""
        (states, matrix), cell, rough = self._with(prior), self._cell, ~self.trusted
        fill = np.clip(states[FILL], *_BOUNDS[FILL])
        factor, series_ohm = self._states[OHM], float(cell.series.at(0.5, 25.0))
        slow_ohm = (float(cell.total_ohm(0.5)) - series_ohm) * (1.0 + self._states[SLOW])
        curve_sd = np.where(rough, 0.0, np.sqrt(self._mean.variance(FILL)) / pack_mean(fill))
        least_sd = np.where(rough, _LEAST_CAPACITY_SD if prior is None else _LEAST_CAPACITY_SD / 2, 0.0)
        return Figures(
            capacity_ah=cell.capacity_ah / fill,
            capacity_sd=np.hypot(np.sqrt(matrix[FILL, FILL]) / fill, least_sd),
            mean_capacity_sd=np.maximum(curve_sd, self._counted().sd),
            resistance_ohm=factor * (series_ohm + slow_ohm),
            series_ohm=factor * series_ohm,
            series_sd=np.hypot(np.sqrt(matrix[OHM, OHM]) / factor, rough * _LEAST_SERIES_SD),
        )

    @property
    def moved(self) -> Floats:
        """The charge that the mean cell has taken, as a share of the nominal capacity."""
        return self._count.moved

    @property
    def needs_step(self) -> Flags:
        """Whether the resistance rests on changes of current, and has seen none that is good enough."""
        return ~self.trusted & ~self._differences.resistance.known

    def _rest_v(self) -> Floats:
        rest_v = self._twin.emf_v - sum(self._twin.pair_v) + self._states[OFFSET] + self._states[MISFIT]
        return np.where(self.trusted, rest_v, pack_mean(rest_v) + self._differences.rest_v)

    def _counted(self) -> Counted:
        return self._count.estimate(pack_mean(self._rest_v()), self.drop_v, self.misfit_v, self.trusted)

    def _with(self, prior: Prior | None) -> tuple[Floats, Floats]:
        states, matrix = self._states, self._each.matrix
        fill = pack_mean(states[FILL])
        if not self.trusted.all():
            # The differences are in shares of the mean cell's figures.
            scale = np.ones((len(states), *fill.shape))
            scale[SOC], scale[FILL], scale[OHM] = fill, fill, pack_mean(states[OHM])
            scale[[SOC, FILL]] *= _DIFFERENCES_SD_FACTOR
            matrix = np.where(self.trusted, matrix, self._differences.covariance.matrix * scale[:, None] * scale)
        if prior is None:
            return states, matrix
        precision = prior.precision / fill**2
        gain = matrix[:, FILL] * (precision / (1.0 + precision * matrix[FILL, FILL]))
        correction = gain * (prior.faster * fill - from_mean(states[FILL]))
        return states + from_mean(correction), matrix - gain[:, None] * matrix[None, FILL]

    def _advance(self, current_a: Floats, bleed_a: Floats, dt_s: float) -> None:
        states, twin, per_a = self._states, self._twin, dt_s / 3600.0 / self._cell.capacity_ah
        before_c = twin.temp_c
        twin.step(current_a - bleed_a, dt_s, current_a * states[SLOW] * sum(twin.pair_v))
        self._temperatures.stepped(before_c, current_a, dt_s)
        states[SOC] = twin.soc
        moved, bled = current_a * per_a, bleed_a * per_a
        kept = np.exp(-np.abs(moved) / _MISFIT_FADE_SOC - dt_s / _MISFIT_FADE_S)
        states[MISFIT] *= kept
        self._count.moved = self._count.moved + moved - pack_mean(bled)
        bled_variance = (_BLEED_ERROR * bled) ** 2 * (60.0 / max(dt_s, 1e-3))
        self._differences.advance(moved, bled, bled_variance)
        if self.trusted.any():
            self._mean.integrate(SOC, FILL, moved)
            self._mean.fade(MISFIT, kept, _MEAN_MISFIT_V)
            self._each.integrate(SOC, FILL, moved - bled)
            self._each.widen(SOC, bled_variance)
            spread = np.sqrt(pack_mean(from_mean(states[SOC]) ** 2))
            self._each.fade(MISFIT, kept, _CELL_MISFIT_V + _SLOPE_ERROR_V * np.minimum(spread, 0.02))

    def _correct(self, block: Block) -> None:
        states, twin, factor = self._states, self._twin, self._states[OHM].copy()
        slow_v = sum(twin.pair_v, np.zeros_like(twin.soc))
        drop_v = twin.series_ohm * block.current_a + slow_v * (1.0 + states[SLOW])
        file_slow_v = pack_mean(slow_v / factor)
        file_drop_v = pack_mean(twin.series_ohm / factor) * block.current_a + file_slow_v
        noise_v = max(_SCAN_NOISE_V, block.noise_v) / block.scans**0.5
        self._differences.correct(block.dt_s, block.cell_v, file_drop_v, file_slow_v, noise_v)
        if self.trusted.any():
            self._follow_curve(block, drop_v, slow_v, noise_v)
        self._check_fit()
        self.drop_v = np.where(self.trusted, pack_mean(drop_v), file_drop_v * self._differences.resistance.factor)
        if not self.trusted.all():
            self._leave_curve(pack_mean(block.cell_v) - self.drop_v)
        for state, (low, high) in _BOUNDS.items():
            states[state] = np.minimum(np.maximum(states[state], low), high)
        twin.soc, twin.resistance_factor = states[SOC].copy(), states[OHM].copy()
        twin.capacity_ah = self._cell.capacity_ah / states[FILL]
        twin.pair_v = [volts * (states[OHM] / factor) for volts in twin.pair_v]
        twin.refresh()

    def _follow_curve(self, block: Block, drop_v: Floats, slow_v: Floats, noise_v: float) -> None:
        states, twin = self._states, self._twin
        surprise_v = block.cell_v - (twin.emf_v - slow_v + drop_v + states[OFFSET] + states[MISFIT])

        # Near a bend in the curve its slope is uncertain, and so is what a difference in voltage says about charge.
        reach = np.minimum(np.maximum(2.0 * np.sqrt(self._mean.variance(SOC)), 0.002), 0.02)
        above_v = (np.interp(twin.soc + reach, *self._ocv_table) - twin.ocv_v) / reach
        below_v = (twin.ocv_v - np.interp(twin.soc - reach, *self._ocv_table)) / reach

        # Where resistance changes fast with charge, as near empty, the drop lags it and a reading says little.
        grid, ohm_slope, ohm_steepness = self._ohm_slopes
        steep_v = drop_v * np.interp(twin.soc, grid, ohm_steepness) * _OHM_ERROR_SOC

        slopes = np.ones_like(states)
        slopes[SOC] = (above_v + below_v) / 2 + drop_v * np.interp(twin.soc, grid, ohm_slope, left=0, right=0)
        slopes[FILL], slopes[OHM], slopes[SLOW] = 0.0, drop_v / states[OHM], slow_v
        mean_noise = _MEAN_NOISE_V**2 + noise_v**2 / twin.soc.shape[-1]
        mean_noise += pack_mean((above_v - below_v) * reach) ** 2 + pack_mean(steep_v) ** 2
        states += self._mean.update(pack_mean(slopes), pack_mean(surprise_v), mean_noise, MISFIT)
        bend_v = (above_v - below_v) * np.sqrt(from_mean(twin.soc) ** 2 + self._each.variance(SOC))
        noise = noise_v**2 + bend_v**2 + steep_v**2
        states += from_mean(self._each.update(slopes, from_mean(surprise_v), noise, MISFIT))

    def _check_fit(self) -> None:
        misfit_v = np.abs(pack_mean(self._states[MISFIT])) - self._relaxing_v
        self.misfit_v = np.maximum(self.misfit_v, misfit_v * np.minimum(_STEEP_V / self._differences.slope_v, 1.0))
        self.trusted = self.trusted & (misfit_v <= FITS_V)

    def _leave_curve(self, rest_v: Floats) -> None:
        """In each pack whose file does not fit, replace all that rests on the curve. `rest_v` is the mean cell's."""
        counted = self._count.estimate(rest_v, self.drop_v, self.misfit_v, self.trusted)
        new = self._differences.states.copy()
        new[SOC] = counted.soc + counted.fill * new[SOC]
        new[FILL], new[OHM] = counted.fill * (1.0 + new[FILL]), self._differences.resistance.factor * (1.0 + new[OHM])
        new[MISFIT] = rest_v - pack_mean(self._cell.ocv_at(new[SOC]))
        np.copyto(self._states, new, where=~self.trusted)


def _polarisation(cell: CellModel, rest: Rest | None, temp_c: float) -> tuple[list[float], float]:
    """Each RC pair's voltage if a steady current ended as the rest began, and how far out their sum may be."""
    if not (rest and rest.relaxing and cell.pairs):
        return [0.0] * len(cell.pairs), 0.0
    taus_s = np.array([pair.tau_s.at(0.5) for pair in cell.pairs])
    ohms = np.array([pair.at(0.5, temp_c) for pair in cell.pairs]) * np.exp(-rest.time_s / taus_s)
    pair_v = -rest.voltage.slope * ohms / max((ohms / taus_s).sum(), 1e-12)
    # If the current ended earlier, the slowest pair alone gives the trend, and holds more.
    return pair_v.tolist(), min(abs(rest.voltage.slope) * float(taus_s.max()) / 2, 0.1)


def _ohm_slopes(cell: CellModel) -> tuple[Floats, Floats, Floats]:
    """For each state of charge, the slope of log resistance, and its greatest size nearby."""
    grid = np.linspace(0.0, 1.0, 101)
    slope = np.gradient(np.log(cell.total_ohm(grid)), grid)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(np.abs(slope), 2), 5)
    return grid, slope, nearby.max(axis=-1)
