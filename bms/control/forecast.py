"""How long a charge will still take. The status, the views and the warning about the time limit all use this."""

import math
from typing import NamedTuple

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import bleed_hours_left, full_rule
from bms.control.gauge import Gauge
from bms.control.readings import Finding
from bms.control.rest_voltage import Block
from bms.control.settings import Settings
from bms.control.strategies.base import Strategy
from models.balancing import bleed_from_v
from models.base import Floats

# Voltage shows how full and how even the cells are only this close to the top.
_NEAR_TOP_V = 0.05
_TOP_SOC = 0.03
# Unequal capacities show only near the top. Until then their spread is assumed: that of new cells of one batch, plus a
# share of the spread in resistance, since wear raises both.
_NEW_CAPACITY_SD, _CAPACITY_PER_RESISTANCE_SD = 0.003, 0.05
_DRAWS = 16
# A channel's offset, which passes for imbalance where the curve is nearly flat.
_OFFSET_V = 0.002
_LEAST_SLOPE_V = 0.2
# Most of the error in a rest voltage under load is common to all cells. This share of it is not.
_UNEVEN_ERROR_SHARE = 0.2


class TimeLeft(NamedTuple):
    """`basis` is "current", "bulk" (the same, with a finish to follow), "top-off", "bleed" or "limit"."""

    seconds: float
    basis: str


class Outlook(NamedTuple):
    """The best guess, and the hours of charging and of bleeding that the readings already show to be needed."""

    left: TimeLeft
    charge_h: float
    bleed_h: float


class Forecast:
    """A constant current, then a taper at constant voltage; and beside them, the bleed."""

    def __init__(self, settings: Settings, plan: Plan, strategy: Strategy, gauge: Gauge) -> None:
        self._settings, self._plan, self._strategy, self._gauge = settings, plan, strategy, gauge
        cell, self._rule = settings.cell, full_rule(settings)
        self._end_v = plan.until_v or self._rule.mean_v
        self._end_soc = float(cell.soc_at(self._end_v))
        self._slope_v = float(self._end_v - cell.ocv_at(self._end_soc - _TOP_SOC)) / _TOP_SOC
        self._top_soc = float(cell.soc_at(settings.limits.ceiling_v))
        self._draws = np.random.default_rng(0).normal(size=(_DRAWS, settings.cells))

    def look(self, block: Block, soc: Floats, current_a: float, noise_v: float = 0.0) -> Outlook:
        """From here, if no limit holds the current under `current_a`."""
        cell, until_soc = self._settings.cell, self._plan.until_soc
        near_top = bool(block.rest_v.max() >= self._end_v - _NEAR_TOP_V)
        if near_top and until_soc is None:
            soc = cell.soc_at(block.rest_v)
        left_ah = max(min(self._end_soc, until_soc or math.inf) - float(soc.mean()), 0.0) * cell.capacity_ah
        if until_soc is not None:
            return Outlook(TimeLeft(3600 * left_ah / current_a, "current"), left_ah / current_a, 0.0)
        bulk_h, taper_h = self._charge_hours(block, left_ah, current_a)
        left = TimeLeft(3600 * (bulk_h + self._strategy.taper_factor * taper_h), "top-off" if near_top else "bulk")
        if self._plan.until_v is None and (own_h := self._strategy.hours_left()) is not None:
            left = left._replace(seconds=3600 * own_h)
        if self._plan.until_v is not None or not self._strategy.balances:
            return Outlook(left, bulk_h + taper_h, 0.0)
        known_h, expected_h = self._bleed_hours(block, soc, noise_v, near_top=near_top)
        expected_h += self._strategy.blind_share * bulk_h if expected_h else 0.0
        return Outlook(max(left, TimeLeft(3600 * expected_h, "bleed")), bulk_h + taper_h, known_h)

    def _charge_hours(self, block: Block, left_ah: float, current_a: float) -> tuple[float, float]:
        settings, cell = self._settings, self._settings.cell
        factor = float(self._gauge.voltage.resistance_factor.mean())
        ohm = factor * float(cell.total_ohm(self._end_soc, float(np.clip(block.temp_c.mean(), 0, 45))))
        tau_h, end_a = ohm * cell.capacity_ah / self._slope_v, settings.end_current_a
        knee_a = min(current_a, end_a + left_ah / tau_h)
        if knee_a <= end_a:
            return left_ah / current_a, 0.0
        return max(left_ah - (knee_a - end_a) * tau_h, 0.0) / current_a, tau_h * math.log(knee_a / end_a)

    def _bleed_hours(self, block: Block, soc: Floats, noise_v: float, *, near_top: bool) -> tuple[float, float]:
        """What the readings show for certain, and what to expect once unequal capacities have shown too."""
        cell, mean = self._settings.cell, float(soc.mean())
        if near_top and self._gauge.flat:
            # A cell that is still on the plateau is taken to be at its end: voltage cannot place it any lower.
            soc = np.maximum(soc, cell.soc_at(bleed_from_v(cell)))
        slope_v = max(float(cell.ocv_at(mean + 0.01) - cell.ocv_at(mean - 0.01)) / 0.02, _LEAST_SLOPE_V)
        # At the top the end rule takes the readings as they are, offsets and all, and they are a block's means.
        reading_v = noise_v / 2 if near_top else _OFFSET_V + 2 * noise_v
        error = (reading_v + _UNEVEN_ERROR_SHARE * float(block.error_v.mean())) / slope_v
        apart = soc - np.median(soc)
        if self._gauge.flat and not near_top and slope_v <= _LEAST_SLOPE_V:
            apart = np.zeros_like(soc)
        known_h = self._hours_from(apart - np.clip(apart, -error, error))
        factor = self._gauge.voltage.resistance_factor
        capacity_sd = _NEW_CAPACITY_SD + _CAPACITY_PER_RESISTANCE_SD * float(factor.std() / factor.mean())
        unseen = self._draws * capacity_sd * max(self._end_soc - mean, 0.0)
        return float(known_h), float(np.median(self._hours_from(apart + unseen)))

    def _hours_from(self, soc: Floats) -> Floats:
        """The bleeding that is left once the fullest of these cells is at the ceiling."""
        top_v = self._settings.cell.ocv_at(soc + (self._top_soc - soc.max(axis=-1, keepdims=True)))
        return bleed_hours_left(top_v, self._settings)


def too_slow(outlook: Outlook, hours_left: float, current_a: float, limit: str, settings: Settings) -> Finding | None:
    """A warning if what the readings show cannot be done within the time limit. `limit` is what sets `current_a`."""
    if max(outlook.charge_h, outlook.bleed_h) <= hours_left:
        return None
    opening = "this charge cannot finish within its time limit"
    if outlook.bleed_h > outlook.charge_h:
        message = (
            f"{opening}: the cells need about {outlook.bleed_h:.1f} more hours of bleeding at "
            f"{settings.bleed_a * 1000:.0f} mA. Raise --max-hours, or fit a smaller bleed resistor"
        )
        return Finding("too-slow", message, None, outlook.bleed_h, hours_left)
    source = {"supply-rating": "all that the supply gives", "strategy": "what the strategy asks for"}
    message = (
        f"{opening}: it needs about {outlook.charge_h:.1f} more hours at {current_a:.3g} A, which is "
        f"{source.get(limit, f'the {limit} limit')}. Raise --max-hours"
    )
    return Finding("too-slow", message, None, outlook.charge_h, hours_left)
