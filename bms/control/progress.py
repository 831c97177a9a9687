"""Notices a charge that is getting nowhere, and says why: a limit holds the current off, or something draws it away."""

from collections import deque
from typing import NamedTuple

import numpy as np

from bms.control.gauge import BLOCK_S
from bms.control.readings import Finding
from bms.control.rest_voltage import Block
from bms.control.settings import Settings
from models.base import Floats

# A pack that is full completes under a load of up to this. The estimate of a load may be a quarter too high.
MAX_LOAD_C_RATE = 0.12
_LOAD_ERROR_SHARE = 0.25
# Long enough for a 0.05C charge to move the top of the curve by 10 mV. Each end is a minute's mean.
WINDOW_S = 600.0
_END_BLOCKS = 6
# After a step down, a real cell's relaxation cancels its gain for some minutes. A load goes on doing so.
CONFIRM_S = 300.0
# At a brisk current the voltage can even fall for a quarter of an hour, where the curve is flat and the resistance
# drops as the cell fills. Mid-curve, such a current must be stuck for this long.
_BRISK_C_RATE, _BRISK_CONFIRM_S = 0.3, 1200.0
# At constant voltage a cell's current falls by more than a fifth in the window, even a cold one. A load's stays level.
_LEVEL_SHARE = 0.9
# The share of its expected gain under which a pack counts as stuck. Mid-curve, a true cell's slope may be a fifth of
# its file's, so there the user is told only of no gain at all.
_STUCK_SHARE, _STUCK_MID_CURVE_SHARE = 0.3, 0.05
# Within this of the end voltage a pack is no longer mid-curve, and a file's slope is close to the truth.
_NEAR_END_V = 0.03
# A smaller gain is under three steps of the converter, and its absence shows nothing.
_LEAST_GAIN_V = 0.0015
# A leak of 0.03C inside one cell would show as this much lag, or this much warming, within the window.
_LAGGING_V, _WARMING_K = 0.003, 0.5

# Three control steps let a strategy pause for one or two. No sound charge runs at a quarter of its end current.
STALL_S = 180.0
_STALLED_SHARE_OF_END = 0.25
_STALL_CAUSES = {
    "hot": "the pack is at {hottest_c:.1f} °C, and must cool",
    "cold": "the pack is at {coldest_c:.1f} °C, and must warm",
    "cell-table": "the cell file allows none at {coldest_c:.1f} to {hottest_c:.1f} °C and this state of charge",
    "ceiling": "cell {top} is at the ceiling, and no cell is being bled",
    "rest": "the pack's voltage is still relaxing, and the end point depends on where it settles",
    "cell-check": "the pack is resting or held at 3.7 V, to be compared with its cell file",
    "strategy": "the strategy asks for none",
}


class Load(NamedTuple):
    """Current that goes in and does not fill the pack. `even` says that no cell is warming or lagging."""

    current_a: float
    even: bool


