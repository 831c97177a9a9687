"""What every emulated supply and load does. They share no code with the drivers, so each checks the other."""

import math
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple

from drivers.emulators.scpi_port import RANGE, SYNTAX, ScpiPort
from drivers.emulators.supply_stage import INTERLOCK, OVERCURRENT, OVERVOLTAGE, WATCHDOG, OutputStage, SupplyQuirks

ALARMS = {
    "overvoltage": OVERVOLTAGE,
    "overcurrent": OVERCURRENT,
    "phase-balance": 4,
    "program-line": 8,
    "overtemperature": 16,
    "fuse": 32,
    "alarm": 128,
    "interlock": INTERLOCK,
    "watchdog": WATCHDOG,
}
ON_OFF = {"0": 0.0, "1": 1.0, "OFF": 0.0, "ON": 1.0}
USUAL_QUIRKS = SupplyQuirks()

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)( ?[VAW])?")


class Level(NamedTuple):
    """A numeric setting's range and its value after a reset. Only an analogue one is held in steps."""

    low: float
    high: float
    initial: float
    analogue: bool = True


class InstrumentEmulator(ScpiPort):
    """Its physics is driven from outside, by `advance`. `ideal` removes offsets, noise and steps.

    A family sets the class attributes, adds its settings in `_define`, and extends `_obey` and `_answer`.
    Each of `quirks` that is left at its default takes the family's own value.
    """

    OWN_QUIRKS: ClassVar[Mapping[str, Any]] = {}
    STAGE: ClassVar[type[OutputStage]] = OutputStage
    STATE: ClassVar[str] = "OUTP"
    CLEAR: ClassVar[str] = "OUTP:PROT:CLE"
    NO_ERROR: ClassVar[str] = '0,"No error"'
    TAKES_UNITS: ClassVar[bool] = False
    QUESTIONABLE_BITS: ClassVar[Mapping[str, int]] = {}
    """The bit of each alarm. One that the family lacks shows as "alarm"."""

    def __init__(
        self,
        model: str,
        volts: float,
        amps: float,
        *,
        seed: int = 0,
        ideal: bool = False,
        quirks: SupplyQuirks = USUAL_QUIRKS,
    ) -> None:
        unset = {field.name for field in fields(quirks) if getattr(quirks, field.name) == field.default}
        quirks = replace(quirks, **{name: value for name, value in self.OWN_QUIRKS.items() if name in unset})
        super().__init__(quirks, seed)
        self.model, self.identity = model, quirks.identity.format(model=model)
        self.ignores_stop = False
        self.extra_current_a = 0.0
        """Flows on top of the set point."""
        self.last_stop_s: float | None = None

        self._ideal = ideal
        self._scale = {"VOLT": volts, "CURR": amps}
        errors = {"{}": quirks.set_error, "{}:PROT": quirks.read_error, "MEAS:{}?": quirks.read_error}
        self._offset = {
            form.format(name): 0.0 if ideal else self._random.uniform(-share, share) * scale
            for name, scale in self._scale.items()
            for form, share in errors.items()
        }
        self._stage = self.STAGE(quirks, source_ohm=1e-4 * volts / amps)
        self._levels = {name: Level(0.0, scale, 0.0) for name, scale in self._scale.items()}
        self._switches: dict[str, float] = {}
        self._choices: dict[str, tuple[str, ...]] = {}  # A value is an index, and the first is the initial one.
        self._define(volts, amps)
        self._values: dict[str, float] = {}
        self._remote = False
        self._expiry_s = math.inf
        self._reset()

    @property
    def current_a(self) -> float:
        """The true current into the pack. Negative for a load, and where a supply's bleeder drains the pack."""
        return self._stage.current_a

    @property
    def peak_a(self) -> float:
        """The largest current within the last `advance`, even if a trip has ended it since. Never negative."""
        return self._stage.peak_a

    @property
    def output_on(self) -> bool:
        return self._stage.on

    @property
    def limit_v(self) -> float:
        """The true voltage limit of a supply, or the floor of a load."""
        return self._stage.limit_v

    def advance(self, now_s: float, emf_v: float, resistance_ohm: float, interlock_closed: bool) -> float:
        """Move to `now_s`, with this pack and interlock since the last call. Returns the coulombs into the pack.

        A load's interlock is its contactor, and is always closed if there is none.
        """
        stage, charge_c, peak_a = self._stage, 0.0, 0.0
        while (due_s := min(self._waiting[0][0], self._expiry_s) if self._waiting else self._expiry_s) <= now_s:
            charge_c += stage.advance(due_s, emf_v, resistance_ohm, interlock_closed, self.extra_current_a)
            peak_a = max(peak_a, stage.peak_a)
            if due_s == self._expiry_s:
                self._expiry_s = math.inf
                self._expire()
            else:
                self._obey(*self._waiting.popleft()[1:], due_s)
        charge_c += stage.advance(now_s, emf_v, resistance_ohm, interlock_closed, self.extra_current_a)
        if peak_a > stage.peak_a:
            stage.peak_a = peak_a
        return charge_c

    def press_start(self, now_s: float) -> None:
        """The front panel's button, which an alarm or an open interlock blocks."""
        self._stage.start(now_s)

    def select_knobs(self) -> None:
        """Take the unit out of remote control at its panel, and turn the current's knob."""
        self._remote = False
        self._values["CURR"] = self._quirks.knobs * self._scale["CURR"]
        self._program()

    def power_cycle(self, now_s: float) -> None:
        self._stage.stop()
        self._stage.alarms, self._errors, self._input = 0, [], b""
        self._waiting.clear()
        self._remote, self._expiry_s, self._deaf_until_s = False, math.inf, now_s + self._quirks.boot_s
        if not self._quirks.keeps_settings:
            self._reset()

    def trip(self, name: str) -> None:
        """Latch an alarm, such as "overtemperature"."""
        if name not in ALARMS:
            raise ValueError(f"{name!r} is not one of {', '.join(ALARMS)}")
        self._stage.stop(ALARMS[name])

    def _define(self, volts: float, amps: float) -> None:
        """Add the family's settings to `_levels`, `_switches` and `_choices`."""

    def _add_trip(self, name: str, scale: float, highest: float = 1.1) -> None:
        self._levels[name] = Level(self._quirks.lowest_trip * scale, highest * scale, highest * scale)

    def _watchdog_period_s(self, now_s: float) -> float:
        """How long the unit now waits for the next message."""
        return math.inf

    def _note_message(self, now_s: float) -> None:
        self._expiry_s = now_s + self._watchdog_period_s(now_s)

    def _expire(self) -> None:
        if self._quirks.watchdog_stops:
            self._stage.stop(WATCHDOG)

    def _answer(self, header: str, argument: str, now_s: float) -> str:
        stage, name = self._stage, header[:-1]
        if argument:
            level = self._levels.get(name)
            known = level and self._quirks.tells_rating and argument in ("MIN", "MAX")
            return self._format(level.low if argument == "MIN" else level.high, name) if level and known else ""
        match header:
            case "MEAS:CURR?":
                return self._measure(header, stage.output_a, "CURR")
            case "MEAS:VOLT?":
                return self._measure(header, stage.terminal_v, "VOLT")
            case "STAT:QUES:COND?":
                return str(self._questionable())
            case "STAT:OPER:COND?":
                return str(self._operation(now_s))
            case "SYST:ERR?":
                return self._errors.pop(0) if self._errors else self.NO_ERROR
            case "*IDN?":
                return self.identity
        if name == self.STATE:
            return self._flag(stage.on and (self._quirks.on_in_soft_start or now_s >= stage.live_s))
        if level := self._levels.get(name):
            return self._format(self._values[name], name) if level.analogue else str(int(self._values[name]))
        if name in self._choices:
            return self._choices[name][int(self._values[name])]
        return self._flag(bool(self._values[name])) if name in self._switches else ""

    def _questionable(self) -> int:
        bits, alarms = self.QUESTIONABLE_BITS, self._stage.alarms
        raised = {bits.get(name, bits["alarm"]) for name, alarm in ALARMS.items() if alarms & alarm} if alarms else ()
        return sum(1 << bit for bit in raised if bit >= 0)

    def _operation(self, now_s: float) -> int:
        return 0

    def _in_constant_voltage(self) -> bool:
        return self._stage.terminal_v > self._stage.limit_v - 2e-4 * self._scale["VOLT"]

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        if header == self.STATE and argument in ON_OFF:
            self._switch(now_s, on=bool(ON_OFF[argument]))
        elif header in self._values:
            self._set(header, argument)
        elif argument or header not in (self.CLEAR, "*CLS", "*RST"):
            self._complain(SYNTAX)
        elif header == "*CLS":
            self._errors.clear()
        elif header == "*RST":
            self._stage.stop()
            self._reset()
        else:
            self._clear(now_s)

    def _switch(self, now_s: float, *, on: bool) -> None:
        if on:
            self._stage.start(now_s)
            return
        self.last_stop_s = now_s
        if not self.ignores_stop:
            self._stage.stop()

    def _clear(self, now_s: float) -> None:
        latched = self._stage.alarms
        self._stage.clear()
        if latched and self._quirks.clear_restarts:
            self._stage.start(now_s)

    def _set(self, name: str, argument: str) -> None:
        if name in self._levels:
            value = self._read_level(name, argument)
        elif name in self._choices:
            value = next((float(i) for i, word in enumerate(self._choices[name]) if argument.startswith(word)), SYNTAX)
        else:
            value = ON_OFF.get(argument, SYNTAX)
        if isinstance(value, str):
            return self._complain(value)
        self._values[name] = value
        self._program()

    def _read_level(self, name: str, argument: str) -> float | str:
        """The value that the unit takes, or the error that it queues."""
        level, (low, high) = self._levels[name], self._range(name)
        number = _NUMBER.fullmatch(argument)
        if argument in ("MIN", "MAX"):
            value = low if argument == "MIN" else high
        elif number and (self.TAKES_UNITS or not number[2]) and (level.analogue or argument.isdigit()):
            value = float(number[1])
        else:
            return SYNTAX
        if not (low <= value <= high or self._quirks.clamps):
            return RANGE
        value = min(max(value, low), high)
        return self._quantise(value, level.high) if level.analogue else value

    def _range(self, name: str) -> tuple[float, float]:
        """What a level may be set to, given the others."""
        return self._levels[name][:2]

    def _reset(self) -> None:
        levels = {name: level.initial for name, level in self._levels.items()}
        self._values = levels | self._switches | dict.fromkeys(self._choices, 0.0)
        self._program()

    def _program(self) -> None:
        """Carry the settings over to the power stage."""
        stage, values, offset = self._stage, self._values, self._offset
        stage.limit_v, stage.limit_a = (max(values[name] + offset[name], 0.0) for name in self._scale)
        stage.trip_v, stage.trip_a = (values.get(name, math.inf) + offset[name] for name in ("VOLT:PROT", "CURR:PROT"))

    def _measure(self, header: str, value: float, quantity: str) -> str:
        scale = self._scale[quantity]
        if not self._ideal:
            value += self._offset[header] + self._random.gauss(0.0, self._quirks.noise * scale)
        return self._format(self._quantise(max(value, 0.0), scale), quantity)

    def _quantise(self, value: float, scale: float) -> float:
        step = scale / self._quirks.steps
        return value if self._ideal else round(value / step) * step

    def _format(self, value: float, name: str) -> str:
        text = format(value, self._quirks.reply_format)
        return text[1:] if not self._quirks.leading_zero and text.startswith("0.") else text

    def _flag(self, on: bool) -> str:
        return ("OFF", "ON")[on] if self._quirks.state_words else str(int(on))
