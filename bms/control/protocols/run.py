"""A run made of steps, from its first to its last."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bms.control.charge import SPARE_CAPACITY, Charge
from bms.control.commands import Plan
from bms.control.end_point import EndPoint
from bms.control.ending import Ending
from bms.control.forecast import TimeLeft
from bms.control.gauge import Gauge
from bms.control.protocols.schedule import estimate, first_discharge, time_limit_s, to_end_point
from bms.control.protocols.step import START_S, EndPointStep, LevelStep, StepRunner, StrategyStep
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from bms.control.states import Outcome
from bms.control.strategies.base import Proposal, Strategy
from bms.errors import InputError
from models.capacity import Measurement
from models.protocol import CAPACITY_TEST, Scheduled, Step

# Charge that goes back restores a budget by this much more, which covers any honest error between supply and load.
_RETURN_SHARE = 1.1

# Builds a strategy by name, from the pack memory that an earlier step of the run has left, if any.
StrategyBuilder = Callable[[str, str | None], tuple[Plan, Strategy]]


class Protocol(Strategy):
    """Proposes what each step in turn asks for. While `running` is false, the step waits and its time stands still."""

    def __init__(
        self, settings: Settings, plan: Plan, schedule: Sequence[Scheduled], build: StrategyBuilder | None = None
    ) -> None:
        if plan.from_step > len(schedule):
            raise InputError(f"from_step: expected 1 to {len(schedule)}, the number of steps with their repeats")
        self.schedule, self.number = schedule, plan.from_step
        self.running = True
        self.gauge: Gauge | None = None
        self.ending: Ending | None = None
        self.events: list[tuple[str, dict[str, Any]]] = []
        self.best: Measurement | None = None
        self._settings, self._plan, self._build = settings, plan, build
        self._rest = Proposal(0.0, np.zeros(settings.cells, dtype=bool))
        self.proposal = self._rest
        self.runner: StepRunner | None = None
        self._time_s = self._charge_ah = 0.0
        self._done_s = plan.from_step_s
        self._memory: str | None = None

    def observe(self, sample: Sample) -> Proposal:
        dt_s, self._time_s = sample.time_s - self._time_s, sample.time_s
        self._charge_ah += sample.current_a * dt_s / 3600.0
        if self.runner:
            self.proposal = self.runner.propose(sample, dt_s, running=self.running)
        # A step whose limit is met already ends at once, but only one a scan, so that a list cannot stall the loop.
        if self.runner and self.runner.ended_by:
            self._next_step(self.runner)
        if self.running and not (self.runner or self.ending):
            self.runner = self._begin(self.schedule[self.number - 1].step, sample)
            self.events.append(("step-began", {**self.position(), "kind": self.runner.kind}))
            self.proposal = self.runner.propose(sample, 0.0, running=True)
        return self._rest if self.runner is None or self.runner.ended_by else self.proposal

    def decide(self, filtered: Sample) -> Proposal:
        return self.proposal

    def details(self) -> Mapping[str, object]:
        if self._plan.protocol == CAPACITY_TEST:
            return self.best.as_lists() if self.best else {}
        return self.runner.details() if self.runner else {}

    def memory(self) -> str | None:
        return self._memory

    @property
    def share_done(self) -> float:
        """Of the steps."""
        return (self.number - 1) / len(self.schedule)

    def position(self) -> dict[str, Any]:
        """The step under way, or the last one. `number` counts repeats, and `line` is its place in the file."""
        step, cycle = self.schedule[self.number - 1]
        place = {"number": self.number, "of": len(self.schedule), "line": step.line, "cycle": cycle}
        duration_s = self.runner.duration_s if self.runner else self._done_s
        return {**place, "text": step.text, "duration_s": round(duration_s, 3)}

    def record(self, ended_by: str) -> None:
        """Note how the step under way has ended."""
        self.events.append(("step", {**self.position(), "charge_ah": round(self._charge_ah, 6), "ended_by": ended_by}))

    def _next_step(self, runner: StepRunner) -> None:
        self.record(runner.ended_by)
        self._memory = runner.memory() or self._memory
        self.runner, self._done_s, self._charge_ah = None, runner.duration_s, 0.0
        if runner.failure:
            reason = f"step {self.number} ({runner.step.text}) did not end: {runner.failure.reason}"
            self.ending = runner.failure._replace(reason=reason)
        elif self.number == len(self.schedule):
            steps = f"all {self.number} steps" if self.number > 1 else "the one step"
            self.ending = Ending(Outcome.COMPLETE, runner.result or f"{steps} of the protocol ended")
        else:
            self.number, self._done_s = self.number + 1, 0.0

    def _begin(self, step: Step, sample: Sample) -> StepRunner:
        if step.action == "strategy" and self._build and self.gauge:
            return StrategyStep(step, self._settings, sample, self.gauge, *self._build(step.strategy, self._memory))
        if step.action == "end-point" and self.gauge:
            return EndPointStep(step, self._settings, self._plan, self.gauge)
        return LevelStep(step, self._settings, sample, self._done_s)


def discharge_to_end_point(settings: Settings, plan: Plan, gauge: Gauge) -> Protocol | None:
    """The protocol that reaches a plan's end point from above, if that is where the pack is."""
    if gauge.block and gauge.soc is not None and EndPoint(settings, plan, gauge).lies_below(gauge.block, gauge.soc):
        return Protocol(settings, plan, to_end_point(plan))
    return None


