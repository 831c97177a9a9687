"""Each cell's capacity and resistance, measured wherever a run takes the pack from one end towards the other.

The capacity is the charge counted between two turning points, over the share of the cell's curve that lies between its
open-circuit voltages there. Rests at both ends make it exact, and without them the uncertainty grows.
"""

import math
from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel

_BLOCK_S = 10.0
# A change of current beyond this between two scans starts a new block.
_STEP_C_RATE = 0.03
_LEAST_BLOCK_SCANS = 4
# A step of current shows the resistance if it should move the voltage by this much, which is 16 converter steps.
_LEAST_STEP_V = 0.01
# Near empty, real resistance rises in ways that few cell files describe, so steps there count for little.
_LOW_SOC, _LOW_WEIGHT = 0.15, 0.01
# The pack has turned once it has gone this far back, and a reading stands for the turn if it was taken this near it.
_TURN_SOC, _NEAR_TURN_SOC = 0.05, 0.01
_LEAST_SPAN_SOC = 0.4

# These are the assumed standard deviations. All but the first are relative.
_CHANNEL_SD_V = 0.002
_POLARISATION_SD = 0.25  # Of the voltage drop that the model works out.
_UNMEASURED_SD = 0.1  # Of the part of the curve that lies beyond the turning points.
_CURRENT_SD = 0.002
_RESISTANCE_SD = 0.05  # For how the resistance is split between the series part and the RC pairs.
# Real cells go on relaxing after the model's pairs have settled, by about this share of the drop, for about this long.
_SLOW_SHARE, _SLOW_S = 0.1, 1800.0


class Measurement(NamedTuple):
    """Each cell's capacity and resistance. The resistance is the steady one at half charge and 25 °C."""

    capacity_ah: Floats
    capacity_sd_ah: Floats
    resistance_ohm: Floats
    resistance_sd_ohm: Floats

    def as_lists(self) -> dict[str, list[float]]:
        """As plain JSON values."""
        return {name: values.round(7).tolist() for name, values in self._asdict().items()}


class _Block(NamedTuple):
    """The means of a few scans at one current. `position` is the string's net charge, as a share of the capacity."""

    position: float
    net_ah: Floats
    cell_v: Floats
    soc: float
    drop_v: float
    drop_sd_v: float
    hysteresis: float


