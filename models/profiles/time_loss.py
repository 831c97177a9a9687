"""Five falling currents and a cut-off, nearest to the best time and loss (Wang and Zhang, 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.optimisers.base import Optimiser, Search
from models.optimisers.gwo import Gwo
from models.optimisers.jellyfish import Jellyfish
from models.optimisers.pso import Pso
from models.profiles.charger import UNGOVERNED, Outcomes, staged
from models.profiles.design import (
    DECIMALS,
    Brief,
    Design,
    InfeasibleError,
    Limit,
    Space,
    cccv,
    cccv_baselines,
    falling,
    floored,
    stages_of,
)

STAGES = 5
# The constants of the paper's Table 3.
OPTIMISERS: dict[str, Optimiser] = {
    "pso": Pso(inertia=(2.0, 0.0), own_pull=1.0, swarm_pull=2.0),
    "mpso": Pso(inertia=(2.0, 0.0), own_pull=1.0, swarm_pull=2.0, peer_pull=(2.0, 0.0)),
    "gwo": Gwo(),
    "mgwo": Gwo(rho=30.0),
    "jellyfish": Jellyfish(),
}
_SOC_TOLERANCE = 1e-5
_LEAST_TRIM = 0.3
# CC-CV only approaches the SOC that rests at its voltage. The paper's own stops this far short (Table 4).
_TAIL_SOC = 0.002


@dataclass(frozen=True)
class Fitness:
    """Eq. 11: the weighted distance from the least time and loss, each scaled by its range. Lower is better."""

    time_s: tuple[float, float]
    loss_j: tuple[float, float]
    time_weight: float = 0.5

    def __call__(self, outcomes: Outcomes) -> Floats:
        late = (outcomes.duration_s - self.time_s[0]) / max(self.time_s[1] - self.time_s[0], 1e-9)
        lossy = (outcomes.loss_j - self.loss_j[0]) / max(self.loss_j[1] - self.loss_j[0], 1e-9)
        parts = np.array([np.sqrt(self.time_weight) * late, np.sqrt(1.0 - self.time_weight) * lossy])
        # Beating the sweep's best time or loss adds no distance, and beating both makes the fitness negative.
        return np.asarray(np.hypot(*np.maximum(parts, 0.0)) + np.minimum(parts.max(axis=0), 0.0))


def full_soc(brief: Brief) -> float:
    """Where the bench's end rule leaves the cell, or that rule at a lower cut-off. At most 100 %."""
    end_a = min(brief.charger.envelope.end_c_rate * brief.charger.cell.capacity_ah, brief.cap_a)
    return min(_soc_reading(brief, min(brief.cutoff_v, brief.charger.envelope.full_v), end_a), 1.0)


def swept_fitness(brief: Brief, to_soc: float, time_weight: float = 0.5) -> Fitness:
    """Scale the fitness by ungoverned CC-CV charges at 0.5 to 1.5 times the greatest useful current."""
    cell, start_soc = brief.charger.cell, brief.charger.start_soc
    hold_v = min(brief.cutoff_v, brief.charger.envelope.full_v)
    to_soc = min(to_soc, _soc_reading(brief, hold_v, 0.0) - _TAIL_SOC)
    # Above this, every charge of the sweep would be the same one, at constant voltage from its start.
    useful_a = (hold_v - cell.ocv_at(start_soc)) / cell.total_ohm(start_soc, brief.charger.ambient_c)
    top_a = max(min(brief.cap_a, float(useful_a)), brief.floor_a)
    unlimited = cell.model_copy(update={"max_charge_a": 1.5 * top_a, "charge_table": None})
    free = replace(brief.charger, cell=unlimited, envelope=UNGOVERNED)
    sweep = replace(free, horizon_s=1e6).run(cccv(np.linspace(0.5, 1.5, 11) * top_a, hold_v, to_soc))
    times, losses = ((float(values.min()), float(values.max())) for values in (sweep.duration_s, sweep.loss_j))
    return Fitness(times, losses, time_weight)


