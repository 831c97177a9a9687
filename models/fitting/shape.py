"""The few numbers on which the voltage depends nonlinearly. They are what an optimiser searches."""

from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K, Curve

ASSUMED_ACTIVATION_K = 2500.0
TEMPERATURES_APART_K = 8.0
_MOST_ACTIVATION_K = 8000.0
_ACTIVATION_K_PER_MV = 2000.0
_FAST_SLOW_TAU_S = 60.0
_LONGEST_TAU_S = 3000.0
_RATE_BOUNDS = (3.0, 300.0)
# Towards empty, the series resistance and the first pair grow sensitive to cold, and at the very end that pair grows
# slow. Each has one value for there and one for the rest.
_ACTIVATION_SOC = ((0.1, 0.35), (0.15, 0.5), (0.0,))
_FIRST_TAU_SOC = (0.05, 0.15)
_TAU_RATIO_MV = 0.1
_INVERSE_TEMP_OFFSET_AT_45_C = 1 / (ZERO_CELSIUS_K + 45.0) - 1 / REFERENCE_K


@dataclass(frozen=True)
class Shape:
    """The nonlinear parameters. `activation_k` is for the series resistance, and then for each RC pair."""

    tau_s: list[Curve]
    activation_k: list[Curve]
    rate_per_soc: float | None

    def least_series_share(self, soc: Floats) -> Floats:
        """The series resistance, as a share of the first pair's, under which a hold stepped each second oscillates."""
        gap_k = self.activation_k[1].at(soc) - self.activation_k[0].at(soc)
        return np.asarray(
            np.tanh(0.5 / self.tau_s[0].at(soc)) * np.exp(np.maximum(gap_k * _INVERSE_TEMP_OFFSET_AT_45_C, 0))
        )

    def prior_costs_mv(self) -> Floats:
        """Small costs that settle what the records leave open, such as how a slow pair follows temperature."""
        activations_k = np.concatenate([each.values for each in self.activation_k])
        tau_ratio = np.diff(np.log(self.tau_s[0].values))
        return np.append((activations_k - ASSUMED_ACTIVATION_K) / _ACTIVATION_K_PER_MV, _TAU_RATIO_MV * tau_ratio)


@dataclass(frozen=True)
class Structure:
    """Which parts the model has, and whether the records can show how resistance follows temperature."""

    pairs: int
    hysteresis: bool
    activation: bool
    polynomial: bool
    least_tau_s: float
    rough: bool
    """Too few steps of current to measure resistance well."""

    @property
    def dimensions(self) -> int:
        """How many numbers there are to search."""
        return self.pairs + 1 + self.activation * sum(map(len, _ACTIVATION_SOC[: self.pairs + 1])) + self.hysteresis

    def shape(self, position: Floats) -> Shape:
        """The parameters that an optimiser's position in the unit cube stands for."""
        places = iter(position.tolist())

        def ratio(low: float, high: float) -> float:
            return float(low * (high / low) ** next(places))

        def kelvin() -> float:
            return float(_MOST_ACTIVATION_K * next(places))

        first_s = (self.least_tau_s, _FAST_SLOW_TAU_S if self.pairs == 2 else _LONGEST_TAU_S)
        tau_s = [Curve(soc=_FIRST_TAU_SOC, values=(ratio(*first_s), ratio(*first_s)))]
        tau_s += [Curve.constant(ratio(_FAST_SLOW_TAU_S, _LONGEST_TAU_S)) for _ in range(self.pairs - 1)]
        activation_k = [Curve.constant(ASSUMED_ACTIVATION_K)] * (self.pairs + 1)
        if self.activation:
            activation_k = [
                Curve(soc=socs, values=tuple(kelvin() for _ in socs)) for socs in _ACTIVATION_SOC[: self.pairs + 1]
            ]
        return Shape(tau_s, activation_k, ratio(*_RATE_BOUNDS) if self.hysteresis else None)
