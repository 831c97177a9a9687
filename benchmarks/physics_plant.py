"""How far the bench's electrochemical cells are from PyBaMM's own solver, on PyBaMM's own mesh.

python benchmarks/physics_plant.py [SET ...] [--ambient C] [--step S]

A set with a hysteresis state starts between its branches in PyBaMM, and on its charging branch on the bench. Such a set
is therefore compared from PyBaMM's starting state.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np

from bms.files.cells import load_cell
from models.pack import PackSpec
from models.physics.cells import COOLING_W_PER_K_AH, PhysicsCells
from models.physics.equations import ANODE
from models.physics.sets import ParameterSet, UnusableSetError, load_set, model_options, quietly, set_names

START_SOC, C_RATE = 0.05, 0.7


class Errors(NamedTuple):
    """The largest differences over a CC-CV charge, a rest and a discharge."""

    volts: float
    kelvin: float
    anode_v: float
    step_ms: float


def solve_in_pybamm(name, ambient_c, dt_s):
    import pybamm

    design = load_set(name)
    values, options, capacity_ah = design.values.copy(), model_options(design.values), design.rest.capacity_ah
    values.update(
        {
            "Ambient temperature [K]": ambient_c + 273.15,
            "Initial temperature [K]": ambient_c + 273.15,
            "Cell cooling surface area [m2]": 1.0,
            "Total heat transfer coefficient [W.m-2.K-1]": COOLING_W_PER_K_AH * capacity_ah,
        }
    )
    # PyBaMM finds its own starting state from the voltage, so that our rest curve is checked too.
    start_v = np.interp(START_SOC, design.rest.soc, design.rest.volts)
    values.set_initial_state(f"{start_v} V", options=pybamm.BatteryModelOptions(options))
    steps = (
        f"Charge at {C_RATE * capacity_ah:.6f} A until {design.full_v} V",
        f"Hold at {design.full_v} V until {capacity_ah / 20:.6f} A",
        "Rest for 10 minutes",
        f"Discharge at {C_RATE * capacity_ah:.6f} A for 40 minutes",
    )
    model = pybamm.lithium_ion.SPMe({**options, "thermal": "lumped"})
    experiment = pybamm.Experiment([steps], period=f"{dt_s} seconds")
    return values, pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve(calc_esoh=False)


def against_pybamm(name, ambient_c, dt_s=1.0):
    """Give a 2.6 Ah cell of ours the current that PyBaMM's cell took, scaled to its size."""
    with quietly():
        values, solution = solve_in_pybamm(name, ambient_c, dt_s)
    design, cell = load_set(name), load_cell()
    size = cell.capacity_ah / design.rest.capacity_ah
    cells = PhysicsCells(design, PackSpec(*np.array([[START_SOC], [cell.capacity_ah], [1.0]])), cell, ambient_c)
    if "one-state hysteresis" in str(model_options(values)):
        cells._state = ParameterSet(name, values).equations.start[None]
        cells.refresh()
    keys = "Time [s]", "Current [A]", "Voltage [V]", "Volume-averaged cell temperature [C]", ANODE
    errors, spent_s = [], 0.0
    for step in solution.cycles[0].steps:
        time_s, discharge_a, *theirs = (step[key].entries for key in keys)
        current_a = -size * discharge_a
        started_s = time.process_time()
        for index in range(1, len(time_s)):
            cells.step(current_a[index - 1 : index + 1].mean(), time_s[index] - time_s[index - 1])
            ours = cells.voltage_v(current_a[index])[0], cells.temp_c[0], cells.anode_v[0]
            errors.append([abs(our - their[index]) for our, their in zip(ours, theirs, strict=True)])
        spent_s += time.process_time() - started_s
    return Errors(*np.max(errors, axis=0), 1000 * spent_s / len(errors))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=set_names())
    parser.add_argument("--ambient", type=float, default=25.0)
    parser.add_argument("--step", type=float, default=1.0)
    arguments = parser.parse_args()
    for name in arguments.sets:
        try:
            errors = against_pybamm(name, arguments.ambient, arguments.step)
        except UnusableSetError as error:
            print(f"Refused: {error}")
        else:
            figures = f"{1000 * errors.volts:.2f} mV, {errors.kelvin:.3f} K, anode {1000 * errors.anode_v:.2f} mV"
            print(f"{name}: {figures}; {errors.step_ms:.2f} ms a step", flush=True)


if __name__ == "__main__":
    main()
