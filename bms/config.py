"""A bench's configuration file."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from bms.control.settings import MAX_CELLS, MIN_CELLS, EndRule, Limits, Settings, Timing
from bms.errors import InputError
from bms.files.cells import REFERENCE_CELL, load_cell
from bms.files.links import DEFAULT_SOCKET
from bms.files.stored import check
from bms.files.toml import read_toml
from drivers.isl94212 import ChainLayout
from drivers.scpi.resource import parse_resource
from drivers.thermistor import Thermistor
from firmware_bridge.messages import THERMISTOR_CHANNELS
from models.base import Checked
from models.cell import CellModel
from models.pack import BLEED_OHM

_ADC_REFERENCE_V = 3.3
# More than this at 62.5 kHz, and a scan that has to be repeated nears the interlock's lease.
_SLOWEST_CHAIN_DEVICES = 8


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("expected a path")
    return Path(info.context["folder"]) / path if info.context else path


def _openable(resource: str) -> str:
    parse_resource(resource)
    return resource


VisaResource = Annotated[str, Field(max_length=500), AfterValidator(_openable)]
Place = Annotated[Path, AfterValidator(_beside_file)]
HookEvent = Literal["fault", "hold", "hold-ended", "warning", "end", "died"]
CellNumbers = tuple[Annotated[int, Field(ge=1, le=MAX_CELLS)], ...]


class PackSection(Checked):
    """What is connected. `cell` is a shipped cell's name or a cell model file."""

    name: str = Field(default="pack", min_length=1, max_length=100)
    cells: int = Field(ge=MIN_CELLS, le=MAX_CELLS)
    cell: str = Field(default=REFERENCE_CELL, max_length=4096)
    parallel: int = Field(default=1, ge=1, le=1000)
    bleed_ohm: float = Field(default=BLEED_OHM, ge=10, le=10_000)


class BridgeSection(Checked):
    """The bridge's serial port."""

    port: Place


class ChainSection(Checked):
    """For each monitor from the bottom, the inputs that carry cells; and the strapped chain clock."""

    inputs: tuple[tuple[int, ...], ...] | None = None
    clock_khz: Literal[500, 250, 125, 62] = 500
    bleed_settle_s: float = Field(default=0.01, ge=0.01, le=0.1)
    wire_test_ma: float = 1.0

    @field_validator("wire_test_ma")
    @classmethod
    def _check_wire_test(cls, current_ma: float) -> float:
        if current_ma not in (0.15, 1.0):
            raise ValueError("expected 1 or 0.15")
        return current_ma


class ChipSensor(Checked):
    """A thermistor on one of a monitor's own inputs."""

    device: int = Field(ge=1, le=14)
    input: int = Field(ge=1, le=4)
    cells: CellNumbers = Field(min_length=1)


class ThermistorSection(Checked):
    """One type of sensor. `cells` lists, for each bridge channel in turn, the cells it covers; [] is unused."""

    r25_ohm: float = Field(default=10_000, ge=100, le=1e6)
    beta_k: float = Field(default=3435, ge=1500, le=6000)
    steinhart_hart: tuple[float, float, float] | None = None
    divider_ohm: float = Field(default=10_000, ge=100, le=1e6)
    divider_supply_v: float = Field(default=_ADC_REFERENCE_V, ge=1, le=5.5)
    to_ground: bool = True
    cells: tuple[CellNumbers, ...] | None = Field(default=None, max_length=THERMISTOR_CHANNELS)
    chip_divider_ohm: float = Field(default=10_000, ge=100, le=1e6)
    chip: tuple[ChipSensor, ...] = Field(default=(), max_length=56)

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        self.on_bridge()
        self.on_chip()
        return self

    def on_bridge(self) -> Thermistor:
        """The sensor in the bridge's divider."""
        ratio = self.divider_supply_v / _ADC_REFERENCE_V
        return Thermistor(self.r25_ohm, self.beta_k, self.steinhart_hart, self.divider_ohm, ratio, self.to_ground)

    def on_chip(self) -> Thermistor:
        """The sensor in a monitor's divider, which is ratiometric and has the sensor to ground."""
        return Thermistor(self.r25_ohm, self.beta_k, self.steinhart_hart, self.chip_divider_ohm)


class SupplySection(Checked):
    """The supply's VISA resource, and the voltage lost between it and the pack in a blocking diode."""

    resource: VisaResource
    series_drop_v: float = Field(default=1.0, ge=0, le=2)
    model: str | None = Field(default=None, max_length=40)
    """What a rehearsal of this bench emulates, such as SL500-5.2. A real supply is known by its identity."""


class LoadSection(Checked):
    """The electronic load's VISA resource, and whether a contactor in its lead follows the bridge's lease."""

    resource: VisaResource
    contactor: Literal["wired", "absent"] = "absent"


class ChargeSection(Checked):
    """What `start` uses when it is not told."""

    strategy: str = Field(default="neural", max_length=40)
    weights: Place | None = None


