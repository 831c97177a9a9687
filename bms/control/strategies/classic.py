"""The two baselines. Both bleed by the threshold rule, and leave constant voltage to the governor's ceiling."""

from bms.control.readings import Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from models.balancing import above_threshold

STANDARD_C_RATE = 0.5
# Faria et al.'s first level and end current for a 2.6 Ah cell, with a geometric series between.
MULTISTAGE_A = (2.5, 1.19, 0.57, 0.27, 0.13)
_MULTISTAGE_AH = 2.6


class CcCv(Strategy):
    """One current, 0.5C unless given."""

    def __init__(self, settings: Settings, current_a: float | None = None) -> None:
        self._full_v = settings.full_v
        self._current_a = current_a or STANDARD_C_RATE * settings.cell.capacity_ah

    def decide(self, filtered: Sample) -> Proposal:
        return Proposal(self._current_a, above_threshold(filtered.cell_v, self._full_v))


class Multistage(Strategy):
    """Five falling currents, stepping down at each control step that finds a cell full."""

    # As measured on the reference cell.
    taper_factor = 1.4

    def __init__(self, settings: Settings) -> None:
        self._full_v = settings.full_v
        self._levels_a = [level_a * (settings.cell.capacity_ah / _MULTISTAGE_AH) for level_a in MULTISTAGE_A]
        self._levels_a[-1] = min(self._levels_a[-1], settings.end_current_a)
        self._stage = 0

    def decide(self, filtered: Sample) -> Proposal:
        if filtered.cell_v.max() >= self._full_v:
            self._stage = min(self._stage + 1, len(self._levels_a) - 1)
        bleed = above_threshold(filtered.cell_v, self._full_v)
        return Proposal(self._levels_a[self._stage], bleed, {"stage": self._stage + 1})
