"""The tests that move charge: each bleed switch, a small current, and the interlock."""

from collections.abc import Callable

import numpy as np

from bms.control.supply_checks import VISIBLE_TOLERANCES
from bms.doctor.advice import advise
from bms.doctor.bleed import BLEED as BLEED
from bms.doctor.checks import Advice, Bench, Check, failed
from bms.doctor.guard import UNFIT_PACK, Guard, Step, StoppedError, current_limited_error
from models.envelope import PRECHARGE_C_RATE

CURRENT, INTERLOCK = "Small current", "Interlock"
STEPS = BLEED, CURRENT, INTERLOCK
FULL_MARGIN_V = 0.1

_SCANS = 4
# This is longer than protection takes to call the pack disconnected.
_START_S = 30.0
_STOP_S = 6.0
_LEASE_SLACK_S = 0.2
_SUPPLY_FOLLOWS_S = 2.0
_LAPSE_FINDINGS = ("scan-late", "supply-stopped")
_CURRENT_ERROR = 0.05
# The mean of all cells shows a rise of 1 mV; one cell's readings need a few.
_PACK_RISE_V, _CELL_RISE_V = 0.001, 0.004
_ODD_RISE_FACTOR = 3.0

_WRONG_CURRENT = Advice(
    "A power lead is loose, more is lost in series than configured, or the supply is out of calibration.",
    "Measure the current, and the drop across the diode and leads. Correct supply.series_drop_v.",
)
_JOINT = Advice(
    "That cell is worn, or a poor joint lies between its sense wires.", "Check its joints before a full current."
)
_NO_LAPSE = Advice(
    "The firmware does not enforce its lease: its timer runs slow, or it is not this release's.",
    "Flash it again (docs/firmware.md). Until this passes, never leave a charge alone.",
)
_RUNS_ON = Advice(
    "The supply's interlock input is jumpered or on other pins, or the relay is welded or normally closed.",
    "Put a normally open contact in the loop (docs/supply.md). Until this passes, never leave a charge alone.",
)


def small_current_a(bench: Bench) -> float:
    """The test current: the pre-charge rate, which even a nearly empty cell may take."""
    settings, rated_a = bench.settings, bench.rating.current_a if bench.rating else 0.0
    return round(min(PRECHARGE_C_RATE * settings.cell.capacity_ah, settings.max_current_a, rated_a), 4)


def why_not_possible(name: str, bench: Bench, highest_v: float) -> str:
    """Why this bench cannot take a test, or nothing."""
    if name == BLEED:
        return ""
    if name == INTERLOCK and not bench.settings.interlock_wired:
        return 'the configuration says interlock = "absent"'
    if highest_v > (most_v := bench.settings.limits.ceiling_v - FULL_MARGIN_V):
        return f"the pack is too full: a cell is at {highest_v:.3f} V, and all must be under {most_v:.3f} V"
    if bench.rating and small_current_a(bench) <= VISIBLE_TOLERANCES * bench.rating.current_tolerance_a:
        return f"this supply cannot tell {small_current_a(bench):g} A from none: use a meter and `bms ctl set-current`"
    return ""


def try_current(bench: Bench, guard: Guard, tell: Callable[[str], None]) -> Check:
    """See the current in the supply's read-back and in every cell, and see STOP end it."""
    rest = [guard.step() for _ in range(_SCANS)]
    _start(bench, guard, rest[-1], tell)
    loaded = [guard.step(small_current_a(bench)) for _ in range(_SCANS)]
    if shortfall := _shortfall(loaded[-1]):
        raise shortfall
    tell("stopping")
    # The interlock stays closed, since opening it would hide a STOP that does nothing.
    step = stopping = guard.step(armed=True)
    while not _is_off(step):
        if step.time_s - stopping.time_s > _STOP_S:
            return failed(CURRENT, "the output is still on after STOP", advise("supply-ignores-stop"))
        step = guard.step(armed=True)
    guard.step()
    return _judge_current(rest, loaded)


