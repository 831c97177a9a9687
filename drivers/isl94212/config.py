"""How a chain is wired, and what its chips are set to."""

from dataclasses import dataclass
from typing import Self

from drivers.isl94212.registers import EXTERNAL_FULL_SCALE, INPUTS, MAX_DEVICES

_MIN_CELLS = 6


@dataclass(frozen=True)
class ChainLayout:
    """For each device from the bottom, the inputs (1 to 12) that carry cells. One device means stand-alone."""

    inputs: tuple[tuple[int, ...], ...]

    def __post_init__(self) -> None:
        if not 1 <= self.devices <= MAX_DEVICES:
            raise ValueError(f"expected 1 to {MAX_DEVICES} devices, not {self.devices}")
        for device, used in enumerate(self.inputs, 1):
            if list(used) != [number for number in range(1, INPUTS + 1) if number in used]:
                raise ValueError(f"device {device}: expected inputs from 1 to {INPUTS}, rising, each once")
            if len(used) < _MIN_CELLS:
                raise ValueError(f"device {device}: a chip needs at least {_MIN_CELLS} cells, not {len(used)}")

    @property
    def devices(self) -> int:
        return len(self.inputs)

    @property
    def cells(self) -> int:
        return sum(map(len, self.inputs))

    @classmethod
    def spread(cls, cells: int) -> Self:
        """Share cells evenly over the fewest devices, lower ones first, leaving out the middle inputs."""
        if not _MIN_CELLS <= cells <= INPUTS * MAX_DEVICES:
            raise ValueError(f"expected {_MIN_CELLS} to {INPUTS * MAX_DEVICES} cells, not {cells}")
        devices = -(-cells // INPUTS)
        counts = [cells // devices + (index < cells % devices) for index in range(devices)]
        return cls(tuple((*range(1, n // 2 + 1), *range(INPUTS + 1 - (n + 1) // 2, INPUTS + 1)) for n in counts))


@dataclass(frozen=True)
class ChainSettings:
    """`external_inputs` are (device, 1 to 4). The chips fault on one whose code is below `external_hot_code`."""

    over_v: float
    under_v: float
    watchdog_s: int = 8
    clock_khz: int = 500
    bleed_settle_s: float = 0.01
    external_inputs: tuple[tuple[int, int], ...] = ()
    external_hot_code: int = 0
    wire_test_ma: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.under_v < self.over_v <= 4.99:
            raise ValueError(f"expected 0 ≤ under_v < over_v ≤ 4.99, not {self.under_v} and {self.over_v}")
        if self.watchdog_s not in range(1, 64):
            raise ValueError(f"expected watchdog_s from 1 to 63, not {self.watchdog_s}")
        if self.clock_khz not in (500, 250, 125, 62, 62.5):
            raise ValueError(f"expected clock_khz of 500, 250, 125 or 62 (for 62.5), not {self.clock_khz}")
        if not 0.01 <= self.bleed_settle_s <= 0.1:
            raise ValueError(f"expected bleed_settle_s from 0.01 to 0.1, not {self.bleed_settle_s}")
        if self.wire_test_ma not in (0.15, 1.0):
            raise ValueError(f"expected wire_test_ma of 0.15 or 1, not {self.wire_test_ma}")
        if len(set(self.external_inputs)) < len(self.external_inputs):
            raise ValueError("external_inputs names an input twice")
        for device, number in self.external_inputs:
            if device not in range(1, MAX_DEVICES + 1) or number not in range(1, 5):
                raise ValueError(f"external_inputs: expected device 1 to 14 and input 1 to 4, not {device}, {number}")
        if self.external_hot_code not in range(EXTERNAL_FULL_SCALE):
            raise ValueError(f"expected external_hot_code from 0 to 16383, not {self.external_hot_code}")
