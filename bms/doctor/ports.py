"""Why a port does not open."""

import grp
import os
import shlex
import stat
from pathlib import Path

from bms.doctor.checks import Advice, Check, failed
from firmware_bridge.link import Port, PortError

_DEVICES = Path("/dev")
_UNREACHABLE = Advice(
    "The supply is off, has another address, or is serving another program.",
    "Check the address and port (usually 50505) in supply.resource, and close other programs.",
)


def port_failure(name: str, port: Port, device: Path | None, key: str) -> Check | None:
    """Whether the port is why an instrument did not answer. `device` is None for a network address."""
    try:
        port.open()
    except PortError as error:
        return failed(name, error, _advise(device, key) if device else _UNREACHABLE)
    finally:
        port.close()
    return None


def _advise(device: Path, key: str) -> Advice:
    try:
        info = device.stat()
    except PermissionError:
        return Advice("This user may not enter the port's folder.", "Run this as the user that the daemon runs as.")
    except OSError:
        return Advice("It is unplugged, or has another name.", f"Plug it in, or correct {key}. {_ports_here()}")
    if not stat.S_ISCHR(info.st_mode):
        return Advice("That path is not a serial port.", f"Correct {key}. {_ports_here()}")
    if not os.access(device, os.R_OK | os.W_OK):
        if not info.st_gid or ~info.st_mode & (stat.S_IRGRP | stat.S_IWGRP):
            return Advice("Only its owner may use the port.", "Install the udev rules from `bms init --systemd DIR`.")
        group = _group_name(info.st_gid)
        return Advice(
            f"The port belongs to the group {group}, and this user is not in it.",
            f"Run `sudo usermod -aG {shlex.quote(group)} $USER`, then log in again.",
        )
    return Advice(
        "Another program holds the port, or it is some other kind of device.",
        f"See who has it with `fuser -v {shlex.quote(str(device))}`. The udev rules from `bms init --systemd DIR` "
        "keep ModemManager away.",
    )


def _group_name(number: int) -> str:
    try:
        return grp.getgrgid(number).gr_name
    except KeyError:
        return str(number)


def _ports_here() -> str:
    found = sorted(_DEVICES.glob("serial/by-id/*")) or sorted(_DEVICES.glob("tty[UA][SC][BM]*"))
    return f"Ports here: {', '.join(map(str, found))}" if found else "This computer shows no USB serial port."
