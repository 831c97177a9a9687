"""A whole charge on the virtual bench, with whatever its operator does meanwhile."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from bms.bench.faults import inject, parse
from bms.bench.operator import Operator
from bms.bench.plant import Plant
from bms.bench.rig import Rig
from bms.bench.scenario import USUAL_LOAD, Scenario
from bms.bench.world import World
from bms.control.commands import Plan
from bms.control.controller import Event
from bms.control.protocols.schedule import estimate, first_discharge, schedule_for
from bms.control.states import Outcome, State
from bms.errors import InputError, RefusedError
from bms.service.run_keeper import TAIL_S
from models.ranges import outside_fit

REFUSED = "refused"
_PROGRESS_SCANS = 60

Progress = Callable[[Rig], bool | None]


def simulate(
    scenario: Scenario,
    plan: Plan,
    out: Path | None = None,
    weights: Path | None = None,
    memory: Path | None = None,
    progress: Progress = lambda _: None,
) -> dict[str, Any]:
    """Charge, and return the summary of the last run. `out` is the run directory, if one is wanted.

    A refused start raises, unless the scenario has commands to go on with.
    `progress` is called now and then, and stops the simulation by returning True.
    """
    summary = Simulation(scenario, plan, out, weights, memory).run(progress)
    if summary["outcome"] == REFUSED and not scenario.commands:
        raise RefusedError(summary["reason"])
    return summary


class Simulation:
    """Goes on until the last command has been answered, and no run or manual bleed is open."""

    def __init__(
        self, scenario: Scenario, plan: Plan, out: Path | None, weights: Path | None, memory: Path | None
    ) -> None:
        self._added_load = scenario.load_family is None and _needs_load(scenario, plan)
        if self._added_load:
            scenario = replace(scenario, load_family=USUAL_LOAD)
        self._scenario, self._plan, self._out = scenario, plan, out
        self._injections = [parse(spec, len(scenario.pack)) for spec in scenario.faults]
        # An injected fault may be the disk's, which must show as soon as it would in a daemon.
        self._rig = Rig(scenario, watched=bool(scenario.faults))
        self._operator = Operator(self._rig, plan, out, weights, memory)
        self._rig.service.keeper.listeners.append(self._on_event)
        self._zero_s: float | None = None
        self._last_run: object = None
        self._steps: list[dict[str, Any]] = []
        self._before_run_ah = self._least_a = self._peak_a = 0.0

    def run(self, progress: Progress) -> dict[str, Any]:
        """The summary. Its outcome is `refused` if no run ever started."""
        rig, operator, controller = self._rig, self._operator, self._rig.controller
        try:
            operator.start()
            zero_s = self._start_clock(rig.runtime.now_s())
            scans = 0
            while operator.unanswered or controller.charge or self._bleeding_by_hand():
                if scans % _PROGRESS_SCANS == 0 and progress(rig):
                    operator.leave()
                    controller.stop("stopped by an operator")
                elif controller.state is State.PAUSED:
                    self._end_pause_if_endless()
                rig.service.cycle()
                scans, current_a = scans + 1, controller.demand.current_a
                self._least_a, self._peak_a = min(self._least_a, current_a), max(self._peak_a, current_a)
            rig.run_for(TAIL_S)
            final_a, lasted_s = rig.world.current_a, rig.world.now_s - zero_s
            status = rig.service.status()
        finally:
            rig.close()
        summary = self._last_summary()
        warnings = [*status["warnings"], *summary.get("warnings", ()), *self._own_warnings(lasted_s)]
        return {
            **summary,
            "faults": [fault._asdict() for fault in controller.faults],
            "warnings": list(dict.fromkeys(warnings)),
            "commands": operator.answers,
            "steps": self._steps,
            "counters": status["counters"],
            **_true_figures(rig.world),
            "true_charge_ah": round(rig.world.charge_ah - self._before_run_ah, 5),
            "true_final_current_a": round(final_a, 5),
        }

    def _start_clock(self, now_s: float) -> float:
        """Faults and commands are timed from the first start, or from its refusal. Returns that moment."""
        if self._zero_s is None:
            self._zero_s = now_s
            for spec in self._scenario.faults:
                inject(self._rig.world, spec, now_s, self._rig)
            self._operator.give_commands_from(now_s)
        return self._zero_s

    def _on_event(self, event: Event) -> None:
        charge = self._rig.controller.charge
        if charge and charge is not self._last_run:
            self._last_run, self._before_run_ah = charge, self._rig.world.charge_ah
            self._start_clock(charge.start_s)
            self._steps = []
        if event["event"] == "step":
            self._steps.append({key: value for key, value in event.items() if key not in ("event", "clock_s", "of")})

    def _bleeding_by_hand(self) -> bool:
        held = self._rig.controller.manual_bleed
        return held is not None and bool(held.value.any())

    def _end_pause_if_endless(self) -> None:
        """Nobody is left to resume a pause. A hold ends or latches by itself."""
        controller = self._rig.controller
        if not (self._operator.unanswered or self._bleeding_by_hand() or controller.hold):
            controller.stop(f"paused: {controller.reason}")

    def _last_summary(self) -> dict[str, Any]:
        if not self._last_run:
            refusal = {"outcome": REFUSED, "reason": self._operator.start_refusal, "strategy": self._plan.strategy}
            totals = dict.fromkeys(("duration_s", "charge_ah", "energy_wh", "measured_rise_k"), 0.0)
            return {**refusal, **totals, "details": {}, "run": None}
        summary, faults = dict(self._rig.service.keeper.last_charge or {}), self._rig.controller.faults
        if faults and summary["outcome"] != Outcome.FAULT:
            reason = f"{faults[0].name}: {faults[0].message}, after the charge ended"
            summary |= {"outcome": Outcome.FAULT.value, "reason": reason}
        return summary if self._out else summary | {"run": None}

    def _own_warnings(self, lasted_s: float) -> list[str]:
        scenario, world = self._scenario, self._rig.world
        start_soc, end_soc = float(scenario.pack.initial_soc.mean()), float(world.cells.soc.mean())
        outside = outside_fit(
            scenario.cell,
            soc=(min(start_soc, end_soc), max(start_soc, end_soc)),
            current_a=(self._least_a, self._peak_a),
            temp_c=(min(scenario.ambient_c, scenario.start_temp_c), world.max_temp_c),
        )
        if self._added_load and scenario.rehearsed:
            outside.append("the configuration has no [load], so that bench would refuse this; one was emulated")
        late = [
            f"{name} at {time_s:g} s was not injected: the run had ended"
            for name, time_s, _ in self._injections
            if time_s > lasted_s
        ]
        return scenario.warnings() + outside + late + _plant_warnings(world.cells)


def _plant_warnings(cells: Plant) -> list[str]:
    warnings = []
    if cells.least_anode_v is not None and (least_v := cells.least_anode_v.min()) < 0:
        cell = int(cells.least_anode_v.argmin()) + 1
        warnings.append(f"the simulated anode of cell {cell} fell to {1000 * least_v:.1f} mV, where lithium plates")
    if cells.out_of_range:
        warnings.append("a simulated cell was driven past what its model describes, so later figures are rough")
    return warnings


def _needs_load(scenario: Scenario, first: Plan) -> bool:
    """Whether any protocol that is to be started discharges. One that is wrong is left for its start to refuse."""
    settings, soc = scenario.config().settings(scenario.cell), float(scenario.pack.initial_soc.mean())
    for order in (first, *(command.order for command in scenario.commands)):
        with suppress(InputError):
            if isinstance(order, Plan) and order.protocol:
                schedule = schedule_for(order.protocol, settings)
                if first_discharge(schedule, estimate(schedule, settings, soc)):
                    return True
    return False


def _true_figures(world: World) -> dict[str, Any]:
    """What only the simulator knows. The extremes are those of the whole simulation, not of its last run."""
    scenario, cells = world.scenario, world.cells
    anode_v = cells.least_anode_v
    return {
        **({} if anode_v is None else {"true_least_anode_mv": round(1000 * float(anode_v.min()), 2)}),
        "max_rise_k": round(max(world.max_temp_c - max(scenario.ambient_c, scenario.start_temp_c), 0.0), 3),
        "true_min_cell_v": round(world.min_cell_v, 5),
        "true_max_cell_v": round(world.max_cell_v, 5),
        "true_max_temp_c": round(world.max_temp_c, 3),
        "true_min_soc": round(float(cells.soc.min()), 5),
        "true_mean_soc": round(float(cells.soc.mean()), 5),
        "true_max_soc": round(float(cells.soc.max()), 5),
        "true_spread_v": round(float(cells.ocv_v.max() - cells.ocv_v.min()), 5),
        "true_capacity_ah": cells.capacity_ah.round(5).tolist(),
    }
