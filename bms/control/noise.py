"""Measures the noise on the readings, so that the checks can average for longer and keep their thresholds."""

import math

import numpy as np

from bms.control.history import Noise
from bms.control.readings import Finding, Scan
from bms.control.settings import Settings
from models.base import Floats

# Three times what short leads give. From here on the checks are noticeably slower.
NOISY_V, NOISY_K = 0.0015, 0.15
# A cell held at the ceiling is then under six deviations from its cut-off, and `fast-heating` lags by 10 s.
TOO_NOISY_V, TOO_NOISY_K = 0.006, 0.6
# With a narrower gap between ceiling and cut-off, the limit falls to keep this many deviations in it.
CUTOFF_DEVIATIONS = 5.5
# A charge that began just under the limit is not ended by the scatter of the estimate, which is about 5 %.
IN_CHARGE_FACTOR = 1.25
# Sixteen scans of even six cells give the noise to about a tenth.
BATCH_SCANS = 16
# Fewer scans than this give an estimate too loose to tell the user.
REPORT_SCANS = 4
# The estimate follows a change within about two minutes.
_MEMORY_SCANS = 128
# The estimate from one batch may be this much too low.
_NEAR_SHARE = 0.75
# The monitor converts its stack in steps eight times a cell's, and the cells' own noise adds to the difference.
_STACK_PER_CELL_NOISE = 9.0
# One step of each converter. A flicker of this size is never taken for an outlier.
_CELL_STEP_V, _STACK_STEP_V, _TEMP_STEP_K = 0.0006, 0.005, 0.03
# Six times the median size is four standard deviations.
_OUTLIER_MEDIANS = 6.0


class NoiseMeter:
    """Takes differences in time, and for cells between neighbours too, so that trends and steps of current drop out."""

    def __init__(self, settings: Settings, noise: Noise | None = None) -> None:
        self.noise = noise or Noise()
        self._first_cells = np.cumsum((0, *settings.device_cells[:-1]))
        self._limit_v = min(TOO_NOISY_V, (settings.limits.cutoff_v - settings.limits.ceiling_v) / CUTOFF_DEVIATIONS)
        self._scans: list[Scan] = []

    @property
    def is_noisy(self) -> bool:
        """Whether there is enough noise to warn of."""
        return self.noise.cell_v > NOISY_V or self.noise.temp_k > NOISY_K

    @property
    def is_unsure(self) -> bool:
        """Whether a few more scans are needed before a start can be judged. Near a limit, it takes more."""
        noise = self.noise
        if max(noise.cell_v / self._limit_v, noise.temp_k / TOO_NOISY_K) > _NEAR_SHARE:
            return noise.scans < 4 * BATCH_SCANS
        return noise.scans < (BATCH_SCANS if self.is_noisy else REPORT_SCANS)

    def add(self, scan: Scan) -> None:
        """Take in one good scan. The estimate follows each of the first few, and then each batch."""
        self._scans.append(scan)
        count, old = len(self._scans), self.noise
        if count < 2 or (count < BATCH_SCANS and count <= old.scans):
            return
        cell_v, device_v, temp_c = (np.array(column) for column in zip(*self._scans, strict=True))
        with np.errstate(invalid="ignore"):  # An open sensor reads as infinite.
            new = [
                _deviation(np.diff(cell_v, axis=1), _CELL_STEP_V) / math.sqrt(2),
                _deviation(device_v - np.add.reduceat(cell_v, self._first_cells, axis=1), _STACK_STEP_V),
                _deviation(temp_c, _TEMP_STEP_K),
            ]
        scans = count
        if count < BATCH_SCANS:
            # One monitor gives too few samples yet to tell noise from a fault.
            new[1] = _STACK_PER_CELL_NOISE * new[0]
        else:
            self._scans = []
            if old.scans >= BATCH_SCANS:
                scans = min(old.scans + count, _MEMORY_SCANS)
            # Noise that has doubled, as when the supply starts switching, is believed at once.
            if new[0] > 2 * old.cell_v + _CELL_STEP_V or new[2] > 2 * old.temp_k + _TEMP_STEP_K:
                scans = count
            share = count / scans
            before = (old.cell_v, old.stack_v, old.temp_k)
            new = [math.sqrt(share * now**2 + (1 - share) * was**2) for now, was in zip(new, before, strict=True)]
        self.noise = Noise(cell_v=new[0], stack_v=new[1], temp_k=new[2], scans=scans)

    def check(self, *, in_charge: bool) -> list[Finding]:
        """A warning for noise that the checks can average away, and a fault for more."""
        noise = self.noise
        if not self.is_noisy or noise.scans < REPORT_SCANS:
            return []
        # An estimate from a few scans is loose, so its limit is wider.
        factor = (IN_CHARGE_FACTOR if in_charge else 1.0) * (1 + 2 / noise.scans)
        advice = "shorten or twist the sense leads, and keep them from the supply's"
        for value, limit in ((noise.cell_v, self._limit_v), (noise.temp_k, TOO_NOISY_K)):
            if value > factor * limit:
                words = f"the readings carry {noise.cell_v * 1000:.1f} mV and {noise.temp_k:.2f} K of noise"
                limits = f"the limits are {self._limit_v * 1000:.1f} mV and {TOO_NOISY_K} K"
                return [Finding("too-noisy", f"{words}, and {limits}: {advice}", None, value, factor * limit)]
        words = f"the readings carry over {NOISY_V * 1000} mV or {NOISY_K} K of noise, so some checks take longer"
        return [Finding("noisy-readings", f"{words}: {advice}", None, noise.cell_v, NOISY_V)]


def _deviation(series: Floats, step: float) -> float:
    """The white noise on columns of readings, leaving out jumps."""
    order = min(len(series) - 1, 2)
    sizes = np.abs(np.diff(series, order, axis=0)).ravel()
    if not (sizes := np.sort(sizes[np.isfinite(sizes)])).size:
        return 0.0
    sizes = sizes[sizes <= _OUTLIER_MEDIANS * (sizes[(sizes.size - 1) // 2] + step)]
    return math.sqrt(float(sizes @ sizes) / sizes.size / math.comb(2 * order, order))
