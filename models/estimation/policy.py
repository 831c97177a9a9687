"""From an outlook to a current and a bleed: by a plain rule, or by two networks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.estimation.outlook import Goal, Outlook, hours_at
from models.networks import Network, Span

WEIGHT_FILES = ("adaptive-current.safetensors", "adaptive-bleed.safetensors")

# Slower than this, a charge is no cooler to speak of, and one that is cut short leaves the pack far from full.
GENTLEST_C_RATE = 0.2
_FASTEST_C_RATE = 1.5
_PACE_SHARE = 0.9
_BISECTIONS = 10

# Weights files store these names, so they cannot change. The two "doubt" inputs are standard deviations of the excess.
CURRENT_INPUTS: dict[str, Span] = {
    "sure_pace_log_c": (float(np.log(GENTLEST_C_RATE)), float(np.log(_FASTEST_C_RATE))),
    "likely_pace_log_c": (float(np.log(GENTLEST_C_RATE)), float(np.log(_FASTEST_C_RATE))),
    "left_share": (0.0, 1.2),
    "bleed_h": (0.0, 8.0),
    "charge_h": (0.0, 4.0),
    "doubt_h": (0.0, 2.5),
}
CURRENT_OUTPUTS: dict[str, Span] = {"pace_log_c": CURRENT_INPUTS["sure_pace_log_c"]}
BLEED_INPUTS: dict[str, Span] = {
    "above_level_sd": (-4.0, 4.0),
    "above_level_bands": (-1.0, 1.0),
    "above_emptiest_bands": (0.0, 3.0),
    "above_mean_bands": (-2.0, 2.0),
    "doubt_bands": (0.0, 1.5),
    "spare_bands": (-1.5, 1.5),
    "left_share": (0.0, 1.2),
}
BLEED_OUTPUTS: dict[str, Span] = {"bleed_logit": (-4.0, 4.0)}


class Choice(NamedTuple):
    """The current that a policy would like, before the cap on the rise, and the cells to bleed."""

    pace_a: Floats
    bleed: Flags


Policy = Callable[[Outlook, Goal], Choice]


def settle(choice: Choice, outlook: Outlook, goal: Goal) -> Floats:
    """The current to propose. The cap on the rise and the finish are never left to a network. A NaN stays a NaN."""
    return np.minimum(choice.pace_a, np.minimum(outlook.cool_a, np.where(outlook.ready, goal.end_a, goal.max_a)))


def plain_rule(outlook: Outlook, goal: Goal) -> Choice:
    """Bleed what is clearly above the level, and charge no faster than the bleeding is sure to allow."""
    bleed = outlook.excess_h > np.maximum(outlook.level_h, outlook.excess_sd_h + goal.step_s / 3600.0)
    return Choice(_pace_c(outlook, goal, _sure_bleed_h(outlook)) * goal.cell.capacity_ah, bleed)


@dataclass(frozen=True)
class Networks:
    """A policy of two networks: one for the pack's current, and one that every cell shares for its bleed."""

    current: Network
    bleed: Network

    def files(self) -> dict[str, bytes]:
        """The content of a weights folder."""
        return dict(zip(WEIGHT_FILES, (self.current.dump(), self.bleed.dump()), strict=True))

    def __call__(self, outlook: Outlook, goal: Goal) -> Choice:
        pace_c = np.maximum(np.exp(self.current(current_inputs(outlook, goal))[..., 0]), GENTLEST_C_RATE)
        logit = self.bleed(bleed_inputs(outlook, goal))[..., 0]
        broken = np.isnan(logit).any(axis=-1, keepdims=True)
        # The top of the output's span means no pacing at all, whatever the cell can take.
        pace_a = np.where(pace_c > 0.8 * _FASTEST_C_RATE, goal.max_a, pace_c * goal.cell.capacity_ah)
        return Choice(np.where(broken, np.nan, pace_a), (logit > 0) & (outlook.excess_h > 0))


def current_inputs(outlook: Outlook, goal: Goal) -> Floats:
    """In the order of `CURRENT_INPUTS`."""
    return np.stack(
        (
            np.log(_pace_c(outlook, goal, _sure_bleed_h(outlook))),
            np.log(_pace_c(outlook, goal, outlook.bleed_h)),
            outlook.left_ah / goal.cell.capacity_ah,
            outlook.bleed_h,
            outlook.charge_h,
            outlook.excess_sd_h.max(axis=-1, keepdims=True),
        ),
        axis=-1,
    )


def bleed_inputs(outlook: Outlook, goal: Goal) -> Floats:
    """In the order of `BLEED_INPUTS`."""
    excess_h, band_h = outlook.excess_h, outlook.band_h
    columns = (
        (excess_h - outlook.level_h) / (outlook.excess_sd_h + goal.step_s / 3600.0),
        (excess_h - outlook.level_h) / band_h,
        excess_h / band_h,
        (excess_h - excess_h.mean(axis=-1, keepdims=True)) / band_h,
        outlook.excess_sd_h / band_h,
        (outlook.charge_h - outlook.bleed_h) / band_h,
        outlook.left_ah / goal.cell.capacity_ah,
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _sure_bleed_h(outlook: Outlook) -> Floats:
    return np.asarray(outlook.bleed_h - 2.0 * outlook.excess_sd_h.max(axis=-1, keepdims=True))


def _pace_c(outlook: Outlook, goal: Goal, bleed_h: Floats) -> Floats:
    """The least current that fills the pack a little before `bleed_h` is up."""
    low, high = np.full_like(bleed_h, GENTLEST_C_RATE), np.full_like(bleed_h, _FASTEST_C_RATE)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        hours = hours_at(middle * goal.cell.capacity_ah, outlook.left_ah, outlook.taper_h, goal.end_a)
        late = hours > _PACE_SHARE * bleed_h - outlook.taper_h
        low, high = np.where(late, middle, low), np.where(late, high, middle)
    return high
