"""What the two networks are taught: FFNN1's rule set, and Eq. 1 of Faria et al. for FFNN2."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.network_inputs import BLEED_INPUTS, CURRENT_INPUTS, OCV_STEP_V, cell_traits
from models.networks import Span

# These three give the paper's 1.64 A at a spread of 70 mV and 2.18 A at 30 mV, for its 2.6 Ah cell.
EVEN_C_RATE = 0.933
UNEVEN_C_RATE = 0.55
SPREAD_WIDTH_V = 0.0563

END_C_RATE = 0.05
COOL_C, HOT_C = 25.0, 45.0
HEAT_POWER = 1.85

# An hour at 1C warms the paper's cell this much, with its resistance held at that of 25 °C.
_REFERENCE_RISE_K = 19.36
_TAPER_LOOP_GAIN = 1.7
# As a share of each input's span.
_RECORDING_REACH = 0.3


@dataclass(frozen=True)
class CurrentRule:
    """C-rate from (γ, spread, temperature). `scale` multiplies the paper's currents."""

    scale: float
    taper_c_per_v: float

    @classmethod
    def for_cell(cls, cell: CellModel) -> Self:
        """As warm as the paper's cell gets, within this one's maximum current, and tapered to suit its resistance."""
        heat_w = cell.capacity_ah**2 * float(cell.total_ohm(np.linspace(0.1, 0.9, 9)).mean())
        settled = -math.expm1(-3600.0 * cell.cooling_w_per_k / cell.heat_capacity_j_per_k)
        as_warm = math.sqrt(_REFERENCE_RISE_K / (heat_w / cell.cooling_w_per_k * settled))
        allowed = cell.max_charge_a / cell.capacity_ah / EVEN_C_RATE
        return cls(min(as_warm, allowed), _TAPER_LOOP_GAIN / (cell_traits(cell)["drop_at_1c_v"] + OCV_STEP_V))

    @property
    def peak_c_rate(self) -> float:
        """The current of an empty, even, cool pack."""
        return self.scale * EVEN_C_RATE

    @property
    def taper_from_v(self) -> float:
        """The γ under which an even pack's current is set by the taper."""
        return self.peak_c_rate / self.taper_c_per_v

    @property
    def spans(self) -> dict[str, Span]:
        """The inputs over which the current changes. Beyond them it is level, or at most zero."""
        gamma_v = (-3.0 * END_C_RATE / self.taper_c_per_v, 3.0 * self.taper_from_v)
        return dict(zip(CURRENT_INPUTS, (gamma_v, (0.0, 0.15), (COOL_C, HOT_C)), strict=True))

    def __call__(self, inputs: Floats) -> Floats:
        """Goes below zero once past full, which spares the network a corner. A charge takes that as zero."""
        gamma_v, spread_v, temp_c = np.moveaxis(inputs, -1, 0)
        even = np.exp(-((spread_v / SPREAD_WIDTH_V) ** 2))
        bulk = self.scale * (UNEVEN_C_RATE + (EVEN_C_RATE - UNEVEN_C_RATE) * even)
        taper = END_C_RATE + self.taper_c_per_v * gamma_v * (0.4 + 0.6 * even)
        heat = 1.0 - np.clip((temp_c - COOL_C) / (HOT_C - COOL_C), 0.0, 1.0) ** HEAT_POWER
        return np.asarray(heat * taper / (1.0 + (taper / bulk) ** 4) ** 0.25)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Random inputs, denser near full and at small spreads. Some lie on each edge, where a charge spends long."""
        low, high = np.array(list(self.spans.values())).T
        unit = np.clip(rng.uniform(-0.05, [1.2, 1.05, 1.05], (count, 3)), 0.0, 1.0) ** [2.0, 1.5, 1.0]
        return np.asarray(low + unit * (high - low))

    def bent_towards(self, recorded: Floats, inputs: Floats) -> Floats:
        """The rule set, giving way near `recorded` rows of inputs and C-rate, but not at full or at 45 °C.

        Left to contradict a recording along its thin path, it would bend the network out of shape elsewhere.
        """
        low, high = np.array(list(self.spans.values())).T
        apart = (inputs[:, None] - np.clip(recorded[:, :-1], low, high)) / (high - low)
        weights = np.exp(-0.5 * (apart**2).sum(axis=-1) / _RECORDING_REACH**2)
        ratio = (weights @ recorded[:, -1]) / (weights @ np.maximum(self(recorded[:, :-1]), END_C_RATE))
        trust = weights.max(axis=1) * np.clip(inputs[:, 0] / self.taper_from_v, 0.0, 1.0)
        return np.asarray(self(inputs) * (1.0 + trust * (ratio - 1.0)))


BLEED_SPANS: dict[str, Span] = dict(zip(BLEED_INPUTS, ((0.6, 1.02), (-0.5, 0.8), (0.0, 0.1)), strict=True))


def bleed_rule(inputs: Floats) -> Floats:
    """Eq. 1 in FFNN2's inputs: 1 to bleed, otherwise 0."""
    return np.asarray(inputs[..., 1] > 1.0 - inputs[..., 0], dtype=float)


def draw_bleed_inputs(count: int, rng: np.random.Generator) -> Floats:
    """Random inputs, denser near full and at small spreads, with half of them close to the threshold."""
    low, high = np.array(list(BLEED_SPANS.values())).T
    inputs = low + rng.random((count, 3)) ** [0.6, 1.0, 3.0] * (high - low)
    inputs[::2, 1] = 1.0 - inputs[::2, 0] + rng.normal(0.0, 0.02, len(inputs[::2]))
    return np.asarray(inputs)
