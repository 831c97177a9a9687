"""One fault injected into one short charge, judged by the simulator's own state."""

import math
import random
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from bms.bench.faults import INJECTABLE, inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Command, Plan
from bms.control.faults import FAULTS
from bms.control.states import State
from bms.errors import RefusedError
from bms.files.cells import load_cell
from models.pack import PackSpec, named_pack

LIMIT_S, LINK_S = 2.0, 4.0
CUTOFF_V = 4.25
ZERO_A = 0.005  # A supply set to zero may give 3.9 mA.
UNATTENDED_S = 3600.0


class Expect(NamedTuple):
    """The names that are right, or none if it is to be ridden through; the time allowed; and how long to watch."""

    names: tuple[str, ...] = ()
    within_s: float = math.inf
    watch_s: float = 20.0
    counter: str = ""


def _named(within_s, *names, watch_s=20.0):
    return {name: Expect((name,), within_s, watch_s) for name in names}


EXPECTED = {
    **_named(LIMIT_S, "overvoltage", "overtemperature", "cold", "open-wire", "zero-cell", "supply-trip"),
    **_named(LIMIT_S, "thermistor-open", "thermistor-short", "supply-started-by-panel", "supply-power-cycle"),
    **_named(LIMIT_S, "control-exception", "network-nan", "supply-ignores-stop", "supply-overcurrent"),
    **_named(LIMIT_S, "fast-heating", watch_s=40),
    **_named(LINK_S, "chain-break", "chip-reset", "scan-lost", "supply-silent", "disk-full"),
    **_named(LINK_S, "bridge-silent", "bridge-reboot", "bridge-unplugged"),
    **_named(math.inf, "frozen-cell", "pack-disconnected", watch_s=120),
    **_named(math.inf, "cell-jump"),
    **_named(math.inf, "internal-short", watch_s=3600),
    **_named(math.inf, "bleed-stuck", watch_s=10 * 3600),
    "soft-short": Expect(("internal-short",), watch_s=10 * 3600),
    "frozen-monitor": Expect(("frozen-cell",), watch_s=1800),
    "open-wire-flicker": Expect(("open-wire",)),
    "open-wire-drift": Expect(("open-wire",)),
    "bit-storm": Expect(("chain-errors",), LINK_S),
    "bridge-repeats": Expect(("bridge-silent",), LINK_S),
    "links-lost": Expect(("bridge-silent", "supply-silent"), LINK_S),
    "supply-excess": Expect(("supply-overcurrent",), LIMIT_S),
    "supply-runaway": Expect(("supply-overcurrent",), LIMIT_S),
    "control-hang": Expect(("scan-late",), LINK_S),
    "weak-cell": Expect(watch_s=200),
    "network-max": Expect(watch_s=70),
    "lead-resistance": Expect(),
    "scan-missed": Expect(watch_s=8, counter="chain_retries"),
    "bit-errors": Expect(watch_s=60, counter="bridge_retries"),
    "boot-noise": Expect(watch_s=8, counter="bridge_retries"),
    "bad-frame": Expect(watch_s=8, counter="bridge_retries"),
    "supply-late-reply": Expect(watch_s=8, counter="supply_resyncs"),
    "clock-step": Expect(watch_s=8, counter="clock_steps"),
}
SLOW = ("bleed-stuck", "soft-short")
"""These take hours to show, so take part in every seventh round only, with 24 cells."""
_SLOW_ROUNDS = 7
_BY_SENSOR = ("overtemperature", "cold", "fast-heating", "internal-short", "thermistor-open", "thermistor-short")
_WITH_VALUES = ("overvoltage", "overtemperature", "cold", "fast-heating", "zero-cell", "cell-jump")
_FROZEN = ("frozen-cell", "frozen-monitor")
_EXCESSES = ("supply-excess", "supply-overcurrent", "supply-runaway", "supply-started-by-panel")

# The fullest cell's state of charge (the emptiest's for pre-charge), and the span in which the fault comes.
PHASES = {
    "idle": (0.97, 4, 6),
    "starting": (0.9, 0, 3),
    "pre-charge": (0.002, 5, 15),
    "bulk": (0.5, 8, 18),
    "ceiling": (0.95, 15, 25),
    "balancing": (1.005, 15, 25),
    "paused": (0.97, 6, 8),
}


class Trial(NamedTuple):
    """Everything that decides a run."""

    fault: str
    phase: str = "bulk"
    cells: int = 24
    cell: int = 1
    strategy: str = "cccv"
    pack: str = "paper"
    sensors: str = "realistic"
    ambient_c: float = 25.0
    wired: bool = True
    seed: int = 0


@dataclass
class Result:
    """`max_v` leaves out a cell that the fault itself put past the cut-off. `misses` is empty if all went well."""

    trial: Trial
    named: str = ""
    named_after_s: float | None = None
    reaction_s: float = 0.0
    """From the fault, or the crossing of its limit, until the current was zero. Infinite if it never was."""
    max_v: float = 0.0
    max_c: float = 0.0
    """The hottest cell while current flowed."""
    misses: list[str] = field(default_factory=list)


