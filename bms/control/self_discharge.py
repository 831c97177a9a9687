"""Checks for a cell that loses charge with no current asked of it."""

import numpy as np

from bms.control.blocks import BLOCK_S, Block
from bms.control.history import Noise
from bms.control.readings import Finding
from bms.control.settings import Settings
from bms.control.suspects import Suspects
from models.base import Flags, Floats

# Under this, cells of unequal capacity part by less than a stuck bleed takes. It covers the current of balancing.
QUIET_C_RATE = 0.015
# Three time constants of a cell's slow relaxation.
SETTLE_S = 1200.0
# Twenty times the noise on the means. A stuck 13 mA bleed takes it from a full 2.6 Ah cell in 85 minutes.
DRAIN_V = 0.005
# No one mean adds more than this share of it, so that a step, as from a change of cell, is not taken for a leak.
_STEP_SHARE = 0.35
# A loss of half the bleed's current is let pass, but always 0.001C, and never more than 0.0025C however strong it is.
HARMLESS_C_RATES = (0.001, 0.0025)
# A pack that moves faster than 12 mV an hour is still relaxing, or feeds a load. The trend is a ten-minute mean.
_AT_REST_V_PER_S = 0.012 / 3600
_TREND_S = 600.0
# Blocks are joined until their noise is down to this.
_MEAN_NOISE_V = 0.00027
# A data sheet's curve may be this far off, which near a knee changes its slope many times over.
_CURVE_ERRORS_V = np.array([[-0.03], [0.0], [0.03]])
# The curve's slope is taken over this much to each side, which is less than a knee's width.
_SLOPE_SOC = 0.005

# More than a cell relaxes after a pre-charge, and than noise moves the lowest reading.
SINKING_V = 0.05
# Longer than it takes to pull the taps and for the wire test to say so.
SINKING_S = 15.0


