"""How the rest of a charge will go, given the state of each cell."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.cell import ZERO_CELSIUS_K, CellModel
from models.estimation.estimator import BLEED_DUTY
from models.estimation.state import PackState, from_mean, pack_mean

LOWEST_SOC = 0.985
# For a channel that reads high, and for the error in a cell's estimated drop.
_LOWEST_MARGIN_V = 0.003
_SHORT_OF_TAPER_V = 0.005
_BAND_SHARE = 0.99
_TOP_SOC = 0.03
_TRUST_READINGS_SOC = 0.05
_HEAT_HORIZON_S = 100.0
_BISECTIONS = 10
# A current that keeps the cap in a pack that cools this many times worse than its file is always allowed.
_WORST_COOLING = 8.0
_TABLE_POINTS = np.linspace(0.1, 0.9, 5)


@dataclass(frozen=True)
class Goal:
    """The end rule and the limits that a plan works within. `step_s` is the time between decisions."""

    cell: CellModel
    max_rise_k: Floats | float
    max_a: float
    end_a: float
    bleed_ohm: float
    full_v: float
    band_v: float = 0.010
    step_s: float = 60.0


class Outlook(NamedTuple):
    """Imbalance is counted in hours of bleeding. Figures for the whole pack have a last axis of one.

    `excess_h` is how far above the emptiest cell each would end with no more bleeding, and `excess_sd_h` its standard
    deviation. Bleeding every cell down to `level_h` meets the end rule soonest, in `bleed_h`. `cool_a` keeps the
    cap on the rise, and is never under `least_a`. `finish_v` is the mean reading after one step at the end current.
    """

    excess_h: Floats
    excess_sd_h: Floats
    level_h: Floats
    band_h: Floats
    bleed_h: Floats
    charge_h: Floats
    taper_h: Floats
    left_ah: Floats
    cool_a: Floats
    least_a: Floats
    finish_v: Floats
    ready: Flags


def look_ahead(state: PackState, goal: Goal) -> Outlook:
    """Project every cell to the end of the charge."""
    cell = goal.cell
    end_soc = float(cell.soc_at(goal.full_v))
    slope_v = float(goal.full_v - cell.ocv_at(end_soc - _TOP_SOC)) / _TOP_SOC
    capacity_ah = pack_mean(state.capacity_ah)
    _, ohm = _pairs_after(state, cell, np.inf)

    # Near the top the readings say more than any model, so a wrong model can delay the end but never prevent it.
    read_left = np.maximum(end_soc - pack_mean(cell.soc_at(state.rest_v)), 0.0)
    near = np.exp(-read_left / _TRUST_READINGS_SOC)
    left_ah = capacity_ah * (
        near * read_left + (1.0 - near) * np.maximum(end_soc - pack_mean(state.soc), read_left / 2)
    )
    unexplained_v = state.rest_v - cell.ocv_at(state.soc) - state.bias_v
    now_slope_v = (cell.ocv_at(pack_mean(state.soc) + 0.005) - cell.ocv_at(pack_mean(state.soc) - 0.005)) / 0.01
    top_v = (
        (near * now_slope_v + (1.0 - near) * slope_v) * state.soc
        + slope_v * left_ah / state.capacity_ah
        + state.bias_v
        + near * unexplained_v
        + goal.end_a * ohm
    )

    bled_v_per_h = slope_v * BLEED_DUTY * goal.full_v / goal.bleed_ohm / capacity_ah
    excess_h = (top_v - top_v.min(axis=-1, keepdims=True)) / bled_v_per_h
    band_h = _BAND_SHARE * goal.band_v / bled_v_per_h
    bleed_h = _bleed_hours(excess_h, band_h)
    taper_h = pack_mean(ohm) * capacity_ah / slope_v
    steady_a = _within_table(_sustained_a(state, goal, ohm, left_ah), state, goal, left_ah / capacity_ah)
    charge_h = hours_at(steady_a, left_ah, taper_h, goal.end_a)
    least_a = np.sqrt(cell.cooling_w_per_k * goal.max_rise_k / _WORST_COOLING / ohm.max(axis=-1, keepdims=True))
    finish_v, ready = _finish(state, goal, ohm)
    return Outlook(
        excess_h=excess_h,
        excess_sd_h=state.end_soc_sd * slope_v / bled_v_per_h,
        level_h=_level(excess_h, band_h, np.maximum(bleed_h, charge_h)),
        band_h=band_h,
        bleed_h=bleed_h,
        charge_h=charge_h,
        taper_h=taper_h,
        left_ah=left_ah,
        cool_a=np.maximum(_cool_a(state, goal), least_a),
        least_a=least_a,
        finish_v=finish_v,
        ready=ready,
    )


def hours_at(current_a: Floats, left_ah: Floats, taper_h: Floats, end_a: float) -> Floats:
    """A constant current, then a constant voltage under which it decays with the time constant `taper_h`."""
    knee_a = np.minimum(current_a, left_ah / taper_h)
    return np.asarray((left_ah - knee_a * taper_h) / current_a + taper_h * np.log(np.maximum(knee_a / end_a / 2, 1.0)))


def _bleed_hours(excess_h: Floats, band_h: Floats) -> Floats:
    """The ends must come within two bands of each other, and the mean within one of the emptiest."""
    hours = np.maximum(excess_h.max(axis=-1, keepdims=True) - 2.0 * band_h, 0.0)
    # Newton's method on a convex, piecewise linear function never overshoots.
    for _ in range(4):
        over_h = np.maximum(pack_mean(np.maximum(excess_h - hours, 0.0)) - band_h, 0.0)
        hours = hours + over_h / np.maximum(pack_mean((excess_h > hours) * 1.0), 1e-9)
    return np.asarray(hours)


def _level(excess_h: Floats, band_h: Floats, hours: Floats) -> Floats:
    """Bleed no further than leaves the mean midway between the ends: a higher mean reaches the end rule sooner."""
    floor_h = excess_h - hours
    high = np.maximum(floor_h.max(axis=-1, keepdims=True), band_h / 2)
    wanted_h, low = np.maximum(high, band_h) / 2, np.zeros_like(high)
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        over = pack_mean(np.minimum(excess_h, np.maximum(floor_h, level))) > wanted_h
        low, high = np.where(over, low, level), np.where(over, level, high)
    return np.asarray(low)


def _sustained_a(state: PackState, goal: Goal, ohm: Floats, left_ah: Floats) -> Floats:
    """The steady current that would spend the rise that is left, and what cooling carries off, on the charge left."""
    cell, worst_ohm = goal.cell, ohm.max(axis=-1, keepdims=True)
    spare_k = np.maximum(goal.max_rise_k - state.rise_k.max(axis=-1, keepdims=True), 0.0)
    stored_a = cell.heat_capacity_j_per_k * spare_k / (3600.0 * np.maximum(left_ah, 1e-6) * worst_ohm) / 2
    # Entropic heat can cool a pack under its start, by more than a small cap.
    cooled_w = cell.cooling_w_per_k * np.maximum(goal.max_rise_k - spare_k / 2, 0.0)
    return np.asarray(np.minimum(stored_a + np.sqrt(stored_a**2 + cooled_w / worst_ohm), goal.max_a))


def _within_table(current_a: Floats, state: PackState, goal: Goal, left_soc: Floats) -> Floats:
    """The mean of a current over the charge that is left, once the cell's table has lowered it."""
    if goal.cell.charge_table is None:
        return current_a
    soc = pack_mean(state.soc) + left_soc * _TABLE_POINTS
    limits_a = goal.cell.charge_limits_a(soc, state.temp_c.min(axis=-1, keepdims=True))
    return 1.0 / pack_mean(1.0 / np.maximum(np.minimum(limits_a, current_a), goal.end_a))


