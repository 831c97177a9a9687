"""The thermistors of a simulated pack, with their errors."""

from collections.abc import Mapping, Sequence

import numpy as np

from bms.bench.plant import Plant
from bms.config import Config
from drivers.thermistor import Thermistor
from firmware_bridge.messages import ADC_FULL_SCALE, THERMISTOR_CHANNELS
from models.base import Floats

OFFSET_K, NOISE_K = 0.2, 0.05
_GRID_C = np.arange(-60.0, 200.0, 0.25)
_TOP_CODE = ADC_FULL_SCALE - 1
# The bridge samples several times between two steps of the cells, and one batch costs little more than one sample.
_BATCH = 6
_DRAWS = 100


class _Noise:
    """One stream of errors in kelvin. They are drawn many at a time, which is far quicker."""

    def __init__(self, rng: np.random.Generator, noise_k: float) -> None:
        self._rng, self._noise_k = rng, noise_k
        self._drawn_k = np.zeros(0)

    def take(self, count: int) -> Floats:
        if len(self._drawn_k) < count:
            self._drawn_k = np.append(self._drawn_k, self._rng.normal(0.0, self._noise_k, _DRAWS * count))
        taken_k, self._drawn_k = self._drawn_k[:count], self._drawn_k[count:]
        return taken_k


class _Group:
    """Sensors in one kind of divider, read `samples` times over. `curve` is their output at each of `_GRID_C`."""

    def __init__(self, share: Floats, offset_k: Floats, noise: _Noise, curve: Floats, samples: int) -> None:
        self._share, self._offset_k = np.tile(share, (samples, 1)), np.tile(offset_k, samples)
        self._noise, self._curve = noise, curve

    def read(self, cell_c: Floats) -> Floats:
        """The samples, end to end."""
        temp_c = self._share.dot(cell_c) + self._offset_k + self._noise.take(len(self._offset_k))
        outputs: Floats = np.interp(temp_c, _GRID_C, self._curve)
        return outputs


def _fractions(sensor: Thermistor) -> Floats:
    return np.array([sensor.fraction(temp_c) for temp_c in _GRID_C.tolist()])


class Probes:
    """Each sensor gives the mean of its cells. `forced` holds a sensor, by index, at a fraction of full scale."""

    def __init__(self, cells: Plant, config: Config, seed: int, *, ideal: bool, noise: float = 1.0) -> None:
        self.sensor_cells = config.sensor_cells()
        self.forced: dict[int, float] = {}
        self._cells = cells
        rng, noise_k = np.random.default_rng([seed, 3]), 0.0 if ideal else NOISE_K * noise
        offset_k = rng.normal(0.0, 0.0 if ideal else OFFSET_K, len(self.sensor_cells))
        share = np.zeros((len(self.sensor_cells), len(cells.soc)))
        for row, covered in zip(share, self.sensor_cells, strict=True):
            row[np.array(covered) - 1] = 1 / len(covered)
        self._channels = list(config.bridge_sensors())
        self._chip_inputs = [(sensor.device, sensor.input) for sensor in config.thermistors.chip]
        split, sensors = len(self._channels), config.thermistors
        # Half a code is added, so that cutting off the fraction rounds.
        codes = np.minimum(_fractions(sensors.on_bridge()) * ADC_FULL_SCALE + 0.5, _TOP_CODE + 0.5)
        errors = _Noise(rng, noise_k)
        self._on_bridge = _Group(share[:split], offset_k[:split], errors, codes, _BATCH)
        self._on_chips = _Group(share[split:], offset_k[split:], errors, _fractions(sensors.on_chip()), 1)
        self._bridge_samples: list[int] = []

    def refresh(self) -> None:
        """Call this when the cells' temperatures have changed."""
        self._bridge_samples.clear()

    def bridge_codes(self) -> Sequence[int]:
        """A new sample of the bridge's twelve channels. One with no sensor reads full scale."""
        if not self._bridge_samples:
            self._bridge_samples = self._on_bridge.read(self._cells.temp_c).astype(int).tolist()
        last = len(self._bridge_samples) - len(self._channels)
        sample = self._bridge_samples[last:]
        del self._bridge_samples[last:]
        for index, fraction in self.forced.items():
            if index < len(sample):
                sample[index] = min(round(fraction * ADC_FULL_SCALE), _TOP_CODE)
        if len(sample) == THERMISTOR_CHANNELS:
            return sample
        used = dict(zip(self._channels, sample, strict=True))
        return [used.get(channel, _TOP_CODE) for channel in range(THERMISTOR_CHANNELS)]

    def chip_fractions(self) -> Mapping[tuple[int, int], float]:
        """A new sample of the monitors' own inputs."""
        if not self._chip_inputs:
            return {}
        fractions = enumerate(self._on_chips.read(self._cells.temp_c).tolist(), len(self._channels))
        return dict(zip(self._chip_inputs, (self.forced.get(index, read) for index, read in fractions), strict=True))
