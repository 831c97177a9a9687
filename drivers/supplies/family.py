"""What sets one family of supplies apart, and the settings that a pack needs, worked out without I/O."""

import math
from dataclasses import dataclass

from drivers.scpi.errors import InstrumentError, UnsuitableError
from drivers.scpi.family import Family
from drivers.scpi.rating import STEP, Rating
from drivers.scpi.setting import (
    CURRENT_TRIP,
    HIGHEST_TRIP,
    VOLTAGE,
    Setting,
    current_setting,
    least_trip_a,
    trip_setting,
)

_HIGHEST_CEILING_V = 4.25


@dataclass(frozen=True, kw_only=True)
class SupplyFamily(Family):
    """A family of supplies."""

    voltage_trip: str = "VOLT:PROT"
    trip_ratio: float = 1.0
    """The unit keeps its voltage trip at least this many times its voltage. The greeting must then raise the trip."""
    highest_voltage_trip: float = HIGHEST_TRIP
    """As a share of the rated voltage."""
    needs_diode: bool = False
    """Whether it draws from a pack that stands above its voltage."""

    def most_voltage_v(self, rating: Rating) -> float:
        """The highest voltage that leaves room for the trip."""
        return rating.voltage_v * min(1.0, (self.highest_voltage_trip - 4 * STEP) / self.trip_ratio)


def plan(
    family: SupplyFamily,
    rating: Rating,
    *,
    cells: int,
    full_v: float,
    ceiling_v: float,
    series_drop_v: float,
    max_current_a: float,
    interlock: bool,
) -> list[Setting]:
    """Every setting, in the order to send them."""
    sound = cells >= 1 and 0 < full_v <= ceiling_v <= _HIGHEST_CEILING_V and 0 <= series_drop_v < math.inf
    if not (sound and max_current_a > 0):
        raise InstrumentError(
            f"expected at least 1 cell, a ceiling of up to {_HIGHEST_CEILING_V} V, a drop of 0 V or more and a "
            f"positive current; got {cells} cells, {ceiling_v} V, {series_drop_v} V and {max_current_a} A"
        )
    most_v = family.most_voltage_v(rating)
    reach = max(math.floor((most_v - series_drop_v) / full_v + 1e-9), 0)
    if cells > reach:
        drop = f" with {series_drop_v:g} V lost in series" if series_drop_v else ""
        raise UnsuitableError(
            f"{cells} cells need {cells * full_v + series_drop_v:.1f} V{drop}; "
            f"the {rating.model} gives {most_v:.4g} V, which reaches {reach} cells"
        )
    if max_current_a > rating.current_a:
        raise UnsuitableError(
            f"the maximum current is set to {max_current_a:g} A; the {rating.model} gives {rating.current_a:g} A"
        )
    if family.needs_diode and not series_drop_v:
        raise UnsuitableError(
            f"the {rating.model} draws current from a pack and may be damaged by it: fit a blocking diode, "
            "and give its drop as the series drop"
        )
    step_v = rating.voltage_step_v
    slack_v = rating.voltage_set_error_v + step_v
    voltage_v = min(cells * ceiling_v + series_drop_v + slack_v, most_v)
    # The trip must not fire in honest regulation, whichever way its own error and the set point's fall.
    trip_v = max(
        voltage_v + slack_v + rating.voltage_read_error_v + step_v, family.trip_ratio * (voltage_v + 2 * step_v)
    )
    voltage = Setting(VOLTAGE, "VOLT", voltage_v, rating.voltage_v)
    trips = [trip_setting("voltage trip", family.voltage_trip, trip_v, rating.voltage_v, family.highest_voltage_trip)]
    if family.current_trip:
        trip_a = least_trip_a(rating, max_current_a)
        trips.append(trip_setting(CURRENT_TRIP, family.current_trip, trip_a, rating.current_a))
    zero = current_setting(rating, 0.0)
    # Limits go first, unless the unit would refuse a trip that is too near the voltage it was left at.
    limits = [zero, voltage, *trips] if family.trip_ratio > 1 else [*trips, zero, voltage]
    return [*family.switches(rating, interlock), *limits]
