"""Provokes each monitor alone, to see that its fault reaches the bridge without this program's help."""

from bms.doctor.checks import Advice, Bench, Check, failed
from bms.service.monitor_setup import watch_chain
from drivers.isl94212 import Chain
from firmware_bridge.client import Bridge
from firmware_bridge.messages import THERMISTOR_CHANNELS, ThermistorWindow

FAULT_LINE = "FAULT line"

# Every cell that has passed its check trips this overvoltage limit, and an input with no cell does not.
_PROVOKING_LIMIT_V = 0.4

_STUCK_LOW = Advice(
    "The FAULT wire is shorted to ground or on the wrong pin. No charge can start.",
    "Wire the first monitor's FAULT to the bridge as in docs/bring-up.md.",
)
_STUCK_HIGH = Advice(
    "The FAULT wire is open or on the wrong pin, so the first monitor cannot open the interlock at once.",
    _STUCK_LOW.fix,
)
_UNHEARD = Advice(
    "The bridge's firmware does not ask the monitors for faults, or their answers do not reach it.",
    "Flash this release's firmware (docs/firmware.md). Until then, only the daemon protects those cells.",
)


def check_fault_path(bench: Bench, bridge: Bridge, chain: Chain) -> Check:
    """Trip each monitor by lowering its limit, never raising it. The bridge cannot see a broken wire by itself."""
    if bridge.status().fault_line:
        return failed(FAULT_LINE, "it is low, and no monitor has a fault", _STUCK_LOW)
    watch_chain(bridge, chain, bench.config)
    bridge.configure([ThermistorWindow()] * THERMISTOR_CHANNELS)
    monitors, wired = len(bench.settings.device_cells), bench.settings.interlock_wired
    paths = [_provoke(bench, bridge, chain, monitor) for monitor in range(1, monitors + 1)]
    if paths[0] != "line":
        found = "a provoked overvoltage fault does not reach the bridge"
        return Check(FAULT_LINE, "fail" if wired else "warn", found, _STUCK_HIGH)
    if unheard := [str(monitor) for monitor, path in enumerate(paths, 1) if not path]:
        found = f"a fault provoked in monitor {', '.join(unheard)} alone does not open the interlock"
        # The older firmware is known to lack this layer, and the daemon runs on it with a warning.
        return Check(FAULT_LINE, "fail" if wired and bridge.can_watch else "warn", found, _UNHEARD)
    by_chain = f"; {paths.count('chain')} of {monitors} tell the bridge over the chain" * ("chain" in paths)
    return Check(FAULT_LINE, "ok", f"a fault provoked in each monitor alone keeps the interlock open{by_chain}")


def _provoke(bench: Bench, bridge: Bridge, chain: Chain, monitor: int) -> str:
    """How the fault reached the bridge: by "line" or "chain", or not at all."""
    try:
        chain.set_limits(_PROVOKING_LIMIT_V, 0.0, monitor)
        chain.probe_cells(None)
        heard = bridge.can_watch and bridge.inspect().monitor == monitor
        path = "line" if bridge.status().fault_line else "chain" if heard else ""
        # Only a bridge that knows of the fault is asked to close, so that a sound one never does.
        if path and bridge.arm().interlock_closed:
            bridge.open_interlock()
            return ""
        return path
    finally:
        chain.set_limits(bench.settings.limits.cutoff_v, bench.settings.undervoltage_v, monitor)
        chain.clear_faults()
