"""Making a bench safe without a daemon, from as little of its configuration as possible."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bms.config import load_config
from bms.errors import BmsError
from bms.files.links import text_setting
from bms.service.monitor_setup import build_chain
from drivers.isl94212 import ChainError
from drivers.magna import Supply, SupplyError
from drivers.magna.visa_port import VisaPort
from firmware_bridge.client import Bridge
from firmware_bridge.link import SystemClock
from firmware_bridge.messages import BridgeError
from firmware_bridge.serial_port import SerialPort

_SUPPLY_TRIES = 3


class Problems(NamedTuple):
    """Why each part is not confirmed off; empty where it is."""

    supply: str
    bleed: str


def safe_off(config_path: Path) -> Problems:
    """Stop the supply, open the interlock and end the bleed. Neither instrument waits for the other."""
    with ThreadPoolExecutor(1) as pool:
        supply = pool.submit(_stop_supply, config_path)
        bleed = _stop_bridge(config_path)
        return Problems(supply.result(), bleed)


def _stop_supply(config_path: Path) -> str:
    problem = ""
    for _ in range(_SUPPLY_TRIES):
        try:
            # Not exclusive: a frozen daemon still holds the port, and STOP must get through.
            supply = Supply(VisaPort(text_setting(config_path, "supply", "resource"), exclusive=False), SystemClock())
            try:
                supply.stop()
            finally:
                supply.close()
        except (BmsError, SupplyError) as error:
            problem = str(error)
        else:
            return ""
    return problem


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
