"""The supply's one owner. It runs beside the scan loop, which it never keeps waiting."""

from collections import deque

from bms.control.readings import Finding, SupplyReading
from bms.control.settings import Settings
from bms.runtime import Runtime
from bms.service.wire_log import Trace
from drivers.magna import (
    Rating,
    Supply,
    SupplyAbortedError,
    SupplyAlarmError,
    SupplyChangedError,
    SupplyError,
    SupplyLinkError,
    SupplyStatus,
    SupplyUnsuitableError,
)
from firmware_bridge.link import Port
from firmware_bridge.messages import LEASE_S

# Late in the scan period: a new current has settled, and the reading is still fresh at the next scan.
_POLL_PHASE = 0.65
_RECONNECT_S = 0.5
_RECONFIGURE_S = 3.0
_SLACK_S = 1e-6


def configure(supply: Supply, rating: Rating, settings: Settings, series_drop_v: float) -> None:
    """Set a connected supply up for this bench."""
    supply.configure(
        cells=settings.cells,
        ceiling_v=settings.limits.ceiling_v,
        series_drop_v=series_drop_v,
        max_current_a=min(settings.max_current_a, rating.current_a),
        interlock=settings.interlock_wired,
    )


class SupplyWorker:
    """Follows the loop's demand. Once the output has gone off unasked, it stays off until the loop too has said off.

    Other tasks call the public methods, which only set flags.
    """

    def __init__(self, port: Port, runtime: Runtime, settings: Settings, series_drop_v: float, trace: Trace) -> None:
        self.rating: Rating | None = None
        self.cleared_s = 0.0
        """When `clear_alarms` was last carried out."""
        self.off_since_s: float | None = None
        """When the output was confirmed off, if nothing has put that in doubt since."""
        self._runtime, self._settings, self._series_drop_v, self._trace = runtime, settings, series_drop_v, trace
        self._supply = Supply(port, runtime, abort=lambda: self._stop_wanted, trace=self._hear)
        self._wakeup, self._finished = runtime.wakeup(), runtime.wakeup()
        self._reading: SupplyReading | None = None
        self._standing: Finding | None = None
        self._passing: deque[Finding] = deque(maxlen=8)
        self._wanted_a: float | None = None
        self._wanted_s = self._poll_s = self._heard_s = 0.0
        self._stop_wanted = self._clear_wanted = self._barred = self._closing = False
        self._ready = self._starting = self._running = False
        runtime.spawn("supply", self._work)

    @property
    def resyncs(self) -> int:
        """Late or garbled replies that were ridden through."""
        return self._supply.resyncs

    @property
    def failed(self) -> bool:
        """Whether the last attempt to reach and set up the supply came to nothing."""
        return not self._ready and self._standing is not None

    def demand(self, current_a: float | None, scan_s: float) -> None:
        """Ask for a current, or with None for the output off. `scan_s` is when the latest scan began."""
        # The worker may run between any two of these lines, so their order matters, and no flag is written back.
        if scan_s != self._wanted_s:
            self._wanted_s, self._poll_s = scan_s, scan_s + _POLL_PHASE * self._settings.timing.scan_s
        was_wanted, self._wanted_a = self._wanted_a is not None, current_a
        if current_a is None:
            if was_wanted:
                self._stop_wanted = True
            self._barred = False
        self._wakeup.set()

    def halt(self) -> None:
        """Send STOP now, ahead of whatever is under way, without waiting for the loop."""
        self._barred = self._stop_wanted = True
        self._wakeup.set()

    def clear_alarms(self) -> None:
        """Only ever on an operator's request."""
        self._clear_wanted = True
        self._wakeup.set()

    def take(self) -> tuple[SupplyReading | None, list[Finding]]:
        """The latest reading, and what has been found wrong since the last call or is wrong still."""
        findings = [self._passing.popleft() for _ in range(len(self._passing))]
        reading, standing = self._reading, self._standing
        if reading and self._starting:
            # Starting takes many queries and no poll; each answer shows the link alive.
            reading = reading._replace(time_s=round(self._heard_s, 3))
        return reading, [*findings, standing] if standing else findings

    def close(self, timeout_s: float) -> bool:
        """Stop the output and end the task. Returns whether the output is confirmed off."""
        self._closing = True
        self.halt()
        return self._finished.wait(timeout_s) and self.off_since_s is not None

    def _hear(self, direction: str, data: bytes) -> None:
        if direction == "rx":
            self._heard_s = self._runtime.now_s()
        self._trace(direction, data)

    def _work(self) -> None:
        while not self._closing:
            self._wakeup.wait(self._attempt())
        self._stop_wanted = True
        self._attempt()
        self._supply.close()
        self._finished.set()

    def _attempt(self) -> float:
        """Do what is due, and say how long nothing else will be."""
        try:
            self._serve()
        except SupplyAbortedError:
            return 0.0
        except Exception as error:  # noqa: BLE001 - this task must outlive anything, or nobody could send STOP
            self._fail(error)
            pause_s = _RECONNECT_S if self.off_since_s is None else _RECONFIGURE_S
            until_s = self._runtime.now_s() + pause_s
            while not (self._stop_wanted or self._closing) and self._wakeup.wait(until_s - self._runtime.now_s()):
                pass
            return 0.0
        due_s = min(self._poll_s, self._wanted_s + LEASE_S) if self._running else self._poll_s
        return due_s - self._runtime.now_s() if self._ready else 0.0

    def _fail(self, error: Exception) -> None:
        if isinstance(error, SupplyLinkError):
            name, self.off_since_s = "supply-silent", None
        elif not isinstance(error, SupplyError):
            name, self.off_since_s = "control-exception", None
        elif self._starting:
            name = "supply-stopped"
        elif self._running or self.off_since_s is not None or isinstance(error, SupplyUnsuitableError):
            name = "supply-unsuitable"
        else:
            name = "supply-ignores-stop"
        cause = _name_change(error.setting) if isinstance(error, SupplyChangedError) else None
        if isinstance(error, SupplyAlarmError):
            cause = _name_alarms(error.alarms, self._supply.trip_a)
        self._standing = cause or Finding(name, str(error) or type(error).__name__)
        self._passing.append(self._standing)
        if self._running:
            self._stop_wanted = True
        self._barred, self._ready, self._starting, self._running = True, False, False, False

    def _serve(self) -> None:
        wanted = self._wanted_a is not None and not self._barred
        if wanted and self._runtime.now_s() - self._wanted_s >= LEASE_S - _SLACK_S:
            # Like the bridge's lease, and all that there is when no interlock is wired.
            self._passing.append(Finding("scan-late", "the scan loop fell silent, so the supply was stopped"))
            self.halt()
        if self._stop_wanted or (self._running and not wanted):
            self._stop()
        if self._closing:
            return
        if not self._ready:
            self._connect()
        if self._clear_wanted:
            self._clear()
        if (current_a := self._wanted_a) is not None and not self._barred:
            self._supply.set_current(current_a)
            if not self._running:
                self._start()
        if self._runtime.now_s() >= self._poll_s - _SLACK_S:
            self._poll()

    def _connect(self) -> None:
        self.rating = rating = self._supply.connect()
        self.off_since_s = self.off_since_s or self._runtime.now_s()
        configure(self._supply, rating, self._settings, self._series_drop_v)
        self._ready, self._poll_s = True, 0.0

    def _stop(self) -> None:
        if self._starting and self._reading:
            # As in `take`: the link was alive until now, though nothing was polled.
            self._reading = self._reading._replace(time_s=round(self._heard_s, 3))
        self._stop_wanted = self._starting = self._running = False
        self._supply.stop()
        self.off_since_s, self._poll_s = self.off_since_s or self._runtime.now_s(), 0.0

    def _clear(self) -> None:
        self._clear_wanted = False
        try:
            if not self._running:
                self._supply.clear_alarms()
        finally:
            self.cleared_s, self._poll_s = self._runtime.now_s(), 0.0

    def _start(self) -> None:
        self.off_since_s, self._starting = None, True
        try:
            self._supply.start()
        except SupplyAlarmError as error:
            # The output has tripped and STOP is sent. Knobs selected since the settings were checked do just that.
            if "overcurrent" in error.alarms and (changed := self._supply.poll().changed) == "source":
                raise SupplyChangedError(changed) from error
            raise
        self._running, self._poll_s = True, 0.0

    def _poll(self) -> None:
        self._poll_s = self._runtime.now_s() + self._settings.timing.scan_s
        status, rating = self._supply.poll(), self.rating
        if self._stop_wanted or rating is None:
            return
        self._reading = SupplyReading(
            round(self._runtime.now_s(), 3),
            status.output_on,
            status.current_a,
            status.voltage_v,
            round(rating.current_tolerance_a, 5),
            rating.current_a,
        )
        self._starting = False
        self._standing = finding = _judge(status, self._supply.trip_a, running=self._running)
        if finding:
            self._passing.append(finding)
            if status.output_on:
                self.off_since_s = None
            if status.output_on or self._running:
                self.halt()
            self._ready = not status.changed
        else:
            self._supply.tighten_trip()


