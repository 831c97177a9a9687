"""Control on its own, fed with readings made by hand: twelve cells on two monitors, two cells to a sensor."""

import math

import numpy as np

from bms.control.commands import Command, Plan
from bms.control.controller import Controller
from bms.control.history import History
from bms.control.readings import Reading, Sample, Scan, SupplyReading
from bms.control.scan_checks import ScanChecks
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.files.cells import load_cell

CELLS, SENSORS = 12, 6
CELL = load_cell()
TOLERANCE_A = 0.02


def settings(**changes):
    layout = {"device_cells": (6, 6), "sensor_cells": tuple((cell, cell + 1) for cell in range(1, CELLS, 2))}
    return Settings(**{"cell": CELL, **layout, **changes})


def under(value):
    return math.nextafter(value, -math.inf)


def over(value):
    return math.nextafter(value, math.inf)


def values(count, usual, odd=None):
    """`odd` gives the exceptions, by number from 1."""
    array = np.zeros(count) + usual
    for number, value in (odd or {}).items():
        array[number - 1] = value
    return array


def scan(cells=None, sensors=None, *, volts=3.75, temp_c=25.0, stack_error_v=(0.0, 0.0)):
    cell_v = values(CELLS, volts, cells)
    return Scan(cell_v, cell_v.reshape(2, -1).sum(axis=1) + stack_error_v, values(SENSORS, temp_c, sensors))


def sample(current_a=0.0, cells=None, sensors=None, *, volts=3.75, temp_c=25.0, bleed=()):
    cell_v, _, temps_c = scan(cells, sensors, volts=volts, temp_c=temp_c)
    flags = np.isin(np.arange(1, CELLS + 1), bleed)
    return Sample(0.0, cell_v, temps_c, current_a, current_a, flags, CELL.soc_at(cell_v))


def supply(time_s, current_a=0.0, *, on=None, volts=45.0):
    return SupplyReading(time_s, current_a > 0 if on is None else on, current_a, volts, TOLERANCE_A, 5.2)


def names(findings):
    return [finding.name for finding in findings]


def facts(findings):
    """Everything but the words."""
    return [(finding.name, finding.cell, finding.value, finding.limit) for finding in findings]


def first_finding(sample_at, until_s, *, in_charge=True, every_s=10, bench=None):
    """When the slow checks first find something in a series of samples, and what it is."""
    checks = ScanChecks(bench or settings(), History())
    for time_s in range(0, until_s + 1, every_s):
        _, cell_v, temp_c, current_a, _, bleed, *_ = sample_at(time_s)
        read = Scan(cell_v, cell_v.reshape(2, -1).sum(axis=1) + 1e-6 * (time_s % 7), temp_c)
        for finding in checks.check(500.0 + time_s, read, current_a, bleed, set(), in_charge=in_charge):
            if finding.name in ("internal-short", "bleed-stuck"):
                return time_s, finding
    return None


class Fixed(Strategy):
    def __init__(self, current_a=1.3, bleed=()):
        self.current_a, self.bleed = current_a, np.isin(np.arange(1, CELLS + 1), bleed)

    def decide(self, filtered):
        return Proposal(self.current_a, self.bleed)


class Desk:
    """A controller with a supply that obeys at once. `scan` stands until replaced, but for noise in the totals."""

    def __init__(self, first=None, **changes):
        self.controller = Controller(settings(**changes))
        self.time_s, self.scan, self.noise_v = 0.0, first or scan(), 0.001
        self.step()

    @property
    def state(self):
        return self.controller.state.value

    @property
    def faults(self):
        return names(self.controller.faults)

    def step(self, count=1, *, reported=(), every_s=1.0):
        for _ in range(count):
            demand = self.controller.demand
            self.time_s += every_s
            volts = float(self.scan.cell_v.sum()) if self.scan else 0.0
            seen = supply(self.time_s, demand.current_a * demand.output_on, on=demand.output_on, volts=volts)
            self.noise_v = -self.noise_v
            read = self.scan and self.scan._replace(device_v=self.scan.device_v + self.noise_v)
            self.controller.step(Reading(self.time_s, read, seen, tuple(reported)))
        return self.controller.demand

    def start(self, strategy=None, **plan):
        self.controller.start(Plan(**plan), strategy or Fixed())
        return self

    def send(self, verb, **arguments):
        self.controller.command(Command(verb=verb, **arguments))
        return self.controller.demand
