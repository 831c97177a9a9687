"""A value that is written to an instrument, read back and audited."""

from decimal import Decimal
from typing import NamedTuple

from drivers.scpi.rating import STEP, Rating

SOURCE, CURRENT, CURRENT_TRIP, VOLTAGE, WATCHDOG = "source", "current", "current trip", "voltage", "watchdog"
# Every unit is taken to accept a trip between these shares of full scale.
LOWEST_TRIP, HIGHEST_TRIP = 0.1, 1.1

_CURRENT_TRIP_MARGIN = 1.1  # Room for the overshoot of a start or a step.
# A reply's last digit excuses no more than the larger of these, or a reply of "0" would confirm 0.3 A.
_COARSEST_DIGIT, _COARSEST_DIGIT_SHARE = 0.001, 0.002
_SWITCH_WORDS = {"OFF": "0", "ON": "1"}


def digits(reply: str) -> str:
    """A numeric reply without the unit that some families add."""
    return reply.rstrip("VAW ")


class Setting(NamedTuple):
    """A number with its full scale, a whole number, or a word."""

    name: str
    command: str
    value: float = 0.0
    full_scale: float = 0.0
    """Zero for a whole number, which must read back exactly."""
    fallback: float = 0.0
    """For a trip: the value to use if the unit does not go as low as `value`."""
    word: str = ""
    """Sent in place of `value`."""
    readback: tuple[str, ...] = ()
    """The query and then each reply that confirms the word, where these are not the command's own."""

    @property
    def line(self) -> str:
        return f"{self.command} {self.word or format(abs(self.value), '.4f' if self.full_scale else '.0f')}"

    @property
    def query(self) -> str:
        return self.readback[0] if self.readback else f"{self.command}?"

    def matches(self, reply: str) -> bool:
        """Whether a reply is this value: a number within a step and the reply's last digit, or the same word."""
        if self.word:
            reply = reply.upper()
            return reply in (self.readback[1:] or (self.word, _SWITCH_WORDS.get(self.word)))
        number = _SWITCH_WORDS.get(reply) or digits(reply)
        try:
            error = abs(float(number) - self.value)
        except ValueError:
            return False
        step = STEP * HIGHEST_TRIP * self.full_scale
        if error <= step:
            return True
        if not self.full_scale or number.isalpha():
            return False
        last_digit = 10.0 ** int(Decimal(number).as_tuple().exponent)
        return error <= step + min(last_digit, max(_COARSEST_DIGIT, _COARSEST_DIGIT_SHARE * self.full_scale))


def current_setting(rating: Rating, current_a: float) -> Setting:
    return Setting(CURRENT, "CURR", current_a, rating.current_a)


def least_trip_a(rating: Rating, current_a: float) -> float:
    """The lowest current trip that honest regulation at this set point does not fire."""
    return current_a * _CURRENT_TRIP_MARGIN + rating.current_tolerance_a


def trip_setting(name: str, command: str, value: float, full_scale: float, highest: float = HIGHEST_TRIP) -> Setting:
    """A trip, kept a step inside each end of its range so that rounding cannot put it outside."""
    least, most = (LOWEST_TRIP + STEP) * full_scale, (highest - STEP) * full_scale
    return Setting(name, command, min(value, most), full_scale, least if value < least else 0.0)
