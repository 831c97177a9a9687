"""Tests the bleed: how long the readings take to settle after it, and whether each switch conducts."""

import math
from collections.abc import Callable
from statistics import fmean, stdev

from bms.control.monitor_checks import describe_dead_switches
from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Bench, Check, failed
from bms.doctor.guard import Guard
from bms.service.switch_test import SwitchTest
from drivers.isl94212 import ChainError
from firmware_bridge.messages import BridgeError

BLEED = "Bleed"

_TRIED_S = (0.002, 0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1)
_SETTLED_S = 0.3
# A reading counts as settled within this, which is under two ADC steps.
_SETTLED_V = 0.001
# About this many readings go into each comparison, so that 4 mV of noise leaves under 1 mV.
_READINGS, _LEAST_REPEATS = 150, 4

_UNSEEN = Advice(
    "No cell reads 0 V with its switch on. Either the inputs are taken at the cells, where the bleed moves a reading "
    "too little to see, or no switch works.",
    "Run the daemon, and measure across cell N's resistor with and without `bms ctl balance N`.",
)
_TOO_SLOW = Advice(
    "The board's input filters, or its switches' gates, are far slower than the chip's data sheet has them.",
    "Fit smaller filter capacitors: the daemon waits 0.1 s at most.",
)


def try_bleed(bench: Bench, guard: Guard, tell: Callable[[str], None]) -> Check:
    """Test the bleed with the supply off. Each cell is also bled alone for one scan, for a person to watch."""
    guard.step()
    switches, set_s = guard.monitors.switches, bench.config.chain.bleed_settle_s
    try:
        tell("measuring the settling time")
        bench.bleed_settle_s = settle_s = _measure_settling_s(switches, bench.settings.cells, guard)
        while not switches.run_pass():
            guard.end_if_interrupted()
    except (BridgeError, ChainError) as error:
        return failed(BLEED, error, advise(error.kind if isinstance(error, ChainError) else "bridge-silent"))
    if settle_s is None:
        return failed(BLEED, f"readings have not settled {_TRIED_S[-1]:g} s after the bleed", _TOO_SLOW)
    settles = f"readings settle within {settle_s * 1000:g} ms, and the daemon waits {set_s * 1000:g} ms"
    if settle_s > set_s:
        fix = f"Set bleed_settle_s = {min(1.5 * settle_s, _TRIED_S[-1]):g} in [chain]."
        return failed(BLEED, settles, Advice(advise("bleed-unsettled").cause, fix))
    if switches.dead:
        return failed(BLEED, f"{describe_dead_switches(switches.dead)}; {settles}", advise("bleed-dead"))
    cells, left_out = bench.settings.cells, 0
    for cell in range(1, cells + 1):
        left_out += not guard.step(bleed_cell=cell).demand.bleed.any()
        tell(f"bleeding cell {cell} of {cells}")
    guard.step()
    guard.step()  # A switch that was not confirmed shows at the next scan.
    if switches.dead is not None:
        return Check(BLEED, "ok", f"all {cells} switches conduct; {settles}")
    if left_out:
        least_v = bench.settings.precharge_v
        return Check(BLEED, "skip", f"{left_out} of {cells} cells are under {least_v:g} V, and were not bled")
    return Check(BLEED, "warn", f"{cells} switches confirmed by register, current not seen; {settles}", _UNSEEN)


def _measure_settling_s(switches: SwitchTest, cells: int, guard: Guard) -> float | None:
    """The first wait after which bled cells read as they do after a long one, as far as the noise can tell."""
    repeats = max(_READINGS // cells, _LEAST_REPEATS)
    for settle_s in _TRIED_S:
        guard.end_if_interrupted()
        errors_v = switches.compare(settle_s, _SETTLED_S, repeats)
        if fmean(errors_v) <= _SETTLED_V + 2 * stdev(errors_v) / math.sqrt(repeats):
            return settle_s
    return None
