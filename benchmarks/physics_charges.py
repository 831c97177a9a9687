"""Whole charges of electrochemical cells, with files from `bms cell from-pybamm`. Prints Markdown.

python -m benchmarks.physics_charges [--set NAME]... [--ambient C]... [--strategy NAME]... [--files DIR]

Six `paper` cells go through the real drivers, for about 20 s of CPU a charge. `--files` keeps the cell files.
Exits 1 unless every charge completes with its lowest cell at 96 % and no anode under 0 mV.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

from benchmarks.adaptive import header, row
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.files.cells import load_cell
from models.pack import named_pack

SETS = ("OKane2022", "ORegan2022", "Ecker2015")
AMBIENTS_C = (5.0, 10.0, 25.0, 35.0)


def fitted_cell(name, folder):
    path = Path(folder, f"{name}.json")
    if not path.exists():
        command = "cell", "from-pybamm", name, "--capacity", "2.6", "--out", path
        subprocess.run([sys.executable, "-m", "bms", *command], check=True, capture_output=True)
    return load_cell(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", action="append")
    parser.add_argument("--ambient", action="append", type=float)
    parser.add_argument("--strategy", action="append")
    parser.add_argument("--pack", default="paper")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--files", type=Path)
    options = parser.parse_args()
    header("Set", "°C", "Strategy", "Outcome", "Hours", "Rise, K", "Lowest cell", "Anode, mV", "CPU, s", "Warnings")
    all_met = True
    with tempfile.TemporaryDirectory() as scratch:
        cases = options.ambient or AMBIENTS_C, options.strategy or ("neural", "multistage"), options.set or SETS
        for ambient_c, strategy, name in product(*cases):
            cell, started_s = fitted_cell(name, options.files or scratch), time.process_time()
            pack = named_pack(options.pack, cell, 6, options.seed)
            scenario = Scenario(pack, cell, seed=options.seed, ambient_c=ambient_c, pybamm_set=name)
            run = simulate(scenario, Plan(strategy=strategy))
            complete, anode_mv = run["outcome"] == "complete", run["true_least_anode_mv"]
            all_met = all_met and complete and run["true_min_soc"] >= 0.96 and anode_mv >= 0
            figures = f"{run['duration_s'] / 3600:.2f}", f"{run['max_rise_k']:.1f}", f"{run['true_min_soc']:.1%}"
            outcome, spent_s = "complete" if complete else run["reason"], time.process_time() - started_s
            row(
                name,
                f"{ambient_c:g}",
                strategy,
                outcome,
                *figures,
                f"{anode_mv:.1f}",
                f"{spent_s:.0f}",
                len(run["warnings"]),
            )
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
