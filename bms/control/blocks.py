"""Half-minute means of the scans, which the slow checks work on."""

from typing import NamedTuple

import numpy as np

from bms.control.readings import Scan
from bms.control.settings import Settings
from models.base import Flags, Floats

# Thirty scans bring ordinary noise down to 0.1 mV and 0.01 K.
BLOCK_S = 30.0
# A smaller step of current moves a cell by under 5 mV, which says little about its resistance.
STEP_C_RATE = 0.04


class Block(NamedTuple):
    """Means over `span_s`.

    `response_v2` sums, over the steps of current, each cell's step of voltage times the mean cell's.
    """

    span_s: float
    cell_v: Floats
    temp_c: Floats
    current_a: float
    square_a2: float
    bleed_share: Floats
    response_v2: Floats


class BlockAverager:
    """Collects scans until a block is full."""

    def __init__(self, settings: Settings) -> None:
        self._step_a = STEP_C_RATE * settings.cell.capacity_ah
        self._rows: list[tuple[Floats, Floats, float, Flags]] = []
        self._start_s: float | None = None

    def add(self, time_s: float, scan: Scan, current_a: float, bleed: Flags) -> Block | None:
        """Take in one good scan, with the current and bleed since the one before."""
        if self._start_s is None:
            self._start_s = time_s
        self._rows.append((scan.cell_v, scan.temp_c, current_a, bleed))
        if (span_s := time_s - self._start_s) < BLOCK_S:
            return None
        rows, self._rows, self._start_s = self._rows, [], time_s
        cell_v, temp_c, currents_a, bled = (np.array(column) for column in zip(*rows, strict=True))
        steps_v = np.diff(cell_v, axis=0)[np.abs(np.diff(currents_a)) > self._step_a]
        return Block(
            span_s,
            cell_v.mean(0),
            np.where(np.isfinite(temp_c), temp_c, np.nan).mean(0),
            float(currents_a.mean()),
            float(np.square(currents_a).mean()),
            bled.mean(0),
            steps_v.mean(axis=1) @ steps_v,
        )
