"""Which cells to bleed: Faria et al.'s threshold (Eq. 1 and 2), and where on its curve voltage shows imbalance."""

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel
from models.envelope import FULL_V

# From 20 to 80 %, a 4.2 V cell rises by 0.4 to 0.6 V and LFP by under 0.1 V. Under this figure, a point of imbalance
# shows as 4 mV at most, which channel offsets and unequal resistance hide.
FLAT_RISE_V = 0.24
# On a flat curve, the top knee starts where a point of charge is worth this much, as it is near a 4.2 V cell's top.
_KNEE_V_PER_SOC = 1.0
# A cell must stand this far into the knee, since its resistance and hysteresis are known only roughly.
_KNEE_MARGIN_V = 0.03


def above_threshold(cell_v: Floats, full_v: float = FULL_V) -> Flags:
    """Cells above the mean by a share of the standard deviation that shrinks as the pack fills. Cells lie last."""
    mean_v = cell_v.mean(axis=-1, keepdims=True)
    return np.asarray(cell_v > mean_v + cell_v.std(axis=-1, keepdims=True) * (1.0 - mean_v / full_v))


def has_flat_curve(cell: CellModel) -> bool:
    """Whether the middle of the curve is too flat for voltage to tell cells apart."""
    return float(cell.ocv_at(0.8) - cell.ocv_at(0.2)) < FLAT_RISE_V


def bleed_from_v(cell: CellModel) -> float:
    """The rest voltage above which a high reading means a fuller cell: zero, unless the curve is flat."""
    if not has_flat_curve(cell):
        return 0.0
    soc = np.linspace(0.8, 1.0, 41)
    volts = cell.ocv_at(soc)
    flat = np.flatnonzero(np.diff(volts) / np.diff(soc) < _KNEE_V_PER_SOC)
    knee_v = float(volts[flat[-1] + 1 if len(flat) else 0])
    return min(knee_v + _KNEE_MARGIN_V, float(volts[-2]))
