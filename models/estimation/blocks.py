"""Averaging scans into the blocks that the estimator takes."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from models.base import Flags, Floats
from models.estimation.state import Block, from_mean

# The median size of the difference between two readings, for noise of unit standard deviation.
_MEDIAN_STEP = 0.954
_NOISE_MEMORY_SCANS = 60
# These are the converters' steps, under which a steady reading proves nothing.
_LEAST_NOISE_V, _LEAST_NOISE_K = 0.0002, 0.01
# This is about 10 mV of slow polarisation, and more than the few milliamperes of a supply set to zero can cause.
_RELAXING_V_PER_S = 25e-6


class Scan(Protocol):
    """One reading of every cell and sensor, with the current and the bleed since the one before."""

    @property
    def time_s(self) -> float: ...
    @property
    def cell_v(self) -> Floats: ...
    @property
    def temp_c(self) -> Floats: ...
    @property
    def current_a(self) -> float: ...
    @property
    def bleed(self) -> Flags: ...


class Trend(NamedTuple):
    """The slope of a straight line through readings, per second, and its standard deviation."""

    slope: float
    sd: float

    def beyond(self, sds: float) -> bool:
        """Whether it is more than `sds` standard deviations from level."""
        return abs(self.slope) > sds * self.sd


def trend(times_s: Sequence[float], readings: Sequence[Floats], least_noise: float) -> Trend:
    """How the mean of several channels moves. Their noise is measured, and taken to be at least `least_noise`."""
    values, centred_s = np.array(readings), np.array(times_s) - np.mean(times_s)
    spread_s2 = float((centred_s**2).sum())
    if spread_s2 == 0:
        return Trend(0.0, np.inf)
    slopes = (centred_s[:, None] * values).sum(axis=0) / spread_s2
    left = values - values.mean(axis=0) - centred_s[:, None] * slopes
    noise = np.sqrt((left**2).mean(axis=1).sum() / max(len(values) - 2, 1))
    return Trend(float(slopes.mean()), max(float(noise), least_noise) / (spread_s2 * values.shape[1]) ** 0.5)


class Rest(NamedTuple):
    """How the mean cell and the mean sensor moved at rest. The voltage's trend is that at `time_s` into the rest."""

    time_s: float
    voltage: Trend
    temperature: Trend

    @classmethod
    def of(cls, scans: Sequence[Scan], last_s: float) -> "Rest":
        """The voltage's trend is taken over the `last_s` only, since it bends."""
        last = [scan for scan in scans if scan.time_s >= scans[-1].time_s - last_s]
        return cls(
            (last[0].time_s + last[-1].time_s) / 2,
            trend([scan.time_s for scan in last], [scan.cell_v for scan in last], _LEAST_NOISE_V),
            trend([scan.time_s for scan in scans], [scan.temp_c for scan in scans], _LEAST_NOISE_K),
        )

    @property
    def relaxing(self) -> bool:
        """Whether the cells are still recovering from a current."""
        return self.voltage.beyond(4.0) and abs(self.voltage.slope) > _RELAXING_V_PER_S


class BlockAverager:
    """Collects scans, and measures the sensors' noise as it goes."""

    def __init__(self) -> None:
        self.scans: list[Scan] = []
        self.start_s = 0.0
        self._noise = np.zeros(2)
        self._noise_scans = 0

    def take(self, last_s: float = np.inf) -> Block:
        """The mean of the scans since the last block, or of those in the `last_s`."""
        scans, self.scans = [scan for scan in self.scans if scan.time_s >= self.scans[-1].time_s - last_s], []
        times_s = np.array([scan.time_s for scan in scans])
        spans_s = np.maximum(np.diff(times_s, prepend=self.start_s), 1e-6)
        dt_s, self.start_s = float(spans_s.sum()), scans[-1].time_s
        shares = spans_s[:, None] / dt_s
        cell_v, temp_c = np.array([scan.cell_v for scan in scans]), np.array([scan.temp_c for scan in scans])
        if len(scans) > 1:
            # Medians of steps ignore a glitch, and the differences between cells ignore a change of current.
            noise = np.array([_median_step(from_mean(cell_v)), _median_step(temp_c)]) / _MEDIAN_STEP
            self._noise_scans = min(self._noise_scans, _NOISE_MEMORY_SCANS) + len(scans)
            self._noise += (noise - self._noise) * (len(scans) / self._noise_scans)
        return Block(
            dt_s=dt_s,
            age_s=float(times_s[-1] - times_s.mean()),
            scans=len(scans),
            cell_v=cell_v.mean(axis=0),
            temp_c=temp_c.mean(axis=0),
            current_a=(shares * [[scan.current_a] for scan in scans]).sum(axis=0),
            bleed_share=(shares * [scan.bleed for scan in scans]).sum(axis=0),
            noise_v=float(self._noise[0]),
            noise_k=float(self._noise[1]),
        )


def _median_step(readings: Floats) -> float:
    steps = np.sort(np.abs(readings[1:] - readings[:-1]), axis=None)
    return float(steps[len(steps) // 2])
