"""EA Elektro-Automatik's PS supplies and EL loads as their SCPI ports see them."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from drivers.emulators.instrument import ON_OFF, InstrumentEmulator, Level
from drivers.emulators.scpi_port import CONFLICT, LOCAL, SYNTAX
from drivers.emulators.supply_stage import INTERLOCK, WATCHDOG, InputStage

_ARMED, _PERIOD, _AFTER_REMOTE = "SYST:COMM:MON:ACT", "SYST:COMM:MON:TIM", "POW:STAG:AFT:REM"
_INHIBIT_LEVEL, _INHIBIT_ACTION = "SYST:CONF:ANAL:REMS:LEV", "SYST:CONF:ANAL:REMS:ACT"
_UNITS = {"VOLT": "V", "CURR": "A", "POW": "W"}


class EaSupplyEmulator(InstrumentEmulator):
    """It takes settings only under its lock, and its replies carry units."""

    OWN_QUIRKS: ClassVar[Mapping[str, Any]] = {
        "identity": "EA Elektro-Automatik GmbH & Co. KG, {model}, 0000000000, V3.05 V2.16,",
        "set_error": 0.002,
        "steps": 26214,
        "terminator": b"\n",
        "state_words": True,
        "lowest_trip": 0.0,
        "soft_start_s": 0.05,
        "slew_s": 0.03,
    }
    TAKES_UNITS = True
    # The interlock and the watchdog show in the operation register.
    QUESTIONABLE_BITS: ClassVar[Mapping[str, int]] = {
        "overvoltage": 0,
        "overcurrent": 1,
        "overtemperature": 3,
        "alarm": 13,
        "interlock": -1,
        "watchdog": -1,
    }

    def select_knobs(self) -> None:
        self._leave_remote()
        super().select_knobs()

    def _define(self, volts: float, amps: float) -> None:
        watts = float(math.ceil(volts * amps))
        self._levels["POW"] = Level(0.0, watts, 0.0)
        for name, scale in (("VOLT", volts), ("CURR", amps), ("POW", watts)):
            self._add_trip(f"{name}:PROT", scale)
        self._choices |= {_INHIBIT_LEVEL: ("NORMAL", "INVERTED"), _INHIBIT_ACTION: ("AUTO", "OFF")}
        self._old_period: tuple[float, float] = (-math.inf, 0.0)  # Until when it holds, and its length.
        if self._quirks.has_watchdog:
            self._switches[_ARMED] = 0.0
            self._levels[_PERIOD] = Level(1, 36000, self._quirks.watchdog_period_s, analogue=False)
            self._choices[_AFTER_REMOTE] = ("AUTO", "OFF")

    def _watchdog_period_s(self, now_s: float) -> float:
        if not (self._remote and self._values.get(_ARMED)):
            return math.inf
        until_s, old_s = self._old_period
        return old_s if now_s < until_s else self._values[_PERIOD]

    def _expire(self) -> None:
        self._stage.alarms |= WATCHDOG
        if self._quirks.watchdog_stops:
            self._leave_remote()

    def _leave_remote(self) -> None:
        if self._remote and self._values.get(_AFTER_REMOTE):
            self._stage.stop()
        self._remote = False

    def _answer(self, header: str, argument: str, now_s: float) -> str:
        if header == "SYST:LOCK:OWN?":
            return "REMOTE" if self._remote else "NONE"
        if header in ("SYST:NOM:VOLT?", "SYST:NOM:CURR?", "SYST:NOM:POW?"):
            name = header.removeprefix("SYST:NOM:")[:-1]
            return self._format(self._levels[name].high, name)
        if header == "SYST:ERR?":
            self._clear(now_s)
        return super()._answer(header, argument, now_s)

    def _questionable(self) -> int:
        return super()._questionable() | self._remote << 10 | self._stage.on << 11

    def _operation(self, now_s: float) -> int:
        stage = self._stage
        mode = (256 if self._in_constant_voltage() else 512) if stage.on else 0
        return mode | bool(stage.alarms & INTERLOCK) << 4 | bool(stage.alarms & WATCHDOG) << 7

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        is_stop = header == self.STATE and ON_OFF.get(argument) == 0
        if header == "SYST:LOCK" and argument in ON_OFF:
            if ON_OFF[argument]:
                self._remote = True
            else:
                self._leave_remote()
        elif header == self.CLEAR or header not in (*self._values, self.STATE, "*CLS", "*RST"):
            self._complain(SYNTAX)
        elif self._remote or header == "*CLS" or (is_stop and self._quirks.stops_in_local):
            old_s = self._values.get(_PERIOD, 0.0)
            super()._obey(header, argument, now_s)
            if self._values.get(_PERIOD, 0.0) != old_s:
                self._old_period = now_s + old_s, old_s
        else:
            self._complain(CONFLICT if header in (_ARMED, _PERIOD) else LOCAL)

    def _program(self) -> None:
        super()._program()
        stage, values = self._stage, self._values
        # The power limit is taken at the voltage limit, which is the cautious end for a driver that forgets it.
        stage.limit_a = min(stage.limit_a, values["POW"] / max(values["VOLT"], 1.0))
        stage.interlock_enabled = bool(values[_INHIBIT_LEVEL]) and self.STAGE is not InputStage

    def _format(self, value: float, name: str) -> str:
        """Four digits at full scale, unless a quirk says otherwise."""
        quantity = name.partition(":")[0]
        if self._quirks.reply_format != ".3f":
            return f"{super()._format(value, name)}{_UNITS[quantity]}"
        decimals = max(4 - len(str(int(self._levels[quantity].high))), 0)
        return f"{value:.{decimals}f} {_UNITS[quantity]}"


class EaLoadEmulator(EaSupplyEmulator):
    """Its voltage setting is a floor."""

    STAGE = InputStage
    STATE = "INP"