def _pairs_after(state: PackState, cell: CellModel, time_s: float) -> tuple[Floats, Floats]:
    """After `time_s` at a current I, each cell's drop is volts + I × ohms."""
    volts = ohms = np.zeros_like(state.soc)
    for pair, pair_v in zip(cell.pairs, state.pair_v, strict=True):
        kept = np.exp(-time_s / pair.tau_s.at(state.soc))
        volts, ohms = volts + kept * pair_v, ohms + (1.0 - kept) * pair.at(state.soc, state.temp_c)
    return volts, ohms * state.pair_factor + cell.series.at(state.soc, state.temp_c) * state.resistance_factor


def _cool_a(state: PackState, goal: Goal) -> Floats:
    """The greatest current that keeps every cell's rise under the cap until after the next decision."""
    cell, horizon_s = goal.cell, max(_HEAT_HORIZON_S, 1.5 * goal.step_s)
    volts, ohms = _pairs_after(state, cell, horizon_s / 2)
    if cell.entropic_v_per_k:
        volts = volts + (state.temp_c + ZERO_CELSIUS_K) * cell.entropic_v_per_k.at(state.soc)
    stored_w = cell.heat_capacity_j_per_k * (goal.max_rise_k - state.rise_k) / horizon_s
    allowed_w = np.maximum(stored_w + cell.cooling_w_per_k * state.rise_k - state.unmodelled_w, 0.0)
    each_a = (np.sqrt(volts**2 + 4.0 * ohms * allowed_w) - volts) / (2.0 * ohms)
    return np.asarray(each_a.min(axis=-1, keepdims=True))


def _finish(state: PackState, goal: Goal, ohm: Floats) -> tuple[Floats, Flags]:
    """The mean reading after one step at the end current, and whether the pack would then be complete and full."""
    cell = goal.cell
    volts, ohms = _pairs_after(state, cell, goal.step_s)
    added = goal.end_a * goal.step_s / 3600.0 / state.capacity_ah
    rest_v = cell.ocv_at(cell.soc_at(state.rest_v) + added)
    read_v = rest_v + volts + ohms * goal.end_a
    lowest_v = float(cell.ocv_at(LOWEST_SOC)) + goal.full_v - cell.limits.full_v + _LOWEST_MARGIN_V
    # A cold or resistive cell never gets so full. It need only come close to where a whole taper would leave it.
    tapered_v = goal.full_v - goal.end_a * pack_mean(ohm) - _SHORT_OF_TAPER_V
    return pack_mean(read_v), np.asarray(
        (pack_mean(read_v) >= goal.full_v)
        & (np.abs(from_mean(read_v)).max(axis=-1, keepdims=True) <= goal.band_v)
        & ((rest_v - state.rest_sd_v).min(axis=-1, keepdims=True) >= np.minimum(lowest_v, tapered_v))
    )
