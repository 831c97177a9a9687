"""The check for a reading that stops changing on a noisy bench.

There the stack takes minutes to average, but a sound reading seldom repeats, so a frozen one shows in seconds.
"""

import numpy as np

from bms.control.readings import Finding
from bms.control.settings import Settings
from bms.control.suspects import Suspects
from models.base import Floats

# A run of repeats is a fault when it is this unlikely by chance: once in ten years of scans of 168 cells.
CHANCE = 2e-11
# A channel's chance of a repeat is learned from its own runs, since leads differ. It starts at that of quiet leads.
_FIRST_RUN_SCANS = 1.5
# One run moves the estimate by only this share, so that a frozen spell cannot teach the check to accept it.
_LEARNING_SHARE = 1 / 16
# At 4 mV of noise the true chance is 0.04. Assuming more covers the scatter of the estimate, and takes 13 scans.
_LEAST_REPEAT_CHANCE = 0.15
# If the other readings repeat more often than this too, the noise has gone from the whole pack.
_OTHERS_REPEAT_SHARE = 0.2


class LostNoiseCheck:
    """Counts how often each reading has repeated exactly."""

    def __init__(self, settings: Settings, suspects: Suspects) -> None:
        self._suspects = suspects
        self._repeats = np.zeros(settings.cells)
        self._mean_run_scans = np.full(settings.cells, _FIRST_RUN_SCANS)
        self._repeat_share = 0.0

    def check(self, last_v: Floats, cell_v: Floats) -> list[Finding]:
        """Take in one good scan."""
        same = cell_v == last_v
        self._mean_run_scans += ~same * _LEARNING_SHARE * (self._repeats + 1 - self._mean_run_scans)
        self._repeats = same * (self._repeats + 1)
        others_share = max(int(np.count_nonzero(same)) - 1, 0) / (len(same) - 1)
        self._repeat_share += (others_share - self._repeat_share) / 4
        chance = np.maximum(1 - 1 / self._mean_run_scans, _LEAST_REPEAT_CHANCE)
        index = int((chance**self._repeats).argmin())
        repeats, limit = float(self._repeats[index]), float(np.log(CHANCE) / np.log(chance[index]))
        if repeats <= limit or self._repeat_share > _OTHERS_REPEAT_SHARE:
            return []
        reading_v = float(cell_v[index])
        message = (
            f"cell {index + 1} has stayed at {reading_v:.3f} V for {repeats:.0f} scans, while the others are noisy"
        )
        finding = Finding("frozen-cell", message, index + 1, repeats, limit)
        return [self._suspects.nominate(finding, "still", still_v=(reading_v,))]
