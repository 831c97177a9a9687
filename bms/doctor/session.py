"""The order of the steps, and what must have passed before anything is switched on."""

import traceback
from collections.abc import Collection, Generator, Sequence
from contextlib import closing
from typing import Protocol

from bms.doctor import active, bleed, load, monitors, supply
from bms.doctor.advice import REPORT_IT
from bms.doctor.checks import Advice, Bench, Check, failed, first_few
from bms.doctor.guard import Guard, InterruptError, StoppedError
from bms.errors import InputError
from bms.files.stored import load_json
from bms.service.saved_state import STATE_FILE, SavedState

CONFIGURATION, LATCHES = "Configuration", "Latched faults"
# The supply comes first, since an earlier program may have left it on.
PASSIVE = (*supply.STEPS, *monitors.STEPS, CONFIGURATION, LATCHES)

_TRIALS = {active.BLEED: bleed.try_bleed, active.CURRENT: active.try_current, active.INTERLOCK: active.try_interlock}
_NO_INTERLOCK = Advice(
    "If the daemon, this computer or the supply's cable fails, nothing stops the current.",
    "Wire the interlock (docs/bring-up.md), or never leave a charge alone.",
)
_LATCHED = Advice("The daemon stopped for this earlier.", "Remove the cause, run the daemon, and send `bms ctl clear`.")
_UNREADABLE = Advice(
    "The daemon's saved state is damaged, or belongs to another user.",
    "Run this as the daemon's user. If the file is damaged, run the daemon and send `bms ctl clear`.",
)


class Operator(Protocol):
    """The person at the bench."""

    def show(self, check: Check) -> None: ...

    def tell(self, progress: str) -> None: ...

    def confirm(self, plan: str) -> bool: ...


class Session:
    """One examination of a bench. `wanted` names the active tests."""

    def __init__(self, bench: Bench, operator: Operator, wanted: Collection[str] = ()) -> None:
        self.bench, self.checks = bench, list[Check]()
        self.wanted = [name for name in active.STEPS if name in wanted]
        self.interrupted = False
        self.traceback = ""
        self._operator, self._wakeup = operator, bench.runtime.wakeup()

    @property
    def passed(self) -> bool:
        """Whether every step that was asked for ran, none failed, and everything is confirmed off."""
        clean = all(check.status in ("ok", "warn") for check in self.checks)
        off = self.bench.supply_off and self.bench.bleed_off and self.bench.load_off is not False
        return clean and not self.interrupted and off

    def interrupt(self) -> None:
        """Make `run` switch off and end. Safe in a signal handler."""
        self.interrupted = True
        self._wakeup.set()

    def run(self) -> None:
        """Run the steps in order. Afterwards `checks` has a verdict for every one, if only "skip"."""
        try:
            # A signal lets these finish: they take seconds, and are what confirms the supply and the bleed off.
            for steps in (supply.check_supply, load.check_load, monitors.check_monitors, _check_files):
                with closing(steps(self.bench)) as checks:
                    for check in checks:
                        self._add(check)
            self._skip((*PASSIVE, *(load.STEPS if self.bench.load_port else ())), "")
            if self.interrupted:
                raise InterruptError
            if not self.passed:
                self._skip(self.wanted, "not run until every check above has passed")
            elif self.wanted:
                self._run_active()
        except InterruptError:
            pass
        except Exception as error:  # noqa: BLE001 - the report must still say whether the supply is off
            self.traceback = traceback.format_exc()
            self._add(failed("Doctor", f"{type(error).__name__}: {error}", REPORT_IT))
        self._skip((*PASSIVE, *self.wanted), "")

    def _run_active(self) -> None:
        names = []
        for name in self.wanted:
            if reason := active.why_not_possible(name, self.bench, max(self.bench.cell_v)):
                self._skip([name], reason)
            else:
                names.append(name)
        if not names:
            return
        if not self._operator.confirm(_describe(names, self.bench)):
            self._skip(names, "not confirmed")
            return
        # A failure is shown only after everything is off, since writing to a terminal can block.
        try:
            with closing(Guard(self.bench, self._wakeup)) as guard:
                for name in names:
                    check = _TRIALS[name](self.bench, guard, self._operator.tell)
                    if check.status == "fail" or name == names[-1]:
                        break
                    self._add(check)
        except StoppedError as error:
            check = failed(name, error, error.advice)
        self._add(check)
        self._skip(names, "not run after that failure")

    def _add(self, check: Check) -> None:
        self.checks.append(check)
        self._operator.show(check)

    def _skip(self, names: Sequence[str], reason: str) -> None:
        for name in names:
            if all(check.name != name for check in self.checks):
                self._add(Check(name, "skip", reason))


def _check_files(bench: Bench) -> Generator[Check, None, None]:
    settings = bench.settings
    found = f"{settings.cells} × {settings.cell.name} cell, {settings.cell.capacity_ah:g} Ah"
    if settings.interlock_wired:
        yield Check(CONFIGURATION, "ok", f"{found}; interlock wired")
    else:
        yield Check(CONFIGURATION, "warn", f"{found}; no interlock", _NO_INTERLOCK)
    try:
        faults = load_json(bench.config.service.state_dir / STATE_FILE, SavedState).faults
    except InputError as error:
        if not isinstance(error.__cause__, FileNotFoundError):
            yield failed(LATCHES, str(error).splitlines()[0], _UNREADABLE)
            return
        faults = ()
    latched = [f"{fault.name}: {fault.message}" for fault in faults]
    yield failed(LATCHES, first_few(latched), _LATCHED) if latched else Check(LATCHES, "ok", "none")


def _describe(names: list[str], bench: Bench) -> str:
    settings = bench.settings
    plans = {
        active.BLEED: f"test the bleed switches, and bleed each cell in turn for {settings.timing.scan_s:g} s",
        active.CURRENT: f"charge the pack at {active.small_current_a(bench):g} A for about 10 s",
        active.INTERLOCK: "start that current again and let the interlock stop it",
    }
    alone = "" if settings.interlock_wired else " There is no interlock: only this program can stop the current."
    return f"This will {', then '.join(plans[name] for name in names)}.{alone} Stay within reach of the mains switch."
