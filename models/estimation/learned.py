"""The curve and resistance that a charge has shown, kept for a pack whose cell file does not fit."""

import zlib
from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from models.base import Checked
from models.cell import CellModel, Curve

# Points lie closer at the ends, where a curve bends.
_SOC = np.array([0, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, *np.arange(0.1, 0.951, 0.05), 0.975, 1.0]).round(4)
_LEAST_STEP_V = 0.0002
_FACTORS = (0.05, 20.0)
_MOST_POINTS = 4000


class LearnedModel(Checked):
    """Corrections to the cell file with this `file_crc`. The curve is the mean reading less the estimated drop."""

    file_crc: int = Field(ge=0)
    ocv_v: Curve
    resistance_factor: float = Field(ge=_FACTORS[0], le=_FACTORS[1])

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        volts = self.ocv_v.values
        if len(volts) < 2 or not 0 < volts[0] < volts[-1] < 6 or any(b - a < 1e-6 for a, b in pairwise(volts)):
            raise ValueError("ocv_v: expected two or more values from 0 to 6 V, each above the last")
        return self

    def suits(self, file: CellModel) -> bool:
        """Whether it was learned with this cell file."""
        return self.file_crc == _crc(file)

    def applied_to(self, file: CellModel) -> CellModel:
        """The corrected model, for estimating only. Its limits are the file's."""
        changes = {
            "ocv_v": self.ocv_v,
            "series": file.series.model_copy(update={"ohm": file.series.ohm.times(self.resistance_factor)}),
            "pairs": tuple(
                pair.model_copy(update={"ohm": pair.ohm.times(self.resistance_factor)}) for pair in file.pairs
            ),
            "fitted": None,
        }
        return file.model_copy(update=changes)


class CurveRecord:
    """The mean cell's reading against the charge that it has taken. `earlier` corrects `file` in this charge."""

    def __init__(self, file: CellModel, earlier: LearnedModel | None) -> None:
        self._file, self._earlier = file, earlier
        self._points: list[tuple[float, float, float]] = []

    def add(self, charge_ah: float, mean_v: float, model_drop_v: float) -> None:
        """Note a point, if enough charge has gone in since the last."""
        if not self._points or charge_ah > self._points[-1][0] + self._file.capacity_ah / _MOST_POINTS:
            self._points.append((charge_ah, mean_v, model_drop_v))

    def learned(self, end_soc: float, capacity_ah: float, factor: float) -> LearnedModel:
        """The model, once the charge has ended. `factor` multiplied the resistances that it was estimated with."""
        earlier = self._earlier
        before_v = earlier.ocv_v.at(_SOC) if earlier else self._file.ocv_at(_SOC)
        charge_ah, mean_v, model_drop_v = np.array(self._points).T
        rest_v = mean_v - factor * model_drop_v
        soc = end_soc - (charge_ah[-1] - charge_ah) / capacity_ah
        # Below the charge's start, the earlier curve is shifted to meet it. Full stays where the file has it.
        shift_v = rest_v[0] - np.interp(soc[0], _SOC, before_v)
        volts = np.where(soc[0] > _SOC, before_v + shift_v, np.interp(_SOC, soc, rest_v))
        volts[-1] = before_v[-1]
        steps_v = _LEAST_STEP_V * np.arange(len(volts))
        volts = np.minimum.accumulate((np.maximum(volts, 0.5) - steps_v)[::-1])[::-1] + steps_v
        factor = float(np.clip(factor * (earlier.resistance_factor if earlier else 1.0), *_FACTORS))
        return LearnedModel(
            file_crc=_crc(self._file),
            ocv_v=Curve(soc=tuple(_SOC.tolist()), values=tuple(volts.round(5).tolist())),
            resistance_factor=round(factor, 4),
        )


def _crc(file: CellModel) -> int:
    return zlib.crc32(file.model_dump_json(include={"capacity_ah", "ocv_v", "series", "pairs"}).encode())
