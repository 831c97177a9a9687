"""The last day of a bench for the dashboard's charts, in bounded memory."""

import math
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bms.errors import BmsError
from bms.runs.reader import Run
from models.base import Floats

MAX_SPAN_S = 86_400
MAX_POINTS = 600

# Thinning keeps each column's extreme, so that a spike stays in the chart.
_COLUMNS = {
    "time_s": np.maximum,
    "current_a": np.maximum,
    "highest_v": np.maximum,
    "lowest_v": np.minimum,
    "spread_mv": np.maximum,
    "hottest_c": np.maximum,
    "coldest_c": np.minimum,
}
_ROWS_KEPT = 100_000
_LEAST_STEP_S = 0.9
_GAP_S = 30.0


class History:
    """The charts' readings. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._rows = np.empty((2 * _ROWS_KEPT, len(_COLUMNS)))
        self._count = 0

    def add(self, time_s: float, status: Mapping[str, Any] | None) -> None:
        """Append one status, or a gap."""
        scan = status["scan"] if status else {}
        row = _row(time_s, status["current_a"] if status else None, scan.get("cell_v"), scan.get("temp_c"))
        with self._lock:
            if status and self._count and time_s - self._rows[self._count - 1, 0] < _LEAST_STEP_S:
                return
            if self._count == len(self._rows):
                self._keep(self._rows)
            self._rows[self._count] = row
            self._count += 1

    def recall(self, run: Run, start_s: float, until_s: float) -> None:
        """Prepend the logged scans of a run that began at `start_s`, up to the first live one at `until_s`."""
        rows = []
        with suppress(BmsError):
            for row in run.rows():
                time_s, scan = start_s + row.time_s, row.reading.scan
                if scan and until_s - MAX_SPAN_S <= time_s < until_s:
                    rows.append(_row(time_s, row.current_a, scan.cell_v.tolist(), scan.temp_c.tolist()))
        if rows:
            if until_s - rows[-1][0] > _GAP_S:
                rows.append(_row(rows[-1][0] + _GAP_S, None, None, None))
            with self._lock:
                self._keep(np.concatenate([np.array(rows), self._rows[: self._count]]))

    def recent(self, now_s: float, span_s: float) -> dict[str, list[float | None]]:
        """The last `span_s` in about `MAX_POINTS` at most. `time_s` counts from now; None is a gap."""
        with self._lock:
            rows = self._rows[: self._count]
            rows = rows[rows[:, 0] >= now_s - span_s]
        # Bins lie on a fixed grid, so the chart does not shimmer as it moves.
        bin_s = 2.0 ** math.ceil(math.log2(max(span_s / MAX_POINTS, 1.0)))
        begins = np.diff(rows[:, 0] // bin_s, prepend=-math.inf) != 0
        # A gap gets a bin of its own, or it would swallow the readings beside it.
        begins[1:] |= np.diff(np.isnan(rows), axis=0).any(axis=1)
        starts = np.flatnonzero(begins)
        rows[:, 0] -= now_s
        thinned = {name: keep.reduceat(rows[:, index], starts) for index, (name, keep) in enumerate(_COLUMNS.items())}
        # In a discharge the extreme current is the most negative one.
        least_a = np.minimum.reduceat(rows[:, 1], starts)
        thinned["current_a"] = np.where(-least_a > thinned["current_a"], least_a, thinned["current_a"])
        return {name: [None if math.isnan(x) else round(x, 4) for x in xs.tolist()] for name, xs in thinned.items()}

    def _keep(self, rows: Floats) -> None:
        kept = rows[-_ROWS_KEPT:]
        self._count = len(kept)
        self._rows[: self._count] = kept


def _row(
    time_s: float, current_a: float | None, cell_v: Sequence[float] | None, temp_c: Sequence[float | None] | None
) -> tuple[float, ...]:
    volts = cell_v or [math.nan]
    temps = [temp for temp in temp_c or () if temp is not None and math.isfinite(temp)] or [math.nan]
    high_v, low_v, current_a = max(volts), min(volts), math.nan if current_a is None else current_a
    return time_s, current_a, high_v, low_v, (high_v - low_v) * 1000, max(temps), min(temps)
