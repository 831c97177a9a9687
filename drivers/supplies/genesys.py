"""TDK-Lambda Genesys+ supplies, speaking SCPI. They have foldback in place of a current trip."""

import re

from drivers.scpi.family import QUESTIONABLE, Watchdog
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import Setting
from drivers.supplies.family import SupplyFamily


def _switches(_: Rating, interlock: bool) -> list[Setting]:
    return [Setting("interlock", "OUTP:ILC", int(interlock))]


GENESYS = SupplyFamily(
    name="TDK-Lambda Genesys+",
    # The older Genesys, whose models begin GEN, has other status bits and does not match.
    identity=re.compile(
        r"(?i:TDK.?LAMBDA)[^,]*, *(?P<model>G(?:H|B|HB|SP|BSP)?"
        r"(?P<volts>\d{1,4}(?:\.\d+)?)-(?P<amps>\d{1,4}(?:\.\d+)?))"
    ),
    accuracy=Accuracy(set_error=0.003, read_error=0.0025),
    settle_s=0.05,
    # Bit 6 only says that the output was switched off at the panel, which the output's own state shows.
    alarm_bits={
        QUESTIONABLE: {
            1: "mains",
            2: "overtemperature",
            3: "foldback",
            4: "overvoltage",
            5: "shut-off",
            7: "interlock",
            8: "enable",
            9: "undervoltage",
            **dict.fromkeys(range(10, 14), "internal"),
            14: "power-switch",
            15: "watchdog",
        }
    },
    switches=_switches,
    # Errors are not logged until they are enabled.
    greeting=("SYST:ERR:ENAB", "VOLT:PROT:LEV MAX", "*CLS"),
    watchdog=Watchdog("SYST:COMM:WATCH", "SYST:COMM:WATCH:TIM"),
    voltage_trip="VOLT:PROT:LEV",
    trip_ratio=1.05,
)