class ProtocolRun(Charge):
    """Keeps a charge's totals and budgets, and leaves its ending to the steps, each of which has a time limit."""

    def __init__(self, settings: Settings, plan: Plan, protocol: Protocol, start_s: float, gauge: Gauge) -> None:
        super().__init__(
            settings, plan.model_copy(update={"until_v": None, "until_soc": None}), protocol, start_s, gauge
        )
        soc, protocol.gauge, self.warnings = np.asarray(gauge.soc), gauge, {}
        self.plan, self.protocol, self.events = plan, protocol, protocol.events
        ahead = protocol.schedule[protocol.number - 1 :]
        expected = estimate(ahead, settings, float(soc.mean()))
        self.needs_load = first_discharge(ahead, expected)
        self._expected_s = max(sum(step.duration_s for step in expected) - plan.from_step_s, 0.0)
        longest_s = sum(time_limit_s(step, settings) + START_S for step, _ in ahead)
        self.max_hours = plan.max_hours or longest_s / 3600.0
        self._sweep_ah = (1.0 + SPARE_CAPACITY) * settings.cell.capacity_ah
        self._filled_ah = max(self._sweep_ah - self._room_ah, 0.0)
        self._drained_ah = (1.0 - min(max(float(soc.max()), 0.0), 1.0)) * settings.cell.capacity_ah
        self._logged = 0, -math.inf

    @property
    def wants_supply(self) -> bool:
        return self.protocol.runner is not None and self.protocol.runner.kind.endswith("CHG")

    def consult(self, sample: Sample, *, charging: bool) -> tuple[Sample | None, Ending | None]:
        protocol = self.protocol
        protocol.running = charging
        self.time_left = TimeLeft(max(self._expected_s - self.charging_s, 0.0), "current")
        self.proposal = self.strategy.observe(sample) or self.proposal
        self.warnings = protocol.runner.warnings if protocol.runner else {}
        ending = protocol.ending if charging else None
        if not ending and self.charging_s >= self.max_hours * 3600.0:
            ending = Ending(Outcome.TIMEOUT, f"the time limit of {self.max_hours:g} h was reached")
        # A step proposes on every scan. That is logged when the step begins, and at each control step.
        number, logged_s = self._logged
        if not charging or (number == protocol.number and sample.time_s - logged_s < self._settings.timing.control_s):
            return None, ending
        self._logged = protocol.number, sample.time_s
        return sample, ending

    def close(self, outcome: Outcome) -> None:
        if self.protocol.runner:
            self.protocol.record(outcome.value)
        super().close(outcome)

    def totals(self) -> dict[str, object]:
        own = {"expected_duration_s": round(self._expected_s), "step": self.protocol.position()}
        return {**super().totals(), "strategy": "protocol" if self.plan.protocol else "discharge", **own}

    def _check_budget(self, current_a: float, dt_s: float) -> Finding | None:
        """Each sweep has a budget of its own, so that neither a long run nor the count's drift wears it away."""
        in_ah, out_ah = max(current_a - self._drawn_a, 0.0) * dt_s / 3600.0, max(-current_a, 0.0) * dt_s / 3600.0
        self._filled_ah = max(self._filled_ah + in_ah - _RETURN_SHARE * out_ah, 0.0)
        self._drained_ah = max(self._drained_ah + out_ah - _RETURN_SHARE * max(current_a, 0.0) * dt_s / 3600.0, 0.0)
        if self._filled_ah >= self._sweep_ah:
            message = "more charge has gone in than the pack should have room for, and it is not full"
            return Finding("charge-limit", message, None, self._filled_ah, self._sweep_ah)
        if self._drained_ah >= self._sweep_ah:
            message = "more charge has come out than the pack should hold, and it is not empty"
            return Finding("discharge-limit", message, None, self._drained_ah, self._sweep_ah)
        return self._check_net_charge(math.inf)

    def _note_measurement(self, measurement: Measurement) -> None:
        best = self.protocol.best
        if best is None or measurement.capacity_sd_ah.mean() < best.capacity_sd_ah.mean():
            self.protocol.best = measurement
        super()._note_measurement(measurement)
