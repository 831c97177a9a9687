"""Learn each cell while charging, bleed those that will fill first, and go as fast as a cap on the rise allows."""

import math
from collections.abc import Mapping

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import completion, full_rule
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.control.strategies.finish import FinishGuard
from bms.control.strategies.neural import load_network
from models.balancing import has_flat_curve
from models.base import Floats
from models.estimation import policy as policies
from models.estimation.blocks import BlockAverager, Rest
from models.estimation.learner import PackLearner
from models.estimation.memory import PackMemory
from models.estimation.outlook import Goal, Outlook, look_ahead
from models.estimation.sensors import SensorMap

DEFAULT_RISE_K = 9.28

# The estimator takes the scans in blocks of this length.
BLOCK_S = 10.0
# A charge opens with a rest. Three sensors then show the room's temperature to 2 K, or after the long one to 0.5 K.
REST_S, LONG_REST_S = 20.0, 60.0
_UNSETTLED_SDS = 2.0
# The hottest cell has no sensor of its own, so its rise is known only to about 1 %.
_RISE_SHARE = 0.99
# No step of current parts the cells of a worn pack by this much in one scan.
_GLITCH_V = 0.1
_DEADLINE_SHARE = 0.6
# With a file that does not fit, a bend in the true curve can pass for imbalance. The bleeding that is needed may then
# be overstated by this many hours, and the rest by this factor.
_FALSE_BLEED_H, _BLEED_FACTOR = 1.5, 2.0
_WARN_AFTER_S = 300.0
# If a steady charge has not shown the resistance by this state of charge, one step is taken at a lower current.
_PROBE_SOC, _PROBE_SHARE = (0.3, 0.8), 0.6


def load_networks(files: Mapping[str, bytes]) -> policies.Networks:
    """The two networks, whose inputs and outputs are relative to the cell and the bench."""
    wiring = ((policies.CURRENT_INPUTS, policies.CURRENT_OUTPUTS), (policies.BLEED_INPUTS, policies.BLEED_OUTPUTS))
    current, bleed = (
        load_network(files, name, tuple(inputs), next(iter(outputs)))
        for name, (inputs, outputs) in zip(policies.WEIGHT_FILES, wiring, strict=True)
    )
    return policies.Networks(current, bleed)


