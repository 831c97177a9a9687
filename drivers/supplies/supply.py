"""What a charger asks of a supply."""

from collections.abc import Callable, Sequence

from drivers.scpi.errors import InstrumentError
from drivers.scpi.instrument import REPLY_TIMEOUT_S, Instrument
from drivers.scpi.rating import STEP, Rating
from drivers.scpi.setting import CURRENT, CURRENT_TRIP, LOWEST_TRIP, VOLTAGE, Setting, least_trip_a, trip_setting
from drivers.supplies.family import SupplyFamily, plan
from drivers.supplies.magna import MAGNA
from firmware_bridge.link import Clock, Port

_TRIP_SLACK = 0.01  # Of full scale, so that a small rise in the current needs no new trip.
_CEILING_ABOVE_FULL_V = 0.015


class Supply(Instrument[SupplyFamily]):
    """A Magna-Power supply, or one of any of `families`."""

    kind = "supply"

    def __init__(
        self,
        port: Port,
        clock: Clock,
        *,
        abort: Callable[[], bool] = lambda: False,
        trace: Callable[[str, bytes], None] | None = None,
        reply_timeout_s: float = REPLY_TIMEOUT_S,
        settle_s: float | None = None,
        families: Sequence[SupplyFamily] = (MAGNA,),
    ) -> None:
        super().__init__(
            port, clock, families=families, abort=abort, trace=trace, reply_timeout_s=reply_timeout_s, settle_s=settle_s
        )
        self.max_voltage_v = 0.0
        """What `configure` set, and the most that `set_voltage` takes."""
        self._highest_trip_a = 0.0

    def configure(
        self,
        *,
        cells: int,
        ceiling_v: float,
        series_drop_v: float,
        max_current_a: float,
        interlock: bool,
        full_v: float | None = None,
    ) -> None:
        """Set the unit up for a pack, leaving the output off and the current at zero.

        It must reach `full_v` a cell, by default 15 mV under the ceiling.
        """
        rating = self._unconfigure()
        settings = plan(
            self._family,
            rating,
            cells=cells,
            full_v=ceiling_v - _CEILING_ABOVE_FULL_V if full_v is None else full_v,
            ceiling_v=ceiling_v,
            series_drop_v=series_drop_v,
            max_current_a=max_current_a,
            interlock=interlock,
        )
        self._configure(settings, max_current_a)
        self.max_voltage_v, self._highest_trip_a = self._settings[VOLTAGE].value, self.held(CURRENT_TRIP) or 0.0

    def set_current(self, current_a: float) -> None:
        """Set the current, first raising the trip if `tighten_trip` has left it in the way."""
        self.raise_trip(current_a)
        super().set_current(current_a)

    def set_voltage(self, voltage_v: float) -> None:
        """Move the voltage limit, within what `configure` allowed."""
        rating = self._configured()
        if not 0 < voltage_v <= self.max_voltage_v:
            raise InstrumentError(f"a voltage of {voltage_v} V is outside 0 to {self.max_voltage_v:g} V")
        if voltage_v != self.held(VOLTAGE):
            self._replace(Setting(VOLTAGE, "VOLT", voltage_v, rating.voltage_v))

    def raise_trip(self, current_a: float) -> None:
        """Move the current trip out of the way of this current."""
        rating, trip_a = self._check_current(current_a), self.held(CURRENT_TRIP)
        in_the_way = trip_a is None or trip_a < min(least_trip_a(rating, current_a), self._highest_trip_a)
        if self._family.current_trip and in_the_way:
            self._replace(self._following_trip(rating, current_a))

    def tighten_trip(self) -> None:
        """Bring the current trip down to the set point, once a poll has shown that the current is down there too.

        The unit's own trip is the only thing fast enough for a regulator that fails while the cells are nearly full.
        """
        rating, poller = self._configured(), self._polling()
        held_a, trip_a = self.held(CURRENT), self.held(CURRENT_TRIP)
        if not self._family.current_trip or held_a is None or poller.suspect:
            return
        if poller.last.current_a > held_a + rating.current_tolerance_a:
            return
        if trip_a is None or trip_a > self._following_trip_a(rating, held_a) + _TRIP_SLACK * rating.current_a:
            self._replace(self._following_trip(rating, held_a))

    def _following_trip_a(self, rating: Rating, current_a: float) -> float:
        """Just above a set point, and no lower than every unit is taken to go."""
        trip_a = max(least_trip_a(rating, current_a), (LOWEST_TRIP + STEP) * rating.current_a)
        return min(trip_a + _TRIP_SLACK * rating.current_a, self._highest_trip_a)

    def _following_trip(self, rating: Rating, current_a: float) -> Setting:
        trip_a = self._following_trip_a(rating, current_a)
        return trip_setting(CURRENT_TRIP, self._family.current_trip, trip_a, rating.current_a)
