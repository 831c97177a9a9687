"""What describes one type of cell. `models.dynamics` holds the equations. Charging current is positive."""

from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from models.base import Checked, Floats
from models.cell_limits import LIMITS_4V2, CellLimits, ChargeTable, Span

ZERO_CELSIUS_K = 273.15
REFERENCE_K = 298.15
MAX_CURVE_POINTS = 2000
# Large enough for a group of prismatic cells, and small enough to catch an 18650's capacity in mAh.
MAX_CAPACITY_AH = 2000.0
# A full cell rests a little under its charging voltage. More than this, and the limits are for another chemistry.
FULL_RELAXATION_V = 0.2

Chemistry = Literal["nmc", "nca", "lco", "lfp", "lto", "sodium"]


class Curve(Checked):
    """A quantity against state of charge: linear between points, level beyond them. A bare number is a constant."""

    soc: tuple[Annotated[float, Field(ge=-0.5, le=1.5)], ...] = Field(min_length=1, max_length=MAX_CURVE_POINTS)
    values: tuple[float, ...]

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, data: object) -> object:
        return {"soc": (0.0,), "values": (data,)} if isinstance(data, int | float) else data

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(self.soc) != len(self.values):
            raise ValueError("expected as many values as soc points")
        if any(later <= earlier for earlier, later in pairwise(self.soc)):
            raise ValueError("expected soc to rise from each point to the next")
        return self

    @classmethod
    def constant(cls, value: float) -> Self:
        """The same value at every state of charge."""
        return cls(soc=(0.0,), values=(value,))

    def at(self, soc: ArrayLike) -> Floats:
        """The value at each state of charge."""
        return np.asarray(np.interp(np.asarray(soc), self.soc, self.values))

    def times(self, factor: float) -> "Curve":
        """Every value multiplied by `factor`."""
        return Curve(soc=self.soc, values=tuple(value * factor for value in self.values))


class Resistance(Checked):
    """R = ohm(SOC) × exp(activation_k(SOC) × (1/T − 1/298.15 K))."""

    ohm: Curve
    activation_k: Curve = Curve.constant(0.0)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if not 0 <= min(self.ohm.values) <= max(self.ohm.values) <= 20:
            raise ValueError("ohm: expected 0 to 20 (ohms, not milliohms)")
        if max(map(abs, self.activation_k.values)) > 15_000:
            raise ValueError("activation_k: expected at most 15000 (kelvin, not J/mol)")
        return self

    def at(self, soc: ArrayLike, temp_c: ArrayLike) -> Floats:
        """Ohms at each state of charge and temperature."""
        coldness = 1.0 / (np.asarray(temp_c) + ZERO_CELSIUS_K) - 1.0 / REFERENCE_K
        return np.asarray(self.ohm.at(soc) * np.exp(self.activation_k.at(soc) * coldness))


class RcPair(Resistance):
    """A resistance with a capacitance across it."""

    tau_s: Curve

    @model_validator(mode="after")
    def _check_tau(self) -> Self:
        if min(self.tau_s.values) <= 0:
            raise ValueError("tau_s: expected more than 0")
        return self


class Hysteresis(Checked):
    """Adds half_width_v(SOC) × h to the voltage; h moves towards ±1 by `rate_per_soc` times the charge passed."""

    half_width_v: Curve
    rate_per_soc: float = Field(gt=0)


class FittedRange(Checked):
    """The conditions that a fit saw, each as (least, greatest)."""

    soc: tuple[float, float]
    current_a: tuple[float, float]
    temp_c: tuple[float, float] | None = None
    sustained_temp_c: tuple[float, float] | None = None
    """Where the current flowed for minutes, and not only in short pulses."""