class Adaptive(Strategy):
    """The estimator and a policy. The memory only ever changes the bleed and the pace, never a limit."""

    blind_share = 0.0

    def __init__(self, settings: Settings, plan: Plan, policy: policies.Policy, memory: PackMemory | None) -> None:
        self._settings, self._policy = settings, policy
        sensors, rule = SensorMap(settings.sensor_cells, settings.cells), full_rule(settings)
        self._learner = PackLearner(settings.cell, sensors, settings.cells, settings.bleed_ohm, memory)
        self._goal = Goal(
            cell=self._learner.cell,
            max_rise_k=_RISE_SHARE * (plan.max_rise_k or DEFAULT_RISE_K),
            max_a=settings.max_current_a,
            end_a=settings.end_current_a,
            bleed_ohm=settings.bleed_ohm,
            full_v=rule.mean_v,
            band_v=rule.band_v,
            step_s=settings.timing.control_s,
        )
        self._partial = plan.until_v is not None or plan.until_soc is not None
        # Nothing is bled in a partial charge, nor on a flat curve until its top, so a gentle pace would gain nothing.
        self._paced = not self._partial and not has_flat_curve(settings.cell)
        self._max_hours = plan.max_hours or settings.limits.max_hours
        self._finish = FinishGuard(settings, rule.mean_v)
        self._blocks = BlockAverager()
        self._rest_s = REST_S
        self._steps_at_least = 0
        self._probed = False
        self._last_v: Floats | None = None
        self._hours_left: float | None = None
        self._gauge_soc = 0.0
        self._memory: PackMemory | None = None
        self._details: dict[str, object] | None = None

    def observe(self, sample: Sample) -> Proposal | None:
        # Protection is still making sure of a broken sensor; its reading would stay in the filters for good.
        if not (np.isfinite(sample.temp_c).all() and np.isfinite(sample.cell_v).all()):
            return None
        if self._is_glitch(sample):
            return None
        self._blocks.scans.append(sample)
        if not self._learner.started:
            self._end_rest()
            return self.decide(sample) if self._learner.started else None
        if sample.time_s - self._blocks.start_s >= BLOCK_S - self._settings.timing.scan_s / 2:
            self._take_block()
        return None

    def decide(self, filtered: Sample) -> Proposal:
        learner, goal = self._learner, self._goal
        if not learner.started:
            return Proposal(0.0, np.zeros(self._settings.cells, dtype=bool), {"phase": "rest", "resting": True})
        if self._blocks.scans:
            self._take_block()
        self._gauge_soc, self._details = float(filtered.soc.mean()), None
        outlook = look_ahead(learner.state(), goal)
        finish = self._finish.allows(filtered, outlook, file_fits=learner.file_fits)
        outlook = outlook._replace(ready=np.array([finish]))
        choice = self._policy(outlook, goal)
        choice = choice._replace(pace_a=np.maximum(choice.pace_a, self._least_pace_a(outlook, filtered.time_s)))
        current_a = policies.settle(choice, outlook, goal).item()
        if not math.isfinite(current_a):
            return Proposal(math.nan, np.zeros_like(choice.bleed))
        # A leak or a stuck bleed looks like capacity for hours before it is found, so only a complete charge teaches.
        if completion(filtered, self._settings, None):
            self._memory = learner.memory()
        phases = {"finish": goal.end_a, "fast": goal.max_a, "rise": outlook.cool_a.item()}
        if self._wants_probe(filtered):
            self._probed = True
            current_a = phases["probe"] = min(current_a, _PROBE_SHARE * filtered.current_a)
        self._hours_left = outlook.charge_h.item()
        outputs = {
            "phase": next((name for name, phase_a in phases.items() if phase_a == current_a), "gentle"),
            "pace_a": round(choice.pace_a.item(), 4),
            "cool_a": round(outlook.cool_a.item(), 4),
            "charge_h": round(outlook.charge_h.item(), 3),
            "bleed_h": round(outlook.bleed_h.item(), 3),
            "excess_h": outlook.excess_h.round(2).tolist(),
        }
        return Proposal(current_a, choice.bleed, outputs, warnings=self._warnings(current_a, outlook))

    def hours_left(self) -> float | None:
        return None if self._partial else self._hours_left

    def details(self) -> Mapping[str, object]:
        if self._details is None:
            self._details = self._learner.details(self._gauge_soc, self.load_a * self._blocks.start_s / 3600.0)
        return self._details

    def memory(self) -> str | None:
        return self._memory.model_dump_json(indent=1, exclude_none=True) + "\n" if self._memory else None

    def _take_block(self) -> None:
        block = self._blocks.take()
        self._learner.update(block)
        self._finish.add(block)

    def _is_glitch(self, sample: Sample) -> bool:
        """A reading that jumps against the others is believed only if the next scan has it too."""
        last_v, self._last_v = self._last_v, sample.cell_v
        steps_v = [0.0] if last_v is None else (sample.cell_v - last_v).tolist()
        return max(steps_v) - min(steps_v) > _GLITCH_V

    def _end_rest(self) -> None:
        """Start learning once the rest has shown enough. A pack that is still moving is watched for longer."""
        scans = self._blocks.scans
        rested_s = scans[-1].time_s + self._settings.timing.scan_s / 2
        if rested_s < self._rest_s:
            return
        rest = None if any(scan.current_a for scan in scans) else Rest.of(scans, REST_S)
        if rest and rested_s < LONG_REST_S and (rest.relaxing or rest.temperature.beyond(_UNSETTLED_SDS)):
            self._rest_s = LONG_REST_S
        else:
            self._learner.start(self._blocks.take(REST_S), rest)

    def _wants_probe(self, filtered: Sample) -> bool:
        steady = _PROBE_SHARE * filtered.current_a > self._goal.end_a
        return (
            steady and not self._probed and self._learner.needs_step and _PROBE_SOC[0] < self._gauge_soc < _PROBE_SOC[1]
        )

    def _warnings(self, current_a: float, outlook: Outlook) -> tuple[Finding, ...]:
        self._steps_at_least = self._steps_at_least + 1 if current_a == outlook.least_a.item() else 0
        if self._steps_at_least * self._goal.step_s < _WARN_AFTER_S:
            return ()
        message = (
            "the pack is warmer than charging explains, so the charge goes on at its least current: "
            "look for another source of heat or poor cooling, or raise --max-rise"
        )
        return (Finding("rise-capped", message),)

    def _least_pace_a(self, outlook: Outlook, time_s: float) -> float:
        """The pack must be full before time runs out, and must not wait for bleeding that may not be needed."""
        hours_left = _DEADLINE_SHARE * (self._max_hours - time_s / 3600.0)
        if not self._learner.file_fits:
            hours_left = min(hours_left, (outlook.bleed_h.item() - _FALSE_BLEED_H) / _BLEED_FACTOR)
        return outlook.left_ah.item() / hours_left if self._paced and hours_left > 0 else self._goal.max_a