class ServiceSection(Checked):
    """Where the daemon keeps its things, and whom it tells of a fault."""

    socket: Place = Field(default=Path(DEFAULT_SOCKET), validate_default=True)
    socket_group: str | None = Field(default=None, max_length=64)
    state_dir: Place = Field(default=Path("state"), validate_default=True)
    runs_dir: Place = Field(default=Path("runs"), validate_default=True)
    fault_hook: tuple[str, ...] = Field(default=(), max_length=64)
    event_hook: tuple[str, ...] = Field(default=(), max_length=64)
    event_hook_events: tuple[HookEvent, ...] = Field(default=get_args(HookEvent), max_length=64)
    fault_hook_timeout_s: float = Field(default=30, gt=0, le=600)


class Config(Checked):
    """The whole file. Relative paths start from the file's own folder."""

    format_version: Literal[1] = 1
    interlock: Literal["wired", "absent"] = "wired"
    pack: PackSection
    bridge: BridgeSection
    supply: SupplySection
    load: LoadSection | None = None
    chain: ChainSection = ChainSection()
    thermistors: ThermistorSection = ThermistorSection()
    limits: Limits = Limits()
    end: EndRule = EndRule()
    timing: Timing = Timing()
    charge: ChargeSection = ChargeSection()
    service: ServiceSection = Field(default={}, validate_default=True)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.load and parse_resource(self.load.resource) == parse_resource(self.supply.resource):
            raise ValueError("load.resource: expected another port than the supply's")
        try:
            layout = self.layout()
        except ValueError as error:
            raise ValueError(f"chain.inputs: {error}") from error
        if layout.cells != self.pack.cells:
            raise ValueError(f"chain.inputs: expected {self.pack.cells} inputs as in pack.cells, found {layout.cells}")
        if self.chain.clock_khz == 62 and layout.devices > _SLOWEST_CHAIN_DEVICES:
            raise ValueError(f"chain.clock_khz: 62 is too slow for over {_SLOWEST_CHAIN_DEVICES} monitors; strap 500")
        places = [(sensor.device, sensor.input) for sensor in self.thermistors.chip]
        if len(set(places)) < len(places) or any(device > layout.devices for device, _ in places):
            raise ValueError(f"thermistors.chip: expected each input once, on devices 1 to {layout.devices}")
        covered, cells = set(chain(*self.sensor_cells())), set(range(1, self.pack.cells + 1))
        if covered != cells:
            wrong = min(covered ^ cells)
            why = "has no sensor: list it under the nearest one" if wrong in cells else "is not in the pack"
            raise ValueError(f"thermistors.cells: cell {wrong} {why}")
        if self.end.mean_v is not None and self.end.mean_v > self.limits.ceiling_v - 0.0049:
            raise ValueError("end.mean_v: expected at least 0.005 V under limits.ceiling_v, or no charge could end")
        return self

    def layout(self) -> ChainLayout:
        """Which monitor input carries each cell."""
        return ChainLayout.spread(self.pack.cells) if self.chain.inputs is None else ChainLayout(self.chain.inputs)

    def bridge_sensors(self) -> dict[int, tuple[int, ...]]:
        """The cells of each bridge channel in use, from channel 0. By default, two cells each as far as they reach."""
        cells = self.thermistors.cells
        if cells is None:
            count = min(THERMISTOR_CHANNELS, (self.pack.cells + 1) // 2)
            cells = tuple(tuple(part.tolist()) for part in np.array_split(np.arange(1, self.pack.cells + 1), count))
        return {channel: covered for channel, covered in enumerate(cells) if covered}

    def sensor_cells(self) -> tuple[tuple[int, ...], ...]:
        """The cells of every sensor: the bridge's, then the monitors'."""
        return (*self.bridge_sensors().values(), *(sensor.cells for sensor in self.thermistors.chip))

    def settings(self, cell: CellModel) -> Settings:
        """This bench as control sees it. `cell` is a whole parallel group; limits that do not suit it are refused."""
        settings = Settings(
            cell=cell,
            device_cells=tuple(len(inputs) for inputs in self.layout().inputs),
            sensor_cells=self.sensor_cells(),
            bleed_ohm=self.pack.bleed_ohm,
            interlock_wired=self.interlock == "wired",
            load_fitted=self.load is not None,
            limits=self.limits,
            end=self.end,
            timing=self.timing,
            cell_named="cell" in self.pack.model_fields_set,
        )
        if conflict := settings.conflict():
            raise InputError(conflict)
        return settings


def load_config(path: Path) -> Config:
    """Read and check a configuration."""
    return check(read_toml(path), Config, str(path), {"folder": path.absolute().parent})


def load_settings(config: Config, path: Path) -> Settings:
    """Load the cell model that the configuration at `path` names, and check the two against each other."""
    try:
        cell = load_cell(config.pack.cell, path.absolute().parent)
        settings = config.settings(cell.in_parallel(config.pack.parallel))
    except InputError as error:
        raise InputError(f"{path}: pack.cell: {error}") from error
    except ValueError as error:
        raise InputError(f"{path}: pack.parallel: {error}") from error
    if settings.end_current_a >= settings.cell.capacity_ah / 2:
        raise InputError(f"{path}: end.current_a: expected under 0.5C (amperes), found {settings.end_current_a:g}")
    if (config.limits.max_current_a or 0) > (most_a := settings.cell.max_charge_a):
        found_a = config.limits.max_current_a
        raise InputError(f"{path}: limits.max_current_a: expected the cell's {most_a:g} A at most, found {found_a:g}")
    return settings
