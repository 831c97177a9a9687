"""The bridge and the chain as the scan loop needs them: a whole scan or the reason there is none, and no exception."""

from collections.abc import Callable
from contextlib import suppress
from statistics import median

import numpy as np

from bms.config import Config
from bms.control.history import Noise
from bms.control.readings import NOTHING_ODD, ChainReport, Demand, Scan
from bms.control.rereads import RereadRule, temperatures_agree
from bms.control.settings import Settings
from bms.runs.scans import VOLT_DECIMALS
from bms.service.monitor_setup import build_chain, watch_chain
from bms.service.switch_test import SwitchTest
from bms.service.thermometers import Thermometers
from bms.service.wire_log import Trace
from drivers.isl94212 import ChainError, ChainScan
from firmware_bridge.client import Bridge
from firmware_bridge.link import Clock, Port, PortError
from firmware_bridge.messages import BridgeError, BridgeRebootedError, ChainUncheckedError, Status, Trip

# The test adds 0.1 s to a scan. A wire that opens between tests usually shows as a jump, which is tested at once.
WIRE_TEST_S = 10.0
# The switches are also tested after every connection and every run, so this is only for long rests.
SWITCH_TEST_S = 600.0
# The test is given this much of each scan period, so that the next scan is on time.
_SWITCH_TEST_SLICE_S = 0.4
# Control has ended the current by the second failed scan, so a restart of the chips costs nothing more.
_CHAIN_FAILURES_BEFORE_RESTART = 2
# A silent bridge is given longer, since reopening its port may reset it and so hide a real reset.
_BRIDGE_FAILURES_BEFORE_REOPENING = 5
_NO_NOISE = Noise()


