"""One charge's estimates, joined with what is remembered of the pack."""

import numpy as np

from models.cell import CellModel
from models.estimation.blocks import Rest
from models.estimation.estimator import Estimator
from models.estimation.learned import CurveRecord
from models.estimation.memory import PackMemory, Recall
from models.estimation.outliers import name_outliers
from models.estimation.sensors import SensorMap
from models.estimation.state import Block, Figures, PackState, Prior, from_mean

# A curve is only as good as the capacity that scales it.
_CURVE_NEEDS_CAPACITY_SD = 0.03
# The curve's last point is the file's, so the charge's own must come before it.
_FULLEST_SOC = 0.998
_MOST_LOAD_SHARE = 0.2


class PackLearner:
    """`cell` is the model to plan with: the cell file, with any corrections that earlier charges have shown."""

    def __init__(
        self, file: CellModel, sensors: SensorMap, cells: int, bleed_ohm: float, memory: PackMemory | None
    ) -> None:
        self._file, self._sensors, self._bleed_ohm = file, sensors, bleed_ohm
        self._recall = Recall(memory, cells)
        self._learned = self._recall.learned_model(file)
        self.cell = self._learned.applied_to(file) if self._learned else file
        self._record = CurveRecord(file, self._learned)
        self._estimator: Estimator | None = None
        self._prior: Prior | None = None
        self._from_rest = False

    @property
    def started(self) -> bool:
        """Whether it has had its first block."""
        return self._estimator is not None

    @property
    def file_fits(self) -> bool:
        """Whether the pack has followed the cell file closely so far."""
        return bool(self._running.trusted.item())

    @property
    def needs_step(self) -> bool:
        """Whether a change of current would show the resistance, which the cell file is not trusted for."""
        return bool(self._running.needs_step.item())

    def start(self, first: Block, rest: Rest | None) -> None:
        """Take in the readings of the opening rest."""
        self._from_rest = bool(rest and not rest.relaxing)
        self._estimator = Estimator(self.cell, self._sensors, self._bleed_ohm, first, rest, trusted=not self._learned)

    def update(self, block: Block) -> None:
        """Take in the readings since the last block."""
        self._running.update(block)

    def state(self) -> PackState:
        """Check the memory against this charge so far, and give the best estimate of every cell."""
        estimator = self._running
        self._prior = self._recall.check(estimator.figures())
        state = estimator.state(self._prior)
        charge_ah, drop_v = estimator.moved.item() * self.cell.capacity_ah, estimator.drop_v.item()
        self._record.add(charge_ah, float(state.rest_v.mean()) + drop_v, drop_v / float(state.resistance_factor.mean()))
        return state

    def details(self, gauge_soc: float, load_ah: float) -> dict[str, object]:
        """Plain JSON values. The gauge alone says how full the pack is, and this adds how its cells differ.

        `load_ah` is the part of the counted charge that a load is known to have taken.
        """
        if self._estimator is None:
            return {"outliers": [], "memory": self._recall.verdict()}
        figures = self._figures()
        if load_ah:
            own = self._estimator.figures(self._prior)
            lost = min(load_ah / max(self._estimator.moved.item() * self.cell.capacity_ah, load_ah), _MOST_LOAD_SHARE)
            # The load has also bent the estimate of how full the pack is, so this is no better than a guess.
            sd = np.hypot(own.mean_capacity_sd, lost / 2)
            figures = own._replace(capacity_ah=own.capacity_ah * (1.0 - lost), mean_capacity_sd=sd)
        columns = {
            "capacity_ah": figures.capacity_ah,
            "capacity_sd_ah": figures.capacity_ah * np.hypot(figures.capacity_sd, figures.mean_capacity_sd),
            "resistance_ohm": figures.resistance_ohm,
            "soc": gauge_soc + from_mean(self._estimator.state(self._prior).soc),
        }
        return {
            **{name: values.round(5).tolist() for name, values in columns.items()},
            "outliers": name_outliers(figures, self._recall.swapped()),
            "memory": self._recall.verdict(),
            "model": self._model_verdict(),
            "misfit_v": round(self._estimator.misfit_v.item(), 4),
        }

    def memory(self) -> PackMemory | None:
        """What to remember after a complete charge, if it was long enough to show anything."""
        estimator, figures = self._running, self._figures()
        if not figures.measured.any():
            return None
        learned = self._learned if self._recall.same_pack else None
        own = estimator.figures()
        if self._from_rest and not estimator.trusted.item() and own.mean_capacity_sd.item() < _CURVE_NEEDS_CAPACITY_SD:
            state = estimator.state()
            end_soc, factor = min(float(state.soc.mean()), _FULLEST_SOC), float(state.resistance_factor.mean())
            learned = self._record.learned(end_soc, float(figures.capacity_ah.mean()), factor)
        return self._recall.refined(self._file.name, figures, learned)

    @property
    def _running(self) -> Estimator:
        assert self._estimator, "start comes first"
        return self._estimator

    def _figures(self) -> Figures:
        return self._recall.with_mean_capacity(self._running.figures(self._prior))

    def _model_verdict(self) -> str:
        misfit = f"{self._running.misfit_v.item() * 1000:.0f} mV"
        if self._learned:
            return f"The curve and resistance were learned from this pack, and are up to {misfit} off in this charge."
        if self.file_fits:
            return "The cell file fits so far."
        return f"The cell file is up to {misfit} off, so the estimates do not rely on its curve."