class LoadCheck:
    """Looks for a steady current that leaves the voltage where it was.

    `stuck` says that the pack has been found so at some time. `load` is set while the load is certain.
    """

    def __init__(self, settings: Settings, end_v: float) -> None:
        self._settings, self._end_v = settings, end_v
        self._blocks: deque[Block] = deque(maxlen=round(WINDOW_S / BLOCK_S))
        self._stuck_from_s: float | None = None
        self.stuck = False
        self.load: Load | None = None

    @property
    def most_a(self) -> float:
        """The largest estimate of a load under which a charge may complete."""
        return (1 + _LOAD_ERROR_SHARE) * MAX_LOAD_C_RATE * self._settings.cell.capacity_ah

    def add(self, block: Block) -> None:
        """Take in one block."""
        self._blocks.append(block)

    def update(self) -> None:
        """Judge the window. This is for each control step."""
        blocks, settings, cell = list(self._blocks), self._settings, self._settings.cell
        self.load, stuck_from_s, self._stuck_from_s = None, self._stuck_from_s, None
        if len(blocks) < (self._blocks.maxlen or 0) or min(block.current_a for block in blocks) <= 0:
            return
        first, last = blocks[:_END_BLOCKS], blocks[-_END_BLOCKS:]
        first_a, last_a = (sum(block.current_a for block in part) for part in (first, last))
        if not _LEVEL_SHARE * first_a <= last_a <= first_a / _LEVEL_SHARE:
            return
        before_v, after_v = (np.mean([block.rest_v for block in part], axis=0) for part in (first, last))
        bleed_share = np.mean([block.bleed_share for block in blocks], axis=0)
        bleed_a = float((bleed_share * after_v).mean()) / settings.bleed_ohm
        net_a = sum(block.current_a for block in blocks) / len(blocks) - bleed_a
        per_a = (last[0].time_s - first[0].time_s) / 3600.0 / cell.capacity_ah
        from_v, to_v, noise_v = float(before_v.mean()), float(after_v.mean()), blocks[-1].noise_v
        expected_v = float(cell.ocv_at(cell.soc_at(from_v) + net_a * per_a)) - from_v
        # What the bleed takes is known only roughly, so a current that is mostly the bleed's shows no load.
        if expected_v < _LEAST_GAIN_V + 2 * noise_v or net_a < bleed_a or to_v - from_v > _STUCK_SHARE * expected_v:
            return
        self._stuck_from_s = blocks[-1].time_s if stuck_from_s is None else stuck_from_s
        near_end = blocks[-1].cell_v.max() >= self._end_v - _NEAR_END_V
        brisk = not near_end and net_a > _BRISK_C_RATE * cell.capacity_ah
        if blocks[-1].time_s - self._stuck_from_s < (_BRISK_CONFIRM_S if brisk else CONFIRM_S):
            return
        self.stuck = True
        if near_end or to_v - from_v <= _STUCK_MID_CURVE_SHARE * expected_v:
            load_a = net_a - float(cell.soc_at(to_v) - cell.soc_at(from_v)) / per_a
            self.load = Load(load_a, self._is_even(first, last, after_v - before_v, bleed_share))

    def warning(self, load: Load, soc: float) -> Finding:
        """The load in words."""
        hours = max(soc, 0.0) * self._settings.cell.capacity_ah / load.current_a
        message = (
            f"a load of about {load.current_a:.2f} A is on the pack, and will empty it in about {hours:.0f} hours "
            "once the charge ends: disconnect it"
        )
        if not load.even:
            message = (
                f"about {load.current_a:.2f} A goes in without filling the pack, and a cell is warming or lagging: "
                "it may be a load, or a leak inside a cell"
            )
        return Finding("standing-load", message, None, load.current_a, self.most_a)

    def _is_even(self, first: list[Block], last: list[Block], gain_v: Floats, bleed_share: Floats) -> bool:
        before_c, after_c = (np.mean([block.temp_c for block in part], axis=0) for part in (first, last))
        unbled_v = gain_v[bleed_share < 0.1]
        lag_v = float(np.median(gain_v) - unbled_v.min()) if len(unbled_v) else 0.0
        # A block's noise is that of the mean cell, and each end of the window averages several blocks.
        noise_v = last[-1].noise_v * np.sqrt(2 * len(gain_v) / _END_BLOCKS)
        return bool((after_c - before_c).max() <= _WARMING_K and lag_v <= _LAGGING_V + 3 * noise_v)


class StallCheck:
    """Names what has held the current at next to nothing for three minutes, unless that is part of the plan."""

    def __init__(self, settings: Settings) -> None:
        self._least_a = _STALLED_SHARE_OF_END * settings.end_current_a
        self._moving_s = 0.0

    def check(self, block: Block, charging_s: float, limit: str, *, planned: bool, waiting: str = "") -> Finding | None:
        """`limit` is what binds, and `waiting` the strategy's own reason for proposing nothing."""
        balancing = limit in ("ceiling", "strategy") and block.bleed_share.any()
        if abs(block.current_a) > self._least_a or balancing or planned:
            self._moving_s = charging_s
        if charging_s - self._moving_s < STALL_S:
            return None
        cause = _STALL_CAUSES.get(limit, "the status names the limit that allows none").format(
            hottest_c=block.temp_c.max(), coldest_c=block.temp_c.min(), top=block.cell_v.argmax() + 1
        )
        return Finding("no-progress", f"no current flows: {waiting if waiting and limit == 'strategy' else cause}")
