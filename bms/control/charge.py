"""One charge from start to end: its strategy, filter, totals and budgets."""

import math
from collections import deque
from typing import Any

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import Ending, completion, time_limit
from bms.control.filter import mean_of
from bms.control.governor import Governor
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from bms.control.states import Outcome
from bms.control.strategies.base import Proposal, Strategy
from models.base import Floats
from models.capacity import CapacityMeter, Measurement

PRECHARGE_LIMIT_S = 1800.0
SPARE_CAPACITY = 0.25


class Charge:
    """Takes samples, and says when there is a new proposal or the charge is over."""

    def __init__(self, settings: Settings, plan: Plan, strategy: Strategy, start_s: float, soc: Floats) -> None:
        self._settings = settings
        self.plan, self.strategy, self.start_s = plan, strategy, start_s
        self.governor = Governor(settings, plan.until_v)
        self.proposal = Proposal(0.0, np.zeros(settings.cells, dtype=bool))
        self.warnings: dict[str, Finding] = {}
        self.events: list[tuple[str, dict[str, Any]]] = []
        """What the controller is to log, as (event, fields)."""
        self.balances = plan.until_v is None and plan.until_soc is None
        """Voltage shows imbalance only near the top, so bleeding on the way to a lower end point would add to it."""
        self._meter = CapacityMeter(settings.cell, settings.cells, settings.bleed_ohm)
        self.max_hours = plan.max_hours or settings.limits.max_hours
        self.duration_s = self.charging_s = self.charge_ah = self.energy_wh = self.rise_k = 0.0
        self._room_ah = (max(1.0 - float(soc.min()), 0.0) + SPARE_CAPACITY) * settings.cell.capacity_ah
        self._precharge_s = self._next_decision_s = 0.0
        self._first_temp_c: Floats | None = None
        self._window: deque[Sample] = deque(maxlen=settings.timing.filter_samples)

    @property
    def wants_supply(self) -> bool:
        """False where a protocol rests or discharges."""
        return True

    def add_up(self, sample: Sample, *, charging: bool) -> float:
        """Add one good scan to the totals, and return the time since the last. Pauses spend no time budget."""
        dt_s, self.duration_s = sample.time_s - self.duration_s, sample.time_s
        self.charge_ah += sample.current_a * dt_s / 3600.0
        self.energy_wh += sample.current_a * float(sample.cell_v.sum()) * dt_s / 3600.0
        if self._first_temp_c is None:
            self._first_temp_c = sample.temp_c
        self.rise_k = max(self.rise_k, float((sample.temp_c - self._first_temp_c).max()))
        self.charging_s += dt_s * charging
        return dt_s

    def count(self, sample: Sample, *, charging: bool) -> Finding | None:
        """Add one good scan to the totals, and report a budget that it breaks."""
        dt_s = self.add_up(sample, charging=charging)
        time_s, cell_v, temp_c, current_a, _, bleed, soc, *_ = sample
        if measurement := self._meter.add(time_s, cell_v, temp_c, current_a, bleed, soc):
            self._note_measurement(measurement)
        if not charging:
            return None
        lowest = int(sample.cell_v.argmin())
        if (lowest_v := float(sample.cell_v[lowest])) >= (precharge_v := self._settings.precharge_v):
            # A cell that wavers about the limit in one charge must not gain time by it, but a later cycle starts anew.
            self._precharge_s *= sample.current_a >= 0
        elif self.wants_supply:
            self._precharge_s += dt_s
            if self._precharge_s >= PRECHARGE_LIMIT_S:
                message = f"cell {lowest + 1} is still at {lowest_v:.3f} V after {PRECHARGE_LIMIT_S / 60:g} min"
                return Finding("precharge-timeout", message, lowest + 1, lowest_v, precharge_v)
        bled_ah = self._settings.full_v / self._settings.bleed_ohm * self.duration_s / 3600.0
        limit_ah = min(self._room_ah + bled_ah, self._settings.limits.max_ah or math.inf)
        if self.charge_ah >= limit_ah:
            message = f"{self.charge_ah:.2f} Ah has gone in, which is the limit, and the pack is not full"
            return Finding("charge-limit", message, None, self.charge_ah, limit_ah)
        return None

    def consult(self, sample: Sample, *, charging: bool) -> tuple[Sample | None, Ending | None]:
        """Show the strategy one good scan. Returns the inputs of a new proposal if one was made, and any ending."""
        timing = self._settings.timing
        due = charging and sample.time_s >= self._next_decision_s - timing.scan_s / 2
        if due or timing.filter_spacing == "scan":
            self._window.append(sample)
        inputs = ending = None
        if proposal := self.strategy.observe(sample):
            self.proposal, inputs = proposal, sample
        if not charging:
            self._next_decision_s = sample.time_s
            return inputs, None
        if due:
            # Steps stay on one grid, so they do not drift.
            missed = max(sample.time_s - self._next_decision_s, 0.0) // timing.control_s
            self._next_decision_s += (missed + 1) * timing.control_s
            inputs = mean_of(self._window)
            ending = completion(inputs, self._settings, self.plan.until_v)
            self.proposal = self.strategy.decide(inputs)
        return inputs, ending or self._other_ending(sample)

    def _other_ending(self, sample: Sample) -> Ending | None:
        if self.proposal.finished:
            return Ending(Outcome.COMPLETE, self.proposal.finished)
        if self.plan.until_soc is not None and sample.soc.mean() >= self.plan.until_soc:
            return Ending(Outcome.COMPLETE, f"the pack reached the end point of {self.plan.until_soc:.0%}")
        if self.charging_s >= self.max_hours * 3600.0:
            return time_limit(mean_of(self._window), self._settings, self.max_hours)
        return None

    def close(self, outcome: Outcome) -> None:
        """The run is over. One that a fault has ended may have wrong readings, and measures nothing."""
        if outcome is not Outcome.FAULT and (measurement := self._meter.finish()):
            self._note_measurement(measurement)

    def _note_measurement(self, measurement: Measurement) -> None:
        self.events.append(("measurement", measurement.as_lists()))

    def totals(self) -> dict[str, object]:
        """The figures of the charge so far, from the sensors."""
        return {
            "strategy": self.plan.strategy,
            "duration_s": round(self.duration_s, 3),
            "charge_ah": round(self.charge_ah, 5),
            "energy_wh": round(self.energy_wh, 3),
            "measured_rise_k": round(self.rise_k, 2),
        }
