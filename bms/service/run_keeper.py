"""Keeps the run logs, saved state and pack memory for the scan loop, and tells listeners of each event."""

import math
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bms.config import Config
from bms.control.commands import Plan
from bms.control.controller import Controller, Event
from bms.control.settings import Settings
from bms.control.states import Outcome, State
from bms.errors import RefusedError
from bms.files.stored import dump_json
from bms.runs.recorder import IDLE_FOLDER, Recorder, dated_folder
from bms.runs.scans import Row
from bms.runs.spool import Disk, Spool
from bms.runtime import Runtime
from bms.service.requests import Prepared
from bms.service.saved_state import STATE_FILE, SavedFault, SavedState, load_state
from bms.service.wire_log import WireLog
from models.protocol import MAX_STEP_S
from models.ranges import outside_fit

# A run goes on this long after its charge, so that it shows the current going off.
TAIL_S = 5.0
_SAVE_CHARGING_S = 30.0
_SAVE_IDLE_S = 600.0
_SAVED_AT_ONCE = frozenset({"state", "fault", "step-began"})
_UNWATCHED_ROWS = 60
_CLOCK_STEP_S = 1.0
_DISK_CLOSE_S = 3.0


class RunKeeper:
    """Makes the controller, from the saved state if `persistent`; otherwise only runs are written."""

    def __init__(
        self,
        config: Config,
        settings: Settings,
        runtime: Runtime,
        disk: Disk,
        wire: WireLog,
        *,
        persistent: bool,
        simulated: bool,
        watched: bool = True,
    ) -> None:
        self.listeners: list[Callable[[Event], None]] = []
        self.wire = wire
        self.spool = Spool(runtime, disk)
        # A task of its own, so that a latched fault is saved even while the runs' disk hangs.
        self._state_spool = Spool(runtime, disk) if persistent else self.spool
        self.details: Mapping[str, object] = {}
        """The strategy's own account of the charge under way."""
        self.warnings: list[str] = []
        """Where that charge may leave the ranges that its cell model was fitted on."""
        self._config, self._runtime, self._simulated = config, runtime, simulated
        idle_dir = config.service.runs_dir / IDLE_FOLDER if persistent else None
        self._recorder = Recorder(
            self.spool, config, settings, runtime.unix_s, idle_dir, 1 if watched else _UNWATCHED_ROWS
        )
        self._state_path = config.service.state_dir / STATE_FILE if persistent else None
        self._prepared: Prepared | None = None
        self.clock_steps, self._unix_offset_s = 0, runtime.unix_s() - runtime.now_s()
        self._save_s = 0.0
        self._close_s = math.inf

        saved, damage = SavedState(pack=config.pack.name, faults=()), None
        if self._state_path:
            saved, damage = load_state(self._state_path, config.pack.name)
        self.controller: Controller = saved.controller(settings, config.pack.name)
        self._suspected = self.controller.protection.scans.suspected()
        self.last_charge: dict[str, Any] | None = saved.last_charge
        self._unfinished = saved.unfinished if saved.pack == config.pack.name else None
        self.cut_off = saved.cut_off
        """Whether the last daemon ended in the middle of a charge, without a word."""
        if saved.cut_off and self.last_charge:
            reason = "the daemon ended without warning; the totals are as last saved"
            self.last_charge |= {"outcome": Outcome.INTERRUPTED.value, "reason": reason}
            with suppress(OSError):
                if (folder := Path(str(self.last_charge.get("run")))).is_dir():
                    self._recorder.mark_interrupted(folder, self.last_charge)
        if damage:
            self.controller.trip(damage)

    def start(self, plan: Plan, prepared: Prepared, folder: Path | None, versions: Mapping[str, str]) -> None:
        """Start a charge and its run, or raise `RefusedError`."""
        soc, first = self.controller.check_start(), self._row()
        history, gauge = self.controller.start(plan, prepared.strategy)
        folder = folder or dated_folder(self._config.service.runs_dir, self._runtime.unix_s(), secrets.token_hex(2))
        self._recorder.open(folder, first, plan, prepared.files, gauge, history, versions, simulated=self._simulated)
        self._prepared, self._close_s, self.details = prepared, math.inf, {}
        self.last_charge, self._unfinished = {"run": str(folder)}, plan if plan.protocol else None
        settings, scan = self.controller.settings, first.reading.scan
        self.warnings = outside_fit(
            settings.cell,
            soc=(float(soc.mean()), plan.until_soc or 1.0),
            current_a=(0.0, plan.current_a or settings.max_current_a),
            temp_c=(float(scan.temp_c.min()), float(scan.temp_c.max())) if scan else None,
        )
        for warning in self.warnings:
            self.note("warning", name="outside-fit", message=warning, cell=None)

    def continuation(self) -> Plan:
        """The plan that goes on with the last protocol. Any thread may ask."""
        if not (plan := self._unfinished):
            raise RefusedError("there is nothing to continue: the last run was not a protocol that was cut off")
        return plan

    def scan(self) -> None:
        """Log the pass that control has just judged."""
        self._recorder.scan(self._row())
        offset_s = self._runtime.unix_s() - self._runtime.now_s()
        step_s, self._unix_offset_s = offset_s - self._unix_offset_s, offset_s
        if abs(step_s) > _CLOCK_STEP_S:
            self.clock_steps += 1
            message = f"the time of day stepped by {step_s:+.0f} s; control does not use it"
            self.note("warning", name="clock-step", message=message, cell=None)
        if self._runtime.now_s() >= self._close_s:
            self._recorder.close()

    def note(self, event: str, **fields: object) -> None:
        """Log an event of the service's own."""
        self._publish({"event": event, "clock_s": round(self._runtime.now_s(), 3), **fields})

    def catch_up(self) -> None:
        """Log what control has done since the last call, and save whatever must outlive the process."""
        names = set()
        for event in self.controller.take_events():
            names.add(event["event"])
            self._publish(event)
            if event["event"] == "end":
                self._finish(event)
            elif event["event"] == "decision" and self._prepared:
                self.details = self._prepared.strategy.details()
        if "fault" in names:
            self.note("wire", traffic=self.wire.recent())
        suspected, self._suspected = self._suspected, self.controller.protection.scans.suspected()
        if (
            suspected != self._suspected
            or not _SAVED_AT_ONCE.isdisjoint(names)
            or self._runtime.now_s() >= self._save_s
        ):
            self.save()

    def save(self) -> None:
        """Queue the saved state."""
        controller = self.controller
        self._save_s = self._runtime.now_s() + (_SAVE_CHARGING_S if controller.charge else _SAVE_IDLE_S)
        if not self._state_path:
            return
        if controller.charge and self.last_charge:
            self.last_charge = self.last_charge | controller.charge.totals()
            self._note_step(self.last_charge)
        state = SavedState(
            pack=self._config.pack.name,
            faults=tuple(SavedFault(**fault._asdict()) for fault in controller.faults),
            soc=None if controller.gauge.soc is None else tuple(controller.gauge.soc.round(6).tolist()),
            interrupted=controller.state is State.INTERRUPTED,
            last_charge=self.last_charge,
            unfinished=self._unfinished,
            history=controller.protection.scans.history().for_restart(),
        )
        vital = bool(state.faults or state.history.suspects)
        self._state_spool.replace(self._state_path, dump_json(state).encode(), vital=vital)

    def disk_problem(self) -> str:
        """Why the logs or the saved state are not reaching the disk, or nothing if they are."""
        return self.spool.problem() or self._state_spool.problem()

    def close(self) -> None:
        """Save, give the disk a little time, and say what it did not take."""
        self.save()
        self._recorder.flush()
        for spool, what in {self._state_spool: "the saved state", self.spool: "the end of the log"}.items():
            if not spool.close(_DISK_CLOSE_S):
                self.note("error", message=f"{what} may be lost: {spool.problem() or 'the disk does not answer'}")

    def _finish(self, event: Event) -> None:
        prepared, self._prepared, self._close_s = self._prepared, None, self._runtime.now_s() + TAIL_S
        summary = {key: value for key, value in event.items() if key not in ("event", "clock_s")}
        self.last_charge = (self.last_charge or {}) | summary | {"warnings": self.warnings + event["warnings"]}
        self._note_step(event)
        # The strategy may be what failed, and the end of the charge must be recorded all the same.
        try:
            if prepared:
                self.last_charge["details"] = dict(prepared.strategy.details())
                if prepared.memory and (memory := prepared.strategy.memory()):
                    self.spool.replace(prepared.memory, memory.encode())
        except Exception as error:  # noqa: BLE001
            self.note("error", message=f"the strategy's results were not saved: {type(error).__name__}: {error}")
        if self._recorder.folder:
            self._recorder.summarise(self._recorder.folder, self.last_charge)

    def _note_step(self, totals: Mapping[str, Any]) -> None:
        if totals.get("outcome") == Outcome.COMPLETE:
            self._unfinished = None
        elif self._unfinished:
            step = totals["step"]
            place = {"from_step": step["number"], "from_step_s": min(step["duration_s"], MAX_STEP_S)}
            self._unfinished = self._unfinished.model_copy(update=place)

    def _publish(self, event: Event) -> None:
        self._recorder.event(event)
        for listener in self.listeners:
            listener(event)

    def _row(self) -> Row:
        controller = self.controller
        each = controller.gauge.soc
        soc = math.nan if each is None else sum(each.tolist()) / len(each)
        return Row(0.0, controller.reading, controller.state.value, controller.current_a, soc, controller.demand)
