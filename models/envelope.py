"""The limits within which the bench charges a cell. The governor enforces them, and profile designs assume them."""

from dataclasses import dataclass
from typing import Self

from models.cell_limits import LIMITS_4V2, CellLimits

# The highest cut-offs. A cell file or a configuration may lower them, and nothing raises them.
CUTOFF_V = 4.25
CUTOFF_C = 45.0
# The highest cell is held this far above the full voltage, so that the mean reaches it while the cells still differ.
CEILING_ABOVE_FULL_V = 0.015
# The usual room between ceiling and cut-off, and the least: a channel may read 10 mV low, and a step may overshoot.
CUTOFF_MARGIN_V = 0.035
LEAST_CUTOFF_MARGIN_V = 0.02
CEILING_V = round(CUTOFF_V - CUTOFF_MARGIN_V, 4)
FULL_V = round(CEILING_V - CEILING_ABOVE_FULL_V, 4)

# The usual data-sheet figure for reviving a deeply discharged cell.
PRECHARGE_C_RATE = 0.1
# JEITA's cold band: no current at 0 °C, and all of it from 10 °C. A cell's own limit can only raise the band.
COLD_C = 0.0
COLD_FULL_C = 10.0
LEAST_COLD_SPAN_K = 5.0
# The current reaches zero just under the cut-off, so that heat still on its way to the sensor does not trip it.
HOT_MARGIN_K = 0.5
HOT_SPAN_K = 4.5


@dataclass(frozen=True)
class Envelope:
    """The bench's limits and end rule; by default, those of a 4.2 V cell.

    The current falls linearly to zero over each range of temperature.
    """

    ceiling_v: float = CEILING_V
    full_v: float = FULL_V
    end_c_rate: float = LIMITS_4V2.end_c_rate
    precharge_below_v: float = LIMITS_4V2.precharge_v
    precharge_c_rate: float = PRECHARGE_C_RATE
    cold_c: tuple[float, float] = (COLD_C, COLD_FULL_C)
    hot_c: tuple[float, float] = (CUTOFF_C - HOT_MARGIN_K - HOT_SPAN_K, CUTOFF_C - HOT_MARGIN_K)

    @classmethod
    def of(cls, limits: CellLimits, ceiling_v: float = CEILING_V, cutoff_c: float = CUTOFF_C) -> Self:
        """The envelope of a cell with these limits, on a bench that allows at most `ceiling_v` and `cutoff_c`."""
        own_ceiling_v = min(limits.full_v + CEILING_ABOVE_FULL_V, limits.cutoff_v - LEAST_CUTOFF_MARGIN_V)
        ceiling_v = min(ceiling_v, round(own_ceiling_v, 4))
        cold_c, hot_c = max(limits.cold_c, COLD_C), min(limits.cutoff_c, cutoff_c) - HOT_MARGIN_K
        return cls(
            ceiling_v=ceiling_v,
            full_v=round(ceiling_v - CEILING_ABOVE_FULL_V, 4),
            end_c_rate=limits.end_c_rate,
            precharge_below_v=limits.precharge_v,
            cold_c=(cold_c, max(COLD_FULL_C, cold_c + LEAST_COLD_SPAN_K)),
            hot_c=(hot_c - HOT_SPAN_K, hot_c),
        )

    def cold_share(self, coldest_c: float) -> float:
        """The share of the largest current that the cold allows. It is not clipped to 0 or 1."""
        return (coldest_c - self.cold_c[0]) / (self.cold_c[1] - self.cold_c[0])

    def hot_share(self, hottest_c: float) -> float:
        """The share of the largest current that heat allows. It is not clipped to 0 or 1."""
        return (self.hot_c[1] - hottest_c) / (self.hot_c[1] - self.hot_c[0])
