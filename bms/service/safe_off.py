"""Making a bench safe without a daemon, from as little of its configuration as possible."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from bms.config import load_config
from bms.errors import BmsError
from bms.files.links import text_setting
from bms.service.monitor_setup import build_chain
from drivers.isl94212 import ChainError
from drivers.loads import LOAD_FAMILIES
from drivers.scpi.errors import InstrumentError, UnknownInstrumentError
from drivers.scpi.family import Family
from drivers.scpi.instrument import REPLY_TIMEOUT_S, Instrument
from drivers.scpi.visa_port import VisaPort
from drivers.supplies import SUPPLY_FAMILIES
from firmware_bridge.client import Bridge
from firmware_bridge.link import Clock, Port, SystemClock
from firmware_bridge.messages import BridgeError
from firmware_bridge.serial_port import SerialPort

# One try for each. The last is patient, so that even an instrument too slow for a run can confirm its stop.
_REPLY_TIMEOUTS_S = (REPLY_TIMEOUT_S, REPLY_TIMEOUT_S, 1.0)
# Every stop is tried on each port, in case the two have been mixed up. Its own kind goes first.
_FAMILIES: dict[str, tuple[Family, ...]] = {
    "supply": (*SUPPLY_FAMILIES, *LOAD_FAMILIES),
    "load": (*LOAD_FAMILIES, *SUPPLY_FAMILIES),
}


class Problems(NamedTuple):
    """Why each part is not confirmed off; empty where it is, and for a load that the bench does not have."""

    supply: str
    bleed: str
    load: str = ""


def safe_off(config_path: Path) -> Problems:
    """Stop the supply and the load, open the interlock and end the bleed. No instrument waits for another."""
    with ThreadPoolExecutor(len(_FAMILIES)) as pool:
        supply, load = (pool.submit(_stop_configured, config_path, section) for section in ("supply", "load"))
        bleed = _stop_bridge(config_path)
        return Problems(supply.result(), bleed, load.result())


def stop_instrument(port: Port, clock: Clock, kind: str) -> str:
    """Send every family's stop. Returns why the instrument is not confirmed off, or nothing."""
    problem = ""
    for timeout_s in _REPLY_TIMEOUTS_S:
        with closing(Instrument(port, clock, families=_FAMILIES[kind], reply_timeout_s=timeout_s)) as instrument:
            try:
                instrument.stop()
            except UnknownInstrumentError as error:
                return f"every known stop was sent, but {error.identity!r} is not an instrument that can confirm it"
            except InstrumentError as error:
                problem = str(error)
            else:
                return ""
    return problem


def _stop_configured(config_path: Path, section: str) -> str:
    try:
        resource = text_setting(config_path, section, "resource", "" if section == "load" else None)
    except BmsError as error:
        return str(error)
    if section == "load" and not resource:
        return ""
    # Not exclusive: a frozen daemon still holds the port, and the stop must get through.
    return stop_instrument(VisaPort(resource, exclusive=False), SystemClock(), section)


def _stop_bridge(config_path: Path) -> str:
    clock = SystemClock()
    try:
        port = config_path.absolute().parent / text_setting(config_path, "bridge", "port")
        bridge = Bridge(SerialPort(str(port)), clock)
        try:
            bridge.connect()
            chain = build_chain(bridge, clock, load_config(config_path))
            with suppress(ChainError):
                chain.stop_bleed()
                return ""
            chain.start()
        finally:
            bridge.close()
    except (BmsError, BridgeError, ChainError) as error:
        return str(error)
    return ""
