"""Control against simulated cells with no drivers between them, which makes long charges cheap."""

import numpy as np

from bms.control.commands import Plan
from bms.control.controller import Controller
from bms.control.readings import Reading, Scan, SupplyReading
from bms.control.settings import Settings
from bms.files.cells import load_cell
from bms.strategies import build_strategy, gather_files
from models.pack import named_pack

REFERENCE = load_cell()


class Loop:
    """The supply obeys at once. `load_a` and `leak_a` are drawn where no sensor sees them."""

    def __init__(self, soc, cell=REFERENCE, true_cell=None, *, pack="matched", cells=6, seed=1, noise=1.0, **changes):
        true_cell = true_cell or cell
        ambient_c, saved_soc = changes.pop("ambient_c", 25.0), changes.pop("saved_soc", None)
        self.cells = named_pack(pack, true_cell, cells, seed).at_soc(soc).build(true_cell, ambient_c)
        sensors = tuple((number, number + 1) for number in range(1, cells, 2))
        self.settings = Settings(cell=cell, device_cells=(cells,), sensor_cells=sensors, **changes)
        self.controller = Controller(self.settings, None if saved_soc is None else np.full(cells, saved_soc))
        self.time_s = self.load_a = self.peak_v = 0.0
        self.leak_a, self.rated_a, self.events = np.zeros(cells), 2 * cell.max_charge_a, []
        self._random, self._noise = np.random.default_rng(seed), noise
        self._offset_v = 0.001 * self._random.normal(size=cells)

    def after_discharge(self, c_rate):
        cells = self.cells
        amps = c_rate * cells.model.capacity_ah * cells.resistance_factor
        cells.pair_v = [-amps * pair.at(cells.soc, cells.temp_c) for pair in cells.model.pairs]
        cells.refresh()
        return self

    def start(self, **plan):
        if not self.time_s:
            self.run(6)
        plan = Plan(**plan)
        self.controller.start(plan, build_strategy(plan, self.settings, gather_files(plan)))
        return self

    def run(self, seconds):
        for _ in range(seconds):
            self.step()
        return self

    def finish(self):
        """The event that ends the charge."""
        while self.controller.charge:
            self.step()
        return next(event for event in reversed(self.events) if event["event"] == "end")

    def step(self):
        cells, demand, count = self.cells, self.controller.demand, len(self.leak_a)
        net_a = demand.current_a - self.load_a - self.leak_a
        cells.step(net_a - demand.bleed * cells.emf_v / self.settings.bleed_ohm, 1.0, self.leak_a * cells.emf_v)
        true_v, noise = cells.voltage_v(net_a), self._noise * self._random.normal(size=count + count // 2 + 1)
        self.time_s, self.peak_v = self.time_s + 1, max(self.peak_v, *true_v.tolist())
        stack_v, temp_c = true_v.sum(), (cells.temp_c[::2] + cells.temp_c[1::2]) / 2 + 0.05 * noise[count:-1]
        scan = Scan(true_v + self._offset_v + 0.0005 * noise[:count], stack_v + 0.002 * noise[-1:], temp_c)
        supply = SupplyReading(self.time_s, demand.output_on, demand.current_a, stack_v, 0.02, self.rated_a)
        self.controller.step(Reading(self.time_s, scan, supply))
        self.events += self.controller.take_events()

    @property
    def soc(self):
        """The true mean."""
        return float(self.cells.soc.mean())

    def warned(self, name):
        """The first such warning, or None."""
        return next((event for event in self.events if event["event"] == "warning" and event["name"] == name), None)
