"""Slow checks for a cell that warms or drains by itself.

Both compare changes, so that a sensor's offset drops out, and compare each with the pack's median, so that whatever
the room or the current does to all cells drops out too.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from bms.control.limits import name_sensor
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from models.base import Floats

BLOCK_S = 30.0
WARMING_BLOCKS = 10
WARMING_K = 1.5
# An inner cell's poorer cooling may add this share of the rise that the current explains.
WARMING_SHARE = 0.35
_STEP_C_RATE = 0.04
_PRIOR_STEP_V = 0.005
QUIET_C_RATE = 0.015
SETTLE_S = 1200.0
DRAIN_V = 0.003
# Loss at up to this rate, or half the bleed's, is let pass.
HARMLESS_C_RATE = 0.001
_AT_REST_V_PER_S = 0.012 / 3600
_NEW_TREND_SHARE = 0.05
_SLOPE_SOC = 0.005


class _Block(NamedTuple):
    """The means of half a minute's scans. `ohmic_k` is what the current would add to an uncooled model cell."""

    span_s: float
    cell_v: Floats
    temp_c: Floats
    current_a: float
    bleed_share: Floats
    ohmic_k: float


class Leaks:
    """Sees every good scan, in every state."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._samples: list[Sample] = []
        self._start_s: float | None = None
        self._blocks: deque[_Block] = deque(maxlen=WARMING_BLOCKS + 1)
        self._warm = np.zeros(len(settings.sensor_cells), dtype=bool)
        self._response_v2 = np.full(settings.cells, _PRIOR_STEP_V**2)
        self._quiet_s = self._trend_v_per_s = 0.0
        self._deficit_v = self._bleed_worth_v = np.zeros(settings.cells)

    def check(self, time_s: float, sample: Sample, *, in_charge: bool) -> Finding | None:
        """Take in one good scan. Warmth counts only in a charge: a pack at rest may be handled, or lie in the sun."""
        self._start_s = time_s if self._start_s is None else self._start_s
        self._samples.append(sample)
        if (span_s := time_s - self._start_s) < BLOCK_S:
            return None
        samples, self._samples, self._start_s = self._samples, [], time_s
        block = self._digest(span_s, samples)
        if span_s > 2 * BLOCK_S or not np.isfinite(block.temp_c).all():
            self._blocks.clear()
            self._quiet_s = 0.0
            return None
        self._blocks.append(block)
        if len(self._blocks) < 2:
            return None
        warming, draining = self._check_warming(), self._check_draining(self._blocks[-2], block)
        return warming if warming and in_charge else draining

    def _digest(self, span_s: float, samples: list[Sample]) -> _Block:
        _, cell_v, temp_c, current_a, _, bleed, *_ = (np.array(column) for column in zip(*samples, strict=True))
        cell = self._settings.cell
        # How each cell answers a step of current, against the mean cell, is its share of the resistance and the heat.
        steps_v = np.diff(cell_v, axis=0)[np.abs(np.diff(current_a)) > _STEP_C_RATE * cell.capacity_ah]
        self._response_v2 = self._response_v2 + steps_v.mean(axis=1) @ steps_v
        coldest_c = float(np.clip(temp_c.min(), 0.0, self._settings.limits.cutoff_c))
        ohm = float(cell.total_ohm(samples[-1].soc.mean(), coldest_c))
        ohmic_k = float(np.square(current_a).mean()) * ohm * span_s / cell.heat_capacity_j_per_k
        with np.errstate(invalid="ignore"):  # A sensor may have been both open and shorted.
            return _Block(span_s, cell_v.mean(0), temp_c.mean(0), float(current_a.mean()), bleed.mean(0), ohmic_k)

    def _check_warming(self) -> Finding | None:
        first, *later = self._blocks
        rise_k = later[-1].temp_c - first.temp_c
        usual_k = max(float(np.median(rise_k)), 0.0)
        if rise_k.max() <= usual_k + WARMING_K:
            self._warm[:] = False
            return None
        heat_k = max(usual_k, sum(block.ohmic_k for block in later))
        response = np.array([self._response_v2[np.array(cells) - 1].mean() for cells in self._settings.sensor_cells])
        factor = np.maximum(response / np.median(response), 1.0)
        limit_k = usual_k + (factor - 1.0) * heat_k + np.hypot(WARMING_K, WARMING_SHARE * factor * heat_k)
        # Twice running, which also leaves anything quick to be named as fast heating.
        was_warm, self._warm = self._warm, rise_k > limit_k
        if not (warm := was_warm & self._warm).any():
            return None
        index = int(np.where(warm, rise_k, 0.0).argmax())
        gain_v = later[-1].cell_v - first.cell_v
        cell = min(self._settings.sensor_cells[index], key=lambda cell: gain_v[cell - 1])
        sensor, _ = name_sensor(index, self._settings)
        message = (
            f"{sensor} warmed by {rise_k[index]:.1f} K and the others by {usual_k:.1f} K: "
            f"look for a short inside cell {cell} or one beside it, or a bad joint"
        )
        return Finding("internal-short", message, cell, float(rise_k[index]), float(limit_k[index]))

    def _check_draining(self, before: _Block, block: _Block) -> Finding | None:
        """Add up each cell's loss of voltage beyond what current, bleed and its fellows account for (a CUSUM test)."""
        settings, cell = self._settings, self._settings.cell
        if block.current_a > QUIET_C_RATE * cell.capacity_ah:
            self._quiet_s = self._trend_v_per_s = 0.0
            return None
        soc, bleed_a = cell.soc_at(block.cell_v), settings.full_v / settings.bleed_ohm
        slope_v = (cell.ocv_at(soc + _SLOPE_SOC) - cell.ocv_at(soc - _SLOPE_SOC)) / (2 * _SLOPE_SOC)
        v_per_a = slope_v * block.span_s / 3600.0 / cell.capacity_ah
        lost_v = (block.current_a - block.bleed_share * bleed_a) * v_per_a - (block.cell_v - before.cell_v)
        common_v = float(np.median(lost_v))
        self._trend_v_per_s += _NEW_TREND_SHARE * (common_v / block.span_s - self._trend_v_per_s)
        self._quiet_s += block.span_s
        # While the whole pack relaxes, or feeds a load that we cannot see, its cells part for innocent reasons.
        if self._quiet_s < SETTLE_S or abs(self._trend_v_per_s) > _AT_REST_V_PER_S:
            self._deficit_v = self._bleed_worth_v = np.zeros(settings.cells)
            return None
        pass_a = max(bleed_a / 2, block.current_a / 2, HARMLESS_C_RATE * cell.capacity_ah) + block.bleed_share * bleed_a
        pass_v = pass_a * v_per_a + abs(self._trend_v_per_s) * block.span_s
        self._deficit_v = np.maximum(self._deficit_v + lost_v - common_v - pass_v, 0.0)
        self._bleed_worth_v = np.where(self._deficit_v > 0, self._bleed_worth_v + bleed_a * v_per_a, 0.0)
        index = int(self._deficit_v.argmax())
        deficit_v = float(self._deficit_v[index])
        # Switching the bleed moves a cell's voltage by itself.
        limit_v = DRAIN_V + 2 * bleed_a * float(cell.total_ohm(soc[index]))
        if deficit_v <= limit_v:
            return None
        self._quiet_s = 0.0
        lost = f"cell {index + 1} has lost {deficit_v * 1000:.1f} mV more than the others and its bleed explain"
        if deficit_v <= self._bleed_worth_v[index]:
            advice = "its bleed switch may be stuck on, and will drain it: unplug the monitor"
            return Finding("bleed-stuck", f"{lost}; {advice}", index + 1, deficit_v, limit_v)
        return Finding("internal-short", f"{lost}; it is draining itself", index + 1, deficit_v, limit_v)