class SelfDischargeCheck:
    """Adds up each cell's loss of voltage beyond what current, bleed and the other cells explain (a CUSUM test)."""

    def __init__(self, settings: Settings, suspects: Suspects) -> None:
        self._settings, self._suspects = settings, suspects
        self._bleed_a = settings.bleed_a
        least_a, most_a = (rate * settings.cell.capacity_ah for rate in HARMLESS_C_RATES)
        self._harmless_a = min(max(self._bleed_a / 2, least_a), most_a)
        self._blocks: list[Block] = []
        self._last: Block | None = None
        self._quiet_s = self._trend_v_per_s = 0.0
        self._deficit_v = self._deficit_v_per_a = np.zeros(settings.cells)
        self._bled = np.zeros(settings.cells, dtype=bool)

    def check(self, block: Block, noise: Noise) -> list[Finding]:
        """Take in one block."""
        if abs(block.current_a) > QUIET_C_RATE * self._settings.cell.capacity_ah:
            self._blocks, self._last, self._quiet_s, self._trend_v_per_s = [], block, 0.0, 0.0
            self._bled = block.bleed_share > 0
            return []
        self._blocks.append(block)
        scans = len(self._blocks) * BLOCK_S / self._settings.timing.scan_s
        if noise.cell_v**2 > scans * _MEAN_NOISE_V**2:
            return []
        blocks, self._blocks = self._blocks, []
        mean = block._replace(
            span_s=sum(one.span_s for one in blocks),
            cell_v=np.mean([one.cell_v for one in blocks], axis=0),
            current_a=sum(one.current_a for one in blocks) / len(blocks),
            bleed_share=np.mean([one.bleed_share for one in blocks], axis=0),
        )
        before, self._last = self._last, mean
        return self._compare(before, mean) if before else []

    def _compare(self, before: Block, block: Block) -> list[Finding]:
        cell, span_s = self._settings.cell, block.span_s
        soc = cell.soc_at(block.cell_v + _CURVE_ERRORS_V)
        slopes_v = (cell.ocv_at(soc + _SLOPE_SOC) - cell.ocv_at(soc - _SLOPE_SOC)) / (2 * _SLOPE_SOC)
        spread_v_per_a = slopes_v * span_s / 3600.0 / cell.capacity_ah
        v_per_a, bleed_a = spread_v_per_a[1], block.bleed_share * self._bleed_a
        lost_v = (block.current_a - bleed_a) * v_per_a - (block.cell_v - before.cell_v)
        common_v = float(np.median(lost_v))
        self._trend_v_per_s += min(span_s / _TREND_S, 1.0) * (common_v / span_s - self._trend_v_per_s)
        self._quiet_s += span_s
        self._bled |= block.bleed_share > 0
        # While the whole pack relaxes, or feeds a load that we cannot see, its cells part for innocent reasons.
        if self._quiet_s < SETTLE_S or abs(self._trend_v_per_s) > _AT_REST_V_PER_S:
            self._deficit_v = self._deficit_v_per_a = np.zeros(len(lost_v))
            return []
        self._suspects.review_drain(lost_v - common_v, spread_v_per_a.min(axis=0))
        pass_a = max(self._harmless_a, abs(block.current_a) / 2)
        # The bleed may be twice what is configured, and either it or the current may act on another slope.
        pass_v = pass_a * v_per_a + bleed_a * (2 * spread_v_per_a.max(axis=0) - v_per_a)
        pass_v += abs(block.current_a) * (v_per_a - spread_v_per_a.min(axis=0)) + abs(self._trend_v_per_s) * span_s
        # Switching the bleed moves a cell's voltage by itself.
        limit_v = np.maximum(DRAIN_V, self._bled * (DRAIN_V / 2 + 2 * self._bleed_a * cell.total_ohm(soc[1])))
        self._deficit_v = np.maximum(self._deficit_v + np.minimum(lost_v - common_v - pass_v, _STEP_SHARE * limit_v), 0)
        self._deficit_v_per_a = np.where(self._deficit_v > 0, self._deficit_v_per_a + v_per_a, 0.0)
        index = int((self._deficit_v - limit_v).argmax())
        if (deficit_v := float(self._deficit_v[index])) <= limit_v[index]:
            return []
        self._quiet_s = 0.0
        leak_a = pass_a + deficit_v / max(float(self._deficit_v_per_a[index]), deficit_v / cell.capacity_ah)
        name, cause = "internal-short", "it is draining itself"
        if self._bleed_a / 2 <= leak_a <= 1.5 * self._bleed_a:
            name, cause = "bleed-stuck", "its bleed switch may be stuck on, and will drain it: unplug the monitor"
        message = f"cell {index + 1} has lost {deficit_v * 1000:.1f} mV more than the others and its bleed explain"
        finding = Finding(name, f"{message}; {cause}", index + 1, deficit_v, float(limit_v[index]))
        return [self._suspects.nominate(finding, "drain", leak_a=leak_a)]


class RunningFlatCheck:
    """Raises its fault once for each fall, not for as long as the cell is low, since a charge is the cure."""

    def __init__(self, settings: Settings) -> None:
        self._empty_v, self._ruined_v = settings.empty_v, settings.undervoltage_v
        self._from_v = 0.0
        self._low_since_s: float | None = None
        self._told = False

    def check(self, time_s: float, cell_v: Floats, current_a: float, bleed: Flags, *, in_charge: bool) -> list[Finding]:
        """Take in one good scan."""
        if current_a:
            self._from_v, self._low_since_s = 0.0, None
            return []
        index = int(cell_v.argmin())
        lowest_v = float(cell_v[index])
        self._from_v = lowest_v if bleed[index] else max(self._from_v, lowest_v)
        if not lowest_v < self._empty_v:
            self._low_since_s, self._told = None, False
            return []
        if self._low_since_s is None:
            self._low_since_s = time_s
        if time_s - self._low_since_s < SINKING_S:
            return []
        reads = f"cell {index + 1} reads {lowest_v:.3f} V, under its empty voltage of {self._empty_v:g} V"
        if lowest_v < self._from_v - SINKING_V or (lowest_v < self._ruined_v and not self._told):
            self._from_v, self._low_since_s, self._told = lowest_v, time_s, True
            message = f"{reads}: unplug whatever drains the pack, the monitors too if it is not to be charged"
            return [Finding("running-flat", message, index + 1, lowest_v, self._empty_v)]
        return [] if in_charge else [Finding("cell-empty", f"{reads}: charge it soon", index + 1, lowest_v)]
