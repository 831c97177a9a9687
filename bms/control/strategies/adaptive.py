"""Learn each cell while charging, bleed those that will fill first, and go as fast as a cap on the rise allows."""

import math
from collections.abc import Mapping

import numpy as np

from bms.control.commands import Plan
from bms.control.ending import completion
from bms.control.readings import Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.control.strategies.neural import load_network
from models.estimation import policy as policies
from models.estimation.estimator import Estimator
from models.estimation.memory import PackMemory, Recall
from models.estimation.outliers import name_outliers
from models.estimation.outlook import Goal, Outlook, look_ahead
from models.estimation.sensors import SensorMap
from models.estimation.state import Block, Prior

DEFAULT_RISE_K = 9.28

# The estimator takes the scans in blocks of this length. The first is spent at rest.
BLOCK_S = 10.0
# The hottest cell has no sensor of its own, so its rise is known only to about 1 %.
_RISE_SHARE = 0.99
_DEADLINE_SHARE = 0.6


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
        self._goal = Goal(
            cell=settings.cell,
            max_rise_k=_RISE_SHARE * (plan.max_rise_k or DEFAULT_RISE_K),
            max_a=settings.max_current_a,
            end_a=settings.end_current_a,
            bleed_ohm=settings.bleed_ohm,
            full_v=settings.full_v,
            band_v=settings.end.band_v,
            step_s=settings.timing.control_s,
        )
        self._partial = plan.until_v is not None or plan.until_soc is not None
        self._max_hours = plan.max_hours or settings.limits.max_hours
        self._recall = Recall(memory, settings.cells)
        self._prior: Prior | None = None
        self._estimator: Estimator | None = None
        self._pending: list[Sample] = []
        self._block_start_s = 0.0
        self._lesson: PackMemory | None = None
        self._details: dict[str, object] | None = None

    def observe(self, sample: Sample) -> Proposal | None:
        # Protection is still making sure of a broken sensor; its reading would stay in the filters for good.
        if not (np.isfinite(sample.temp_c).all() and np.isfinite(sample.cell_v).all()):
            return None
        self._pending.append(sample)
        if sample.time_s - self._block_start_s < BLOCK_S - self._settings.timing.scan_s / 2:
            return None
        if self._estimator:
            self._estimator.update(self._take_block())
            return None
        sensors = SensorMap(self._settings.sensor_cells, self._settings.cells)
        self._estimator = Estimator(self._settings.cell, sensors, self._settings.bleed_ohm, self._take_block())
        return self.decide(sample)

    def decide(self, filtered: Sample) -> Proposal:
        estimator, goal = self._estimator, self._goal
        if estimator is None:
            return Proposal(0.0, np.zeros(self._settings.cells, dtype=bool), {"phase": "rest"})
        if self._pending:
            estimator.update(self._take_block())
        self._prior, self._details = self._recall.check(estimator.figures()), None
        outlook = look_ahead(estimator.state(self._prior), goal)
        choice = self._policy(outlook, goal)
        choice = choice._replace(pace_a=np.maximum(choice.pace_a, self._least_pace_a(outlook, filtered.time_s)))
        current_a = policies.settle(choice, outlook, goal).item()
        if not math.isfinite(current_a):
            return Proposal(math.nan, np.zeros_like(choice.bleed))
        # A leak or a stuck bleed looks like capacity for hours before it is found, so only a complete charge teaches.
        if completion(filtered, self._settings, None) and (figures := estimator.figures(self._prior)).measured.any():
            self._lesson = self._recall.refined(goal.cell.name, figures)
        phases = {"finish": goal.end_a, "fast": goal.max_a, "rise": outlook.cool_a.item()}
        outputs = {
            "phase": next((name for name, phase_a in phases.items() if phase_a == current_a), "gentle"),
            "pace_a": round(choice.pace_a.item(), 4),
            "cool_a": round(outlook.cool_a.item(), 4),
            "charge_h": round(outlook.charge_h.item(), 3),
            "bleed_h": round(outlook.bleed_h.item(), 3),
            "excess_h": outlook.excess_h.round(2).tolist(),
        }
        return Proposal(current_a, choice.bleed, outputs)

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
                "soc": self._estimator.state(self._prior).soc,
            }
            self._details = {name: values.round(5).tolist() for name, values in columns.items()}
            self._details["outliers"] = name_outliers(figures, self._recall.swapped())
            self._details["memory"] = self._recall.verdict()
        return self._details

    def memory(self) -> str | None:
        return self._lesson.model_dump_json(indent=1) + "\n" if self._lesson else None

    def _take_block(self) -> Block:
        samples, self._pending = self._pending, []
        times_s = np.array([sample.time_s for sample in samples])
        spans_s = np.maximum(np.diff(times_s, prepend=self._block_start_s), 1e-6)
        dt_s, self._block_start_s = float(spans_s.sum()), samples[-1].time_s
        shares = spans_s[:, None] / dt_s
        return Block(
            dt_s=dt_s,
            age_s=float(times_s[-1] - times_s.mean()),
            scans=len(samples),
            cell_v=np.array([sample.cell_v for sample in samples]).mean(axis=0),
            temp_c=np.array([sample.temp_c for sample in samples]).mean(axis=0),
            current_a=(shares * [[sample.current_a] for sample in samples]).sum(axis=0),
            bleed_share=(shares * [sample.bleed for sample in samples]).sum(axis=0),
        )

    def _least_pace_a(self, outlook: Outlook, time_s: float) -> float:
        """There is no bleed to wait for in a partial charge, and a charge that runs out of time should end full."""
        hours_left = _DEADLINE_SHARE * (self._max_hours - time_s / 3600.0)
        return self._goal.max_a if self._partial or hours_left <= 0 else outlook.left_ah.item() / hours_left
