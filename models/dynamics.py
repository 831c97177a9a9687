"""The cell equations, in their plain form. Every faster form is tested against this one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from models.base import Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K, CellModel, Curve


def _lookup(curve: Curve) -> Callable[[Floats], Floats | float]:
    if len(curve.soc) == 1:
        value = curve.values[0]
        return lambda _: value
    points, values = np.array(curve.soc), np.array(curve.values)
    return lambda soc: np.interp(soc, points, values)


class Cells:
    """An array of cells of one type, of any shape, each with its own state, capacity and resistance factor.

    A step holds the current and the parameters at their values at its start, and is exact for those.
    """

    def __init__(
        self,
        model: CellModel,
        soc: ArrayLike,
        *,
        capacity_ah: ArrayLike | None = None,
        resistance_factor: ArrayLike = 1.0,
        ambient_c: ArrayLike = 25.0,
        cooling_factor: ArrayLike = 1.0,
    ) -> None:
        self.model = model
        self.soc: Floats = np.array(soc, dtype=float, ndmin=1)
        zeros = np.zeros_like(self.soc)
        self.capacity_ah: Floats = zeros + np.asarray(model.capacity_ah if capacity_ah is None else capacity_ah)
        self.resistance_factor: Floats = zeros + np.asarray(resistance_factor)
        self.ambient_c: Floats = zeros + np.asarray(ambient_c)
        self.cooling_w_per_k: Floats = zeros + model.cooling_w_per_k * np.asarray(cooling_factor)
        self.temp_c: Floats = self.ambient_c.copy()
        self.pair_v: list[Floats] = [zeros.copy() for _ in model.pairs]
        self.hysteresis: Floats = zeros.copy()
        self._ocv_table = model.ocv_table()
        # Resistances often share an activation energy, and then their dependence on temperature too.
        resistances = (model.series, *model.pairs)
        activations = list(dict.fromkeys(one.activation_k for one in resistances))
        self._activations_k = [_lookup(curve) for curve in activations]
        self._resistances = [(_lookup(one.ohm), activations.index(one.activation_k)) for one in resistances]
        self._taus = [_lookup(pair.tau_s) for pair in model.pairs]
        self._half_width = _lookup(model.hysteresis.half_width_v) if model.hysteresis else None
        self._entropic = _lookup(model.entropic_v_per_k) if model.entropic_v_per_k else None
        self.refresh()

    def refresh(self) -> None:
        """Work out what follows from the state. Call it after changing the state by hand."""
        coldness = 1.0 / (self.temp_c + ZERO_CELSIUS_K) - 1.0 / REFERENCE_K
        factors = [self.resistance_factor * np.exp(each_k(self.soc) * coldness) for each_k in self._activations_k]
        ohms = [factors[index] * ohm(self.soc) for ohm, index in self._resistances]
        self.series_ohm: Floats = ohms[0]
        self._pair_ohm = ohms[1:]
        self.ocv_v: Floats = np.interp(self.soc, *self._ocv_table)
        self.emf_v: Floats = sum(self.pair_v, self.ocv_v)
        if self._half_width:
            self.emf_v = self.emf_v + self._half_width(self.soc) * self.hysteresis

    def voltage_v(self, current_a: Floats | float) -> Floats:
        """Terminal voltage with this current flowing into each cell."""
        return self.emf_v + self.series_ohm * current_a

    def step(self, current_a: Floats | float, dt_s: float, extra_heat_w: Floats | float = 0.0) -> None:
        """Pass a steady current through each cell."""
        heat_w = current_a * (self.voltage_v(current_a) - self.ocv_v) + extra_heat_w
        if self._entropic:
            heat_w = heat_w + current_a * (self.temp_c + ZERO_CELSIUS_K) * self._entropic(self.soc)
        settled_c = self.ambient_c + heat_w / self.cooling_w_per_k
        kept = np.exp(self.cooling_w_per_k * (-dt_s / self.model.heat_capacity_j_per_k))
        self.temp_c = settled_c + (self.temp_c - settled_c) * kept
        for index, (ohm, tau_s) in enumerate(zip(self._pair_ohm, self._taus, strict=True)):
            settled_v = ohm * current_a
            self.pair_v[index] = settled_v + (self.pair_v[index] - settled_v) * np.exp(-dt_s / tau_s(self.soc))
        moved = current_a * (dt_s / 3600.0) / self.capacity_ah
        if self.model.hysteresis:
            side = np.sign(moved)
            remaining = np.exp(-self.model.hysteresis.rate_per_soc * np.abs(moved))
            self.hysteresis = side + (self.hysteresis - side) * remaining
        self.soc = self.soc + moved
        self.refresh()
