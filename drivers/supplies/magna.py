"""First-generation Magna-Power MagnaDC supplies. They have no watchdog."""

import re

from drivers.scpi.family import QUESTIONABLE
from drivers.scpi.link import FLAG, NUMBER
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import SOURCE, Setting
from drivers.supplies.family import SupplyFamily

_REMOTE_SOURCE = 3
_ABOVE_ZERO = r"(?=[\d.]*[1-9])\d{1,5}(?:\.\d+)?"


def _switches(_: Rating, interlock: bool) -> list[Setting]:
    return [
        Setting(SOURCE, "CONF:SETPT", _REMOTE_SOURCE),
        Setting("interlock", "CONF:INTE", int(interlock)),
        Setting("sense", "REM:SENS", 0),
    ]


MAGNA = SupplyFamily(
    name="Magna-Power SL, XR, TS, MS, MT, ML, PQ or SQ",
    # Commas and spacing vary between units. SLx supplies and MagnaLOAD loads have other commands, and do not match.
    identity=re.compile(
        r"(?i:magna-power).*?\b(?P<model>(?:SL|XR|(?:TS|MS|MT|ML|PQ|SQ)[A-D]?) ?"
        rf"(?P<volts>{_ABOVE_ZERO})-(?P<amps>{_ABOVE_ZERO}))(?![\d.-])"
    ),
    accuracy=Accuracy(set_error=0.00075, read_error=0.002),
    settle_s=0.3,
    # Bit 9 is no alarm: it may be set throughout remote operation.
    alarm_bits={
        QUESTIONABLE: {
            0: "overvoltage",
            1: "overcurrent",
            2: "phase-balance",
            3: "program-line",
            4: "overtemperature",
            5: "fuse",
            7: "alarm",
            8: "interlock",
        }
    },
    switches=_switches,
    stop=("OUTP:STOP",),
    start="OUTP:START",
    current_trip="CURR:PROT",
    flag_form=FLAG,
    number_form=NUMBER,
    setting_form=NUMBER,
)
