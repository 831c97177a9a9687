"""The least of the proposed current and every limit. Strategies and operators alike pass through it."""

import math
from functools import lru_cache

from bms.control.readings import Sample
from bms.control.settings import Settings
from models.balancing import bleed_from_v
from models.base import Flags, highest, lowest
from models.envelope import PRECHARGE_C_RATE

# Full current takes four seconds, so a cell far worse than its file shows its voltage before the step is complete.
RAMP_C_RATE_PER_S = 0.25
# The mean is held a little above an end point, so that the end rule's reading reaches it.
END_POINT_MARGIN_V = 0.005
# A storage charge takes no cell further than this past its end point.
STORAGE_MARGIN_V = 0.05

# A voltage limit steps the current by headroom / resistance. Assuming four times the model's resistance on the way up
# keeps a cell far worse than its model from overshooting; a smaller multiple on the way down backs off sooner.
RISING_OHM_FACTOR = 4.0
FALLING_OHM_FACTOR = 1.5

# The lowest cell is held this far under its empty voltage, so that a step which ends there reaches it.
FLOOR_MARGIN_V = 0.015
# Fitted resistances are least sure at the very end of the curve, so the floor's is read a little above it.
_LOW_SOC = 0.1

# The cell file's table is read on a grid, rounded outwards, so that few scans need a new look-up.
_TABLE_STEPS_PER_SOC = 200
_TABLE_STEPS_PER_K = 10


class Governor:
    """Holds no state of its own: its voltage limits step from the current that is really flowing, so cannot wind up."""

    def __init__(self, settings: Settings, until_v: float | None = None) -> None:
        self._settings, self._envelope = settings, settings.envelope
        self._until_v = until_v
        self._bleed_from_v = bleed_from_v(settings.cell)
        self._full_cell_ohm = lru_cache(lambda whole_c: float(settings.cell.total_ohm(1.0, whole_c)))
        self._empty_cell_ohm = lru_cache(lambda whole_c: float(settings.cell.total_ohm(_LOW_SOC, whole_c)))
        self._table_on_grid_a = lru_cache(self._read_table_a)

    def limits_a(self, sample: Sample, rated_a: float, check_v: float | None = None) -> dict[str, float]:
        """Every limit that applies now, by name. `check_v` holds the highest cell until the pack is known to suit."""
        settings, envelope = self._settings, self._envelope
        max_a, capacity_ah = settings.max_current_a, settings.cell.capacity_ah
        coldest_c, hottest_c = lowest(sample.temp_c), highest(sample.temp_c)
        highest_v = highest(sample.cell_v)
        ohm = self._full_cell_ohm(round(coldest_c))
        limits_a = {
            "cell-maximum": max_a,
            "supply-rating": rated_a,
            "hot": max_a * envelope.hot_share(hottest_c),
            "cold": max_a * envelope.cold_share(coldest_c),
            "ceiling": self._hold_a(sample, envelope.ceiling_v - highest_v, ohm),
            "ramp": sample.current_a + RAMP_C_RATE_PER_S * capacity_ah * settings.timing.scan_s,
        }
        if settings.cell.charge_table:
            limits_a["cell-table"] = self._table_a(sample, coldest_c, hottest_c)
        if lowest(sample.cell_v) < envelope.precharge_below_v:
            limits_a["pre-charge"] = PRECHARGE_C_RATE * capacity_ah
        if self._until_v is not None:
            mean_room_v = END_POINT_MARGIN_V - float(sample.cell_v.mean())
            cell_room_v = STORAGE_MARGIN_V - END_POINT_MARGIN_V - highest_v
            limits_a["end-point"] = self._hold_a(sample, self._until_v + min(mean_room_v, cell_room_v), ohm)
        if check_v is not None:
            limits_a["cell-check"] = self._hold_a(sample, check_v - highest_v, ohm)
        return limits_a

    def govern(
        self, proposed_a: float, source: str, sample: Sample, rated_a: float, check_v: float | None = None
    ) -> tuple[float, str]:
        """The charging current to command, and the name of what binds: `source` if no limit does."""
        sample = sample._replace(current_a=0.0) if sample.current_a < 0 else sample
        return _least({source: proposed_a, **self.limits_a(sample, rated_a, check_v)})

    def govern_discharge(self, proposed_a: float, source: str, sample: Sample, rated_a: float) -> tuple[float, str]:
        """As `govern`, for a negative current. The lowest cell governs it, and `rated_a` is the load's."""
        settings, max_a = self._settings, self._settings.max_discharge_a
        drawn = sample._replace(current_a=max(-sample.current_a, 0.0))
        floor_v = max(settings.empty_v - FLOOR_MARGIN_V, (settings.empty_v + settings.low_cutoff_v) / 2)
        ohm = self._empty_cell_ohm(round(lowest(sample.temp_c)))
        limits_a = {
            "cell-maximum": max_a,
            "load-rating": rated_a,
            "hot": max_a * self._envelope.hot_share(highest(sample.temp_c)),
            "floor": self._hold_a(drawn, lowest(sample.cell_v) - floor_v, ohm),
            "ramp": drawn.current_a + RAMP_C_RATE_PER_S * settings.cell.capacity_ah * settings.timing.scan_s,
        }
        size_a, binding = _least({source: -proposed_a, **limits_a})
        return 0.0 - size_a, binding

    def automatic_bleed(self, bleed: Flags, sample: Sample) -> Flags:
        """On a flat curve a strategy may bleed only in the top knee. Below it, the highest need not be the fullest."""
        least_v = self._envelope.precharge_below_v
        if self._bleed_from_v:
            drop_v = max(sample.current_a, 0.0) * self._full_cell_ohm(round(lowest(sample.temp_c)))
            least_v = max(least_v, self._bleed_from_v + drop_v)
        return bleed & (sample.cell_v >= least_v)

    def _hold_a(self, sample: Sample, headroom_v: float, ohm: float) -> float:
        step_a = min(headroom_v / RISING_OHM_FACTOR, headroom_v / FALLING_OHM_FACTOR) / ohm
        return sample.current_a + step_a * self._settings.timing.scan_s

    def _table_a(self, sample: Sample, coldest_c: float, hottest_c: float) -> float:
        """The least that the table allows any cell, wherever within its bounds the state of charge may be."""
        if not math.isfinite(coldest_c + hottest_c):
            return 0.0
        low = sample.soc if sample.soc_low is None else sample.soc_low
        high = sample.soc if sample.soc_high is None else sample.soc_high
        return self._table_on_grid_a(
            math.floor(lowest(low) * _TABLE_STEPS_PER_SOC),
            math.ceil(highest(high) * _TABLE_STEPS_PER_SOC),
            math.floor(coldest_c * _TABLE_STEPS_PER_K),
            math.ceil(hottest_c * _TABLE_STEPS_PER_K),
        )

    def _read_table_a(self, low: int, high: int, coldest: int, hottest: int) -> float:
        soc = (low / _TABLE_STEPS_PER_SOC, high / _TABLE_STEPS_PER_SOC)
        temp_c = (coldest / _TABLE_STEPS_PER_K, hottest / _TABLE_STEPS_PER_K)
        return self._settings.cell.least_charge_limit_a(soc, temp_c)


def _least(candidates_a: dict[str, float]) -> tuple[float, str]:
    binding = min(candidates_a, key=candidates_a.__getitem__)
    return max(candidates_a[binding], 0.0), binding


def govern_bleed(bleed: Flags, sample: Sample, settings: Settings) -> Flags:
    """Not even an operator may bleed a cell that is nearly empty."""
    return bleed & (sample.cell_v >= settings.precharge_v)
