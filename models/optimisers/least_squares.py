"""Bounded nonlinear least squares on the shared interface."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import least_squares

from models.base import Floats
from models.optimisers.base import Problem, Result, Search, SearchState


@dataclass(frozen=True)
class SumOfSquares(Problem):
    """A problem whose cost is the sum of the squares of `residuals(position)`. Any optimiser can take it."""

    residuals: Callable[[Floats], Floats]

    @classmethod
    def of(cls, residuals: Callable[[Floats], Floats], lower: Floats, upper: Floats) -> Self:
        """Derive the cost from the residuals."""
        return cls(lambda rows: np.array([np.sum(residuals(row) ** 2) for row in rows]), lower, upper, residuals)


class _SpentError(Exception):
    """Leaves scipy's loop, whose own limit does not count the evaluations behind a Jacobian."""


@dataclass(frozen=True)
class LeastSquares:
    """Trust-region descents from one starting point after another, until the budget is spent.

    It evaluates one position at a time, so the history has an entry for each.
    """

    tolerance: float = 1e-4

    def __call__(self, problem: Problem, search: Search, /) -> Result:
        if not isinstance(problem, SumOfSquares):
            raise TypeError("least squares needs residuals: pass a SumOfSquares")
        latest = np.empty(0)
        state = SearchState(replace(problem, cost=lambda _: np.array([latest @ latest])), search)

        def counted(position: Floats) -> Floats:
            nonlocal latest
            if not state.running:
                raise _SpentError
            latest = problem.residuals(position)
            state.evaluate(position[None])
            return latest

        bounds, span = (problem.lower, problem.upper), problem.upper - problem.lower
        with suppress(_SpentError):
            for start in state.first_positions():
                least_squares(counted, start, bounds=bounds, x_scale=span, ftol=self.tolerance)
        return state.result()
