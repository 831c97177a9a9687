"""The one owner of a supply or a load. It runs beside the scan loop, which it never keeps waiting."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

from bms.control import instrument_rules as rules
from bms.control.instrument_rules import Activity, Failure
from bms.control.readings import Finding, SupplyReading
from bms.control.settings import Settings
from bms.control.supply_checks import Kind, OvercurrentCheck
from bms.runtime import Runtime
from drivers.scpi.errors import AbortedError, AlarmError, ChangedError, InstrumentError, LinkError, UnsuitableError
from drivers.scpi.instrument import WATCHDOG_S, Instrument
from drivers.scpi.rating import Rating
from drivers.scpi.setting import CURRENT

# An instrument that answers within this is reported as slow, with its time, and any other as silent.
LATE_REPLY_PATIENCE_S = 6.0

# Late in the scan period: a new current has settled, and the reading is still fresh at the next scan.
_POLL_PHASE = 0.65
# An instrument that may be on is tried again soon. One that is confirmed off can wait.
_RECONNECT_S = 0.5
_RECONFIGURE_S = 3.0
_RESUMES_BEFORE_TIMING = 4
# A reading this old is refreshed at once, well before control takes it for stale.
_LONG_OPERATION_S = 1.0
_SLACK_S = 1e-6
_FAILURES = ((LinkError, Failure.NO_ANSWER), (UnsuitableError, Failure.UNSUITABLE), (InstrumentError, Failure.REFUSED))


class InstrumentWorker:
    """Follows the loop's demand. Once the output has gone off unasked, it stays off until the loop too has said off.

    Other tasks call the public methods, which only set flags. A load's currents are what it draws, and are positive.
    """

    kind: ClassVar[Kind]

    def __init__(self, driver: Instrument[Any], runtime: Runtime, settings: Settings) -> None:
        self.rating: Rating | None = None
        self.cleared_s = 0.0
        """When `clear_alarms` was last carried out."""
        self.off_since_s: float | None = None
        """When the output was confirmed off, unless it may have come on since."""
        self._driver, self._runtime, self._settings = driver, runtime, settings
        self._wakeup, self._finished = runtime.wakeup(), runtime.wakeup()
        self._overcurrent = OvercurrentCheck(self.kind)
        self._reading: SupplyReading | None = None
        self._standing: Finding | None = None
        self._passing: deque[Finding] = deque(maxlen=8)
        self._wanted_a: float | None = None
        self._wanted_s = self._poll_s = 0.0
        self._tolerance_a = self._rated_a = 0.0
        self._stop_wanted = self._clear_wanted = self._barred = self._closing = False
        self._ready = self._starting = self._running = self._start_sent = self._watched = False
        self._resumable = self._too_slow = False
        self._link_failures = 0
        self._idle_until_s = math.inf
        """When the task will wake by itself, if a demand for the same current gives it nothing to do until then."""
        runtime.spawn(self.kind, self._work)

    @property
    def resyncs(self) -> int:
        """Late or garbled replies that were ridden through."""
        return self._driver.resyncs

    @property
    def failed(self) -> bool:
        """Whether the last attempt to reach and set up the instrument came to nothing."""
        return not self._ready and self._standing is not None

    @property
    def slow(self) -> bool:
        """Whether a fresh reading may be many seconds away: the link is slow, or is still being made."""
        return self._driver.link.slow or (self._reading is None and self._standing is None)

    def demand(self, current_a: float | None, scan_s: float) -> None:
        """Ask for a current, or with None for the output off. `scan_s` is when the latest scan began."""
        # The worker may run between any two of these lines, so their order matters, and no flag is written back.
        if scan_s != self._wanted_s:
            self._wanted_s, self._poll_s = scan_s, scan_s + _POLL_PHASE * self._settings.timing.scan_s
        before_a, self._wanted_a = self._wanted_a, current_a
        if current_a is None:
            if before_a is not None:
                self._stop_wanted = True
            self._barred = False
        if current_a != before_a or self._poll_s < self._idle_until_s - _SLACK_S:
            self._wakeup.set()

    def halt(self) -> None:
        """Send a stop now, ahead of whatever is under way, without waiting for the loop."""
        self._barred = self._stop_wanted = True
        self._wakeup.set()

    def clear_alarms(self) -> None:
        """Only ever on an operator's request."""
        self._clear_wanted = True
        self._wakeup.set()

    def take(self) -> tuple[SupplyReading | None, list[Finding]]:
        """The latest reading, and what has been found wrong since the last call or is wrong still."""
        findings = [self._passing.popleft() for _ in range(len(self._passing))] if self._passing else []
        reading, standing, answered_s = self._reading, self._standing, self._driver.link.answered_s
        # After a failure, a current that was once measured must not be passed off as fresh.
        if reading and answered_s > reading.time_s + _LONG_OPERATION_S and (self._ready or not reading.output_on):
            # Starting and stopping take many queries and no poll, but each answer shows the link alive.
            # The old current must not pass for a new measurement of one that is no longer wanted.
            current_a = min(reading.current_a, self._wanted_a or 0.0)
            reading = reading._replace(time_s=round(answered_s, 3), current_a=current_a)
        if reading and self._start_sent and self._wanted_a is None:
            # A start that was cut short may have switched it on.
            reading = reading._replace(output_on=True)
        return reading, [*findings, standing] if standing else findings

    def close(self, timeout_s: float) -> bool:
        """Stop the output and end the task. Returns whether the output is confirmed off."""
        self._closing = True
        self.halt()
        return self._finished.wait(timeout_s) and self.off_since_s is not None

    def _configure(self, rating: Rating) -> None:
        """Set the connected instrument up for this bench."""
        raise NotImplementedError

    def _set_current(self, current_a: float) -> None:
        self._write(lambda: self._driver.set_current(current_a))

    def _after_sound_poll(self) -> None:
        """Adjust whatever follows the readings."""

    def _follows_scans(self) -> bool:
        """Whether a setting may have to change with each scan, although the current does not."""
        return False

    def _should_abort(self) -> bool:
        """Asked by the driver before each line, so that not even a long operation outlasts a silent loop."""
        if (self._starting or self._running) and not self._stop_wanted:
            self._check_loop()
        return self._stop_wanted

    def _check_loop(self) -> None:
        silent_s = self._runtime.now_s() - self._wanted_s + _SLACK_S
        if finding := rules.judge_loop_silence(self.kind, silent_s, watchdog=self._watched):
            self._passing.append(finding)
            self.halt()

    def _work(self) -> None:
        while not self._closing:
            self._wakeup.wait(self._attempt())
            self._idle_until_s = math.inf
        self._stop_wanted = True
        self._attempt()
        self._driver.close()
        self._finished.set()

    def _attempt(self) -> float:
        """Do what is due, and say how long nothing else will be."""
        try:
            self._serve()
        except AbortedError:
            return 0.0
        except Exception as error:  # noqa: BLE001 - this task must outlive anything, or nobody could send a stop
            until_s = self._runtime.now_s() + self._fail(error)
            while not (self._stop_wanted or self._closing) and self._wakeup.wait(until_s - self._runtime.now_s()):
                pass
            return 0.0
        due_s = self._poll_s
        if self._running:
            due_s = min(due_s, self._wanted_s + rules.longest_loop_silence_s(watchdog=self._watched))
            if not (self._follows_scans() or self._driver.link.slow):
                self._idle_until_s = due_s
        return due_s - self._runtime.now_s() if self._ready else 0.0

    def _fail(self, error: Exception) -> float:
        """Report a failed operation. Returns how long to leave the instrument alone."""
        failure = next((failure for kind, failure in _FAILURES if isinstance(error, kind)), Failure.BUG)
        idle = Activity.UNKNOWN if self.off_since_s is None else Activity.OFF
        activity = Activity.STARTING if self._starting else Activity.RUNNING if self._running else idle
        finding = rules.judge_failure(self.kind, failure, activity, str(error) or type(error).__name__)
        if isinstance(error, ChangedError):
            finding = rules.judge_change(self.kind, error.setting)
        elif isinstance(error, AlarmError):
            finding = rules.judge_alarms(self.kind, error.alarms, self._driver.trip_a) or finding
        elif isinstance(error, _SlowError):
            finding = rules.judge_reply_time(self.kind, error.reply_s)
        self._standing = finding
        self._passing.append(finding)
        if failure in (Failure.NO_ANSWER, Failure.BUG):
            self.off_since_s = None
        self._resumable = failure is Failure.NO_ANSWER and (self._ready or self._resumable)
        if self._running:
            self._stop_wanted = True
        self._barred = True
        self._ready = self._starting = self._running = self._watched = False
        if self.off_since_s is not None:
            return _RECONFIGURE_S
        # Any message feeds a watchdog, which may be all that can stop an instrument that answers and stays on.
        return WATCHDOG_S + _RECONNECT_S if failure is Failure.REFUSED and self._driver.has_watchdog else _RECONNECT_S

    def _serve(self) -> None:
        wanted = self._wanted_a is not None and not self._barred
        if wanted:
            self._check_loop()
        if self._stop_wanted or (self._running and not wanted):
            self._stop()
        if self._closing:
            return
        if not self._ready:
            self._connect()
        if self._clear_wanted:
            self._clear()
        if (current_a := self._wanted_a) is not None and not self._barred:
            self._set_current(min(current_a, self._driver.max_current_a))
            if not self._running:
                self._start()
        now_s, scan_s = self._runtime.now_s(), self._settings.timing.scan_s
        # A run of settings must not put the poll off from one scan to the next.
        overdue = self._running and self._reading and now_s - self._reading.time_s > _LONG_OPERATION_S
        if now_s >= self._poll_s - _SLACK_S or overdue:
            self._poll_s = now_s + scan_s
            hushed = self._watched and not rules.may_feed_watchdog(now_s - self._wanted_s, scan_s)
            if not hushed and self._poll():
                self._after_sound_poll()

    def _connect(self) -> None:
        try:
            if not (self._resumable and self._resume()):
                self._set_up()
        except LinkError as error:
            # Listening for a late reply takes seconds, so a link that may only be dead for a moment is first retried.
            self._link_failures += 1
            due = self._link_failures == (_RESUMES_BEFORE_TIMING if self._resumable else 1) or self._too_slow
            reply_s = self._driver.link.time_late_reply(LATE_REPLY_PATIENCE_S) if due else None
            self._too_slow = reply_s is not None
            if reply_s is not None:
                raise _SlowError(reply_s) from error
            raise
        self._ready, self._resumable, self._too_slow, self._link_failures, self._poll_s = True, False, False, 0, 0.0

    def _resume(self) -> bool:
        """After a lost link, whether the same instrument is there and still as it was set up."""
        changed = "identity" if self._driver.link.stranger else self._driver.resume()
        if changed:
            self._resumable = False
            self._passing.append(rules.judge_change(self.kind, changed))
        else:
            self._note_off()
        return not changed

    def _set_up(self) -> None:
        self.rating = rating = self._driver.connect()
        self._note_off()
        self._configure(rating)
        self._tolerance_a = round(rating.current_tolerance_a, 5)
        self._rated_a = rating.most_current_a(self._settings.cells * self._settings.limits.ceiling_v)

    def _stop(self) -> None:
        self._note_command()
        self._stop_wanted = self._starting = self._running = self._watched = False
        self._driver.stop()
        self._note_off()

    def _note_off(self) -> None:
        now_s, reading = self._runtime.now_s(), self._reading
        if reading and reading.output_on:
            # The next poll may be seconds away, and until then the old current must not pass for the present one.
            self._reading = reading._replace(time_s=round(now_s, 3), output_on=False, current_a=0.0)
        self.off_since_s, self._start_sent, self._poll_s = self.off_since_s or now_s, False, 0.0

    def _clear(self) -> None:
        self._clear_wanted, began_s = False, self._runtime.now_s()
        try:
            if not self._running:
                self._driver.clear_alarms()
            began_s = self._runtime.now_s()
            self._poll()
        finally:
            self.cleared_s = began_s

    def _start(self) -> None:
        self.off_since_s, self._starting, self._start_sent = None, True, True
        try:
            self._driver.start()
        except AlarmError as error:
            # The output has tripped and a stop is sent. Knobs selected since the settings were checked do just that.
            if "overcurrent" in error.alarms and (changed := self._driver.poll().changed) == "source":
                raise ChangedError(changed, self.kind) from error
            raise
        self._running, self._watched, self._poll_s = True, self._driver.has_watchdog, 0.0

    def _write(self, change: Callable[[], None]) -> bool:
        """Change a setting if need be, and say whether it was. On a slow link the current is read straight after."""
        writes = self._driver.writes
        self._note_command()
        change()
        if (wrote := self._driver.writes != writes) and self._running and self._driver.link.slow:
            self._poll(current_only=True)
        return wrote

    def _note_command(self) -> None:
        self._overcurrent.note(self._runtime.now_s(), self._driver.held(CURRENT) or 0.0)

    def _poll(self, *, current_only: bool = False) -> bool:
        """Returns whether all is well."""
        on, current_a, voltage_v, alarms, changed = self._driver.quick_poll(current_only=current_only)
        if self._stop_wanted:
            return False
        now_s = round(self._runtime.now_s(), 3)
        self._reading = reading = SupplyReading(now_s, on, current_a, voltage_v, self._tolerance_a, self._rated_a)
        self._starting = False
        self._note_command()
        poll = rules.Poll(on, current_a, alarms, changed, self._driver.trip_a)
        finding = rules.judge_poll(self.kind, poll, running=self._running) or self._overcurrent.check(reading)
        self._standing = finding
        if finding:
            self._passing.append(finding)
            if on or current_a > 2 * self._tolerance_a:
                self.off_since_s = None
            if self._running or self.off_since_s is None:
                self.halt()
            self._ready = not changed
        return not finding


class _SlowError(LinkError):
    """The instrument answers, but too late."""

    def __init__(self, reply_s: float) -> None:
        super().__init__()
        self.reply_s = reply_s
