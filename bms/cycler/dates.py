"""Dates with a time of day, however they are written. What cannot be read is NaN."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from models.base import Floats

DAY_S = 86400.0
ORDERS = ("mdy", "dmy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{1,4}[-/ ][a-z]{3,9}[-/ ]\d{1,4}|[a-z]{3,9} +\d\d?,? \d{4})"
    r"(?:[T_,\s]+(\d\d?)[-:.](\d\d)(?:[-:.](\d\d)(?:[.,](\d+)|:(\d{3}))?)?\s*(?:([ap])\.? ?m\.?)?"
    r"\s*(?:Z|UTC|[a-z]{1,3}T)?(?:([-+])(\d\d):?(\d\d)?)?)?",
    re.I,
)
# Each pair rewrites another way of writing a date into one that _STAMP matches.
_REWRITES = [
    (re.compile(pattern, re.I), usual)
    for pattern, usual in (
        (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", ""),
        (r"^([a-z]{3} +\d\d?) (\d[\d:.]+)(?: [a-z]{3,4})? (\d{4})$", r"\1 \3 \2"),
        (r"^(\d\d?:[\d:.]+(?: [ap]m)?),? (\d+[-/.]\w+[-/.]\d+)$", r"\2 \1"),
        (r"^(20\d\d)([01]\d)([0-3]\d)[T_ -]?([0-2]\d):?([0-5]\d):?([0-5]\d)(?!\d)", r"\1-\2-\3 \4:\5:\6"),
        (r"^(\d{4})年(\d\d?)月(\d\d?)日", r"\1-\2-\3 "),
    )
]
# The count of days on 1 January 1970, in a spreadsheet and in MATLAB.
_EPOCH_DAYS = (25569, 719529)


def is_stamp(text: str) -> bool:
    """Whether this is a date, with or without a time of day."""
    return _match(text) is not None


def is_local(text: str) -> bool:
    """Whether this is a date without an offset from UTC, and so may follow summer time."""
    found = _match(text)
    return found is not None and found[8] is None and not text.strip().upper().endswith(("Z", "UTC"))


def stamps_s(texts: Sequence[str], order: str) -> Floats:
    """Dates and times of day, as seconds. `order` is one of ORDERS, and yields to a year that leads in full."""

    def read(text: str) -> float:
        found = _match(text)
        if not found:
            return math.nan
        date, hours, minutes, seconds, fraction, millis, half, zone, zone_h, zone_min = found.groups()
        stamp_s = _date_s(date, order)
        if hours:
            stamp_s += hour_of_day(hours, half) * 3600 + int(minutes) * 60 + int(seconds or 0)
        if fraction or millis:
            stamp_s += float(f".{fraction or millis}")
        if zone:
            stamp_s -= int(zone + "1") * (int(zone_h) * 3600 + int(zone_min or 0) * 60)
        return stamp_s

    return np.fromiter(map(read, texts), float, len(texts))


def serial_s(value: float) -> float:
    """Convert to seconds a spreadsheet's or MATLAB's count of days, or a Unix time in s, ms, µs or ns."""
    for epoch in _EPOCH_DAYS:
        if 0 < value - epoch < 50_000:
            return (value - epoch) * DAY_S
    return value / float(10 ** (int(math.log10(value)) - 9)) if 1e9 <= value < 1e20 else math.nan


def hour_of_day(hours: str, half: str | None) -> int:
    """The hour from 0 to 23. `half` is the "a" or "p" of a twelve-hour clock, if there is one."""
    return int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)


def _match(text: str) -> re.Match[str] | None:
    text = text.strip()
    if found := _STAMP.fullmatch(text):
        return found
    for pattern, usual in _REWRITES:
        text = pattern.sub(usual, text)
    return _STAMP.fullmatch(text.strip())


@lru_cache(maxsize=4096)
def _date_s(text: str, order: str) -> float:
    first, second, third = re.findall(r"[^-/., ]+", text.lower())
    if first.isdigit() and (len(first) > 2 or order == "ymd"):
        year, month, day = first, second, third
    elif first.isalpha() or (order == "mdy" and second.isdigit()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    try:
        month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        date = dt.date(int(year) + 2000 * (len(year) <= 2), month_number, int(day))
    except ValueError:
        return math.nan
    return (date - dt.date(1970, 1, 1)).days * DAY_S
