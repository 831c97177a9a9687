"""`adaptive` on six of PyBaMM's electrochemical cells, through the real drivers. Prints Markdown.

python -m benchmarks.adaptive_physics fitted|datasheet [--set NAME]... [--ambient C]... [--seed N]... [--files DIR]
    [--once]

`fitted` uses files from `bms cell from-pybamm`, which `--files` keeps. Its rival is the best CC-CV that neither plates
nor warms more, on the same file without its table. `datasheet` uses a `bms cell new` file, and caps the rise at
`neural`'s; the first pack is then charged again with its memory. A charge costs 15 to 40 s of CPU. Exits 1 on a miss.
"""

import argparse
import sys
import tempfile
from bisect import bisect_left
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.adaptive import header, row
from benchmarks.physics_charges import AMBIENTS_C, SETS, fitted_cell
from bms.bench.plant import build_plant
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from models.datasheet import new_cell
from models.envelope import PRECHARGE_C_RATE, Envelope
from models.pack import named_pack

# The CC-CV currents fall from the cell's maximum in steps of 2 %.
CURRENT_STEP, LEVELS = 0.98, 100
ROUGH_STEP_S = 10.0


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


def is_sound(run, rise_k):
    return run["true_least_anode_mv"] >= 0 and run["max_rise_k"] <= rise_k


def rough_cccv(scenario, current_a):
    """The pack's least anode potential and its rise under the governor's steady limits, in long steps."""
    cell, cells = scenario.cell, build_plant(scenario)
    envelope, hottest_c, allowed_a = Envelope.of(cell.limits), scenario.ambient_c, 0.0
    while allowed_a > current_a / 4 or cells.soc.mean() < 0.5:
        held_a = (allowed_a + cells.current_for(envelope.ceiling_v).min()) / 2
        share = min(envelope.cold_share(cells.temp_c.min()), envelope.hot_share(cells.temp_c.max()))
        allowed_a = min(current_a, held_a, share * cell.max_charge_a)
        if cells.voltage_v(min(allowed_a, PRECHARGE_C_RATE * cell.capacity_ah)).min() < envelope.precharge_below_v:
            allowed_a = min(allowed_a, PRECHARGE_C_RATE * cell.capacity_ah)
        cells.step(max(allowed_a, 0.0), ROUGH_STEP_S)
        hottest_c = max(hottest_c, cells.temp_c.max())
        if cells.least_anode_v.min() < 0:
            break
    return {"true_least_anode_mv": 1000 * cells.least_anode_v.min(), "max_rise_k": hottest_c - scenario.ambient_c}


def best_cccv(scenario, rise_k):
    """The largest current, to within one step, whose real charge neither plates nor rises further; and that charge."""
    bare = replace(scenario, cell=scenario.cell.model_copy(update={"charge_table": None}))
    levels_a = [scenario.cell.max_charge_a * CURRENT_STEP**index for index in range(LEVELS)]
    charge = cache(lambda index: simulate(bare, Plan(strategy="cccv", current_a=levels_a[index])))
    # A rough search comes close. Real charges then find a sound level whose next one up is not.
    index = bisect_left(levels_a, True, key=lambda level_a: is_sound(rough_cccv(bare, level_a), rise_k))
    while not is_sound(charge(index), rise_k):
        index += 1
    while index and is_sound(charge(index - 1), rise_k):
        index -= 1
    return levels_a[index], charge(index)


def fitted(options, folder):
    header("Set", "°C", "adaptive: time, rise, lowest cell, anode", "Capacity", "Best CC-CV", "Its charge", "Faster")
    gains = []
    for ambient_c, name, seed in product(options.ambient or AMBIENTS_C, options.set or SETS, options.seed or [1]):
        scenario = bench(fitted_cell(name, options.files or folder), name, seed, ambient_c)
        run = simulate(scenario, Plan(strategy="adaptive"))
        current_a, cccv = best_cccv(scenario, run["max_rise_k"])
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
        neural = simulate(scenario, Plan(strategy="neural"))
        for number in (1, 2) if seed == seeds[0] and not options.once else (1,):
            run = simulate(scenario, Plan(strategy="adaptive", max_rise_k=neural["max_rise_k"]), memory=memory)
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
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = list(parts[options.part](options, folder))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
