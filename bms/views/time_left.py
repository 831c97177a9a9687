"""How long a charge will still take, as the daemon forecasts it."""

from collections.abc import Mapping
from typing import Any

from bms.control.forecast import TimeLeft as TimeLeft


def time_left(status: Mapping[str, Any]) -> TimeLeft | None:
    """Never beyond the charge's time limit. None unless it is charging, or if the daemon is too old to forecast."""
    charge = status["charge"]
    if status["state"] != "charging" or not charge or charge.get("time_left_s") is None:
        return None
    limit = TimeLeft(max(charge["time_limit_left_s"], 0), "limit")
    return min(TimeLeft(charge["time_left_s"], charge["time_left_basis"]), limit)