class CapacityMeter:
    """Measures the cells from every good scan of one run, in memory that does not grow with the run."""

    def __init__(self, cell: CellModel, cells: int, bleed_ohm: float) -> None:
        self._cell, self._bleed_ohm = cell, bleed_ohm
        self._scans: list[tuple[Floats, Floats]] = []
        self._time_s = self._block_s = self._block_as = self._current_a = self._string_ah = 0.0
        self._bled_ah: Floats = np.zeros(cells)
        self._pair_a = [0.0] * len(cell.pairs)
        self._slow_a = self._hysteresis = 0.0
        self._response_v2: Floats = np.zeros(cells)
        self._expected_v2 = 0.0
        self._last: _Block | None = None
        self._start: _Block | None = None
        self._turn: _Block | None = None
        self._furthest = 0.0

    def add(
        self, time_s: float, cell_v: Floats, temp_c: Floats, current_a: float, bleed: Flags, soc: Floats
    ) -> Measurement | None:
        """`current_a` and `bleed` have held since the scan before. Returns a measurement when the pack has turned."""
        stepped = abs(current_a - self._current_a) > _STEP_C_RATE * self._cell.capacity_ah
        measured = self._end_block(bleed, soc) if self._scans and (stepped or self._block_s >= _BLOCK_S) else None
        dt_s, self._time_s, self._current_a = time_s - self._time_s, time_s, current_a
        self._block_s += dt_s
        self._block_as += current_a * dt_s
        self._scans.append((cell_v, temp_c))
        return measured

    def finish(self) -> Measurement | None:
        """The measurement since the last turn, if the pack has gone far enough for one."""
        start, turn, self._start = self._start, self._turn, self._turn
        if not (start and turn and self._expected_v2) or abs(turn.position - start.position) < _LEAST_SPAN_SOC:
            return None
        resistance_factor = np.maximum(self._response_v2 / self._expected_v2, 0.01)
        (start_soc, start_sd), (turn_soc, turn_sd) = (
            self._soc_of(start, resistance_factor),
            self._soc_of(turn, resistance_factor),
        )
        span_soc = (turn_soc - start_soc) * math.copysign(1.0, turn.position - start.position)
        if span_soc.min() < _LEAST_SPAN_SOC / 4:
            return None
        capacity_ah = np.abs(turn.net_ah - start.net_ah) / span_soc
        unmeasured = _UNMEASURED_SD * np.abs(1.0 - span_soc)
        share_sd = np.hypot(np.sqrt(start_sd**2 + turn_sd**2 + unmeasured**2) / span_soc, _CURRENT_SD)
        ohm = resistance_factor * self._cell.total_ohm(0.5)
        ohm_sd = ohm * math.hypot(_RESISTANCE_SD, _CHANNEL_SD_V / 2 / math.sqrt(self._expected_v2))
        # Older steps fade, so that a resistance that grows over the cycles shows.
        self._response_v2, self._expected_v2 = self._response_v2 / 4, self._expected_v2 / 4
        return Measurement(capacity_ah, capacity_ah * share_sd, ohm, ohm_sd)

    def _end_block(self, bleed: Flags, each_soc: Floats) -> Measurement | None:
        cell, scans, span_s, block_as = self._cell, self._scans, max(self._block_s, 1e-6), self._block_as
        self._scans, self._block_s, self._block_as = [], 0.0, 0.0
        current_a, soc = block_as / span_s, float(each_soc.mean())
        cell_v, temp_c = (np.add.reduce(column) / len(scans) for column in zip(*scans, strict=True))
        mean_c, moved_ah = float(temp_c.mean()), block_as / 3600.0
        self._string_ah += moved_ah
        self._bled_ah = self._bled_ah + bleed * cell_v * (span_s / 3600.0 / self._bleed_ohm)
        if not math.isfinite(mean_c):
            return None
        ohm = float(cell.series.at(soc, mean_c))
        drop_v = ohm * current_a
        for index, pair in enumerate(cell.pairs):
            settling, gap_a = span_s / float(pair.tau_s.at(soc)), self._pair_a[index] - current_a
            drop_v += float(pair.at(soc, mean_c)) * (current_a - gap_a * math.expm1(-settling) / settling)
            self._pair_a[index] = current_a + gap_a * math.exp(-settling)
        self._slow_a = current_a + (self._slow_a - current_a) * math.exp(-span_s / _SLOW_S)
        if cell.hysteresis:
            side, rate = math.copysign(1.0, moved_ah), cell.hysteresis.rate_per_soc / cell.capacity_ah
            self._hysteresis = side + (self._hysteresis - side) * math.exp(-rate * abs(moved_ah))
        if len(scans) < _LEAST_BLOCK_SCANS and self._last:
            return None
        string_ah = self._string_ah - moved_ah / 2
        sd_v = math.hypot(_POLARISATION_SD * drop_v, _SLOW_SHARE * ohm * self._slow_a)
        block = _Block(
            string_ah / cell.capacity_ah, string_ah - self._bled_ah, cell_v, soc, drop_v, sd_v, self._hysteresis
        )
        self._learn_resistance(block)
        return self._track_turning_points(block)

    def _learn_resistance(self, block: _Block) -> None:
        last, self._last = self._last, block
        if last is None or abs(expected_v := block.drop_v - last.drop_v) < _LEAST_STEP_V:
            return
        soc = self._cell.soc_at(last.cell_v - last.drop_v)
        filling_v = self._cell.ocv_at(soc + block.position - last.position) - self._cell.ocv_at(soc)
        weight = _LOW_WEIGHT if soc.min() < _LOW_SOC else 1.0
        self._response_v2 = self._response_v2 + weight * expected_v * (block.cell_v - last.cell_v - filling_v)
        self._expected_v2 += weight * expected_v**2

    def _track_turning_points(self, block: _Block) -> Measurement | None:
        """Keep the least polarised block at the start of this sweep, and at its far end."""
        start, turn, measured = self._start or block, self._turn or block, None
        self._start = start
        reach, furthest = abs(block.position - start.position), abs(self._furthest - start.position)
        if furthest <= _NEAR_TURN_SOC and block.drop_sd_v <= start.drop_sd_v:
            self._start = block
        if reach >= furthest:
            self._furthest = block.position
        elif abs(block.position - self._furthest) > _TURN_SOC:
            measured, self._furthest = self.finish(), block.position
        near = abs(block.position - self._furthest) <= _NEAR_TURN_SOC
        if near and (abs(turn.position - self._furthest) > _NEAR_TURN_SOC or block.drop_sd_v <= turn.drop_sd_v):
            self._turn = block
        return measured

    def _soc_of(self, block: _Block, resistance_factor: Floats) -> tuple[Floats, Floats]:
        """Each cell's state of charge from its open-circuit voltage, and its standard deviation."""
        cell, rest_v = self._cell, block.cell_v - resistance_factor * block.drop_v
        if cell.hysteresis:
            rest_v = rest_v - cell.hysteresis.half_width_v.at(block.soc) * block.hysteresis
        # Look two deviations each way, so that a plateau just beside the reading widens the uncertainty.
        reach_v = 2 * np.hypot(_CHANNEL_SD_V, resistance_factor * block.drop_sd_v)
        return cell.soc_at(rest_v), (cell.soc_at(rest_v + reach_v) - cell.soc_at(rest_v - reach_v)) / 4
