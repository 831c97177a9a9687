"""Feeding a run's readings and commands through the control code again."""

from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bms.control.commands import Command, Plan
from bms.control.controller import Controller, Event
from bms.control.decision_log import cell_numbers
from bms.control.readings import Demand, Finding
from bms.control.states import Outcome
from bms.control.strategies.base import Strategy
from bms.errors import InputError, RefusedError
from bms.files.stored import check
from bms.runs.reader import Run

# Currents are logged to 0.1 mA, and another processor may round the last digit the other way.
SAME_A = 0.00011


class Difference(NamedTuple):
    """A scan after which control now does something else."""

    time_s: float
    recorded: dict[str, Any]
    replayed: dict[str, Any]


class Replayed(NamedTuple):
    """`steps` counts the scans compared, and `decisions` the strategy's proposals among them."""

    steps: int
    decisions: int
    differences: list[Difference]


def replay(run: Run, plan: Plan, strategy: Strategy) -> Replayed:
    """Compare every scan's state, current, binding limit and bleed, and every proposal, with the record.

    The readings are those of the charge that really ran, so this shows what would have been asked, not its effect.
    """
    rows = run.rows()
    if (first := next(rows, None)) is None:
        raise InputError(f"{run.path}: it has no scans")
    controller = Controller(run.manifest.settings)
    controller.step(first.reading)
    controller.gauge.soc = np.array(run.manifest.soc)
    try:
        controller.start(plan, strategy, run.manifest.history, run.manifest.gauge)
    except RefusedError as error:
        if run.manifest.other_release:
            refused = _compared_values(f"refused ({error})", controller.demand, [])
            return Replayed(0, 0, [Difference(0.0, _compared_values(first.state, first.demand, []), refused)])
        raise InputError(f"{run.path}: its first scan is not one that a charge could start from ({error})") from error

    events: dict[int, list[Event]] = defaultdict(list)
    for event in run.events():
        if isinstance(event.get("scan"), int):
            events[event["scan"]].append(event)
    steps = decisions = 0
    differences, commanded_a = [], 0.0
    for steps, row in enumerate(rows, 1):
        for event in events.pop(steps, ()):
            _reapply_event(event, controller, run)
        controller.take_events()
        demand = controller.step(row.reading, commanded_a=commanded_a)
        commanded_a = row.demand.current_a
        recorded = _compared_values(row.state, row.demand, events[steps + 1])
        replayed = _compared_values(controller.state.value, demand, controller.take_events())
        decisions += "proposed_a" in replayed
        if not _same(recorded, replayed):
            differences.append(Difference(row.time_s, recorded, replayed))
    return Replayed(steps, decisions, differences)


def _reapply_event(event: Event, controller: Controller, run: Run) -> None:
    """Do again what came from outside control: an operator's command, a shutdown, or a fault of the service's."""
    name = event["event"]
    if name == "command" and event.get("verb") != "start" and "refused" not in event:
        arguments = event.get("arguments")
        fields = {**(arguments if isinstance(arguments, dict) else {}), "verb": event.get("verb")}
        with suppress(RefusedError):
            controller.command(check(fields, Command, f"{run.path}: the command at {event.get('time_s')} s"))
    elif name == "end" and event.get("outcome") == Outcome.STOPPED and controller.charge:
        controller.stop(str(event.get("reason")))
    elif name == "fault" and event.get("name") == "control-exception":
        controller.trip(Finding("control-exception", str(event.get("message"))))


def _compared_values(state: str, demand: Demand, events: list[Event]) -> dict[str, Any]:
    outline = {
        "state": state,
        "current_a": demand.current_a,
        "limit": demand.limit,
        "output_on": demand.output_on,
        "bleed": cell_numbers(demand.bleed),
    }
    for event in events:
        if event["event"] == "decision":
            outline["proposed_a"] = event.get("proposed_a")
    return outline


def _same(recorded: dict[str, Any], replayed: dict[str, Any]) -> bool:
    # The last decision of a run that was cut off may be missing from its events.
    return all(
        abs(value - other) <= SAME_A if isinstance(value, float) and isinstance(other, float) else value == other
        for key, value in recorded.items()
        for other in [replayed.get(key)]
    )
