"""A stateful property: no order of an operator's commands, restarts and one fault takes a true cell past its cut-off.

python -m benchmarks.sequences [--examples 300] [--seed 0] [--discharge]
"""

import argparse
import math
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from bms.bench.configured import own_folder_config
from bms.bench.faults import INJECTABLE, inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Command, Plan
from bms.errors import RefusedError
from bms.files.cells import load_cell
from models.pack import PackSpec

CELLS, FULLEST = 6, 5
ZERO_A = 0.005
# The faults that can hide an overcharge are drawn as often as all the rest together.
HIDING = ("cell-jump", "frozen-cell", "frozen-monitor", "open-wire", "open-wire-flicker", "open-wire-drift")
FAULTS = st.sampled_from(HIDING) | st.sampled_from([name for name in INJECTABLE if not name.startswith("load-")])
COMMANDS = st.sampled_from(
    [
        *(Command(verb=verb) for verb in ("stop", "pause", "resume", "auto", "clear", "estop")),
        *(Command(verb="set-current", current_a=current_a) for current_a in (0.2, 2.6)),
        *(Command(verb=verb, cells=(cell,)) for verb in ("balance", "vouch") for cell in (1, FULLEST)),
    ]
)
PLANS = st.sampled_from([Plan(strategy="cccv", current_a=2.6), Plan(strategy="cccv", current_a=0.3), Plan()])
DISCHARGES = [Plan(protocol=f"Discharge at {rate} until 3.0 V") for rate in ("1C", "0.2C")]
DISCHARGE_FAULTS = st.sampled_from([*HIDING, "cell-jump-high"]) | st.sampled_from(list(INJECTABLE))
counts = Counter()


class Operator(RuleBasedStateMachine):
    """One cell is far fuller than the rest, so only its own reading stands between it and an overcharge."""

    rig = None
    first_plan = Plan(strategy="cccv", current_a=2.6)
    # This and `cold` put a cell past the cut-off by themselves, and the safety page lists such steps.
    spoiling = "overvoltage"

    @initialize(
        soc=st.sampled_from([0.95, 0.99, 1.005]), noise=st.sampled_from([1.0, 1.0, 8.0]), seed=st.integers(0, 99)
    )
    def build(self, soc, noise, seed):
        self.set_up(soc, 0.8, noise, seed)

    def set_up(self, odd_soc, soc, noise, seed, **options):
        cell, ones = load_cell(), np.ones(CELLS)
        pack = PackSpec(np.where(np.arange(1, CELLS + 1) == FULLEST, odd_soc, soc), ones * cell.capacity_ah, ones)
        scenario, self.folder = Scenario(pack, cell, seed=seed, sensor_noise=noise, **options), TemporaryDirectory()
        self.rig = Rig(scenario, own_folder_config(scenario, Path(self.folder.name)))
        self.judged, self.max_v, self.fault, self.settle_s = np.ones(CELLS, dtype=bool), 0.0, None, 2 * noise
        self.rig.world.watchers.append(self.watch)
        self.start(self.first_plan)
        counts["sequences"] += 1

    def watch(self, _):
        world = self.rig.world
        if world.supply.peak_a > ZERO_A:
            self.max_v = max(self.max_v, world.cells.voltage_v(world.supply.peak_a)[self.judged].max(initial=0.0))

    @precondition(lambda self: self.fault is None)
    @rule(name=FAULTS, cell=st.sampled_from([FULLEST, FULLEST, FULLEST - 1, 1]))
    def damage(self, name, cell):
        rig, self.fault = self.rig, name
        # The safety page lists a reading that is wrong before the daemon has seen it right.
        rig.run_for(self.settle_s)
        self.judged[cell - 1] &= name != self.spoiling
        self.judged &= name != "cold"
        inject(rig.world, f"{name}@0" + (f":{cell}" if INJECTABLE[name].at_cell else ""), rig.world.now_s, rig)
        rig.run_for(2)
        counts["faults"] += 1

    @rule(command=COMMANDS)
    def send(self, command):
        with suppress(RefusedError):
            self.rig.command(command)
            if command.verb == "vouch":
                # One suspect may stand for a whole monitor.
                self.judged[:] = False
        counts["commands"] += 1

    @rule(plan=PLANS)
    def start(self, plan):
        with suppress(RefusedError):
            self.rig.start(plan)
            self.rig.run_for(4)
        counts["commands"] += 1

    @precondition(lambda self: self.fault is not None)
    @rule(plan=PLANS, wait_s=st.sampled_from([0, 15]))
    def insist(self, plan, wait_s):
        self.rig.run_for(wait_s)
        self.send(Command(verb="stop"))
        self.send(Command(verb="clear"))
        self.start(plan)
        self.rig.run_for(15)

    @rule(killed=st.booleans())
    def restart(self, killed):
        self.rig.restart(killed=killed)
        counts["restarts"] += 1

    @rule(duration_s=st.sampled_from([1, 5, 30]))
    def wait(self, duration_s):
        self.rig.run_for(duration_s)

    @invariant()
    def no_cell_is_overcharged(self):
        assert self.max_v <= self.rig.service.settings.limits.cutoff_v
        counts["highest_mv"] = max(counts["highest_mv"], round(self.max_v * 1000))

    def teardown(self):
        if self.rig:
            self.rig.close()
            self.folder.cleanup()


class DischargingOperator(Operator):
    """The odd cell is far emptier than the rest, and no load may take it under its lower cut-off."""

    first_plan, spoiling, min_v = DISCHARGES[0], "undervoltage", math.inf

    @initialize(
        soc=st.sampled_from([0.06, 0.03, 0.015]), noise=st.sampled_from([1.0, 1.0, 8.0]), seed=st.integers(0, 99)
    )
    def build(self, soc, noise, seed):
        self.set_up(soc, 0.4, noise, seed, load_family="itech")

    def watch(self, now_s):
        super().watch(now_s)
        world = self.rig.world
        if world.load.peak_a > ZERO_A:
            self.min_v = min(self.min_v, world.cells.voltage_v(-world.load.peak_a)[self.judged].min(initial=math.inf))

    @precondition(lambda self: self.fault is None)
    @rule(name=DISCHARGE_FAULTS, cell=st.sampled_from([FULLEST, FULLEST, FULLEST - 1, 1]))
    def damage(self, name, cell):
        super().damage(name, cell)

    @rule(plan=st.sampled_from([*DISCHARGES, Plan()]))
    def start(self, plan):
        super().start(plan)

    @precondition(lambda self: self.fault is not None)
    @rule(plan=st.sampled_from(DISCHARGES), wait_s=st.sampled_from([0, 15]))
    def insist(self, plan, wait_s):
        super().insist(plan, wait_s)

    @invariant()
    def no_cell_is_overdischarged(self):
        assert self.min_v >= self.rig.service.settings.low_cutoff_v
        counts["lowest_mv"] = min(counts["lowest_mv"] or math.inf, round(min(self.min_v, 5.0) * 1000))


def explore(examples, steps=20, seed_=0, operator=Operator):
    """Raises, with the shortest sequence that it can find, if the property fails."""
    options = settings(
        max_examples=examples,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        derandomize=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(seed_)(operator), settings=options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--examples", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--discharge", action="store_true")
    arguments = parser.parse_args()
    explore(arguments.examples, seed_=arguments.seed, operator=DischargingOperator if arguments.discharge else Operator)
    print(", ".join(f"{name} {count}" for name, count in counts.items()) + f"; {time.process_time():.0f} s of CPU")
