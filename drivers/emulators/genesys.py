"""A TDK-Lambda Genesys+ supply as its SCPI port sees it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from drivers.emulators.instrument import InstrumentEmulator, Level
from drivers.emulators.supply_stage import WATCHDOG

_ARMED, _PERIOD = "SYST:COMM:WATCH", "SYST:COMM:WATCH:TIM"


class TiedTripEmulator(InstrumentEmulator):
    """A supply that keeps its voltage trip a margin above its voltage, and refuses a setting that would not."""

    def _range(self, name: str) -> tuple[float, float]:
        (low, high), ratio = super()._range(name), self._quirks.trip_ratio
        if name == "VOLT":
            return low, min(high, self._values["VOLT:PROT"] / ratio)
        return (max(low, self._values["VOLT"] * ratio), high) if name == "VOLT:PROT" else (low, high)


class GenesysEmulator(TiedTripEmulator):
    """It has no current trip, and logs no error until it is told to."""

    OWN_QUIRKS: ClassVar[Mapping[str, Any]] = {
        "identity": "TDK-LAMBDA,{model},00000-000000,G:02.106",
        "set_error": 0.003,
        "read_error": 0.0025,
        "steps": 50000,
        "soft_start_s": 0.05,
        "slew_s": 0.03,
    }
    QUESTIONABLE_BITS: ClassVar[Mapping[str, int]] = {
        "phase-balance": 1,
        "overtemperature": 2,
        "overcurrent": 3,
        "overvoltage": 4,
        "interlock": 7,
        "alarm": 12,
        "watchdog": 15,
    }

    def power_cycle(self, now_s: float) -> None:
        super().power_cycle(now_s)
        self._logs_errors = False

    def _define(self, volts: float, amps: float) -> None:
        self._logs_errors = False
        self._add_trip("VOLT:PROT", volts)
        self._switches["OUTP:ILC"] = 0.0
        if self._quirks.has_watchdog:
            self._switches[_ARMED] = 0.0
            self._levels[_PERIOD] = Level(1, 3600, self._quirks.watchdog_period_s, analogue=False)

    def _watchdog_period_s(self, now_s: float) -> float:
        return self._values[_PERIOD] if self._values.get(_ARMED) else math.inf

    def _expire(self) -> None:
        super()._expire()
        self._complain('342,"Communication watchdog"')

    def _complain(self, error: str) -> None:
        if self._logs_errors:
            super()._complain(f'{error[:-1]};6"')

    def _operation(self, now_s: float) -> int:
        return (1 if self._in_constant_voltage() else 2) if self._stage.on else 0

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        if header == "SYST:ERR:ENAB":
            self._logs_errors = True
        else:
            super()._obey(header, argument, now_s)

    def _program(self) -> None:
        super()._program()
        self._stage.interlock_enabled = bool(self._values["OUTP:ILC"])
        if not self._values.get(_ARMED):
            self._stage.alarms &= ~WATCHDOG
