"""What EA Elektro-Automatik's supplies and loads have in common."""

import re
from typing import Any

from drivers.scpi.family import OPERATION, QUESTIONABLE, Watchdog
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import HIGHEST_TRIP, SOURCE, Setting, trip_setting

LOCK = "SYST:LOCK ON"

COMMON: dict[str, Any] = {
    "rating_queries": ("SYST:NOM:VOLT?", "SYST:NOM:CURR?", "SYST:NOM:POW?"),
    "accuracy": Accuracy(set_error=0.002, read_error=0.002),
    "settle_s": 0.05,
    "alarm_bits": {
        QUESTIONABLE: {
            0: "overvoltage",
            1: "overcurrent",
            2: "overpower",
            3: "overtemperature",
            5: "undervoltage",
            13: "mains",
        },
        OPERATION: {4: "interlock", 7: "watchdog"},
    },
    "greeting": (LOCK, "*CLS"),
    "farewell": ("SYST:LOCK OFF",),
    "clear": "SYST:ERR?",
    "errors_clear_alarms": True,
    "current_trip": "CURR:PROT",
    # When the timer runs out the unit only leaves remote control, and what the output then does is a setting.
    "watchdog": Watchdog(
        "SYST:COMM:MON:ACT",
        "SYST:COMM:MON:TIM",
        (Setting("state after remote", "POW:STAG:AFT:REM", word="OFF"),),
        new_period_waits=True,
    ),
}


def identity(series: str) -> re.Pattern[str]:
    """Finds a model such as "PS 9040-20 T", whose letters match `series`."""
    return re.compile(rf"(?i:Elektro.?Automatik)[^,]*, *(?P<model>(?:{series}) ?[0-9][^,]*)")


def remote_and_power(rating: Rating) -> list[Setting]:
    """Remote control, and the power limit, which is a third ceiling and is kept out of the way."""
    return [
        Setting(SOURCE, "SYST:LOCK", word="ON", readback=("SYST:LOCK:OWN?", "REMOTE")),
        trip_setting("power trip", "POW:PROT", HIGHEST_TRIP * rating.power_w, rating.power_w),
        Setting("power", "POW", rating.power_w, rating.power_w),
    ]
