"""Putting every trace on one state-of-charge axis, and measuring the capacity that the axis spans."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from models.base import Floats
from models.cell import CellModel, Curve
from models.fitting.chemistry import IRON_PHOSPHATE, LAYERED_OXIDE, Chemistry, binned, identify
from models.fitting.trace import QUICK_STEP_S, Trace, UnusableError

NEARLY_FULL = 0.9
TYPICAL_1C_DROP_V = 0.1
_WIDE = 0.3
_NEARLY_LOWEST = 0.02
MOST_OF_RATED = 1.4


@dataclass(eq=False)
class PlacedTrace:
    """A trace and its place on the axis: SOC = `start` + (net charge + `errors` · `error_ah`) / capacity.

    A slow test lasts days, and is often of another cell or age, so its count of charge may be off. `error_ah` holds the
    charge in and out, and `errors` their fitted relative errors. `full_row` is where the cell seems to be full.
    """

    trace: Trace
    start: float
    full_row: int | None
    error_ah: Floats
    errors: Floats

    def soc(self, capacity_ah: float) -> Floats:
        """The state of charge at each row."""
        return self.start + (self.trace.net_ah + self.error_ah @ self.errors) / capacity_ah


class Axis:
    """The state-of-charge axis that all traces share.

    1 is a full charge and 0 an empty cell, where the records show them. Otherwise it spans the rated capacity.
    """

    def __init__(self, traces: list[Trace], datasheet: CellModel | None = None) -> None:
        self.rated_ah = self.capacity_ah = traces[0].rated_ah
        self.step_ohm = _step_ohm(traces)
        self.chemistry = identify(traces, self.step_ohm, datasheet)
        for trace in traces:
            _check_capacity(trace, self.chemistry)
        hold_v = max(float(np.quantile(self._rest_v(trace), 0.99)) for trace in traces) - 0.08
        has_wide_fast_trace = any(_is_wide(trace) and not trace.slow for trace in traces)
        self.placed = [_initial_placement(trace, hold_v, rescale=has_wide_fast_trace) for trace in traces]
        self.measured = False
        self._place()
        self.rescale()

    def rescale(self) -> None:
        """Stretch and shift the axis so that 1 is the full cell and 0 the empty one."""
        socs = {each: each.soc(self.capacity_ah) for each in self.placed}
        lowest, highest = min(soc.min() for soc in socs.values()), max(soc.max() for soc in socs.values())
        full = [soc[each.full_row] for each, soc in socs.items() if each.full_row is not None]
        # A charge that starts from a rested cell may be placed a little under the discharge that emptied it.
        near = ((each.trace, soc) for each, soc in socs.items() if soc.min() < lowest + _NEARLY_LOWEST)
        empty = [soc.min() for trace, soc in near if self._is_empty(trace, soc)]
        lowest = min(empty, default=lowest)
        rated = self.rated_ah / self.capacity_ah
        top = np.median(full) if full else max(highest, lowest + rated if empty else min(1.0, lowest + rated))
        self.measured = bool(full and empty and top - lowest > 0.5 * rated) or bool(top - lowest > 1.001 * rated)
        span = float(top - lowest if self.measured else rated)
        for each in self.placed:
            each.start = float(1.0 + (each.start - top) / span)
        self.capacity_ah *= span

    def _is_empty(self, trace: Trace, soc: Floats) -> bool:
        bottom_v = self._rest_v(trace)[soc < soc.min() + 0.005]
        return bool((bottom_v.min() if trace.slow else np.median(bottom_v)) <= self.chemistry.empty_v)

    def _rest_v(self, trace: Trace) -> Floats:
        return trace.voltage_v - self.step_ohm * trace.current_a

    def _place(self) -> None:
        """Guess where each trace starts: the widest by a typical curve, and the rest by the widest."""
        typical = self.chemistry
        ocv = np.array(typical.ocv_v.soc), np.array(typical.ocv_v.values)
        widest, *others = sorted(self.placed, key=lambda each: (not each.trace.slow, -np.ptp(each.trace.net_ah)))
        for each in (widest, *others):
            rest_v, moved = self._rest_v(each.trace), each.trace.net_ah / self.capacity_ah
            each.start = min(float(np.interp(rest_v[0], ocv[1], ocv[0])), 1.0)
            if typical is IRON_PHOSPHATE:
                each.start = _best_start(moved, rest_v, ocv)
            starts_on_top = moved.max() < 0.005
            if each.full_row is None and starts_on_top:
                like_widest = each is not widest and widest.full_row is not None and each.start > NEARLY_FULL
                each.full_row = (
                    0 if rest_v[0] >= typical.stood_full_v or (like_widest and _is_wide(each.trace)) else None
                )
            elif each.full_row is None and each is widest and rest_v[moved.argmax()] >= typical.just_full_v:
                each.full_row = int(moved.argmax())
            if each.full_row is not None:
                each.start = float(1.0 - moved[each.full_row])
            if each is widest and _is_wide(each.trace):
                ocv = _rough_ocv(each.start + moved, rest_v, typical.ocv_v)


def _is_wide(trace: Trace) -> bool:
    return bool(np.ptp(trace.net_ah) >= _WIDE * trace.rated_ah)


def _best_start(moved: Floats, rest_v: Floats, ocv: tuple[Floats, Floats]) -> float:
    """On a plateau the first voltage says little, so the whole trace is slid along the curve."""
    moved, rest_v = binned(moved, rest_v)
    starts = np.linspace(-moved[0], max(1.0 - moved[-1], -moved[0]), 101)
    return float(starts[np.abs(np.interp(starts[:, None] + moved, *ocv) - rest_v).sum(axis=1).argmin()])


def _check_capacity(trace: Trace, chemistry: Chemistry) -> None:
    span_ah, gentle_v = np.ptp(trace.net_ah), trace.voltage_v[np.abs(trace.current_a) < 0.2 * trace.rated_ah]
    seen = chemistry.soc_at(gentle_v)
    if span_ah > MOST_OF_RATED * trace.rated_ah or (len(seen) and np.ptp(seen) > 0.85 and not _is_wide(trace)):
        raise UnusableError(
            f"{trace.name}: {span_ah:.3g} Ah between {trace.voltage_v.min():.2f} and {trace.voltage_v.max():.2f} V "
            f"does not suit a capacity of {trace.rated_ah:g} Ah. Check --capacity, and the file's units with bms import"
        )


def _initial_placement(trace: Trace, hold_v: float, *, rescale: bool) -> PlacedTrace:
    error_ah = np.empty((len(trace.time_s), 0))
    if trace.slow:
        moved_ah = np.diff(trace.net_ah, prepend=0.0)
        in_ah, out_ah = np.cumsum(np.maximum(moved_ah, 0.0)), np.cumsum(np.minimum(moved_ah, 0.0))
        # With nothing else to go by, the discharge sets the scale.
        if rescale or min(in_ah[-1], -out_ah[-1]) > _WIDE * trace.rated_ah:
            error_ah = np.column_stack([in_ah, out_ah] if rescale else [in_ah])
    full = trace.full_rows(hold_v)
    return PlacedTrace(trace, 0.0, int(full[0]) if len(full) else None, error_ah, np.zeros(error_ah.shape[1]))


def _step_ohm(traces: list[Trace]) -> float:
    """The usual ratio of a jump in voltage to the large jump in current behind it, away from an empty cell."""
    columns = [(np.diff(t.voltage_v), np.diff(t.current_a), t.voltage_v[:-1], t.dt_s[1:]) for t in traces]
    jump_v, jump_a, low_v, dt_s = np.hstack([np.array(c)[:, t.steps - 1] for c, t in zip(columns, traces, strict=True)])
    if not len(jump_a):
        raise UnusableError("the current never steps, so resistance cannot be told from OCV: add a record with a rest")
    # Steps that move no voltage, as when the current falls in a voltage hold, say nothing about resistance.
    empty_v = min(LAYERED_OXIDE.empty_v, float(np.median(low_v)) - 0.15)
    informative = (np.minimum(low_v, low_v + jump_v) > empty_v) & (np.abs(jump_v) > 0.002)
    typical_ohm = TYPICAL_1C_DROP_V / traces[0].rated_ah
    if not informative.any():
        return typical_ohm
    ohm = float(
        np.quantile((jump_v / jump_a)[informative], 0.5, weights=jump_a[informative] ** 2, method="inverted_cdf")
    )
    if ohm <= 0:
        raise UnusableError("the voltage does not rise with the charging current: check the current's sign")
    # If the row after a step comes late, the RC pairs and the OCV have moved too, so it gives only an upper bound.
    return ohm if (dt_s[informative] <= QUICK_STEP_S).any() else min(ohm, typical_ohm)


def _rough_ocv(soc: Floats, rest_v: Floats, typical_v: Curve) -> tuple[Floats, Floats]:
    """Mean voltage in each 1 % of charge, made to rise, and continued in the typical shape."""
    seen, volts = binned(soc, rest_v)
    points = np.linspace(min(seen[0], 0.0), max(seen[-1], 1.0), 201)
    beyond_v = typical_v.at(points) - typical_v.at(np.clip(points, seen[0], seen[-1]))
    return points, np.interp(points, seen, isotonic_regression(volts).x) + beyond_v
