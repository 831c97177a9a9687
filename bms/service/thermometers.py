"""Every thermistor of a bench: codes to degrees, and the cut-off as codes for the hardware's own trips."""

from collections.abc import Callable, Sequence
from functools import lru_cache

from bms.config import Config
from bms.control.readings import SENSOR_OPEN_C, SENSOR_SHORT_C
from bms.control.settings import Settings
from bms.runs.scans import TEMP_DECIMALS
from drivers.thermistor import Thermistor
from firmware_bridge.messages import ADC_FULL_SCALE, THERMISTOR_CHANNELS, ThermistorWindow

CHIP_FULL_SCALE = 16384
# The hardware trips just behind the daemon, which can name the sensor and its value.
_BACKSTOP_K = 0.3
# Colder than any lab, so only an open sensor reads it. The daemon itself holds a pack that is merely cold.
_IMPLAUSIBLY_COLD_C = -20.0


def _converter(sensor: Thermistor, full_scale: int) -> Callable[[int], float]:
    @lru_cache(maxsize=2048)
    def temp_c(code: int) -> float:
        condition = sensor.condition(code / full_scale)
        if condition == "ok":
            return round(sensor.temp_c(code / full_scale), TEMP_DECIMALS)
        return SENSOR_OPEN_C if condition == "open" else SENSOR_SHORT_C

    return temp_c


class Thermometers:
    """In the order of `Config.sensor_cells`."""

    def __init__(self, config: Config, settings: Settings | None = None) -> None:
        on_bridge, on_chip = config.thermistors.on_bridge(), config.thermistors.on_chip()
        self._channels = list(config.bridge_sensors())
        self._bridge_c, self._chip_c = _converter(on_bridge, ADC_FULL_SCALE), _converter(on_chip, CHIP_FULL_SCALE)
        hot_c = (settings or config).limits.cutoff_c + _BACKSTOP_K
        # Kept off the ends of the scale, so that a saturated input is outside the window whatever the divider.
        edges = (round(on_bridge.fraction(temp_c) * ADC_FULL_SCALE) for temp_c in (hot_c, _IMPLAUSIBLY_COLD_C))
        window = ThermistorWindow(*sorted(min(max(edge, 1), ADC_FULL_SCALE - 2) for edge in edges))
        self.windows = [
            window if index in self._channels else ThermistorWindow() for index in range(THERMISTOR_CHANNELS)
        ]
        self.chip_inputs = tuple((sensor.device, sensor.input) for sensor in config.thermistors.chip)
        self.chip_hot_code = round(on_chip.fraction(hot_c) * CHIP_FULL_SCALE) if self.chip_inputs else 0

    def sensor(self, channel: int) -> int:
        """The number of the sensor on a bridge channel, both from 1, or 0 if it has none."""
        return self._channels.index(channel - 1) + 1 if channel - 1 in self._channels else 0

    def temp_c(self, bridge_codes: Sequence[int], chip_codes: Sequence[int]) -> list[float]:
        """Degrees, with infinities for open and shorted sensors."""
        on_bridge = [self._bridge_c(bridge_codes[channel]) for channel in self._channels]
        return [*on_bridge, *map(self._chip_c, chip_codes)]
