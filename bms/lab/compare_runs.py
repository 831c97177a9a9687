"""Charging the same packs by several strategies, and by an ideal controller."""

import multiprocessing
import signal
import tempfile
from collections.abc import Generator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms.bench.plant import parameter_set
from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.bench.world import channel_offsets_v
from bms.control.commands import Plan
from bms.control.settings import Settings
from bms.strategies import STRATEGIES, build_strategy, gather_files
from models.base import Floats
from models.dynamics import Cells
from models.estimation.outlook import Goal
from models.estimation.policy import Choice, plain_rule
from models.pack import PackSpec
from models.training.adaptive_loop import Batch, charge_batch

IDEAL = "ideal"
TUNED = "cccv-tuned"
AGAIN = " + memory"

_TUNING_LEVELS = 40
_TUNING_HOURS = 4.0
_NO_CAP_K = 1000.0


class Row(NamedTuple):
    """One charge, in figures from the simulator's own state."""

    name: str
    seed: int
    outcome: str
    hours: float
    rise_k: float
    charge_ah: float
    min_soc: float
    spread_soc: float
    least_anode_mv: float | None = None


class Job(NamedTuple):
    """One contender on one pack. `plan` carries the options of the whole comparison."""

    name: str
    scenario: Scenario
    plan: Plan
    weights: Path | None = None


def _plan_for(job: Job, current_a: float | None = None) -> Plan:
    """The job's plan, with only the options that its strategy takes."""
    strategy = "cccv" if job.name == TUNED else job.name
    options = {option: getattr(job.plan, option) for option in STRATEGIES[strategy].options} | {"current_a": current_a}
    return Plan.model_validate({"strategy": strategy, "max_hours": job.plan.max_hours, **options})


