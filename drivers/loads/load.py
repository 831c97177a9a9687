"""What a discharge asks of an electronic load. Its currents are what it draws, and are positive."""

import math
from dataclasses import dataclass

from drivers.scpi.errors import InstrumentError, UnsuitableError
from drivers.scpi.family import Family
from drivers.scpi.instrument import Instrument
from drivers.scpi.setting import CURRENT_TRIP, Setting, current_setting, least_trip_a, trip_setting


@dataclass(frozen=True, kw_only=True)
class LoadFamily(Family):
    """A family of loads, used in constant current only."""

    floor: str
    """The command of the voltage under which it draws nothing."""
    highest_current_trip: float = 1.0
    """As a share of the rated current."""


class Load(Instrument[LoadFamily]):
    """A load of any of `families`."""

    kind = "load"

    def configure(self, *, cells: int, ceiling_v: float, floor_v: float, max_current_a: float) -> None:
        """Set the unit up for a pack, leaving the input off and the current at zero.

        It stops drawing under `floor_v` a cell. That guards the pack as a whole, and cannot protect one cell.
        """
        rating, family = self._unconfigure(), self._family
        if not (cells >= 1 and 0 < floor_v < ceiling_v < math.inf and max_current_a > 0):
            raise InstrumentError(
                "expected at least 1 cell, a floor under the ceiling and a positive current; "
                f"got {cells} cells, {floor_v} V, {ceiling_v} V and {max_current_a} A"
            )
        if (pack_v := cells * ceiling_v) > rating.voltage_v:
            raise UnsuitableError(
                f"{cells} cells reach {pack_v:.1f} V; the {rating.model} takes {rating.voltage_v:g} V, which covers "
                f"{math.floor(rating.voltage_v / ceiling_v)} cells. Disconnect it from this pack"
            )
        if max_current_a > (most_a := rating.most_current_a(pack_v)):
            raise UnsuitableError(
                f"the maximum current is set to {max_current_a:g} A; the {rating.model} takes {most_a:.3g} A here"
            )
        trip_a = least_trip_a(rating, max_current_a)
        settings = [
            *family.switches(rating, False),
            trip_setting(CURRENT_TRIP, family.current_trip, trip_a, rating.current_a, family.highest_current_trip),
            Setting("voltage floor", family.floor, cells * floor_v, rating.voltage_v),
            current_setting(rating, 0.0),
        ]
        self._configure(settings, max_current_a)
