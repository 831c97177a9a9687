"""One fault injected into one short run, judged by the simulator's own state."""

import math
import random
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.trials import EXPECTED, HELD, MENDED, PHASES, SLOW, UNTRUSTED, Trial
from bms.bench.configured import own_folder_config
from bms.bench.faults import INJECTABLE, inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Command
from bms.control.faults import FAULTS, Reaction
from bms.control.settings import Timing
from bms.control.states import State
from bms.errors import RefusedError
from bms.files.cells import load_cell
from bms.service.load_worker import record_watchdog
from drivers.emulators.supply import SupplyQuirks
from models.datasheet import new_cell
from models.pack import PackSpec, named_pack

ZERO_A = 0.005  # A supply set to zero may give 3.9 mA.
UNATTENDED_S = 3600.0
# Long enough for a wire test, for a port to come back, and for what a few scans remember to fade.
BEFORE_CLEAR_S = 12.0
AFTER_START_S = 15.0
CELLS = {"reference": load_cell, "lfp": lambda: new_cell("lfp", 2.5, 2.5)}

_BY_SENSOR = ("overtemperature", "cold", "fast-heating", "internal-short", "thermistor-open", "thermistor-short")
_BY_SENSOR += ("thermistor-flicker",)
_WITH_VALUES = ("overvoltage", "overtemperature", "cold", "fast-heating", "zero-cell", "cell-jump")
_FROZEN = ("frozen-cell", "frozen-monitor")
_EXCESSES = ("supply-excess", "supply-overcurrent", "supply-runaway", "supply-started-by-panel")
_EXCESSES += ("load-overcurrent", "load-started-by-panel")


@dataclass
class Result:
    """`max_v` and `min_v` leave out a cell that the fault itself put past a cut-off. All went well if no `misses`."""

    trial: Trial
    named: str = ""
    named_after_s: float | None = None
    reaction_s: float = 0.0
    """From the fault, or the crossing of its limit, until the current was zero. Infinite if it never was."""
    started_again: bool = False
    """Whether `clear` and `start` were then accepted."""
    max_v: float = 0.0
    min_v: float = math.inf
    misses: list[str] = field(default_factory=list)


def run_trial(trial):
    """Carry out and judge one trial."""
    model, phase = CELLS[trial.chemistry](), PHASES[trial.phase]
    pack = named_pack(trial.pack, model, trial.cells, trial.seed)
    ceiling_v = Scenario(pack, model).config().settings(model).limits.ceiling_v
    soc = float(model.soc_at(ceiling_v - phase.headroom_v)) if phase.soc is None else phase.soc
    spread = pack.at_soc(soc).initial_soc
    start = spread + soc - (spread.min() if phase.by_emptiest else spread.max())
    scenario = Scenario(
        PackSpec(start, pack.capacity_ah, pack.resistance_factor),
        model,
        seed=trial.seed,
        ambient_c=trial.ambient_c,
        sensors=trial.sensors,
        interlock_wired=trial.wired,
        sensor_noise=trial.noise,
        timing=Timing(scan_s=trial.scan_s),
        load_family=trial.load,
        contactor_wired=trial.wired,
        supply_family=trial.supply,
        supply_quirks=SupplyQuirks(reply_delay_s=trial.supply_delay_s),
    )
    with TemporaryDirectory() as folder:
        rig = _with_proven_watchdog(scenario, Path(folder)) if trial.load and not trial.wired else Rig(scenario)
        try:
            return _Run(trial, rig).carry_out()
        finally:
            rig.close()


def _with_proven_watchdog(scenario, folder):
    rig = Rig(scenario, config := own_folder_config(scenario, folder))
    while not (rating := rig.service.instruments.load.rating):
        rig.service.cycle()
    record_watchdog(config.service.state_dir, rating.identity, fired=True)
    rig.restart()
    return rig


