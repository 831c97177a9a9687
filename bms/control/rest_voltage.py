"""The voltage at which each cell would rest, and how far that figure may be out.

The file's circuit gives the drop that our own current causes, scaled by how each cell answers a step. Polarisation of
unknown origin, as after a discharge elsewhere, shows only as drift at rest.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from bms.control.settings import Settings
from models.base import Checked, Flags, Floats

# What a discharge at 2C leaves in an 18650 energy cell. It is assumed until the pack has been watched at rest.
UNKNOWN_POLARISATION_V = 0.2
# A step of current measures the fast part of the drop. The slow part is only assumed to scale with it.
_SERIES_ERROR_SHARE = 0.25
_PAIR_ERROR_SHARE = 0.6
# A step must move the voltage by several times a block's noise, and the current must be steady on both sides of it.
_LEAST_STEP_V = 0.015
_UNSTEADY_SHARE = 0.3
# This much of an unknown polarisation may relax during a step, and would pass for resistance.
_RELAXED_IN_STEP_SHARE = 0.2
_OLD_STEP_WEIGHT = 0.5
_RESISTANCE_FACTOR_BOUNDS = (0.1, 20.0)
_REST_C_RATE = 0.002
# Drift is measured over this span: long enough for 4 mV of noise, and short beside the slowest relaxation.
_DRIFT_WINDOW_S = (20.0, 180.0)
# A third of the converter's step, which quiet readings can hide.
_RESOLUTION_V = 0.0002
# Real cells relax for minutes, whatever pairs their file has.
_SLOWEST_TAU_BOUNDS_S = (400.0, 1500.0)
_FADING_TAUS = 1.5
# Until the fast relaxation has left the window, the slope bounds what is to come but greatly overstates it.
_FAST_RELAXATION_S = 300.0


class Block(NamedTuple):
    """The means of some seconds of scans.

    `rest_v` is within `error_v` of the truth, plus the relaxation's error. `noise_v` is that on the mean of `cell_v`.
    """

    time_s: float
    cell_v: Floats
    temp_c: Floats
    current_a: float
    bleed_share: Floats
    rest_v: Floats
    drop_v: Floats
    error_v: Floats
    noise_v: float


class RestVoltageState(Checked):
    """What `RestVoltage` carries into a run."""

    pair_v: tuple[float, ...]
    resistance_factor: tuple[float, ...]
    relaxation_v: float
    relaxation_error_v: float


class _StepEdge(NamedTuple):
    cell_v: Floats
    model_drop_v: float
    current_a: float
    current_span_a: float


class RestVoltage:
    """`relaxation_v` is how far the mean cell has yet to rise for reasons other than our own current."""

    def __init__(self, settings: Settings, state: RestVoltageState | None = None) -> None:
        self._cell = cell = settings.cell
        self._pair_v = list(state.pair_v) if state else [0.0] * len(cell.pairs)
        self.resistance_factor = np.array(state.resistance_factor) if state else np.ones(settings.cells)
        self.relaxation_v = state.relaxation_v if state else 0.0
        self.relaxation_error_v = state.relaxation_error_v if state else UNKNOWN_POLARISATION_V
        slowest_s = max((max(pair.tau_s.values) for pair in cell.pairs), default=0.0)
        self._slowest_s = float(np.clip(slowest_s, *_SLOWEST_TAU_BOUNDS_S))
        self._series_ohm, self._mean_factor = 0.0, float(self.resistance_factor.mean())
        self._pairs: list[tuple[float, float]] = []
        self._scans: list[tuple[Floats, Floats, float, Flags, float]] = []
        self._at_rest: deque[tuple[float, float]] = deque()
        self._edges: deque[_StepEdge] = deque(maxlen=2)
        self._step_weight_v2, self._flowed_s = 0.0, math.inf

    def saved(self) -> RestVoltageState:
        """Enough to go on from."""
        return RestVoltageState(
            pair_v=tuple(self._pair_v),
            resistance_factor=tuple(self.resistance_factor.tolist()),
            relaxation_v=self.relaxation_v,
            relaxation_error_v=self.relaxation_error_v,
        )

    def add(self, time_s: float, dt_s: float, cell_v: Floats, temp_c: Floats, current_a: float, bleed: Flags) -> None:
        """Take in one scan, and the current since the one before."""
        for index, (ohm, tau_s) in enumerate(self._pairs):
            self._pair_v[index] += (ohm * current_a - self._pair_v[index]) * -math.expm1(-dt_s / tau_s)
        pairs_v = sum(self._pair_v)
        kept = math.exp(-dt_s / (_FADING_TAUS * self._slowest_s))
        self.relaxation_v, self.relaxation_error_v = kept * self.relaxation_v, kept * self.relaxation_error_v
        self._scans.append((cell_v, temp_c, current_a, bleed, pairs_v))
        if abs(current_a) > _REST_C_RATE * self._cell.capacity_ah or self._flowed_s == math.inf:
            self._flowed_s = time_s
            self._at_rest.clear()
        else:
            self._at_rest.append((time_s, sum(cell_v.tolist()) / len(cell_v) - self._mean_factor * pairs_v))

    def close_block(self, time_s: float, soc: Floats, moved_v: Floats | float, noise_v: float) -> Block:
        """Digest the scans since the last block. `moved_v` is how far the count has moved the curve since then."""
        volts, temps_c, currents_a, bleeds, pairs_v = zip(*self._scans, strict=True)
        count, self._scans = len(volts), []
        cell_v, current_a, slow_v = np.mean(volts, axis=0), sum(currents_a) / count, sum(pairs_v) / count
        with np.errstate(invalid="ignore"):  # A sensor may have been both open and shorted.
            temp_c = np.mean(temps_c, axis=0)
        self._read_circuit(float(soc.mean()), temp_c)
        fast_v = self._series_ohm * current_a
        self._measure_step(_StepEdge(cell_v, fast_v + slow_v, current_a, max(currents_a) - min(currents_a)), moved_v)
        self._measure_drift(time_s)
        drop_v = self.resistance_factor * (fast_v + slow_v)
        error_v = self.resistance_factor * (_SERIES_ERROR_SHARE * abs(fast_v) + _PAIR_ERROR_SHARE * abs(slow_v))
        rest_v = cell_v - drop_v + self.relaxation_v
        noise_v /= math.sqrt(count * len(cell_v))
        return Block(time_s, cell_v, temp_c, current_a, np.mean(bleeds, axis=0), rest_v, drop_v, error_v, noise_v)

    def _read_circuit(self, soc: float, temp_c: Floats) -> None:
        sound_c = [one_c for one_c in temp_c.tolist() if -40 < one_c < 100]
        mean_c = sum(sound_c) / len(sound_c) if sound_c else 25.0
        self._series_ohm = float(self._cell.series.at(soc, mean_c))
        self._pairs = [(float(pair.at(soc, mean_c)), float(pair.tau_s.at(soc))) for pair in self._cell.pairs]

    def _measure_step(self, after: _StepEdge, moved_v: Floats | float) -> None:
        """Compare blocks that lie two apart, so that a ramp, or a supply that reports it late, falls between them."""
        edges = [edge._replace(cell_v=edge.cell_v + moved_v) for edge in self._edges] or [after] * 2
        self._edges.extend((edges[-1], after))
        before = edges[0]
        step_v = after.model_drop_v - before.model_drop_v
        steady = after.current_span_a + before.current_span_a < _UNSTEADY_SHARE * abs(
            after.current_a - before.current_a
        )
        if steady and abs(step_v) > _LEAST_STEP_V + _RELAXED_IN_STEP_SHARE * self.relaxation_error_v:
            self._step_weight_v2 = _OLD_STEP_WEIGHT * self._step_weight_v2 + step_v**2
            factor = np.clip((after.cell_v - before.cell_v) / step_v, *_RESISTANCE_FACTOR_BOUNDS)
            share = step_v**2 / self._step_weight_v2
            self.resistance_factor = self.resistance_factor + share * (factor - self.resistance_factor)
            self._mean_factor = float(self.resistance_factor.mean())
            self._at_rest.clear()

    def _measure_drift(self, now_s: float) -> None:
        """A relaxing voltage has its slope times its time constant still to go, or less if faster parts add to it."""
        shortest_s, longest_s = _DRIFT_WINDOW_S
        while self._at_rest and now_s - self._at_rest[0][0] > longest_s:
            self._at_rest.popleft()
        if len(self._at_rest) < 3 or (span_s := now_s - self._at_rest[0][0]) < shortest_s:
            return
        times_s, volts = np.array(self._at_rest).T
        times_s = times_s - times_s.mean()
        spread_s2 = float(times_s @ times_s)
        slope_v_per_s = float(times_s @ volts) / spread_s2
        noise_v = float(np.diff(volts).std()) / math.sqrt(2)
        to_go_s = self._slowest_s * math.exp(-span_s / 2 / self._slowest_s)
        to_go_v = min(max(slope_v_per_s * to_go_s, -UNKNOWN_POLARISATION_V), UNKNOWN_POLARISATION_V)
        unseen_v = (2 * noise_v / math.sqrt(spread_s2) + _RESOLUTION_V / span_s) * to_go_s
        known_v = abs(self.relaxation_v) + self.relaxation_error_v
        clear = abs(to_go_v) > unseen_v and now_s - self._flowed_s >= _FAST_RELAXATION_S
        relaxation_v = to_go_v if clear else 0.0
        # Real cells relax more slowly than their files, so up to twice as much may be left.
        error_v = 2 * abs(to_go_v) - abs(relaxation_v) + unseen_v
        if error_v < self.relaxation_error_v or abs(to_go_v) - unseen_v > known_v:
            self.relaxation_v, self.relaxation_error_v = relaxation_v, error_v
