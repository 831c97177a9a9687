"""Which cells of a pack are ageing faster than the rest."""

from typing import NamedTuple

import numpy as np

from models.base import Floats

# Four deviations keep false alarms under one pack in a hundred at 168 cells.
_SDS = 4.0
_MAD_TO_SD = 1.4826
# With fewer measurements than this their scatter says little, and their stated uncertainty is used instead.
_ENOUGH_FOR_SCATTER = 4


class Drift(NamedTuple):
    """A cell, counted from 1, and the share by which it has moved against the pack's median over the history."""

    cell: int
    share: float
    sd: float


def drifting_cells(values: Floats, sds: Floats, least_share: float) -> list[Drift]:
    """The cells whose figure has moved by more than `least_share`, in that number's direction, and beyond chance.

    `values` has a row for each measurement, oldest first. Dividing by the median takes out what all cells share: the
    temperature, the cell file's errors, and the ageing of the pack as a whole.
    """
    count = len(values)
    if count < 2:
        return []
    relative = np.log(values / np.median(values, axis=1, keepdims=True))
    weights = np.median(sds / values, axis=1) ** -2.0
    age = np.linspace(0.0, 1.0, count)
    age -= np.average(age, weights=weights)
    leverage = float(weights @ age**2)
    change = (weights * age) @ relative / leverage
    sd = leverage**-0.5
    if count >= _ENOUGH_FOR_SCATTER:
        residual = relative - np.average(relative, axis=0, weights=weights) - np.outer(age, change)
        sd *= float(np.sqrt(np.median(weights @ residual**2) / (count - 2)))
    sd = max(sd, _MAD_TO_SD * float(np.median(np.abs(change - np.median(change)))))
    shares = np.expm1(change)
    moved = np.sign(least_share) * shares > max(abs(least_share), _SDS * sd)
    return [Drift(index + 1, float(shares[index]), sd) for index in np.flatnonzero(moved).tolist()]
