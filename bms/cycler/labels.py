"""Taking a column's label apart, and telling what it may stand for."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from bms.cycler.vocabulary import IMPLIED_UNITS, NAMES, NOT_A_READING, QUANTITY, UNITS

BY_UNIT_ALONE = 9
_MAX_LABEL_CHARS = 120
# These names need a unit to count: a bare `step` or `test` is a number, `t` is the time, and `aux1` could be anything.
_NEED_A_UNIT = {"step_time": "step", "time": "test", "temp": r"t|aux\d+"}
_QUANTITY_OF_UNIT = {word: quantity for quantity, units in UNITS.items() for word in units}
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}](?!.*/[^)\]]*$)")
_LIKELY_UNIT = (
    re.compile(r"(.*?)(?:\sin)?[\s_,#-]+(m?a_h|[^\s_,#-]+)"),
    re.compile("(.*(?:time|voltage|current|temp))(.+)"),
)


@dataclass(frozen=True)
class Label:
    """A label as written, its name and unit in the vocabulary's spelling, and its rank for each role (0 is best)."""

    text: str
    name: str
    unit: str
    ranks: dict[str, int]


def spell_unit(text: str) -> str:
    """Drop the case, spaces and dots of a unit, and a degree sign in whatever state it arrives."""
    unit = re.sub(r"[\s.·*_()\[\]-]", "", unicodedata.normalize("NFKC", text).lower())
    return re.sub(r"^(?:[^\x00-\x7f]|\?)\S{0,4}?(?=[cfk]$)", "", unit)


def is_unit(text: str) -> bool:
    """Whether a field of the line under the header is a known unit."""
    return spell_unit(text) in _QUANTITY_OF_UNIT


@lru_cache(maxsize=4096)
def parse_label(text: str) -> Label:
    """Understand `Voltage (V)`, `I/mA`, `test_time_second`, `mV` and their like."""
    text = " ".join(text.split())[:_MAX_LABEL_CHARS]
    name, unit = _split(unicodedata.normalize("NFKC", text).lower().strip("~#%'\" "))
    if name.startswith("|"):
        # The size of an impedance test's ripple, as in |I|/A.
        return Label(text, name, unit, {})
    name = re.sub(r"[\W_]", "", name)
    unit = unit or IMPLIED_UNITS.get(name, "")
    if not unit and is_unit(name) and name not in {"c", "f", "k", "d", "min"}:
        unit = name
    ranks = {role: rank for role in NAMES if (rank := _rank(role, name, unit)) is not None}
    if (name, unit) == ("f", "hz"):
        ranks["frequency"] = 0
    if text == "T":
        ranks["temp"] = len(NAMES["temp"])
    if not ranks and unit in _QUANTITY_OF_UNIT and not re.search(rf"^\d|{NOT_A_READING}", name):
        quantity = _QUANTITY_OF_UNIT[unit]
        if quantity in {"time", "voltage", "current"}:
            ranks[quantity] = 2 if name == unit else BY_UNIT_ALONE
        elif quantity == "charge" and name == unit:
            ranks["net"] = 1
    return Label(text, name, unit, ranks)


def _split(text: str) -> tuple[str, str]:
    if brackets := list(_BRACKETED.finditer(text)):
        chosen = next((bracket for bracket in brackets if is_unit(bracket[1])), brackets[0])
        return text[: chosen.start()] + text[chosen.end() :], spell_unit(chosen[1])
    if "/" in text:
        name, _, unit = text.rpartition("/")
        return name.removesuffix(f"/{unit}"), spell_unit(unit)
    if is_unit(text):
        return text, ""
    for pattern in _LIKELY_UNIT:
        if (found := pattern.fullmatch(text)) and is_unit(found[2]) and found[1] != "amp":
            return found[1], spell_unit(found[2])
    return text, ""


def _rank(role: str, name: str, unit: str) -> int | None:
    if unit in _QUANTITY_OF_UNIT and _QUANTITY_OF_UNIT[unit] != QUANTITY.get(role):
        return None
    if not unit and role in _NEED_A_UNIT and re.fullmatch(_NEED_A_UNIT[role], name):
        return None
    return next((rank for rank, pattern in enumerate(NAMES[role]) if re.fullmatch(pattern, name)), None)
