"""The flags that describe a virtual bench, defined once for every command that makes one."""

import functools
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms.cli.bench_options import check_range
from bms.cli.common import SeedOption, require_extra
from bms.errors import InputError

if TYPE_CHECKING:
    from bms.bench.scenario import Scenario
    from bms.config import Config
    from models.cell import CellModel


class Interlock(StrEnum):
    WIRED = "wired"
    ABSENT = "absent"


class SupplyFamily(StrEnum):
    MAGNA = "magna"
    EA = "ea"
    GENESYS = "genesys"
    N5700 = "n5700"


class LoadFamily(StrEnum):
    ITECH = "itech"
    EA = "ea"


class Firmware(StrEnum):
    PYTHON = "python"
    NATIVE = "native"
    RELEASED = "released"


def _bench(text: str, metavar: str | None = None, *names: str, **bounds: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Virtual bench", **bounds)


def _situation(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Situation")


_RANGES = {
    "soc": (0, 1),
    "saved_soc": (0, 1),
    "ambient": (-40, 80),
    "pack_temp": (-40, 80),
    "after_discharge": (0, 10),
    "load_a": (0, 500),
    "sensor_noise": (0, 100),
    "supply_delay": (0, 10),
}


@dataclass(frozen=True)
class ScenarioOptions:
    """Each field is a flag. One that is given overrides the rehearsed configuration."""

    config: Annotated[Path | None, _bench("Rehearse this bench. Nothing real is opened or changed.", "FILE")] = None
    pack: Annotated[str, _bench("paper, matched, worn, or a CSV file.", "NAME|FILE")] = "paper"
    cells: Annotated[int | None, _bench("Cells in series; 24 by default.", "N", min=6, max=168)] = None
    cell: Annotated[str | None, _bench("A shipped cell, or a cell file; reference by default.", "NAME|FILE")] = None
    true_cell: Annotated[str | None, _bench("Simulate this cell while control assumes --cell.", "NAME|FILE")] = None
    plant: Annotated[str | None, _bench("PyBaMM's cells, from a parameter set or a BPX file.", "pybamm:SET")] = None
    parallel: Annotated[int | None, _bench("Cells in each parallel group; 1 by default.", "N", min=1, max=1000)] = None
    bleed_ohm: Annotated[float | None, _bench("Each cell's bleed resistor; 330 by default.", "R")] = None
    ideal_sensors: Annotated[bool, _bench("No offsets or noise.", None, "--ideal-sensors")] = False
    worst_sensors: Annotated[bool, _bench("Each cell read 10 mV out.", None, "--worst-sensors")] = False
    interlock: Annotated[Interlock | None, _bench("Whether the bridge holds the supply's; wired by default.")] = None
    supply: Annotated[SupplyFamily | None, _bench("Emulate a supply of this family, sized to the pack.")] = None
    load: Annotated[LoadFamily | None, _bench("Emulate an electronic load of this family, sized to the pack.")] = None
    contactor: Annotated[Interlock | None, _bench("In the load's lead, on the lease; wired by default.")] = None
    firmware: Annotated[Firmware, _bench("native is the C core (needs cc); released is version 1.0.")] = Firmware.PYTHON
    soc: Annotated[float | None, _situation("Start from this mean state of charge, 0 to 1.", "X")] = None
    ambient: Annotated[float, _situation("Ambient temperature in °C.", "C")] = 25.0
    pack_temp: Annotated[float | None, _situation("The cells start at this temperature, not the room's.", "C")] = None
    saved_soc: Annotated[float | None, _situation("The daemon remembers this, as after a change of pack.", "X")] = None
    after_discharge: Annotated[float, _situation("The pack has just come off a discharge at RATE × C.", "RATE")] = 0.0
    load_a: Annotated[float, _situation("Something draws this from the pack throughout.", "AMPS")] = 0.0
    sensor_noise: Annotated[float, _situation("K times the realistic noise.", "K")] = 1.0
    supply_delay: Annotated[float | None, _situation("The supply takes this long over each reply.", "S")] = None
    fault: Annotated[list[str] | None, _situation("Inject a fault; may be repeated.", "NAME@SECONDS[:CELL]")] = None
    at: Annotated[
        list[str] | None,
        _situation("A `bms ctl` command, so long after the first start; may be repeated.", '"SECONDS VERB ARGS"'),
    ] = None
    seed: SeedOption = 0

    def scenario(self) -> "Scenario":
        """Check the flags, read the files that they name, and describe the bench."""
        from bms.bench.scenario import USUAL_LOAD, Scenario
        from bms.cli.timed_commands import parse_timed_commands
        from bms.config import ChargeSection, PackSection
        from bms.files.packs import load_pack
        from bms.files.stored import check
        from drivers.emulators.supply import SupplyQuirks

        self._check()
        real = self._rehearsed()
        settled: dict[str, Any] = {}
        if real:
            settled = {"limits": real.limits, "end": real.end, "timing": real.timing, "bleed_ohm": real.pack.bleed_ohm}
        if self.bleed_ohm is not None:
            check({"cells": 6, "bleed_ohm": self.bleed_ohm}, PackSection, "options")
            settled["bleed_ohm"] = self.bleed_ohm
        if self.supply_delay is not None:
            settled["supply_quirks"] = SupplyQuirks(reply_delay_s=self.supply_delay)
        cell_file = self._cell_file(real)
        parallel = self.parallel or (real.pack.parallel if real else 1)
        model, true_model = _group(cell_file, parallel), _group(self.true_cell, parallel) if self.true_cell else None
        pack = load_pack(self.pack, true_model or model, real.pack.cells if real else self.cells, self.seed)
        return Scenario(
            pack=pack if self.soc is None else pack.at_soc(self.soc),
            cell=model,
            true_cell=true_model,
            seed=self.seed,
            ambient_c=self.ambient,
            sensors="ideal" if self.ideal_sensors else "worst" if self.worst_sensors else "realistic",
            interlock_wired=(self.interlock or (real.interlock if real else "wired")) == "wired",
            firmware=self.firmware.value,
            supply_family=self.supply.value if self.supply else None,
            load_family=self.load.value if self.load else USUAL_LOAD if real and real.load else None,
            contactor_wired=(self.contactor or (real.load.contactor if real and real.load else "wired")) == "wired",
            faults=tuple(self.fault or ()),
            pack_temp_c=self.pack_temp,
            saved_soc=self.saved_soc,
            after_discharge_c_rate=self.after_discharge,
            load_a=self.load_a,
            sensor_noise=self.sensor_noise,
            commands=parse_timed_commands(self.at or (), (real.charge if real else ChargeSection()).strategy),
            pybamm_set=self._pybamm_set(),
            cell_file=cell_file,
            parallel=parallel,
            rehearsed=real,
            **settled,
        )

    def _check(self) -> None:
        for name, (least, greatest) in _RANGES.items():
            check_range(flag_of(name), getattr(self, name), least, greatest)
        if self.ideal_sensors and self.worst_sensors:
            raise InputError("expected one of --ideal-sensors and --worst-sensors")
        if self.ideal_sensors and self.sensor_noise not in (0, 1):
            raise InputError("expected one of --ideal-sensors and --sensor-noise")

    def _pybamm_set(self) -> str | None:
        if self.plant is None:
            return None
        kind, _, name = self.plant.partition(":")
        if kind.lower() != "pybamm" or not name:
            raise InputError(f"--plant: expected pybamm:SET, such as pybamm:OKane2022; found {self.plant[:60]!r}")
        if self.true_cell:
            raise InputError("expected one of --plant and --true-cell")
        require_extra("physics")
        return name.strip()

    def _rehearsed(self) -> "Config | None":
        from bms.config import load_config, load_settings

        if not self.config:
            return None
        real = load_config(self.config)
        if not self.cell:
            load_settings(real, self.config)
        if self.cells not in (None, real.pack.cells):
            raise InputError(f"--cells: {self.config} has {real.pack.cells} cells")
        return real

    def _cell_file(self, real: "Config | None") -> str:
        """A shipped cell's name, or a path that holds from any folder."""
        from bms.files.cells import REFERENCE_CELL, shipped_cells

        name = self.cell or (real and real.pack.cell) or REFERENCE_CELL
        folder = self.config.parent if self.config and not self.cell else Path()
        return name if name.lower() in shipped_cells() else str((folder / name).absolute())


def _group(cell_file: str, parallel: int) -> "CellModel":
    from bms.files.cells import load_cell

    try:
        return load_cell(cell_file).in_parallel(parallel)
    except ValueError as error:
        raise InputError(f"--parallel: {error}") from error


NAMES = tuple(field.name for field in fields(ScenarioOptions))


def flag_of(name: str) -> str:
    """A field as the user types it."""
    return "--" + name.replace("_", "-")


def with_scenario_options(
    *, only: Collection[str] = NAMES, without: Collection[str] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags in place of its parameter `bench`, through which it then receives them."""
    names = [name for name in NAMES if name in only and name not in without]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_flags(**given: Any) -> None:
            bench = ScenarioOptions(**{name: given.pop(name) for name in names})
            command(bench=bench, **given)

        own = [one for one in inspect.signature(command).parameters.values() if one.name != "bench"]
        flags = inspect.signature(ScenarioOptions).parameters
        parameters = [one.replace(kind=one.KEYWORD_ONLY) for one in (*own, *(flags[name] for name in names))]
        # Typer reads a command's flags from these two.
        vars(with_flags)["__signature__"] = inspect.Signature(parameters)
        with_flags.__annotations__ = {one.name: one.annotation for one in parameters}
        return with_flags

    return decorate
