"""A cell model from the few figures that a data sheet gives."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from models.base import Checked
from models.cell import CellModel, Chemistry, Curve, RcPair, Resistance
from models.cell_limits import CellLimits, ChargeTable, Span
from models.chemistries import TYPICAL, Typical, cautious_table

# The largest cells sold are near 700 Ah, so anything more was meant as mAh.
MAX_CELL_AH = 800.0
ACTIVATION_K = 2500.0
# The reference cell's circuit, as shares of its steady resistance, and its heat capacity and cooling.
_SERIES_SHARE = 0.55
_PAIRS = ((0.2, 30.0), (0.25, 400.0))
_REFERENCE_J_PER_K, _REFERENCE_W_PER_K = 45.0, 0.0215
_SPECIFIC_HEAT_J_PER_KG_K = 1000.0
# Data sheets measure DC resistance over about 10 s, in which this circuit shows 61 % of its steady resistance.
PULSE_S = 10.0
_PULSE_SHARE = _SERIES_SHARE + sum(share * -np.expm1(-PULSE_S / tau_s) for share, tau_s in _PAIRS)
# Ohms times ampere-hours: that of 18650 energy cells up to 5 Ah, and an assumed lower one from 30 Ah.
_SIZES_AH, _OHM_AH = (5.0, 30.0), (0.19, 0.11)
# A cell that is rated for fast charging has the low resistance that this takes.
_MOST_DROP_V = 0.2
# A step in a data sheet's table becomes a ramp this wide, on its permissive side.
_STEP_K, _STEP_SOC = 1.0, 0.02
_ROOM_C = 25.0
# Makers put protection within this of the charging voltage: 3.9 V at most for a 3.65 V LFP cell.
_MOST_CUTOFF_MARGIN_V = 0.25


class ChargeBand(Checked):
    """One line of a data sheet's table of charge currents."""

    c_rate: float = Field(ge=0, le=10)
    temp_c: Span | None = None
    above_soc: float | None = Field(default=None, ge=0.05, lt=1)

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.temp_c and not -39 <= self.temp_c[0] < self.temp_c[1] <= 79:
            raise ValueError("expected temperatures from -39 to 79 °C, the lower first")
        return self

    @property
    def cool_edge_c(self) -> float:
        """Where the line begins, or room temperature if it begins above that."""
        return min(self.temp_c[0], _ROOM_C) if self.temp_c else _ROOM_C

    def covers(self, soc: float, temp_c: float) -> bool:
        """Whether the line applies there. Both of its edges count."""
        return soc >= (self.above_soc or 0) and (not self.temp_c or self.temp_c[0] <= temp_c <= self.temp_c[1])


