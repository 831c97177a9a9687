"""A record made ready for the cell equations, and what its content says about it."""

from dataclasses import dataclass, fields, replace
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from models.base import Flags, Floats
from models.record import Record

Rows = NDArray[np.intp]

ROOM_C = 25.0
REST_C_RATE = 0.01
STEP_C_RATE = 0.03
QUICK_STEP_S = 15.0
_SLOW_C_RATE = 0.125
_PULSE_C_RATE, _ENOUGH_STEPS = 0.1, 8
_FULL_C_RATE = 0.11
_HOLD_V = 0.012
_CELL_V = (1.0, 5.0)
_FAR_K = 10.0
# More charge than a 10 s pulse at 6C passes, within five minutes.
_SUSTAINED_SOC, _SUSTAINED_S = 0.02, 300.0


class UnusableError(ValueError):
    """The records cannot give what was asked of them. The message says why, and what would help."""


class Kind(StrEnum):
    """What a record turns out to be."""

    SLOW = "slow OCV test"
    DYNAMIC = "dynamic profile"
    PULSES = "pulses and rests"
    CHARGE = "charge"
    DISCHARGE = "discharge"
    CYCLE = "charge and discharge"


@dataclass(frozen=True, eq=False)
class Trace:
    """Row k ends an interval of `dt_s[k]`, during which `drive_a[k]` flowed. `rated_ah` scales every threshold."""

    name: str
    rated_ah: float
    time_s: Floats
    dt_s: Floats
    voltage_v: Floats
    current_a: Floats
    drive_a: Floats
    net_ah: Floats
    cell_c: Floats | None
    ambient_c: Floats | None

    @cached_property
    def temp_c(self) -> Floats:
        """The best that is known of the cell's temperature."""
        known = self.ambient_c if self.cell_c is None else self.cell_c
        return np.full_like(self.time_s, ROOM_C) if known is None else known

    @cached_property
    def typical_c(self) -> float:
        """The median temperature while current flows."""
        return float(np.median(self.temp_c[~self.resting | self.resting.all()]))

    @cached_property
    def sustained(self) -> Flags:
        """Rows that end some minutes of current, and no mere pulse. Only these show a cell's slow polarisation."""
        passed_as = np.cumsum(self.drive_a * self.dt_s)
        recent_as = passed_as - np.interp(self.time_s - _SUSTAINED_S, self.time_s, passed_as)
        return np.asarray(np.abs(recent_as) > _SUSTAINED_SOC * 3600 * self.rated_ah) & ~self.resting

    @property
    def has_temperature(self) -> bool:
        """Whether `temp_c` is known, and not merely assumed."""
        return self.cell_c is not None or self.ambient_c is not None

    @cached_property
    def resting(self) -> Flags:
        """Rows with next to no current."""
        return np.abs(self.current_a) < REST_C_RATE * self.rated_ah

    @cached_property
    def steps(self) -> Rows:
        """Rows whose current differs clearly from that of the row before."""
        return np.flatnonzero(np.abs(np.diff(self.current_a)) > STEP_C_RATE * self.rated_ah) + 1

    @cached_property
    def has_pulses(self) -> bool:
        """Whether the current steps often, with or without rests, and a row follows each step soon."""
        large = np.abs(np.diff(self.current_a)) > _PULSE_C_RATE * self.rated_ah
        return bool(np.count_nonzero(large & (self.dt_s[1:] <= QUICK_STEP_S)) >= _ENOUGH_STEPS)

    @cached_property
    def slow(self) -> bool:
        """Whether most of the charge, and half the capacity or more, passed at a trickle."""
        moved_ah = np.abs(np.diff(self.net_ah, prepend=0.0))
        trickle = (np.abs(self.current_a) <= _SLOW_C_RATE * self.rated_ah) & (self.current_a != 0)
        return bool(moved_ah[trickle].sum() >= max(0.5 * self.rated_ah, 0.6 * moved_ah.sum()))

    @cached_property
    def kind(self) -> Kind:
        """What sort of test this is."""
        if self.slow:
            return Kind.SLOW
        resting, steps = self.resting, self.steps
        rests = np.flatnonzero(np.diff(resting, prepend=False, append=False)).reshape(-1, 2)
        long_rests = np.count_nonzero(self.time_s[rests[:, 1] - 1] - self.time_s[rests[:, 0]] >= 60.0)
        if long_rests >= 4 and len(steps) <= 20 * long_rests:
            return Kind.PULSES
        if len(steps) > 50 and np.median(np.diff(self.time_s[steps])) < 50.0:
            return Kind.DYNAMIC
        flowing_a = self.current_a[~resting]
        return Kind.CHARGE if (flowing_a > 0).all() else Kind.DISCHARGE if (flowing_a < 0).all() else Kind.CYCLE

    def ambient_warnings(self) -> list[str]:
        """A sentence if the cell never comes near the temperature that its surroundings are said to have."""
        if self.cell_c is None or self.ambient_c is None or np.abs(self.cell_c - self.ambient_c).min() < _FAR_K:
            return []
        return [
            f"{self.name}: the cell reads {self.cell_c.min():.0f} to {self.cell_c.max():.0f} °C, far from the ambient "
            f"of {np.median(self.ambient_c):.0f} °C. Check --ambient and the sensor"
        ]

    def head(self, rows: int) -> "Trace":
        """The first so many rows."""
        return self.part(0, rows)

    def part(self, first: int, stop: int) -> "Trace":
        """Some rows, as a trace that begins with the first of them."""
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        columns: dict[str, Any] = {key: value[first:stop] for key, value in values if isinstance(value, np.ndarray)}
        columns |= {"dt_s": np.append(0.0, columns["dt_s"][1:]), "net_ah": columns["net_ah"] - self.net_ah[first]}
        return replace(self, **columns)

    def full_rows(self, least_v: float) -> Rows:
        """The last row of each constant-voltage hold, at `least_v` or above, whose current tapered to a trickle."""
        held = (self.current_a > 0) & ~self.resting & (self.voltage_v >= least_v)
        edges = np.flatnonzero(np.diff(held, prepend=False, append=False))
        found = []
        for first, stop in edges.reshape(-1, 2):
            last = stop - 1
            if self.current_a[last] > _FULL_C_RATE * self.rated_ah or self.time_s[last] - self.time_s[first] < 120:
                continue
            level = np.abs(self.voltage_v[first:stop] - self.voltage_v[last]) < _HOLD_V
            if self.current_a[first:stop][level].max() > 2 * self.current_a[last]:
                found.append(last)
        return np.array(found, dtype=np.intp)


