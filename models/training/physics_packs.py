"""Random packs of PyBaMM's electrochemical cells, to train the adaptive networks on."""

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.datasheet import new_cell
from models.estimation.outlook import Goal
from models.pack import BLEED_OHM, PackSpec
from models.physics.cells import PhysicsCells
from models.physics.sets import load_set
from models.training.adaptive_loop import Batch
from models.training.adaptive_packs import draw_packs

# The sets that results are reported on are left out, so that those results are for cells never trained on.
TRAINING_SETS = ("Chen2020", "Mohtat2020", "Ai2020", "NCA_Kim2011")


class PhysicsPacks:
    """One row of electrochemical cells, seen as (pack, cell)."""

    def __init__(self, name: str, packs: PackSpec, cell: CellModel, ambient_c: Floats | float) -> None:
        self._shape = packs.initial_soc.shape
        row = PackSpec(packs.initial_soc.ravel(), packs.capacity_ah.ravel(), packs.resistance_factor.ravel())
        self._cells = PhysicsCells(load_set(name), row, cell, self._flat(ambient_c))
        self.model, self.capacity_ah, self.resistance_factor = (
            self._cells.model,
            packs.capacity_ah,
            packs.resistance_factor,
        )
        self.ambient_c = self._cells.ambient_c.reshape(self._shape)
        self._refresh()

    def voltage_v(self, current_a: Floats) -> Floats:
        """Terminal voltage with this current flowing into each cell."""
        return self._cells.voltage_v(self._flat(current_a)).reshape(self._shape)

    def step(self, current_a: Floats, dt_s: float) -> None:
        """Pass a steady current through each cell."""
        self._cells.step(self._flat(current_a), dt_s)
        self._refresh()

    def _flat(self, values: Floats | float) -> Floats:
        return np.broadcast_to(values, self._shape).ravel()

    def _refresh(self) -> None:
        cells = self._cells
        self.soc, self.temp_c, self.series_ohm = (
            values.reshape(self._shape) for values in (cells.soc, cells.temp_c, cells.series_ohm)
        )


def draw(
    rng: np.random.Generator, total_cells: int, sets: tuple[str, ...] = TRAINING_SETS, count: int | None = None
) -> tuple[Batch, Goal]:
    """Packs of one parameter set, with no better a cell file than a data sheet gives."""
    cell = new_cell("nmc", 2.6, rng.uniform(1.5, 2.6))
    packs = draw_packs(cell, rng, total_cells, count)
    cells = PhysicsPacks(str(rng.choice(sets)), packs.spec, cell, np.maximum(packs.ambient_c, 20.0))
    goal = Goal(cell, packs.max_rise_k, cell.max_charge_a, cell.end_current_a, BLEED_OHM, cell.limits.full_v)
    return Batch(cells, packs.offset_v, packs.set_error_a, prior=packs.prior), goal