class DataSheet(Checked):
    """What the user knows. A figure that is left out gets its chemistry's typical value."""

    chemistry: Chemistry
    capacity_ah: float = Field(ge=0.01, le=MAX_CELL_AH)
    max_charge_a: float = Field(gt=0)
    name: str | None = Field(default=None, min_length=1, max_length=100)
    full_v: float | None = None
    cutoff_v: float | None = None
    nominal_v: float | None = None
    empty_v: float | None = Field(default=None, ge=1, le=4)
    low_cutoff_v: float | None = None
    precharge_v: float | None = None
    undervoltage_v: float | None = None
    end_current_a: float | None = Field(default=None, gt=0)
    max_discharge_a: float | None = Field(default=None, gt=0)
    cold_c: float | None = None
    cutoff_c: float | None = None
    resistance_mohm: float | None = Field(default=None, gt=0, le=10_000)
    mass_g: float | None = Field(default=None, gt=0)
    cooling_w_per_k: float | None = Field(default=None, ge=1e-4, le=1000)
    charge_bands: tuple[ChargeBand, ...] = Field(default=(), max_length=12)

    @model_validator(mode="after")
    def _check_figures(self) -> Self:
        typical, ah = self.typical, self.capacity_ah
        if self.full_v is None and typical.needs_full_v:
            raise ValueError(f"full_v: needed, since {typical.label} cells differ too much for a default")
        middle_v, mass_g = float(typical.ocv_v.at(0.5)), self.typical_mass_g
        full_v = self.full_v or typical.full_v
        ranges = {
            "full_v": typical.full_range_v,
            "cutoff_v": (full_v, full_v + _MOST_CUTOFF_MARGIN_V),
            "nominal_v": (middle_v - 0.25, middle_v + 0.25),
            "empty_v": (typical.empty_v - 0.7, float(typical.ocv_v.at(0.2))),
            "max_charge_a": (0.02 * ah, 10 * ah),
            "end_current_a": (0.002 * ah, min(0.4 * ah, 0.8 * self.max_charge_a)),
            "max_discharge_a": (0.02 * ah, 100 * ah),
            "resistance_mohm": (3 / ah, 1500 / ah),
            "mass_g": (mass_g / 3, mass_g * 10),
        }
        for key, (least, most) in ranges.items():
            if (value := getattr(self, key)) is not None and not least - 1e-9 <= value <= most + 1e-9:
                cell = f"{ah:g} Ah {typical.label} cell"
                raise ValueError(f"{key}: expected {least:.4g} to {most:.4g} for a {cell}, found {value:g}")
        return self

    @property
    def typical(self) -> Typical:
        """The chemistry's usual figures."""
        return TYPICAL[self.chemistry]

    @property
    def typical_mass_g(self) -> float:
        """What such a cell usually weighs."""
        return 1000 * self.capacity_ah * float(self.typical.ocv_v.at(0.5)) / self.typical.wh_per_kg

    def model(self) -> CellModel:
        """The cell model. Raises ValueError if the figures contradict each other."""
        limits, ohm = self._limits(), self._steady_ohm()
        heat_capacity = (self.mass_g or self.typical_mass_g) / 1000 * _SPECIFIC_HEAT_J_PER_KG_K
        # Cooling goes with the surface, which grows as the mass to the power 2/3.
        cooling = self.cooling_w_per_k or _REFERENCE_W_PER_K * (heat_capacity / _REFERENCE_J_PER_K) ** (2 / 3)
        activation = Curve.constant(ACTIVATION_K)
        return CellModel(
            name=self.name or f"{self.typical.label} {self.capacity_ah:g} Ah",
            source=f"From a data sheet. The curve is typical of {self.typical.label}: {self.typical.ocv_source}. "
            f"The {'time constants' if self.resistance_mohm else 'resistances'} and thermal values are assumed.",
            chemistry=self.chemistry,
            capacity_ah=self.capacity_ah,
            max_charge_a=self.max_charge_a,
            limits=limits,
            charge_table=self._charge_table(),
            ocv_v=self._ocv(limits),
            series=Resistance(ohm=Curve.constant(_brief(_SERIES_SHARE * ohm)), activation_k=activation),
            pairs=tuple(
                RcPair(ohm=Curve.constant(_brief(share * ohm)), activation_k=activation, tau_s=Curve.constant(tau_s))
                for share, tau_s in _PAIRS
            ),
            heat_capacity_j_per_k=_brief(heat_capacity),
            cooling_w_per_k=_brief(cooling),
        )

    def _limits(self) -> CellLimits:
        limits = self.typical.limits(self.full_v, self.empty_v).model_dump()
        limits["end_c_rate"] = min(limits["end_c_rate"], self.max_charge_a / self.capacity_ah / 2)
        limits["undervoltage_v"] = min(filter(None, (limits["undervoltage_v"], self.low_cutoff_v, self.precharge_v)))
        for key, amps in (("end_c_rate", self.end_current_a), ("max_discharge_c_rate", self.max_discharge_a)):
            if amps:
                limits[key] = amps / self.capacity_ah
        return CellLimits.model_validate(limits | self.model_dump(include=set(limits), exclude_none=True))

    def _steady_ohm(self) -> float:
        if self.resistance_mohm:
            return float(self.resistance_mohm / 1000 / _PULSE_SHARE)
        ohm_ah = float(np.interp(np.log(self.capacity_ah), np.log(_SIZES_AH), _OHM_AH))
        return min(ohm_ah / self.capacity_ah, _MOST_DROP_V / self.max_charge_a)

    def _ocv(self, limits: CellLimits) -> Curve:
        """The typical curve, cut short or continued so that 100 % is a cell charged to its own full voltage."""
        soc, volts = np.array(self.typical.ocv_v.soc), np.array(self.typical.ocv_v.values)
        top_v = limits.full_v - (self.typical.full_v - volts[-1])
        if top_v > volts[-1]:
            top_soc = 1 + (top_v - volts[-1]) * (soc[-1] - soc[-2]) / (volts[-1] - volts[-2])
        else:
            top_soc = np.interp(top_v, volts, soc)
        kept = soc < top_soc - 0.002
        soc, volts = np.append(soc[kept] / top_soc, 1.0), np.append(volts[kept], top_v)
        volts[0] = min(volts[0], limits.empty_v)
        if self.nominal_v:
            if not volts[0] + 0.2 < self.nominal_v < top_v - 0.1:
                raise ValueError(f"nominal_v: expected it well between empty and full, found {self.nominal_v:g}")
            soc, before = np.union1d(soc[abs(soc - 0.5) > 0.01], 0.5), (soc, volts)
            ends_v = np.interp((0, 0.5, 1), *before)
            volts = np.interp(np.interp(soc, *before), ends_v, (volts[0], self.nominal_v, top_v))
        return Curve(soc=tuple(soc.round(4).tolist()), values=tuple(volts.round(4).tolist()))

    def _charge_table(self) -> ChargeTable:
        """The sheet's own bands, with the cautious table at any temperature that they leave out."""
        cautious = cautious_table(self.chemistry, self.max_charge_a / self.capacity_ah)
        temps_c, socs = set(cautious.temp_c), set(cautious.soc)
        for band in self.charge_bands:
            temps_c |= {edge + side * _STEP_K for edge in band.temp_c or () for side in (-1, 0, 1)}
            socs |= {band.above_soc, round(band.above_soc - _STEP_SOC, 4)} if band.above_soc else set()

        def c_rate(soc: float, temp_c: float) -> float:
            bands = [band for band in self.charge_bands if band.covers(soc, temp_c)]
            if any(band.temp_c and not band.above_soc for band in bands):
                return min(band.c_rate for band in bands)
            # A limit that the sheet sets for a cool cell holds for a colder one too.
            bands += [band for band in self.charge_bands if band.covers(soc, max(temp_c, band.cool_edge_c))]
            return min([round(cautious.at(soc, temp_c), 9), *(band.c_rate for band in bands)])

        rows = tuple(tuple(c_rate(soc, temp_c) for soc in sorted(socs)) for temp_c in sorted(temps_c))
        return ChargeTable(temp_c=tuple(sorted(temps_c)), soc=tuple(sorted(socs)), c_rate=rows)


def new_cell(chemistry: Chemistry, capacity_ah: float, max_charge_a: float, **figures: Any) -> CellModel:
    """A cell from its data sheet. `figures` are the other fields of `DataSheet`. Raises ValueError."""
    return DataSheet(chemistry=chemistry, capacity_ah=capacity_ah, max_charge_a=max_charge_a, **figures).model()


def _brief(value: float) -> float:
    return float(f"{value:.4g}")
