"""Decides when a scan is odd enough to be taken again, and which of the two counts.

A second reading may only replace one that looks like a corrupt frame, which the chain's weak CRC can let through.
"""

from collections.abc import Sequence
from operator import sub
from typing import NamedTuple

import numpy as np

from bms.control.plausibility import OPEN_WIRE_JUMP_V, lone_jumps_v, opposite_jump
from bms.control.readings import ChainReport, Scan
from bms.control.settings import Settings
from models.base import highest, lowest

# The most that a false reading may hide. At the highest noise allowed, it is still 3.5 deviations of a change.
AGREE_V = 0.03
# No cell warms by this much in a scan. With noise, six times its rms keeps repeats to one scan in a few thousand.
AGREE_K = 1.0
_AGREE_NOISE_FACTOR = 6.0


class Reread(NamedTuple):
    """Why and how to scan again. With `genuine` the first scan counts whatever the second shows."""

    genuine: bool
    test_wires: bool


def temperatures_agree(one_c: Sequence[float], other_c: Sequence[float], noise_k: float) -> bool:
    """A sensor that is open in both agrees with itself."""
    within_k = max(AGREE_K, _AGREE_NOISE_FACTOR * noise_k)
    return not [step_k for step_k in map(sub, one_c, other_c) if abs(step_k) > within_k]


class RereadRule:
    """Remembers the last scan that counted. `under_v` is the lower limit that is in force."""

    def __init__(self, settings: Settings) -> None:
        self.last: Scan | None = None
        self.under_v = settings.undervoltage_v
        self._cutoff_v, self._cutoff_c = settings.limits.cutoff_v, settings.limits.cutoff_c
        self._cold_c = settings.cold_c

    def review(self, scan: Scan, report: ChainReport, *, armed: bool) -> Reread | None:
        """None if the scan is to be used at once."""
        last, sensors_sound = self.last, self._sensors_sound(scan)
        sound = sensors_sound and self._cells_sound(scan)
        newly_beyond = not sound and (last is None or (self._sensors_sound(last) and self._cells_sound(last)))
        if last is not None and not newly_beyond and _cells_agree(last, scan):
            return None
        if armed and not sensors_sound:
            # The sensor has been sampled again already, and the current must not wait.
            return None
        loose = last is not None and opposite_jump(last.cell_v, scan.cell_v) is not None
        lone = last is not None and np.abs(lone_jumps_v(last.cell_v, scan.cell_v)).max() > OPEN_WIRE_JUMP_V
        # A corrupt frame spoils one value, and neither the chips' own comparators nor the bridge ever saw it.
        confirmed = bool(report.chip_faults or report.open_wires or report.trip)
        return Reread(loose or confirmed, bool(loose or lone or newly_beyond))

    def choose(self, first: Scan, second: Scan, reread: Reread) -> Scan:
        """The scan that counts."""
        return first._replace(temp_c=second.temp_c) if reread.genuine or _cells_agree(first, second) else second

    def _cells_sound(self, scan: Scan) -> bool:
        return self.under_v <= lowest(scan.cell_v) and highest(scan.cell_v) < self._cutoff_v

    def _sensors_sound(self, scan: Scan) -> bool:
        return self._cold_c <= lowest(scan.temp_c) and highest(scan.temp_c) < self._cutoff_c


def _cells_agree(one: Scan, other: Scan) -> bool:
    return highest(np.abs(one.cell_v - other.cell_v)) <= AGREE_V
