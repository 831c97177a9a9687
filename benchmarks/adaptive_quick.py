"""A stand-in for `simulate` that costs a tenth as much: the strategy alone, at five seconds a scan.

There are no drivers, protection or gauge, and the cell's table is read at the true state of charge.
"""

from models.physics.cells import PhysicsCells
from models.physics.sets import load_set
from tests.adaptive.loop import charge


def simulate_quickly(scenario, plan, memory=None):
    """The keys of `simulate`'s summary that the adaptive benchmarks use."""
    pack, cell = scenario.pack, scenario.cell
    if scenario.pybamm_set:
        cells = PhysicsCells(load_set(scenario.pybamm_set), pack, cell, scenario.ambient_c)
    else:
        cells = pack.build(scenario.true_cell or cell, scenario.ambient_c)
    remembered = memory.read_text() if memory and memory.exists() else None
    options = plan.model_dump(exclude_none=True)
    done = charge(pack, cell, remembered, cells=cells, seed=scenario.seed, bleed_ohm=scenario.bleed_ohm, **options)
    if memory and done.strategy.memory():
        memory.write_text(done.strategy.memory())
    return {
        "outcome": done.outcome,
        "reason": done.outcome,
        "duration_s": done.hours * 3600,
        "max_rise_k": float(done.rise_k),
        "details": done.strategy.details(),
        "true_min_soc": cells.soc.min(),
        "true_capacity_ah": pack.capacity_ah,
        "true_least_anode_mv": 1000 * cells.least_anode_v.min() if scenario.pybamm_set else None,
    }
