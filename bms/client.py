"""A client of the daemon's control socket. It needs only the standard library.

with Client("/run/bms/bench1/bms.sock") as bench:
    bench.start(strategy="cccv", current_a=1.0)
    print(bench.status()["state"])
"""

import json
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from bms.errors import InputError, RefusedError
from bms.files.sockets import short_address

PROTOCOL_VERSION = 1
MAX_REQUEST_BYTES = 65_536
STOP_VERBS = ("stop", "pause", "estop")
ANSWER_S = 15.0
# These wait for a slow instrument, or for the noise to be measured. Each of the two hooks may be given ten minutes.
LONG_ANSWERS_S = {"start": 80.0, "continue": 80.0, "clear": 40.0, "test-alert": 1220.0}
_MAX_REPLY_BYTES = 4_000_000


class UnreachableError(RefusedError):
    """The daemon is not running, may not be reached by this user, or did not answer."""


class Client:
    """One connection. A refusal raises `RefusedError`, and a malformed request `InputError`.

    With no `timeout_s`, each request is given as long as the daemon may need for it.
    """

    def __init__(self, path: str | Path, timeout_s: float | None = None) -> None:
        self.bench: dict[str, Any] | None = None
        """Which bench the last reply came from, if it said."""
        self._path, self._timeout_s = path, timeout_s
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(ANSWER_S if timeout_s is None else timeout_s)
        try:
            with short_address(Path(path)) as address:
                self._socket.connect(address)
        except OSError as error:
            self._socket.close()
            raise UnreachableError(_explain(error, path)) from error
        self._lines = self._socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up. Nothing on the bench changes."""
        self._lines.close()
        self._socket.close()

    def request(self, verb: str, **arguments: object) -> dict[str, Any]:
        """Send any verb. Returns the status after it. Once this has timed out, only a stop can still take effect."""
        timeout_s = LONG_ANSWERS_S.get(verb, ANSWER_S) if self._timeout_s is None else self._timeout_s
        message = {"v": PROTOCOL_VERSION, "verb": verb, "expires_unix_s": time.time() + timeout_s, **arguments}
        try:
            self._socket.settimeout(timeout_s)
            self._socket.sendall(json.dumps(message).encode() + b"\n")
        except OSError as error:
            raise UnreachableError(_explain(error, self._path)) from error
        reply = self._read()
        self.bench = reply.get("bench")
        if not reply.get("ok"):
            error_kind = RefusedError if reply["error"]["code"] in ("refused", "busy") else InputError
            raise error_kind(reply["error"]["message"])
        status: dict[str, Any] = reply["status"]
        return status

    def status(self) -> dict[str, Any]:
        """State, faults, readings with their ages, and the binding limit."""
        return self.request("status")

    def start(self, **plan: object) -> dict[str, Any]:
        """Start a charge; see the socket's manual for the options."""
        return self.request("start", **plan)

    def continue_protocol(self) -> dict[str, Any]:
        """Go on with the last protocol, from where its step was cut off."""
        return self.request("continue")

    def stop(self) -> dict[str, Any]:
        """End the charge."""
        return self.request("stop")

    def pause(self) -> dict[str, Any]:
        """Switch current and bleed off until `resume`."""
        return self.request("pause")

    def resume(self) -> dict[str, Any]:
        """Go on after a pause."""
        return self.request("resume")

    def set_current(self, current_a: float, duration_s: float = 600.0) -> dict[str, Any]:
        """Override the current. The charge pauses when the override expires."""
        return self.request("set-current", current_a=current_a, duration_s=duration_s)

    def balance(self, cells: Sequence[int], duration_s: float = 600.0) -> dict[str, Any]:
        """Bleed just these cells, numbered from 1."""
        return self.request("balance", cells=list(cells), duration_s=duration_s)

    def auto(self) -> dict[str, Any]:
        """End both overrides."""
        return self.request("auto")

    def clear(self) -> dict[str, Any]:
        """Clear latched faults, if their causes have gone."""
        return self.request("clear")

    def estop(self) -> dict[str, Any]:
        """Stop at once, and latch."""
        return self.request("estop")

    def set_soc(self, soc: float) -> dict[str, Any]:
        """Give the pack's state of charge, from 0 to 1. It is refused if the voltage rules it out."""
        return self.request("set-soc", soc=soc)

    def vouch(self, cells: Sequence[int]) -> dict[str, Any]:
        """Give the operator's word that these suspect cells or channels are sound."""
        return self.request("vouch", cells=list(cells))

    def test_alert(self) -> dict[str, Any]:
        """Have the daemon run its hooks. This waits for them, and is refused if one fails."""
        return self.request("test-alert")

    def subscribe(self) -> Iterator[dict[str, Any]]:
        """Yield {"status": ...} after each scan and {"event": ...} for each event. Use another client for commands."""
        yield {"status": self.request("subscribe")}
        while True:
            yield self._read()

    def _read(self) -> dict[str, Any]:
        try:
            message: dict[str, Any] = json.loads(self._lines.readline(_MAX_REPLY_BYTES))
        except OSError as error:
            raise UnreachableError(_explain(error, self._path)) from error
        except ValueError as error:
            raise UnreachableError(f"the daemon at {self._path} closed the connection") from error
        return message


def _explain(error: OSError, path: str | Path) -> str:
    if isinstance(error, FileNotFoundError | ConnectionRefusedError):
        return f"no daemon is listening at {path}; start it with `bms run`, or `systemctl start bms@NAME`"
    if isinstance(error, PermissionError):
        join = f"sudo usermod -aG {_group_of(Path(path))} $USER"
        return f"no permission to use {path}; join its group (`{join}`) and log in again"
    if isinstance(error, TimeoutError | BlockingIOError):
        return f"the daemon at {path} does not answer; `bms safe-off` stops the supply without it"
    return f"cannot talk to the daemon at {path}: {error.strerror or error}"


def _group_of(path: Path) -> str:
    """The socket's group, or that of the folder which hides it."""
    for place in (path, *path.parents):
        with suppress(OSError, KeyError):
            return place.group()
    return "bms"
