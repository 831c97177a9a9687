"""What each adaptive network adds: the same random packs, with each network replaced in turn. Prints Markdown.

python -m benchmarks.adaptive_ablation [--batches 3] [--weights DIR]

The charges run in the training loop, without the drivers, on packs that no training draws. The electrochemical cells
are the three parameter sets that training leaves out, with a data-sheet file. Each batch costs about 45 s of CPU.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.adaptive import header, row
from bms.control.commands import Plan
from bms.control.strategies.adaptive import load_networks
from bms.files.cells import load_cell
from bms.strategies import gather_files
from models.estimation.policy import Choice, plain_rule
from models.training import adaptive_packs, physics_packs
from models.training.adaptive_loop import charge_batch

SETS = ("OKane2022", "ORegan2022", "Ecker2015")
MAX_HOURS = 4.0
SOURCES = {
    "circuits": lambda rng, _: adaptive_packs.draw(load_cell(), rng, 384),
    "electrochemical": lambda rng, index: physics_packs.draw(rng, 96, (SETS[index % len(SETS)],), count=8),
}


def mixed(pace, bleed):
    return lambda outlook, goal: Choice(pace(outlook, goal).pace_a, bleed(outlook, goal).bleed)


def fastest(outlook, goal):
    return Choice(np.full_like(outlook.bleed_h, goal.max_a), None)


def charges(source, policy, batches):
    """Each pack's hours, with the limit for one that did not complete, and its rise."""
    results = []
    for index in range(batches):
        rng = np.random.default_rng([index, 103])
        results.append(charge_batch(*source(rng, index), policy, rng, max_hours=MAX_HOURS, dt_s=20.0))
    hours = np.minimum(np.concatenate([result.hours for result in results]), MAX_HOURS)
    return hours, np.concatenate([result.rise_k for result in results])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--batches", type=int, default=3)
    parser.add_argument("--weights", type=Path)
    options = parser.parse_args()
    networks = load_networks(gather_files(Plan(strategy="adaptive"), options.weights))
    policies = {
        "both networks": networks,
        "pace at its maximum": mixed(fastest, networks),
        "bleed by the rule": mixed(networks, plain_rule),
        "both by the rule": plain_rule,
    }
    header("Cells", "Packs", "Policy", "Complete", "Mean hours", "Against both networks, min", "Mean rise")
    for cells, source in SOURCES.items():
        base = None
        for name, policy in policies.items():
            hours, rise_k = charges(source, policy, options.batches)
            base = hours if base is None else base
            minutes = 60 * (hours - base)
            apart = f"{minutes.mean():+.1f} ± {minutes.std(ddof=1) / len(hours) ** 0.5:.1f}"
            row(
                cells,
                len(hours),
                name,
                (hours < MAX_HOURS).sum(),
                f"{hours.mean():.3f}",
                apart,
                f"{rise_k.mean():.2f} K",
            )


if __name__ == "__main__":
    main()
