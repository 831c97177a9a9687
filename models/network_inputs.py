"""What the paper's two networks are shown, and how weights carry over to another cell."""

import math
from typing import NamedTuple

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.networks import Span

CURRENT_FILE, BLEED_FILE = "current.safetensors", "bleed.safetensors"
CURRENT_INPUTS, CURRENT_OUTPUT = ("gamma_v", "spread_v", "temp_c"), "c_rate"
BLEED_INPUTS, BLEED_OUTPUT = ("mean_of_full", "cell_sigmas", "sigma_v"), "bleed"
BLEED_ABOVE = 0.5

# An hour's charge at 1C lifts a full cell's OCV by about 1.5 V, so one step of a minute by this.
OCV_STEP_V = 0.025

_LEAST_SIGMA_V = 1e-6
# On a flat curve the cells' spread comes from their resistance and the sensors, and must not be magnified.
_LEAST_UPPER_HALF_V = 0.4
_NEAR_FULL_SOC = np.linspace(0.8, 1.0, 5)


def current_inputs(cell_v: Floats, temp_c: Floats, full_v: float) -> Floats:
    """FFNN1's inputs: how far the mean is from full, the highest cell less the lowest, and the hottest sensor."""
    return np.array([full_v - cell_v.mean(), np.ptp(cell_v), temp_c.max()])


def bleed_inputs(cell_v: Floats, full_v: float) -> Floats:
    """FFNN2's inputs, a row for each cell. A cell is given relative to the pack, or millivolts would be lost."""
    mean_v, sigma_v = cell_v.mean(), np.maximum(cell_v.std(), _LEAST_SIGMA_V)
    return np.stack(np.broadcast_arrays(mean_v / full_v, (cell_v - mean_v) / sigma_v, sigma_v), axis=-1)


def cell_traits(cell: CellModel) -> dict[str, float]:
    """What tells cells apart, to a network. `drop_at_1c_v` is resistance × capacity, near full at 25 °C."""
    return {
        "capacity_ah": cell.capacity_ah,
        "drop_at_1c_v": float(cell.total_ohm(_NEAR_FULL_SOC).mean()) * cell.capacity_ah,
        "half_ocv_v": float(cell.ocv_at(0.5)),
        "full_ocv_v": float(cell.ocv_at(1.0)),
    }


def ranges_around(cell: CellModel) -> dict[str, Span]:
    """The cells that are much like this one. Weights record these ranges, which are centred on their own cell."""
    capacity_ah, drop_v, half_v, full_v = cell_traits(cell).values()
    return {
        "capacity_ah": (capacity_ah * 0.55, capacity_ah * 1.45),
        "drop_at_1c_v": (drop_v / 3.0, drop_v * 3.0),
        "half_ocv_v": (half_v - 0.2, half_v + 0.2),
        "full_ocv_v": (full_v - 0.08, full_v + 0.08),
    }


def mismatches(ranges: dict[str, Span], cell: CellModel) -> list[str]:
    """Each way in which a cell lies outside the ranges. A range not recorded is one."""
    found = []
    for name, value in cell_traits(cell).items():
        span = ranges.get(name)
        if span is None:
            found.append(f"no range of {name} is recorded")
        elif not span[0] <= value <= span[1]:
            found.append(f"{name} is {value:.3g}, outside {span[0]:.3g} to {span[1]:.3g}")
    return found


class InputScale(NamedTuple):
    """Factors that turn one cell's volts into those that a network's own cell would show in the same state."""

    gamma: float
    spread: float


def input_scale(ranges: dict[str, Span], cell: CellModel) -> InputScale:
    """γ is taken relative to the cell's voltage drop at 1C, and spreads relative to the upper half of its curve.

    Both are exactly 1 for the cell that `ranges` are centred on. Raises `ValueError` if they are not recorded.
    """
    own = cell_traits(cell)
    if missing := [name for name in own if name not in ranges or ranges[name][0] <= 0]:
        raise ValueError(f"no range of {missing[0]} is recorded")
    drop_v = math.sqrt(math.prod(ranges["drop_at_1c_v"]))
    upper_half_v = (sum(ranges["full_ocv_v"]) - sum(ranges["half_ocv_v"])) / 2
    gamma = (drop_v + OCV_STEP_V) / (own["drop_at_1c_v"] + OCV_STEP_V)
    spread = max(upper_half_v, _LEAST_UPPER_HALF_V) / max(own["full_ocv_v"] - own["half_ocv_v"], _LEAST_UPPER_HALF_V)
    return InputScale(round(gamma, 6), round(spread, 6))