def try_interlock(bench: Bench, guard: Guard, tell: Callable[[str], None]) -> Check:
    """Let the lease lapse, as it would if this computer died, while still scanning and still asking for current."""
    step = renewed = _start(bench, guard, guard.step(), tell)
    opened_s, lease_s = None, guard.monitors.lease_s
    tell("letting the lease lapse")
    while "supply-stopped" not in step.expected:
        if opened_s is None and step.time_s - renewed.time_s > lease_s + bench.settings.timing.scan_s + _LEASE_SLACK_S:
            return failed(INTERLOCK, f"the bridge still holds it closed after its {lease_s:g} s lease", _NO_LAPSE)
        # A slow supply shows that its current has ended some seconds before it shows why.
        flowing = step.supply.current_a > step.supply.tolerance_a
        if opened_s is not None and step.supply.time_s - opened_s > (_SUPPLY_FOLLOWS_S if flowing else _START_S):
            if not step.supply.output_on:
                return failed(INTERLOCK, "not proven: this program stopped the supply first", advise("scan-late"))
            found = f"the bridge opened it, and the supply still gave {step.supply.current_a:.2f} A"
            return failed(INTERLOCK, found, _RUNS_ON)
        step = guard.step(small_current_a(bench), renew=False, expected=_LAPSE_FINDINGS)
        if opened_s is None and not step.interlock_closed:
            opened_s = step.time_s
    if opened_s is None:
        return failed(INTERLOCK, "not proven: the supply stopped before it was opened", advise("supply-stopped"))
    after_s = step.supply.time_s - renewed.time_s
    # The supply's meter may lag its output.
    if not _is_off(step := guard.step(expected=_LAPSE_FINDINGS)):
        return failed(INTERLOCK, f"the supply says off, and reads {step.supply.current_a:.2f} A", _RUNS_ON)
    return Check(INTERLOCK, "ok", f"with no STOP sent, the supply was off within {after_s:.1f} s of the last renewal")


def _start(bench: Bench, guard: Guard, rest: Step, tell: Callable[[str], None]) -> Step:
    """Start the small current, and return once the supply reads it back."""
    # The pack is checked again, since the operator may have taken hours to confirm.
    if reason := why_not_possible(CURRENT, bench, float(rest.scan.cell_v.max())):
        raise StoppedError(reason, UNFIT_PACK)
    wanted_a = small_current_a(bench)
    tell(f"starting {wanted_a:g} A")
    while True:
        step = guard.step(wanted_a)
        if not (shortfall := _shortfall(step)):
            return step
        if step.time_s - rest.time_s > _START_S:
            raise shortfall


def _shortfall(step: Step) -> StoppedError | None:
    """Why the supply is not seen to give what was asked for."""
    supply, asked_a = step.supply, step.demand.current_a
    if asked_a <= VISIBLE_TOLERANCES * supply.tolerance_a:
        return current_limited_error(step.demand.limit, asked_a)
    if not supply.output_on or abs(supply.current_a - asked_a) > supply.tolerance_a + _CURRENT_ERROR * asked_a:
        return StoppedError(f"the supply gives {supply.current_a:.2f} A when asked for {asked_a:.2f} A", _WRONG_CURRENT)
    return None


def _is_off(step: Step) -> bool:
    return not step.supply.output_on and step.supply.current_a <= step.supply.tolerance_a


def _judge_current(rest: list[Step], loaded: list[Step]) -> Check:
    rest_v, loaded_v = (np.mean([step.scan.cell_v for step in steps], axis=0) for steps in (rest, loaded))
    rise_v, last = loaded_v - rest_v, loaded[-1]
    usual_v, low, high = float(np.median(rise_v)), rise_v.argmin(), rise_v.argmax()
    flow = f"set {last.demand.current_a:.2f} A, read {last.supply.current_a:.2f} A"
    if rise_v.mean() < _PACK_RISE_V:
        return failed(CURRENT, f"{flow}, but the cells did not rise", advise("pack-mismatch"))
    others = f"where most rose {usual_v * 1000:.0f} mV"
    if usual_v > _CELL_RISE_V and rise_v[low] < usual_v / _ODD_RISE_FACTOR:
        found = f"{flow}; cell {low + 1} rose {rise_v[low] * 1000:.0f} mV, {others}"
        return failed(CURRENT, found, advise("frozen-cell"))
    if rise_v[high] > _ODD_RISE_FACTOR * max(usual_v, _CELL_RISE_V):
        return Check(CURRENT, "warn", f"{flow}; cell {high + 1} rose {rise_v[high] * 1000:.0f} mV, {others}", _JOINT)
    rises = f"the cells rose {rise_v[low] * 1000:.0f} to {rise_v[high] * 1000:.0f} mV"
    return Check(CURRENT, "ok", f"{flow}; {rises}; STOP ended it")
