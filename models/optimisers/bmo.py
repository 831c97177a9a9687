"""The barnacle mating optimiser, plain and as improved by Li et al. (2022, doi:10.18494/SAM4027)."""

import math
from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.optimisers.base import Problem, Result, Search, SearchState

_TENT_PEAK = 0.7
_LEVY_BETA = 1.5
_LEVY_SIGMA = (
    math.gamma(1 + _LEVY_BETA)
    * math.sin(math.pi * _LEVY_BETA / 2)
    / (math.gamma((1 + _LEVY_BETA) / 2) * _LEVY_BETA * 2 ** ((_LEVY_BETA - 1) / 2))
) ** (1 / _LEVY_BETA)


@dataclass(frozen=True)
class Bmo:
    """Parents whose ranks are within `reach` (a fraction of the population) blend; otherwise the mother is rescaled.

    `improved` is IBMO: a tent-map start, a blend that follows a cosine, and a Lévy flight as the scale.
    Rescaling pulls towards the origin, so results depend on where the origin lies.
    """

    improved: bool = False
    reach: float = 0.5

    def __call__(self, problem: Problem, search: Search, /) -> Result:
        state = SearchState(problem, search)
        rng, count = state.rng, search.population
        positions = state.first_positions(_tent(rng, count, len(problem.lower)) if self.improved else None)
        costs = state.evaluate(positions)
        while state.running:
            ranked = np.argsort(costs, kind="stable")[:count]
            positions, costs = positions[ranked], costs[ranked]
            fathers, mothers = rng.permutation(count), rng.permutation(count)
            if self.improved:
                share = np.full((count, 1), 0.5 + 0.5 * math.cos(math.pi * state.spent))
                scale = _levy(rng, positions.shape)
            else:
                share, scale = rng.random((2, count, 1))
            blended = share * positions[fathers] + (1 - share) * positions[mothers]
            near = np.abs(fathers - mothers) <= self.reach * count
            young = state.clip(np.where(near[:, None], blended, scale * positions[mothers]))
            positions, costs = np.vstack([positions, young]), np.append(costs, state.evaluate(young))
        return state.result()


def _tent(rng: np.random.Generator, count: int, dimensions: int) -> Floats:
    columns = [rng.random(count)]
    for _ in range(dimensions - 1):
        last = columns[-1]
        columns.append(np.where(last < _TENT_PEAK, last / _TENT_PEAK, (1 - last) / (1 - _TENT_PEAK)))
    return np.column_stack(columns)


def _levy(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    return np.asarray(_LEVY_SIGMA * rng.normal(size=shape) / np.abs(rng.normal(size=shape)) ** (1 / _LEVY_BETA))
