"""A strategy against simulated cells with no drivers between, and only the governor's steady limits."""

from typing import NamedTuple

import numpy as np

from bms.bench.scenario import Scenario
from bms.control.commands import Plan
from bms.control.ending import completion
from bms.control.readings import Sample
from bms.strategies import MEMORY_FILE, build_strategy, gather_files
from models.dynamics import Cells

SCAN_S = 5.0


class Charged(NamedTuple):
    """`rise_k` is what charging added to the temperature that the hottest cell would have had anyway."""

    outcome: str
    hours: float
    rise_k: float
    cells: Cells
    strategy: object
    bled_h: np.ndarray
    currents_a: list
    proposals: list


def build(pack, cell, memory=None, bleed_ohm=330.0, **options):
    plan = Plan(**{"strategy": "adaptive", **options})
    settings = Scenario(pack, cell).config().settings(cell).model_copy(update={"bleed_ohm": bleed_ohm})
    files = gather_files(plan) | ({MEMORY_FILE: memory.encode()} if memory else {})
    return settings, plan, build_strategy(plan, settings, files)


def charge(
    pack, cell, memory=None, *, cells=None, stop_h=99.0, spoil=None, seed=0, noise=1, load_a=0.0, room=None, **options
):
    """`room` gives the room's temperature at a time in hours. The gauge is stood in for by the true state of charge."""
    settings, plan, strategy = build(pack, cell, memory, **options)
    cells, count, rng = cells or pack.build(cell), len(pack), np.random.default_rng(seed)
    offset_v, offset_k = rng.normal(0, 0.001, count), rng.normal(0, 0.2, count // 2)
    current_a, bleed, time_s, rise_k, bled_h = 0.0, np.zeros(count, bool), 0.0, 0.0, np.zeros(count)
    currents_a, proposals, uncharged_c, noise = [], [], cells.temp_c.copy(), noise / SCAN_S**0.5
    while True:
        cell_v = cells.voltage_v(current_a * 1.002 - load_a) + offset_v + rng.normal(0, 0.00053 * noise, count)
        temp_c = cells.temp_c.reshape(-1, 2).mean(axis=1) + offset_k + rng.normal(0, 0.05 * noise, count // 2)
        sample = Sample(time_s, cell_v, temp_c, current_a, current_a, bleed, cells.soc)
        sample = spoil(sample) if spoil else sample
        if proposal := strategy.observe(sample):
            proposals.append(proposal)
        if time_s % settings.timing.control_s == 0:
            proposals.append(strategy.decide(sample))
        if outcome := _outcome(sample, settings, plan, stop_h):
            return Charged(outcome, time_s / 3600, rise_k, cells, strategy, bled_h, currents_a, proposals)
        current_a = max(min(proposals[-1].current_a, *_limits_a(sample, settings, cells)), 0.0)
        bleed = proposals[-1].bleed
        if room:
            cells.ambient_c[:] = room(time_s / 3600)
        cells.step(current_a * 1.002 - load_a - 0.98 * bleed * cell_v / settings.bleed_ohm, SCAN_S)
        uncharged_c += (cells.ambient_c - uncharged_c) * SCAN_S * cells.cooling_w_per_k / cell.heat_capacity_j_per_k
        time_s, rise_k = time_s + SCAN_S, max(rise_k, (cells.temp_c - uncharged_c).max())
        bled_h += bleed * SCAN_S / 3600
        currents_a.append(current_a)


def _limits_a(sample, settings, cells):
    cell, coldest_c = settings.cell, sample.temp_c.min()
    ohm = np.maximum(1.5 * cells.series_ohm, 0.5 * cell.total_ohm(1.0, coldest_c))
    yield sample.current_a + ((settings.limits.ceiling_v - sample.cell_v) / ohm).min()
    if sample.cell_v.min() < settings.precharge_v:
        yield 0.1 * cell.capacity_ah
    if np.isfinite(coldest_c):
        yield cell.charge_limit_a(sample.soc.max(), coldest_c)
        yield cell.max_charge_a * min(coldest_c / 10, (44.5 - sample.temp_c.max()) / 4.5)


def _outcome(sample, settings, plan, stop_h):
    if sample.time_s % settings.timing.control_s == 0 and completion(sample, settings, None):
        return "complete"
    if plan.until_soc and sample.soc.mean() >= plan.until_soc:
        return "complete"
    if sample.time_s >= (plan.max_hours or settings.limits.max_hours) * 3600:
        return "timeout"
    return "stopped" if sample.time_s >= stop_h * 3600 else None
