"""Numbers, durations and dates, however they are written. What cannot be read is NaN."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

from bms.cycler.dates import hour_of_day, is_stamp
from bms.cycler.vocabulary import MODES
from bms.errors import InputError
from models.base import Floats

Form = Literal["number", "duration", "pair", "minutes", "date"]

_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),  # noqa: RUF001
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),  # noqa: RUF001
}
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_PLAIN_DURATIONS = re.compile(r"(?: *\d{1,7}:[0-5]\d:[0-5]\d(?:\.\d+)?\n?;)+")
_DURATION = re.compile(
    r":?(?:(\d{1,5})(?:\s*d(?:ays?)?,?\s*|[-.:\s]))?(\d{1,7}):([0-5]?\d):([0-5]?\d|60)(?:[.,](\d+)|:(\d{3}))?"
    r"\s*(?:([ap])\.? ?m\.?)?",
    re.I,
)
_SPELT_DURATION = re.compile(
    r"P?(?:(\d{1,5}) ?d)?[T ]?(?:(\d{1,7}) ?h)? ?(?:(\d{1,7}) ?m(?:in)?)? ?(?:(\d{1,9}(?:\.\d+)?) ?s)?", re.I
)
_PAIR = re.compile(r"(\d{1,7}):([0-5]\d([.,]\d+)?)")


def number(value: Any, decimal: str) -> float:
    """One number, with or without thousands separators."""
    if not isinstance(value, str):
        return float(value) if isinstance(value, int | float) else math.nan
    text = (value if value.isascii() else unicodedata.normalize("NFKC", value).replace("−", "-")).strip().strip("'")
    if text.endswith((")", "-")) and (negative := _NEGATIVE.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[^-\d.]" if decimal == "point" else r"[^-\d,]", "", text)
    if decimal == "comma":
        text = "" if "." in text and "e" not in text.lower() else text.replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return math.nan


def is_number(value: Any) -> bool:
    """Whether either decimal mark makes this a finite number."""
    return math.isfinite(number(value, "point")) or math.isfinite(number(value, "comma"))


def numbers(values: Sequence[Any], decimal: str) -> Floats:
    """A column of numbers; plain ones are converted all at once."""
    try:
        plain = values
        if decimal == "comma":
            # A point becomes something unreadable, so that such a value is parsed singly below.
            plain = "\0".join(values).replace(".", "x").replace(",", ".").split("\0")
        result = np.array(plain, dtype=float).reshape(len(values))
    except (ValueError, TypeError):
        result = _each(values, lambda value: number(value, decimal) if value != "" else math.nan)
    # Instruments write 9.9e37 for an overflow.
    return np.where(np.abs(result) < 1e20, result, np.nan)


def find_decimal(values: Iterable[tuple[Any, bool]], delimiter: str) -> str | None:
    """The mark that reads more of the values, if any has one. Only numbers such as 1,234 can be read both ways.

    Each value comes with whether its column may well run to thousands, as a time does, or a current in mA.
    """
    marked = [(value, large) for value, large in values if isinstance(value, str) and ("," in value or "." in value)]
    marked = [(value.strip(), large) for value, large in marked if is_number(value)]
    if not marked:
        return None
    point, comma = (sum(math.isfinite(number(value, mark)) for value, _ in marked) for mark in ("point", "comma"))
    if point != comma:
        return "point" if point > comma else "comma"
    commas = [value for value, _ in marked if "," in value]
    all_large = delimiter != "," and all(large for _, large in marked)
    if all_large or (commas and (len(commas) < len(marked) or delimiter != ";")):
        example = commas[0] if commas else marked[0][0]
        raise InputError(f"{example!r:.40} can be read two ways. Give --decimal point or --decimal comma")
    return "comma" if commas else "point"


def form_of(value: Any) -> Form | None:
    """How a time is written. A pair, such as 12:30, may be hours and minutes; 12:30.5 is minutes and seconds."""
    text = str(value).strip()
    if isinstance(value, dt.date) and value.year <= 1900:
        return "duration"
    if is_stamp(text):
        return "date"
    if math.isfinite(duration_s(value)):
        return "duration"
    if pair := _PAIR.fullmatch(text):
        return "minutes" if pair[3] else "pair"
    return "number" if is_number(value) else None


def duration_s(value: Any) -> float:
    """Read h:mm:ss with or without days before it, a time of day, or a workbook's time cell."""
    if isinstance(value, dt.date):
        # A workbook shows 24 hours or more as a date early in 1900.
        elapsed = dt.datetime.fromisoformat(value.isoformat()) - dt.datetime(1899, 12, 31)
        return elapsed.total_seconds() if value.year <= 1900 else math.nan
    # Bitrode writes ="1:02:03.0", so that a spreadsheet leaves it alone.
    text = str(value).strip().strip('="')
    found = _DURATION.fullmatch(text)
    if not found:
        parts = spelt.groups() if (spelt := _SPELT_DURATION.fullmatch(text)) else ()
        sized = [float(part) * size_s for part, size_s in zip(parts, (86400, 3600, 60, 1), strict=False) if part]
        return sum(sized) if sized else math.nan
    days, hours, minutes, seconds, fraction, millis, half = found.groups()
    whole_s = int(days or 0) * 86400 + hour_of_day(hours, half) * 3600 + int(minutes) * 60 + int(seconds)
    return float(f"{whole_s}.{fraction or millis or 0}")


def times(values: Sequence[Any], form: Form, decimal: str) -> Floats:
    """A column of elapsed times: durations in seconds, pairs in the unit of their first part, numbers as they are."""
    if form == "number":
        return numbers(values, decimal)
    if form == "duration" and _PLAIN_DURATIONS.fullmatch(text := ";".join(map(str, values)) + ";"):
        parts = np.array(text[:-1].replace(";", ":").split(":"), dtype=float)
        if len(parts) == 3 * len(values):
            return np.asarray(parts[::3] * 3600 + parts[1::3] * 60 + parts[2::3])
    return _each(values, duration_s if form == "duration" else _pair)


def directions(values: Sequence[Any]) -> Floats:
    """A tester's words for what it is doing: 1 for charging, -1 for discharging, 0 for anything else."""
    known = {value: _direction(value) or 0.0 for value in set(values)}
    return _each(values, known.__getitem__)


def is_mode(value: Any) -> bool:
    """Whether this is a word for charging, discharging or resting."""
    return _direction(value) is not None


def _each(values: Sequence[Any], read: Callable[[Any], float]) -> Floats:
    return np.fromiter(map(read, values), float, len(values))


def _direction(value: Any) -> float | None:
    word = str(value).strip().lower()
    return next((float(direction) for direction, pattern in MODES if re.search(pattern, word)), None)


def _pair(value: Any) -> float:
    found = _PAIR.fullmatch(str(value).strip())
    return int(found[1]) + float(found[2].replace(",", ".")) / 60 if found else duration_s(value) / 60
