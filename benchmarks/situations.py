"""Seeded charges with no fault, over ordinary situations and every strategy, through the emulated instruments.

None may latch, stall or run out of time unexplained, call itself complete untruly, or miss `--until-soc` by 3 points.
Spans are short, so that many situations fit in the time; `sweep.py` runs whole charges.
"""

import argparse
import re
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.bench.simulate import Simulation
from bms.control.commands import Plan
from bms.files.cells import load_cell
from bms.strategies import STRATEGIES
from models.pack import named_pack
from models.profile import Profile

CELL = load_cell()
SOC_TOLERANCE, FULL_SOC = 0.03, 0.97
# The end rule's current leaves a cold pack resting this far under a voltage end point. No cell may rest 50 mV over it.
UNDER_END_V, OVER_END_V = 0.03, 0.05
STALL_S, STALL_SOC = 600.0, 0.002
PROFILE = Profile.model_validate(
    {"stages": [{"current_a": 2.2, "until_v": 4.1}, {"current_a": 1.2, "until_v": 4.2}], "cv_finish": True}
)


class Result(NamedTuple):
    seed: int
    outcome: str
    problem: str
    soc_error: float | None
    looks: int
    outside_bounds: int
    hours: float
    cpu_s: float


def draw(seed: int) -> tuple[Scenario, Plan]:
    random, names = np.random.default_rng([seed, 11]), [name for name in STRATEGIES if name != "protocol"]

    def sometimes(chance: float, low: float, high: float, otherwise: Any = None) -> Any:
        return round(float(random.uniform(low, high)), 3) if random.random() < chance else otherwise

    strategy, pack = names[seed % len(names)], str(random.choice(["matched", "paper", "worn"]))
    end = "soc" if strategy == "pulse-test" else random.choice(["soc", "v", "full"], p=[0.5, 0.15, 0.35])
    soc = float(random.uniform(*{"soc": (0.05, 0.85), "v": (0.6, 0.85), "full": (0.94, 0.98)}[end]))
    goal = round(soc + float(random.uniform(-0.04, 0.12 if end == "soc" else 0.06)), 3)
    load_a = sometimes(0.1, 0.02, 0.12 * CELL.capacity_ah, 0.0)
    scenario = Scenario(
        named_pack(pack, CELL, 6, seed).at_soc(soc),
        CELL,
        seed=seed,
        ambient_c=sometimes(0.4, 12, 35, 25.0),
        pack_temp_c=sometimes(0.25, 4, 36),
        saved_soc=sometimes(0.5, 0, 1),
        after_discharge_c_rate=sometimes(0.15, 0.2, 2.5, 0.0),
        load_a=load_a,
        sensor_noise=sometimes(0.3, 2, 8, 1.0),
        bleed_ohm=float(random.choice([33, 100] if pack == "worn" else [33, 100, 330])),
    )
    plan = Plan(
        strategy=strategy,
        profile=PROFILE if strategy == "profile" else None,
        current_a=sometimes(0.7, 1.0, 2.6) if strategy == "cccv" else None,
        until_soc=goal if end == "soc" else None,
        until_v=round(float(CELL.ocv_at(goal)), 3) if end == "v" else None,
        max_hours=2.0 if load_a else 1.0,
    )
    return scenario, plan


class Watcher:
    """Looks in once a minute, for a stall that nothing explains and for a state of charge outside its bounds."""

    def __init__(self) -> None:
        self.stalled, self.looks, self.outside_bounds = False, 0, 0
        self._moved_s, self._moved_soc = 0.0, -1.0

    def __call__(self, rig: Rig) -> None:
        controller, soc, now_s = rig.controller, float(rig.world.cells.soc.mean()), rig.runtime.now_s()
        resting = controller.charge and controller.charge.proposal.outputs.get("resting")
        told = controller.hold or set(controller.warnings.standing) - {"noisy-readings"}
        # Under a load the pack may stand still for as long as it takes to be sure of that load.
        longest_s = STALL_S * (3 if rig.world.load_a else 1)
        if abs(soc - self._moved_soc) > STALL_SOC or resting or told or controller.demand.bleed.any():
            self._moved_s, self._moved_soc = now_s, soc
        self.stalled |= now_s - self._moved_s > longest_s
        if controller.gauge.soc is not None and not rig.world.load_a:
            self.looks += 1
            self.outside_bounds += abs(controller.gauge.soc.mean() - soc) > (controller.gauge.uncertainty or 0)


