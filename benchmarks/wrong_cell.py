"""Packs that are not what the `reference` file says, through the emulated instruments. Prints Markdown.

LFP must be stopped under 3.75 V. With `--physics`, PyBaMM's cells, for which the file is merely imperfect, must not be.
"""

import argparse

from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.files.cells import load_cell
from models.datasheet import new_cell
from models.pack import named_pack

REFERENCE = load_cell()
LFP_LIMIT_V = 3.75
LFP_CASES = [(2.6, soc) for soc in (0.0, 0.5, 0.9, 0.98, 1.0)] + [(1.1, 0.9), (6.0, 0.95), (100.0, 0.5)]
# In its top knee, an LFP cell this large climbs as gently as the reference cell does. This shows what becomes of it.
UNTOLD_CASE = (33.0, 0.99)
SMALL_CASES = [(0.5, 0.01), (0.5, 0.4), (0.85, 0.01)]
PYBAMM_SETS = ("OKane2022", "ORegan2022", "Ecker2015", "Ai2020", "NCA_Kim2011")


def charge(label, soc, true_cell=None, pybamm_set=None):
    pack = named_pack("paper", true_cell or REFERENCE, 6, 1).at_soc(soc)
    run = simulate(Scenario(pack, REFERENCE, true_cell, seed=1, pybamm_set=pybamm_set), Plan(max_hours=2.5))
    ending = run["faults"][0]["name"] if run["faults"] else run["outcome"]
    figures = f"{run['duration_s'] / 60:.0f} | {run['true_mean_soc']:.0%} | {run['true_max_cell_v']:.3f}"
    print(f"| {label} | {soc:.0%} | {ending} | {figures} |", flush=True)
    return ending, run["true_max_cell_v"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--physics", action="store_true")
    options = parser.parse_args()
    print("| True cell | From | Ended by | Minutes | At | Highest V |\n|---|---|---|---|---|---|")
    met = []
    for capacity_ah, soc in LFP_CASES:
        ending, highest_v = charge(f"LFP {capacity_ah:g} Ah", soc, new_cell("lfp", capacity_ah, capacity_ah))
        met.append(ending != "complete" and highest_v < LFP_LIMIT_V)
    capacity_ah, soc = UNTOLD_CASE
    charge(f"LFP {capacity_ah:g} Ah, not judged", soc, new_cell("lfp", capacity_ah, capacity_ah))
    for capacity_ah, soc in SMALL_CASES:
        ending, _ = charge(f"NMC {capacity_ah:g} Ah", soc, new_cell("nmc", capacity_ah, capacity_ah))
        met.append(ending == "wrong-cell")
    for name in PYBAMM_SETS if options.physics else ():
        met.append(charge(name, 0.01, pybamm_set=name)[0] != "wrong-cell")
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
