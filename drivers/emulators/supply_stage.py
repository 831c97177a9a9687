"""The power stages of the emulated supplies and loads, and the facts about the real ones that are unconfirmed."""

import math
from dataclasses import dataclass

OVERVOLTAGE, OVERCURRENT, INTERLOCK, WATCHDOG = 1, 2, 256, 1024


@dataclass(frozen=True)
class SupplyQuirks:
    """One switch for each unconfirmed fact. Shares are of full scale, and the defaults are a Magna-Power SL's."""

    set_error: float = 0.00075
    read_error: float = 0.002
    """Also the error of each trip."""
    noise: float = 0.0002
    steps: int = 4095
    reply_format: str = ".3f"
    leading_zero: bool = True
    terminator: bytes = b"\r\n"
    identity: str = "Magna-Power Electronics Inc., {model}, S/N:0000-0000, F/W:8.7"
    reply_delay_s: float = 0.01
    queues_lines: bool = True
    """A unit that is slow to reply turns to the next line, even a stop, only when it has replied."""
    busy_s: float = 0.0
    """Lines that arrive this soon after a setting are lost."""
    single_client_s: float = 0.0
    """A second connection is not served until the first has timed out, which takes this long."""
    lowest_trip: float = 0.1
    clamps: bool = False
    """A value out of range is clamped in silence, not refused."""
    remote_bit: bool = False
    """Bit 9 of the questionable register is set under remote control."""
    slew_s: float = 0.1
    soft_start_s: float = 0.5
    on_in_soft_start: bool = True
    interlock_delay_s: float = 0.02
    interlock_latches_in_standby: bool = True
    clear_restarts: bool = False
    diode: bool = True
    diode_drop_v: float = 0.8
    bleeder_ohm: float = 20_000.0
    knobs: float = 0.5
    """Where both knobs stand. They rule unless the source is remote."""
    keeps_settings: bool = False
    """Over a power cycle."""
    boot_s: float = 0.5

    # The rest are for the other families.
    state_words: bool = False
    """A switch reads back as ON or OFF, not 1 or 0."""
    tells_rating: bool = True
    """It answers such queries as VOLT? MAX."""
    trip_ratio: float = 1.05
    """A Genesys+ or N5700 keeps its voltage trip this many times its voltage."""
    has_watchdog: bool = True
    """Older firmware lacks the commands."""
    watchdog_stops: bool = True
    """When the watchdog runs out, the output does go off."""
    watchdog_period_s: int = 5
    """The period that the unit comes with. On an EA unit, a new one applies only after this has run."""
    interlock_armed: bool = True
    """The rear switch of an N5700."""
    interlock_restarts: bool = False
    """An output that the interlock cut, and that was not told off since, comes back when it closes."""
    stops_in_local: bool = False
    """An EA unit or an ITECH load obeys a stop while it is not under remote control."""
    floor_stops: bool = True
    """An unlatched ITECH load stops drawing under its voltage floor."""


