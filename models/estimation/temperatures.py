"""Each cell's temperature and the rise that charging has added, from sensors that cells share."""

import numpy as np

from models.base import Floats
from models.dynamics import Cells
from models.estimation.blocks import Trend
from models.estimation.room import RoomDrift
from models.estimation.sensors import SensorMap
from models.estimation.state import Block, pack_mean

_HEAT_MEMORY_S = 150.0
# A block's mean is followed in full if its noise is under this, which is two and a half times the usual.
_TRUSTED_NOISE_K = 0.04


class Temperatures:
    """Keeps the temperatures of `twin`, the modelled cells, in step with the sensors."""

    def __init__(self, twin: Cells, sensors: SensorMap, at_rest: Trend | None) -> None:
        self._twin, self._sensors, self._first_c = twin, sensors, twin.temp_c
        self._room = RoomDrift(twin.model, (*twin.soc.shape[:-1], 1), at_rest)
        self.unmodelled_w: Floats = np.zeros_like(twin.soc)
        """The heat in each cell that the model does not explain."""

    @property
    def rise_k(self) -> Floats:
        """What charging has added to the temperature that each cell would have had anyway."""
        return self._twin.temp_c - self._first_c - self._room.drift_k

    def stepped(self, before_c: Floats, current_a: Floats, dt_s: float) -> None:
        """Count the heat of a step that the twin has just taken from these temperatures."""
        twin = self._twin
        cooled_j = twin.cooling_w_per_k * ((before_c + twin.temp_c) / 2 - twin.ambient_c) * dt_s
        stored_j = (twin.temp_c - before_c) * twin.model.heat_capacity_j_per_k
        self._room.add(dt_s, current_a, pack_mean(stored_j + cooled_j))

    def correct(self, block: Block) -> None:
        """Sensors fix the mean of their cells; the model, knowing each resistance, says which of those is warmer."""
        twin, sensors, noise_k = self._twin, self._sensors, block.noise_k / block.scans**0.5
        mean_rise_k = pack_mean(sensors.to_cells(block.temp_c) - self._first_c)
        self._room.update(mean_rise_k, noise_k / block.temp_c.shape[-1] ** 0.5)
        twin.ambient_c = self._first_c + self._room.room_k

        error_k = sensors.to_cells(block.temp_c - sensors.to_sensors(twin.temp_c))
        # If the model heats or cools a sensor's cells wrongly, it does so in proportion to each one's rise.
        weight = np.maximum(self.rise_k, 0.0) + 1.0
        error_k *= weight / sensors.to_cells(sensors.to_sensors(weight))
        # Noisy sensors are averaged over several blocks, or the noisiest would set the current.
        error_k *= _TRUSTED_NOISE_K / max(noise_k, _TRUSTED_NOISE_K)
        error_w = error_k * (twin.model.heat_capacity_j_per_k / block.dt_s)
        share = -np.expm1(-block.dt_s / _HEAT_MEMORY_S)
        self.unmodelled_w = self.unmodelled_w + share * (error_w - self.unmodelled_w)
        twin.temp_c = twin.temp_c + error_k
        twin.refresh()
