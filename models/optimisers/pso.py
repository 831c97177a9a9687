"""Particle swarm optimisation."""

from dataclasses import dataclass

import numpy as np

from models.optimisers.base import Problem, Result, Search, SearchState


@dataclass(frozen=True)
class Pso:
    """A global-best swarm whose inertia moves linearly from its first value to its last.

    `hyperbolic` damps each velocity by the distance to the bound ahead (Faria et al., Eq. 8 and 9) instead of clipping.
    `max_speed` is a fraction of each dimension's range. `peer_pull`, which also moves from its first value to its last,
    draws each particle to the best position of another, picked at random: Wang and Zhang's MPSO.
    """

    inertia: tuple[float, float] = (0.9, 0.4)
    own_pull: float = 1.49445
    swarm_pull: float = 1.49445
    max_speed: float = 0.2
    hyperbolic: bool = False
    peer_pull: tuple[float, float] | None = None

    def __call__(self, problem: Problem, search: Search, /) -> Result:
        state = SearchState(problem, search)
        positions = state.first_positions()
        velocities = np.zeros_like(positions)
        own_best, own_cost = positions.copy(), state.evaluate(positions)
        speed_limit = self.max_speed * (problem.upper - problem.lower)
        while state.running:
            own, swarm = state.rng.random((2, *positions.shape))
            velocities *= self.inertia[0] + (self.inertia[1] - self.inertia[0]) * state.spent
            velocities += self.own_pull * own * (own_best - positions)
            velocities += self.swarm_pull * swarm * (state.best - positions)
            if self.peer_pull:
                pull = self.peer_pull[0] + (self.peer_pull[1] - self.peer_pull[0]) * state.spent
                peers = own_best[state.others()]
                velocities += pull * state.rng.random(positions.shape) * (peers - positions)
            velocities = np.clip(velocities, -speed_limit, speed_limit)
            if self.hyperbolic:
                room = np.where(velocities > 0, problem.upper - positions, positions - problem.lower)
                velocities *= room / np.maximum(room + np.abs(velocities), np.finfo(float).tiny)
            positions = state.clip(positions + velocities)
            costs = state.evaluate(positions)
            better = costs < own_cost
            own_best[better], own_cost[better] = positions[better], costs[better]
        return state.result()
