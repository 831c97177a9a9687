"""Charge pulses and rests across the charge, as data for `bms fit`. Nothing bleeds, so every cell has one current."""

from itertools import cycle

import numpy as np

from bms.control.readings import Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy

FIRST_REST_S = 60.0
# (share of the capacity that a pulse puts in, seconds of rest after it): one for the fast response, one for the slow.
PATTERN = ((0.005, 120.0), (0.095, 1200.0))
HALVINGS = 2
_RESTING_C_RATE = 0.01


class PulseTest(Strategy):
    """1C or the bench's maximum, unless given. A full cell cuts a pulse short and halves the current, until the end.

    Pulses are measured in charge and rests in time without current, so a pause or a governor's limit spoils neither.
    """

    balances = False

    def __init__(self, settings: Settings, current_a: float | None = None) -> None:
        self._capacity_ah, self._full_v = settings.cell.capacity_ah, settings.full_v
        self._current_a = current_a or min(self._capacity_ah, settings.max_current_a)
        self._no_bleed = np.zeros(settings.cells, dtype=bool)
        self._pattern = cycle(PATTERN)
        self._pulse_left_ah, self._rest_left_s = 0.0, FIRST_REST_S
        self._time_s = 0.0
        self._pulses = self._times_full = 0

    def observe(self, sample: Sample) -> Proposal | None:
        dt_s, self._time_s = sample.time_s - self._time_s, sample.time_s
        if self._pulse_left_ah > 0:
            self._pulse_left_ah -= sample.current_a * dt_s / 3600.0
            if sample.cell_v.max() >= self._full_v:
                self._pulse_left_ah, self._current_a = 0.0, self._current_a / 2
                self._times_full += 1
            return None if self._pulse_left_ah > 0 else self.decide(sample)
        if sample.current_a < _RESTING_C_RATE * self._capacity_ah:
            self._rest_left_s -= dt_s
        if self._rest_left_s > 0:
            return None
        if self._times_full <= HALVINGS:
            share, self._rest_left_s = next(self._pattern)
            self._pulse_left_ah = share * self._capacity_ah
            self._pulses += 1
        return self.decide(sample)

    def decide(self, filtered: Sample) -> Proposal:
        finished = ""
        if self._times_full > HALVINGS and self._rest_left_s <= 0:
            finished = f"the pulse test ended after {self._pulses} pulses; the pack is nearly full, and not balanced"
        return Proposal(self._current_a if self._pulse_left_ah > 0 else 0.0, self._no_bleed, self.details(), finished)

    def details(self) -> dict[str, object]:
        return {"pulse": self._pulses, "resting": self._pulse_left_ah <= 0}