class Monitors:
    """Connects, and reconnects, by itself. Reconnecting leaves the interlock open and the bleed off.

    `halt` is called as soon as the current is sure to end, so that it need not wait for the scan to finish.
    While `emergency` is true, the interlock is opened in the middle of a scan.
    """

    def __init__(
        self,
        port: Port,
        clock: Clock,
        config: Config,
        settings: Settings,
        trace: Trace,
        halt: Callable[[], None] = lambda: None,
        emergency: Callable[[], bool] = lambda: False,
    ) -> None:
        self.firmware_version = ""
        self.lease_s = 0.0
        self.armed = False
        """Whether the interlock was closed on request, and has not been opened on request since."""
        self.interlock_closed = False
        self.bleed_off = False
        """Whether every bleed switch is confirmed off."""
        self._clock, self._config, self._settings = clock, config, settings
        self._halt, self._emergency = halt, emergency
        self._thermometers = Thermometers(config, settings)
        self._bridge = Bridge(port, clock, trace, self._open_in_emergency)
        self._chain = build_chain(self._bridge, clock, config, settings)
        self.switches = SwitchTest(self._chain, settings.cells, config.chain.bleed_settle_s)
        self._rule, self._noise = RereadRule(settings), _NO_NOISE
        self._chips_under_v: float | None = settings.undervoltage_v
        self._ready = self._chips_clear = False
        self._failures = self._failed_scans = self._rereads = 0
        self._wire_test_s = self._switch_test_s = 0.0
        self._standing = NOTHING_ODD
        """What is known of the wires, the switches and the firmware."""
        self._report = NOTHING_ODD
        """That, and what has been seen since the last reading."""

    def counters(self) -> dict[str, int]:
        """What has been ridden through."""
        return {
            "bridge_retries": self._bridge.retries,
            "chain_retries": self._chain.retries,
            "failed_scans": self._failed_scans,
            "rereads": self._rereads,
        }

    def test_wires_next(self) -> None:
        """Have the next scan test the sense wires."""
        self._wire_test_s = 0.0

    def read(self, noise: Noise = _NO_NOISE) -> tuple[Scan | None, ChainReport]:
        """Scan every cell and sensor. What is within the known `noise` is no reason to read them again."""
        if noise is not self._noise:
            self._noise = noise
            self._chain.allow_for_noise(noise.cell_v, noise.temp_k)
        scan = None
        try:
            if not self._ready:
                self._connect()
            if self.switches.left_faults:
                self.switches.clean_up()
            self._rule.last = scan = self._scan_twice_if_odd()
            self._failures = 0
        except (BridgeError, ChainError) as error:
            self._failed_scans += 1
            self._failures += 1
            chain = isinstance(error, ChainError)
            self._ready &= self._failures < (
                _CHAIN_FAILURES_BEFORE_RESTART if chain else _BRIDGE_FAILURES_BEFORE_REOPENING
            )
            self.interlock_closed = False
            self._note(error, always=True)
        report, self._report = self._report, self._standing
        return scan, report

    def hold_limits(self, demand: Demand, *, passed: bool) -> bool:
        """Give the chips the lower limit for the current's direction. Returns whether they have it."""
        settings = self._settings
        if demand.current_a or not demand.armed:
            self._rule.under_v = settings.low_cutoff_v if demand.current_a < 0 else settings.undervoltage_v
        if self._chips_under_v != self._rule.under_v and passed:
            self._chips_under_v = None
            try:
                self._chain.set_limits(settings.limits.cutoff_v, self._rule.under_v)
                self._chips_under_v = self._rule.under_v
            except (BridgeError, ChainError) as error:
                self._note(error, always=True)
        return self._chips_under_v == self._rule.under_v

    def hold_interlock(self, *, closed: bool, passed: bool) -> None:
        """Open the interlock, or close it or renew its lease. Only a scan that has `passed` does either of those."""
        try:
            if not closed:
                if self.armed:
                    self._switch_test_s = 0.0
                was_closed, self.armed = self.armed or self.interlock_closed, False
                if was_closed:
                    self.interlock_closed = self._bridge.open_interlock().interlock_closed
            elif passed:
                status = self._bridge.renew() if self.armed else self._bridge.arm()
                self.armed, self.interlock_closed = True, status.interlock_closed
        except BridgeError as error:
            # The lease covers a bridge that did not hear.
            self._note(error, always=isinstance(error, ChainUncheckedError))

    def hold_bleed(self, demand: Demand, *, passed: bool) -> None:
        """Switch the bleed as demanded. After a failed scan it may only go off."""
        flags = demand.bleed.tolist()
        try:
            if True not in flags:
                if not self.bleed_off:
                    self._chain.stop_bleed()
                    self.bleed_off = True
            elif passed:
                self.bleed_off = False
                self._chain.set_bleed(flags)
        except (BridgeError, ChainError) as error:
            self._note(error)
            if passed:
                self._report = self._report._replace(bleed_error=str(error))

    def test_switches_if_due(self, demand: Demand) -> None:
        """Call only after a good scan, with the supply confirmed off."""
        began_s = self._clock.now_s()
        if began_s < self._switch_test_s or not self._chips_clear or demand.armed or self.interlock_closed:
            return
        self.bleed_off = False
        try:
            # A long chain takes one pass after each scan, so that the pack is never left unwatched for long.
            while not (done := self.switches.run_pass()) and self._clock.now_s() - began_s < _SWITCH_TEST_SLICE_S:
                pass
        except (BridgeError, ChainError) as error:
            self._note(error)
            return
        self.bleed_off = True
        if done:
            self._switch_test_s = began_s + SWITCH_TEST_S
        self._learn(dead_switches=self.switches.dead or (), settling_error_v=self.switches.settling_error_v)
        self.hold_bleed(demand, passed=True)

    def close(self) -> bool:
        """Open the interlock, end the bleed and let the port go. Returns whether the bleed is confirmed off."""
        with suppress(BridgeError):
            self._bridge.open_interlock()
        self.bleed_off &= not self.switches.left_faults
        with suppress(BridgeError, ChainError):
            self._chain.stop_bleed()
            self.bleed_off = True
        self._bridge.close()
        return self.bleed_off

    def _open_in_emergency(self) -> None:
        if self.armed and self._emergency():
            self.hold_interlock(closed=False, passed=False)

    def _connect(self) -> None:
        self._rule.last, self._wire_test_s, self._switch_test_s = None, 0.0, 0.0
        if self.armed:
            # The handshake opens the interlock, which a running supply would report as a fault of its own.
            self._halt()
        self.firmware_version = self._bridge.connect().firmware_version
        if self.armed:
            self.armed = self.interlock_closed = False
            self._report = self._report._replace(reconnected=True)
        self._learn(old_firmware="" if self._bridge.can_watch else self.firmware_version)
        self._bridge.configure(self._thermometers.windows)
        self.lease_s = watch_chain(self._bridge, self._chain, self._config)
        self._chain.start()
        self._ready = self.bleed_off = True

    def _scan_twice_if_odd(self) -> Scan:
        scan = self._scan()
        if not (reread := self._rule.review(scan, self._report, armed=self.armed)):
            return scan
        if reread.genuine and self.armed:
            self._halt()
        if reread.test_wires:
            self.test_wires_next()
        self._rereads += 1
        try:
            return self._rule.choose(scan, self._scan(), reread)
        except (BridgeError, ChainError) as error:
            self._note(error)
            return scan

    def _scan(self) -> Scan:
        now_s = self._clock.now_s()
        read = self._chain.scan(wires=now_s >= self._wire_test_s)
        if read.open_wires is not None:
            self._wire_test_s = now_s + WIRE_TEST_S
            self._standing = self._standing._replace(open_wires=read.open_wires)
            self._report = self._report._replace(open_wires=read.open_wires)
        if read.faults:
            self._report = self._report._replace(
                chip_faults=tuple(dict.fromkeys((*self._report.chip_faults, *read.faults)))
            )
        status = self._bridge.status()
        self.interlock_closed, self._chips_clear = status.interlock_closed, not (read.faults or status.fault_line)
        if self.armed and not status.interlock_closed:
            self._note_trip(status.trip)
        if not self._chips_clear and not self.armed:
            # Control does the latching. With the chips' bits cleared, each scan shows what is wrong now.
            try:
                self._chain.clear_faults()
            except (BridgeError, ChainError) as error:
                self._note(error)
        volts, cells = np.array(read.cell_v + read.device_v).round(VOLT_DECIMALS), len(read.cell_v)
        return Scan(volts[:cells], volts[cells:], np.array(self._temperatures(read, status)))

    def _temperatures(self, read: ChainScan, status: Status) -> list[float]:
        """A jump has the bridge sampled again, which is quick. The chain's driver has read its own jumps twice."""
        convert, last = self._thermometers.temp_c, self._rule.last
        first_c = convert(status.thermistor_codes, read.external_codes)
        if last is not None and temperatures_agree(last.temp_c.tolist(), first_c, self._noise.temp_k):
            return first_c
        self._rereads += last is not None
        second_c = convert(self._bridge.status().thermistor_codes, read.external_codes)
        if temperatures_agree(first_c, second_c, self._noise.temp_k):
            return first_c
        third_c = convert(self._bridge.status().thermistor_codes, read.external_codes)
        return list(map(median, zip(first_c, second_c, third_c, strict=True)))

    def _note_trip(self, trip: Trip) -> None:
        self._report = self._report._replace(trip=trip.name.lower())
        if trip is Trip.THERMISTOR and self._bridge.can_watch:
            self._report = self._report._replace(trip_sensor=self._thermometers.sensor(self._bridge.inspect().channel))

    def _learn(self, **facts: object) -> None:
        self._standing = self._standing._replace(**facts)  # type: ignore[arg-type]
        self._report = self._report._replace(**facts)  # type: ignore[arg-type]

    def _note(self, error: BridgeError | ChainError, *, always: bool = False) -> None:
        """Report a failure. Unless `always`, only one that would not simply show again at the next scan."""
        name, device = _failure_name(error), error.device if isinstance(error, ChainError) else None
        self._ready &= name not in ("chip-reset", "bridge-reboot", "bridge-unplugged")
        if always or name in ("bridge-reboot", "chip-reset"):
            self._report = self._report._replace(errors=(*self._report.errors, (name, str(error), device)))


def _failure_name(error: BridgeError | ChainError) -> str:
    if isinstance(error, ChainError):
        return error.kind
    if isinstance(error, ChainUncheckedError):
        return "chain-errors"
    if isinstance(error, BridgeRebootedError):
        return "bridge-reboot"
    return "bridge-unplugged" if isinstance(error.__cause__, PortError) else "bridge-silent"
