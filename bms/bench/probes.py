"""The thermistors of a simulated pack, with their errors."""

from collections.abc import Mapping, Sequence

import numpy as np

from bms.config import Config
from firmware_bridge.messages import ADC_FULL_SCALE, THERMISTOR_CHANNELS
from models.dynamics import Cells

OFFSET_K, NOISE_K = 0.2, 0.05
_GRID_C = np.arange(-60.0, 200.0, 0.25)


class Probes:
    """Each sensor gives the mean of its cells. `forced` holds a sensor, by index, at a fraction of full scale."""

    def __init__(self, cells: Cells, config: Config, seed: int, *, ideal: bool, noise: float = 1.0) -> None:
        self.sensor_cells = config.sensor_cells()
        self.forced: dict[int, float] = {}
        self._cells = cells
        self._rng = np.random.default_rng([seed, 3])
        self._noise_k = 0.0 if ideal else NOISE_K * noise
        self._offset_k = self._rng.normal(0.0, 0.0 if ideal else OFFSET_K, len(self.sensor_cells))
        self._share = np.zeros((len(self.sensor_cells), len(cells.soc)))
        for row, covered in zip(self._share, self.sensor_cells, strict=True):
            row[np.array(covered) - 1] = 1 / len(covered)
        self._channels = list(config.bridge_sensors())
        self._chip_inputs = [(sensor.device, sensor.input) for sensor in config.thermistors.chip]
        sensors = config.thermistors.on_bridge(), config.thermistors.on_chip()
        self._bridge_curve, self._chip_curve = (np.array([s.fraction(c) for c in _GRID_C.tolist()]) for s in sensors)

    def bridge_codes(self) -> Sequence[int]:
        """A new sample of the bridge's twelve channels. One with no sensor reads full scale."""
        codes = [ADC_FULL_SCALE - 1] * THERMISTOR_CHANNELS
        fractions = self._sample(slice(0, len(self._channels)), self._bridge_curve)
        for channel, fraction in zip(self._channels, fractions, strict=True):
            codes[channel] = min(round(fraction * ADC_FULL_SCALE), ADC_FULL_SCALE - 1)
        return codes

    def chip_fractions(self) -> Mapping[tuple[int, int], float]:
        """A new sample of the monitors' own inputs."""
        fractions = self._sample(slice(len(self._channels), len(self.sensor_cells)), self._chip_curve)
        return dict(zip(self._chip_inputs, fractions, strict=True))

    def _sample(self, sensors: slice, curve: np.ndarray) -> list[float]:
        temp_c = self._share[sensors] @ self._cells.temp_c + self._offset_k[sensors]
        temp_c += self._rng.standard_normal(len(temp_c)) * self._noise_k
        fractions: list[float] = np.interp(temp_c, _GRID_C, curve).tolist()
        for index, fraction in self.forced.items():
            if sensors.start <= index < sensors.stop:
                fractions[index - sensors.start] = fraction
        return fractions
