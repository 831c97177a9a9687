"""The rows that a fit is scored on, from all traces end to end. Every row's current still drives the states."""

from dataclasses import dataclass

import numpy as np

from models.base import Floats
from models.fitting.replay import accumulate, follow
from models.fitting.trace import REST_C_RATE, Rows, Trace

_MOST_SAMPLES = 24_000
_MOST_FROM_ONE = 6_000


def hats(soc: Floats, knots: Floats) -> Floats:
    """The share that each knot has in a piecewise-linear curve's value at each state of charge."""
    place = np.interp(soc, knots, np.arange(len(knots)))
    return np.asfortranarray(np.maximum(1.0 - np.abs(place[:, None] - np.arange(len(knots))), 0.0))


@dataclass(frozen=True, eq=False)
class _Spans:
    """Runs of rows at one current, each merged into one interval. A trace's first is endless, to reset the states."""

    dt_s: Floats
    drive_a: Floats
    moved_ah: Floats
    sampled: Rows
    next_sample: Rows


class Samples:
    """The sampled rows: dense just after each change of current, sparse in a rest, and never far apart in charge."""

    def __init__(self, traces: list[Trace]) -> None:
        most = min(_MOST_FROM_ONE, max(_MOST_SAMPLES // len(traces), 200))
        self.rows = [_choose(trace, most) for trace in traces]
        self.owner: Rows = np.repeat(np.arange(len(traces)), [len(rows) for rows in self.rows])
        self.first: Rows = np.flatnonzero(np.diff(self.owner, prepend=-1))
        self.voltage_v = self.pick([trace.voltage_v for trace in traces])
        self.current_a = self.pick([trace.current_a for trace in traces])
        self.temp_c = self.pick([trace.temp_c for trace in traces])
        self.dt_s = np.diff(self.pick([trace.time_s for trace in traces]), prepend=0.0)
        self.dt_s[self.first] = np.inf
        merged = [_merge(trace, rows) for trace, rows in zip(traces, self.rows, strict=True)]
        dt_s, drive_a, moved_ah, sampled = (np.concatenate(column) for column in zip(*merged, strict=True))
        next_sample = np.minimum(np.cumsum(sampled) - sampled, len(self.owner) - 1).astype(np.intp)
        self._spans = _Spans(dt_s, drive_a, moved_ah, np.flatnonzero(sampled), next_sample)

    def pick(self, columns: list[Floats]) -> Floats:
        """The sampled rows of one column from each trace."""
        return np.concatenate([column[rows] for column, rows in zip(columns, self.rows, strict=True)])

    def pair_v(self, tau_s: Floats, ohms: Floats) -> Floats:
        """The voltage across an RC pair for each column of resistances. A sample's values hold since the last."""
        spans = self._spans
        lagged_a = follow(spans.drive_a, spans.dt_s / tau_s[spans.next_sample])[spans.sampled]
        kept = np.exp(-self.dt_s / tau_s)
        return accumulate(kept, ohms * (lagged_a - kept * np.roll(lagged_a, 1))[:, None])

    def hysteresis(self, rate_per_ah: float, starts: Floats) -> Floats:
        """The hysteresis state, given its value at the start of each trace."""
        spans = self._spans
        target, exponent = np.sign(spans.moved_ah), rate_per_ah * np.abs(spans.moved_ah)
        target[spans.sampled[self.first]], exponent[spans.sampled[self.first]] = starts, np.inf
        return follow(target, exponent)[spans.sampled]


def _choose(trace: Trace, most: int) -> Rows:
    stepped_s = np.full_like(trace.time_s, trace.time_s[0])
    stepped_s[trace.steps] = trace.time_s[trace.steps - 1]
    age_s = trace.time_s - np.maximum.accumulate(stepped_s)
    moved = np.abs(np.diff(trace.net_ah, prepend=0.0)) / trace.rated_ah
    worth = 3.0 * trace.dt_s / (age_s + 2.0) + trace.dt_s / 120.0 + 600.0 * moved
    total = np.cumsum(np.minimum(worth, 1.0))
    total *= min(1.0, most / max(total[-1], 1.0))
    return np.flatnonzero(np.diff(np.floor(total + 1e-6), prepend=-1.0))


def _merge(trace: Trace, rows: Rows) -> tuple[Floats, Floats, Floats, Floats]:
    sampled = np.zeros_like(trace.time_s)
    sampled[rows] = 1.0
    level = np.round(trace.drive_a / (REST_C_RATE * trace.rated_ah))
    ends = np.flatnonzero((sampled > 0) | (np.diff(level, append=np.inf) != 0))
    dt_s = np.diff(trace.time_s[ends], prepend=trace.time_s[0])
    drive_a = np.diff(np.cumsum(trace.drive_a * trace.dt_s)[ends], prepend=0.0) / np.maximum(dt_s, 1e-9)
    dt_s[0] = np.inf
    return dt_s, drive_a, np.diff(trace.net_ah[ends], prepend=0.0), sampled[ends]
