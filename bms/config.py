"""A bench's configuration file.

The docstring under each key is its entry in docs/configuration.md. After a change, run python -m benchmarks.config_page
"""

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
# With more monitors than this at 62.5 kHz, a scan that has to be repeated takes nearly the whole interlock lease.
_SLOWEST_CHAIN_DEVICES = 8


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("expected a path")
    return Path(info.context["folder"]) / path if info.context else path


def _checked_resource(resource: str) -> str:
    parse_resource(resource)
    return resource


VisaResource = Annotated[str, Field(max_length=500), AfterValidator(_checked_resource)]
Place = Annotated[Path, AfterValidator(_beside_file)]
HookEvent = Literal["fault", "hold", "hold-ended", "warning", "end", "died"]
CellNumbers = tuple[Annotated[int, Field(ge=1, le=MAX_CELLS)], ...]


class PackSection(Checked):
    """The pack that is connected."""

    name: str = Field(default="pack", min_length=1, max_length=100)
    """The state of charge and pack memory are kept under this name. Change it with the pack."""
    cells: int = Field(ge=MIN_CELLS, le=MAX_CELLS)
    """Cells in series, numbered from 1 at the negative end."""
    cell: str = Field(default=REFERENCE_CELL, max_length=4096)
    """A shipped cell or a [cell file](cells.md), which sets every voltage and current limit. Leaving it out gives a
    warning.
    """
    parallel: int = Field(default=1, ge=1, le=1000)
    """Cells in each parallel group, which counts as one larger cell."""
    bleed_ohm: float = Field(default=BLEED_OHM, ge=10, le=10_000)
    """Each cell's bleed resistor."""


class BridgeSection(Checked):
    """The bridge's serial port."""

    port: Place
    """A name that survives replugging: udev's, or one in `/dev/serial/by-id`."""


class ChainSection(Checked):
    """How the chain of cell monitors is wired and timed."""

    inputs: tuple[tuple[int, ...], ...] | None = None
    """For each monitor from the bottom, the inputs (1 to 12) that carry cells. One list means a stand-alone chip. By
    default the cells are spread evenly, and the middle inputs left empty.
    """
    clock_khz: Literal[500, 250, 125, 62] = 500
    """As strapped; 62 means 62.5, for 8 monitors at most. Prefer 500: reaction times are measured there, and a slower
    clock can stretch a long chain's scan past its second.
    """
    bleed_settle_s: float = Field(default=0.01, ge=0.01, le=0.1)
    """The wait between pausing the bleed and scanning. `bms doctor --bleed` measures it."""
    wire_test_ma: float = 1.0
    """The open-wire test's current, 1 or 0.15. The lower can miss an open wire behind a large filter capacitor."""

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
    """The temperature sensors, which are all of one type, and the cells that each covers."""

    r25_ohm: float = Field(default=10_000, ge=100, le=1e6)
    """The resistance at 25 °C."""
    beta_k: float = Field(default=3435, ge=1500, le=6000)
    """The Beta constant."""
    steinhart_hart: tuple[float, float, float] | None = None
    """`[a, b, c]`, used instead of those two."""
    divider_ohm: float = Field(default=10_000, ge=100, le=1e6)
    """The fixed resistor of the bridge's divider."""
    divider_supply_v: float = Field(default=_ADC_REFERENCE_V, ge=1, le=5.5)
    """That divider's supply, as measured."""
    to_ground: bool = True
    """False if the sensor is the divider's upper half."""
    cells: tuple[CellNumbers, ...] | None = Field(default=None, max_length=THERMISTOR_CHANNELS)
    """The cells of each bridge channel in turn; `[]` for an unused one. By default two each, or above 24 cells, an even
    share for each of twelve.
    """
    chip_divider_ohm: float = Field(default=10_000, ge=100, le=1e6)
    """The pull-up on the monitors' own inputs."""
    chip: tuple[ChipSensor, ...] = Field(default=(), max_length=56)
    """Sensors on those inputs, each as `{ device, input, cells }`. Every cell must be listed under some sensor."""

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
    """The power supply."""

    resource: VisaResource
    """[A VISA resource](supply.md#links)."""
    series_drop_v: float = Field(default=1.0, ge=0, le=2)
    """The blocking diode's drop, which is added to the supply's voltage limit. Set 0 without a diode."""
    model: str | None = Field(default=None, max_length=40)
    """What `bms simulate --config` emulates, such as `SL500-5.2`. A real supply is recognised from its identity."""


class LoadSection(Checked):
    """The electronic load, if the bench has one."""

    resource: VisaResource
    """The VISA resource of [an electronic load](supply.md#loads). Without a load, leave the section out."""
    contactor: Literal["wired", "absent"] = "absent"
    """Whether a contactor in its lead follows the bridge's lease."""


class ChargeSection(Checked):
    """The defaults of a `start` command."""

    strategy: str = Field(default="neural", max_length=40)
    """For a `start` that names none."""
    weights: Place | None = None
    """A folder from `bms train`, to replace the shipped networks."""


class ServiceSection(Checked):
    """Where the daemon keeps its files, and the commands that it runs to raise an alert."""

    socket: Place = Field(default=Path(DEFAULT_SOCKET), validate_default=True)
    """The [control socket](socket.md)."""
    socket_group: str | None = Field(default=None, max_length=64)
    """Who may use it; by default, the daemon's group. After a change, run `sudo bms service install NAME` again."""
    state_dir: Place = Field(default=Path("state"), validate_default=True)
    """Where the saved state and pack memory go."""
    runs_dir: Place = Field(default=Path("runs"), validate_default=True)
    """Where the run directories go."""
    fault_hook: tuple[str, ...] = Field(default=(), max_length=64)
    """[A command to run](service.md#alerts) on a fault."""
    event_hook: tuple[str, ...] = Field(default=(), max_length=64)
    """A command to run on the events below."""
    event_hook_events: tuple[HookEvent, ...] = Field(default=get_args(HookEvent), max_length=64)
    """Which events run it."""
    fault_hook_timeout_s: float = Field(default=30, gt=0, le=600)
    """Either hook's time limit."""


# The fields of these three sections are defined in `bms.control.settings`.
CONTROL_KEY_MEANINGS = {
    "limits": {
        "cutoff_v": "The voltage cut-off. The cell file's applies if that is lower",
        "cutoff_c": "The temperature cut-off. The cell file's applies if that is lower",
        "ceiling_v": "Where the governor holds the highest cell: 35 mV under the cut-off by default, and at least 20",
        "max_current_a": "Lowers the cell's largest charge current; it cannot raise it",
        "max_hours": "The time limit of a charge that is not given its own",
        "max_ah": "A limit on the net charge, besides [`charge-limit`](safety.md#faults)'s own",
    },
    "end": {
        "mean_v": "The mean cell voltage that ends a charge; by default, 15 mV under the ceiling",
        "band_v": "How near that mean every cell must be",
        "current_a": "The current that ends a charge; by default, the cell file's",
    },
    "timing": {
        "scan_s": "The time between scans. A scan of 168 cells needs most of a second",
        "control_s": "How often the strategy decides and the end rule is tested",
        "filter_samples": "Scans in the strategy's moving average",
        "filter_spacing": '`"control"` takes those scans a control step apart',
    },
}


class Config(Checked):
    """The whole file. Relative paths start from the file's own folder."""

    format_version: Literal[1] = 1
    """The version of this file's format."""
    interlock: Literal["wired", "absent"] = "wired"
    """`"absent"` [leaves several faults unprotected](safety.md), and disables the supply's interlock input."""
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
