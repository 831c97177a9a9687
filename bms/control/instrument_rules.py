"""What it means when a supply or a load misbehaves. Their tasks report what they saw, and act on these verdicts.

A task asks at once and does not wait for the next scan, so that the output is off sooner and even if no scan comes.
"""

from enum import Enum, auto
from typing import NamedTuple

from bms.control.readings import Finding
from bms.control.supply_checks import Kind

# A poll takes two replies, and with slower ones it would no longer fit between two scans.
SLOWEST_REPLY_S = 0.4
# The same as the bridge's longest lease. It is all that there is when no interlock is wired.
LOOP_SILENCE_S = 3.0
# An instrument's own 3 s watchdog goes first, since a stop that did not work would only feed it. Both are within 4 s.
LOOP_SILENCE_WITH_WATCHDOG_S = 3.8

# A scan's own poll falls before this, and the one that would follow it unprompted falls after.
_OVERDUE_SCANS = 1.5
# Our own ways of switching off raise these, so they are expected between runs.
_EXPECTED_ALARMS = ("interlock", "watchdog")


class Poll(NamedTuple):
    """What a poll saw. `changed` names a setting that is no longer as configured; "source" is remote control."""

    output_on: bool
    current_a: float
    alarms: tuple[str, ...]
    changed: str
    trip_a: float | None


class Failure(Enum):
    """Why an operation on the instrument came to nothing."""

    NO_ANSWER = auto()
    UNSUITABLE = auto()
    REFUSED = auto()
    BUG = auto()


class Activity(Enum):
    """What the instrument was known to be doing."""

    UNKNOWN = auto()
    OFF = auto()
    STARTING = auto()
    RUNNING = auto()


def judge_poll(kind: Kind, poll: Poll, *, running: bool) -> Finding | None:
    """What is wrong, with causes before their effects. Any finding stops an output that is or should be on."""
    if poll.output_on and not running:
        message = f"the {kind} was switched on from elsewhere, and carries {poll.current_a:.2f} A"
        return Finding(f"{kind}-started-by-panel", message, None, poll.current_a, 0.0)
    if running and "watchdog" in poll.alarms:
        return Finding(f"{kind}-stopped", f"the {kind}'s watchdog switched it off, since no message came in time")
    if poll.changed == "source":
        return judge_change(kind, poll.changed)
    if tripped := judge_alarms(kind, poll.alarms, poll.trip_a):
        return tripped
    if poll.changed:
        return judge_change(kind, poll.changed)
    if running and not poll.output_on:
        cause = "its interlock input is open" if poll.alarms else "it was stopped at its panel, or lost power"
        return Finding(f"{kind}-stopped", f"the {kind}'s {'output' if kind == 'supply' else 'input'} went off: {cause}")
    return None


def judge_change(kind: Kind, setting: str) -> Finding:
    """A setting is no longer as it was configured."""
    if setting == "source":
        return Finding(f"{kind}-started-by-panel", f"the {kind} was taken out of remote control at its panel")
    if setting == "identity":
        return Finding(f"{kind}-power-cycle", f"another instrument answers in the {kind}'s place")
    return Finding(f"{kind}-power-cycle", f"the {kind}'s {setting} setting has changed")


def judge_alarms(kind: Kind, alarms: tuple[str, ...], trip_a: float | None) -> Finding | None:
    """The instrument's own alarms, apart from those that are expected."""
    if "overcurrent" in alarms:
        message = f"the {kind} tripped on a current above its set point"
        return Finding(f"{kind}-overcurrent", message, None, None, trip_a)
    if others := [alarm for alarm in alarms if alarm not in _EXPECTED_ALARMS]:
        return Finding(f"{kind}-trip", f"the {kind} has tripped: {', '.join(others)}")
    return None


def judge_failure(kind: Kind, failure: Failure, activity: Activity, message: str) -> Finding:
    """An operation failed."""
    if failure is Failure.BUG:
        return Finding("control-exception", message)
    if failure is Failure.NO_ANSWER:
        return Finding(f"{kind}-silent", message)
    if activity is Activity.STARTING:
        return Finding(f"{kind}-stopped", message)
    if activity is Activity.UNKNOWN and failure is Failure.REFUSED:
        return Finding(f"{kind}-ignores-stop", message)
    return Finding(f"{kind}-unsuitable", message)


def judge_reply_time(kind: Kind, reply_s: float) -> Finding:
    """The instrument does answer, but later than the link allows."""
    message = (
        f"the {kind} takes {reply_s:.2f} s over a reply, and cannot be watched closely enough beyond "
        f"{SLOWEST_REPLY_S:g} s: check its link, and that nothing else is talking to it"
    )
    return Finding(f"{kind}-slow", message, None, round(reply_s, 3), SLOWEST_REPLY_S)


def longest_loop_silence_s(*, watchdog: bool) -> float:
    """How long after the start of the latest scan the output may stay on."""
    return LOOP_SILENCE_WITH_WATCHDOG_S if watchdog else LOOP_SILENCE_S


def may_feed_watchdog(silent_s: float, scan_s: float) -> bool:
    """Any message feeds a watchdog, so polling ends as soon as the next scan is overdue."""
    return silent_s < _OVERDUE_SCANS * scan_s


def judge_loop_silence(kind: Kind, silent_s: float, *, watchdog: bool) -> Finding | None:
    """An output that no scan has asked for lately must not stay on."""
    if silent_s < longest_loop_silence_s(watchdog=watchdog):
        return None
    return Finding("scan-late", f"the scan loop fell silent, so the {kind} was stopped")


def why_load_is_unguarded(model: str, *, contactor: bool, has_watchdog: bool, seen_to_fire: bool) -> str:
    """Why no discharge may run on this load, or nothing if something would stop it when the computer dies."""
    if contactor or (has_watchdog and seen_to_fire):
        return ""
    if has_watchdog:
        return (
            f"the {model} has no contactor, and its watchdog has not been seen to fire: "
            "stop the daemon and run `bms doctor`, which tries it"
        )
    return (
        f"the {model} has no working watchdog, and would go on discharging if this computer died: "
        'wire a contactor to the bridge, and set load.contactor = "wired"'
    )