def _name_change(setting: str) -> Finding:
    if setting == "source":
        return Finding("supply-started-by-panel", "the supply was taken out of remote control at its panel")
    return Finding("supply-power-cycle", f"the supply's {setting} setting has changed")


def _name_alarms(alarms: tuple[str, ...], trip_a: float | None) -> Finding | None:
    if "overcurrent" in alarms:
        return Finding("supply-overcurrent", "the supply tripped on a current above its set point", None, None, trip_a)
    # The interlock is open between charges, so its alarm alone is expected then.
    if others := [alarm for alarm in alarms if alarm != "interlock"]:
        return Finding("supply-trip", f"the supply has tripped: {', '.join(others)}")
    return None


def _judge(status: SupplyStatus, trip_a: float | None, *, running: bool) -> Finding | None:
    if status.output_on and not running:
        message = f"the supply was switched on from elsewhere, and gives {status.current_a:.2f} A"
        return Finding("supply-started-by-panel", message, None, status.current_a, 0.0)
    if status.changed == "source":
        return _name_change(status.changed)
    if tripped := _name_alarms(status.alarms, trip_a):
        return tripped
    if status.changed:
        return _name_change(status.changed)
    if running and not status.output_on:
        cause = "its interlock input is open" if status.alarms else "it was stopped at its panel, or lost power"
        return Finding("supply-stopped", f"the supply's output went off: {cause}")
    return None
