"""The charge states. A move that is not in the table is refused."""

from enum import StrEnum

from bms.errors import RefusedError


class State(StrEnum):
    """Current flows only in CHARGING."""

    IDLE = "idle"
    CHARGING = "charging"
    PAUSED = "paused"
    COMPLETE = "complete"
    INTERRUPTED = "interrupted"
    FAULT = "fault"


class Outcome(StrEnum):
    """How a charge ended."""

    COMPLETE = "complete"
    FAULT = "fault"
    TIMEOUT = "timeout"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


LATCHED = "a fault is latched; mend its cause, then clear it"

_AT_REST = (State.IDLE, State.COMPLETE, State.INTERRUPTED)

# The only way out of FAULT is `clear`, which leads to IDLE; the only ways into CHARGING are an operator's,
# and the end of a hold, which resumes what it paused.
MOVES: dict[str, dict[State, State]] = {
    "start": dict.fromkeys(_AT_REST, State.CHARGING),
    "pause": dict.fromkeys((State.CHARGING, State.PAUSED), State.PAUSED),
    "resume": dict.fromkeys((State.CHARGING, State.PAUSED), State.CHARGING),
    "stop": dict.fromkeys(State, State.IDLE) | {State.FAULT: State.FAULT},
    "interrupt": dict.fromkeys((State.CHARGING, State.PAUSED), State.INTERRUPTED),
    "finish": {State.CHARGING: State.COMPLETE},
    "trip": dict.fromkeys(State, State.FAULT),
    "clear": {state: state for state in State} | dict.fromkeys((State.FAULT, State.INTERRUPTED), State.IDLE),
}


def after(state: State, move: str) -> State:
    """The state that a move leads to."""
    if state in MOVES[move]:
        return MOVES[move][state]
    if state is State.FAULT:
        raise RefusedError(LATCHED)
    if move == "start":
        raise RefusedError(f"a charge is already under way ({state}); stop it first")
    raise RefusedError(f"no charge is under way ({state}); start one first")
