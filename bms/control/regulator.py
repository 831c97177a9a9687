"""Turns a run's proposal into a demand on the supply or the load."""

from bms.control.charge import Charge
from bms.control.direction import Changeover, why_no_discharge
from bms.control.protocols.run import ProtocolRun
from bms.control.readings import Demand, Reading, Sample
from bms.control.scan_checks import ScanChecks
from bms.control.settings import Settings
from models.base import highest

# A supply set to zero may still give a few milliamperes, so an output that a limit holds at zero is switched off.
HELD_AT_ZERO_S = 10.0


class Regulator:
    """Lives for one run. It passes each proposal through the governor, and decides which instrument is on."""

    def __init__(self, settings: Settings, checks: ScanChecks, start_s: float) -> None:
        self._settings, self._checks = settings, checks
        self._changeover = Changeover(settings)
        self._flowing_s = start_s

    def note_pause(self, time_s: float) -> None:
        """Time spent paused does not count as time held at zero."""
        self._flowing_s = time_s

    def demand(
        self, charge: Charge, sample: Sample, reading: Reading, commanded_a: float, manual_a: float | None
    ) -> Demand:
        """`commanded_a` is the command of the scan before, and `manual_a` an operator's current if one stands."""
        now_s = reading.time_s
        source, proposed_a = ("strategy", charge.proposal.current_a) if manual_a is None else ("manual", manual_a)
        # Stepping from a current above the last command would let a supply that gives too much raise the next one.
        stepped_from = sample._replace(current_a=commanded_a) if abs(sample.current_a) > abs(commanded_a) else sample
        # Only a protocol discharges. From a strategy, a negative current means none.
        discharging = proposed_a < 0 and isinstance(charge, ProtocolRun)
        if (worst_v := self._checks.worst_case_v(sample.cell_v, discharging=discharging)) is not sample.cell_v:
            stepped_from = stepped_from._replace(cell_v=worst_v)
        if discharging:
            rated_a = reading.load.rated_a if reading.load and not why_no_discharge(reading, self._settings) else 0.0
            current_a, limit = charge.governor.govern_discharge(proposed_a, source, stepped_from, rated_a)
        else:
            rated_a = reading.supply.rated_a if reading.supply else 0.0
            current_a, limit = charge.govern(proposed_a, source, stepped_from, rated_a)
        if self._checks.may_be_heating:
            current_a, limit = 0.0, "warming-sensor"
        if current_a > 0 or (limit == source and highest(sample.cell_v) < self._settings.limits.ceiling_v):
            self._flowing_s = now_s
        output_on = now_s - self._flowing_s < HELD_AT_ZERO_S
        # A protocol's rest is for measuring, so not even the few milliamperes of a supply at zero may flow.
        if discharging or not (charge.wants_supply or current_a):
            output_on = False
        if (output_on or current_a) and not self._changeover.is_clear(reading, to_discharge=discharging):
            current_a, output_on, limit = 0.0, False, "changeover"
        self._changeover.note(now_s, supply_on=output_on, load_on=current_a < 0)
        return Demand(True, output_on, round(current_a, 4), charge.bleed(sample), limit)
