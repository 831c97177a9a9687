"""Keysight (Agilent) N5700 and N8700 supplies. They have no watchdog, and a rear switch arms their interlock."""

import re

from drivers.scpi.family import QUESTIONABLE
from drivers.scpi.rating import Accuracy, Rating
from drivers.scpi.setting import Setting
from drivers.supplies.family import SupplyFamily


def _switches(_rating: Rating, _interlock: bool) -> list[Setting]:
    return [
        # This protection trips on entering constant current, which is where a charge runs.
        Setting("current protection", "CURR:PROT:STAT", word="OFF"),
        # Otherwise the output comes back by itself when the mains or the interlock does.
        Setting("power-on state", "OUTP:PON:STAT", word="RST"),
    ]


N5700 = SupplyFamily(
    name="Keysight N5700 or N8700",
    identity=re.compile(r"(?i:Agilent|Keysight)[^,]*, *(?P<model>N[58]7\d\d[A-Z])"),
    rating_queries=("VOLT? MAX", "CURR? MAX"),
    accuracy=Accuracy(set_error=0.002, read_error=0.004),
    settle_s=0.1,
    # Bit 10, unregulated, is no alarm: it may be set while a diode blocks.
    alarm_bits={QUESTIONABLE: {0: "overvoltage", 1: "overcurrent", 2: "mains", 4: "overtemperature", 9: "interlock"}},
    switches=_switches,
    greeting=("VOLT:PROT:LEV MAX", "*CLS"),
    voltage_trip="VOLT:PROT:LEV",
    trip_ratio=1.05,
    # The trip reaches 110 % of the nameplate, and the rating that the unit tells may be 105 % of that.
    highest_voltage_trip=1.045,
    needs_diode=True,
)
