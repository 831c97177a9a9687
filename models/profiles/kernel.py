"""The equations of `models.dynamics`, compiled to run many staged charges side by side.

Charges go `LANES` at a time through loops with no call, search or early exit in them, which the compiler turns into
vector instructions. What is irregular (a new stage, a new piece of the curves) happens between steps, lane by lane.
The constants are repeated here because numba's cache notices changes to this file only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from models.base import Floats

LANES = 16
CURVES = 11
OCV, HALF_WIDTH, ENTROPIC, SERIES, FIRST_PAIR, SECOND_PAIR = 0, 1, 2, 3, 5, 8
"""Rows of the curve table. A resistance is ohms then activation; a pair has its time constant after those."""
LIMIT, LIMIT_PER_K = CURVES, CURVES + 1
"""Two more rows in each lane: the cell's largest current at the cold end of the lane's band, and its slope."""

TOTALS = ("duration_s", "end_soc", "loss_j", "energy_j", "peak_c", "peak_v", "derating_a", "stages_done")
TRACED = ("time_s", "current_a", "voltage_v", "temp_c", "soc")

_ZERO_CELSIUS_K = 273.15
_REFERENCE_K = 298.15
_CAUTIOUS_SHARE, _CAUTIOUS_FROM_S = 0.7, 1.0
_SHORTEST_STEP_S = 0.01
_STATE = (
    *("wanted_a", "until_v", "until_soc", "hold_v", "stage", "running", "ended", "piece", "piece_start", "piece_end"),
    *("time_s", "soc", "temp_c", "first_v", "second_v", "hysteresis", "current_a", "voltage_v", "step_s"),
    *("series_ohm", "first_ohm", "second_ohm", "emf_v", "loss_j", "energy_j", "peak_c", "peak_v", "derating_a"),
    *("band_start_c", "band_end_c"),
)
# One record rather than many arrays: fixed offsets prove to the compiler that nothing overlaps.
_BLOCK = np.dtype(
    [(name, float, (LANES,)) for name in _STATE]
    + [(name, float, ((CURVES + 2) * LANES,)) for name in ("value", "slope")]
)


class Constants(NamedTuple):
    """What every charge of a batch shares."""

    start_soc: float
    ambient_c: float
    step_s: float
    horizon_s: float
    capacity_as: float
    heat_capacity_j_per_k: float
    cooling_w_per_k: float
    hysteresis_rate: float
    max_a: float
    precharge_a: float
    precharge_below_v: float
    cold_zero_c: float
    cold_full_c: float
    hot_full_c: float
    hot_zero_c: float


class Curves(NamedTuple):
    """Each curve's value and slope at `knots` of SOC, the last of which no charge reaches.

    After the first `CURVES` columns comes the cell's largest current at each of `temps_c`.
    """

    knots: Floats
    values: Floats
    slopes: Floats
    temps_c: Floats


def new_blocks(charges: int) -> Any:
    """Zeroed working memory for `run_blocks`, aligned so that no vector straddles two cache lines."""
    size = -(-charges // LANES) * _BLOCK.itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(_BLOCK)


_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nnan", "nsz"}}
_inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(forceinline=True, **_OPTIONS)


def _cached(function: Callable[..., None]) -> Callable[..., None]:
    compiled: Callable[..., None]
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile on each run.
        compiled = numba.njit(**_OPTIONS)(function)
    return compiled


@_inlined
def _exp(x: float) -> float:
    """exp(x/64) by its series, to the 64th power: unlike libm's, it vectorises. Within 1e-9 for |x| < 6."""
    x = max(x, -40.0) / 64.0
    y = 1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    y *= y
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@_inlined
def _relax(value: float, settled: float, time_constants: float) -> Any:
    return value + (settled - value) * (1.0 - _exp(-time_constants))


@_inlined
def _curve(b: Any, row: int, j: int) -> Any:
    return b.value[row * LANES + j] + b.slope[row * LANES + j] * (b.soc[j] - b.piece_start[j])


