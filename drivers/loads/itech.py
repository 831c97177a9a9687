"""B&K Precision 8600 and ITECH IT8800 loads. They have no watchdog, so a discharge needs a contactor."""

import re

from drivers.loads.load import LoadFamily
from drivers.scpi.family import QUESTIONABLE
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import Setting

_REMOTE = "SYST:REM"


def _switches(_rating: Rating, _interlock: bool) -> list[Setting]:
    return [
        Setting("mode", "FUNC", word="CURR", readback=("FUNC?", "CURR", "CURRENT", "CC")),
        # Latched, the load goes on drawing under its voltage floor.
        Setting("floor latch", "VOLT:LATC", word="OFF"),
        Setting("timer", "INP:TIM:STAT", word="OFF"),
        Setting("current trip delay", "CURR:PROT:DEL", 0),
        Setting("current protection", "CURR:PROT:STAT", word="ON"),
    ]


ITECH = LoadFamily(
    name="B&K Precision 8600 or ITECH IT8800",
    identity=re.compile(r"(?i:B ?&? ?K Precision|ITECH)[^,]*, *(?P<model>(?:BK)?86\d\dB?|IT88\d\d[A-Z]?)\b"),
    rating_queries=("VOLT? MAX", "CURR? MAX", "POW? MAX"),
    accuracy=Accuracy(set_error=0.001, read_error=0.001),
    settle_s=0.1,
    # Bit 10, unregulated, is set while the contactor is open, and bit 14 whenever the pack is above the floor.
    alarm_bits={
        QUESTIONABLE: {
            0: "voltage-fault",
            1: "overcurrent",
            3: "overpower",
            9: "reversed",
            11: "reversed",
            12: "overvoltage",
            13: "alarm",
        }
    },
    switches=_switches,
    # The largest current that it tells may be that of the range it was left in.
    greeting=(_REMOTE, "CURR:RANG MAX", "*CLS"),
    # Out of remote control the first line may be refused, so control is taken and it is sent again.
    stop=("INP OFF", _REMOTE, "INP OFF"),
    start="INP ON",
    state="INP?",
    clear="PROT:CLE",
    current_trip="CURR:PROT:LEV",
    floor="VOLT:ON",
)
