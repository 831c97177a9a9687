"""EA Elektro-Automatik PS and PSI supplies. The PSB can also sink, which would discharge a pack, so it is refused."""

from drivers.scpi import ea
from drivers.scpi.rating import Rating
from drivers.scpi.setting import Setting
from drivers.supplies.family import SupplyFamily


def _switches(rating: Rating, interlock: bool) -> list[Setting]:
    # As delivered, REM-SB lets the output run with its wire broken. Inverted, it needs the bridge's closed contact.
    inhibit = [
        Setting("interlock", "SYST:CONF:ANAL:REMS:LEV", word="INVERTED"),
        Setting("interlock action", "SYST:CONF:ANAL:REMS:ACT", word="OFF"),
    ]
    return ea.remote_and_power(rating) + (inhibit if interlock else [])


EA = SupplyFamily(
    name="EA PS or PSI",
    identity=ea.identity("PSI?"),
    switches=_switches,
    # Out of remote control the first line is refused, so the lock is taken and it is sent again.
    stop=("OUTP OFF", ea.LOCK, "OUTP OFF"),
    **ea.COMMON,
)
