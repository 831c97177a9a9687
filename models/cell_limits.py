"""What a cell's data sheet allows. Currents are C-rates, so that they follow the capacity."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from models.base import Checked, Floats

Span = tuple[float, float]
Volts = Annotated[float, Field(ge=0.6, le=5.0)]

MAX_TABLE_POINTS = 64
# The charger's ceiling lies 15 mV above the full voltage, and needs 20 mV of room under the cut-off.
LEAST_CUTOFF_MARGIN_V = 0.035
# A load step, or sensor noise, must be able to end a discharge without tripping the lower cut-off.
LEAST_LOW_CUTOFF_MARGIN_V = 0.05


class CellLimits(Checked):
    """One cell's limits. They may pass the charger's own 4.25 V and 45 °C, which hold all the same."""

    full_v: Volts = Field(description="The charging voltage")
    cutoff_v: Volts = Field(description="Protection trips at this voltage")
    empty_v: Volts = Field(description="A discharge ends here")
    low_cutoff_v: Volts = Field(description="Protection trips under this in a discharge")
    precharge_v: Volts = Field(description="Under this, a cell is charged at 0.1C at most")
    undervoltage_v: Volts = Field(description="Under this, a cell counts as damaged and is not charged")
    end_c_rate: float = Field(ge=0.002, lt=0.5, description="A charge ends at this current")
    max_discharge_c_rate: float = Field(gt=0, le=100, description="The largest discharge current")
    cold_c: float = Field(ge=-40, le=25, description="The lowest temperature")
    cutoff_c: float = Field(ge=20, le=80, description="The highest temperature")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        gaps = (
            ("cutoff_v", "full_v", LEAST_CUTOFF_MARGIN_V),
            ("full_v", "empty_v", 0.3),
            ("full_v", "precharge_v", 0.3),
            ("empty_v", "low_cutoff_v", LEAST_LOW_CUTOFF_MARGIN_V),
            ("low_cutoff_v", "undervoltage_v", 0.0),
            ("precharge_v", "undervoltage_v", 0.0),
            ("cutoff_c", "cold_c", 15.0),
        )
        for upper, lower, gap in gaps:
            high, low = getattr(self, upper), getattr(self, lower)
            if high - low < gap - 1e-9:
                room = f"at least {gap:g} {'K' if upper.endswith('_c') else 'V'} above" if gap else "no lower than"
                raise ValueError(f"expected {upper} ({high:g}) {room} {lower} ({low:g})")
        return self

    def with_currents_times(self, factor: float) -> "CellLimits":
        """The same limits, with each C-rate multiplied by `factor`."""
        rates = {key: getattr(self, key) * factor for key in ("end_c_rate", "max_discharge_c_rate")}
        return CellLimits.model_validate(self.model_dump() | rates)


# What a file without limits means, as every version 1 file is.
LIMITS_4V2 = CellLimits(
    full_v=4.2,
    cutoff_v=4.25,
    empty_v=3.0,
    low_cutoff_v=2.75,
    precharge_v=3.0,
    undervoltage_v=2.0,
    end_c_rate=0.05,
    max_discharge_c_rate=1.0,
    cold_c=0.0,
    cutoff_c=45.0,
)


class ChargeTable(Checked):
    """The largest charge current: a row for each temperature, a column for each state of charge.

    It is linear between points and level beyond them.
    """

    temp_c: tuple[Annotated[float, Field(ge=-40, le=80)], ...] = Field(min_length=1, max_length=MAX_TABLE_POINTS)
    soc: tuple[Annotated[float, Field(ge=0, le=1.1)], ...] = Field(min_length=1, max_length=MAX_TABLE_POINTS)
    c_rate: tuple[tuple[Annotated[float, Field(ge=0, le=20)], ...], ...]

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        for name, points in (("temp_c", self.temp_c), ("soc", self.soc)):
            if any(later <= earlier for earlier, later in pairwise(points)):
                raise ValueError(f"expected {name} to rise from each point to the next")
        if len(self.c_rate) != len(self.temp_c) or any(len(row) != len(self.soc) for row in self.c_rate):
            raise ValueError("expected c_rate to have a row for each temp_c, with a value for each soc")
        if not any(map(any, self.c_rate)):
            raise ValueError("expected c_rate to allow some current")
        return self

    def times(self, factor: float) -> "ChargeTable":
        """Every C-rate multiplied by `factor`."""
        rows = tuple(tuple(c_rate * factor for c_rate in row) for row in self.c_rate)
        return ChargeTable(temp_c=self.temp_c, soc=self.soc, c_rate=rows)

    def at(self, soc: float, temp_c: float) -> float:
        """The C-rate at one point, without numpy's overhead. An unknown (NaN) point allows nothing."""
        if math.isnan(soc + temp_c):
            return 0.0
        left, right, across = _bracket(self.soc, soc)
        colder, warmer, up = _bracket(self.temp_c, temp_c)
        low, high = (
            row[left] + across * (row[right] - row[left]) for row in (self.c_rate[colder], self.c_rate[warmer])
        )
        return low + up * (high - low)

    def at_each(self, soc: ArrayLike, temp_c: ArrayLike) -> Floats:
        """The C-rate at arrays of points, which are broadcast together."""
        table = np.pad(self.c_rate, (0, 1), mode="edge")
        up, row = np.modf(np.interp(np.asarray(temp_c), self.temp_c, np.arange(len(self.temp_c))))
        across, column = np.modf(np.interp(np.asarray(soc), self.soc, np.arange(len(self.soc))))
        rows, columns = np.nan_to_num(row).astype(int), np.nan_to_num(column).astype(int)
        low, high = (table[r, columns] * (1 - across) + table[r, columns + 1] * across for r in (rows, rows + 1))
        return np.asarray(np.nan_to_num(low + up * (high - low)))

    def least(self, soc: Span, temp_c: Span) -> float:
        """The least C-rate anywhere within two (least, greatest) ranges."""
        socs = {*soc, *(point for point in self.soc if soc[0] < point < soc[1])}
        temps_c = {*temp_c, *(point for point in self.temp_c if temp_c[0] < point < temp_c[1])}
        return min(self.at(one_soc, one_c) for one_soc in socs for one_c in temps_c)


def _bracket(points: tuple[float, ...], value: float) -> tuple[int, int, float]:
    """The points on each side of a value, and how far it lies from the first towards the second."""
    after = bisect_right(points, value)
    if after in (0, len(points)):
        end = max(after - 1, 0)
        return end, end, 0.0
    return after - 1, after, (value - points[after - 1]) / (points[after] - points[after - 1])
