"""What a tester measured on one cell. Charging current is positive."""

from dataclasses import dataclass
from typing import NamedTuple

from models.base import Floats


class StepColumns(NamedTuple):
    """Where each row lies in a protocol. `step_count` rises by one with each step that is run."""

    cycle_count: Floats
    step_count: Floats
    step_time_s: Floats
    step_type: list[str]


@dataclass(frozen=True, eq=False)
class Record:
    """Columns of equal length, all finite. Time never falls, may repeat, and need not start at 0."""

    name: str
    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    temp_c: Floats | None = None
    ambient_c: Floats | None = None
    net_ah: Floats | None = None
    """The tester's own count of net charge in, from 0 at the first row. Kept only if it agrees with the current."""
    step: Floats | None = None
    protocol: StepColumns | None = None
