"""Control on model cells, with a supply and a load that obey at once. It is many times faster than the bench."""

import numpy as np

from bms.control.commands import Command, Plan
from bms.control.controller import Controller
from bms.control.readings import Reading, Scan, SupplyReading
from bms.control.settings import Settings
from bms.files.cells import load_cell
from bms.strategies import build_strategy, gather_files
from models.pack import named_pack

CELLS = 6


class Loop:
    def __init__(self, soc=0.5, cell=None, pack=None, **changes):
        cell = cell or load_cell()
        layout = {"device_cells": (CELLS,), "sensor_cells": ((1, 2), (3, 4), (5, 6)), "load_fitted": True}
        self.settings = Settings(cell=cell, **(layout | changes))
        self.cells = (pack or named_pack("matched", cell, CELLS, 1).at_soc(soc)).build(cell)
        self.controller = Controller(self.settings)
        self.events, self.reported, self.time_s = [], (), 0.0
        self.supply_stays_on = self.load_stays_on = False
        self.load_reads_high = 1.0
        self.least_v, self.most_v, self._rng = 9.0, 0.0, np.random.default_rng(0)
        self.step(3)

    def start(self, protocol=None, **options):
        plan = Plan(protocol=protocol, **options)
        self.controller.start(plan, build_strategy(plan, self.settings, gather_files(plan)))
        return self

    def send(self, verb, **arguments):
        self.controller.command(Command(verb=verb, **arguments))

    def step(self, count=1):
        for _ in range(count):
            demand, cells = self.controller.demand, self.cells
            assert not (demand.output_on and demand.current_a < 0)
            self.time_s += 1.0
            cells.step(demand.current_a - demand.bleed * cells.emf_v / self.settings.bleed_ohm, 1.0)
            cell_v = cells.voltage_v(demand.current_a)
            self.least_v, self.most_v = min(self.least_v, cell_v.min()), max(self.most_v, cell_v.max())
            cell_v = cell_v + self._rng.normal(0, 0.0001, CELLS)
            scan = Scan(cell_v, cell_v.sum(keepdims=True), cells.temp_c.reshape(3, 2).mean(axis=1))
            supply = self._poll(demand.output_on or self.supply_stays_on, demand.current_a, cell_v)
            load = self._poll(
                demand.current_a < 0 or self.load_stays_on, -demand.current_a * self.load_reads_high, cell_v
            )
            self.controller.step(Reading(self.time_s, scan, supply, self.reported, load))
            self.events += self.controller.take_events()
        return self.controller.demand

    def finish(self):
        while self.controller.charge:
            self.step()
        return self.logged("end")[-1]

    def logged(self, name):
        return [event for event in self.events if event["event"] == name]

    def _poll(self, on, current_a, cell_v):
        return SupplyReading(self.time_s, on, max(current_a, 0.0), float(cell_v.sum()), 0.01, 200.0)