def run_jobs(jobs: Sequence[Job], processes: int) -> Generator[list[Row], None, None]:
    """Each job's rows, in order. A strategy that would refuse does so before any time is spent."""
    for job in {job.name: job for job in jobs if job.name != IDEAL}.values():
        plan = _plan_for(job)
        build_strategy(plan, _settings(job.scenario), gather_files(plan, job.weights))
    # A worker that is ended cannot tidy up after itself.
    with tempfile.TemporaryDirectory(prefix="bms-compare-") as scratch:
        work = partial(_run_job, scratch=scratch)
        if min(processes, len(jobs)) == 1:
            yield from map(work, jobs)
            return
        # Ctrl-C is for the parent, which ends its workers.
        context = multiprocessing.get_context("spawn")
        with context.Pool(min(processes, len(jobs)), signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
            yield from pool.imap(work, jobs)


def _run_job(job: Job, scratch: str) -> list[Row]:
    """A strategy that remembers charges the same starting state twice, the second time with its memory."""
    if job.name == IDEAL:
        return [ideal(job.scenario, job.plan)]
    plan = _plan_for(job, current_for_rise(job.scenario, job.plan) if job.name == TUNED else None)
    names = (job.name, job.name + AGAIN) if STRATEGIES[plan.strategy].remembers else (job.name,)
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        return [charge(name, job.scenario, plan, job.weights, Path(folder, "memory.json")) for name in names]


def charge(name: str, scenario: Scenario, plan: Plan, weights: Path | None, memory: Path | None) -> Row:
    """One charge through the real drivers."""
    result = simulate(scenario, plan, None, weights, memory)
    low, high = result["true_min_soc"], result["true_max_soc"]
    hours, charge_ah = result["duration_s"] / 3600.0, result["true_charge_ah"]
    rise_k, anode_mv = result["max_rise_k"], result.get("true_least_anode_mv")
    return Row(name, scenario.seed, result["outcome"], hours, rise_k, charge_ah, low, high - low, anode_mv)


def ideal(scenario: Scenario, plan: Plan) -> Row:
    """The plain rule, given every cell's true state and every channel's offset, which no real controller has."""
    settings = _settings(scenario)
    max_hours = plan.max_hours or settings.limits.max_hours
    goal = _goal(scenario, plan.max_rise_k or _NO_CAP_K)
    results = charge_batch(_copies(scenario, 1), goal, plain_rule, None, max_hours=max_hours, dt_s=5.0)
    hours, rise_k, charge_ah, min_soc, spread_soc = (float(figure[0]) for figure in results)
    outcome = "complete" if hours <= max_hours else "timeout"
    return Row(IDEAL, scenario.seed, outcome, min(hours, max_hours), rise_k, charge_ah, min_soc, spread_soc)


def current_for_rise(scenario: Scenario, plan: Plan) -> float:
    """The constant current at which this very pack rises by the plan's cap: CC-CV at its best."""
    goal = _goal(scenario, _NO_CAP_K)
    levels_a = np.geomspace(goal.max_a / 20, goal.max_a, _TUNING_LEVELS)
    if scenario.pybamm_set:
        rise_k = _electrochemical_rises_k(scenario, scenario.pybamm_set, goal, levels_a)
    else:
        choice = Choice(levels_a[:, None], np.zeros((_TUNING_LEVELS, len(scenario.pack)), dtype=bool))
        copies = _copies(scenario, _TUNING_LEVELS)
        rise_k = charge_batch(copies, goal, lambda *_: choice, None, max_hours=_TUNING_HOURS).rise_k
    return float(np.interp(plan.max_rise_k or _NO_CAP_K, np.maximum.accumulate(rise_k), levels_a))


def _electrochemical_rises_k(scenario: Scenario, set_name: str, goal: Goal, levels_a: Floats) -> Floats:
    """The rises of the cell with the most resistance for its size, which is the hottest: cells exchange no heat."""
    from models.physics.cccv import charge_each
    from models.physics.cells import PhysicsCells

    pack = scenario.pack
    hottest = np.full(len(levels_a), np.argmax(pack.resistance_factor / pack.capacity_ah))
    copies = PackSpec(pack.initial_soc[hottest], pack.capacity_ah[hottest], pack.resistance_factor[hottest])
    cells = PhysicsCells(parameter_set(set_name), copies, scenario.cell, scenario.ambient_c)
    return charge_each(cells, levels_a, goal.full_v, goal.end_a, _TUNING_HOURS, dt_s=20.0).rise_k


def medians(rows: Sequence[Row]) -> list[dict[str, object]]:
    """A line for each contender: medians over its packs, but the lowest cell and anode of them all."""
    lines: list[dict[str, object]] = []
    for name in dict.fromkeys(row.name for row in rows):
        own = [row for row in rows if row.name == name]
        line = {"name": name, "packs": len(own), "complete": sum(row.outcome == "complete" for row in own)}
        for key in ("hours", "rise_k", "charge_ah", "spread_soc"):
            line[key] = round(float(np.median([getattr(row, key) for row in own])), 4)
        if anodes_mv := [row.least_anode_mv for row in own if row.least_anode_mv is not None]:
            line["least_anode_mv"] = min(anodes_mv)
        lines.append(line | {"min_soc": round(min(row.min_soc for row in own), 4)})
    return lines


def _settings(scenario: Scenario) -> Settings:
    return scenario.config().settings(scenario.cell)


def _goal(scenario: Scenario, max_rise_k: float) -> Goal:
    settings = _settings(scenario)
    return Goal(
        cell=scenario.true_cell or scenario.cell,
        max_rise_k=max_rise_k,
        max_a=settings.max_current_a,
        end_a=settings.end_current_a,
        bleed_ohm=settings.bleed_ohm,
        full_v=settings.full_v,
        band_v=settings.end.band_v,
    )


def _copies(scenario: Scenario, count: int) -> Batch:
    pack = scenario.pack
    soc = np.tile(pack.initial_soc, (count, 1))
    cells = Cells(
        scenario.true_cell or scenario.cell,
        soc,
        capacity_ah=pack.capacity_ah,
        resistance_factor=pack.resistance_factor,
        ambient_c=scenario.ambient_c,
    )
    # The end rule is judged on readings, so the bench's offsets move the end for the ideal controller too.
    return Batch(cells, np.tile(channel_offsets_v(scenario), (count, 1)))
