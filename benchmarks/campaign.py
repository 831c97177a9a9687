"""The fault campaign: seeded runs over every fault, phase, pack size and cell position. Prints Markdown.

python -m benchmarks.campaign [--runs 1000] [--interlock wired|absent|both] [--cell reference|lfp] [--fault NAME]...

Exits 1 if any run with the interlock wired misses a target.
"""

import argparse
import math
import sys
import time
from collections import Counter

from benchmarks.safety_page import PAGE, updated
from benchmarks.trial_run import CELLS, run_trial
from benchmarks.trials import CHARGE_PHASES, DISCHARGE_PHASES, EXPECTED, IN_CHARGE, IN_DISCHARGE, PHASES, plan_trials
from bms.bench.faults import INJECTABLE
from bms.strategies import STRATEGIES

HEADER = (
    "| Fault | Runs | Named as | Named, s | Zero, s | Worst cell, V | Restarts | Missed |\n"
    "|---|--:|---|--:|--:|--:|--:|---|"
)


def worst(runs):
    """Of one fault's runs: the longest that the current took to end, and the cell nearest to its cut-off."""
    reaction_s = max(run.reaction_s for run in runs)
    volts = min(run.min_v for run in runs) if runs[0].trial.load else max(run.max_v for run in runs)
    zero_s = "**never**" if math.isinf(reaction_s) else f"{reaction_s:.2f}"
    return zero_s if EXPECTED[runs[0].trial.fault].names else "–", f"{volts:.3f}"


def table(results):
    """One row for each fault, with the worst figure of its runs."""
    rows = [HEADER]
    for fault in INJECTABLE:
        if not (runs := [result for result in results if result.trial.fault == fault]):
            continue
        names = ", ".join(sorted({run.named for run in runs} - {""}))
        named_s = [run.named_after_s for run in runs if run.named_after_s is not None]
        misses = Counter(miss for run in runs for miss in run.misses)
        fields = (
            f"`{fault}`",
            len(runs),
            names or "none",
            f"{max(named_s):.1f}" if named_s else "",
            *worst(runs),
            sum(run.started_again for run in runs),
            ", ".join(f"{miss} ({count})" for miss, count in misses.items()),
        )
        rows.append("| " + " | ".join(map(str, fields)) + " |")
    return "\n".join(rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000, help="for each setting of the interlock")
    parser.add_argument("--interlock", choices=("wired", "absent", "both"), default="both")
    parser.add_argument("--strategy", action="append", choices=[name for name in STRATEGIES if name != "profile"])
    parser.add_argument("--fault", action="append", choices=INJECTABLE, metavar="NAME")
    parser.add_argument(
        "--cells", action="append", type=int, choices=(6, 12, 24, 96, 168), help="24 and 168 by default"
    )
    parser.add_argument("--phase", action="append", choices=PHASES)
    parser.add_argument("--cell", choices=CELLS, default="reference")
    parser.add_argument("--load", choices=("itech", "ea"), help="discharge with this load; only ea may be unwired")
    parser.add_argument("--scan-s", type=float, choices=(0.25, 0.5, 1.0), default=1.0)
    parser.add_argument("--sensor-noise", type=float, metavar="K", help="by default 8 in every fourth run, else 1")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="put the wired figures in docs/safety.md")
    options = parser.parse_args(arguments)
    if options.load == "itech" and options.interlock != "wired":
        parser.error("--load itech has no watchdog, so it needs --interlock wired")
    if options.runs < 1:
        parser.error("--runs: expected 1 or more")
    strategies, faults = (
        options.strategy or ["neural", "cccv"],
        tuple(options.fault or (IN_DISCHARGE if options.load else IN_CHARGE)),
    )
    choices = {"seed": options.seed, "faults": faults, "sizes": options.cells or (24, 168)}
    phases = tuple(options.phase or (DISCHARGE_PHASES if options.load else CHARGE_PHASES))
    choices |= {"phases": phases, "load": options.load, "chemistry": options.cell, "scan_s": options.scan_s}
    choices |= {"noise": options.sensor_noise} if options.sensor_noise else {}
    failed = False
    for interlock in ("wired", "absent") if options.interlock == "both" else (options.interlock,):
        started_s, results = time.process_time(), []
        for trial in plan_trials(options.runs, strategies, wired=interlock == "wired", **choices):
            results.append(result := run_trial(trial))
            if result.misses:
                figures = ", ".join((result.named or "no name", *worst([result])))
                print(f"{', '.join(result.misses)} ({figures}): {trial}", file=sys.stderr)
        if options.write and interlock == "wired":
            own = [fault for fault in faults if not (options.load and fault in IN_CHARGE)]
            by_fault = {fault: [run for run in results if run.trial.fault == fault] for fault in own}
            PAGE.write_text(updated(PAGE.read_text(), {fault: worst(runs) for fault, runs in by_fault.items() if runs}))
        missed = sum(bool(result.misses) for result in results)
        failed |= interlock == "wired" and missed > 0
        print(f"### Interlock {interlock}\n\n{table(results)}\n")
        print(
            f"{missed} of {len(results)} runs missed a target; {time.process_time() - started_s:.0f} s of CPU.\n",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
