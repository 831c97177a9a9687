"""The averages in front of the strategies, the governor and the end rule. Protection never sees them."""

from collections.abc import Sequence

import numpy as np

from bms.control.readings import Sample
from models.base import Floats

# Up to this noise, the highest of 168 readings is under 3 mV above the truth, and nothing needs smoothing.
QUIET_V = 0.001
# A smoothed reading stays within this many deviations of the raw one, so a real change shows at once.
_MOST_DEVIATIONS = 3.5


class SpreadFilter:
    """Smooths how each cell differs from the mean, for as long as the noise requires. The mean itself has no lag.

    Otherwise the highest of many noisy readings would hold the pack under its full voltage, and never lie in the band.
    """

    def __init__(self) -> None:
        self._apart_v: Floats | None = None
        self._correction_v: Floats | None = None

    def add(self, sample: Sample) -> Sample:
        """Take in one good scan, and return it smoothed."""
        if sample.noise_v <= QUIET_V:
            self._apart_v = self._correction_v = None
            return sample
        raw_v, most_v = sample.cell_v - sample.cell_v.mean(), _MOST_DEVIATIONS * sample.noise_v
        lag_v = 0.0 if self._apart_v is None else (1 - (QUIET_V / sample.noise_v) ** 2) * (self._apart_v - raw_v)
        self._correction_v = np.clip(lag_v, -most_v, most_v)
        self._apart_v = raw_v + self._correction_v
        return self.apply(sample)

    def apply(self, sample: Sample) -> Sample:
        """Smooth another form of the latest scan."""
        return sample if self._correction_v is None else sample._replace(cell_v=sample.cell_v + self._correction_v)


def mean_of(samples: Sequence[Sample]) -> Sample:
    """The latest sample, with its measurements replaced by their means over all."""
    return samples[-1]._replace(
        cell_v=np.mean([sample.cell_v for sample in samples], axis=0),
        temp_c=np.mean([sample.temp_c for sample in samples], axis=0),
        current_a=sum(sample.current_a for sample in samples) / len(samples),
        measured_a=sum(sample.measured_a for sample in samples) / len(samples),
    )
