"""Stages that switch on SOC, and the front of time against loss over their currents (Yi et al., 2025)."""

from dataclasses import replace

import numpy as np

from models.base import Floats
from models.optimisers.base import Problem, Search
from models.optimisers.mopso import Front, Mopso, non_dominated
from models.profiles.charger import NEVER, Outcomes, staged
from models.profiles.clustering import clustered_edges, resistance_error
from models.profiles.design import (
    DECIMALS,
    Brief,
    Design,
    InfeasibleError,
    Limit,
    Space,
    cccv_baselines,
    floored,
    penalised,
    stages_of,
)

TO_SOC = 0.7
_LEAST_SHARE = 0.3
_SAMPLES_PER_STAGE = 40
_ROUNDS = 5
_LABELS_PER_ROUND = 5
_BLENDS = 256


def space(brief: Brief, edges: Floats, min_current_a: float | None = None) -> Space:
    """Positions are the stages' currents: by default from 0.3 C, or 0.3 of the cap if that is less, up to the cap."""
    cell, ambient_c = brief.charger.cell, brief.charger.ambient_c
    allowed_a = cell.least_charge_limit_a((edges[0], edges[-1]), (ambient_c, ambient_c))
    default_a = min(_LEAST_SHARE * min(cell.capacity_ah, brief.cap_a), allowed_a / 2)
    least_a = round(max(min_current_a or default_a, brief.floor_a), DECIMALS)
    if least_a >= brief.cap_a:
        raise InfeasibleError(f"the current cap of {brief.cap_a:g} A binds: the least current is {least_a:g} A")
    # The voltage limit below keeps a charge under the ceiling, and holding it there would hide by how much it misses.
    unheld = replace(brief.charger.envelope, ceiling_v=NEVER)
    return Space(
        replace(brief.charger, envelope=unheld, horizon_s=1.5 * brief.max_time_s),
        lambda currents: staged(floored(currents), until_soc=edges[1:].round(DECIMALS)),
        np.full(len(edges) - 1, least_a),
        np.full(len(edges) - 1, brief.cap_a),
        [*brief.limits(), Limit("the cell voltage", "peak_v", brief.cutoff_v, 0.2, "{:.3f} V")],
        f"a least current of {least_a:g} A and a cap of {brief.cap_a:g} A",
    )


def find_front(choices: Space, search: Search, *, surrogate: bool = False) -> Front:
    """The front of (seconds, joules). Whatever was searched, these are the exact model's figures, within the limits."""
    exact = choices.problem(_objectives)
    found = _through_surrogate(choices, search) if surrogate else Mopso()(exact, search)
    positions = choices.feasible(found.positions)
    if not len(positions):
        # The limits leave little room or none, and only the exact model can tell which.
        positions = choices.feasible(
            Mopso()(exact, replace(search, start=choices.find_feasible(search.seed))).positions
        )
    costs = exact.cost(positions)
    return Front(positions, costs)[non_dominated(costs)]


