"""Exported cells, solved by PyBaMM and by thevenin on a drive cycle, against our own equations.

python -m benchmarks.cell_export [STEPS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from bms.files.cells import load_cell
from bms.lab.cell_export import export_cell
from models.datasheet import new_cell
from models.dynamics import Cells

STEP_S = 20.0
NAMES = ("panasonic-18650pf", "samsung-inr18650-20r")


def drive_cycle(steps: int, swing: float) -> np.ndarray:
    """C-rates, each held for STEP_S, with rests and regeneration, that take `swing` of the capacity out."""
    rates = np.random.default_rng(0).normal(size=steps) * 0.8
    rates += -swing * 3600 / STEP_S / steps / 0.9 - rates.mean()
    rates[9::10] = 0.0
    return rates


def ours(cell, amps, soc, isothermal=False):
    """The voltage at the end of each step."""
    cells, volts = Cells(cell, soc, cooling_factor=1e9 if isothermal else 1.0), []
    for current_a in amps:
        for _ in range(100):
            cells.step(current_a, STEP_S / 100)
        volts.append(cells.voltage_v(current_a)[0])
    return np.array(volts)


def _loaded(cell, target, suffix):
    """Run the very lines that the command tells the user to."""
    with tempfile.TemporaryDirectory() as folder:
        names = {}
        exec(export_cell(cell, target, Path(folder) / f"cell{suffix}").loader, names)
    return names


def by_pybamm(cell, amps, soc):
    names = _loaded(cell, "pybamm", ".json")
    values, pybamm = names["values"], names["pybamm"]
    values.update({"Initial SoC": soc, "Current function [A]": "[input]"})
    values.update({"Upper voltage cut-off [V]": 5, "Lower voltage cut-off [V]": 1})
    sim = pybamm.Simulation(names["model"], parameter_values=values)
    steps = (sim.step(STEP_S, inputs={"Current function [A]": -each_a}, save=False) for each_a in amps)
    return np.array([step["Voltage [V]"].entries[-1] for step in steps])


def by_thevenin(cell, amps, soc, isothermal=False):
    names = _loaded(cell, "thevenin", ".yaml")
    sim, experiment = names["sim"], names["thevenin"].Experiment(rtol=1e-7, atol=1e-8)
    sim.soc0, sim.isothermal = soc, isothermal
    sim.pre()
    for current_a in amps:
        experiment.add_step("current_A", -current_a, (STEP_S, 2))
    solution = sim.run(experiment)
    return np.array([solution.get_steps(at).vars["voltage_V"][-1] for at in range(len(amps))])


def main() -> None:
    rates = drive_cycle(int(sys.argv[1]) if sys.argv[1:] else 240, 0.85)
    print(f"{'Largest (RMS) difference, mV':<30}{'PyBaMM':>16}{'thevenin':>16}{'isothermal':>16}")
    for cell in [*map(load_cell, NAMES), new_cell("lfp", 100, 50)]:
        amps = rates * cell.capacity_ah
        warm_v = ours(cell, amps, 0.95)
        errors_v = [by_pybamm(cell, amps, 0.95) - warm_v, by_thevenin(cell, amps, 0.95) - warm_v]
        errors_v.append(by_thevenin(cell, amps, 0.95, isothermal=True) - ours(cell, amps, 0.95, isothermal=True))
        figures = (f"{1e3 * np.abs(each).max():.2f} ({1e3 * np.sqrt(np.mean(each**2)):.2f})" for each in errors_v)
        print(f"{cell.name:<30}" + "".join(f"{figure:>16}" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
