"""One charge from start to end: its strategy, filter, totals and budgets, and the checks on how it is going."""

import math
from collections import deque
from typing import Any

import numpy as np

from bms.control.cell_check import CapacityCheck, LfpCheck
from bms.control.commands import Plan
from bms.control.end_point import EndPoint
from bms.control.ending import Ending, completion, time_limit
from bms.control.filter import SpreadFilter, mean_of
from bms.control.forecast import Forecast, TimeLeft, too_slow
from bms.control.gauge import Gauge, curve_error_v
from bms.control.governor import Governor
from bms.control.progress import MAX_LOAD_C_RATE, LoadCheck, StallCheck
from bms.control.readings import Finding, Sample
from bms.control.rest_voltage import Block
from bms.control.settings import Settings
from bms.control.states import Outcome
from bms.control.strategies.base import Proposal, Strategy
from bms.errors import RefusedError
from models.base import Flags, Floats, highest
from models.capacity import CapacityMeter, Measurement

# At 0.1C this is 5 % of the capacity, twice what a sound cell holds under its pre-charge voltage.
PRECHARGE_LIMIT_S = 1800.0
# A pack may hold this much more than its file says: a tenth by its data sheet, and the rest by our count's error.
SPARE_CAPACITY = 0.25
EXPECTED_AT_S = 600.0
# At a larger current one LFP cell can climb its knee at 4 mV a scan, and the governor must see that without a lag.
_SMOOTHED_BELOW_C_RATE = 0.3
# These limits pass by themselves, so the current under them says nothing about the rest of the charge.
_PASSING_LIMITS = frozenset({"ramp", "pre-charge", "rest", "cell-check", "ceiling", "end-point"})
# A forecast must stay over the time limit for this long, so that one odd minute raises no warning.
_TOO_SLOW_S = 120.0


