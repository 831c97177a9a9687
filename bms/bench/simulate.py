"""One whole charge on the virtual bench."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bms.bench.faults import inject, parse
from bms.bench.rig import NOWHERE, Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Plan
from bms.control.controller import Event
from bms.control.states import Outcome, State
from bms.errors import RefusedError
from bms.service.run_keeper import TAIL_S
from bms.service.status import standing_warnings
from models.ranges import outside_fit

_PROGRESS_SCANS = 60


def _start(rig: Rig, plan: Plan, folder: Path, weights: Path | None, memory: Path | None) -> None:
    try:
        rig.start(plan, folder, weights, memory)
    except RefusedError as error:
        if faults := rig.controller.faults:
            # Nobody is here to clear it, as the refusal would advise.
            raise RefusedError(f"cannot start: {faults[0].message} ({faults[0].name})") from error
        raise


def simulate(
    scenario: Scenario,
    plan: Plan,
    out: Path | None = None,
    weights: Path | None = None,
    memory: Path | None = None,
    progress: Callable[[Rig], bool | None] = lambda _: None,
) -> dict[str, Any]:
    """Charge, and return the summary. `out` is the run directory, if one is wanted. A refused start raises.

    `progress` is called now and then, and stops the charge by returning True.
    """
    injections = [parse(spec, len(scenario.pack)) for spec in scenario.faults]
    rig = Rig(scenario)
    controller, world = rig.controller, rig.world
    started_s: list[float] = []

    def inject_at_start(event: Event) -> None:
        if controller.charge and not started_s:
            started_s.append(controller.charge.start_s)
            for spec in scenario.faults:
                inject(world, spec, started_s[0], rig)

    rig.service.keeper.listeners.append(inject_at_start)
    try:
        _start(rig, plan, out or NOWHERE, weights, memory)
        scans, peak_a = 0, 0.0
        while controller.charge:
            if controller.state is State.PAUSED and not controller.hold:
                # Nobody is here to resume it.
                controller.stop(f"paused: {controller.reason}")
            elif scans % _PROGRESS_SCANS == 0 and progress(rig):
                controller.stop("stopped by an operator")
            rig.service.cycle()
            scans, peak_a = scans + 1, max(peak_a, controller.demand.current_a)
        rig.run_for(TAIL_S)
        final_a, ended_s = world.supply.current_a, world.now_s - started_s[0]
    finally:
        rig.close()
    soc = world.cells.soc
    warnings = outside_fit(
        scenario.cell,
        soc=(float(scenario.pack.initial_soc.mean()), float(soc.mean())),
        current_a=(0.0, peak_a),
        temp_c=(scenario.ambient_c, world.max_temp_c),
    )
    warnings += [
        f"{name} at {time_s:g} s was not injected: the run had ended"
        for name, time_s, _ in injections
        if time_s > ended_s
    ]
    summary = dict(rig.service.keeper.last_charge or {})
    if controller.faults and summary["outcome"] != Outcome.FAULT:
        first = controller.faults[0]
        summary |= {"outcome": Outcome.FAULT.value, "reason": f"{first.name}: {first.message}, after the charge ended"}
    return {
        **summary,
        "run": str(out) if out else None,
        "faults": [fault._asdict() for fault in controller.faults],
        "warnings": standing_warnings(rig.service.settings) + warnings,
        "counters": rig.service.snapshot.counters,
        "max_rise_k": round(world.max_temp_c - scenario.ambient_c, 3),
        "true_max_cell_v": round(world.max_cell_v, 5),
        "true_max_temp_c": round(world.max_temp_c, 3),
        "true_min_soc": round(float(soc.min()), 5),
        "true_max_soc": round(float(soc.max()), 5),
        "true_spread_v": round(float(world.cells.ocv_v.max() - world.cells.ocv_v.min()), 5),
        "true_charge_ah": round(world.charge_ah, 5),
        "true_final_current_a": round(final_a, 5),
    }
