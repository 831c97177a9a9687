"""What the virtual bench needs of its cells, and the two kinds that it can have."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from bms.bench.scenario import Scenario
from bms.errors import InputError
from bms.files.bpx import read_bpx
from bms.files.text import exists, printable
from models.base import Floats
from models.cell import CellModel
from models.dynamics import Cells

if TYPE_CHECKING:
    from models.physics.sets import ParameterSet


class Plant(Protocol):
    """A string of simulated cells. Charging current is positive, and each array has an entry for each cell.

    A fault may change `soc`, `capacity_ah`, `temp_c` or `ambient_c` in place, and then calls `refresh`.
    """

    model: CellModel
    """Its open-circuit curve is the cells' true one."""
    soc: Floats
    capacity_ah: Floats
    temp_c: Floats
    ambient_c: Floats
    emf_v: Floats
    series_ohm: Floats
    linear_within_a: float
    """`emf_v` and `series_ohm` give the voltage within this of the current that was last asked about."""
    out_of_range: bool
    """Whether a cell has been driven past what its equations describe."""

    @property
    def ocv_v(self) -> Floats:
        """Where each cell would come to rest."""

    @property
    def least_anode_v(self) -> Floats | None:
        """The lowest anode potential so far, where the cells have one."""

    def voltage_v(self, current_a: Floats | float) -> Floats:
        """Terminal voltage with this current flowing."""

    def step(self, current_a: Floats | float, dt_s: float, extra_heat_w: Floats | float = 0.0) -> None:
        """Pass a steady current."""

    def refresh(self) -> None:
        """Work out what follows from the state."""

    def polarise(self, discharge_a: float) -> None:
        """Become as after a long discharge, at the same charge and temperature. Raises ValueError if they cannot."""


class CircuitCells(Cells):
    """Cells that obey a cell file's own equivalent circuit."""

    linear_within_a = math.inf
    least_anode_v: Floats | None = None
    out_of_range = False

    def polarise(self, discharge_a: float) -> None:
        ohms = (self.resistance_factor * pair.at(self.soc, self.temp_c) for pair in self.model.pairs)
        self.pair_v = [-discharge_a * ohm for ohm in ohms]
        self.hysteresis[:] = -1.0
        self.refresh()


def parameter_set(source: str) -> "ParameterSet":
    """One of PyBaMM's sets by its name, or a BPX file. An `InputError` says why one will not do."""
    from models.physics.sets import UnusableSetError, load_set, set_from_bpx

    path = Path(source)
    try:
        if path.suffix or path.name != source or (exists(path) and not path.is_dir()):
            return set_from_bpx(printable(path.name), read_bpx(path))
        return load_set(source)
    except UnusableSetError as error:
        raise InputError(printable(error)) from error


def build_plant(scenario: Scenario) -> Plant:
    """The scenario's cells as they are at its start."""
    model, pack = scenario.true_cell or scenario.cell, scenario.pack
    cells: Plant
    if scenario.pybamm_set:
        from models.physics.cells import PhysicsCells

        cells = PhysicsCells(parameter_set(scenario.pybamm_set), pack, model, scenario.ambient_c)
    else:
        sizes = {"capacity_ah": pack.capacity_ah, "resistance_factor": pack.resistance_factor}
        cells = CircuitCells(model, pack.initial_soc, ambient_c=scenario.ambient_c, **sizes)
    cells.temp_c[:] = scenario.start_temp_c
    cells.refresh()
    if scenario.after_discharge_c_rate:
        try:
            cells.polarise(scenario.after_discharge_c_rate * model.capacity_ah)
        except ValueError as error:
            raise InputError(f"--after-discharge: {error}") from error
    return cells
