"""The scan loop. It alone touches the controller and the bridge; the supply, the disk and clients have other tasks."""

import traceback
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from bms.client import STOP_VERBS
from bms.config import Config
from bms.control.commands import Command
from bms.control.readings import Finding, Reading
from bms.control.settings import Settings
from bms.control.states import Outcome
from bms.errors import BmsError, RefusedError
from bms.runs.spool import Disk
from bms.runtime import Runtime
from bms.service.instrument_worker import InstrumentWorker
from bms.service.instruments import Instruments
from bms.service.load_worker import LoadWorker, proven_watchdogs
from bms.service.monitors import Monitors
from bms.service.requests import Request
from bms.service.run_keeper import RunKeeper
from bms.service.scan_order import apply_demand
from bms.service.sleep import SleepDetector
from bms.service.status import Snapshot, describe, standing_warnings, take_snapshot
from bms.service.supply_worker import SupplyWorker
from bms.service.waiting import WaitingRequests
from bms.service.wire_log import WireLog
from firmware_bridge.link import Port

# Long enough for a slow supply to answer STOP, and under the lease.
_STOP_PROOF_S = 2.5
# This gives the slowest supply that is allowed time to confirm STOP, and is far inside systemd's limit for a stop.
_SUPPLY_CLOSE_S = 6.0


