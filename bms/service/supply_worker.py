"""The supply's task."""

from bms.control.settings import Settings
from bms.control.voltage_limit import Delivery, VoltageLimit
from bms.runtime import Runtime
from bms.service.instrument_worker import InstrumentWorker
from bms.service.wire_log import Trace
from drivers.scpi.rating import Rating
from drivers.scpi.setting import CURRENT, VOLTAGE
from drivers.supplies import SUPPLY_FAMILIES, Supply
from firmware_bridge.link import Port
from models.base import Floats


def configure(supply: Supply, rating: Rating, settings: Settings, series_drop_v: float) -> None:
    """Set a connected supply up for this bench."""
    supply.configure(
        cells=settings.cells,
        full_v=settings.full_v,
        ceiling_v=settings.limits.ceiling_v,
        series_drop_v=series_drop_v,
        max_current_a=min(settings.max_current_a, rating.current_a),
        interlock=settings.interlock_wired,
    )


class SupplyWorker(InstrumentWorker):
    """It keeps the current trip near the set point. Lacking that or an interlock, the voltage limit follows too."""

    kind = "supply"

    def __init__(self, port: Port, runtime: Runtime, settings: Settings, series_drop_v: float, trace: Trace) -> None:
        self._supply = Supply(port, runtime, abort=self._should_abort, trace=trace, families=SUPPLY_FAMILIES)
        self._series_drop_v = series_drop_v
        self._voltage_limit: VoltageLimit | None = None
        self._pack: tuple[float, float] | None = None
        self._written_s = self._learned_s = 0.0
        self._last_set: tuple[float, int] | None = None
        """The last current, and the count of writes after it. While both stand, there is nothing to set."""
        super().__init__(self._supply, runtime, settings)

    def note_pack(self, cell_v: Floats, scan_s: float) -> None:
        """Give the cells in the scan that began at `scan_s`. Until then the voltage limit stays fixed."""
        if self._voltage_limit:
            self._pack = float(cell_v.sum()), scan_s

    def _configure(self, rating: Rating) -> None:
        settings, drop_v = self._settings, self._series_drop_v
        configure(self._supply, rating, settings, drop_v)
        self._voltage_limit = None
        # Without a current trip, only the voltage limit is fast enough for a regulator that fails near full.
        if not settings.interlock_wired or self._supply.trip_a is None:
            errors = rating.voltage_step_v, rating.voltage_set_error_v, rating.current_tolerance_a
            self._voltage_limit = VoltageLimit(settings, drop_v, *errors)

    def _set_current(self, current_a: float) -> None:
        supply, writes = self._supply, self._supply.writes
        if self._voltage_limit and self._running:
            self._learn_allowance(self._voltage_limit)
        elif self._running and self._last_set == (current_a, writes):
            return
        # A lower current must not wait for the voltage limit, and a higher one needs it out of the way.
        rising = current_a > (supply.held(CURRENT) or 0.0)
        if rising:
            self._follow_pack(current_a)
        self._write(lambda: supply.raise_trip(current_a))
        super()._set_current(current_a)
        if not rising:
            self._follow_pack(current_a)
        if supply.writes != writes:
            self._written_s = self._runtime.now_s()
        self._last_set = current_a, supply.writes

    def _follows_scans(self) -> bool:
        return self._voltage_limit is not None

    def _after_sound_poll(self) -> None:
        self._write(self._supply.tighten_trip)

    def _learn_allowance(self, limit: VoltageLimit) -> None:
        set_a, set_v, reading = self._supply.held(CURRENT), self._supply.held(VOLTAGE), self._reading
        if reading and self._pack and set_a is not None and set_v is not None:
            pack_v, scan_s = self._pack
            # The poll and the scan must both have been made under the present settings.
            if min(reading.time_s, scan_s) >= self._written_s and min(reading.time_s, scan_s) > self._learned_s:
                self._learned_s = max(reading.time_s, scan_s)
                limit.learn(Delivery(set_a, set_v, reading.current_a, pack_v))

    def _follow_pack(self, current_a: float) -> None:
        supply, limit = self._supply, self._voltage_limit
        if limit and self._pack:
            flowing_a = self._reading.current_a if self._reading and self._running else 0.0
            wanted_v = limit.wanted_v(self._pack[0], flowing_a, current_a, supply.held(VOLTAGE) or 0.0)
            self._write(lambda: supply.set_voltage(min(wanted_v, supply.max_voltage_v)))