@_inlined
def _refresh(b: Any) -> None:
    """Recompute the values that depend on the state of charge and the temperature."""
    for j in range(LANES):
        coldness = 1.0 / (b.temp_c[j] + _ZERO_CELSIUS_K) - 1.0 / _REFERENCE_K
        b.series_ohm[j] = _curve(b, SERIES, j) * _exp(_curve(b, SERIES + 1, j) * coldness)
        b.first_ohm[j] = _curve(b, FIRST_PAIR, j) * _exp(_curve(b, FIRST_PAIR + 1, j) * coldness)
        b.second_ohm[j] = _curve(b, SECOND_PAIR, j) * _exp(_curve(b, SECOND_PAIR + 1, j) * coldness)
        b.emf_v[j] = _curve(b, OCV, j) + b.first_v[j] + b.second_v[j] + _curve(b, HALF_WIDTH, j) * b.hysteresis[j]


@_inlined
def _govern(b: Any, c: Constants) -> None:
    """Choose the current, and the length of the step: short where a stage is about to end, zero where it has."""
    for j in range(LANES):
        # Dividing by the whole resistance keeps a voltage hold from oscillating, however fast the RC pairs are.
        read_v = b.emf_v[j] + b.series_ohm[j] * b.current_a[j]
        holding_a = b.current_a[j] + (b.hold_v[j] - read_v) / (b.series_ohm[j] + b.first_ohm[j] + b.second_ohm[j])
        amps = min(b.wanted_a[j], holding_a)
        amps = min(amps, c.precharge_a) if read_v < c.precharge_below_v else amps
        warmth = (b.temp_c[j] - c.cold_zero_c) / (c.cold_full_c - c.cold_zero_c)
        allowed_a = c.max_a * min(warmth, (c.hot_zero_c - b.temp_c[j]) / (c.hot_zero_c - c.hot_full_c))
        table_a = _curve(b, LIMIT, j) + _curve(b, LIMIT_PER_K, j) * (b.temp_c[j] - b.band_start_c[j])
        allowed_a = min(allowed_a, table_a)
        b.derating_a[j] = max(b.derating_a[j], amps - allowed_a)
        amps = max(min(amps, allowed_a, c.max_a), 0.0)
        volts = b.emf_v[j] + b.series_ohm[j] * amps

        # Ending a stage between steps keeps time and loss smooth in the currents, which a search needs.
        left_v, left_soc = b.until_v[j] - volts, b.until_soc[j] - b.soc[j]
        to_voltage_s = max(left_v * b.step_s[j] / max(volts - b.voltage_v[j], 1e-30), _SHORTEST_STEP_S)
        # A bend in the curve can bring the voltage sooner than its slope says, so a long step stops short of it.
        to_voltage_s = min(to_voltage_s, max(_CAUTIOUS_SHARE * to_voltage_s, _CAUTIOUS_FROM_S))
        step_s = min(c.step_s, left_soc * c.capacity_as / max(amps, 1e-30))
        step_s = min(step_s, to_voltage_s) if b.step_s[j] > 0.0 else step_s
        running = b.running[j] > 0.0
        ended = running & ((left_v < 1e-8) | (left_soc < 1e-12) | (b.time_s[j] >= c.horizon_s))
        b.step_s[j], b.ended[j] = step_s if running & (not ended) else 0.0, 1.0 if ended else 0.0
        b.current_a[j], b.voltage_v[j], b.peak_v[j] = amps, volts, max(b.peak_v[j], volts)


@_inlined
def _has_left_piece(b: Any, j: int) -> Any:
    return (b.soc[j] >= b.piece_end[j]) | (b.temp_c[j] < b.band_start_c[j]) | (b.temp_c[j] >= b.band_end_c[j])


@_inlined
def _advance(b: Any, c: Constants) -> int:
    """Take the step. Counts the lanes that have ended a stage or left their piece of the curves."""
    waiting = 0
    for j in range(LANES):
        amps, step_s = b.current_a[j], b.step_s[j]
        loss_w = amps * (b.voltage_v[j] - _curve(b, OCV, j))
        heat_w = loss_w + amps * (b.temp_c[j] + _ZERO_CELSIUS_K) * _curve(b, ENTROPIC, j)
        settled_c, cooling_per_s = c.ambient_c + heat_w / c.cooling_w_per_k, c.cooling_w_per_k / c.heat_capacity_j_per_k
        b.temp_c[j] = _relax(b.temp_c[j], settled_c, step_s * cooling_per_s)
        b.first_v[j] = _relax(b.first_v[j], b.first_ohm[j] * amps, step_s / _curve(b, FIRST_PAIR + 2, j))
        b.second_v[j] = _relax(b.second_v[j], b.second_ohm[j] * amps, step_s / _curve(b, SECOND_PAIR + 2, j))
        moved = amps * step_s / c.capacity_as
        b.hysteresis[j] = _relax(b.hysteresis[j], 1.0, c.hysteresis_rate * moved)
        b.soc[j] += moved
        b.time_s[j] += step_s
        b.loss_j[j] += loss_w * step_s
        b.energy_j[j] += amps * b.voltage_v[j] * step_s
        b.peak_c[j] = max(b.peak_c[j], b.temp_c[j])
        waiting += (b.ended[j] > 0.0) | _has_left_piece(b, j)
    return waiting


