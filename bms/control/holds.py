"""Holds: the current is off for a passing cause, and comes back by itself unless that lasts too long or recurs."""

from collections.abc import Sequence
from typing import NamedTuple

from bms.control.faults import FAULTS
from bms.control.readings import Finding

# A night's occasional hiccups fit well within this. More means a bench that needs mending.
MAX_HOLDS = 20
# Every check must pass for this long, which takes in a fresh poll of the supply and a test of the sense wires.
RECOVERY_S = 3.0


class Hold(NamedTuple):
    """The first cause, when the hold began, when it will latch, and which of the run's holds it is."""

    finding: Finding
    since_s: float
    until_s: float
    number: int


class Holds:
    """The holds of one run. `current` is the one in force, if any."""

    def __init__(self) -> None:
        self.current: Hold | None = None
        self.causes: set[str] = set()
        """Every cause that the current hold has had."""
        self._count = 0
        self._deadlines_s: dict[str, float] = {}
        self._blocked_s = 0.0

    def begin(self, finding: Finding, now_s: float) -> Finding | None:
        """Start a hold, or return the fault to latch if the run has had too many. `overdue` then sets its end."""
        self._count += 1
        if self._count > MAX_HOLDS:
            return finding._replace(message=f"{finding.message}; this run has been held {MAX_HOLDS} times already")
        self.current = Hold(finding, now_s, now_s, self._count)
        self.causes, self._deadlines_s, self._blocked_s = {finding.name}, {}, now_s
        return None

    def overdue(self, causes: Sequence[Finding], now_s: float) -> Finding | None:
        """The fault to latch if one cause has outlasted its own limit, or the hold the longest of its causes'."""
        if not (hold := self.current):
            return None
        limits_s = {cause.name: FAULTS[cause.name].max_hold_s for cause in causes}
        self.causes.update(limits_s)
        self._deadlines_s = {name: self._deadlines_s.get(name, now_s + limit_s) for name, limit_s in limits_s.items()}
        until_s = hold.since_s + max(FAULTS[name].max_hold_s for name in self.causes)
        self.current = hold._replace(until_s=min([until_s, *self._deadlines_s.values()]))
        if now_s < self.current.until_s:
            return None
        cause = min(causes, key=lambda cause: self._deadlines_s[cause.name], default=hold.finding)
        return cause._replace(message=f"{cause.message}; the hold has lasted {now_s - hold.since_s:.0f} s")

    def has_recovered(self, now_s: float, *, blocked: bool) -> bool:
        """Whether nothing has stood in the way of a start for long enough."""
        if blocked:
            self._blocked_s = now_s
        return now_s - self._blocked_s >= RECOVERY_S
