"""How a family of instruments is spoken to. The defaults are what most SCPI supplies use."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeVar

from drivers.scpi.errors import UnknownInstrumentError
from drivers.scpi.link import NUMBER
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import Setting

QUESTIONABLE, OPERATION = "STAT:QUES:COND?", "STAT:OPER:COND?"

_FLAG_OR_WORD = re.compile(r"[01]|ON|OFF")
_QUANTITY = re.compile(rf"{NUMBER.pattern}(?: ?[VAW])?")
_QUANTITY_OR_WORD = re.compile(rf"{_QUANTITY.pattern}|[A-Za-z]{{2,12}}")


class Watchdog(NamedTuple):
    """The commands of a timer that switches the output off when no message comes."""

    switch: str
    period: str
    settings: tuple[Setting, ...] = ()
    """Anything else that it needs in order to switch the output off."""
    new_period_waits: bool = False
    """Whether a new period applies only once the old one has run."""


@dataclass(frozen=True, kw_only=True)
class Family:
    """One command set."""

    name: str
    identity: re.Pattern[str]
    """Finds `model` in the reply to *IDN?, and also `volts` and `amps` unless there are `rating_queries`."""
    rating_queries: tuple[str, ...] = ()
    """For the rated volts and amps, and the watts if power is a limit of its own."""
    accuracy: Accuracy
    settle_s: float
    """The pause after each setting."""
    alarm_bits: Mapping[str, Mapping[int, str]]
    """For each status register, the bits that are alarms. A bit named "alarm" counts only if no other is set."""
    switches: Callable[[Rating, bool], list[Setting]]
    """The family's own settings, given the rating and whether the bridge holds its interlock."""
    greeting: tuple[str, ...] = ("*CLS",)
    """Sent once the output is off, before the rating is asked for."""
    farewell: tuple[str, ...] = ()
    stop: tuple[str, ...] = ("OUTP OFF",)
    start: str = "OUTP ON"
    state: str = "OUTP?"
    clear: str = "OUTP:PROT:CLE"
    current_trip: str = ""
    """The command of an adjustable current trip, if there is one."""
    watchdog: Watchdog | None = None
    errors_clear_alarms: bool = False
    """Whether reading the error queue acknowledges alarms."""
    flag_form: re.Pattern[str] = _FLAG_OR_WORD
    number_form: re.Pattern[str] = _QUANTITY
    setting_form: re.Pattern[str] = _QUANTITY_OR_WORD


AnyFamily = TypeVar("AnyFamily", bound=Family)


def recognise(identity: str, families: Iterable[AnyFamily], kind: str) -> tuple[AnyFamily, re.Match[str]]:
    """The family that an identity belongs to. An unknown instrument is refused by name."""
    names = []
    for family in families:
        if match := family.identity.search(identity):
            return family, match
        names.append(family.name)
    raise UnknownInstrumentError(identity, f"a {', or '.join(names)} {kind}")


def stop_lines(families: Iterable[Family]) -> tuple[str, ...]:
    """Every family's stop in turn, for an instrument that is not yet known. No line is sent twice running."""
    return tuple(line for line, _ in groupby(line for family in families for line in family.stop))
