"""The batch kernel beside PyBaMM's Thevenin model: a two-hour electro-thermal charge, with output each second.

It needs the extra `physics`.
"""

import importlib.util
import os
import time

import numba
import numpy as np

from bms.files.cells import load_cell
from models.cell import CellModel
from models.profiles.charger import Charger, staged

DURATION_S = 7200
START_SOC = 0.05
CURRENT_A = 1.15
POPULATION = 200


def benchmark_cell():
    """The reference cell (two pairs, Arrhenius) with entropic heat, and a resistance that depends on SOC."""
    changes = {
        "series": {"ohm": {"soc": [0, 0.2, 0.6, 1], "values": [0.07, 0.045, 0.04, 0.05]}, "activation_k": 2500},
        "entropic_v_per_k": {"soc": [0, 0.3, 0.6, 1], "values": [-3e-4, -1e-4, 1e-4, 0]},
    }
    return CellModel.model_validate(load_cell().model_dump() | changes)


def pybamm_simulation(cell):
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    def curve(points, soc):
        if len(points.soc) == 1:
            return pybamm.Scalar(points.values[0])
        return pybamm.Interpolant(np.array(points.soc), np.array(points.values), soc)

    def ohm(part):
        return lambda temp_c, _, soc: (
            curve(part.ohm, soc) * pybamm.exp(curve(part.activation_k, soc) * (1 / (temp_c + 273.15) - 1 / 298.15))
        )

    def farad(pair):
        return lambda temp_c, amps, soc: curve(pair.tau_s, soc) / ohm(pair)(temp_c, amps, soc)

    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": len(cell.pairs)})
    entropic = cell.entropic_v_per_k.at(cell.ocv_v.soc)
    values = {
        "Cell capacity [A.h]": cell.capacity_ah,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Initial SoC": START_SOC,
        "Current function [A]": "[input]",
        "Upper voltage cut-off [V]": 4.4,
        "Lower voltage cut-off [V]": 2.5,
        "Open-circuit voltage [V]": lambda soc: curve(cell.ocv_v, soc),
        # PyBaMM gives this against OCV rather than SOC.
        "Entropic change [V/K]": lambda ocv, _: pybamm.Interpolant(np.array(cell.ocv_v.values), entropic, ocv),
        "R0 [Ohm]": ohm(cell.series),
        "Initial temperature [K]": 298.15,
        "Ambient temperature [K]": 298.15,
        "Cell thermal mass [J/K]": cell.heat_capacity_j_per_k,
        "Cell-jig heat transfer coefficient [W/K]": cell.cooling_w_per_k,
        # A jig this heavy stays at the ambient temperature.
        "Jig thermal mass [J/K]": 1e12,
    }
    for number, pair in enumerate(cell.pairs, 1):
        values[f"R{number} [Ohm]"], values[f"C{number} [F]"] = ohm(pair), farad(pair)
        values[f"Element-{number} initial overpotential [V]"] = 0.0
    parameters = model.default_parameter_values
    parameters.update(values)
    return pybamm.__version__, pybamm.Simulation(model, parameter_values=parameters)


def quickest(work, repeats):
    """The least wall and CPU milliseconds of several runs, after one to warm up."""
    work()
    runs = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return 1000 * np.min(runs, axis=0)


def main():
    if importlib.util.find_spec("pybamm") is None:
        raise SystemExit("This benchmark needs the extra `physics`.")
    cell = benchmark_cell()
    version, simulation = pybamm_simulation(cell)
    charger = Charger(cell, START_SOC, horizon_s=DURATION_S)
    seconds = np.arange(DURATION_S + 1.0)

    def solve(**times):
        solution = simulation.solve(inputs={"Current function [A]": -CURRENT_A}, **times)
        return solution.t, solution["Voltage [V]"].entries, solution["Cell temperature [degC]"].entries

    ours = charger.trace(staged(CURRENT_A))
    time_s, volts, temp_c = solve(t_eval=seconds)
    assert time_s[-1] == ours.time_s[-1] == DURATION_S
    apart_mv = 1000 * np.abs(np.interp(ours.time_s, time_s, volts) - ours.voltage_v).max()
    apart_k = np.abs(np.interp(ours.time_s, time_s, temp_c) - ours.temp_c).max()
    print(f"PyBaMM {version} and the kernel differ by at most {apart_mv:.4f} mV and {apart_k:.5f} K")

    batch = staged(np.linspace(0.8, CURRENT_A, POPULATION)[:, None])
    kernel_ms = quickest(lambda: charger.run(batch), 100) / POPULATION
    threads = numba.config.NUMBA_NUM_THREADS
    print(f"kernel, {POPULATION} at once on {threads} threads: {kernel_ms[0]:.4f} ms each (CPU {kernel_ms[1]:.4f} ms)")
    for name, times in (
        ("at 1 s steps", {"t_eval": seconds}),
        ("at its own steps, interpolated to 1 s", {"t_eval": [0, DURATION_S], "t_interp": seconds}),
    ):
        pybamm_ms = quickest(lambda times=times: solve(**times), 10)
        ratio = pybamm_ms / kernel_ms
        print(
            f"PyBaMM re-solving {name}: {pybamm_ms[0]:.1f} ms (CPU {pybamm_ms[1]:.1f} ms), "
            f"{ratio[0]:,.0f} times the kernel's ({ratio[1]:,.0f} by CPU time)"
        )


if __name__ == "__main__":
    main()
