"""When a charge is over."""

from typing import NamedTuple

import numpy as np

from bms.control.readings import Sample
from bms.control.settings import EndRule, Settings
from bms.control.states import Outcome
from bms.errors import InputError
from models.base import Floats
from models.cell_limits import LIMITS_4V2

# A mean of equal currents may exceed them in the last binary digit.
_ROUNDING_A = 1e-9
# Near the top of a 4.2 V cell, the default band of 10 mV is this much charge.
_BAND_SOC = 0.007
# On a steep knee the band grows to hold the same charge, if that at least doubles it. With this cap, the lowest LFP
# cell still ends above 3.5 V, which is within a point of full whatever its exact curve.
_WIDEST_BAND_V = 0.06


class Ending(NamedTuple):
    """How a charge ended, and why in words."""

    outcome: Outcome
    reason: str


class FullRule(NamedTuple):
    """A pack is full when its mean is at `mean_v` or more, and every cell is within `band_v` of the mean."""

    mean_v: float
    band_v: float


def full_rule(settings: Settings) -> FullRule:
    """The configured rule. Left at its defaults, it follows the top of the curve of a cell with limits of its own."""
    cell, end, full_v = settings.cell, settings.end, settings.full_v
    if cell.limits != LIMITS_4V2 and (end.mean_v, end.band_v) == (None, EndRule().band_v):
        band_v = min(full_v - float(cell.ocv_at(cell.soc_at(full_v) - _BAND_SOC)), _WIDEST_BAND_V)
        if band_v >= 2 * end.band_v:
            return FullRule(full_v - (band_v - end.band_v), band_v)
    return FullRule(full_v, end.band_v)


def check_end_point(until_v: float | None, settings: Settings) -> None:
    """Refuse a voltage that lies outside the cell's own window."""
    least_v, most_v = min(settings.empty_v, settings.precharge_v), settings.cell.limits.full_v
    if until_v is not None and not least_v <= until_v <= most_v:
        raise InputError(f"until_v: expected {least_v:g} to {most_v:g} V for this cell, found {until_v:g}")


def completion(filtered: Sample, settings: Settings, until_v: float | None) -> Ending | None:
    """The end rule. A charge to a lower voltage need not be balanced, since only the top shows imbalance."""
    if filtered.current_a > settings.end_current_a + _ROUNDING_A:
        return None
    mean_v = float(filtered.cell_v.mean())
    if until_v is not None and mean_v >= until_v:
        return Ending(Outcome.COMPLETE, f"the mean cell reached the end point of {until_v:g} V")
    apart_v = float(np.abs(filtered.cell_v - mean_v).max())
    rule = full_rule(settings)
    if mean_v >= rule.mean_v and apart_v <= rule.band_v:
        reason = f"mean {mean_v:.3f} V, every cell within {apart_v * 1000:.1f} mV of it, at {filtered.current_a:.3f} A"
        return Ending(Outcome.COMPLETE, reason)
    return None


def bleed_hours_left(rest_v: Floats, settings: Settings) -> Floats:
    """Roughly how long cells with these rest voltages must bleed until all are in the band. Cells lie last."""
    cell, band_v = settings.cell, full_rule(settings).band_v
    low_v, mean_v, high_v = rest_v.min(axis=-1), rest_v.mean(axis=-1), rest_v.max(axis=-1)
    # The highest must come down to the mean, the mean to the lowest, and the highest to two bands over the lowest.
    gaps_soc = cell.soc_at([high_v - band_v, mean_v - band_v, high_v - 2 * band_v]) - cell.soc_at(
        [mean_v, low_v, low_v]
    )
    return np.asarray(np.maximum(gaps_soc.max(axis=0), 0.0) * cell.capacity_ah / settings.bleed_a)


def time_limit(filtered: Sample, settings: Settings, max_hours: float) -> Ending:
    """The ending of a charge that ran out of time, saying so if imbalance was the cause."""
    reason = f"the time limit of {max_hours:g} h was reached"
    drop_v = filtered.current_a * settings.cell.total_ohm(filtered.soc, filtered.temp_c.mean())
    hours = float(bleed_hours_left(filtered.cell_v - drop_v, settings))
    if hours > 0 and filtered.cell_v.max() >= settings.full_v:
        spread_mv = float(np.ptp(filtered.cell_v)) * 1000
        reason += f"; the cells are {spread_mv:.0f} mV apart and need about {hours:.1f} more hours of bleeding"
    return Ending(Outcome.TIMEOUT, reason)