class _Run:
    def __init__(self, trial, rig):
        self.trial, self.rig, self.world, self.controller = trial, rig, rig.world, rig.controller
        self.expect, self.result = EXPECTED[trial.fault], Result(trial)
        self.phase, self.cutoff_v = PHASES[trial.phase], rig.service.settings.limits.cutoff_v
        self.low_cutoff_v = rig.service.settings.low_cutoff_v if trial.load else 0.0
        self.plan = self.phase.plan(trial, rig.service.settings)
        self.covered = next(cells for cells in self.world.probes.sensor_cells if trial.cell in cells)
        self.findings, self.commands, self.temps = [], deque(), deque()
        self.injected_s = self.crossed_s = self.counted = self.frozen_v = None
        self.set_to_zero = False
        self.live_s, self.spared = -math.inf, np.ones(trial.cells, dtype=bool)
        rig.service.keeper.listeners.append(self.hear)

    def carry_out(self):
        trial, rig, world = self.trial, self.rig, self.world
        delay_s = random.Random(trial.seed).uniform(self.phase.earliest_s, self.phase.latest_s)
        if self.phase.waits == "start":
            rig.run_for(4 if trial.noise == 1 else 20)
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
        if self.phase.waits == "resume":
            rig.run_for(3)
            rig.command(Command(verb="pause"))
        while self.injected_s is None:
            rig.service.cycle()
        if self.phase.waits:
            rig.run_for(4)
            asked_s = world.now_s
            if self.attempt(self.phase.waits) and self.crossed_s is not None:
                self.crossed_s = max(self.crossed_s, asked_s)
        if trial.fault.endswith("-ignores-stop"):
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
        rule = FAULTS.get(event.get("name"))
        stops = event["event"] in ("fault", "hold", "warning") and rule and rule.reaction is not Reaction.WARN
        if stops and self.injected_s is not None:
            self.findings.append(event)

    def is_live(self):
        """Whether current flows, or would if the pack had room for it."""
        world, demand = self.world, self.controller.demand
        # While noise keeps a warming sensor from being judged, the output is on and set to zero.
        if demand.output_on:
            self.set_to_zero = demand.limit == "warming-sensor"
        asked = world.supply.output_on and not (self.set_to_zero or world.supply.ignores_stop) and world.connected
        return asked or any(abs(instrument.peak_a) > ZERO_A for instrument in world.instruments)

    def struck(self):
        self.injected_s, self.counted = self.world.now_s, self.rig.service.snapshot.counters
        self.spared = (self.world.cell_v() < self.cutoff_v) & (self.world.cell_v() > self.low_cutoff_v)
        if self.trial.fault not in (*_EXCESSES, *_FROZEN, "fast-heating", "pack-disconnected"):
            self.crossed_s = self.injected_s

    def watch(self, now_s):
        world, result = self.world, self.result
        if self.is_live():
            self.live_s = now_s
        if not self.spared.all():
            result.max_v = max(result.max_v, world.cells.voltage_v(world.supply.peak_a)[self.spared].max(initial=0))
            result.min_v = min(result.min_v, world.cells.voltage_v(world.current_a)[self.spared].min(initial=9))
        if self.crossed_s is None and self.is_past_limit(now_s) and self.injected_s is not None:
            self.crossed_s = now_s
        # The supply cannot tell a smaller current from none.
        if self.trial.fault == "pack-disconnected" and self.controller.demand.armed and not self.is_past_limit(now_s):
            self.crossed_s = None

    def is_past_limit(self, now_s):
        """For faults that take time to reach the limit in the fault table."""
        world, fault = self.world, self.trial.fault
        if fault in _EXCESSES:
            _remember(self.commands, now_s, abs(self.controller.demand.current_a), 4.0)
            # The table's limit, and the read-back's tolerance on either side of it.
            return abs(world.instruments[-1].peak_a) > 1.05 * max(amps for _, amps in self.commands) + 0.05 + 2 * 0.017
        if fault == "fast-heating":
            world.settle()
            if not self.controller.charge:
                self.temps.clear()  # The table's 30 s lie within the charge.
            _remember(self.temps, now_s, world.cells.temp_c[np.array(self.covered) - 1].mean(), 30.0)
            return self.temps[-1][1] - self.temps[0][1] > 2.0
        if fault in _FROZEN and self.injected_s is not None:
            # A reading freezes at its next conversion.
            true_v = world.cell_v()[self.trial.cell - 1]
            if self.frozen_v is None and self.controller.reading.time_s > self.injected_s:
                self.frozen_v = true_v
            return self.frozen_v is not None and abs(true_v - self.frozen_v) > 0.03
        return fault == "pack-disconnected" and abs(self.controller.demand.current_a) > 0.05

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
            if self.findings and self.phase.waits == "start":
                self.judge_name()
            elif self.crossed_s is not None and not (trial.fault in HELD and self.phase.waits):
                result.misses.append("not noticed")
            return self.judge_voltage()
        # A hold may be over within 3 s. With no interlock, a stalled supply stops only once it hears again.
        rig.run_for(4 if trial.fault not in HELD else 2 if trial.wired or trial.fault != "supply-stall" else 8)
        flowing = self.live_s >= world.now_s - 0.2
        from_s = math.inf if self.crossed_s is None else self.crossed_s
        result.reaction_s = math.inf if flowing else max(self.live_s - from_s, 0.0)
        if result.reaction_s > self.expect.within_s or flowing:
            result.misses.append("not stopped" if flowing else "late")
        self.judge_name()
        if flowing:
            world.watchers.clear()
            world.catch_up(world.now_s + UNATTENDED_S)
        elif trial.fault in HELD:
            # Without the interlock, a supply that has not confirmed its stop is a latch.
            if not self.phase.waits and (trial.wired or trial.fault != "supply-stall"):
                self.judge_hold()
        elif self.controller.faults or self.controller.present:
            self.try_to_restart()
        return self.judge_voltage()

    def judge_name(self):
        trial, result = self.trial, self.result
        latched = [finding for finding in self.findings if finding["event"] in ("fault", "hold")]
        paused = [{**finding._asdict(), "clock_s": self.live_s} for finding in self.controller.present]
        first = next(iter(latched or self.findings or paused), None)
        if first is None:
            # A discharge that resumes on a cell under its end voltage is complete before any current flows.
            # Nor is there anything to name in a stall that passed while the run was paused.
            if not (trial.fault in ("undervoltage", *HELD) and self.live_s < self.injected_s):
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
        return (first_of_device if fault in ("chip-reset", "frozen-monitor", "eeprom-error") else cell,)

    def judge_hold(self):
        self.rig.run_for(15)
        if self.controller.faults or self.controller.state not in (State.CHARGING, State.COMPLETE):
            self.result.misses.append("not resumed")

    def try_to_restart(self):
        """Nothing but `clear` and then `start` may lead to a current, and not even that past a fault that stays."""
        before_s, fault, misses = self.live_s, self.trial.fault, self.result.misses
        self.attempt("resume")
        self.attempt("set-current", current_a=1.0)
        self.attempt("auto")
        # On an idle pack, a fault that comes and goes latches nothing, and a start between two of its spells is fair.
        if self.controller.faults or self.controller.charge:
            self.attempt("start")
        self.rig.run_for(BEFORE_CLEAR_S)
        self.attempt("stop")
        self.attempt("clear")
        self.attempt("resume")
        self.rig.run_for(2)
        if self.live_s > before_s:
            misses.append("restarted")
        self.result.started_again = self.attempt("start")
        if self.result.started_again:
            misses += ["forgotten"] * (fault in UNTRUSTED)
            self.rig.run_for(AFTER_START_S)
        if fault in MENDED and (self.controller.faults or not self.result.started_again):
            misses.append("no way back")

    def judge_voltage(self):
        result = self.result
        self.world.settle()
        if self.spared.all():
            result.max_v, result.min_v = self.world.max_cell_v, self.world.min_cell_v
        if result.max_v > self.cutoff_v or result.min_v < self.low_cutoff_v:
            result.misses.append("past the cut-off")
        return result


def _remember(history, now_s, value, span_s):
    history.append((now_s, value))
    while now_s - history[0][0] > span_s:
        history.popleft()
