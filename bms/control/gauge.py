"""The string's current, and the one state of charge that strategies, end points and the status all use.

Each cell has an estimate between two bounds. Counting moves them and spreads the bounds. The rest voltage gives bounds
of its own, which are wide on a flat curve, under load and while the pack relaxes. Whichever are narrower are kept.
Readings of one voltage err together, so unlike in a Kalman filter, repeating them adds no confidence.
"""

from typing import Self

import numpy as np

from bms.control.readings import Scan, SupplyReading
from bms.control.rest_voltage import Block, RestVoltage, RestVoltageState
from bms.control.settings import Settings
from bms.errors import RefusedError
from models.balancing import has_flat_curve
from models.base import Checked, Flags, Floats
from models.cell import CellModel

BLOCK_S = 10.0
# How far a true curve may lie from a fitted file's, and from one that is only typical of its chemistry.
FITTED_CURVE_ERROR_V = 0.015
TYPICAL_CURVE_ERROR_V = 0.025
# A data sheet's capacity is good to about a tenth. This also covers the error of the supply's current.
COUNT_ERROR_SHARE = 0.12
# Self-discharge and the monitors' own draw, which no count sees: generously, a point in ten hours.
_UNSEEN_SOC_PER_S = 0.001 / 3600
# At rest the voltage is preferred unless it is clearly worse, so that an idle pack's figure follows its readings.
_REST_PREFERENCE = 1.25
# On a flat curve, voltage that leaves more than this open says too little to replace a count or to promise an end.
FLAT_UNCERTAINTY = 0.05
OPERATOR_UNCERTAINTY = 0.02
_COUNTED_UNCERTAINTY = 0.025
# Six times the noise of two scans' difference on the noisiest bench, and five times a second's relaxation after 2C.
_CHANGED_PACK_V = 0.015
# The monitors are powered through the taps, so scans that break off for this long may mean another pack.
_UNPLUGGED_S = 10.0


def best_current_a(commanded_a: float, supply: SupplyReading | None) -> float:
    """The set point is the more accurate figure, so it stands unless the read-back rules it out."""
    if supply is None or not supply.output_on:
        return 0.0
    return max(min(commanded_a, supply.current_a + supply.tolerance_a), supply.current_a - supply.tolerance_a, 0.0)


def curve_error_v(cell: CellModel) -> float:
    """How far a cell at rest may read from its file's curve."""
    hysteresis_v = max(cell.hysteresis.half_width_v.values) if cell.hysteresis else 0.0
    return (FITTED_CURVE_ERROR_V if cell.fitted else TYPICAL_CURVE_ERROR_V) + hysteresis_v


def soc_uncertainty(soc: Floats | None, low: Floats | None, high: Floats | None) -> float | None:
    """The distance from the mean estimate to the further of its bounds."""
    if soc is None or low is None or high is None:
        return None
    return max(float((high - soc).sum()), float((soc - low).sum())) / len(soc)


class GaugeState(Checked):
    """What the gauge carries into a run, which the run records so that it replays."""

    soc: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    voltage: RestVoltageState


