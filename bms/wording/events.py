"""Events in words, for the journal, the hooks, the views and the report. Users' text comes out as one plain line."""

import logging
from collections.abc import Mapping
from typing import Any

from bms.control.faults import SCAN_FAILURES
from bms.files.text import printable
from bms.runs.recorder import level_of
from bms.wording.phrases import Line, duration

_LEVEL_TONES = {logging.ERROR: "bad", logging.WARNING: "warn"}
_MAX_EVENT_CHARACTERS = 2000


def blamed_cell(finding: Mapping[str, Any]) -> int | None:
    """The cell that a finding is about. One about the chain gives a cell only to say which monitor is meant."""
    cell = finding.get("cell")
    return cell if isinstance(cell, int) and str(finding.get("name")) not in {*SCAN_FAILURES, "chip-reset"} else None


def describe_event(event: Mapping[str, Any]) -> str:
    """An event as one line of plain text. One that lacks its usual keys gives its name alone."""
    try:
        return printable(_describe(event))
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        return printable(event["event"])


def _describe(event: Mapping[str, Any]) -> str:
    match event["event"]:
        case "state":
            text = f"{event['state']}: {event['reason']}"
        case "fault":
            text = f"FAULT {event['name']}: {event['message']}"
        case "hold":
            text = f"hold {event['name']}: {event['message']}"
        case "hold-ended":
            text = f"hold {event['name']} ended: {event['message']}"
        case "step-began":
            text = f"step {event['number']} of {event['of']}: {event['text']}"
        case "step":
            moved = f"{duration(event['duration_s'])} and {event['charge_ah']:z.3f} Ah"
            text = f"step {event['number']} ended ({event['ended_by']}) after {moved}"
        case "measurement":
            text = f"the cells were measured: {min(event['capacity_ah']):.3f} to {max(event['capacity_ah']):.3f} Ah"
        case "command":
            text = _command(event)
        case "confirmed-off":
            text = "the supply and the bleed are confirmed off"
        case "end":
            text = f"charge ended ({event['outcome']})"
            if "duration_s" in event:
                text += f" after {event['duration_s'] / 3600:.2f} h and {event['charge_ah']:.3f} Ah"
        case name:
            text = str(event.get("message") or name.replace("-", " "))
    return text


def event_line(event: Mapping[str, Any]) -> Line | None:
    """A recorded event in words, or None for one that is routine or only repeats another."""
    name = event["event"]
    if name in ("decision", "wire") or (name == "state" and event.get("state") == "fault"):
        return None
    return Line(describe_event(event)[:_MAX_EVENT_CHARACTERS], _LEVEL_TONES.get(level_of(dict(event)), "plain"))


def _command(event: Mapping[str, Any]) -> str:
    arguments = ", ".join(f"{key} {value}" for key, value in event["arguments"].items())
    sender = "" if event["uid"] is None else f" from uid {event['uid']}"
    refusal = f" was refused: {event['refused']}" if "refused" in event else ""
    return f"command {event['verb']}{sender}" + (f" ({arguments})" if arguments else "") + refusal
