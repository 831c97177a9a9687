"""Many small Kalman filters side by side, each taking one reading at a time."""

from collections.abc import Sequence

import numpy as np

from models.base import Floats


class Covariance:
    """The covariance of each filter's states, as (state, state, *shape). The caller keeps the states themselves."""

    def __init__(self, sds: Sequence[float], shape: tuple[int, ...]) -> None:
        self.matrix: Floats = np.zeros((len(sds), len(sds), *shape))
        for state, sd in enumerate(sds):
            self.matrix[state, state] = sd**2

    def variance(self, state: int) -> Floats:
        """Of one state, in each filter."""
        return np.asarray(self.matrix[state, state])

    def integrate(self, state: int, rate: int, step: Floats | float) -> None:
        """`state` grew by `step` times the state `rate`."""
        self.matrix[state] += step * self.matrix[rate]
        self.matrix[:, state] += step * self.matrix[:, rate]

    def scale(self, state: int, factor: Floats) -> None:
        """`state` was multiplied by `factor`."""
        self.matrix[state] *= factor
        self.matrix[:, state] *= factor

    def fade(self, state: int, kept: Floats, sd: Floats | float) -> None:
        """`state` was multiplied by `kept`, and renewed by a noise that would settle at `sd`."""
        self.scale(state, kept)
        self.widen(state, sd**2 * (1.0 - kept**2))

    def widen(self, state: int, variance: Floats | float) -> None:
        """`state` may have wandered."""
        self.matrix[state, state] += variance

    def update(self, slopes: Floats, surprise: Floats, noise_variance: Floats | float, jumps_to: int) -> Floats:
        """Take in a reading with these slopes by each state. Returns the correction to the states.

        A surprise beyond four standard deviations is put down to the state `jumps_to`, whose slope must be 1, so that
        one bad reading cannot teach the others anything.
        """
        shared = (self.matrix * slopes).sum(axis=1)
        variance = (shared * slopes).sum(axis=0) + noise_variance
        unexplained = np.maximum(surprise**2 / 16.0 - variance, 0.0)
        self.widen(jumps_to, unexplained)
        shared[jumps_to] += unexplained
        variance = variance + unexplained
        self.matrix -= shared[:, None] * shared[None, :] / variance
        return np.asarray(shared * (surprise / variance))
