"""One cell, charged in stages under the governor's limits: a whole batch of candidate charges at a time."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property

import numba
import numpy as np
from numpy.typing import ArrayLike

from models.base import Flags, Floats
from models.cell import CellModel, Curve
from models.envelope import Envelope as Envelope
from models.profile import Prediction, Profile
from models.profiles import kernel

NEVER = 1e9
"""A voltage or state of charge that is never reached."""
_FAR_C = 1000.0

UNGOVERNED = Envelope(ceiling_v=NEVER, precharge_below_v=0.0, cold_c=(-300.0, -299.0), hot_c=(1e4, 2e4))


@dataclass(frozen=True)
class Outcomes:
    """One figure for each charge. Loss is current times the voltage above the OCV, all of which ends as heat.

    `derating_a` is the most that temperature or the cell's table held the current back, or minus the least margin.
    """

    duration_s: Floats
    charge_ah: Floats
    end_soc: Floats
    loss_j: Floats
    efficiency: Floats
    rise_k: Floats
    peak_v: Floats
    derating_a: Floats
    finished: Flags


@dataclass(frozen=True)
class Trace:
    """One charge, at the start of each step and at the end of each stage."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temp_c: Floats
    soc: Floats


def staged(
    current_a: ArrayLike, *, until_v: ArrayLike = NEVER, until_soc: ArrayLike = NEVER, hold_v: ArrayLike = NEVER
) -> Floats:
    """A batch for `Charger`. Arguments broadcast to (charges, stages). A stage's current tapers to stay at `hold_v`."""
    return np.stack(np.broadcast_arrays(np.atleast_2d(current_a), hold_v, until_v, until_soc), axis=-1, dtype=float)


def batch_of(profile: Profile) -> Floats:
    """A profile's stages, as a batch of one."""
    return staged(
        [stage.current_a for stage in profile.stages],
        until_v=[stage.until_v or NEVER for stage in profile.stages],
        until_soc=[stage.until_soc or NEVER for stage in profile.stages],
    )


@dataclass(frozen=True)
class Charger:
    """Charges that start from rest at `start_soc` and the ambient temperature, and are given up at `horizon_s`."""

    cell: CellModel
    start_soc: float = 0.01
    ambient_c: float = 25.0
    envelope: Envelope = field(default_factory=Envelope)
    step_s: float = 1.0
    horizon_s: float = 86_400.0

    def run(self, batch: Floats) -> Outcomes:
        """Run every charge, on every core (or NUMBA_NUM_THREADS)."""
        blocks = math.ceil(len(batch) / kernel.LANES)
        share = kernel.LANES * math.ceil(blocks / numba.config.NUMBA_NUM_THREADS)
        first, *others = (batch[start : start + share] for start in range(0, len(batch), share))
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            elsewhere = pool.map(self._totals, others)
            totals = np.concatenate([self._totals(first), *elsewhere])
        duration_s, end_soc, loss_j, energy_j, peak_c, peak_v, derating_a, stages_done = totals.T
        return Outcomes(
            duration_s=duration_s,
            charge_ah=(end_soc - self.start_soc) * self.cell.capacity_ah,
            end_soc=end_soc,
            loss_j=loss_j,
            efficiency=1.0 - loss_j / np.maximum(energy_j, 1e-12),
            rise_k=peak_c - self.ambient_c,
            peak_v=peak_v,
            derating_a=derating_a,
            finished=stages_done == batch.shape[1],
        )

    def predict(self, batch: Floats) -> Prediction:
        """The figures of a batch's first charge."""
        outcomes = vars(self.run(batch[:1]))
        figures = {name: round(float(outcomes[name][0]), 5) for name in Prediction.model_fields if name in outcomes}
        return Prediction(cell=self.cell.name, start_soc=self.start_soc, ambient_c=self.ambient_c, **figures)

    def trace(self, batch: Floats) -> Trace:
        """The course of a batch's first charge."""
        # Twice the whole steps leaves room for the short ones that close in on each stage's end.
        steps = np.full((2 * int(self.horizon_s / self.step_s) + 1000, len(kernel.TRACED)), -1.0)
        self._totals(batch[:1], steps)
        return Trace(*steps[steps[:, 0] >= 0].T)

    def _totals(self, batch: Floats, trace: Floats | None = None) -> Floats:
        stages = np.array(batch, dtype=float, order="C")
        if not np.isfinite(stages).all():
            raise ValueError("expected finite currents, voltages and states of charge")
        stages[..., 1] = np.minimum(stages[..., 1], self.envelope.ceiling_v)
        blocks = kernel.new_blocks(len(batch))
        totals = np.zeros((len(batch), len(kernel.TOTALS)))
        trace = np.empty((0, len(kernel.TRACED))) if trace is None else trace
        kernel.run_blocks(blocks, self._constants, self._curves, stages, totals, trace)
        return totals

    @cached_property
    def _constants(self) -> kernel.Constants:
        cell, envelope = self.cell, self.envelope
        run = (self.start_soc, self.ambient_c, self.step_s, self.horizon_s)
        body = (3600.0 * cell.capacity_ah, cell.heat_capacity_j_per_k, cell.cooling_w_per_k)
        rate = cell.hysteresis.rate_per_soc if cell.hysteresis else 0.0
        limits = (cell.max_charge_a, envelope.precharge_c_rate * cell.capacity_ah, envelope.precharge_below_v)
        return kernel.Constants(*map(float, (*run, *body, rate, *limits, *envelope.cold_c, *envelope.hot_c)))

    @cached_property
    def _curves(self) -> kernel.Curves:
        """Every curve on the union of their points, so that one search finds the straight piece of all of them."""
        cell, zero = self.cell, Curve.constant(0.0)
        curves = [cell.hysteresis.half_width_v if cell.hysteresis else zero, cell.entropic_v_per_k or zero]
        curves += [cell.series.ohm, cell.series.activation_k]
        for pair in cell.pairs:
            curves += [pair.ohm, pair.activation_k, pair.tau_s]
        curves += [zero, zero, Curve.constant(1.0)] * (2 - len(cell.pairs))
        table = cell.charge_table
        temps_c = np.array([-_FAR_C, *(table.temp_c if table else ()), _FAR_C])
        # Adding 1e-9 keeps rounding from putting a stage at exactly the table's current over it.
        for temp_c in temps_c:
            limits_a = table.at_each(table.soc, temp_c) * cell.capacity_ah + 1e-9 if table else np.array([NEVER])
            curves.append(Curve(soc=table.soc if table else (0.0,), values=tuple(limits_a.tolist())))
        knots = np.unique(np.concatenate([cell.ocv_table()[0], *(curve.soc for curve in curves), [-NEVER, np.inf]]))
        values = np.column_stack([cell.ocv_at(knots), *(curve.at(knots) for curve in curves)])
        return kernel.Curves(knots, values, np.diff(values, axis=0) / np.diff(knots)[:, None], temps_c)
