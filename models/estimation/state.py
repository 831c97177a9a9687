"""What goes into the estimator, and what comes out."""

from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.dynamics import Cells

# The states. FILL is nominal over true capacity, OHM multiplies every resistance, SLOW is a further share of the RC
# pairs' voltage, OFFSET the channel's fixed error, and MISFIT an error of the model that fades as the charge moves on.
SOC, FILL, OHM, SLOW, OFFSET, MISFIT = range(6)
# How far cells are expected to differ in each state.
CELL_SDS = (0.02, 0.012, 0.15, 0.03, 0.002, 0.0002)
OHM_BOUNDS = (0.1, 10.0)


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

    `capacity_sd` and `series_sd` are the uncertainty in a cell compared with the mean cell, and `mean_capacity_sd`
    that which all cells have in common.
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
    charging has added to the temperature that the cell would have had anyway, and `unmodelled_w` heat that the model
    does not explain. `rest_v` is the reading less the drop across the resistance, and `bias_v` what the reading will
    add to the model's voltage at the top. `end_soc_sd` is the uncertainty in the state of charge that the cell will
    end at, compared with the others.
    """

    soc: Floats
    capacity_ah: Floats
    resistance_factor: Floats
    pair_factor: Floats
    temp_c: Floats
    rise_k: Floats
    pair_v: list[Floats]
    rest_v: Floats
    rest_sd_v: Floats
    bias_v: Floats
    unmodelled_w: Floats
    end_soc_sd: Floats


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
        rest_sd_v=none,
        bias_v=offset_v,
        unmodelled_w=(cells.model.cooling_w_per_k - cells.cooling_w_per_k) * (cells.temp_c - cells.ambient_c),
        end_soc_sd=none,
    )


def pack_mean(values: Floats) -> Floats:
    """The mean over the cells, keeping their axis."""
    return np.asarray(values.sum(axis=-1, keepdims=True) / values.shape[-1])


def from_mean(values: Floats) -> Floats:
    """How far each cell lies from the mean cell."""
    return values - pack_mean(values)
