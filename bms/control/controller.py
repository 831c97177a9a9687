"""Readings and commands in; a demand and events out. The same readings and commands always give the same result."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bms.control.charge import Charge
from bms.control.commands import Command, Plan
from bms.control.decision_log import describe_decision
from bms.control.direction import string_current_a
from bms.control.ending import Ending
from bms.control.faults import FAULTS, Reaction
from bms.control.gauge import Gauge, GaugeState
from bms.control.governor import govern_bleed
from bms.control.history import History
from bms.control.holds import Hold, Holds
from bms.control.limits import check_still_cold
from bms.control.new_run import new_run
from bms.control.override import BleedDown, Timed, manual_bleed, manual_current_a
from bms.control.protection import Protection
from bms.control.protocols.run import ProtocolRun
from bms.control.readings import Demand, Finding, Reading, Sample
from bms.control.regulator import Regulator
from bms.control.settings import Settings
from bms.control.states import LATCHED, Outcome, State, after
from bms.control.strategies.base import Strategy
from bms.control.warnings import Warnings
from bms.errors import RefusedError
from models.base import Flags, Floats

Event = dict[str, Any]


class Controller:
    """A command can only lower the demand. It rises only in `step`, on a good scan that protection has passed."""

    def __init__(
        self,
        settings: Settings,
        soc: Floats | None = None,
        faults: Sequence[Finding] = (),
        *,
        interrupted: bool = False,
        history: History | None = None,
    ) -> None:
        self.settings = settings
        self.gauge = Gauge(settings, soc)
        self.faults = list(faults)
        self.state = State.FAULT if faults else State.INTERRUPTED if interrupted else State.IDLE
        self.reason = ""
        self.charge: Charge | None = None
        self.reading = Reading(0.0, None, None)
        self.current_a = 0.0
        self.manual_current: Timed[float] | None = None
        self.manual_bleed: Timed[Flags] | None = None
        self._off = Demand(False, False, 0.0, np.zeros(settings.cells, dtype=bool), "off")
        self.demand = self._off
        self._commanded_a = 0.0
        self._events: list[Event] = []
        self.warnings, self._holds, self._held_charge = Warnings(), Holds(), False
        self._bleed_down: BleedDown | None = None
        self.protection = Protection(settings, history)
        self._regulator = Regulator(settings, self.protection.scans, 0.0)
        self.present = Protection(settings).check(self.reading, 0.0).present

    @property
    def hold(self) -> Hold | None:
        """Why the charge or the manual bleed is off for now, if it will go on by itself."""
        return self._holds.current

    def take_events(self) -> list[Event]:
        """What has happened since the last call."""
        events, self._events = self._events, []
        return events

    def step(self, reading: Reading, commanded_a: float | None = None) -> Demand:
        """Protect, count, consult the strategy and govern. If any of that raises, the demand is off.

        Replay gives `commanded_a`: the current that was really asked for, where this controller would have differed.
        """
        self.reading = reading
        if commanded_a is not None:
            self._commanded_a = commanded_a
        try:
            self._step(reading)
        except Exception as error:  # noqa: BLE001 - whatever it was, the current must go off
            self.trip(Finding("control-exception", f"{type(error).__name__}: {error}"))
        self._commanded_a = self.demand.current_a
        return self.demand

    def trip(self, finding: Finding) -> None:
        """Switch everything off and latch a fault. The first cause stays first."""
        # The overvoltage that is being bled down is found again on every scan, and must not end that bleed.
        if self._bleed_down and finding.name == "overvoltage":
            return
        self._end_bleed_down(finding.message)
        self.demand = self._off
        if all(fault.name != finding.name for fault in self.faults):
            self.faults.append(finding)
            self._emit("fault", **finding._asdict())
        if self.state is not State.FAULT:
            self._end("trip", Ending(Outcome.FAULT, f"{finding.name}: {finding.message}"))

    def check_start(self) -> Floats:
        """Refuse if a charge may not start now. Returns the state of charge that it would start from."""
        self._refuse_if_latched()
        after(self.state, "start")
        self._refuse_if_present("start")
        if self.gauge.soc is None or (self.reading.supply and self.reading.supply.output_on):
            raise RefusedError("cannot start: the supply's output is not yet confirmed off")
        return self.gauge.soc

    def start(
        self, plan: Plan, strategy: Strategy, history: History | None = None, gauged: GaugeState | None = None
    ) -> tuple[History, GaugeState]:
        """Begin a charge from the latest reading. Returns what it carries over from before, which replay gives back."""
        self.check_start()
        reading, gauged = self.reading, gauged or self.gauge.saved()
        if not (reading.scan and reading.supply and gauged):
            raise RefusedError("cannot start without a reading of the cells and the supply")
        # A charge depends on nothing else before its first reading, so that its log is enough to replay it.
        gauge = Gauge.resumed(self.settings, gauged, reading.time_s, reading.scan)
        charge = new_run(self.settings, plan, strategy, gauge, reading, reading.supply.rated_a)
        history = history or self.protection.scans.history()
        self.protection = Protection(self.settings, history)
        self.protection.check(self.reading, 0.0, in_charge=True)
        self.charge, self.gauge, self._commanded_a = charge, gauge, 0.0
        self._regulator = Regulator(self.settings, self.protection.scans, reading.time_s)
        self._switch_off("a charge was started")
        self.warnings, self._holds = Warnings(), Holds()
        self._move("start", f"strategy {plan.strategy}")
        self._warn((), self.charge)
        return history, gauged

    def command(self, command: Command) -> None:
        """Carry out an operator's command, or raise `RefusedError` having changed nothing."""
        until_s = self.reading.time_s + command.duration_s
        if command.current_a is not None:
            if isinstance(self.charge, ProtocolRun):
                raise RefusedError("each step of this run sets its own current; pause or stop it instead")
            current_a = manual_current_a(command.current_a, self.settings)
            self._resume("manual current")
            self.manual_current = Timed(current_a, until_s)
        elif command.verb == "balance":
            self._balance(manual_bleed(command.cells or (), self.settings), until_s)
        elif command.verb == "auto":
            self._end_bleed_down("ended by an operator")
            self.manual_current = self.manual_bleed = None
            if not self._held_charge:
                self._end_hold("the manual bleed was ended", resumed=False)
        elif command.soc is not None:
            self.gauge.set(command.soc)
        elif command.verb == "vouch":
            self._vouch(command.cells or ())
        elif command.verb == "resume":
            self._resume("resumed by an operator")
        elif command.verb == "pause":
            self._refuse_if_latched()
            self._pause("paused by an operator")
        elif command.verb == "stop":
            self.stop("stopped by an operator")
        elif command.verb == "estop":
            self.trip(Finding("emergency-stop", "an operator sent an emergency stop"))
        else:
            self._clear()

    def stop(self, reason: str, outcome: Outcome = Outcome.STOPPED) -> None:
        """End any charge and any override."""
        self._end("interrupt" if outcome is Outcome.INTERRUPTED else "stop", Ending(outcome, reason))

    def _balance(self, flags: Flags, until_s: float) -> None:
        if [fault.name for fault in self.faults] == ["overvoltage"]:
            if self.reading.supply is None or self.reading.supply.output_on:
                raise RefusedError("cannot bleed: the supply's output is not yet confirmed off")
            self._bleed_down = BleedDown(flags, self.reading.scan, self.present, self.settings)
        else:
            self._refuse_if_latched()
            self._refuse_if_present("bleed")
            self._bleed_down = None
        if not (self.charge or self.manual_bleed):
            self._holds = Holds()
        self.manual_bleed = Timed(flags, until_s)

    def _end_bleed_down(self, reason: str) -> None:
        if self._bleed_down:
            self._bleed_down, self.manual_bleed, self.demand = None, None, self._off
            self._emit("bleed-ended", message=f"the bleed has ended: {reason}")

    def _vouch(self, cells: Sequence[int]) -> None:
        if not (vouched := self.protection.scans.suspects.vouch(cells)):
            raise RefusedError("nothing stands against those cells; the status lists the suspects")
        for suspect in vouched:
            message = f"an operator vouched for cell {suspect.cell}, against: {suspect.message}"
            self._emit("vouched", name=suspect.name, message=message, cell=suspect.cell)

    def _step(self, reading: Reading) -> None:
        bleed = self.demand.bleed
        verdict = self.protection.check(reading, self._commanded_a, bleed, in_charge=bool(self.charge))
        self.present, confirmed = verdict.present, verdict.confirmed
        if self.hold and "cold" in self._holds.causes and (cold := check_still_cold(reading.scan, self.settings)):
            self.present, confirmed = (*self.present, cold), (*confirmed, cold)
        self.current_a = string_current_a(self._commanded_a, reading)
        if confirmed or self.hold:
            self._react(confirmed)
        if self.manual_current or self.manual_bleed:
            self._follow_overrides(reading)
        if reading.scan is None:
            # The last demand stands for one scan, without the lease being renewed.
            return

        cell_v, _, temp_c = reading.scan
        charge = self.charge
        suspect = bool(self.present) and any(finding.cell for finding in self.present)
        gauge, noise_v = self.gauge, self.protection.scans.noise_meter.noise.cell_v
        soc = gauge.count(
            reading.time_s, reading.scan, self.current_a, bleed, noise_v, idle=not charge, suspect=suspect
        )
        if gauge.pack_changed:
            self._emit("pack-changed", message="the pack was changed or loaded; its state of charge is found afresh")
        elapsed_s = round(reading.time_s - charge.start_s, 3) if charge else 0.0
        measured_a = reading.supply.current_a if reading.supply else 0.0
        if reading.load and reading.load.output_on:
            measured_a = -reading.load.current_a
        sample = Sample(
            elapsed_s, cell_v, temp_c, self.current_a, measured_a, bleed, soc, gauge.low, gauge.high, noise_v
        )
        inputs = self._follow(self.charge, sample) if self.charge else None
        self._warn(verdict.warnings, self.charge)
        self.demand = self._govern(sample)
        if charge and inputs and self.charge:
            self._emit("decision", **describe_decision(charge, inputs, self.demand))

    def _follow_overrides(self, reading: Reading) -> None:
        if self._bleed_down and self.manual_bleed:
            flags, ending = self._bleed_down.follow(reading.scan, self.present)
            self.manual_bleed = self.manual_bleed._replace(value=flags)
            if ending:
                self._end_bleed_down(ending)
        if any(held and reading.time_s >= held.until_s for held in (self.manual_current, self.manual_bleed)):
            self._switch_off("a manual override expired")
            self._emit("override-expired")
            if self.charge:
                self._pause("a manual override expired")

    def _react(self, confirmed: Sequence[Finding]) -> None:
        active = bool(self.charge or self.manual_bleed)
        rules = [FAULTS[finding.name] for finding in confirmed]
        latching = [rule.reaction is Reaction.LATCH and (active or rule.at_rest) for rule in rules]
        for index, finding in enumerate(confirmed):
            # Whatever comes earlier in the table may be the cause of a latch, so it is latched ahead of it.
            if any(latching[index:]):
                self.trip(finding)
        causes = [finding for finding in confirmed if FAULTS[finding.name].reaction is Reaction.HOLD]
        if causes:
            self._end_bleed_down(causes[0].message)
        if causes and not self.hold and (self.state is State.CHARGING or self.manual_bleed):
            self._begin_hold(causes[0])
        if self.hold:
            self._follow_hold(causes)

    def _begin_hold(self, cause: Finding) -> None:
        if fault := self._holds.begin(cause, self.reading.time_s):
            self.trip(fault)
            return
        self.demand, self._held_charge = self._off, self.state is State.CHARGING
        self._emit("hold", **cause._asdict())
        if self._held_charge:
            self._move("pause", f"held: {cause.message}")

    def _follow_hold(self, causes: Sequence[Finding]) -> None:
        now_s, supply = self.reading.time_s, self.reading.supply
        if self._holds.has_recovered(now_s, blocked=bool(self.present or supply is None or supply.output_on)):
            reason = "the cause of the hold has gone"
            self._end_hold(reason, resumed=True)
            if self._held_charge:
                self._move("resume", reason)
        elif fault := self._holds.overdue(causes, now_s):
            self.trip(fault)

    def _end_hold(self, reason: str, *, resumed: bool) -> None:
        hold, self._holds.current = self.hold, None
        if hold:
            self._emit("hold-ended", name=hold.finding.name, message=reason, cell=hold.finding.cell, resumed=resumed)

    def _warn(self, findings: Iterable[Finding], charge: Charge | None) -> None:
        of_charge = (*charge.warnings.values(), *charge.proposal.warnings) if charge else ()
        for warning in self.warnings.update((*findings, *of_charge), self.reading.time_s):
            self._emit("warning", **warning._asdict())

    def _follow(self, charge: Charge, sample: Sample) -> Sample | None:
        charging = self.state is State.CHARGING
        if finding := charge.count(sample, charging=charging):
            if finding.name == "precharge-timeout":
                self.protection.scans.suspects.add(finding, "low")
            elif finding.name == "wrong-cell":
                # A full LFP cell passes for a half-empty 4.2 V one, so no later reading can clear it.
                self.protection.scans.suspects.add(finding, "none")
            self.trip(finding)
            return None
        inputs, ending = charge.consult(sample, charging=charging)
        self._log_events_of(charge)
        if not math.isfinite(charge.proposal.current_a):
            self.trip(Finding("network-nan", f"the {charge.plan.strategy} strategy gave {charge.proposal.current_a} A"))
        elif ending:
            self._end("finish" if ending.outcome is Outcome.COMPLETE else "stop", ending)
        return inputs

    def _log_events_of(self, charge: Charge) -> None:
        while charge.events:
            event, fields = charge.events.pop(0)
            self._emit(event, **fields)

    def _govern(self, sample: Sample) -> Demand:
        demand = self._off
        if self.state is State.CHARGING and self.charge and self.reading.supply:
            manual_a = self.manual_current.value if self.manual_current else None
            demand = self._regulator.demand(self.charge, sample, self.reading, self._commanded_a, manual_a)
        else:
            self._regulator.note_pause(self.reading.time_s)
        if self.manual_bleed and not self.hold:
            return demand._replace(bleed=govern_bleed(self.manual_bleed.value, sample, self.settings))
        return demand

    def _resume(self, reason: str) -> None:
        self._refuse_if_latched()
        after(self.state, "resume")
        if self.state is State.PAUSED:
            self._refuse_if_present("resume")
            self._end_hold(reason, resumed=True)
            self._move("resume", reason)

    def _pause(self, reason: str) -> None:
        self._move("pause", reason)
        self._switch_off(reason)
        self.reason = reason

    def _clear(self) -> None:
        latched = {fault.name for fault in self.faults}
        for finding in self.present:
            if finding.name in latched:
                raise RefusedError(f"cannot clear while the cause remains: {finding.message}")
        if latched and self.reading.scan is None:
            self._refuse_if_present("clear without a scan of the cells")
        self._end_bleed_down("the fault was cleared")
        self.faults = []
        self._move("clear", "cleared by an operator")

    def _refuse_if_latched(self) -> None:
        if self.faults:
            first = self.faults[0]
            raise RefusedError(f"{LATCHED} ({first.name}: {first.message})")

    def _refuse_if_present(self, action: str) -> None:
        if self.present:
            raise RefusedError(f"cannot {action}: " + "; ".join(finding.message for finding in self.present))

    def _end(self, move: str, ending: Ending) -> None:
        self._switch_off(ending.reason)
        charge, self.charge = self.charge, None
        self._move(move, ending.reason)
        if charge:
            charge.close(ending.outcome)
            self._log_events_of(charge)
            self._warn(self.warnings.standing.values(), charge)
            warnings = [warning.message for warning in self.warnings.raised.values()]
            self._emit("end", outcome=ending.outcome.value, reason=ending.reason, **charge.totals(), warnings=warnings)

    def _switch_off(self, reason: str) -> None:
        self._end_hold(reason, resumed=False)
        self._end_bleed_down(reason)
        self.demand = self._off
        self.manual_current = self.manual_bleed = None

    def _move(self, move: str, reason: str) -> None:
        state = after(self.state, move)
        if state is not self.state:
            self._emit("state", previous=self.state.value, state=state.value, reason=reason)
            self.state, self.reason = state, reason

    def _emit(self, event: str, **fields: object) -> None:
        self._events.append({"event": event, "clock_s": self.reading.time_s, **fields})
