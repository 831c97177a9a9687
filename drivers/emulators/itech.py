"""An ITECH IT8800 or B&K Precision 8600 load as its SCPI port sees it."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from drivers.emulators.instrument import ON_OFF, InstrumentEmulator, Level
from drivers.emulators.scpi_port import LOCAL
from drivers.emulators.supply_stage import InputStage

_LOW_RANGE = 0.1


class ItechEmulator(InstrumentEmulator):
    """It has no watchdog. In any mode but constant current it draws all that it can, as it would from a stiff pack."""

    OWN_QUIRKS: ClassVar[Mapping[str, Any]] = {
        "identity": "ITECH Ltd., {model}, 000000000000000000, 1.39-1.42",
        "set_error": 0.001,
        "read_error": 0.001,
        "steps": 30000,
        "terminator": b"\n",
        "reply_format": ".4f",
        "reply_delay_s": 0.05,
        "lowest_trip": 0.0,
        "soft_start_s": 0.01,
    }
    STAGE = InputStage
    STATE = "INP"
    CLEAR = "PROT:CLE"
    QUESTIONABLE_BITS: ClassVar[Mapping[str, int]] = {"overcurrent": 1, "overvoltage": 12, "alarm": 13}

    def _define(self, volts: float, amps: float) -> None:
        self._add_trip("CURR:PROT", amps, highest=1.0)
        self._levels |= {
            "POW": Level(0.0, volts * amps, 0.0),
            "VOLT:ON": Level(0.0, volts, 0.1),
            "CURR:RANG": Level(0.0, amps, _LOW_RANGE * amps),
            "CURR:PROT:DEL": Level(0, 60, 3, analogue=False),
        }
        self._switches |= {"VOLT:LATC": 1.0, "CURR:PROT:STAT": 0.0, "INP:TIM:STAT": 0.0}
        self._choices["FUNC"] = ("CURR", "VOLT", "POW", "RES")

    def _range(self, name: str) -> tuple[float, float]:
        low, high = super()._range(name)
        in_low_range = name == "CURR" and self._values["CURR:RANG"] <= _LOW_RANGE * high
        return (low, _LOW_RANGE * high) if in_low_range else (low, high)

    def _questionable(self) -> int:
        stage, register = self._stage, super()._questionable()
        unregulated = stage.on and stage.output_a < stage.limit_a
        return register | bool(register) << 13 | unregulated << 10 | (stage.terminal_v > self._values["VOLT:ON"]) << 14

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        is_stop = header == self.STATE and ON_OFF.get(argument) == 0
        if header in ("SYST:REM", "SYST:LOC"):
            self._remote = header == "SYST:REM"
        elif self._remote or header == "*CLS" or (is_stop and self._quirks.stops_in_local):
            super()._obey(header, argument, now_s)
        else:
            self._complain(LOCAL)

    def _program(self) -> None:
        super()._program()
        stage, values = self._stage, self._values
        stage.limit_v = values["VOLT:ON"] if self._quirks.floor_stops and not values["VOLT:LATC"] else 0.0
        if values["FUNC"]:
            stage.limit_a = self._scale["CURR"]
        if not values["CURR:PROT:STAT"]:
            stage.trip_a = math.inf
