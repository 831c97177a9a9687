"""Each cell's state of charge, capacity and resistance, from readings alone.

One extended Kalman filter follows the mean cell, and one for each cell follows how it differs from the mean. Whatever
is wrong with the cell model or the current reading is nearly the same for every cell, so it stays in the first, and the
differences, which decide the bleed, come out far more exactly than the model is known.
"""

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.dynamics import Cells
from models.estimation.blocks import Rest
from models.estimation.kalman import Covariance
from models.estimation.room import RoomDrift
from models.estimation.sensors import SensorMap
from models.estimation.state import Block, Figures, PackState, Prior, from_mean, pack_mean

# The states. FILL is nominal over true capacity, OHM multiplies every resistance, SLOW is a further share of the RC
# pairs' voltage, OFFSET the channel's fixed error, and MISFIT an error of the model that fades as the charge moves on.
SOC, FILL, OHM, SLOW, OFFSET, MISFIT = range(6)
_MEAN_SDS = (0.03, 0.08, 0.3, 0.2, 0.001, 0.003)
_CELL_SDS = (0.02, 0.012, 0.15, 0.03, 0.002, 0.0002)
FILL_PRIOR_SD = _CELL_SDS[FILL]
_FILL_BOUNDS, _OHM_BOUNDS, _SLOW_BOUNDS = (0.5, 2.5), (0.1, 10.0), (-1.0, 3.0)

BLEED_DUTY = 0.97
_BLEED_ERROR = 0.3
_SCAN_NOISE_V = 0.0006
_MEAN_NOISE_V = 0.001
_MEAN_MISFIT_V = 0.004
_CELL_MISFIT_V = 0.0002
_MISFIT_FADE_SOC = 0.08
_MISFIT_FADE_S = 3600.0
# The curve's slope is taken to be wrong by this share, and by all of itself once the mean cell misfits by this much.
_SLOPE_ERROR = 0.03
_LOST_MISFIT_V = 0.03
_FITS_V = 0.01
_LOST_FADE_SOC = 0.3
_LOST_ROOM_PER_V = 0.25
_TYPICAL_SLOPE_V = 0.5
_OHM_DOUBT_SOC = 0.002
_HEAT_MEMORY_S = 150.0
_TRUSTED_NOISE_K = 0.04


