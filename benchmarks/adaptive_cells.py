"""The shipped weights on cells known only from a data sheet, through the real drivers. Prints Markdown.

python -m benchmarks.adaptive_cells [--cell NAME]... [--strategy NAME]... [--variants 2]

The true cells differ from the file by 30 % in resistance, 10 % in capacity and 20 mV in their curve. A charge costs
about 15 s of CPU. Exits 1 unless every charge completes with its lowest cell at 97 % and none past its cut-off.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from benchmarks.adaptive import header, row
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from models.cell import Curve
from models.datasheet import new_cell
from models.pack import BLEED_OHM, named_pack

CELLS = {
    "nmc-0.5": new_cell("nmc", 0.5, 0.5),
    "nmc-5": new_cell("nmc", 5, 3.5),
    "nmc-33": new_cell("nmc", 33, 33),
    "nmc-4p": new_cell("nmc", 3, 3).in_parallel(4),
    "lfp-100": new_cell("lfp", 100, 50),
    "lto-20": new_cell("lto", 20, 40, full_v=2.7),
    "sodium-10": new_cell("sodium", 10, 5, full_v=3.95),
}
# Factors on resistance and capacity, and the curve's shift in volts.
VARIANTS = ((1.3, 0.9, -0.02), (0.7, 1.1, 0.02), (1.3, 1.1, 0.02), (0.7, 0.9, -0.02))
LEAST_BLEED_OHM = 10.0


def scenario(cell, variant, seed=1):
    """Six cells from empty, with the reference bench's bleed for each ampere-hour, as far as the chips allow.

    The shift fades over the last tenth of the curve, since 100 % is by definition a cell at its full voltage.
    """
    resistance, capacity, shift_v = variant
    soc = np.array(cell.ocv_v.soc)
    volts = cell.ocv_v.values + shift_v * np.clip((1 - soc) / 0.1, 0, 1)
    true_cell = cell.model_copy(update={"ocv_v": Curve(soc=cell.ocv_v.soc, values=tuple(volts.tolist()))})
    pack = named_pack("paper", cell, 6, seed)
    pack = replace(pack, capacity_ah=pack.capacity_ah * capacity, resistance_factor=pack.resistance_factor * resistance)
    bleed_ohm = max(BLEED_OHM * (2.6 / cell.capacity_ah) * (cell.limits.full_v / 4.2), LEAST_BLEED_OHM)
    return Scenario(pack, cell, true_cell, seed=seed, bleed_ohm=bleed_ohm)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cell", action="append", choices=CELLS)
    parser.add_argument("--strategy", action="append", choices=("neural", "adaptive", "adaptive-rule", "cccv"))
    parser.add_argument("--variants", type=int, default=2, choices=range(1, len(VARIANTS) + 1))
    options = parser.parse_args()
    header("Cell", "True cells", "Strategy", "Outcome", "Hours", "Rise", "Lowest cell", "Highest", "Capacity", "Met")
    all_met = True
    for name in options.cell or CELLS:
        for seed, variant in enumerate(VARIANTS[: options.variants], 1):
            for strategy in options.strategy or ("neural", "adaptive", "cccv"):
                run = simulate(scenario(CELLS[name], variant, seed), Plan(strategy=strategy))
                met = run["outcome"] == "complete" and run["true_min_soc"] >= 0.97
                met = met and run["true_max_cell_v"] < CELLS[name].limits.cutoff_v
                all_met = all_met and met
                capacity = ""
                if "capacity_ah" in run["details"]:
                    ratio, sd = (
                        np.mean(np.divide(run["details"][key], run["true_capacity_ah"]))
                        for key in ("capacity_ah", "capacity_sd_ah")
                    )
                    capacity = f"{ratio - 1:+.1%} ± {sd:.1%}"
                outcome = run["outcome"] if run["outcome"] == "complete" else run["reason"]
                figures = f"{run['duration_s'] / 3600:.2f}", f"{run['max_rise_k']:.1f} K", f"{run['true_min_soc']:.1%}"
                row(name, variant, strategy, outcome, *figures, f"{run['true_max_cell_v']:.3f} V", capacity, met)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
