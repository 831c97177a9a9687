"""What a unit can do. Every error is a share of full scale, however small the pack."""

import math
from typing import NamedTuple, Self

STEP = 1 / 4095  # No supported family is thought to be coarser than 12 bits.
_PEAK_NOISE = 0.00075  # This is nearly four standard deviations.


class Accuracy(NamedTuple):
    """The worst error of a set point and of a read-back. A trip is taken to be as accurate as a read-back."""

    set_error: float = 0.00075
    read_error: float = 0.002


class _Nameplate(NamedTuple):
    identity: str
    model: str
    voltage_v: float
    current_a: float


class Rating(_Nameplate):
    """A unit's name and full scale. It unpacks as those four fields, so the rest are plain attributes."""

    accuracy = Accuracy()
    power_w = math.inf

    def having(self, accuracy: Accuracy, power_w: float) -> Self:
        """A copy with this accuracy and power."""
        rating = type(self)(*self)
        rating.accuracy, rating.power_w = accuracy, power_w
        return rating

    def most_current_a(self, pack_v: float) -> float:
        """The largest current at this voltage, which the rated power may hold under full scale."""
        return min(self.current_a, self.power_w / pack_v)

    @property
    def voltage_step_v(self) -> float:
        return STEP * self.voltage_v

    @property
    def current_step_a(self) -> float:
        return STEP * self.current_a

    @property
    def voltage_set_error_v(self) -> float:
        return self.accuracy.set_error * self.voltage_v

    @property
    def voltage_read_error_v(self) -> float:
        return self.accuracy.read_error * self.voltage_v

    @property
    def current_read_error_a(self) -> float:
        return self.accuracy.read_error * self.current_a

    @property
    def voltage_tolerance_v(self) -> float:
        """The most that an honest read-back differs from the true terminal voltage."""
        return (self.accuracy.read_error + STEP + _PEAK_NOISE) * self.voltage_v

    @property
    def current_tolerance_a(self) -> float:
        """The most that an honest read-back differs from the set point, in steady constant current."""
        return (self.accuracy.set_error + self.accuracy.read_error + STEP + _PEAK_NOISE) * self.current_a
