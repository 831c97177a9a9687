"""A Keysight N5700 supply as its SCPI port sees it."""

from collections.abc import Mapping
from typing import Any, ClassVar

from drivers.emulators.genesys import TiedTripEmulator
from drivers.emulators.instrument import Level

_OVER_RANGE = 1.05


class N5700Emulator(TiedTripEmulator):
    """It has no watchdog. Its current protection trips on entering constant current."""

    OWN_QUIRKS: ClassVar[Mapping[str, Any]] = {
        "identity": "Agilent Technologies,{model},US00000000,A.05.05,REV:E",
        "set_error": 0.002,
        "read_error": 0.004,
        "steps": 50000,
        "terminator": b"\n",
        "reply_format": "+.5E",
        "soft_start_s": 0.05,
        "slew_s": 0.05,
        "bleeder_ohm": 200.0,
    }
    NO_ERROR = '+0,"No error"'
    TAKES_UNITS = True
    QUESTIONABLE_BITS: ClassVar[Mapping[str, int]] = {
        "overvoltage": 0,
        "overcurrent": 1,
        "alarm": 2,
        "overtemperature": 4,
        "interlock": 9,
    }

    def _define(self, volts: float, amps: float) -> None:
        self._levels |= {name: Level(0.0, _OVER_RANGE * scale, 0.0) for name, scale in self._scale.items()}
        self._add_trip("VOLT:PROT", volts)
        self._switches["CURR:PROT:STAT"] = 0.0
        self._choices |= {"OUTP:PON:STAT": ("AUTO", "RST"), "SYST:COMM:RLST": ("LOC", "REM", "RWL")}

    def _operation(self, now_s: float) -> int:
        return (256 if self._in_constant_voltage() else 1024) if self._stage.on else 0

    def _program(self) -> None:
        super()._program()
        stage = self._stage
        stage.interlock_enabled = self._quirks.interlock_armed
        if self._values["CURR:PROT:STAT"]:
            stage.trip_a = 0.99 * stage.limit_a
