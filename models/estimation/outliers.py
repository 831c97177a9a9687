"""Naming the cells that stand apart from their pack."""

import numpy as np

from models.base import Flags, Floats
from models.estimation.state import Figures

# An outlier is beyond the pack's own scatter, beyond the uncertainty of its estimate, and far enough to matter.
_SCATTERS = 3.5
_SDS = 3.0
_LEAST_CAPACITY_SHARE = 0.02
_LEAST_RESISTANCE_SHARE = 0.2
_MAD_TO_SD = 1.4826


def name_outliers(figures: Figures, swapped: Flags) -> list[dict[str, object]]:
    """One {cell, why} for each such cell, numbered from 1."""
    reasons: dict[int, list[str]] = {}
    for name, values, sd, least in (
        ("capacity", figures.capacity_ah, figures.capacity_sd, _LEAST_CAPACITY_SHARE),
        ("resistance", figures.resistance_ohm, figures.series_sd, _LEAST_RESISTANCE_SHARE),
    ):
        apart: Floats = values / np.median(values) - 1.0
        bound = np.maximum(_SDS * sd, max(least, _SCATTERS * _MAD_TO_SD * float(np.median(np.abs(apart)))))
        for index in np.flatnonzero(np.abs(apart) > bound).tolist():
            side = "above" if apart[index] > 0 else "below"
            reasons.setdefault(index, []).append(f"{name} {abs(apart[index]) * 100:.1f} % {side} the pack's median")
    for index in np.flatnonzero(swapped).tolist():
        reasons.setdefault(index, []).append("not the cell that the memory has here")
    return [{"cell": index + 1, "why": "; ".join(why)} for index, why in sorted(reasons.items())]