def pick(choices: Space, front: Front, *, time_s: float | None = None, loss_j: float | None = None) -> Floats:
    """The least loss within `time_s`, or the least time within `loss_j`; with neither, the point nearest the ideal."""
    if time_s is not None:
        column, bound, name, unit = 0, time_s, "time", "s"
    elif loss_j is not None:
        column, bound, name, unit = 1, loss_j, "loss", "J"
    else:
        scaled = (front.costs - front.costs.min(axis=0)) / np.maximum(np.ptp(front.costs, axis=0), 1e-9)
        column, bound, name, unit = 0, front.costs[np.hypot(*scaled.T).argmin(), 0], "time", "s"
    order = np.argsort(front.costs[:, column])
    within = int(np.count_nonzero(front.costs[:, column] <= bound))
    if not within:
        raise InfeasibleError(
            f"the {name} (at most {bound:,.0f} {unit}) binds: with {choices.within}, "
            f"the best found within the other limits is {np.ceil(front.costs[:, column].min()):,.0f} {unit}"
        )
    # Fill the gap between the neighbours, in 1/I where time is linear. On a flat resistance one current can beat them.
    inside, outside = front.positions[order[[within - 1, min(within, len(order) - 1)]]]
    blends = 1.0 / np.linspace(1.0 / inside, 1.0 / outside, _BLENDS)
    widths = np.diff(choices.decode(blends[:1])[0, :, 3], prepend=choices.charger.start_soc)
    flat = np.ones_like(blends) / np.average(1.0 / blends, axis=1, weights=widths)[:, None]
    candidates = np.concatenate([inside[None], blends, flat])
    outcomes, excess = choices.measure(candidates)
    costs = _objectives(outcomes)
    best = penalised(costs[:, 1 - column], np.column_stack([excess, costs[:, column] - bound])).argmin()
    return np.asarray(candidates[best, None])


def design(
    brief: Brief,
    search: Search,
    *,
    to_soc: float = TO_SOC,
    stages: int | None = None,
    min_current_a: float | None = None,
    surrogate: bool = False,
    time_s: float | None = None,
    loss_j: float | None = None,
) -> Design:
    """Cluster the stages, find the front, and pick a point of it."""
    brief.check_room(to_soc)
    cell, start_soc, ambient_c = brief.charger.cell, brief.charger.start_soc, brief.charger.ambient_c
    edges = clustered_edges(cell, start_soc, to_soc, ambient_c, stages)
    choices = space(brief, edges, min_current_a)
    front = find_front(choices, search, surrogate=surrogate)
    batch = choices.decode(pick(choices, front, time_s=time_s, loss_j=loss_j))
    figures = {
        "resistance_error_ohm2": resistance_error(cell, edges, ambient_c),
        "equal_stages_error_ohm2": resistance_error(cell, np.linspace(start_soc, to_soc, len(edges)), ambient_c),
    }
    # The SOC on the bench is only an estimate, so the cut-off also ends a stage.
    guarded = tuple(stage.model_copy(update={"until_v": brief.cutoff_v}) for stage in stages_of(batch))
    return Design(guarded, cccv_baselines(brief, batch, brief.cutoff_v), figures, front.costs)


def _objectives(outcomes: Outcomes) -> Floats:
    return np.column_stack([outcomes.duration_s, outcomes.loss_j])


def _through_surrogate(choices: Space, search: Search) -> Front:
    """Search a network that learns both objectives and each limit's excess, and teach it points of each front."""
    # scipy takes longer to import than the exact model takes to search.
    from scipy.stats.qmc import LatinHypercube

    from models.profiles.wavelet import WaveletNetwork

    def label(currents: Floats) -> Floats:
        outcomes, excess = choices.measure(currents)
        return np.column_stack([np.log(_objectives(outcomes)), excess])

    def predict(currents: Floats) -> Floats:
        predicted = network(np.log(currents))
        return penalised(np.exp(predicted[:, :2]), predicted[:, 2:])

    rng, stages = np.random.default_rng(search.seed), len(choices.lower)
    unit = LatinHypercube(stages, seed=rng).random(_SAMPLES_PER_STAGE * stages)
    samples = choices.lower * (choices.upper / choices.lower) ** unit
    labels = label(samples)
    network = WaveletNetwork(np.log(samples), labels, rng)
    problem = Problem(predict, choices.lower, choices.upper)
    for _ in range(_ROUNDS):
        network.train(np.log(samples), labels)
        front = Mopso()(problem, replace(search, seed=int(rng.integers(2**32))))
        chosen = rng.permutation(front.positions)[:_LABELS_PER_ROUND]
        samples, labels = np.concatenate([samples, chosen]), np.concatenate([labels, label(chosen)])
    network.train(np.log(samples), labels)
    return Mopso()(problem, search)