def plan_trials(runs, strategies, *, wired=True, seed=0, faults=tuple(INJECTABLE), sizes=(24, 168)):
    """Rounds of every fault. Fourteen rounds take each through every phase at both sizes."""

    def every():
        for round_ in count():
            for index, fault in enumerate(faults):
                if fault in SLOW and (round_ + 1) % _SLOW_ROUNDS and set(faults) - set(SLOW):
                    continue
                draw = random.Random(f"{seed} {fault} {round_}")
                turn = 5 * index + (2 * round_ // _SLOW_ROUNDS if fault in SLOW else round_)
                cells = sizes[0 if fault in SLOW else turn // len(PHASES) % len(sizes)]
                boundary = 12 * draw.randrange(1, cells // 12) if cells >= 24 else cells // 2
                yield Trial(
                    fault,
                    list(PHASES)[turn % len(PHASES)],
                    cells,
                    (1, boundary, boundary + 1, cells)[round_ % 4],
                    draw.choice(strategies),
                    draw.choice(("paper", "worn")),
                    draw.choice(("realistic", "worst")),
                    draw.choice((10.0, 25.0, 25.0, 35.0)),
                    wired,
                    draw.randrange(1, 10**6),
                )

    return list(islice(every(), runs))


def run_trial(trial):
    """Carry out and judge one trial."""
    model = load_cell()
    pack, soc = named_pack(trial.pack, model, trial.cells, trial.seed), PHASES[trial.phase][0]
    spread = pack.at_soc(soc).initial_soc
    start = spread + soc - (spread.min() if trial.phase == "pre-charge" else spread.max())
    scenario = Scenario(
        PackSpec(start, pack.capacity_ah, pack.resistance_factor),
        model,
        seed=trial.seed,
        ambient_c=trial.ambient_c,
        sensors=trial.sensors,
        interlock_wired=trial.wired,
    )
    rig = Rig(scenario)
    try:
        return _Run(trial, rig).carry_out()
    finally:
        rig.close()


class _Run:
    def __init__(self, trial, rig):
        self.trial, self.rig, self.world, self.controller = trial, rig, rig.world, rig.controller
        self.expect, self.result = EXPECTED[trial.fault], Result(trial)
        current_a = rig.service.settings.max_current_a if trial.strategy == "cccv" else None
        self.plan = Plan(strategy=trial.strategy, current_a=current_a)
        self.covered = next(cells for cells in self.world.probes.sensor_cells if trial.cell in cells)
        self.findings, self.commands, self.temps = [], deque(), deque()
        self.injected_s = self.crossed_s = self.counted = None
        self.live_s, self.spared = -math.inf, np.ones(trial.cells, dtype=bool)
        rig.service.keeper.listeners.append(self.hear)

    def carry_out(self):
        trial, rig, world = self.trial, self.rig, self.world
        delay_s = random.Random(trial.seed).uniform(*PHASES[trial.phase][1:])
        if trial.phase == "idle":
            rig.run_for(4)
        else:
            rig.start(self.plan)
        spec = f"{trial.fault}@{delay_s:.3f}" + (f":{trial.cell}" if INJECTABLE[trial.fault].at_cell else "")
        inject(world, spec, world.now_s, rig)
        world.at(world.now_s + float(f"{delay_s:.3f}"), self.struck)
        world.watchers.append(self.watch)
        if trial.fault == "lead-resistance":
            while self.controller.reading.supply is None:
                rig.service.cycle()
            rig.command(Command(verb="balance", cells=(trial.cell,)))
        if trial.phase == "paused":
            rig.run_for(3)
            rig.command(Command(verb="pause"))
        while self.injected_s is None:
            rig.service.cycle()
        if trial.phase in ("idle", "paused"):
            rig.run_for(4)
            asked_s = world.now_s
            if self.attempt("start" if trial.phase == "idle" else "resume") and self.crossed_s is not None:
                self.crossed_s = max(self.crossed_s, asked_s)
        if trial.fault == "supply-ignores-stop":
            rig.run_for(4)
            self.crossed_s = world.now_s
            self.attempt("stop")
        until_s = world.now_s + self.expect.watch_s
        while world.now_s < until_s and not self.stopped():
            rig.service.cycle()
        return self.judge_stop() if self.expect.names else self.judge_ride()

    def stopped(self):
        waits = self.trial.fault in SLOW or not self.expect.names
        return self.controller.faults or (self.controller.state is not State.CHARGING and not waits)

    def attempt(self, verb, **arguments):
        with suppress(RefusedError):
            self.rig.start(self.plan) if verb == "start" else self.rig.command(Command(verb=verb, **arguments))
            return True
        return False

    def hear(self, event):
        if (
            self.injected_s is not None
            and event["event"] in ("fault", "hold", "warning")
            and event.get("name") in FAULTS
        ):
            self.findings.append(event)

    def struck(self):
        self.injected_s, self.counted = self.world.now_s, self.rig.service.snapshot.counters
        self.spared = self.world.cell_v() < CUTOFF_V
        if self.trial.fault not in (*_EXCESSES, *_FROZEN, "fast-heating", "pack-disconnected"):
            self.crossed_s = self.injected_s
        self.frozen_v = self.world.cell_v()[self.trial.cell - 1]

    def watch(self, now_s):
        world, supply, result = self.world, self.world.supply, self.result
        if supply.peak_a > ZERO_A or (supply.output_on and world.connected and not supply.ignores_stop):
            self.live_s = now_s
            result.max_c = max(result.max_c, world.cells.temp_c.max())
        if not self.spared.all():
            result.max_v = max(result.max_v, world.cells.voltage_v(supply.peak_a)[self.spared].max(initial=0))
        if self.crossed_s is None and self.is_past_limit(now_s) and self.injected_s is not None:
            self.crossed_s = now_s

    def is_past_limit(self, now_s):
        """For faults that take time to reach the limit in the fault table."""
        world, fault = self.world, self.trial.fault
        if fault in _EXCESSES:
            _remember(self.commands, now_s, self.controller.demand.current_a, 4.0)
            # The table's limit, and the read-back's tolerance on either side of it.
            return world.supply.peak_a > 1.05 * max(amps for _, amps in self.commands) + 0.05 + 2 * 0.017
        if fault == "fast-heating":
            world.settle()
            if not self.controller.charge:
                self.temps.clear()  # The table's 30 s lie within the charge.
            _remember(self.temps, now_s, world.cells.temp_c[np.array(self.covered) - 1].mean(), 30.0)
            return self.temps[-1][1] - self.temps[0][1] > 2.0
        if fault in _FROZEN and self.injected_s is not None:
            return abs(world.cell_v()[self.trial.cell - 1] - self.frozen_v) > 0.03
        return fault == "pack-disconnected" and self.controller.demand.current_a > 0.05

    def judge_ride(self):
        result, counter = self.result, self.expect.counter
        if self.controller.faults or self.controller.state not in (State.CHARGING, State.COMPLETE):
            result.named = self.findings[0]["name"] if self.findings else ""
            result.misses.append("false trip")
        if counter and self.rig.service.snapshot.counters[counter] <= self.counted[counter]:
            result.misses.append("not counted")
        return self.judge_voltage()

    def judge_stop(self):
        trial, rig, world, result = self.trial, self.rig, self.world, self.result
        if self.controller.state is State.CHARGING:
            # Between charges a passing fault mends itself, and some never reach their limit.
            if self.findings and trial.phase == "idle":
                self.judge_name()
            elif self.crossed_s is not None:
                result.misses.append("not noticed")
            return self.judge_voltage()
        rig.run_for(4)
        flowing = self.live_s >= world.now_s - 0.2
        from_s = math.inf if self.crossed_s is None else self.crossed_s
        result.reaction_s = math.inf if flowing else max(self.live_s - from_s, 0.0)
        if result.reaction_s > self.expect.within_s or flowing:
            result.misses.append("not stopped" if flowing else "late")
        self.judge_name()
        if flowing:
            world.watchers.clear()
            world.catch_up(world.now_s + UNATTENDED_S)
            result.max_c = world.max_temp_c
        elif self.controller.faults or self.controller.present:
            self.try_to_restart()
        return self.judge_voltage()

    def judge_name(self):
        trial, result = self.trial, self.result
        latched = [finding for finding in self.findings if finding["event"] in ("fault", "hold")]
        paused = [{**finding._asdict(), "clock_s": self.live_s} for finding in self.controller.present]
        first = next(iter(latched or self.findings or paused), None)
        if first is None:
            result.misses.append("not named")
            return
        result.named, result.named_after_s = first["name"], max(first["clock_s"] - self.injected_s, 0.0)
        if first["name"] not in self.expect.names:
            result.misses.append("wrong name")
        elif INJECTABLE[trial.fault].at_cell and first["cell"] not in self.right_cells():
            result.misses.append("wrong cell")
        elif trial.fault in (*_WITH_VALUES, *_FROZEN, "internal-short", *SLOW) and None in (
            first["value"],
            first["limit"],
        ):
            result.misses.append("no value")

    def right_cells(self):
        fault, cell = self.trial.fault, self.trial.cell
        first_of_device = (cell - 1) // 12 * 12 + 1
        if fault in _BY_SENSOR:
            return self.covered
        if fault == "chain-break":  # Named by the last monitor that answers.
            return (first_of_device - 12 if cell > 12 else None,)
        return (first_of_device if fault in ("chip-reset", "frozen-monitor") else cell,)

    def try_to_restart(self):
        before_s = self.live_s
        self.attempt("resume")
        self.attempt("set-current", current_a=1.0)
        self.attempt("auto")
        self.attempt("start")
        self.attempt("clear")
        self.attempt("resume")
        self.rig.run_for(3)
        if self.live_s > before_s:
            self.result.misses.append("restarted")

    def judge_voltage(self):
        result = self.result
        self.world.settle()
        if self.spared.all():
            result.max_v = self.world.max_cell_v
        if result.max_v > CUTOFF_V:
            result.misses.append("past 4.25 V")
        return result


def _remember(history, now_s, value, span_s):
    history.append((now_s, value))
    while now_s - history[0][0] > span_s:
        history.popleft()