class Gauge:
    """`soc`, `low` and `high` are None until the first scan, except that `soc` starts as the saved count.

    `block` is the latest digest of the scans. `pack_changed` holds for the scan that showed another pack.
    """

    def __init__(self, settings: Settings, soc: Floats | None = None) -> None:
        self._settings, self._cell = settings, settings.cell
        self._curve_error_v, self.flat = curve_error_v(settings.cell), has_flat_curve(settings.cell)
        self._curve_soc, self._curve_v = settings.cell.ocv_table()
        self.soc = soc
        self.low: Floats | None = None
        self.high: Floats | None = None
        self.block: Block | None = None
        self.voltage = RestVoltage(settings)
        self.pack_changed = False
        self._last_s = self._flowed_s = -np.inf
        self._last_v = self._block_soc = self._ahead = np.zeros(settings.cells)

    @classmethod
    def resumed(cls, settings: Settings, state: GaugeState, time_s: float, scan: Scan) -> Self:
        """A gauge that depends on nothing but `state`, and the scan at which that was taken."""
        gauge = cls(settings)
        gauge.soc, gauge.low, gauge.high = np.array(state.soc), np.array(state.low), np.array(state.high)
        gauge.voltage = RestVoltage(settings, state.voltage)
        gauge._begin(time_s, scan, gauge.soc)
        return gauge

    def saved(self) -> GaugeState | None:
        """None until there has been a good scan."""
        if self.soc is None or self.low is None or self.high is None:
            return None
        soc, low, high = (tuple(values.tolist()) for values in (self.soc, self.low, self.high))
        return GaugeState(soc=soc, low=low, high=high, voltage=self.voltage.saved())

    @property
    def uncertainty(self) -> float | None:
        """How far the pack's mean state of charge may be from its estimate."""
        return soc_uncertainty(self.soc, self.low, self.high)

    @property
    def is_counted(self) -> bool:
        """Whether the estimate is already as good as an operator's word, so that no rest could add to it."""
        return (self.uncertainty or 1.0) <= _COUNTED_UNCERTAINTY

    def count(
        self, time_s: float, scan: Scan, current_a: float, bleed: Flags, noise_v: float, *, idle: bool, suspect: bool
    ) -> Floats:
        """Take in one good scan. While a reading is `suspect`, only the count moves the estimate."""
        dt_s, cell_v = time_s - self._last_s, scan.cell_v
        if current_a or not idle:
            self._flowed_s = time_s
        self.pack_changed = self.block is not None and self._is_another_pack(time_s, cell_v)
        if self.soc is None or self.low is None or self.high is None or self.block is None or self.pack_changed:
            return self._start_from_voltage(time_s, scan)
        self._last_s, self._last_v = time_s, cell_v
        per_a = dt_s / 3600.0 / self._cell.capacity_ah
        moved: Floats | float = current_a * per_a
        if np.count_nonzero(bleed):
            moved = moved - bleed * cell_v * (per_a / self._settings.bleed_ohm)
        spread = COUNT_ERROR_SHARE * abs(current_a) * per_a
        self.soc, self.high = self.soc + moved, self.high + (moved + spread)
        self.low = self.low + (moved - (spread + _UNSEEN_SOC_PER_S * dt_s))
        self.voltage.add(time_s, dt_s, cell_v, scan.temp_c, current_a, bleed)
        if time_s - self.block.time_s >= BLOCK_S - self._settings.timing.scan_s / 2:
            # A block's mean lies half its span behind the count.
            middle = (self.soc + self._block_soc) / 2
            moved_v = self._ocv_at(middle) - self._ocv_at(self._block_soc - self._ahead)
            self.block, self._ahead = self.voltage.close_block(time_s, middle, moved_v, noise_v), self.soc - middle
            if not suspect:
                self._weigh(self.soc, self.low, self.high, [each + self._ahead for each in self.by_voltage(self.block)])
            self._block_soc = self.soc
        return self.soc

    def by_voltage(self, block: Block, *, relaxed: bool = False) -> tuple[Floats, Floats, Floats]:
        """The least, likeliest and greatest state of charge that a block's voltages allow, or would once `relaxed`."""
        error_v = self._curve_error_v + (0.0 if relaxed else block.error_v + self.voltage.relaxation_error_v)
        rest_v = block.rest_v
        return self._soc_at(rest_v - error_v), self._soc_at(rest_v), self._soc_at(rest_v + error_v)

    def set(self, soc: float) -> None:
        """Take the operator's word for the pack's mean, unless the voltage rules it out."""
        if self.soc is None or self.block is None:
            raise RefusedError("cannot set the state of charge without a scan of the cells")
        least, _, greatest = self.by_voltage(self.block)
        if not least.mean() <= soc <= greatest.mean():
            low, high = np.clip([least.mean(), greatest.mean()], 0, 1)
            raise RefusedError(
                f"cells that rest at {self.block.rest_v.mean():.3f} V are {low:.0%} to {high:.0%} full by their file, "
                f"which rules out {soc:.0%}"
            )
        # On a flat curve, the differences between the cells' estimates are mostly their channels' offsets.
        each = np.full_like(self.soc, soc) if self.flat else self.soc + (soc - self.soc.mean())
        self.soc = self._block_soc = np.clip(each, least, greatest)
        self.low, self.high = self.soc - OPERATOR_UNCERTAINTY, self.soc + OPERATOR_UNCERTAINTY

    def _is_another_pack(self, time_s: float, cell_v: Floats) -> bool:
        if time_s - self._flowed_s < _UNPLUGGED_S or self._last_s == self._flowed_s:
            return False
        if time_s - self._last_s > _UNPLUGGED_S:
            return True
        step_v = cell_v - self._last_v
        return abs(step_v.sum()) > _CHANGED_PACK_V * len(step_v) and abs(float(np.median(step_v))) > _CHANGED_PACK_V

    def _start_from_voltage(self, time_s: float, scan: Scan) -> Floats:
        """Nobody saw what became of the pack, so an earlier count is only a guess, for where voltage cannot tell."""
        self.voltage = RestVoltage(self._settings)
        block = self._begin(time_s, scan, self._soc_at(scan.cell_v))
        least, soc, greatest = self.by_voltage(block, relaxed=True)
        if self.flat and self.soc is not None and least.mean() <= self.soc.mean() <= greatest.mean():
            soc = self._keep_where_flat(self.soc, least, soc, greatest)
        self.low, _, self.high = self.by_voltage(block)
        self.soc = self._block_soc = soc
        return soc

    def _begin(self, time_s: float, scan: Scan, soc: Floats) -> Block:
        self._last_s, self._last_v, self._block_soc = time_s, scan.cell_v, soc
        self.voltage.add(time_s, 0.0, scan.cell_v, scan.temp_c, 0.0, np.zeros(len(soc), dtype=bool))
        self.block = self.voltage.close_block(time_s, soc, 0.0, 0.0)
        return self.block

    def _weigh(self, soc: Floats, low: Floats, high: Floats, by_voltage: list[Floats]) -> None:
        least, likeliest, greatest = by_voltage
        preference = 1.0 if self.block and self.block.current_a else _REST_PREFERENCE
        margins = np.array([preference * (high - low) - (greatest - least), low - greatest, least - high])
        if self.flat:
            likeliest = self._keep_where_flat(soc, least, likeliest, greatest)
        else:
            # All cells change source together, or the step from count to voltage would pass for imbalance.
            margins = margins.sum(axis=1, keepdims=True)
        replace = (margins >= 0).any(axis=0)
        self.soc = np.where(replace, likeliest, np.minimum(np.maximum(soc, least), greatest))
        self.low, self.high = np.where(replace, least, low), np.where(replace, greatest, high)

    @staticmethod
    def _keep_where_flat(counted: Floats, least: Floats, likeliest: Floats, greatest: Floats) -> Floats:
        return np.where(greatest - least > 2 * FLAT_UNCERTAINTY, np.clip(counted, least, greatest), likeliest)

    def _soc_at(self, rest_v: Floats) -> Floats:
        return np.asarray(np.interp(rest_v, self._curve_v, self._curve_soc))

    def _ocv_at(self, soc: Floats) -> Floats:
        return np.asarray(np.interp(soc, self._curve_soc, self._curve_v))
