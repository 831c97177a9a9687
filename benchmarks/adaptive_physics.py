"""`adaptive` on six of PyBaMM's electrochemical cells, through the real drivers. Prints Markdown.

python -m benchmarks.adaptive_physics fitted|datasheet [--set NAME]... [--ambient C]... [--seed N]... [--files DIR]
    [--once] [--no-drivers]

`fitted` uses files from `bms cell from-pybamm`, which `--files` keeps. Its rival is the best CC-CV that neither plates
nor warms more, on the same file without its table. `datasheet` uses a `bms cell new` file, and caps the rise at
`neural`'s; the first pack is then charged again with its memory. A charge costs 15 to 40 s of CPU. Exits 1 on a miss.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.adaptive import header, row
from benchmarks.adaptive_quick import simulate_quickly
from benchmarks.physics_charges import AMBIENTS_C, SETS, fitted_cell
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from models.datasheet import new_cell
from models.envelope import CEILING_V
from models.pack import PackSpec, named_pack
from models.physics.cccv import charge_each
from models.physics.cells import PhysicsCells
from models.physics.sets import load_set

LEVELS = 24


def bench(cell, name, seed, ambient_c=25.0):
    return Scenario(named_pack("paper", cell, 6, seed), cell, seed=seed, ambient_c=ambient_c, pybamm_set=name)


def brief(run):
    if run["outcome"] != "complete":
        return run["reason"]
    figures = run["duration_s"] / 3600, run["max_rise_k"], run["true_min_soc"], run["true_least_anode_mv"]
    return "{:.2f} h, {:.1f} K, {:.1%}, {:.0f} mV".format(*figures)


def capacities(run):
    """The worst cell's error, the stated deviation, and how many cells lie within two of those."""
    error, sd = (np.divide(run["details"][key], run["true_capacity_ah"]) for key in ("capacity_ah", "capacity_sd_ah"))
    error -= 1
    worst = error[np.abs(error).argmax()]
    return f"{worst:+.1%} ± {sd.mean():.1%}, {(np.abs(error) <= 2 * sd).sum()} of {len(error)}", abs(worst) <= 0.02


def best_cccv_a(scenario, rise_k):
    """The largest constant current at which the pack's most resistive cell neither plates nor rises further."""
    cell, pack = scenario.cell, scenario.pack
    worst = (pack.resistance_factor / pack.capacity_ah).argmax()
    copies = PackSpec(
        *(np.full(LEVELS, each[worst]) for each in (pack.initial_soc, pack.capacity_ah, pack.resistance_factor))
    )
    levels_a = np.geomspace(0.25 * cell.capacity_ah, cell.max_charge_a, LEVELS)
    cells = PhysicsCells(load_set(scenario.pybamm_set), copies, cell, scenario.ambient_c)
    charges = charge_each(cells, levels_a, CEILING_V, cell.end_current_a, 4.5, dt_s=30.0)
    sound = (charges.least_anode_v >= 0) & (charges.rise_k <= rise_k)
    return min(float(levels_a[sound].max(initial=levels_a[0])), cell.max_charge_a)


def fitted(options, folder):
    header("Set", "°C", "adaptive: time, rise, lowest cell, anode", "Capacity", "Best CC-CV", "Its charge", "Faster")
    gains = []
    for ambient_c, name, seed in product(options.ambient or AMBIENTS_C, options.set or SETS, options.seed or [1]):
        scenario = bench(fitted_cell(name, options.files or folder), name, seed, ambient_c)
        run = options.simulate(scenario, Plan(strategy="adaptive"))
        current_a = best_cccv_a(scenario, run["max_rise_k"])
        bare = replace(scenario, cell=scenario.cell.model_copy(update={"charge_table": None}))
        cccv = options.simulate(bare, Plan(strategy="cccv", current_a=current_a))
        gains.append(1 - run["duration_s"] / cccv["duration_s"])
        capacity, close = capacities(run)
        row(name, f"{ambient_c:g}", brief(run), capacity, f"{current_a:.2f} A", brief(cccv), f"{gains[-1]:.1%}")
        yield close and run["outcome"] == "complete" and run["true_min_soc"] >= 0.96 and run["true_least_anode_mv"] >= 0
    print(f"\nFaster by {median(gains):.1%} in the median.")
    yield median(gains) >= 0.1


def datasheet(options, folder):
    header("Set", "Seed", "Charge", "neural: time, rise, lowest cell, anode", "adaptive", "Faster", "Capacity")
    cell, seeds = new_cell("nmc", 2.6, 2.6), options.seed or [1, 2, 3]
    for seed, name in product(seeds, options.set or SETS):
        scenario, memory = bench(cell, name, seed), Path(folder, f"{name}-{seed}.json")
        neural = options.simulate(scenario, Plan(strategy="neural"))
        for number in (1, 2) if seed == seeds[0] and not options.once else (1,):
            run = options.simulate(scenario, Plan(strategy="adaptive", max_rise_k=neural["max_rise_k"]), memory=memory)
            gain, (capacity, close) = 1 - run["duration_s"] / neural["duration_s"], capacities(run)
            row(name, seed, number, brief(neural), brief(run), f"{gain:.1%}", capacity)
            as_full = run["outcome"] == "complete" and run["true_min_soc"] >= neural["true_min_soc"] - 0.01
            yield as_full and gain >= -0.03 and (close or number == 1)


def main():
    parts = {part.__name__: part for part in (fitted, datasheet)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--set", action="append")
    parser.add_argument("--ambient", action="append", type=float)
    parser.add_argument("--seed", action="append", type=int)
    parser.add_argument("--files", type=Path)
    parser.add_argument("--once", action="store_true", help="no second charge")
    parser.add_argument("--no-drivers", dest="simulate", action="store_const", const=simulate_quickly, default=simulate)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = list(parts[options.part](options, folder))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
