"""What in a status needs the operator's attention, most urgent first."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from bms.wording.phrases import OUTCOME_TONES, Line, Status, cell_ranges, duration


class Alert(NamedTuple):
    """One alert. `label` ends in a colon unless `text` begins with a fault's name."""

    label: str
    text: str
    tone: str = "warn"

    def line(self) -> Line:
        """The label and the text as one sentence."""
        return Line(f"{self.label} {self.text}".lstrip(), self.tone)


def alerts(status: Status, *, brief: bool = False) -> Iterator[Alert]:
    """Every alert. `brief` is for the reply to a command, which the readings and the supply have yet to reflect."""
    latched = [fault["name"] for fault in status["faults"]]
    if not (brief or status["state"] == "charging" or status["off_confirmed"] or status["manual_bleed"]):
        yield Alert("WARNING:", "the current or the bleed is NOT confirmed off; if this stays, check by hand", "bad")
    # The first is the cause. The rest are mostly the other layers of protection acting on it.
    for index, fault in enumerate(status["faults"]):
        yield Alert("FAULT", _named(fault), "warn" if index else "bad")
    if latched:
        done = "The current and bleed are off. " * status["off_confirmed"]
        yield Alert("", f"{done}Mend the cause, then: bms ctl clear", "plain")
    yield from _pause(status)
    if not brief:
        yield from _stale_readings(status)
        told = {*latched, (status.get("hold") or {}).get("name")}
        yield from (Alert("Problem", _named(problem)) for problem in status["problems"] if problem["name"] not in told)
    for suspect in status.get("suspects", ()):
        advice = f". If a meter shows it sound: bms ctl vouch {suspect['cell']}" if suspect["cell"] else ""
        said = any(suspect["message"] in finding["message"] for finding in status["faults"] + status["problems"])
        where = f"{suspect['name']} at cell {suspect['cell']}" if said and suspect["cell"] else _named(suspect)
        yield Alert("Suspect", where + advice)
    if manual := status["manual_current"]:
        yield Alert("Manual", f"current of {manual['current_a']:g} A for {manual['left_s'] / 60:.1f} more min")
    if manual := status["manual_bleed"]:
        yield Alert("Manual", f"bleed of {cell_ranges(manual['cells'])} for {manual['left_s'] / 60:.1f} more min")
    if failure := status.get("hook_failure"):
        ago = duration(time.time() - failure["unix_s"])
        yield Alert("Hook:", f"{ago} ago, {failure['message']}. Mend it, then: bms ctl test-alert")
    last = status["last_charge"] or {}
    if "outcome" in last and not (latched or brief):
        tone = "plain" if last["outcome"] == "fault" else OUTCOME_TONES.get(last["outcome"], "plain")
        yield Alert("Last run:", f"{last['outcome']} ({last['reason']})", tone)
    # An ended run's warnings are still shown, since a load that is emptying the pack matters next morning too.
    ended = [] if brief else last.get("warnings", [])
    yield from (Alert("Warning:", warning) for warning in status["warnings"])
    yield from (Alert("Warned:", warning) for warning in ended if warning not in status["warnings"])


def _named(finding: Status) -> str:
    return f"{finding['name']}: {finding['message']}"


def _pause(status: Status) -> Iterator[Alert]:
    if hold := status.get("hold"):
        then = f"It goes on by itself once that has passed, or latches in {duration(hold['left_s'])}"
        yield Alert("HOLD", f"{_named(hold)}. The current has been off for {duration(hold['held_s'])}. {then}.")
    elif status["state"] == "paused":
        yield Alert("Paused:", f"{status['reason']}. To go on: bms ctl resume")


def _stale_readings(status: Status) -> Iterator[Alert]:
    for key, name in (("scan", "cells"), ("supply", "supply"), ("load", "load")):
        if (reading := status.get(key)) and reading["stale"]:
            if reading["age_s"] is None:
                yield Alert("STALE:", f"NO READING yet of the {name}", "bad")
            else:
                yield Alert("STALE:", f"no reading of the {name} for {duration(reading['age_s'])}", "bad")


def notes(status: Status) -> Iterator[Alert]:
    """What is good to know, and asks for nothing."""
    charge = status["charge"] or {}
    if step := charge.get("step"):
        cycle = f", cycle {step['cycle']}" if step["cycle"] > 1 else ""
        text = f"{step['number']} of {step['of']}{cycle}: {step['text']} ({duration(step['duration_s'])} so far)"
        yield Alert("Step", text, "busy")
    if note := charge.get("note"):
        yield Alert("Note:", note, "plain")
    details = strategy_details(status)
    for outlier in details.get("outliers", ()):
        yield Alert("Outlier:", f"cell {outlier['cell']}: {outlier['why']}")
    if "memory" in details:
        yield Alert("Memory:", details["memory"], "plain")


def strategy_details(status: Status) -> Status:
    """The strategy's own account of the run under way, or of the last."""
    return (status["charge"] or status["last_charge"] or {}).get("details") or {}