class Estimator:
    """Starts from a block of readings, best taken at rest. Cost and memory grow linearly with the cells."""

    def __init__(
        self, cell: CellModel, sensors: SensorMap, bleed_ohm: float, first: Block, rest: Rest | None = None
    ) -> None:
        self._cell, self._sensors, self._bleed_ohm = cell, sensors, bleed_ohm
        self._ocv_table = cell.ocv_table()
        self._ohm_slopes = _ohm_slopes(cell)
        self._first_c = sensors.to_cells(first.temp_c)
        pair_v, pair_sd_v = _polarisation(cell, rest, float(self._first_c.mean()))
        soc = cell.soc_at(first.cell_v - first.current_a * cell.series.at(0.5, self._first_c) - sum(pair_v))
        self._twin = Cells(cell, soc, ambient_c=self._first_c)
        self._twin.pair_v = [np.full_like(soc, volts) for volts in pair_v]
        self._twin.refresh()
        self._room = RoomDrift(cell, (*soc.shape[:-1], 1), rest.temperature if rest else None)
        self._states = np.zeros((len(_CELL_SDS), *soc.shape))
        self._states[SOC], self._states[FILL], self._states[OHM] = soc, 1.0, 1.0
        self._mean = Covariance(_MEAN_SDS, (*soc.shape[:-1], 1))
        self._each = Covariance(_CELL_SDS, soc.shape)
        self._mean.widen(MISFIT, pair_sd_v**2)
        self._mean.widen(SOC, min(pair_sd_v / _TYPICAL_SLOPE_V, 0.2) ** 2)
        self._lost_v = np.zeros((*soc.shape[:-1], 1))
        self._unmodelled_w = np.zeros_like(soc)
        self._correct(first)

    def update(self, block: Block) -> None:
        """Take in the readings since the last block."""
        bleed_a = block.bleed_share * block.cell_v * (BLEED_DUTY / self._bleed_ohm)
        self._advance(block.current_a, bleed_a, block.dt_s - block.age_s)
        self._follow_room(block)
        self._correct(block)
        if block.age_s > 0:
            self._advance(block.current_a, bleed_a, block.age_s)

    def state(self, prior: Prior | None = None) -> PackState:
        """The best estimate. The filters never take in `prior`, so it can be dropped at any time without a trace."""
        states, matrix = self._with(prior)
        twin, cell = self._twin, self._cell
        rest_v = twin.emf_v - sum(twin.pair_v) + self._states[OFFSET] + self._states[MISFIT]
        to_go = np.maximum(1.0 - pack_mean(cell.soc_at(rest_v)), 0.0)
        room_variance = matrix[SOC, SOC] + 2 * to_go * matrix[SOC, FILL] + to_go**2 * matrix[FILL, FILL]
        # The filters' own doubt assumes that the curve is about right.
        lost_sd = _LOST_ROOM_PER_V * np.maximum(self._lost_v - _FITS_V, 0.0) * np.minimum(5.0 * to_go, 1.0)
        return PackState(
            soc=states[SOC].copy(),
            capacity_ah=cell.capacity_ah / np.clip(states[FILL], *_FILL_BOUNDS),
            resistance_factor=twin.resistance_factor,
            pair_factor=twin.resistance_factor * (1.0 + self._states[SLOW]),
            temp_c=twin.temp_c,
            rise_k=twin.temp_c - self._first_c - self._room.drift_k,
            pair_v=[volts * (1.0 + self._states[SLOW]) for volts in twin.pair_v],
            rest_v=rest_v,
            bias_v=states[OFFSET].copy(),
            unmodelled_w=self._unmodelled_w,
            room_sd=np.sqrt(np.maximum(room_variance, 0.0) + lost_sd**2),
        )

    def figures(self, prior: Prior | None = None) -> Figures:
        """Each cell's capacity and resistance."""
        (states, matrix), cell = self._with(prior), self._cell
        fill = np.clip(states[FILL], *_FILL_BOUNDS)
        factor, series_ohm = self._states[OHM], float(cell.series.at(0.5, 25.0))
        slow_ohm = (float(cell.total_ohm(0.5)) - series_ohm) * (1.0 + self._states[SLOW])
        return Figures(
            capacity_ah=cell.capacity_ah / fill,
            capacity_sd=np.sqrt(matrix[FILL, FILL]) / fill,
            mean_capacity_sd=np.sqrt(self._mean.variance(FILL)) / pack_mean(fill),
            resistance_ohm=factor * (series_ohm + slow_ohm),
            series_ohm=factor * series_ohm,
            series_sd=np.sqrt(self._each.variance(OHM)) / factor,
        )

    def _with(self, prior: Prior | None) -> tuple[Floats, Floats]:
        states, matrix = self._states, self._each.matrix
        if prior is None:
            return states, matrix
        fill = pack_mean(states[FILL])
        precision = prior.precision / fill**2
        gain = matrix[:, FILL] * (precision / (1.0 + precision * matrix[FILL, FILL]))
        correction = gain * (prior.faster * fill - from_mean(states[FILL]))
        return states + from_mean(correction), matrix - gain[:, None] * matrix[None, FILL]

    def _advance(self, current_a: Floats, bleed_a: Floats, dt_s: float) -> None:
        states, per_a = self._states, dt_s / 3600.0 / self._cell.capacity_ah
        twin = self._twin
        before_c = twin.temp_c
        twin.step(current_a - bleed_a, dt_s, current_a * states[SLOW] * sum(twin.pair_v))
        cooled_j = twin.cooling_w_per_k * ((before_c + twin.temp_c) / 2 - twin.ambient_c) * dt_s
        heat_j = pack_mean((twin.temp_c - before_c) * self._cell.heat_capacity_j_per_k + cooled_j)
        self._room.add(dt_s, current_a, heat_j)
        states[SOC] = self._twin.soc
        moved = current_a * per_a
        kept = np.exp(-moved / _MISFIT_FADE_SOC - dt_s / _MISFIT_FADE_S)
        states[MISFIT] *= kept
        self._lost_v = self._lost_v * np.exp(-moved / _LOST_FADE_SOC)

        self._mean.integrate(SOC, FILL, moved)
        self._mean.fade(MISFIT, kept, _MEAN_MISFIT_V + self._lost_v)
        self._each.integrate(SOC, FILL, moved - bleed_a * per_a)
        self._each.widen(SOC, (_BLEED_ERROR * bleed_a * per_a) ** 2 * (60.0 / max(dt_s, 1e-3)))
        spread = np.sqrt(pack_mean(from_mean(states[SOC]) ** 2))
        slope_error_v = _TYPICAL_SLOPE_V * (_SLOPE_ERROR + self._lost_v / _LOST_MISFIT_V)
        self._each.fade(MISFIT, kept, _CELL_MISFIT_V + slope_error_v * np.minimum(spread, 0.02))

    def _correct(self, block: Block) -> None:
        states, twin = self._states, self._twin
        self._follow_temperature(block)
        slow_v = sum(twin.pair_v, np.zeros_like(twin.soc))
        drop_v = twin.series_ohm * block.current_a + slow_v * (1.0 + states[SLOW])
        surprise_v = block.cell_v - (twin.emf_v - slow_v + drop_v + states[OFFSET] + states[MISFIT])

        # Near a bend in the curve its slope is in doubt, and so is what a difference in voltage says about charge.
        reach = np.clip(2.0 * np.sqrt(self._mean.variance(SOC)), 0.002, 0.02)
        above_v = (np.interp(twin.soc + reach, *self._ocv_table) - twin.ocv_v) / reach
        below_v = (twin.ocv_v - np.interp(twin.soc - reach, *self._ocv_table)) / reach
        bend_v = (above_v - below_v) * np.sqrt(from_mean(twin.soc) ** 2 + self._each.variance(SOC))

        # Where resistance changes fast with charge, as near empty, the drop lags it and a reading says little.
        grid, ohm_slope, ohm_steepness = self._ohm_slopes
        steep_v = drop_v * np.interp(twin.soc, grid, ohm_steepness) * _OHM_DOUBT_SOC

        slopes = np.ones_like(states)
        slopes[SOC] = (above_v + below_v) / 2 + drop_v * np.interp(twin.soc, grid, ohm_slope, left=0, right=0)
        slopes[FILL], slopes[OHM], slopes[SLOW] = 0.0, drop_v / states[OHM], slow_v
        mean_noise = _MEAN_NOISE_V**2 + block.noise_v**2 / (block.scans * twin.soc.shape[-1])
        mean_noise += pack_mean((above_v - below_v) * reach) ** 2 + pack_mean(steep_v) ** 2
        each_noise = max(_SCAN_NOISE_V, block.noise_v) ** 2 / block.scans + bend_v**2 + steep_v**2
        factor = states[OHM].copy()
        states += self._mean.update(pack_mean(slopes), pack_mean(surprise_v), mean_noise, MISFIT)
        states += from_mean(self._each.update(slopes, from_mean(surprise_v), each_noise, MISFIT))
        for state, (low, high) in ((FILL, _FILL_BOUNDS), (OHM, _OHM_BOUNDS), (SLOW, _SLOW_BOUNDS)):
            states[state] = np.minimum(np.maximum(states[state], low), high)
        self._forget(np.abs(pack_mean(states[MISFIT])) - _MEAN_MISFIT_V / 2)

        twin.soc, twin.resistance_factor = states[SOC].copy(), states[OHM].copy()
        twin.capacity_ah = self._cell.capacity_ah / states[FILL]
        twin.pair_v = [volts * (states[OHM] / factor) for volts in twin.pair_v]
        twin.refresh()

    def _forget(self, misfit_v: Floats) -> None:
        """A growing misfit shows that the capacities learned so far rested on a wrong curve."""
        grown_v = np.maximum(misfit_v - np.maximum(self._lost_v, _FITS_V), 0.0)
        self._lost_v = np.maximum(self._lost_v, misfit_v)
        kept = np.exp(-grown_v / _LOST_MISFIT_V)
        self._states[FILL] -= (1.0 - kept) * from_mean(self._states[FILL])
        self._each.fade(FILL, kept, FILL_PRIOR_SD)

    def _follow_room(self, block: Block) -> None:
        rise_k = pack_mean(self._sensors.to_cells(block.temp_c) - self._first_c)
        self._room.update(rise_k, block.noise_k / (block.scans * block.temp_c.shape[-1]) ** 0.5)
        self._twin.ambient_c = self._first_c + self._room.room_k

    def _follow_temperature(self, block: Block) -> None:
        """Sensors fix the mean of their cells; the model, knowing each resistance, says which of those is warmer."""
        twin, sensors = self._twin, self._sensors
        error_k = sensors.to_cells(block.temp_c - sensors.to_sensors(twin.temp_c))
        # If the model heats or cools a sensor's cells wrongly, it does so in proportion to each one's rise.
        weight = np.maximum(twin.temp_c - self._first_c - self._room.drift_k, 0.0) + 1.0
        error_k *= weight / sensors.to_cells(sensors.to_sensors(weight))
        # Noisy sensors are averaged over several blocks, or the noisiest would set the current.
        error_k *= _TRUSTED_NOISE_K / max(block.noise_k / block.scans**0.5, _TRUSTED_NOISE_K)
        if block.dt_s > 0:
            error_w = error_k * (self._cell.heat_capacity_j_per_k / block.dt_s)
            share = -np.expm1(-block.dt_s / _HEAT_MEMORY_S)
            self._unmodelled_w = self._unmodelled_w + share * (error_w - self._unmodelled_w)
        twin.temp_c = twin.temp_c + error_k
        twin.refresh()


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
