"""Checking a protocol against a bench and estimating its length, before any current flows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms.control.commands import Plan
from bms.control.settings import Settings
from bms.errors import InputError
from models.protocol import CAPACITY_TEST, Quantity, Scheduled, Step, parse_protocol

# As in PyBaMM, an untimed step may take twice as long as its current needs for the whole capacity.
_TIME_LIMIT_FACTOR = 2.0
# A timed step may begin this late, for a changeover on a slow link.
_LATE_START_S = 60.0
# A hold has no current to reckon its length from, so it gets a day.
_HOLD_LIMIT_S = 24 * 3600.0
# Every cell takes this gently. The estimate assumes it of a strategy, and a discharge to an end point uses it.
_TYPICAL_C_RATE = 0.5
_ROUNDING = 1.0001
_POINTS = 200


class Expected(NamedTuple):
    """What one step should take. `charge_ah` is negative for a discharge."""

    duration_s: float
    charge_ah: float


def amperes(level: Quantity, capacity_ah: float, cell_v: float) -> float:
    """The size of the current that a step's level stands for, at this cell voltage."""
    value, unit = level
    return {"A": value, "C": value * capacity_ah, "W": value / cell_v, "Ohm": cell_v / value}[unit]


def typical_discharge_a(settings: Settings) -> float:
    """The current of a discharge to an end point."""
    return min(_TYPICAL_C_RATE * settings.cell.capacity_ah, settings.max_discharge_a)


def to_end_point(plan: Plan) -> tuple[Scheduled]:
    """The one step that reaches a plan's end point from above."""
    until = None if plan.until_v is None else Quantity(plan.until_v, "V")
    step = Step("Discharge to the end point", 1, "end-point", until=until, end_soc=plan.until_soc or 0.0)
    return (Scheduled(step, 1),)


def capacity_test(settings: Settings) -> str:
    """Full, then empty, with a rest at each end and pulses on the way for `bms fit`, and back to about half."""
    capacity_ah, full, empty = settings.cell.capacity_ah, f"{settings.full_v:g} V", f"{settings.empty_v:g} V"
    charge_a, pulse_a = min(capacity_ah / 2, settings.max_current_a), min(capacity_ah, settings.max_discharge_a)
    discharge_a, end_a = min(capacity_ah / 3, pulse_a), min(settings.end_current_a, charge_a / 2, pulse_a / 2)
    quarter_min, half_min = round(15 * capacity_ah / discharge_a), round(30 * capacity_ah / charge_a)
    return (
        f"Charge at {charge_a:.6g} A until {full}\n"
        f"Hold at {full} until {end_a:.6g} A\n"
        "Rest for 30 minutes\n"
        + 3
        * (
            f"Discharge at {discharge_a:.6g} A for {quarter_min} minutes or until {empty}\n"
            "Rest for 20 minutes\n"
            f"Discharge at {pulse_a:.6g} A for 30 seconds or until {empty}\n"
            "Rest for 3 minutes\n"
        )
        + f"Discharge at {discharge_a:.6g} A until {empty}\n"
        f"Discharge at {end_a:.6g} A until {empty}\n"
        "Rest for 30 minutes\n"
        f"Charge at {charge_a:.6g} A for {half_min} minutes or until {full}\n"
    )


def schedule_for(protocol: str, settings: Settings) -> tuple[Scheduled, ...]:
    """The steps of a protocol's text. One that this cell may not do is refused, where the governor would clip it."""
    try:
        schedule = parse_protocol(capacity_test(settings) if protocol == CAPACITY_TEST else protocol)
    except ValueError as error:
        raise InputError(f"protocol: {error}") from error
    for step in dict.fromkeys(step for step, _ in schedule):
        if problem := _problem(step, settings):
            raise InputError(f"protocol: line {step.line} ({step.text}): {problem}")
    return schedule


def time_limit_s(step: Step, settings: Settings) -> float:
    """How long a step may last. One that takes longer ends the run."""
    if step.duration_s:
        return step.duration_s + _LATE_START_S
    if step.level is None:
        return settings.limits.max_hours * 3600.0
    if step.action == "hold":
        return _HOLD_LIMIT_S
    capacity_ah = settings.cell.capacity_ah
    least_a = min(amperes(step.level, capacity_ah, volts) for volts in (settings.empty_v, settings.full_v))
    # The governor may allow less than the step asks, in the cold or from a small instrument.
    return max(_TIME_LIMIT_FACTOR * capacity_ah / least_a, settings.limits.max_hours) * 3600.0