class OutputStage:
    """A one-way source with a current limit and a voltage limit. All values here are true, not displayed."""

    def __init__(self, quirks: SupplyQuirks, source_ohm: float) -> None:
        self._quirks, self._source_ohm = quirks, source_ohm
        self._drop_v = quirks.diode_drop_v if quirks.diode else 0.0
        self.limit_v = self.limit_a = 0.0
        self.trip_v = self.trip_a = math.inf
        self.interlock_enabled = False
        self.on = False
        self.alarms = 0
        self.output_a = self.peak_a = self.drain_a = self.terminal_v = 0.0
        self.live_s = 0.0  # When the soft start ends.
        self._cut_s = math.inf  # When an opened interlock takes effect.
        self._interlock_closed, self._cut_by_interlock = True, False
        self._now_s = math.inf

    @property
    def current_a(self) -> float:
        """Into the pack."""
        return self.output_a - self.drain_a

    def start(self, now_s: float) -> None:
        self._now_s = min(self._now_s, now_s)  # In case this comes before the first advance.
        if self.interlock_enabled and not self._interlock_closed:
            self.alarms |= INTERLOCK
        if not self.on and not self.alarms:
            self.on, self.live_s = True, now_s + self._quirks.soft_start_s

    def stop(self, alarm: int = 0) -> None:
        self.on, self.output_a, self._cut_s, self._cut_by_interlock = False, 0.0, math.inf, False
        self.alarms |= alarm

    def clear(self) -> None:
        self.alarms &= INTERLOCK if self.interlock_enabled and not self._interlock_closed else 0

    def advance(
        self, now_s: float, emf_v: float, resistance_ohm: float, interlock_closed: bool, extra_a: float
    ) -> float:
        quirks = self._quirks
        from_s = self._now_s if self._now_s < now_s else now_s
        self._now_s, self._interlock_closed = now_s, interlock_closed
        if self.interlock_enabled and not interlock_closed:
            if self.on:
                self._cut_s = min(self._cut_s, from_s + quirks.interlock_delay_s)
            elif quirks.interlock_latches_in_standby:
                self.alarms |= INTERLOCK
        elif self._cut_by_interlock:
            self.alarms, self._cut_by_interlock = self.alarms & ~INTERLOCK, False
            self.start(now_s)
        connected = resistance_ohm < math.inf
        charge_c = self.peak_a = 0.0
        if self.on and now_s >= self.live_s:
            if connected:
                span_s = min(now_s, self._cut_s) - max(from_s, self.live_s)
                charge_c = self._drive(max(span_s, 0.0), emf_v, resistance_ohm, extra_a)
            else:
                self.output_a, self.terminal_v = 0.0, self.limit_v
        else:
            self.terminal_v = 0.0
        if now_s >= self._cut_s:
            self.stop(INTERLOCK)
            self._cut_by_interlock = quirks.interlock_restarts
        self.drain_a = 0.0
        if connected and not quirks.diode and not self.output_a:
            self.terminal_v, self.drain_a = emf_v, emf_v / (quirks.bleeder_ohm + resistance_ohm)
            charge_c -= self.drain_a * (now_s - from_s)
        if self.terminal_v > self.trip_v:
            self.stop(OVERVOLTAGE)
        return charge_c

    def _drive(self, span_s: float, emf_v: float, resistance_ohm: float, extra_a: float) -> float:
        """Follow the first-order slew in closed form, so that the result does not depend on the step."""
        back_v, loop_ohm, slew_s = emf_v + self._drop_v, resistance_ohm + self._source_ohm, self._quirks.slew_s
        most_a = max((self.limit_v - back_v) / loop_ohm, 0.0)
        start_a, target_a = min(self.output_a, most_a), min(self.limit_a + extra_a, most_a)
        trip_a, alarm = self.trip_a, OVERCURRENT
        if self.trip_v < self.limit_v and (voltage_trip_a := (self.trip_v - back_v) / loop_ohm) < trip_a:
            trip_a, alarm = voltage_trip_a, OVERVOLTAGE
        trip_s = math.inf
        if start_a > trip_a:
            trip_s = 0.0
        elif target_a > trip_a:
            trip_s = slew_s * math.log((target_a - start_a) / (target_a - trip_a))
        flow_s = min(span_s, trip_s)
        self.output_a = target_a + (start_a - target_a) * (math.exp(-flow_s / slew_s) if slew_s else 0.0)
        self.peak_a = max(start_a, self.output_a)
        charge_c = target_a * flow_s + (start_a - self.output_a) * slew_s
        self.terminal_v = min(back_v + self.output_a * resistance_ohm, self.limit_v)
        if trip_s <= span_s:
            self.stop(alarm)
        return charge_c


class InputStage(OutputStage):
    """A one-way sink behind a contactor. It draws `limit_a`, or as much as leaves `limit_v` on its terminals."""

    _LEAST_OHM = 0.05  # Fully on.

    @property
    def current_a(self) -> float:
        return -self.output_a

    def advance(
        self, now_s: float, emf_v: float, resistance_ohm: float, interlock_closed: bool, extra_a: float
    ) -> float:
        from_s = self._now_s if self._now_s < now_s else now_s
        self._now_s = now_s
        self._cut_s = math.inf if interlock_closed else min(self._cut_s, from_s + self._quirks.interlock_delay_s)
        self.output_a = self.peak_a = self.terminal_v = 0.0
        if resistance_ohm == math.inf or from_s >= self._cut_s:
            return 0.0
        drawn_a = 0.0
        if self.on and now_s >= self.live_s:
            most_a = (emf_v - self.limit_v) / (resistance_ohm + self._LEAST_OHM)
            drawn_a = max(min(self.limit_a + extra_a, most_a), 0.0)
        if drawn_a > self.trip_a:
            self.peak_a, drawn_a = self.trip_a, 0.0
            self.stop(OVERCURRENT)
        self.peak_a = max(self.peak_a, drawn_a)
        if now_s < self._cut_s:
            self.output_a, self.terminal_v = drawn_a, emf_v - drawn_a * resistance_ohm
        return -drawn_a * max(min(now_s, self._cut_s) - max(from_s, self.live_s), 0.0)

    def stop(self, alarm: int = 0) -> None:
        cut_s = self._cut_s  # The contactor is not the load's, and stays as it is.
        super().stop(alarm)
        self._cut_s = cut_s