class Charge:
    """Takes samples, and says when there is a new proposal or the charge is over.

    Making one raises `RefusedError` if its end point cannot be reached. `rated_a` is the supply's full scale.
    """

    def __init__(
        self,
        settings: Settings,
        plan: Plan,
        strategy: Strategy,
        start_s: float,
        gauge: Gauge,
        rated_a: float = math.inf,
    ) -> None:
        if gauge.block is None or gauge.soc is None:
            raise RefusedError("cannot start without a scan of the cells")
        self._settings, self._gauge = settings, gauge
        self._block = self._checked_block = gauge.block
        self.plan, self.strategy, self.start_s = plan, strategy, start_s
        self._end_point = EndPoint(settings, plan, gauge, needs_soc=strategy.steps_on_soc)
        if obstacle := self._end_point.obstacle(gauge.block, gauge.soc):
            raise RefusedError(f"cannot start: {obstacle}")
        self.governor = Governor(settings, plan.until_v)
        self.proposal = Proposal(0.0, np.zeros(settings.cells, dtype=bool))
        self.warnings: dict[str, Finding] = {}
        self.events: list[tuple[str, dict[str, Any]]] = []
        """What the controller is to log, as (event, fields)."""
        self._meter = CapacityMeter(settings.cell, settings.cells, settings.bleed_ohm)
        self.max_hours = plan.max_hours or settings.limits.max_hours
        self.duration_s = self.charging_s = self.charge_ah = self.energy_wh = self.rise_k = 0.0
        self.expected_duration_s: float | None = None

        cell = settings.cell
        emptiest = min(gauge.soc.min(), cell.soc_at(gauge.block.rest_v.min() - curve_error_v(cell)))
        self._room_ah = (max(1.0 - float(emptiest), 0.0) + SPARE_CAPACITY) * cell.capacity_ah
        self._drawn_a = settings.bleed_a + MAX_LOAD_C_RATE * cell.capacity_ah
        self._precharge_s = self._next_decision_s = self._in_time_s = 0.0
        self._first_temp_c: Floats | None = None
        self._window: deque[Sample] = deque(maxlen=settings.timing.filter_samples)
        self._spread = SpreadFilter()
        self._lfp, self._capacity = LfpCheck(settings, gauge.block), CapacityCheck(settings, gauge, gauge.block)
        self._load, self._stall = LoadCheck(settings, plan.until_v or settings.full_v), StallCheck(settings)
        self._forecast = Forecast(settings, plan, strategy, gauge)
        self._allowed_a = plan.current_a or (plan.profile.peak_a if plan.profile else settings.max_current_a)
        self._bulk_a, self._bulk_limit = min((self._allowed_a, "strategy"), (rated_a, "supply-rating"))
        self._limit = ""
        self.time_left = self._look_ahead(gauge.soc, 0.0, at_once=True)

    @property
    def wants_supply(self) -> bool:
        """False where a protocol rests or discharges."""
        return True

    def add_up(self, sample: Sample, *, charging: bool) -> float:
        """Add one good scan to the totals, and return the time since the last. Pauses spend no time budget."""
        dt_s, self.duration_s = sample.time_s - self.duration_s, sample.time_s
        self.charge_ah += sample.current_a * dt_s / 3600.0
        self.energy_wh += sample.current_a * sum(sample.cell_v.tolist()) * dt_s / 3600.0
        if self._first_temp_c is None:
            self._first_temp_c = sample.temp_c
        self.rise_k = max(self.rise_k, highest(sample.temp_c - self._first_temp_c))
        self.charging_s += dt_s * charging
        return dt_s

    def count(self, sample: Sample, *, charging: bool) -> Finding | None:
        """Add one good scan to the totals, and report a budget that it breaks, or a pack unlike its cell file."""
        settings, dt_s = self._settings, self.add_up(sample, charging=charging)
        time_s, cell_v, temp_c, current_a, _, bleed, soc, *_ = sample
        if measurement := self._meter.add(time_s, cell_v, temp_c, current_a, bleed, soc):
            self._note_measurement(measurement)
        if (block := self._gauge.block) and block is not self._checked_block:
            self._checked_block, factor = block, float(self._gauge.voltage.resistance_factor.mean())
            if finding := self._lfp.check(block, factor) or self._capacity.check(block, self.charge_ah):
                return finding
        if not charging:
            return None
        if (lowest_v := min(volts := cell_v.tolist())) >= settings.precharge_v:
            # A cell that wavers about the limit in one charge must not gain time by it, but a later cycle starts anew.
            self._precharge_s *= current_a >= 0
        elif self.wants_supply and not self._end_point.resting:
            self._precharge_s += dt_s
            if self._precharge_s >= PRECHARGE_LIMIT_S:
                lowest = volts.index(lowest_v) + 1
                message = f"cell {lowest} is still at {lowest_v:.3f} V after {PRECHARGE_LIMIT_S / 60:g} min"
                return Finding("precharge-timeout", message, lowest, lowest_v, settings.precharge_v)
        return self._check_budget(current_a, dt_s)

    def _check_budget(self, current_a: float, dt_s: float) -> Finding | None:
        return self._check_net_charge(self._room_ah + self._drawn_a * self.duration_s / 3600.0)

    def _check_net_charge(self, room_ah: float) -> Finding | None:
        limit_ah = min(room_ah, self._settings.limits.max_ah or math.inf)
        if self.charge_ah >= limit_ah:
            message = f"{self.charge_ah:.2f} Ah has gone in, which is the limit, and the pack is not full"
            return Finding("charge-limit", message, None, self.charge_ah, limit_ah)
        return None

    def consult(self, sample: Sample, *, charging: bool) -> tuple[Sample | None, Ending | None]:
        """Show the strategy one good scan. Returns the inputs of a new proposal if one was made, and any ending."""
        timing, inputs, ending = self._settings.timing, None, None
        if charging and (block := self._gauge.block) and block is not self._block:
            self._block = block
            ending = self._follow_block(block, sample)
        smoothed = self._spread.add(sample)
        if self._end_point.resting and self.strategy.steps_on_soc:
            return None, ending or self._out_of_time(smoothed)
        due = charging and sample.time_s >= self._next_decision_s - timing.scan_s / 2
        if due or timing.filter_spacing == "scan":
            self._window.append(smoothed)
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
            ending = ending or self._follow_step(inputs)
            self.proposal = self.strategy.decide(inputs)
        if self.proposal.finished:
            ending = ending or Ending(Outcome.COMPLETE, self.proposal.finished)
        return inputs, ending or self._end_point.reached(sample.soc) or self._out_of_time(smoothed)

    def govern(self, proposed_a: float, source: str, sample: Sample, rated_a: float) -> tuple[float, str]:
        """As `Governor.govern`, with what this charge's own checks require."""
        if self._load.stuck and source == "strategy" and not self.proposal.outputs.get("resting"):
            # A strategy's last, small currents would never fill a pack that has a load on it.
            over_load_a = MAX_LOAD_C_RATE * self._settings.cell.capacity_ah + self._settings.end_current_a
            proposed_a, source = max((proposed_a, source), (min(over_load_a, self._allowed_a), "standing-load"))
        if self._end_point.resting:
            current_a, self._limit = 0.0, "rest"
        elif self._lfp.resting or self._capacity.resting:
            current_a, self._limit = 0.0, "cell-check"
        else:
            brisk = sample.current_a > _SMOOTHED_BELOW_C_RATE * self._settings.cell.capacity_ah
            smoothed = sample if brisk else self._spread.apply(sample)
            current_a, self._limit = self.governor.govern(proposed_a, source, smoothed, rated_a, self._lfp.hold_v)
        if self._limit not in _PASSING_LIMITS and current_a > 0:
            self._bulk_a, self._bulk_limit = current_a, self._limit
        return current_a, self._limit

    def bleed(self, sample: Sample) -> Flags:
        """The strategy's bleed. Voltage shows imbalance only near the top, so a lower end point gets none below it."""
        if self._end_point.partial and highest(sample.cell_v) < self._settings.full_v:
            return np.zeros_like(self.proposal.bleed)
        return self.governor.automatic_bleed(self.proposal.bleed, sample)

    def close(self, outcome: Outcome) -> None:
        """The run is over. One that a fault has ended may have wrong readings, and measures nothing."""
        if outcome is not Outcome.FAULT and (measurement := self._meter.finish()):
            self._note_measurement(measurement)

    def totals(self) -> dict[str, object]:
        """The figures of the charge so far, from the sensors."""
        expected_s = self.expected_duration_s or self.duration_s + self.time_left.seconds
        return {
            "strategy": self.plan.strategy,
            "duration_s": round(self.duration_s, 3),
            "expected_duration_s": round(expected_s),
            "charge_ah": round(self.charge_ah, 5),
            "energy_wh": round(self.energy_wh, 3),
            "measured_rise_k": round(self.rise_k, 2),
        }

    def _note_measurement(self, measurement: Measurement) -> None:
        self.events.append(("measurement", measurement.as_lists()))

    def _follow_block(self, block: Block, sample: Sample) -> Ending | None:
        self._load.add(block)
        outputs = self.proposal.outputs
        planned = self._limit == "manual" or bool(outputs.get("resting"))
        waiting = str(outputs.get("waiting", ""))
        self._warn(
            "no-progress", self._stall.check(block, self.charging_s, self._limit, planned=planned, waiting=waiting)
        )
        return self._end_point.follow(block, sample.soc, self.charging_s)

    def _follow_step(self, filtered: Sample) -> Ending | None:
        """Look ahead, and test the end rule."""
        self.time_left = self._look_ahead(filtered.soc, filtered.noise_v)
        if self.expected_duration_s is None and filtered.time_s >= EXPECTED_AT_S - self._settings.timing.scan_s / 2:
            self.expected_duration_s = filtered.time_s + self.time_left.seconds
        if self._end_point.resting:
            return None
        self._load.update()
        if load := self._load.load:
            self.strategy.load_a = load.current_a
            self._warn("standing-load", self._load.warning(load, min(float(filtered.soc.mean()), 1.0)))
        if ending := completion(filtered, self._settings, self.plan.until_v):
            return ending
        if (
            load
            and load.even
            and (full := completion(filtered._replace(current_a=0.0), self._settings, self.plan.until_v))
        ):
            reason = f"{full.reason} beyond a load of {load.current_a:.2f} A"
            if load.current_a <= self._load.most_a:
                return Ending(Outcome.COMPLETE, reason)
            return Ending(Outcome.STOPPED, f"{reason}, which is too large to tell whether the pack is full")
        return self._end_point.blocked(filtered)

    def _look_ahead(self, soc: Floats, noise_v: float, *, at_once: bool = False) -> TimeLeft:
        load_a = self._load.load.current_a if self._load.load else 0.0
        net_a = max(self._bulk_a - load_a, self._bulk_a / 10)
        outlook = self._forecast.look(self._block, soc, net_a, noise_v)
        hours_left = max(self.max_hours - self.charging_s / 3600.0, 0.0)
        warning = too_slow(outlook, hours_left, net_a, self._bulk_limit, self._settings)
        if warning is None:
            self._in_time_s = self.charging_s
        if at_once or warning is None or self.charging_s - self._in_time_s >= _TOO_SLOW_S:
            self._warn("too-slow", warning)
        return outlook.left

    def _warn(self, name: str, warning: Finding | None) -> None:
        if warning:
            self.warnings[name] = warning
        else:
            self.warnings.pop(name, None)

    def _out_of_time(self, sample: Sample) -> Ending | None:
        if self.charging_s < self.max_hours * 3600.0:
            return None
        return time_limit(mean_of(self._window or [sample]), self._settings, self.max_hours)
