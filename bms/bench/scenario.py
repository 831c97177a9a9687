"""What a virtual bench is made of, and the configuration that a daemon needs for it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from bms.config import Config
from bms.control.commands import Command, Plan
from bms.control.settings import CEILING_V, EndRule, Limits, Timing
from bms.files.cells import REFERENCE_CELL
from drivers.emulators.chain import ChainQuirks
from drivers.emulators.instrument import InstrumentEmulator
from drivers.emulators.instruments import emulated_load, emulated_supply, named_supply
from drivers.emulators.supply import SupplyQuirks
from drivers.isl94212 import ChainLayout
from firmware_bridge.messages import THERMISTOR_CHANNELS
from models.cell import CellModel
from models.pack import BLEED_OHM, PackSpec

Sensors = Literal["realistic", "ideal", "worst"]

USUAL_LOAD = "itech"
_BRIDGE_CELLS = 2 * THERMISTOR_CHANNELS
_CHIP_INPUTS = 4
_SUPPLY_V, _SUPPLY_A = 500, 5.2
_USUAL_SUPPLY = f"SL{_SUPPLY_V}-{_SUPPLY_A}"


class TimedCommand(NamedTuple):
    """What an operator sends, so long after the first start. A `Plan` is a start, and text is a query."""

    time_s: float
    order: Command | Plan | str

    @property
    def verb(self) -> str:
        """As `bms ctl` names it."""
        return self.order if isinstance(self.order, str) else getattr(self.order, "verb", "start")


@dataclass(frozen=True)
class Scenario:
    """`cell` is the controller's model. The simulated cells follow `true_cell` instead, where that is given.

    `worst` sensors are the realistic ones with every cell channel 10 mV high or low.
    `faults` are written NAME@SECONDS[:CELL].
    """

    pack: PackSpec
    cell: CellModel
    true_cell: CellModel | None = None
    seed: int = 0
    ambient_c: float = 25.0
    sensors: Sensors = "realistic"
    interlock_wired: bool = True
    firmware: Literal["python", "native", "released"] = "python"
    faults: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)
    end: EndRule = field(default_factory=EndRule)
    timing: Timing = field(default_factory=Timing)
    chain_quirks: ChainQuirks = field(default_factory=ChainQuirks)
    supply_quirks: SupplyQuirks = field(default_factory=SupplyQuirks)
    supply_family: str | None = None
    """Emulate a supply of this family, sized to the pack, in place of `supply_model`."""
    load_family: str | None = None
    """Emulate an electronic load of this family, sized to the pack."""
    contactor_wired: bool = True
    """Whether a contactor in the load's lead follows the bridge's lease."""
    load_quirks: SupplyQuirks = field(default_factory=SupplyQuirks)
    pack_temp_c: float | None = None
    """The cells' temperature at the start, where it is not the room's."""
    saved_soc: float | None = None
    """The state of charge that the daemon finds in its saved state."""
    after_discharge_c_rate: float = 0.0
    """The cells start polarised, as by a long discharge at this multiple of their capacity."""
    load_a: float = 0.0
    """Drawn from the pack's terminals throughout, where no sensor sees it."""
    sensor_noise: float = 1.0
    """A multiple of the realistic noise on voltages and temperatures."""
    bleed_ohm: float = BLEED_OHM
    pybamm_set: str | None = None
    """The cells are PyBaMM's electrochemical model with this parameter set or BPX file."""
    commands: tuple[TimedCommand, ...] = ()
    cell_file: str = REFERENCE_CELL
    parallel: int = 1
    """Where `cell` came from, for a daemon in another process: it is already the whole parallel group."""
    rehearsed: Config | None = None
    """A real bench's configuration. It gives whatever the fields above do not, except its ports, files and hooks."""

    @property
    def start_temp_c(self) -> float:
        """The cells' temperature at the start."""
        return self.ambient_c if self.pack_temp_c is None else self.pack_temp_c

    @property
    def supply_model(self) -> str:
        """The rehearsed bench's supply. Failing that an SL500-5.2, or a larger unit where the pack needs one."""
        if self.rehearsed and self.rehearsed.supply.model:
            return self.rehearsed.supply.model
        volts = _SUPPLY_V if len(self.pack) * CEILING_V + 2 < _SUPPLY_V else 800
        return f"SL{volts}-{max(_SUPPLY_A, round(self.cell.max_charge_a * 1.2, 1)):g}"

    def make_supply(self) -> InstrumentEmulator:
        """The emulated supply. A model that cannot be emulated raises `ValueError`."""
        quirks = self.supply_quirks if self.interlock_wired else replace(self.supply_quirks, interlock_armed=False)
        options: dict[str, Any] = {"seed": self.seed, "ideal": self.sensors == "ideal", "quirks": quirks}
        if self.supply_family is None:
            return named_supply(self.supply_model, **options)
        return emulated_supply(self.supply_family, self._full_pack_v, self.cell.max_charge_a, **options)

    def make_load(self) -> InstrumentEmulator | None:
        """The emulated load, if the bench has one."""
        if self.load_family is None:
            return None
        options: dict[str, Any] = {"seed": self.seed + 1, "ideal": self.sensors == "ideal", "quirks": self.load_quirks}
        return emulated_load(self.load_family, self._full_pack_v, self.cell.max_discharge_a, **options)

    @property
    def _full_pack_v(self) -> float:
        return len(self.pack) * min(self.cell.limits.cutoff_v, CEILING_V) + 2

    def warnings(self) -> list[str]:
        """Where the virtual bench is not what its user would assume."""
        if self.supply_family:
            return []
        model = self.supply_model
        if self.rehearsed and not self.rehearsed.supply.model:
            return [f"the configuration has no supply.model, so the emulated supply is an {model}"]
        if not self.rehearsed and model != _USUAL_SUPPLY:
            return [f"this pack needs more than an {_USUAL_SUPPLY} gives, so the emulated supply is an {model}"]
        return []

    def config(self, **sections: Any) -> Config:
        """The bench's configuration, whose ports lead nowhere. A section given as a dict changes only those keys."""
        data: dict[str, Any] = {"pack": {"name": "simulated"}, "thermistors": self._thermistors()}
        if self.rehearsed:
            data = self.rehearsed.model_dump(exclude_unset=True, exclude={"service"})
        load = {"resource": "ASRL/dev/emulated-load::INSTR", "contactor": "wired" if self.contactor_wired else "absent"}
        pack: dict[str, Any] = {"cells": len(self.pack), "parallel": self.parallel, "bleed_ohm": self.bleed_ohm}
        # A rehearsed configuration that names no cell keeps its standing warning.
        if not self.rehearsed or self.cell_file != self.rehearsed.pack.cell:
            pack["cell"] = self.cell_file
        own = {
            "load": load if self.load_family else None,
            "interlock": "wired" if self.interlock_wired else "absent",
            "pack": pack,
            "bridge": {"port": "emulated"},
            "supply": {"resource": "ASRL/dev/emulated::INSTR"},
            "limits": self.limits,
            "end": self.end,
            "timing": self.timing,
        }
        for name, section in (*own.items(), *sections.items()):
            mergeable = isinstance(section, dict) and isinstance(data.get(name), dict)
            data[name] = data[name] | section if mergeable else section
        return Config.model_validate(data)

    def _thermistors(self) -> dict[str, Any]:
        """Two cells to a bridge channel as far as those reach, and the monitors' own inputs from there up."""
        if len(self.pack) <= _BRIDGE_CELLS:
            return {}
        on_chips, below = [], 0
        for device, inputs in enumerate(ChainLayout.spread(len(self.pack)).inputs, 1):
            cells = np.arange(max(below, _BRIDGE_CELLS), below + len(inputs)) + 1
            below += len(inputs)
            for number, part in enumerate(np.array_split(cells, _CHIP_INPUTS), 1):
                if len(part):
                    on_chips.append({"device": device, "input": number, "cells": part.tolist()})
        return {"cells": [[cell, cell + 1] for cell in range(1, _BRIDGE_CELLS, 2)], "chip": on_chips}