def estimate(schedule: Sequence[Scheduled], settings: Settings, soc: float, temp_c: float = 25.0) -> list[Expected]:
    """Each step on one model cell at a steady temperature. The cell is taken as settled, so short steps are rough."""
    known: dict[tuple[Step, float], Expected] = {}
    steps = []
    for step, _ in schedule:
        key = step, round(soc, 2)
        if key not in known:
            known[key] = _expect(step, settings, soc, temp_c)
        steps.append(known[key])
        soc += known[key].charge_ah / settings.cell.capacity_ah
    return steps


def first_discharge(schedule: Sequence[Scheduled], expected: Sequence[Expected]) -> Step | None:
    """The first step that needs a load, if any does."""
    pairs = zip(schedule, expected, strict=True)
    return next(
        (step for (step, _), one in pairs if step.action in ("discharge", "end-point") or one.charge_ah < 0), None
    )


def _problem(step: Step, settings: Settings) -> str:
    for volts in (value for value, unit in filter(None, (step.level, step.until)) if unit == "V"):
        if step.action != "rest" and not settings.empty_v <= volts <= settings.full_v:
            return f"expected one cell's voltage, from {settings.empty_v:g} to {settings.full_v:g} V for this cell"
    if step.level is None or step.action == "hold":
        return ""
    most_a = settings.max_current_a if step.action == "charge" else settings.max_discharge_a
    # A power or a resistance is refused only if it is too much everywhere; the governor limits it elsewhere.
    least_a = min(amperes(step.level, settings.cell.capacity_ah, v) for v in (settings.empty_v, settings.full_v))
    return f"{least_a:.4g} A is over this cell's maximum of {most_a:g} A" if least_a > most_a * _ROUNDING else ""


def _expect(step: Step, settings: Settings, soc: float, temp_c: float) -> Expected:
    cell = settings.cell
    if step.action == "rest":
        return Expected(step.duration_s or 0.0, 0.0)
    if step.action == "end-point":
        end_soc = step.end_soc if step.until is None else float(cell.soc_at(step.until.value))
        drawn_ah = max(soc - end_soc, 0.0) * cell.capacity_ah
        return Expected(drawn_ah / typical_discharge_a(settings) * 3600.0, -drawn_ah)
    holding = step.action in ("hold", "strategy")
    limit = step.level if holding else step.until
    limit_v = limit.value if limit else settings.empty_v if step.action == "discharge" else settings.full_v
    side = -1 if step.action == "discharge" or (holding and cell.ocv_at(soc) > limit_v and step.level) else 1
    path = np.linspace(soc, float(cell.soc_at(limit_v)), _POINTS)
    ocv_v, most_a = cell.ocv_at(path), settings.max_current_a if side > 0 else settings.max_discharge_a
    to_limit_a = side * (limit_v - ocv_v) / cell.total_ohm(path, temp_c)
    if holding:
        current_a = np.minimum(to_limit_a, most_a if step.level else min(most_a, _TYPICAL_C_RATE * cell.capacity_ah))
        end_a = (
            amperes(step.until, cell.capacity_ah, 1.0) if step.until else 0.0 if step.level else settings.end_current_a
        )
        going = current_a > end_a
    else:
        asked_a = [amperes(step.level, cell.capacity_ah, volts) for volts in ocv_v.tolist()] if step.level else 0.0
        current_a = np.minimum(asked_a, most_a)
        going = current_a < to_limit_a
    count = int(np.argmin(going))
    moved_ah = np.abs(path[: count + 1] - soc) * cell.capacity_ah
    times_s = np.concatenate(([0.0], np.cumsum(np.diff(moved_ah) / current_a[:count] * 3600.0)))
    duration_s = min(step.duration_s or math.inf, float(times_s[-1]))
    if holding and step.duration_s and not step.until:
        duration_s = step.duration_s
    return Expected(duration_s, side * float(np.interp(duration_s, times_s, moved_ah)))
