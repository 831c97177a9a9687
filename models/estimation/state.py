"""What goes into the estimator, and what comes out."""

from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.dynamics import Cells


class Block(NamedTuple):
    """The means of `scans` consecutive scans. `age_s` is how long before the block's end they were taken, on average.

    `current_a` has a last axis of one, and `bleed_share` is the part of the block for which each cell was bled.
    `noise_v` and `noise_k` are the measured noise of one scan.
    """

    dt_s: float
    age_s: float
    scans: int
    cell_v: Floats
    temp_c: Floats
    current_a: Floats
    bleed_share: Floats
    noise_v: float = 0.0
    noise_k: float = 0.0


class Prior(NamedTuple):
    """Outside knowledge of how much faster than the mean cell each fills, as a share. Zero precision means none."""

    faster: Floats
    precision: Floats


class Figures(NamedTuple):
    """Resistances are at half charge and 25 °C. Standard deviations are shares.

    `capacity_sd` and `series_sd` are the doubt in a cell compared with the mean cell, and `mean_capacity_sd` the doubt
    that all cells have in common.
    """

    capacity_ah: Floats
    capacity_sd: Floats
    mean_capacity_sd: Floats
    resistance_ohm: Floats
    series_ohm: Floats
    series_sd: Floats

    @property
    def measured(self) -> Flags:
        """The cells whose resistance has been seen, and is no longer the model's."""
        return self.series_sd < 0.02


class PackState(NamedTuple):
    """All that planning needs to know about each cell.

    `resistance_factor` multiplies the model's series resistance, and `pair_factor` its RC pairs'. `rise_k` is what
    charging has added to the temperature that the cell would have had anyway.
    `rest_v` is the reading less the drop across the resistance, `bias_v` what the reading will add to the model's
    voltage at the top, and `unmodelled_w` heat that the model does not explain. `room_sd` is the doubt in the state of
    charge that the cell will end at, compared with the others.
    """

    soc: Floats
    capacity_ah: Floats
    resistance_factor: Floats
    pair_factor: Floats
    temp_c: Floats
    rise_k: Floats
    pair_v: list[Floats]
    rest_v: Floats
    bias_v: Floats
    unmodelled_w: Floats
    room_sd: Floats


def exact_state(cells: Cells, offset_v: Floats) -> PackState:
    """The truth about simulated cells and their channels, which only a teacher or a yardstick may see."""
    none = np.zeros_like(cells.soc)
    return PackState(
        soc=cells.soc,
        capacity_ah=cells.capacity_ah,
        resistance_factor=cells.resistance_factor,
        pair_factor=cells.resistance_factor,
        temp_c=cells.temp_c,
        rise_k=cells.temp_c - cells.ambient_c,
        pair_v=cells.pair_v,
        rest_v=cells.emf_v - sum(cells.pair_v, none) + offset_v,
        bias_v=offset_v,
        unmodelled_w=(cells.model.cooling_w_per_k - cells.cooling_w_per_k) * (cells.temp_c - cells.ambient_c),
        room_sd=none,
    )


def pack_mean(values: Floats) -> Floats:
    """The mean over the cells, keeping their axis."""
    return np.asarray(values.sum(axis=-1, keepdims=True) / values.shape[-1])


def from_mean(values: Floats) -> Floats:
    """How far each cell lies from the mean cell."""
    return values - pack_mean(values)