def space(brief: Brief, to_soc: float) -> Space:
    """Positions are the cut-off, four falling shares, and a trim on the fifth current.

    The fifth current is the one whose steady drop reaches the cut-off just at `to_soc` (Eq. 7). The trim lowers it for
    a cell whose pairs have not settled by then.
    """
    brief.check_room(to_soc)
    cell = brief.charger.cell
    rest_v, ohm = float(_rest_v(cell, np.array(to_soc))), float(cell.total_ohm(to_soc, brief.charger.ambient_c))
    lowest_v = rest_v + brief.floor_a * ohm + 10**-DECIMALS
    highest_v = floored(min(brief.cutoff_v, max(rest_v + brief.cap_a * ohm, lowest_v)))
    if lowest_v > floored(brief.cutoff_v):
        raise InfeasibleError(
            f"the cut-off (at most {brief.cutoff_v:g} V) binds: reaching {to_soc:.1%} SOC needs {lowest_v:.4f} V"
        )

    def decode(positions: Floats) -> Floats:
        # To the nearest, or only a position exactly on the bound would get the highest cut-off.
        cutoff_v = np.round(lowest_v + positions[:, 0] * (highest_v - lowest_v), DECIMALS)
        last_a = np.clip((cutoff_v - rest_v) / ohm * positions[:, -1], brief.floor_a, brief.cap_a)
        shares = np.column_stack([positions[:, 1:-1], np.zeros(len(positions))])
        currents_a = falling(shares, brief.cap_a, last_a)
        return staged(currents_a, until_v=cutoff_v[:, None], until_soc=brief.table_end_soc(currents_a))

    filled = Limit("the final SOC", "end_soc", to_soc - _SOC_TOLERANCE, 0.05, "{:.1%}", least=True)
    return Space(
        replace(brief.charger, horizon_s=1.5 * brief.max_time_s),
        decode,
        np.array([0.0] * STAGES + [_LEAST_TRIM]),
        np.ones(STAGES + 1),
        [*brief.limits(), filled],
        f"a current cap of {brief.cap_a:g} A and a cut-off up to {brief.cutoff_v:g} V",
    )


def design(
    brief: Brief, search: Search, *, to_soc: float | None = None, time_weight: float = 0.5, optimiser: str = "mpso"
) -> Design:
    """The five stages to `to_soc` (by default, full) with the least fitness, and a cut-off up to the brief's."""
    to_soc = full_soc(brief) if to_soc is None else to_soc
    choices = space(brief, to_soc)
    fitness = swept_fitness(brief, to_soc, time_weight)
    batch = choices.decode(choices.solve(fitness, OPTIMISERS[optimiser], search))
    outcome = brief.charger.run(batch)
    last_a, _, cutoff_v, _ = batch[0, -1]
    geometric = staged(
        np.geomspace(brief.cap_a, last_a, STAGES),
        until_v=[cutoff_v] * (STAGES - 1) + [cutoff_v + 1.0],
        hold_v=[cutoff_v + 1.0] * (STAGES - 1) + [cutoff_v],
        until_soc=outcome.end_soc[0],
    )
    baselines = cccv_baselines(brief, batch, cutoff_v) | {"FC (geometric)": geometric}
    return Design(stages_of(batch), baselines, {"fitness": float(fitness(outcome)[0])})


def _soc_reading(brief: Brief, volts: float, current_a: float) -> float:
    """The last SOC, in steps of 0.01 %, at which a steady current leaves the cell under `volts`."""
    cell, soc = brief.charger.cell, np.arange(15_000) / 10_000
    under = _rest_v(cell, soc) + current_a * cell.total_ohm(soc, brief.charger.ambient_c) <= volts
    return float(soc[under].max(initial=0.0))


def _rest_v(cell: CellModel, soc: Floats) -> Floats:
    return cell.ocv_at(soc) + (cell.hysteresis.half_width_v.at(soc) if cell.hysteresis else 0.0)
