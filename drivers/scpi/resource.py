"""The two kinds of VISA resource name that can be opened. Reading one needs no pyvisa, which is slow to import."""

import ipaddress
import re
from typing import NamedTuple

VIRTUAL = ("ASRL/dev/emulated::INSTR", "ASRLemulated::INSTR")
"""What a virtual bench's configuration names as its supply, in its two stored spellings. It leads nowhere."""

_SERIAL_FORM, _SOCKET_FORM = "ASRL/dev/serial/by-id/<name>::INSTR", "TCPIP0::<address>::<port>::SOCKET"
_SERIAL = re.compile(r"ASRL(/(?:(?!::)[^\0-\x1f])+)::INSTR")
_SOCKET = re.compile(r"TCPIP[0-9]{0,3}::([^:]+)::([0-9]{1,5})::SOCKET")
_HOST_LABEL = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,62}")
_HINTS = (
    (r"ASRL(?:COM)?[0-9]+\b|COM[0-9]", "a serial port goes by its path here, not by a number"),
    (r"ASRL[^/]", "the serial port's path must start with /"),
    (r"/", "a serial port's path goes between ASRL and ::INSTR"),
    (r"TCPIP.*::INSTR$", "VXI-11 and HiSLIP are not supported, only a raw socket"),
    (r"GPIB", "GPIB is not supported"),
    (r"USB", "USBTMC is not supported, only a USB port that appears as a serial port"),
    (r"TCPIP.*SOCKET$", "it needs an IPv4 address or a host name, and a port from 1 to 65535"),
)


class Resource(NamedTuple):
    """A serial device, or else a host and port."""

    device: str = ""
    host: str = ""
    port: int = 0


def parse_resource(name: str) -> Resource:
    """Raises `ValueError`, saying what is wrong, for a name that cannot work."""
    if match := _SERIAL.fullmatch(VIRTUAL[0] if name in VIRTUAL else name):
        return Resource(device=match[1])
    if (match := _SOCKET.fullmatch(name)) and _is_host(match[1]) and 0 < int(match[2]) < 65536:
        return Resource(host=match[1], port=int(match[2]))
    hint = next((f" ({hint})" for pattern, hint in _HINTS if re.match(pattern, name)), "")
    raise ValueError(f"expected {_SERIAL_FORM} or {_SOCKET_FORM}{hint}")


def _is_host(text: str) -> bool:
    try:
        ipaddress.IPv4Address(text)
    except ValueError:
        labels = text.removesuffix(".").split(".")
        return not labels[-1].isdigit() and all(_HOST_LABEL.fullmatch(label) for label in labels)
    return True
