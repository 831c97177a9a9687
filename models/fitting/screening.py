"""Cutting records into parts that can each be placed by one count of charge, and choosing which parts to fit."""

from itertools import pairwise

import numpy as np

from models.base import Floats
from models.fitting.trace import REST_C_RATE, ROOM_C, Rows, Trace

_LEAP_V = 0.025
_LEAP_RATIO = 5.0
_COUNTED_SOC = 0.005
_LEG_SOC = 0.3
_FURTHER_K = 10.0
_LEAST_PART_ROWS = 3


def split(trace: Trace) -> list[Trace]:
    """Split a trace where tests were pasted together, and a slow test after each cycle.

    Over the days that a slow cycle takes, a small error of current or a top-up that was not logged adds up.
    """
    parts = _cut(trace, _voltage_jumps(trace))
    return [cycle for part in parts for cycle in (_cut(part, _turning_rows(part)[1::2]) if part.slow else [part])]


def needless_slow_tests(traces: list[Trace]) -> list[Trace]:
    """Slow tests that could only blur the curve, of which the model has one for all temperatures.

    They lie far from room temperature, or repeat a cycle of the same file that passed more charge, as warm ones do.
    """
    slow = [trace for trace in traces if trace.slow and not trace.has_pulses]
    far = off_temperature(traces)
    kept: list[Trace] = []
    for trace in sorted(slow, key=lambda trace: -_passed_ah(trace).sum()):
        needed_ah = _passed_ah(trace) - _LEG_SOC * trace.rated_ah
        if trace not in far and not any(k.name == trace.name and (_passed_ah(k) > needed_ah).all() for k in kept):
            kept.append(trace)
    return [trace for trace in slow if trace not in kept]


def off_temperature(traces: list[Trace]) -> list[Trace]:
    """Traces much further from room temperature than another that covers most of the curve."""
    distance_k = {trace: abs(trace.typical_c - ROOM_C) for trace in traces if trace.has_temperature}
    wide_k = [kelvin for trace, kelvin in distance_k.items() if np.ptp(trace.net_ah) > 0.5 * trace.rated_ah]
    nearest_k = min(wide_k, default=np.inf)
    return [trace for trace, kelvin in distance_k.items() if kelvin >= nearest_k + _FURTHER_K]


def _passed_ah(trace: Trace) -> Floats:
    """The charge that went in, and that which came out."""
    moved_ah = np.diff(trace.net_ah)
    return np.array([moved_ah.clip(0).sum(), (-moved_ah).clip(0).sum()])


def _cut(trace: Trace, rows: Rows) -> list[Trace]:
    spans = pairwise([0, *rows.tolist(), len(trace.time_s)])
    return (
        [trace.part(first, stop) for first, stop in spans if stop - first >= _LEAST_PART_ROWS] if len(rows) else [trace]
    )


def _voltage_jumps(trace: Trace) -> Rows:
    """Rows at which the voltage moves to a new level, with neither a change of current nor any charge to explain it."""
    move_v = np.abs(np.diff(trace.voltage_v))
    if len(move_v) < 5:
        return np.empty(0, np.intp)
    around_v = np.lib.stride_tricks.sliding_window_view(np.pad(move_v, 2), 5)[:, [0, 1, 3, 4]].max(axis=1)
    # The voltage may be logged a row or two away from the current that moved it.
    stepped = np.convolve(np.abs(np.diff(trace.current_a)) > REST_C_RATE * trace.rated_ah, np.ones(5), "same") > 0
    counted = np.abs(np.diff(trace.net_ah)) > _COUNTED_SOC * trace.rated_ah
    # Across a long pause in the log, a cell relaxes.
    paused = (trace.dt_s[1:] > 5 * trace.dt_s[:-1]) & (move_v < 4 * _LEAP_V)
    return np.flatnonzero((move_v > np.maximum(_LEAP_V, _LEAP_RATIO * around_v)) & ~stepped & ~counted & ~paused) + 1


def _turning_rows(trace: Trace) -> Rows:
    """The last row before each change between a long discharge and a long charge."""
    soc, turns, way, furthest = (trace.net_ah / trace.rated_ah).tolist(), [], 0.0, 0
    for row, now in enumerate(soc):
        moved = now - soc[furthest]
        if way and moved * way >= 0:
            furthest = row
        elif abs(moved) > _LEG_SOC:
            turns += [furthest] if way else []
            way, furthest = np.sign(moved), row
    return np.array(turns, dtype=np.intp)
