"""One owner for a bench."""

import errno
import hashlib
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bms.config import Config
from bms.errors import RefusedError


class BenchInUseError(RefusedError):
    """Another process owns part of this bench."""

    def __init__(self, part: str, name: str) -> None:
        super().__init__(f"another bms process is already using this bench's {part} ({name})")
        self.is_instrument = part in ("bridge", "supply", "load")


def _device_keys(path: Path) -> list[str]:
    """The configured name, and the device that is behind it now.

    Not the kernel's name for that device: once it is unplugged, another bench's can be given the same one.
    """
    keys = [f"{os.path.realpath(path.parent)}/{path.name}"]
    with suppress(OSError):
        node = path.stat()
        keys.append(f"{node.st_dev}:{node.st_ino}:{node.st_ctime_ns}")
    return keys


def _instrument_keys(resource: str) -> list[str]:
    kind, _, place = resource.rpartition("::")[0].partition("::")
    return [place.lower()] if kind.startswith("TCPIP") else _device_keys(Path(kind.removeprefix("ASRL")))


@contextmanager
def own_bench(config: Config, *, instruments: bool = True) -> Iterator[None]:
    """Hold the bench, or refuse.

    Each lock is an abstract socket: it needs no shared folder, holds between users, and goes with its process.
    """
    service = config.service
    parts = {"socket": [os.path.realpath(service.socket)], "state": [os.path.realpath(service.state_dir)]}
    if instruments:
        parts = {
            "bridge": _device_keys(config.bridge.port),
            "supply": _instrument_keys(config.supply.resource),
            **parts,
        }
        parts |= {"load": _instrument_keys(config.load.resource)} if config.load else {}
    with ExitStack() as stack:
        for part, keys in parts.items():
            for key in keys:
                lock = stack.enter_context(socket.socket(socket.AF_UNIX))
                try:
                    lock.bind(f"\0bench-bms/{part}/{hashlib.sha256(os.fsencode(key)).hexdigest()}")
                except OSError as error:
                    if error.errno != errno.EADDRINUSE:
                        raise
                    raise BenchInUseError(part, keys[0]) from error
        yield