class CellModel(Checked):
    """An equivalent circuit with a lumped temperature, and the cell's limits: the content of a cell file."""

    format: Literal["bench-bms-cell"] = "bench-bms-cell"
    format_version: Literal[2] = 2
    name: str = Field(min_length=1, max_length=100)
    source: str = Field(default="", max_length=4000)
    chemistry: Chemistry | None = None
    capacity_ah: float = Field(gt=0, le=MAX_CAPACITY_AH)
    max_charge_a: float = Field(gt=0)
    limits: CellLimits = LIMITS_4V2
    charge_table: ChargeTable | None = None
    ocv_v: Curve
    series: Resistance
    pairs: tuple[RcPair, ...] = Field(default=(), max_length=2)
    hysteresis: Hysteresis | None = None
    entropic_v_per_k: Curve | None = None
    heat_capacity_j_per_k: float = Field(gt=0)
    cooling_w_per_k: float = Field(gt=0)
    fitted: FittedRange | None = None

    @field_validator("format_version", mode="before")
    @classmethod
    def _upgrade(cls, version: object) -> object:
        """Version 2 only adds keys, whose defaults are what version 1 meant."""
        return 2 if version == 1 and version is not True else version

    @model_validator(mode="after")
    def _check_cell(self) -> Self:
        volts = self.ocv_v.values
        if len(volts) < 2 or any(later <= earlier for earlier, later in pairwise(volts)):
            raise ValueError("ocv_v: expected two or more values, each above the last")
        if volts[0] < 1.0 or volts[-1] > 5.0:
            raise ValueError("ocv_v: expected 1 to 5 (volts)")
        if min(self.series.ohm.values) <= 0:
            raise ValueError("series.ohm: expected more than 0")
        if self.max_charge_a > 10 * self.capacity_ah:
            raise ValueError("max_charge_a: expected at most 10 times capacity_ah (amperes, not milliamperes)")
        return self

    @property
    def end_current_a(self) -> float:
        """The current at which a charge ends."""
        return round(self.limits.end_c_rate * self.capacity_ah, 4)

    @property
    def max_discharge_a(self) -> float:
        """The largest discharge current, as a positive number."""
        return self.limits.max_discharge_c_rate * self.capacity_ah

    @property
    def highest_ceiling_v(self) -> float:
        """The highest charging voltage that the curve bears out, whatever the limits say."""
        return float(self.ocv_at(1.0)) + FULL_RELAXATION_V

    def charge_limit_a(self, soc: float, temp_c: float) -> float:
        """The largest charge current at one state of charge and temperature. It is never above `max_charge_a`."""
        if self.charge_table is None:
            return self.max_charge_a
        return min(self.max_charge_a, self.charge_table.at(soc, temp_c) * self.capacity_ah)

    def charge_limits_a(self, soc: ArrayLike, temp_c: ArrayLike) -> Floats:
        """`charge_limit_a` for arrays."""
        if self.charge_table is None:
            return np.full(np.broadcast(np.asarray(soc), np.asarray(temp_c)).shape, self.max_charge_a)
        return np.asarray(np.minimum(self.max_charge_a, self.charge_table.at_each(soc, temp_c) * self.capacity_ah))

    def least_charge_limit_a(self, soc: Span, temp_c: Span) -> float:
        """The least `charge_limit_a` within two (least, greatest) ranges: what suits a whole pack."""
        if self.charge_table is None:
            return self.max_charge_a
        return min(self.max_charge_a, self.charge_table.least(soc, temp_c) * self.capacity_ah)

    def in_parallel(self, count: int) -> "CellModel":
        """A group of these cells in parallel, as one larger cell. Raises ValueError if it would be too large."""
        if count == 1:
            return self
        if not 1 < count <= MAX_CAPACITY_AH / self.capacity_ah:
            raise ValueError(
                f"expected a group of 1 cell to {MAX_CAPACITY_AH:g} Ah, found {count} cells of {self.capacity_ah:g} Ah"
            )
        suffix = f" ({count} in parallel)"
        return self.scaled(count).model_copy(update={"name": self.name[: 100 - len(suffix)] + suffix})

    def scaled(self, size: float) -> "CellModel":
        """A cell `size` times as large, whose voltage and temperature are the same at the same C-rate."""
        series, *pairs = (
            part.model_copy(update={"ohm": part.ohm.times(1 / size)}) for part in (self.series, *self.pairs)
        )
        changes: dict[str, object] = {"series": series, "pairs": tuple(pairs)}
        for name in ("capacity_ah", "max_charge_a", "heat_capacity_j_per_k", "cooling_w_per_k"):
            changes[name] = float(f"{getattr(self, name) * size:.12g}")
        if self.fitted:
            least_a, greatest_a = self.fitted.current_a
            changes["fitted"] = self.fitted.model_copy(update={"current_a": (least_a * size, greatest_a * size)})
        return self.model_copy(update=changes)

    def ocv_table(self) -> tuple[Floats, Floats]:
        """(SOC, volts), continued along its end slopes so that overcharge and over-discharge show."""
        return _extended(self.ocv_v)

    def ocv_at(self, soc: ArrayLike) -> Floats:
        """Open-circuit voltage, without hysteresis."""
        return np.asarray(np.interp(np.asarray(soc), *self.ocv_table()))

    def soc_at(self, rest_v: ArrayLike) -> Floats:
        """The state of charge whose open-circuit voltage is `rest_v`."""
        soc, volts = self.ocv_table()
        return np.asarray(np.interp(np.asarray(rest_v), volts, soc))

    def total_ohm(self, soc: ArrayLike, temp_c: ArrayLike = 25.0) -> Floats:
        """Resistance to a steady current."""
        return sum((pair.at(soc, temp_c) for pair in self.pairs), self.series.at(soc, temp_c))


@lru_cache(maxsize=64)
def _extended(ocv: Curve) -> tuple[Floats, Floats]:
    soc, volts = ocv.soc, ocv.values
    below_v = volts[0] - (volts[1] - volts[0]) / (soc[1] - soc[0])
    above_v = volts[-1] + (volts[-1] - volts[-2]) / (soc[-1] - soc[-2])
    return np.array([soc[0] - 1, *soc, soc[-1] + 1]), np.array([below_v, *volts, above_v])
