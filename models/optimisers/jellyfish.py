"""Jellyfish search, as Wang and Zhang (2023) give it in Eq. 23 to 29."""

from dataclasses import dataclass

import numpy as np

from models.optimisers.base import Problem, Result, Search, SearchState


@dataclass(frozen=True)
class Jellyfish:
    """Each jellyfish drifts with the current, wanders or swims by a neighbour, and keeps the move if it is better.

    `spread` is the paper's β and `wander` its γ. All move at once, so that a population is one evaluation.
    """

    spread: float = 3.0
    wander: float = 0.1

    def __call__(self, problem: Problem, search: Search, /) -> Result:
        state = SearchState(problem, search)
        positions = state.first_positions()
        costs = state.evaluate(positions)
        while state.running:
            timing, mood, attraction = state.rng.random((3, len(positions), 1))
            control = np.abs((1.0 - state.spent) * (2.0 * timing - 1.0))
            others = state.others()
            drift = state.best - self.spread * attraction * positions.mean(axis=0)
            swim = np.where(costs >= costs[others], 1.0, -1.0)[:, None] * (positions[others] - positions)
            in_swarm = np.where(mood > 1.0 - control, self.wander * (problem.upper - problem.lower), swim)
            moves = state.rng.random(positions.shape) * np.where(control >= 0.5, drift, in_swarm)
            tried = state.clip(positions + moves)
            tried_costs = state.evaluate(tried)
            better = tried_costs < costs
            positions[better], costs[better] = tried[better], tried_costs[better]
        return state.result()