@_inlined
def _find_piece(b: Any, j: int, curves: Curves) -> None:
    knots, values, slopes, temps_c = curves
    piece, band = int(b.piece[j]), 0
    while b.soc[j] >= knots[piece + 1]:
        piece += 1
    b.piece[j], b.piece_start[j], b.piece_end[j] = piece, knots[piece], knots[piece + 1]
    for row in range(CURVES):
        b.value[row * LANES + j], b.slope[row * LANES + j] = values[piece, row], slopes[piece, row]
    while band + 2 < len(temps_c) and b.temp_c[j] >= temps_c[band + 1]:
        band += 1
    b.band_start_c[j], b.band_end_c[j] = temps_c[band], temps_c[band + 1]
    cold, warm, width_k = CURVES + band, CURVES + band + 1, temps_c[band + 1] - temps_c[band]
    b.value[LIMIT * LANES + j], b.slope[LIMIT * LANES + j] = values[piece, cold], slopes[piece, cold]
    b.value[LIMIT_PER_K * LANES + j] = (values[piece, warm] - values[piece, cold]) / width_k
    b.slope[LIMIT_PER_K * LANES + j] = (slopes[piece, warm] - slopes[piece, cold]) / width_k


@_inlined
def _begin_stage(b: Any, j: int, stages: Floats, charge: int) -> None:
    stage = int(b.stage[j])
    b.wanted_a[j], b.hold_v[j] = stages[charge, stage, 0], stages[charge, stage, 1]
    b.until_v[j], b.until_soc[j] = stages[charge, stage, 2], stages[charge, stage, 3]


@_cached
def run_blocks(
    blocks: Any,
    c: Constants,
    curves: Curves,
    stages: Floats,
    totals: Floats,
    trace: Floats,
) -> None:
    """Run `stages` (charge, stage, [amps, hold V, until V, until SOC]) and fill `totals` (charge, TOTALS).

    `trace` (step, TRACED) takes the first charge's steps, as far as it has room.
    """
    for index in range(len(blocks)):
        b, offset = blocks[index], index * LANES
        running = min(LANES, len(stages) - offset)
        for j in range(LANES):
            b.soc[j], b.temp_c[j], b.peak_c[j] = c.start_soc, c.ambient_c, c.ambient_c
            b.running[j], b.derating_a[j] = 1.0 if j < running else 0.0, -c.max_a
            _find_piece(b, j, curves)
            _begin_stage(b, j, stages, offset + min(j, running - 1))
        row = 0 if index == 0 else len(trace)
        while running:
            time_s, temp_c, soc = b.time_s[0], b.temp_c[0], b.soc[0]
            _refresh(b)
            _govern(b, c)
            waiting = _advance(b, c)
            if row < len(trace) and (b.step_s[0] > 0.0 or b.ended[0] > 0.0):
                trace[row, 0], trace[row, 1], trace[row, 2] = time_s, b.current_a[0], b.voltage_v[0]
                trace[row, 3], trace[row, 4] = temp_c, soc
                row += 1
            for j in range(LANES if waiting else 0):
                if _has_left_piece(b, j):
                    _find_piece(b, j, curves)
                if b.ended[j] == 0.0:
                    continue
                charge, in_time = offset + j, b.time_s[j] < c.horizon_s
                b.stage[j] += 1.0 if in_time else 0.0
                if in_time and b.stage[j] < stages.shape[1]:
                    _begin_stage(b, j, stages, charge)
                    continue
                totals[charge, 0], totals[charge, 1], totals[charge, 2] = b.time_s[j], b.soc[j], b.loss_j[j]
                totals[charge, 3], totals[charge, 4], totals[charge, 5] = b.energy_j[j], b.peak_c[j], b.peak_v[j]
                totals[charge, 6], totals[charge, 7] = b.derating_a[j], b.stage[j]
                b.running[j] = 0.0
                running -= 1
