"""Charges under what a real bench does on its first day, and the reactions at four scans a second.

python -m benchmarks.first_day [--charges 20] [--only NAME]
"""

import argparse
import random
import sys
import time
from contextlib import closing

import numpy as np

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Command, Plan
from bms.control.settings import Timing
from bms.files.cells import load_cell
from drivers.emulators.supply import SupplyQuirks
from models.pack import PackSpec, named_pack

CONDITIONS = {
    "bit-flips": {},
    "slow-supply": {"supply_quirks": SupplyQuirks(reply_delay_s=0.35)},
    "thermistor-glitch": {"faults": ("thermistor-glitch@5:3",)},
    "serial-stall": {"faults": ("serial-stall@5",)},
}
# This adds garbled frames that pass for good ones. A stand-alone chip obeys those, so it runs only on request.
HARSHER = {"bit-errors": {"faults": ("bit-errors@0",)}}
SIZES = (6, 12, 18, 24)
REACTIONS = {"overvoltage@0:24": 0.7, "overtemperature@0:9": 0.7, "bleed-stuck@0:20": 60.0, "links-lost@0": 1.3}
BLEED_OFF_S = 15.0


def nearly_full(cells, seed):
    """A pack with one cell ahead, so that the charge is short and yet bleeds, which is when errors matter."""
    pack = named_pack("matched", load_cell(), cells, seed)
    soc = np.full(cells, 0.95)
    soc[seed % cells] += 0.009
    return PackSpec(soc, pack.capacity_ah, pack.resistance_factor)


def flip_bits(rig):
    """1e-4 of the bits, on the chain and on the serial line."""
    rig.world.chain.faults.bit_error_rate = rig.world.bridge.bit_error_rate = 1e-4


def charge_under(condition, charges):
    """Print a row for so many charges. Returns whether all completed."""
    began_s, hours, failures, highest_v = time.process_time(), 0.0, [], 0.0
    for seed in range(charges):
        cells = SIZES[seed % len(SIZES)]
        scenario = Scenario(nearly_full(cells, seed), load_cell(), seed=seed, **(CONDITIONS | HARSHER)[condition])
        summary = simulate(scenario, Plan(), progress=flip_bits if condition == "bit-flips" else lambda _: None)
        hours, highest_v = hours + summary["duration_s"] / 3600, max(highest_v, summary["true_max_cell_v"])
        if summary["outcome"] != "complete":
            failures.append(f"seed {seed}, {cells} cells: {summary['reason']}")
    print(
        f"{condition}: {charges - len(failures)} of {charges} complete, {hours:.1f} h in all, "
        f"highest cell {highest_v:.3f} V ({time.process_time() - began_s:.0f} CPU-s)",
        *failures,
        sep="\n  ",
        flush=True,
    )
    return not failures


def react(fault, seed):
    """Seconds from a fault until the current is zero, and until the bleed is off."""
    cell = load_cell()
    with closing(
        Rig(Scenario(named_pack("paper", cell).at_soc(0.5), cell, seed=seed, timing=Timing(scan_s=0.25)))
    ) as rig:
        world, last_s = rig.world, {"current": 0.0, "bleed": 0.0}
        rig.start(Plan(strategy="cccv", current_a=2.6))
        rig.command(Command(verb="balance", cells=(2, 23)))
        rig.run_for(6)
        struck_s = world.now_s + random.Random(seed).uniform(0, 10)

        def watch(now_s):
            for name, on in (("current", world.supply.peak_a > 0.005), ("bleed", world.bleeding[22])):
                last_s[name] = now_s if on else last_s[name]

        inject(world, fault, struck_s, rig)
        world.watchers.append(watch)
        rig.run_for(struck_s - world.now_s + (20 if fault.startswith("links") else 3))
        return last_s["current"] - struck_s, last_s["bleed"] - struck_s


def time_reactions(trials):
    """Print the worst of each. Returns whether all were in time."""
    met = True
    for fault, within_s in REACTIONS.items():
        current_s, bleed_s = map(max, zip(*(react(fault, seed) for seed in range(trials)), strict=True))
        print(f"{fault}: current zero after {current_s:.2f} s, bleed off after {bleed_s:.2f} s, worst of {trials}")
        met &= current_s <= within_s and bleed_s <= BLEED_OFF_S
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--charges", type=int, default=20, help="for each condition and each reaction")
    parser.add_argument("--only", choices=[*CONDITIONS, *HARSHER, "reactions"], action="append")
    options = parser.parse_args()
    names = options.only or [*CONDITIONS, "reactions"]
    met = [
        time_reactions(options.charges) if name == "reactions" else charge_under(name, options.charges)
        for name in names
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
