"""Runs a stored multistage profile, bleeding by the threshold rule."""

from collections.abc import Mapping

import numpy as np

from bms.control.readings import Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.errors import InputError, RefusedError
from models.balancing import above_threshold
from models.profile import Profile

# A voltage ends a stage only once it answers to that stage's current. Otherwise a supply that is slow to step down
# would end every later stage on the voltage of the first.
SETTLE_S = 2.0
SETTLED_SHARE = 1.02


class ProfileStrategy(Strategy):
    """Changes stage on any scan, and the bleed at each control step."""

    def __init__(self, settings: Settings, profile: Profile | None) -> None:
        if profile is None:
            raise InputError("the strategy profile needs --profile FILE; `bms optimize` designs one")
        ceiling_v = settings.limits.ceiling_v
        if profile.cutoff_v is not None and profile.cutoff_v > ceiling_v:
            raise RefusedError(
                f"the profile's cut-off of {profile.cutoff_v:g} V is above the governor's ceiling of {ceiling_v:g} V; "
                "design it again with a lower --cutoff"
            )
        if profile.peak_a > settings.max_current_a:
            raise RefusedError(
                f"the profile's {profile.peak_a:g} A is over the maximum of {settings.max_current_a:g} A for this "
                "cell; design it again with this --cell, or a lower --max-current"
            )
        self._profile, self._full_v = profile, settings.full_v
        self.steps_on_soc = any(stage.until_soc is not None for stage in profile.stages)
        self.balances = profile.cv_finish
        self._bleed = np.zeros(settings.cells, dtype=bool)
        self._ended_s: list[float] = []

    def observe(self, sample: Sample) -> Proposal | None:
        before = len(self._ended_s)
        while len(self._ended_s) < len(self._profile.stages) and self._stage_is_over(sample):
            self._ended_s.append(sample.time_s)
        return self._proposal() if len(self._ended_s) > before else None

    def decide(self, filtered: Sample) -> Proposal:
        self._bleed = above_threshold(filtered.cell_v, self._full_v)
        return self._proposal()

    def details(self) -> Mapping[str, object]:
        details: dict[str, object] = {"stage_ends_s": [round(time_s, 3) for time_s in self._ended_s]}
        if self._profile.predicted:
            details["predicted_s"] = round(self._profile.predicted.duration_s, 1)
        return details

    def _stage_is_over(self, sample: Sample) -> bool:
        stage = self._profile.stages[len(self._ended_s)]
        if stage.until_soc is not None and sample.soc.mean() >= stage.until_soc:
            return True
        if stage.until_v is None or (self._ended_s and sample.time_s < self._ended_s[-1] + SETTLE_S):
            return False
        return bool(sample.current_a <= SETTLED_SHARE * stage.current_a and sample.cell_v.max() >= stage.until_v)

    def _proposal(self) -> Proposal:
        stages, done = self._profile.stages, len(self._ended_s)
        if done < len(stages):
            return Proposal(stages[done].current_a, self._bleed, {"stage": done + 1})
        if self._profile.cv_finish:
            # The governor's ceiling is the constant voltage, and the end rule ends the charge.
            return Proposal(stages[-1].current_a, self._bleed, {"stage": "cv"})
        return Proposal(0.0, np.zeros_like(self._bleed), finished="the profile's last stage ended")
