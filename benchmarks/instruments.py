"""The figures of docs/supply.md: whole charges, faults, a killed daemon and a deaf supply, on each emulated supply.

Run it as `python -m benchmarks.instruments SECTION`.
"""

import argparse
import math
import random
import tempfile
import time
from contextlib import closing
from pathlib import Path

from benchmarks.trial_run import run_trial
from benchmarks.trials import plan_trials
from bms.bench.faults import INJECTABLE
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.files.cells import load_cell
from drivers.emulators.instruments import SUPPLIES
from drivers.emulators.supply import SupplyQuirks
from models.pack import named_pack
from tests.service.processes import Bench, wait_for

_STRATEGIES = ("neural", "adaptive", "cccv")
_FAULTS = (*(name for name in INJECTABLE if name.startswith("supply-")), "overvoltage", "links-lost", "control-hang")
_UNATTENDED_S = 1800.0


def bench(options, family, seed, soc=None, pack="matched", **more):
    cell = load_cell()
    spec = named_pack(pack, cell, options.cells, seed)
    quirks = SupplyQuirks(reply_delay_s=options.delay)
    more = {"interlock_wired": not options.no_interlock, "supply_family": family, "supply_quirks": quirks, **more}
    return Scenario(spec if soc is None else spec.at_soc(soc), cell, seed=seed, **more)


def charges(options, family):
    """Whole charges. The strategies take turns, beginning with `neural`."""
    for seed in range(options.runs):
        strategy = _STRATEGIES[seed % len(_STRATEGIES)]
        run = simulate(bench(options, family, seed, options.soc), Plan(strategy=strategy))
        yield (
            f"{strategy}: {run['outcome']} in {run['duration_s'] / 3600:.2f} h at {run['true_min_soc']:.1%}, highest "
            f"{run['true_max_cell_v']:.4f} V, faults {[fault['name'] for fault in run['faults']]}, {run['warnings']}"
        )


def faults(options, family):
    """The fault campaign's trials of the supply and of a cut-off."""
    where = {"supply": family, "supply_delay_s": options.delay, "wired": not options.no_interlock, "noise": 1.0}
    trials = plan_trials(
        options.runs * len(_FAULTS), ["cccv", "neural"], faults=_FAULTS, sizes=(options.cells,), **where
    )
    results = [run_trial(trial) for trial in trials]
    for fault in _FAULTS:
        runs = [run for run in results if run.trial.fault == fault]
        misses = [f"{run.trial.phase}: {', '.join(run.misses)} ({run.named})" for run in runs if run.misses]
        worst_s, worst_v = max(run.reaction_s for run in runs), max(run.max_v for run in runs)
        yield f"{fault}: zero after {worst_s:.2f} s, highest {worst_v:.4f} V {misses or ''}"


def seconds_to_zero_after_kill(scenario, after_s):
    """Kill every task of a charging daemon, and watch the current for 10 s."""
    rig = Rig(scenario)
    rig.start(Plan(strategy="cccv"))
    rig.run_for(20)
    rig.runtime.sleep(after_s)
    rig.runtime.kill_tasks()
    killed_s, world = rig.runtime.now_s(), rig.world
    world.catch_up(killed_s)
    assert world.supply.current_a > 0.5
    for tick in range(1000):
        world.catch_up(killed_s + tick / 100)
        if world.supply.current_a <= 0:
            return tick / 100
    return math.inf


def killed(options, family):
    """The daemon dies at a random moment of a charge, with no interlock."""
    scenarios = (bench(options, family, seed, 0.5, interlock_wired=False) for seed in range(options.runs))
    worst_s = max(seconds_to_zero_after_kill(one, random.Random(one.seed).random()) for one in scenarios)
    yield f"zero after {worst_s:.2f} s at most"


def sigkill(options, family):
    """The same with real processes: `bms emulate`, `bms run` and SIGKILL. The truth is written every 0.2 s."""
    for _ in range(options.runs):
        with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as real:
            real.emulate("--cells", options.cells, "--soc", 0.5, "--supply", family, "--interlock", "absent")
            real.run()
            real.ask("start")
            wait_for(lambda real=real: real.truth()["current_a"] > 0.5)
            time.sleep(random.random())
            killed_s = time.monotonic()
            real.kill()
            time.sleep(0.3)
            while (truth := real.truth())["current_a"] > 0 and truth["monotonic_s"] < killed_s + 10:
                time.sleep(0.02)
            yield f"{truth['current_a']:g} A after {truth['monotonic_s'] - killed_s:.2f} s"


def highest_v_when_deaf(scenario, after_s, *, follow=True, unattended_s=_UNATTENDED_S):
    """The highest true cell voltage after the supply stops hearing. Without `follow` its voltage limit stays fixed."""
    with closing(Rig(scenario)) as rig:
        if not follow:
            rig.service.supply.note_pack = lambda *_: None
        rig.start(Plan(strategy="cccv", current_a=2.6))
        rig.run_for(after_s)
        rig.world.supply.silent = True
        rig.run_for(5)
        rig.world.catch_up(rig.runtime.now_s() + unattended_s)
        return rig.world.max_cell_v


def deaf(options, family):
    """The supply stops hearing 1 to 120 s into a charge, with no interlock, and is left for half an hour."""
    for follow in (False, True):
        highest_v = []
        for seed in range(options.runs):
            draw = random.Random(seed)
            soc, pack = draw.uniform(0.6, 0.93), draw.choice(("paper", "worn", "matched"))
            scenario = bench(options, family, seed, soc, pack, interlock_wired=False)
            highest_v.append(highest_v_when_deaf(scenario, 120 ** draw.random(), follow=follow))
        over = sum(volts > 4.25 for volts in highest_v)
        yield f"{'following' if follow else 'fixed'} limit: highest {max(highest_v):.4f} V, {over} past 4.25 V"


def main():
    sections = {section.__name__: section for section in (charges, faults, killed, sigkill, deaf)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=sections)
    parser.add_argument("--supply", action="append", choices=SUPPLIES, help="all by default")
    parser.add_argument("--runs", type=int, default=1, help="for each supply; for `faults`, of each fault")
    parser.add_argument("--cells", type=int, default=6)
    parser.add_argument("--soc", type=float, default=0.1, help="where `charges` start")
    parser.add_argument("--delay", type=float, default=0.01, help="the supply's reply time in seconds")
    parser.add_argument("--no-interlock", action="store_true")
    options = parser.parse_args()
    for family in options.supply or SUPPLIES:
        for line in sections[options.section](options, family):
            print(f"{family}: {line}", flush=True)
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main()
