"""The order in which a demand reaches the instruments, for the daemon and the doctor alike."""

from bms.control.readings import Demand
from bms.service.instruments import Instruments
from bms.service.monitors import Monitors


def apply_demand(
    monitors: Monitors,
    instruments: Instruments,
    demand: Demand,
    scan_s: float,
    *,
    passed: bool,
    keep_closed: bool = False,
) -> None:
    """Off goes to the instruments first, since that costs no time. On waits for the monitors' limits and the interlock.

    Only a scan that has `passed` closes the interlock or renews its lease. `scan_s` is when that scan began.
    With `keep_closed` the interlock stays closed although the demand is not armed.
    """
    instruments.switch_off_unwanted(demand, scan_s)
    closed = demand.armed or keep_closed
    if not closed:
        monitors.hold_interlock(closed=False, passed=passed)
    limited = monitors.hold_limits(demand, passed=passed)
    if closed:
        monitors.hold_interlock(closed=True, passed=passed and limited)
    if limited and monitors.interlock_closed:
        instruments.switch_on_wanted(demand, scan_s)
    monitors.hold_bleed(demand, passed=passed)