class Service:
    """One bench. `submit`, `shut_down`, `status` and `post` are for any thread; the rest is the loop's own.

    A simulation that runs flat out in one thread is not `watched`: its status is made on demand, and its scans are
    logged a minute at a time.
    """

    def __init__(
        self,
        config: Config,
        settings: Settings,
        runtime: Runtime,
        bridge_port: Port,
        supply_port: Port,
        load_port: Port | None = None,
        *,
        disk: Disk | None = None,
        persistent: bool = True,
        simulated: bool = False,
        watched: bool = True,
    ) -> None:
        self.config, self.settings, self.runtime, self.simulated = config, settings, runtime, simulated
        wire = WireLog(runtime)
        # First, so that its opening STOP does not wait for the saved state's disk.
        self.supply = SupplyWorker(supply_port, runtime, settings, config.supply.series_drop_v, wire.tracer("supply"))
        self.instruments = Instruments(self.supply)
        try:
            if config.load and load_port:
                contactor = config.load.contactor == "wired"
                proven = proven_watchdogs(config.service.state_dir) if persistent else ()
                load = LoadWorker(load_port, runtime, settings, wire.tracer("load"), contactor=contactor, proven=proven)
                self.instruments = Instruments(self.supply, load)
            self.keeper = RunKeeper(
                config,
                settings,
                runtime,
                disk or Disk(),
                wire,
                persistent=persistent,
                simulated=simulated,
                watched=watched,
            )
        except Exception:
            self.instruments.close(_SUPPLY_CLOSE_S)
            raise
        self.controller = self.keeper.controller
        self.monitors = Monitors(
            bridge_port, runtime, config, settings, wire.tracer("bridge"), self.instruments.halt, self._estop_queued
        )
        self._wakeup = runtime.wakeup()
        self._requests: deque[Request] = deque()
        self._waiting = WaitingRequests(self.controller, self.instruments, runtime)
        self._posted: deque[tuple[str, dict[str, object]]] = deque(maxlen=100)
        self.reporters: list[Callable[[], Iterable[Finding]]] = [SleepDetector(runtime)]
        """Each is asked on every scan, in the loop's task, for what it has seen since the last."""
        self._scan_s: float | None = None
        self._armed_s = 0.0
        self._ending, self._stop_unconfirmed = False, self.keeper.cut_off
        self._load_used = self.keeper.cut_off
        self._noted: set[str] = set()
        self._last_scanned = self.controller.reading
        self._snapshot = self._take_snapshot() if watched else None

    @property
    def snapshot(self) -> Snapshot:
        """The service after its latest scan or command."""
        return self._snapshot or self._take_snapshot()

    def submit(self, request: Request) -> None:
        """Queue a request. An emergency stop also goes straight to the supply, in case the loop is busy."""
        request.known_faults = self.snapshot.faults
        self._requests.append(request)
        if request.verb == "estop":
            self.instruments.halt()
        self._wakeup.set()

    def shut_down(self) -> None:
        """Make `run` end. Safe in a signal handler."""
        self._ending = True
        self.instruments.halt()
        self._wakeup.set()

    def status(self) -> dict[str, Any]:
        """The status object, with ages as of now."""
        return describe(self.snapshot, self.runtime.now_s(), self.config, self.settings, simulated=self.simulated)

    def post(self, event: str, **fields: object) -> None:
        """Have the loop log an event."""
        self._posted.append((event, fields))

    def run(
        self, after_scan: Callable[[], None] = lambda: None, before_saving: Callable[[bool], None] = lambda _: None
    ) -> bool:
        """Scan until shut down, calling `after_scan` after each pass that ran to its end. Returns as `close` does."""
        for warning in standing_warnings(self.settings):
            self.keeper.note("warning", message=warning)
        try:
            # Once even if told to end during start-up: only a scan connects, and so can confirm the bleed off.
            while self._scan_s is None or not self._ending:
                if self.cycle():
                    after_scan()
        finally:
            confirmed = self.close(before_saving)
        return confirmed

    def cycle(self) -> bool:
        """Scan once, then serve requests until the next scan is due. Returns whether all of that worked."""
        now_s, period_s = self.runtime.now_s(), self.settings.timing.scan_s
        # Scans keep to one grid. After an overrun the next begins at once, and there is no hurry to catch up.
        due_s = now_s if self._scan_s is None or now_s - self._scan_s >= period_s else self._scan_s
        self._scan_s = due_s + period_s
        worked = self._guarded(self._scan)
        while True:
            worked &= self._take_queued()
            left_s = self._scan_s - self.runtime.now_s()
            if self._ending or not self._wakeup.wait(left_s) or self.runtime.now_s() >= self._scan_s:
                return worked

    def close(self, before_saving: Callable[[bool], None] = lambda _: None) -> bool:
        """Leave the bench safe and the logs written. Returns whether the supply and bleed are confirmed off.

        `before_saving` is told the same, once the instruments are closed and before any wait for the disk.
        """
        self.instruments.halt()
        if self.controller.charge:
            self.controller.stop("the daemon was shut down", Outcome.INTERRUPTED)
        try:
            bleed_off = self.monitors.close()
        except Exception:  # noqa: BLE001 - STOP must still be waited for, and the faults saved
            bleed_off = False
            self.keeper.note("error", message=traceback.format_exc())
        still_on = self.instruments.close(_SUPPLY_CLOSE_S)
        for worker in self._may_still_be_on():
            self.controller.trip(_stop_unconfirmed(worker))
        for request in [*self._requests, *self._waiting.take_all()]:
            request.done.set_exception(RefusedError("the daemon is shutting down"))
        self.keeper.catch_up()
        all_off = bleed_off and not still_on
        self.keeper.note("shutdown" if all_off else "error", message=self._farewell(still_on, bleed_off))
        try:
            before_saving(all_off)
        finally:
            self.keeper.close()
        return all_off

    def _farewell(self, still_on: list[str], bleed_off: bool) -> str:
        parts = [
            f"THE {kind.upper()} IS NOT CONFIRMED OFF: check it by hand"
            if kind in still_on
            else f"the {kind} is confirmed off"
            for kind in (worker.kind for worker in self.instruments.workers)
        ]
        bleed = "is confirmed off" if bleed_off else "is not confirmed off, and is left to the watchdog"
        return "; ".join(["shut down", *parts, f"the bleed {bleed}"])

    def _estop_queued(self) -> bool:
        return bool(self._requests) and any(request.verb == "estop" for request in self._requests.copy())

    def _take_queued(self) -> bool:
        # Only those here already: a stream of requests must not put off the scan.
        worked = True
        for _ in range(len(self._requests)):
            worked &= self._guarded(lambda: self._take(self._requests.popleft()))
        return worked

    def _guarded(self, work: Callable[[], None]) -> bool:
        try:
            work()
        except Exception as error:  # noqa: BLE001 - whatever it was, the current must go off and the loop go on
            self.instruments.halt()
            known = any(fault.name == "control-exception" for fault in self.controller.faults)
            self.controller.trip(Finding("control-exception", f"{type(error).__name__}: {error}"))
            self._apply(passed=False)
            if not known:
                self.keeper.note("error", message=traceback.format_exc())
            self._account()
            return False
        return True

    def _scan(self) -> None:
        self.keeper.catch_up()
        time_s = round(self.runtime.now_s(), 3)
        scan, chain = self.monitors.read(self.controller.protection.scans.noise_meter.noise)
        if self._estop_queued():
            # It may have opened the interlock during the scan, which must not close it again.
            self._take_queued()
        supply, load, instrument_findings = self.instruments.take()
        findings = [finding for reporter in self.reporters for finding in reporter()]
        if problem := self.keeper.disk_problem():
            findings.append(Finding("disk-full", problem))
        if not self.controller.demand.armed:
            findings += [_stop_unconfirmed(worker) for worker in self._may_still_be_on() if worker.failed]
        findings += instrument_findings
        reported = tuple(dict.fromkeys(findings)) if findings else ()
        self.controller.step(Reading(time_s, scan, supply, reported, load, chain))
        if scan:
            self._last_scanned = self.controller.reading
            self.supply.note_pack(scan.cell_v, time_s)
        # Protection has run to its end on this scan; had it failed the scan, the demand would now be off.
        self._apply(passed=scan is not None)
        if scan and self.instruments.off_since_s is not None and not (self.controller.faults or self.controller.hold):
            self.monitors.test_switches_if_due(self.controller.demand)
        if self.controller.hold and not self.controller.present:
            self.monitors.test_wires_next()
        self.keeper.scan()
        self._account()
        if self._waiting:
            for request in self._waiting.take_ready():
                self._carry_out(request)

    def _apply(self, *, passed: bool) -> None:
        demand, scan_s = self.controller.demand, self.controller.reading.time_s
        keep_closed = not demand.armed and self._proving_stop()
        apply_demand(self.monitors, self.instruments, demand, scan_s, passed=passed, keep_closed=keep_closed)
        if demand.armed:
            self._stop_unconfirmed, self._armed_s = True, self.runtime.now_s()
            self._load_used |= demand.current_a < 0

    def _may_still_be_on(self) -> list[InstrumentWorker]:
        """With no interlock or contactor, only an instrument's own word shows that a run's current has ended."""
        unwired: list[InstrumentWorker] = [] if self.settings.interlock_wired else [self.supply]
        if self._load_used and self.instruments.load and self.config.load and self.config.load.contactor != "wired":
            unwired.append(self.instruments.load)
        return [worker for worker in unwired if self._stop_unconfirmed and worker.off_since_s is None]

    def _proving_stop(self) -> bool:
        """After an orderly stop the interlock waits a moment, or it would hide a supply that ignores STOP."""
        controller = self.controller
        unanswered = any(worker.off_since_s is None and not worker.failed for worker in self.instruments.workers)
        orderly = not (controller.faults or controller.hold)
        sound = self.monitors.armed and controller.reading.scan is not None and orderly
        return unanswered and sound and self.runtime.now_s() - self._armed_s < _STOP_PROOF_S

    def _account(self) -> None:
        self.keeper.catch_up()
        while self._posted:
            event, fields = self._posted.popleft()
            self.keeper.note(event, **fields)
        controller, off_s = self.controller, self.instruments.off_since_s
        if self._stop_unconfirmed and not controller.demand.armed and off_s is not None and self.monitors.bleed_off:
            self._stop_unconfirmed = self._load_used = False
            self.keeper.note("confirmed-off", supply_clock_s=round(off_s, 3))
        # What stands in the way of a start is said once, when it appears.
        if (controller.present or self._noted) and all(
            poll or worker.failed for worker, poll in self.instruments.polls_in(controller.reading)
        ):
            for finding in controller.present:
                if finding.name not in self._noted and not (controller.faults or controller.charge):
                    self.keeper.note("warning", **finding._asdict())
            self._noted = {finding.name for finding in controller.present}
        if self._snapshot:
            self._snapshot = self._take_snapshot()

    def _take_snapshot(self) -> Snapshot:
        return take_snapshot(self.keeper, self.monitors, self.instruments, self._last_scanned)

    def _take(self, request: Request) -> None:
        if request.verb in STOP_VERBS:
            # Nothing sent before a stop may take effect after it.
            for overtaken in self._waiting.take_all():
                self._answer(overtaken, RefusedError(f"overtaken by {request.verb}"))
        elif self._waiting.must_wait(request):
            if request.verb == "clear" and not request.expired:
                for worker in self.instruments.workers:
                    worker.clear_alarms()
            self.monitors.test_wires_next()
            self._waiting.add(request)
            return
        self._carry_out(request)

    def _carry_out(self, request: Request) -> None:
        try:
            request.check_still_meant(self.controller.faults)
            if isinstance(request.order, Command):
                self.controller.command(request.order)
            elif request.prepared.done():
                workers = self.instruments.workers
                identities: dict[str, str] = {one.kind: one.rating.identity if one.rating else "" for one in workers}
                versions = {"firmware": self.monitors.firmware_version, **identities}
                self.keeper.start(request.order, request.prepared.result(), request.folder, versions)
            else:
                raise RefusedError("the strategy's files could not be read in time")
        except BmsError as error:
            self._answer(request, error)
        except Exception as error:
            request.done.set_exception(RefusedError(f"the daemon failed: {error}"))
            raise
        else:
            self._apply(passed=False)
            self._answer(request, None)

    def _answer(self, request: Request, refusal: BmsError | None) -> None:
        arguments = request.order.model_dump(
            mode="json", exclude_defaults=True, exclude={"verb", "profile", "protocol"}
        )
        refused = {"refused": str(refusal)} if refusal else {}
        self.keeper.note("command", verb=request.verb, arguments=arguments, uid=request.uid, **refused)
        self._account()
        if refusal:
            request.done.set_exception(refusal)
        else:
            request.done.set_result(None)


def _stop_unconfirmed(worker: InstrumentWorker) -> Finding:
    doing = "charging" if worker.kind == "supply" else "draining"
    return Finding("stop-unconfirmed", f"the {worker.kind} has not confirmed STOP, and may still be {doing} the pack")