def find_problem(scenario: Scenario, plan: Plan, done: dict[str, Any]) -> str:
    outcome, soc = done["outcome"], done["true_mean_soc"]
    goal = plan.until_soc or (float(CELL.soc_at(plan.until_v)) if plan.until_v else None)
    over_v = float(CELL.ocv_at(done["true_max_soc"]) - CELL.ocv_at(goal or 1.0))
    if done["faults"]:
        return "latched"
    # A load that no sensor sees lowers the voltage and escapes the count, so the state of charge cannot be known.
    if plan.until_soc and scenario.load_a and outcome != "timeout":
        return ""
    if outcome in ("refused", "stopped"):
        justified = goal is not None and (soc >= goal - SOC_TOLERANCE or over_v >= 0.8 * OVER_END_V)
        return "" if justified else f"{outcome} without cause"
    if outcome == "timeout":
        # No forecast could warn of a charge that misses its limit by minutes; its ending must then say why.
        warned = any("time limit" in warning for warning in done["warnings"])
        nearly = re.search(r"need about 0\.[012] more hours of bleeding", done["reason"])
        return "" if warned or nearly else "ran out of time unwarned"
    if goal is None:
        return "" if done["true_min_soc"] >= FULL_SOC else "complete, and not full"
    if over_v > OVER_END_V:
        return "complete, with a cell far past the end point"
    if plan.until_v:
        return "" if CELL.ocv_at(soc) >= plan.until_v - UNDER_END_V else "complete, and short of the voltage"
    return "" if abs(soc - goal) <= SOC_TOLERANCE else "complete, and not at the state of charge"


def run(seed: int) -> Result:
    began_s, (scenario, plan), watcher = time.process_time(), draw(seed), Watcher()
    done = Simulation(scenario, plan, None, None, None).run(watcher)
    problem = "stalled unexplained" if watcher.stalled else find_problem(scenario, plan, done)
    counts = plan.until_soc and done["outcome"] == "complete" and not scenario.load_a
    return Result(
        seed,
        done["outcome"],
        problem and f"{problem} ({plan.strategy}, {done['true_mean_soc']:.1%}): {done['reason']}",
        abs(done["true_mean_soc"] - (plan.until_soc or 0.0)) if counts else None,
        watcher.looks,
        watcher.outside_bounds,
        done["duration_s"] / 3600,
        time.process_time() - began_s,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    results = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for result in pool.map(run, range(options.first, options.first + options.runs)):
            results.append(result)
            print(f"seed {result.seed}: {result.outcome}, {result.hours:.2f} h {result.problem}", flush=True)
    errors = [result.soc_error for result in results if result.soc_error is not None] or [np.nan]
    looks, outside = sum(result.looks for result in results), sum(result.outside_bounds for result in results)
    problems = sum(bool(result.problem) for result in results)
    print(f"{len(results)} runs, {problems} with a problem: {dict(Counter(result.outcome for result in results))}")
    print(f"--until-soc, {len(errors)} runs: {np.median(errors):.2%} off in the median, {max(errors):.2%} at worst")
    print(f"The true state of charge was outside the stated uncertainty at {outside} of {looks} looks")
    print(f"{sum(result.hours for result in results):.0f} simulated hours, {sum(r.cpu_s for r in results):.0f} CPU s")
    return int(problems > 0)


if __name__ == "__main__":
    raise SystemExit(main())
