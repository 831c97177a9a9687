"""Checks that the supply or the load does what it was told, and to this pack. A load's currents are positive here."""

from collections import deque
from collections.abc import Iterator
from typing import Literal

from bms.control.readings import Finding, Reading, SupplyReading

Kind = Literal["supply", "load"]

# One late reply costs up to 1.5 s, and a second must still leave time to be off within 4 s.
SUPPLY_STALE_S = 2.5
# The slowest instrument that is allowed takes this long to follow a command down.
COMMAND_MEMORY_S = 3.0
# These are wider than any honest error, and narrower than the instrument's own trip at 10 %.
OVERCURRENT_FACTOR = 1.05
OVERCURRENT_MARGIN_A = 0.05
# A command is large enough for its absence to show once it is this many read-back tolerances.
VISIBLE_TOLERANCES = 2.5
# The slowest instrument that is allowed takes 10 s to check its settings and switch on.
START_S = 15.0
# A diode, the leads and the meter's error of 0.2 % of 500 V fit within this, and one missing cell in six does not.
MISMATCH_V = 3.0
MISMATCH_FRACTION = 0.03

_NO_CURRENT = {
    "supply": ("pack-disconnected", "check the leads and fuse, and supply.series_drop_v if there is a diode"),
    "load": ("load-disconnected", "check the load's leads, fuse and contactor"),
}


class OvercurrentCheck:
    """Remembers the last few commands, since a poll can be older than the newest of them."""

    def __init__(self, kind: Kind) -> None:
        self._kind = kind
        self._commands: deque[tuple[float, float]] = deque()

    def note(self, time_s: float, commanded_a: float) -> None:
        """This command held until `time_s`. Earlier ones that were no larger can never matter again."""
        while self._commands and self._commands[-1][1] <= commanded_a:
            self._commands.pop()
        self._commands.append((time_s, commanded_a))

    def check(self, seen: SupplyReading) -> Finding | None:
        """Judge a poll against the largest command of the seconds before it."""
        while len(self._commands) > 1 and seen.time_s - self._commands[0][0] > COMMAND_MEMORY_S:
            self._commands.popleft()
        recent_a = self._commands[0][1] if self._commands else 0.0
        limit_a = recent_a * OVERCURRENT_FACTOR + OVERCURRENT_MARGIN_A + seen.tolerance_a
        if seen.current_a <= limit_a:
            return None
        verb = "gives" if self._kind == "supply" else "draws"
        message = f"the {self._kind} {verb} {seen.current_a:.2f} A when asked for {recent_a:.2f} A"
        return Finding(f"{self._kind}-overcurrent", message, None, seen.current_a, limit_a)


class SupplyChecks:
    """The checks of every scan, for one instrument."""

    def __init__(self, kind: Kind = "supply") -> None:
        self._kind = kind
        self._overcurrent = OvercurrentCheck(kind)
        self._unwanted_s: float | None = None  # When no current was last wanted.

    def check(self, reading: Reading, commanded_a: float) -> Iterator[Finding]:
        """`commanded_a` is the command of the scan before."""
        kind, now_s = self._kind, reading.time_s
        self._overcurrent.note(now_s, commanded_a)
        if not commanded_a or self._unwanted_s is None:
            self._unwanted_s = now_s
        seen = reading.supply if kind == "supply" else reading.load
        if seen is None or now_s - seen.time_s > SUPPLY_STALE_S:
            # An instrument that is reported as slow is stopped for that, and is not silent.
            if all(finding.name != f"{kind}-slow" for finding in reading.reported):
                yield _silence(kind, now_s - seen.time_s if seen else None)
            return
        if overcurrent := self._overcurrent.check(seen):
            yield overcurrent

        visible_a = VISIBLE_TOLERANCES * seen.tolerance_a
        had_time = seen.output_on or now_s - self._unwanted_s > START_S
        if commanded_a > visible_a and seen.current_a < seen.tolerance_a and had_time:
            name, advice = _NO_CURRENT[kind]
            message = f"no current flows when {commanded_a:.2f} A is commanded: {advice}"
            yield Finding(name, message, None, seen.current_a, seen.tolerance_a)
        if reading.scan and seen.current_a > visible_a:
            pack_v = sum(reading.scan.cell_v.tolist())
            limit_v = MISMATCH_V + MISMATCH_FRACTION * pack_v
            if (apart_v := abs(seen.voltage_v - pack_v)) > limit_v:
                message = f"the {kind} reads {seen.voltage_v:.1f} V and the cells add up to {pack_v:.1f} V"
                yield Finding("pack-mismatch", message, None, apart_v, limit_v)


def _silence(kind: Kind, age_s: float | None) -> Finding:
    if age_s is None:
        return Finding(f"{kind}-silent", f"the {kind} has not reported yet")
    return Finding(f"{kind}-silent", f"the {kind} last reported {age_s:.1f} s ago", None, age_s, SUPPLY_STALE_S)
