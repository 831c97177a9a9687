"""The interface that every optimiser shares: seeded, bounded, and a whole population for each evaluation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from models.base import Floats

Watcher = Callable[[int, Floats, float], bool]
"""Called after each evaluation with its number, the best position and its cost. Returning True ends the search."""


@dataclass(frozen=True)
class Problem:
    """Minimise `cost`, which maps positions (population, dimensions) to costs (population,), within the bounds."""

    cost: Callable[[Floats], Floats]
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Search:
    """What to spend: `population × iterations` evaluations at most. Rows of `start` replace random starting points."""

    population: int
    iterations: int
    seed: int = 0
    start: Floats | None = None
    watch: Watcher | None = None


@dataclass(frozen=True)
class Result:
    """The best position found, and the best cost after each evaluation of a population."""

    position: Floats
    cost: float
    evaluations: int
    history: tuple[float, ...]


class Optimiser(Protocol):
    """A search method, with its own constants already chosen."""

    def __call__(self, problem: Problem, search: Search, /) -> Result: ...


class SearchState:
    """The bookkeeping of one search: its random numbers, its budget and the best position so far."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self.problem, self.search = problem, search
        self.rng = np.random.default_rng(search.seed)
        self.best: Floats = problem.lower.copy()
        self.best_cost = np.inf
        self._evaluations = 0
        self._history: list[float] = []
        self._stopped = False

    @property
    def spent(self) -> float:
        """The fraction of the budget used."""
        return self._evaluations / (self.search.population * self.search.iterations)

    @property
    def running(self) -> bool:
        """Whether another population may be evaluated."""
        return not self._stopped and self.spent < 1.0

    def first_positions(self, unit: Floats | None = None) -> Floats:
        """The starting population: `unit` (0 to 1, uniform if not given) spread over the bounds, then `start`."""
        lower, upper, start = self.problem.lower, self.problem.upper, self.search.start
        if unit is None:
            unit = self.rng.random((self.search.population, len(lower)))
        positions = lower + unit * (upper - lower)
        if start is not None:
            positions[: len(start)] = self.clip(start[: len(positions)])
        return positions

    def others(self) -> NDArray[np.int64]:
        """For each member of the population, the index of another one, at random."""
        size = self.search.population
        return (np.arange(size) + self.rng.integers(1, max(size, 2), size)) % size

    def clip(self, positions: Floats) -> Floats:
        """Bring positions within the bounds."""
        return np.clip(positions, self.problem.lower, self.problem.upper)

    def evaluate(self, positions: Floats) -> Floats:
        """Cost each position; one that is not a number costs infinity."""
        costs = np.asarray(self.problem.cost(positions), dtype=float)
        costs = np.where(np.isnan(costs), np.inf, costs)
        self._evaluations += len(positions)
        leader = int(costs.argmin())
        if costs[leader] < self.best_cost or not self._history:
            self.best, self.best_cost = positions[leader].copy(), float(costs[leader])
        self._history.append(self.best_cost)
        if self.search.watch and self.search.watch(len(self._history), self.best, self.best_cost):
            self._stopped = True
        return costs

    def result(self) -> Result:
        """What the search found."""
        return Result(self.best, self.best_cost, self._evaluations, tuple(self._history))
