"""Single exchanges with an instrument of a known family. It acknowledges nothing, so a query confirms everything."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from drivers.scpi.errors import InstrumentError, LinkError, UnsuitableError
from drivers.scpi.family import OPERATION, QUESTIONABLE, Family
from drivers.scpi.link import ERROR, REGISTER, Query, ScpiLink
from drivers.scpi.rating import Rating
from drivers.scpi.setting import Setting, digits

EXPECTED_ALARMS = frozenset({"interlock", "watchdog"})
"""These are raised by our own ways of switching off, so a start may clear them."""

_ON = ("1", "ON")
_SUMMARY = "alarm"


class Status(NamedTuple):
    """One poll. `changed` names a setting that is no longer as configured, or is empty.

    It is "source" only if nothing else has changed: the work of the front panel, not of a power cycle.
    For a load, `output_on` is its input and `current_a` is what it draws.
    """

    output_on: bool
    current_a: float
    voltage_v: float
    alarms: tuple[str, ...]
    changed: str


class Session:
    """The link, spoken in one family's words."""

    def __init__(self, link: ScpiLink, family: Family, settle_s: float | None) -> None:
        self.family = family
        self.settle_s = family.settle_s if settle_s is None else settle_s
        self.acknowledged: tuple[str, ...] = ()
        """Alarms that our reading of the error queue has wiped from the unit. They stand until they are cleared."""
        self._link = link
        self._output: Query = (family.state, family.flag_form)
        self._current: Query = ("MEAS:CURR?", family.number_form)
        self._voltage: Query = ("MEAS:VOLT?", family.number_form)
        self._registers: list[Query] = [(query, REGISTER) for query in family.alarm_bits]

    def send(self, line: str) -> None:
        self._link.send(line, self.settle_s)

    def number(self, query: str) -> float:
        return float(digits(self._link.ask([(query, self.family.number_form)])[0]))

    def is_on(self) -> bool:
        return self._link.ask([self._output])[0] in _ON

    def alarms(self) -> tuple[str, ...]:
        return self._name_alarms(self._link.ask(self._registers))

    def first_look(self) -> bool:
        """Whether the output is on. Both registers are read as well, for the trace."""
        on, *registers = self._link.ask([self._output, (OPERATION, REGISTER), (QUESTIONABLE, REGISTER)])
        found = dict(zip((OPERATION, QUESTIONABLE), registers, strict=True))
        self._remember(self._name_alarms([found[query] for query in self.family.alarm_bits]))
        return on in _ON

    def read_rating(self, identity: str, match: re.Match[str]) -> Rating:
        """From the model's name, or from the unit if the name does not say."""
        if not self.family.rating_queries:
            figures = [float(match["volts"]), float(match["amps"])]
        else:
            try:
                figures = [self._steady_number(query) for query in self.family.rating_queries]
            except LinkError as error:
                self.is_on()  # This raises if the fault is the link's.
                raise UnsuitableError(f"the {match['model']} does not tell its rating ({error})") from error
        if min(figures) <= 0:
            raise UnsuitableError(f"the instrument answers {identity!r}, and gives its rating as zero")
        volts, amps, watts = [*figures, math.inf][:3]
        return Rating(identity, match["model"], volts, amps).having(self.family.accuracy, watts)

    def state(self) -> tuple[bool, tuple[str, ...]]:
        """The output and alarms, by best of three: one flipped bit must not get a real alarm cleared."""
        batch = [self._output, *self._registers]
        first, second = self._link.ask(batch), self._link.ask(batch)
        on, *registers = first if first == second else self._link.ask(batch)
        return on in _ON, self._name_alarms(registers)

    def measure(self) -> Status:
        # Numbers lie between replies of stricter form, so that a shifted reply fails the batch.
        on, current, voltage, *registers = self._link.ask(
            [self._output, self._current, self._voltage, *self._registers]
        )
        return Status(on in _ON, float(digits(current)), float(digits(voltage)), self._name_alarms(registers), "")

    def after_stop(self) -> tuple[bool, str]:
        """Whether either of two looks finds the output on, and the current's set point."""
        current: Query = ("CURR?", self.family.number_form)
        if self._link.slow:  # The next stop must not wait for replies that cannot change the verdict.
            if self.is_on():
                return True, ""
            set_a, second = self._link.ask([current, self._output])
            return second in _ON, set_a
        first, set_a, second = self._link.ask([self._output, current, self._output])
        return first in _ON or second in _ON, set_a

    def clear(self) -> tuple[bool, tuple[str, ...]]:
        """Clear the alarms, and return the state."""
        self.acknowledged = ()
        if self.family.clear.endswith("?"):
            self._link.ask([(self.family.clear, ERROR)])
        else:
            self.send(self.family.clear)
        return self.state()

    def accepts(self, line: str) -> bool:
        """Whether the unit knows a command that some firmware lacks. The first try may meet an old error."""
        for _ in range(2):
            self.send(line)
            if not self._take_error():
                return True
        return False

    def apply(self, setting: Setting) -> Setting:
        """Write a setting and read it back. Returns what the unit now holds."""
        # A second try covers a line lost on the way, or an old entry in the error queue.
        attempts = [setting] * 2
        if setting.fallback:
            attempts += [setting._replace(value=setting.fallback)] * 2
        for attempt in attempts:
            self.send(attempt.line)
            taken = attempt.matches(reply := self._link.ask([(attempt.query, self.family.setting_form)])[0])
            # The error queue is a second witness, left out where asking costs too much time or wipes an alarm.
            if taken and (self._link.slow or self.family.errors_clear_alarms):
                return attempt
            if not (error := self._take_error()) and taken:
                return attempt
        found = f"it reads back {reply} and reports {error or 'no error'}"
        raise InstrumentError(f"the {self._link.kind} did not take {attempt.line}: {found}")

    def has_changed(self, setting: Setting) -> bool:
        """Whether a setting reads wrong twice running."""
        query = (setting.query, self.family.setting_form)
        ask = self._link.ask
        return not (setting.matches(ask([query])[0]) or setting.matches(ask([query, self._output])[0]))

    def _steady_number(self, query: str) -> float:
        """The best of three, since every limit is worked out from it."""
        first, second = self.number(query), self.number(query)
        return first if first == second else self.number(query)

    def _take_error(self) -> str:
        """The oldest error, if there is one, leaving the queue empty."""
        if self.family.errors_clear_alarms:
            self._remember(self.state()[1])
        (error,) = self._link.ask([("SYST:ERR?", ERROR)])
        if not int(error.partition(",")[0]):
            return ""
        self.send("*CLS")
        return error

    def _remember(self, alarms: tuple[str, ...]) -> None:
        if self.family.errors_clear_alarms:
            self.acknowledged = tuple(alarm for alarm in alarms if alarm not in EXPECTED_ALARMS)

    def _name_alarms(self, registers: Sequence[str]) -> tuple[str, ...]:
        names = list(self.acknowledged)
        for reply, bits in zip(registers, self.family.alarm_bits.values(), strict=True):
            if register := int(reply):
                names += [name for bit, name in bits.items() if register >> bit & 1 and name not in names]
        return tuple(name for name in names if name != _SUMMARY) or tuple(names)