def prepare(record: Record, rated_ah: float, ambient_c: float | None = None) -> list[Trace]:
    """One trace for each part of the record over which the charge can be counted. `ambient_c` overrides the file's."""
    low_v, high_v = record.voltage_v.min(), record.voltage_v.max()
    if low_v < _CELL_V[0] or high_v > _CELL_V[1]:
        hint = ". If it is a string's, pick a cell with --cell-number" if high_v > _CELL_V[1] else ""
        raise UnusableError(
            f"{record.name}: {low_v:.3g} to {high_v:.3g} V is not one lithium-ion cell (1 to 5 V){hint}"
        )
    cell_c, ambient = record.temp_c, record.ambient_c
    if cell_c is not None and not np.ptp(cell_c):
        # A reading that never moves is a set-point or a dead sensor, so `ambient_c` must be able to replace it.
        cell_c, ambient = None, cell_c if ambient is None else ambient
    if ambient_c is not None:
        ambient = np.full_like(record.time_s, ambient_c)
    traces = []
    for first, stop in pairwise([0, *_breaks(record), len(record.time_s)]):
        part = slice(first, stop)
        time_s, current_a = record.time_s[part], record.current_a[part]
        dt_s = np.diff(time_s, prepend=time_s[0])
        drive_a = _drive_a(current_a, dt_s, record.net_ah)
        net_ah = np.cumsum(drive_a * dt_s) / 3600.0 if record.net_ah is None else record.net_ah - record.net_ah[0]
        temperatures = (None if column is None else column[part] for column in (cell_c, ambient))
        columns = (time_s, dt_s, record.voltage_v[part], current_a, drive_a, net_ah)
        traces.append(Trace(record.name, rated_ah, *columns, *temperatures))
    return traces


def _drive_a(current_a: Floats, dt_s: Floats, counted_ah: Floats | None) -> Floats:
    """The mean current of each interval. The tester's count says when in it a jump came.

    Without one, a jump belongs to the interval's start, since testers log a row as each step ends.
    """
    before_a = np.append(current_a[0], current_a[:-1])
    jumped_a = current_a
    if counted_ah is not None:
        counted_a = 3600.0 * np.diff(counted_ah, prepend=counted_ah[0]) / np.maximum(dt_s, 1e-9)
        jumped_a = np.clip(counted_a, np.minimum(before_a, current_a), np.maximum(before_a, current_a))
    drifting = np.abs(current_a - before_a) < 0.25 * np.abs(current_a)
    return np.where(drifting, (current_a + before_a) / 2, jumped_a)


def _breaks(record: Record) -> list[int]:
    """Rows after a hole in the log that hides a change of charge, unless the tester's own count bridges it."""
    if record.net_ah is not None or len(record.time_s) < 4:
        return []
    dt_s = np.diff(record.time_s)
    around_s = np.pad(dt_s, 2)
    usual_s = np.max([around_s[:-4], around_s[1:-3], around_s[3:-1], around_s[4:]], axis=0)
    hole = (dt_s > np.maximum(2.5 * usual_s, 600.0)) & (np.abs(np.diff(record.voltage_v)) > 0.01)
    return [int(row) + 1 for row in np.flatnonzero(hole)]
