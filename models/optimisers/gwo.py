"""Grey wolf optimisation."""

import math
from dataclasses import dataclass

import numpy as np

from models.optimisers.base import Problem, Result, Search, SearchState


@dataclass(frozen=True)
class Gwo:
    """Each wolf moves to the mean of three points, scattered about the three best positions so far.

    The scatter falls linearly from 2 to 0. With `rho` it falls along a cosine from 2/rho: Wang and Zhang's MGWO.
    """

    rho: float | None = None

    def scatter(self, spent: float) -> float:
        """The coefficient `a`, with this fraction of the budget used."""
        return 2.0 * (1.0 - spent) if self.rho is None else (math.cos(math.pi * spent) + 1.0) / self.rho

    def __call__(self, problem: Problem, search: Search, /) -> Result:
        state = SearchState(problem, search)
        positions = state.first_positions()
        known, known_cost = positions, state.evaluate(positions)
        while state.running:
            best = np.argsort(known_cost, kind="stable")[:3]
            leaders = known[best, None]
            reach, emphasis = state.rng.random((2, len(best), *positions.shape))
            distance = np.abs(2.0 * emphasis * leaders - positions)
            positions = state.clip((leaders - self.scatter(state.spent) * (2.0 * reach - 1.0) * distance).mean(axis=0))
            known = np.concatenate([known[best], positions])
            known_cost = np.concatenate([known_cost[best], state.evaluate(positions)])
        return state.result()
