"""A Magna-Power SL supply as its SCPI port sees it."""

import re

from drivers.emulators.instrument import USUAL_QUIRKS, InstrumentEmulator, Level
from drivers.emulators.scpi_port import SYNTAX
from drivers.emulators.supply_stage import SupplyQuirks

__all__ = ["SupplyEmulator", "SupplyQuirks", "rating_in_name"]

_REMOTE = 3


def rating_in_name(model: str) -> tuple[float, float]:
    """The volts and amps of a model such as SL500-5.2."""
    rating = re.fullmatch(r"[A-Za-z]+(\d+\.?\d*)-(\d+\.?\d*)([/+].*)?", model)
    if not rating or not float(rating[1]) or not float(rating[2]):
        raise ValueError(f"{model!r} is not a model name like SL500-5.2, G100-15 or PS 9200-15")
    return float(rating[1]), float(rating[2])


class SupplyEmulator(InstrumentEmulator):
    """Its knobs rule unless the source of its set points is remote."""

    NO_ERROR = '0,"NO ERROR"'

    def __init__(
        self, model: str = "SL500-5.2", *, seed: int = 0, ideal: bool = False, quirks: SupplyQuirks = USUAL_QUIRKS
    ) -> None:
        super().__init__(model, *rating_in_name(model), seed=seed, ideal=ideal, quirks=quirks)

    def press_start(self, now_s: float) -> None:
        if self._values["CONT:INT"]:
            super().press_start(now_s)

    def select_knobs(self) -> None:
        """Hand the set points over to the knobs, as the front panel's menu can."""
        self._values["CONF:SETPT"] = 0.0
        self._program()

    def _define(self, volts: float, amps: float) -> None:
        self._add_trip("VOLT:PROT", volts)
        self._add_trip("CURR:PROT", amps)
        self._levels["CONF:SETPT"] = Level(0, _REMOTE, 0, analogue=False)
        for name, initial in {"CONF:INTE": 0, "REM:SENS": 0, "CONT:INT": 1, "CONT:EXT": 1}.items():
            self._levels[name] = Level(0, 1, initial, analogue=False)

    def _answer(self, header: str, argument: str, now_s: float) -> str:
        return "" if argument else super()._answer(header, argument, now_s)

    def _questionable(self) -> int:
        alarms, remote = self._stage.alarms, self._quirks.remote_bit and self._values["CONF:SETPT"] == _REMOTE
        return alarms | 128 * bool(alarms) | 512 * remote

    def _operation(self, now_s: float) -> int:
        stage, values = self._stage, self._values
        if not stage.on:
            mode = 2048 if stage.alarms else 2048 | 64
        elif now_s < stage.live_s:
            mode = 128 | 2
        else:
            mode = 128 | (256 if self._in_constant_voltage() else 1024)
        return mode | int(8 * values["CONT:INT"] + 16 * values["CONT:EXT"] + 512 * values["REM:SENS"])

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        if header in ("OUTP:START", "OUTP:STOP") and not argument:
            self._switch(now_s, on=header == "OUTP:START")
        elif header == "OUTP":
            self._complain(SYNTAX)
        else:
            super()._obey(header, argument, now_s)

    def _program(self) -> None:
        super()._program()
        stage = self._stage
        if self._values["CONF:SETPT"] != _REMOTE:
            knobs = self._quirks.knobs
            stage.limit_v, stage.limit_a = (
                max(knobs * top + self._offset[name], 0.0) for name, top in self._scale.items()
            )
        stage.interlock_enabled = bool(self._values["CONF:INTE"])
