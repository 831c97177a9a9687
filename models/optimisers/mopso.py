"""Particle swarm optimisation of two objectives, with the four improvements of Yi et al. (2025)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from models.base import Floats
from models.optimisers.base import Problem, Search, SearchState


@dataclass(frozen=True)
class Front:
    """Positions that nothing found beats in both objectives, by rising first objective."""

    positions: Floats
    costs: Floats

    def __getitem__(self, rows: NDArray[np.intp]) -> "Front":
        return Front(self.positions[rows], self.costs[rows])


def non_dominated(costs: Floats) -> NDArray[np.intp]:
    """The rows of (n, 2) costs that no other dominates, by rising first cost. Of equal rows, the first is kept."""
    order = np.lexsort((costs[:, 1], costs[:, 0]))
    second = costs[order, 1]
    return order[np.r_[True, second[1:] < np.minimum.accumulate(second)[:-1]]]


@dataclass(frozen=True)
class Mopso:
    """A chaotic start, a velocity clamp, Student's t mutation and leaders by a tournament on crowding.

    The problem's cost has two columns. `max_speed` is a fraction of each dimension's range, `mutations` the mean number
    of a particle's coordinates that mutate in an iteration, and `neighbours` how many members of the archive may lead
    one particle. A watcher sees the best position by the first objective.
    """

    archive: int = 100
    inertia: float = 0.5
    own_pull: float = 1.5
    swarm_pull: float = 1.5
    max_speed: float = 0.2
    mutations: float = 0.2
    neighbours: int = 5

    def __call__(self, problem: Problem, search: Search, /) -> Front:
        costs = np.empty((0, 2))

        def first_objective(positions: Floats) -> Floats:
            nonlocal costs
            costs = np.array(problem.cost(positions), dtype=float)
            costs[~np.isfinite(costs).all(axis=1)] = np.inf
            return costs[:, 0]

        state = SearchState(Problem(first_objective, problem.lower, problem.upper), search)
        rng, span = state.rng, problem.upper - problem.lower
        positions = state.first_positions(_logistic(rng, (search.population, len(span))))
        state.evaluate(positions)
        velocities, own_best, own_costs = np.zeros_like(positions), positions.copy(), costs
        # Everything unbeaten is remembered. Otherwise a point thinned out could give way to one that it dominates.
        unbeaten = Front(positions, costs)[non_dominated(costs)]
        iteration = 0
        while state.running:
            iteration += 1
            leaders = _tournament(_thinned(unbeaten, self.archive), len(positions), self.neighbours, rng)
            own, swarm = rng.random((2, *positions.shape))
            velocities *= self.inertia
            velocities += self.own_pull * own * (own_best - positions) + self.swarm_pull * swarm * (leaders - positions)
            velocities = np.clip(velocities, -self.max_speed * span, self.max_speed * span)
            positions = state.clip(positions + velocities)
            # Added, as in Algorithm 2. Eq. 13 multiplies, and so could never move a coordinate off zero.
            mutated = rng.random(positions.shape) < self.mutations / len(span)
            jolts = (1.0 - state.spent) * self.max_speed * span * rng.standard_t(iteration, positions.shape)
            positions = state.clip(positions + mutated * jolts)
            state.evaluate(positions)
            better = (costs < own_costs).any(axis=1)
            own_best[better], own_costs[better] = positions[better], costs[better]
            both = Front(np.concatenate([unbeaten.positions, positions]), np.concatenate([unbeaten.costs, costs]))
            unbeaten = both[non_dominated(both.costs)]
        return _thinned(unbeaten, self.archive)


def _logistic(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    values, x = np.empty(shape), 0.0
    for index in np.ndindex(shape):
        # Rounding can drop the orbit onto a fixed point, where it would stay.
        x = 4.0 * x * (1.0 - x) if 0.0 < x < 1.0 and x != 0.75 else rng.uniform(0.01, 0.99)
        values[index] = x
    return values


def _gaps(costs: Floats) -> Floats:
    """The distance from each point of a front to the next, with both objectives scaled by their range."""
    return np.asarray((np.abs(np.diff(costs, axis=0)) / np.ptp(costs, axis=0)).sum(axis=1))


def _thinned(front: Front, size: int) -> Front:
    """At most `size` points, the ends among them, as evenly spaced as the front allows."""
    if len(front.costs) <= size:
        return front
    along = np.r_[0.0, np.cumsum(_gaps(front.costs))]
    nearest = np.interp(np.linspace(0.0, along[-1], size), along, np.arange(len(along)))
    return front[np.unique(np.rint(nearest).astype(np.intp))]


def _tournament(front: Front, count: int, neighbours: int, rng: np.random.Generator) -> Floats:
    """For each of `count` even places along the front, the less crowded of two members near it."""
    room = np.full(len(front.costs), np.inf)
    if len(room) > 2:
        gaps = _gaps(front.costs)
        room[1:-1] = gaps[:-1] + gaps[1:]
    offsets = rng.integers(neighbours, size=(2, count)) - neighbours // 2
    first, second = np.clip(np.arange(count) * len(room) // count + offsets, 0, len(room) - 1)
    return front[np.where(room[first] > room[second], first, second)].positions
