"""The mean cell's capacity from the charge counted between two rest voltages, with an error bar for a wrong curve.

Curves of one chemistry differ by tens of millivolts in the middle, but agree closely on where empty and full lie. So a
charge from one end to the other measures capacity with any file, and a shorter one only with a file that fits.
"""

from typing import NamedTuple

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel

# Before anything is measured, a pack's capacity is its file's to within this share.
PRIOR_SD = 0.08
# A supply's current is true to about this share of what a charge uses.
_CURRENT_SD = 0.002
_LEAST_CURVE_SD_V = 0.002
# A data sheet's curve is about this far off. So is any other taken to be, until it has been seen to fit over a few
# times this much charge.
_TYPICAL_SD_V, _PROOF_SOC = 0.06, 0.1
# The filter takes part of a curve's error for capacity and resistance, so a misfit stands for this much error.
_CURVE_SD_PER_MISFIT = 0.7
_DROP_ERROR = 0.4
# A curve's error shrinks towards 100 %, which the charging voltage defines, to this share of its size lower down.
_TOP_SOC, _TOP_ERROR_SHARE = (0.8, 1.0), (1.0, 0.08)
# The knee at empty is steep, and a wrong curve misplaces it sideways: by this much charge, at these places.
_KNEE_SOC, _KNEE_SD = (0.0, 0.06, 0.8, 1.0), (0.007, 0.06, 0.06, 0.0)
# A rest voltage under the curve's 0 % shows a curve that stops early. The cell is then about this full.
_EMPTIEST_SOC = 0.005


class Counted(NamedTuple):
    """The mean cell. `fill` is nominal over true capacity, and `sd` a share of it."""

    soc: Floats
    fill: Floats
    sd: Floats


class CapacityCount:
    """Starts from the mean cell's rest voltage, which is uncertain by `start_sd_v` if it was still relaxing."""

    def __init__(self, cell: CellModel, start_v: Floats, start_sd_v: float) -> None:
        self._cell, self._start_v, self._start_sd_v = cell, start_v, start_sd_v
        self.moved: Floats = np.zeros_like(start_v)
        """The charge that the mean cell has taken, as a share of the nominal capacity."""

    def estimate(self, rest_v: Floats, drop_v: Floats, misfit_v: Floats, fits: Flags) -> Counted:
        """From the mean cell's rest voltage now, the drop that was taken off it, and the file's largest misfit."""
        seen_v = np.hypot(_CURVE_SD_PER_MISFIT * misfit_v, _TYPICAL_SD_V * np.exp(-np.abs(self.moved) / _PROOF_SOC))
        # A curve that was never measured, and does not fit, may be far more wrong than it has yet shown.
        curve_sd_v = np.where(fits | bool(self._cell.fitted), np.minimum(seen_v, _TYPICAL_SD_V), _TYPICAL_SD_V)
        wrong = curve_sd_v / _TYPICAL_SD_V
        start, start_variance = self._place(self._start_v, curve_sd_v, wrong, self._start_sd_v)
        now, now_variance = self._place(rest_v, curve_sd_v, wrong, _DROP_ERROR * np.sqrt(wrong) * drop_v)
        counted_variance = (PRIOR_SD * self.moved) ** 2
        weight = (now - start - self.moved) / (start_variance + now_variance + counted_variance)
        fill = 1.0 + weight * PRIOR_SD**2 * self.moved
        variance = PRIOR_SD**2 * (1.0 - counted_variance / (start_variance + now_variance + counted_variance))
        return Counted(now - weight * now_variance, fill, np.sqrt(variance + _CURRENT_SD**2))

    def _place(
        self, rest_v: Floats, curve_sd_v: Floats, wrong: Floats, own_sd_v: Floats | float
    ) -> tuple[Floats, Floats]:
        """The state of charge at a rest voltage, and its variance."""
        cell = self._cell
        soc = cell.soc_at(rest_v)
        sd_v = np.sqrt(
            (curve_sd_v * np.interp(soc, _TOP_SOC, _TOP_ERROR_SHARE)) ** 2 + own_sd_v**2 + _LEAST_CURVE_SD_V**2
        )
        sd = (cell.soc_at(rest_v + sd_v) - cell.soc_at(rest_v - sd_v)) / 2
        return np.maximum(soc, wrong * _EMPTIEST_SOC), np.maximum(sd, wrong * np.interp(soc, _KNEE_SOC, _KNEE_SD)) ** 2
