"""EA Elektro-Automatik EL and ELR loads. Their current, power and voltage act together, so the voltage is a floor."""

from drivers.loads.load import LoadFamily
from drivers.scpi import ea
from drivers.scpi.rating import Rating
from drivers.scpi.setting import HIGHEST_TRIP, Setting


def _switches(rating: Rating, _interlock: bool) -> list[Setting]:
    return ea.remote_and_power(rating)


EA = LoadFamily(
    name="EA EL",
    identity=ea.identity("ELR?"),
    switches=_switches,
    # Out of remote control the first line is refused, so the lock is taken and it is sent again.
    stop=("INP OFF", ea.LOCK, "INP OFF"),
    start="INP ON",
    state="INP?",
    floor="VOLT",
    highest_current_trip=HIGHEST_TRIP,
    **ea.COMMON,
)
