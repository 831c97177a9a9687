"""Closed-loop charges of many packs at once, in coarse steps. Used for training, and for the ideal controller."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel
from models.dynamics import Cells
from models.envelope import CEILING_ABOVE_FULL_V, PRECHARGE_C_RATE
from models.estimation.estimator import BLEED_DUTY, Estimator
from models.estimation.outlook import Goal, Outlook, look_ahead
from models.estimation.policy import Policy, settle
from models.estimation.sensors import SensorMap
from models.estimation.state import Block, PackState, Prior, exact_state, from_mean, pack_mean

_REST_S = 20.0
_TRIP_SPREAD_V = 0.7
_SCAN_NOISE_V, _SCAN_NOISE_K = 0.00053, 0.055


class Plant(Protocol):
    """Simulated cells as (pack, cell). `model` has their true curve."""

    @property
    def model(self) -> CellModel: ...
    @property
    def soc(self) -> Floats: ...
    @property
    def capacity_ah(self) -> Floats: ...
    @property
    def resistance_factor(self) -> Floats: ...
    @property
    def temp_c(self) -> Floats: ...
    @property
    def ambient_c(self) -> Floats: ...
    @property
    def series_ohm(self) -> Floats: ...
    def voltage_v(self, current_a: Floats) -> Floats: ...
    def step(self, current_a: Floats, dt_s: float) -> None: ...


@dataclass
class Batch:
    """Simulated packs as (pack, cell), with their sensors' fixed errors and whatever is remembered of them.

    `quirk_v` gives what each cell's voltage has beyond the shared model.
    """

    cells: Plant
    offset_v: Floats
    set_error_a: Floats | float = 0.0
    quirk_v: Callable[[], Floats | float] = lambda: 0.0
    prior: Prior | None = None

    def true_state(self, estimate: PackState | None) -> PackState:
        """What a teacher sees. Cells that are no circuit take their mean resistance and heat from `estimate`."""
        cells, offset_v = self.cells, self.offset_v + self.quirk_v()
        if isinstance(cells, Cells) or estimate is None:
            assert isinstance(cells, Cells), "only a circuit's state is known without an estimate"
            return exact_state(cells, offset_v)
        relative = cells.resistance_factor / cells.capacity_ah
        relative = relative / pack_mean(relative)
        return estimate._replace(
            soc=cells.soc,
            capacity_ah=cells.capacity_ah,
            resistance_factor=pack_mean(estimate.resistance_factor) * relative,
            pair_factor=pack_mean(estimate.pair_factor) * relative,
            rest_v=cells.model.ocv_at(cells.soc) + offset_v,
            bias_v=offset_v,
            rest_sd_v=np.zeros_like(relative),
            end_soc_sd=np.zeros_like(relative),
        )


class Results(NamedTuple):
    """One figure for each pack. A charge that did not complete has infinite hours."""

    hours: Floats
    rise_k: Floats
    charge_ah: Floats
    min_soc: Floats
    spread_soc: Floats


def charge_batch(
    batch: Batch,
    goal: Goal,
    policy: Policy,
    rng: np.random.Generator | None,
    *,
    max_hours: float = 8.0,
    dt_s: float = 20.0,
    watch: Callable[[Outlook, Outlook, Flags], None] | None = None,
) -> Results:
    """Charge every pack to the end rule. With no `rng` nothing is scanned, and the policy sees the truth.

    At each decision `watch` gets the outlook that the policy saw, the true one, and which packs are still charging.
    """
    cells = batch.cells
    packs, count = cells.soc.shape
    sensors = SensorMap([range(first + 1, min(first + 2, count) + 1) for first in range(0, count, 2)], count)
    current_a, bleed = np.zeros((packs, 1)), np.zeros((packs, count))
    results = Results(np.full(packs, np.inf), *np.zeros((4, packs)))

    def read_v(current_a: Floats) -> Floats:
        return cells.voltage_v(current_a) + batch.offset_v + batch.quirk_v()

    def measure(rng: np.random.Generator, span_s: float) -> Block:
        cell_v, temp_c = read_v(current_a + batch.set_error_a), sensors.to_sensors(cells.temp_c)
        cell_v = cell_v + rng.normal(0.0, _SCAN_NOISE_V / span_s**0.5, cell_v.shape)
        temp_c = temp_c + rng.normal(0.0, _SCAN_NOISE_K / span_s**0.5, temp_c.shape)
        return Block(span_s, 0.0, round(span_s), cell_v, temp_c, current_a, bleed)

    estimator = rng and Estimator(goal.cell, sensors, goal.bleed_ohm, measure(rng, _REST_S))
    tripped = np.zeros(packs, dtype=bool)
    for step in range(round(max_hours * 3600.0 / goal.step_s)):
        running = np.isinf(results.hours) & ~tripped
        if not running.any():
            break
        state = estimator.state(batch.prior) if estimator else batch.true_state(None)
        seen = look_ahead(state, goal)
        if watch:
            watch(seen, look_ahead(batch.true_state(state), replace(goal, cell=cells.model)), running)
        choice = policy(seen, goal)
        proposed_a, bleed = (
            settle(choice, seen, goal) * running[:, None],
            (choice.bleed & running[:, None]).astype(float),
        )
        for _ in range(round(goal.step_s / dt_s)):
            cell_v = read_v(current_a)
            current_a = np.maximum(np.minimum(proposed_a, _limit_a(cells, goal, cell_v, current_a)), 0.0)
            bleed_a = bleed * cell_v * ((BLEED_DUTY if estimator else 1.0) / goal.bleed_ohm)
            cells.step(current_a + batch.set_error_a * running[:, None] - bleed_a, dt_s)
            np.maximum(results.rise_k, (cells.temp_c - cells.ambient_c).max(axis=-1), out=results.rise_k)
            results.charge_ah[:] += current_a[:, 0] * (dt_s / 3600.0)
            if estimator and rng:
                estimator.update(measure(rng, dt_s))
        cell_v = read_v(current_a + batch.set_error_a)
        # Long steps can drive an electrochemical cell to where its equations fail. Such a charge does not complete.
        tripped |= np.ptp(cell_v, axis=-1) > _TRIP_SPREAD_V
        full = (pack_mean(cell_v) >= goal.full_v) & (current_a <= goal.end_a)
        ended = running & full[:, 0] & (np.abs(from_mean(cell_v)).max(axis=-1) <= goal.band_v)
        results.hours[ended] = (step + 1) * goal.step_s / 3600.0
    return results._replace(min_soc=cells.soc.min(axis=-1), spread_soc=np.ptp(cells.soc, axis=-1))


def _limit_a(cells: Plant, goal: Goal, cell_v: Floats, current_a: Floats) -> Floats:
    """The governor's ceiling, pre-charge and table, for steps far longer than its own."""
    cell = goal.cell
    ohm = np.maximum(1.5 * cells.series_ohm, 0.5 * float(cell.total_ohm(1.0)))
    held_a = current_a + (goal.full_v + CEILING_ABOVE_FULL_V - cell_v) / ohm
    allowed_a = np.where(cell_v < cell.limits.precharge_v, PRECHARGE_C_RATE * cell.capacity_ah, held_a)
    if cell.charge_table:
        allowed_a = np.minimum(allowed_a, cell.charge_limits_a(cells.soc, cells.temp_c))
    return np.asarray(allowed_a.min(axis=-1, keepdims=True))
