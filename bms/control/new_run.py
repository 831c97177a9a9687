"""Chooses what a start begins: a charge, a protocol, or a discharge down to an end point."""

from bms.control.charge import Charge
from bms.control.commands import Plan
from bms.control.direction import why_no_discharge
from bms.control.gauge import Gauge
from bms.control.protocols.run import Protocol, ProtocolRun, discharge_to_end_point
from bms.control.readings import Reading
from bms.control.settings import Settings
from bms.control.strategies.base import Strategy
from bms.errors import RefusedError


def new_run(
    settings: Settings, plan: Plan, strategy: Strategy, gauge: Gauge, reading: Reading, rated_a: float
) -> Charge:
    """Raises `RefusedError` for a run that this bench cannot carry out from this reading."""
    no_discharge = why_no_discharge(reading, settings)
    if not (isinstance(strategy, Protocol) or no_discharge):
        strategy = discharge_to_end_point(settings, plan, gauge) or strategy
    if not isinstance(strategy, Protocol):
        return Charge(settings, plan, strategy, reading.time_s, gauge, rated_a)
    run = ProtocolRun(settings, plan, strategy, reading.time_s, gauge)
    if (step := run.needs_load) and no_discharge:
        raise RefusedError(f"cannot start: line {step.line} ({step.text}) discharges: {no_discharge}")
    return run
