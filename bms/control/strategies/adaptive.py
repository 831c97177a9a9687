"""Learn each cell while charging, bleed those that will fill first, and go as fast as a cap on the rise allows."""

import math
from collections.abc import Mapping

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import completion, full_rule
from bms.control.readings import Finding, Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.control.strategies.neural import load_network
from models.balancing import has_flat_curve
from models.estimation import policy as policies
from models.estimation.blocks import BlockAverager, Rest
from models.estimation.estimator import Estimator
from models.estimation.memory import PackMemory, Recall
from models.estimation.outliers import name_outliers
from models.estimation.outlook import Goal, Outlook, look_ahead
from models.estimation.sensors import SensorMap
from models.estimation.state import Prior, from_mean

DEFAULT_RISE_K = 9.28

# The estimator takes the scans in blocks of this length.
BLOCK_S = 10.0
# A charge opens with a rest. Three sensors then show the room's temperature to 2 K, or after the long one to 0.5 K.
REST_S, LONG_REST_S = 20.0, 60.0
_UNSETTLED_SDS = 2.0
_RESTING = "adaptive is reading the pack at rest"
# The hottest cell has no sensor of its own, so its rise is known only to about 1 %.
_RISE_SHARE = 0.99
_DEADLINE_SHARE = 0.6
_WARN_AFTER_S = 300.0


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

    def __init__(self, settings: Settings, plan: Plan, policy: policies.Policy, memory: PackMemory | None) -> None:
        self._settings, self._policy = settings, policy
        rule = full_rule(settings)
        self._goal = Goal(
            cell=settings.cell,
            max_rise_k=_RISE_SHARE * (plan.max_rise_k or DEFAULT_RISE_K),
            max_a=settings.max_current_a,
            end_a=settings.end_current_a,
            bleed_ohm=settings.bleed_ohm,
            full_v=rule.mean_v,
            band_v=rule.band_v,
            step_s=settings.timing.control_s,
        )
        # Nothing is bled in a partial charge, nor on a flat curve until its top, so a gentle pace would gain nothing.
        self._paced = plan.until_v is None and plan.until_soc is None and not has_flat_curve(settings.cell)
        self._max_hours = plan.max_hours or settings.limits.max_hours
        self._recall = Recall(memory, settings.cells)
        self._prior: Prior | None = None
        self._estimator: Estimator | None = None
        self._blocks = BlockAverager()
        self._rest_s = REST_S
        self._steps_at_least = 0
        self._gauge_soc = 0.0
        self._updated_memory: PackMemory | None = None
        self._details: dict[str, object] | None = None

    def observe(self, sample: Sample) -> Proposal | None:
        # Protection is still making sure of a broken sensor; its reading would stay in the filters for good.
        if not (np.isfinite(sample.temp_c).all() and np.isfinite(sample.cell_v).all()):
            return None
        self._blocks.scans.append(sample)
        if self._estimator is None:
            self._estimator = self._end_rest()
            return self.decide(sample) if self._estimator else None
        if sample.time_s - self._blocks.start_s >= BLOCK_S - self._settings.timing.scan_s / 2:
            self._estimator.update(self._blocks.take())
        return None

    def decide(self, filtered: Sample) -> Proposal:
        estimator, goal = self._estimator, self._goal
        if estimator is None:
            return Proposal(0.0, np.zeros(self._settings.cells, dtype=bool), {"phase": "rest", "waiting": _RESTING})
        if self._blocks.scans:
            estimator.update(self._blocks.take())
        self._prior, self._details = self._recall.check(estimator.figures()), None
        self._gauge_soc = float(filtered.soc.mean())
        outlook = look_ahead(estimator.state(self._prior), goal)
        choice = self._policy(outlook, goal)
        choice = choice._replace(pace_a=np.maximum(choice.pace_a, self._least_pace_a(outlook, filtered.time_s)))
        current_a = policies.settle(choice, outlook, goal).item()
        if not math.isfinite(current_a):
            return Proposal(math.nan, np.zeros_like(choice.bleed))
        # A leak or a stuck bleed looks like capacity for hours before it is found, so only a complete charge teaches.
        if completion(filtered, self._settings, None) and (figures := estimator.figures(self._prior)).measured.any():
            self._updated_memory = self._recall.refined(goal.cell.name, figures)
        phases = {"finish": goal.end_a, "fast": goal.max_a, "rise": outlook.cool_a.item()}
        outputs = {
            "phase": next((name for name, phase_a in phases.items() if phase_a == current_a), "gentle"),
            "pace_a": round(choice.pace_a.item(), 4),
            "cool_a": round(outlook.cool_a.item(), 4),
            "charge_h": round(outlook.charge_h.item(), 3),
            "bleed_h": round(outlook.bleed_h.item(), 3),
            "excess_h": outlook.excess_h.round(2).tolist(),
        }
        return Proposal(current_a, choice.bleed, outputs, warnings=self._warnings(current_a, outlook))

    def details(self) -> Mapping[str, object]:
        if self._estimator is None:
            return {"outliers": [], "memory": self._recall.verdict()}
        if self._details is None:
            figures = self._estimator.figures(self._prior)
            sd_ah = figures.capacity_ah * np.hypot(figures.capacity_sd, figures.mean_capacity_sd)
            columns = {
                "capacity_ah": figures.capacity_ah,
                "capacity_sd_ah": sd_ah,
                "resistance_ohm": figures.resistance_ohm,
                # The gauge alone says how full the pack is. The estimator adds how its cells differ.
                "soc": self._gauge_soc + from_mean(self._estimator.state(self._prior).soc),
            }
            self._details = {name: values.round(5).tolist() for name, values in columns.items()}
            self._details["outliers"] = name_outliers(figures, self._recall.swapped())
            self._details["memory"] = self._recall.verdict()
        return self._details

    def memory(self) -> str | None:
        return self._updated_memory.model_dump_json(indent=1) + "\n" if self._updated_memory else None

    def _end_rest(self) -> Estimator | None:
        """The estimator, once the rest has shown enough. A pack that is still moving is watched for longer."""
        scans, settings = self._blocks.scans, self._settings
        rested_s = scans[-1].time_s + settings.timing.scan_s / 2
        if rested_s < self._rest_s:
            return None
        rest = None if any(scan.current_a for scan in scans) else Rest.of(scans, REST_S)
        if rest and rested_s < LONG_REST_S and (rest.relaxing or rest.temperature.beyond(_UNSETTLED_SDS)):
            self._rest_s = LONG_REST_S
            return None
        sensors = SensorMap(settings.sensor_cells, settings.cells)
        return Estimator(settings.cell, sensors, settings.bleed_ohm, self._blocks.take(REST_S), rest)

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
        """A charge that runs out of time should end full."""
        hours_left = _DEADLINE_SHARE * (self._max_hours - time_s / 3600.0)
        return outlook.left_ah.item() / hours_left if self._paced and hours_left > 0 else self._goal.max_a
