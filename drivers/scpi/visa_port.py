"""A `Port` on pyvisa-py, for RS-232 and raw TCP.

pyvisa-py drops what it has read when it times out, times by the wall clock, spins once the peer has closed, and has no
limit on a socket write. So all waiting is done here, on its descriptor, and it is only asked to move what is ready.
"""

import fcntl
import os
import select
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import pyvisa
from pyvisa.constants import StatusCode
from pyvisa.resources import MessageBasedResource

from drivers.scpi.resource import parse_resource
from firmware_bridge.link import PortError

_BAUD = 19200
_TIMEOUT_MS = 300
_CHUNK_BYTES = 4096
_IN_WORDS = {
    StatusCode.error_timeout: "the instrument did not respond in time",
    StatusCode.error_connection_lost: "the connection was lost",
    StatusCode.error_resource_not_found: "there is no such port or address",
    StatusCode.error_resource_busy: "another program is using it",
    StatusCode.error_resource_locked: "another program is using it",
    StatusCode.error_invalid_resource_name: "this is not a VISA resource name",
    StatusCode.error_io: "the port failed during a transfer",
    StatusCode.error_system_error: "the operating system reported a failure of the port",
}


class VisaPort:
    """An instrument's port. A serial device is locked while it is open, unless `exclusive` is off."""

    def __init__(self, resource: str, *, exclusive: bool = True) -> None:
        self._name, self._exclusive = resource, exclusive
        self._manager = pyvisa.ResourceManager("@py")
        self._held = ExitStack()
        self._resource: MessageBasedResource | None = None
        self._stream: Any = None  # pyvisa-py's socket or serial.Serial.

    def open(self) -> None:
        self.close()
        with self._failures():
            device = parse_resource(self._name).device
            if device and self._exclusive:
                self._lock(device)
            resource = cast(MessageBasedResource, self._manager.open_resource(self._name, open_timeout=_TIMEOUT_MS))
            sessions = cast(Any, resource.visalib).sessions
            self._held.callback(sessions.pop, resource.session, None)
            self._held.callback(resource.close)
            self._stream = sessions[resource.session].interface
            resource.timeout = _TIMEOUT_MS
            if device:
                cast(Any, resource).baud_rate = _BAUD  # 8N1 and no flow control are the defaults.
            else:
                # pyvisa-py reports success on a refused connection.
                if code := self._stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code))
                # STOP must not queue behind a line that is not yet acknowledged.
                self._stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._resource = resource

    def close(self) -> None:
        self._resource = None
        with suppress(Exception):
            self._held.close()

    def write(self, data: bytes) -> None:
        with self._failures():
            resource = self._opened()
            # The first write to a closed connection would succeed, and be lost.
            events = self._wait(select.POLLOUT | select.POLLRDHUP, _TIMEOUT_MS / 1000)
            if events != select.POLLOUT:
                raise OSError("the other end has gone" if events else "the write timed out")
            if resource.write_raw(data) != len(data):
                raise OSError("the write was cut short")

    def read(self, timeout_s: float) -> bytes:
        with self._failures():
            resource = self._opened()
            if not self._wait(select.POLLIN, timeout_s):
                return b""
            if isinstance(self._stream, socket.socket):
                count = len(self._stream.recv(_CHUNK_BYTES, socket.MSG_PEEK | socket.MSG_DONTWAIT))
            else:
                count = min(self._stream.in_waiting, _CHUNK_BYTES)
            if not count:
                raise OSError("the other end has gone")
            return resource.read_bytes(count)

    def _lock(self, device: str) -> None:
        # Before pyvisa-py opens it, which would reset the rate and drop the input of whoever has it.
        descriptor = os.open(device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        self._held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError("another program is using it") from None

    def _opened(self) -> MessageBasedResource:
        if self._resource is None:
            raise OSError("the port is closed")
        return self._resource

    def _wait(self, events: int, timeout_s: float) -> int:
        poller = select.poll()
        poller.register(self._stream, events)
        return sum(happened for _, happened in poller.poll(max(timeout_s, 0.0) * 1000))

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyvisa-py raises VISA, OS, serial and termios errors, and bare Exception.
            self.close()
            raise PortError(f"{self._name}: {in_words(error)}") from error


def in_words(error: Exception) -> str:
    """An error's text without VISA's codes, which pyvisa-py also puts into bare exceptions as names or numbers."""
    text = str(error)
    for code, words in _IN_WORDS.items():
        if getattr(error, "error_code", None) == code or str(int(code)) in text or code.name in text:
            return words
    if isinstance(error, pyvisa.VisaIOError):
        return error.description.rstrip(".")
    return text
