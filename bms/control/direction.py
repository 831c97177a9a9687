"""Which way the current may flow. The supply charges, the load discharges, and they are never on together."""

import math

from bms.control.gauge import best_current_a
from bms.control.readings import Reading
from bms.control.settings import Settings

NO_LOAD = "this bench has no electronic load; give its configuration a [load] section, or a virtual bench --load"


def string_current_a(commanded_a: float, reading: Reading) -> float:
    """The current into the pack, which is negative in a discharge."""
    charging_a = best_current_a(max(commanded_a, 0.0), reading.supply)
    return charging_a - best_current_a(max(-commanded_a, 0.0), reading.load) if reading.load else charging_a


def why_no_discharge(reading: Reading, settings: Settings) -> str:
    """Why the load may not be used now, or nothing if it may."""
    if not settings.load_fitted:
        return NO_LOAD
    unguarded = next((finding.message for finding in reading.reported if finding.name == "load-unguarded"), "")
    return unguarded or ("" if reading.load else "the load has not reported yet")


class Changeover:
    """Lets one instrument on only when the other has reported itself off, in a poll made after it was told to stop."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._supply_asked_s = self._load_asked_s = -math.inf

    def is_clear(self, reading: Reading, *, to_discharge: bool) -> bool:
        """Whether the other instrument is known to be off."""
        if not self._settings.load_fitted:
            return not to_discharge
        other, asked_s = (reading.supply, self._supply_asked_s) if to_discharge else (reading.load, self._load_asked_s)
        # The order to stop goes out with the scan after the last one that asked for current.
        return other is not None and not other.output_on and other.time_s > asked_s + self._settings.timing.scan_s

    def note(self, time_s: float, *, supply_on: bool, load_on: bool) -> None:
        """Take in a scan's demand."""
        self._supply_asked_s = time_s if supply_on else self._supply_asked_s
        self._load_asked_s = time_s if load_on else self._load_asked_s
