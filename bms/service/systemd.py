"""Telling systemd how the daemon is, and getting its messages to the journal or the terminal."""

import logging
import os
import queue
import socket
import sys
import threading
import time
from contextlib import suppress

from bms import journal
from bms.control.controller import Event
from bms.runs.recorder import level_of
from bms.wording.events import describe_event

_SYSLOG_LEVELS = {logging.ERROR: journal.ERROR, logging.WARNING: journal.WARNING, logging.INFO: journal.INFO}
_BACKLOG = 1000


class Notifier:
    """sd_notify's datagrams. Without NOTIFY_SOCKET it does nothing, and it never blocks."""

    def __init__(self) -> None:
        # Taken out of the environment, so that a hook cannot speak for the daemon.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def send(self, *lines: str) -> None:
        """Send assignments such as READY=1."""
        if self._address:
            with suppress(OSError):
                self._socket.sendto("\n".join(lines).encode(), self._address)


class Messages:
    """Prints events on standard error from a thread of its own, since a pipe or terminal can block."""

    def __init__(self) -> None:
        self._journal = journal.is_journal(sys.stderr)
        self._lines: queue.Queue[str | None] = queue.Queue(_BACKLOG)
        self._thread = threading.Thread(target=self._work, name="messages", daemon=True)
        self._thread.start()

    def __call__(self, event: Event) -> None:
        if (level := level_of(event)) in _SYSLOG_LEVELS:
            stamp = f"{time.strftime('%H:%M:%S')} {logging.getLevelName(level).lower():7} "
            with suppress(queue.Full):
                self._lines.put_nowait(
                    (f"<{_SYSLOG_LEVELS[level]}>" if self._journal else stamp) + describe_event(event)
                )

    def close(self) -> None:
        """Give the last lines a moment to go out."""
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(1.0)

    def _work(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="replace"))
