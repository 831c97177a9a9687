"""Lines to and from an instrument, with each reply kept against its own query.

Replies carry no label, so one that comes late shifts all that follow. After a missing or odd reply, nothing is believed
until the port has been reopened and the answer to `*IDN?`, which looks like no other, has come back.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from drivers.scpi.errors import AbortedError, LinkError
from firmware_bridge.link import Clock, Port, PortError

Query = tuple[str, re.Pattern[str]]
"""A line, and the form that its reply must have."""

FLAG = re.compile(r"[01]")
REGISTER = re.compile(r"\+?[0-9]{1,5}")
NUMBER = re.compile(r"[+-]?(?:[0-9]{1,6}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE](?:-[0-9]{1,3}|\+?0{0,2}[0-5]))?")
ERROR = re.compile(r"[+-]?[0-9]{1,5} *,[ -~]*")

_IDENTITY = re.compile(r"[A-Za-z][ -~]*,[ -~]*,[ -~]*|(?i:magna-power)[ -~]*")
_SLICE_S = 0.05  # The longest wait without asking whether to abort.
_INSTANT_S = 1e-6  # A shorter wait might not move the clock at all.
_QUIET_S = 0.05
_REPEAT_S = 0.2
_RESTOP_S = 1.0
_TRANSIT_S = 0.05  # The longest reply takes this long on the wire at 19200 baud, on top of the instrument's own time.
_STOP_GAP_S = 0.03  # Between the lines of a stop. EA units are given 20 ms after a setting.
_SLOW_S = 0.075  # With replies slower than this, a whole poll and a setting no longer fit in one second.
_RESYNC_TIMEOUTS = 1.75
_MAX_LINE_BYTES = 256
_MAX_OWED = 6


class _OutOfStepError(Exception):
    """A reply is missing, malformed or unasked for."""


class ScpiLink:
    """One owner's conversation with a supply or a load, which `kind` names in messages."""

    def __init__(
        self,
        port: Port,
        clock: Clock,
        abort: Callable[[], bool],
        trace: Callable[[str, bytes], None] | None,
        reply_timeout_s: float,
        kind: str,
    ) -> None:
        self.kind, self.resyncs = kind, 0
        self.stop_lines: tuple[str, ...] = ()
        self.reply_s = 0.0
        """How long a reply takes: the shorter of the last two, so that one late reply does not count."""
        self.slow = False
        self.stranger = False
        """Whether another instrument has answered in place of the one that was identified."""
        self.answered_s = -math.inf
        """When the last valid reply came."""
        self._last_reply_s: float | None = None
        self._port, self._clock, self._abort, self._trace = port, clock, abort, trace
        self._reply_timeout_s = reply_timeout_s
        self._open = self._in_step = self._stopping = False
        self._buffer = b""
        self._ready_s = -math.inf
        self._identity = self._marker = ""
        self._owed = 0  # Identities asked for that may yet arrive.
        self._ahead = 0  # How many of those would arrive before a lost reply, and so prove nothing.

    def close(self) -> None:
        self._port.close()
        self._open = self._in_step = False

    @contextmanager
    def unabortable(self) -> Iterator[None]:
        abort, self._abort = self._abort, lambda: False
        try:
            yield
        finally:
            self._abort = abort

    @contextmanager
    def stop_on_reopening(self) -> Iterator[None]:
        """Within this, a stop is the first thing on a reopened port: the last may have gone into a dead connection."""
        self._stopping = True
        try:
            yield
        finally:
            self._stopping = False

    def interrupt(self, lines: tuple[str, ...], pause_s: float) -> None:
        """Send lines at once, in step or not. Never raises: only a later query can show that they arrived."""
        for _ in range(2):
            with suppress(PortError):
                if not self._open:
                    self._reopen()
                    if lines != self.stop_lines:
                        self._write_all(self.stop_lines)
                self._write_all(lines)
                self.hold(pause_s)
                return
            self.close()

    def identify(self) -> str:
        """Get in step with whatever is there. Its identity is read twice, and is required from then on."""
        self._identity, self.stranger = "", False
        for _ in range(2):
            self._resync()
            (identity,) = self.ask([("*IDN?", _IDENTITY)])
            if self._marker.endswith(identity):
                self._identity = identity
                return identity
        raise LinkError(f"the {self.kind}'s identity reads differently each time")

    def time_late_reply(self, patience_s: float) -> float | None:
        """After a `LinkError`: how long a reply takes, if one does come but later than is allowed."""
        with suppress(PortError):
            # Replies leave in order, so those still owed must come first.
            while self._owed:
                if not self._await_identity(patience_s, restop_s=_RESTOP_S):
                    return None
                self._owed -= 1
            for _ in range(2):  # The first may have waited behind the query that failed.
                self._ahead, self._owed, asked_s = 0, 1, self._clock.now_s()
                self._write("*IDN?")
                if not self._await_identity(patience_s):
                    return None
                self._owed, taken_s = 0, self._clock.now_s() - asked_s
            return taken_s if taken_s > self._reply_timeout_s + _TRANSIT_S else None
        return None

    def send(self, line: str, pause_s: float) -> None:
        """Send a line that has no reply. The next line waits for `pause_s`."""
        self._exchange(line, ())
        self.hold(pause_s)

    def ask(self, queries: Sequence[Query]) -> list[str]:
        """Return a reply to each query. One bad reply discredits them all, and all are asked again."""
        return self._exchange("", queries)

    def hold(self, pause_s: float) -> None:
        """Make the next line, unless it interrupts, wait this long."""
        self._ready_s = self._clock.now_s() + pause_s

    def wait_ready(self) -> None:
        """Wait out the pause after the last setting."""
        self._pause_until(self._ready_s)

    def _exchange(self, line: str, queries: Sequence[Query]) -> list[str]:
        problem = ""
        for _ in range(2):
            self.wait_ready()
            if not self._in_step:
                self.resyncs += 1
                self._resync()
            try:
                if self._buffer or self._read(0.0):
                    raise _OutOfStepError("it sent something unasked")
                if line:
                    self._check_abort()
                    self._write(line)
                return [self._query(*query) for query in queries]
            except (PortError, _OutOfStepError) as error:
                self._in_step = False
                problem = str(error)
        raise LinkError(f"no valid answer from the {self.kind}: {problem}")

    def _query(self, line: str, form: re.Pattern[str]) -> str:
        self._check_abort()
        self._in_step, self._ahead = False, self._owed  # Until the reply is in, whatever ends the wait.
        self._write(line)
        asked_s = self._clock.now_s()
        while (reply := self._read_line(asked_s + self._reply_timeout_s + _TRANSIT_S)) is not None:
            if form.fullmatch(reply):
                if form is not _IDENTITY:
                    self._owed = 0
                self._in_step, self._ahead = True, 0
                self._note_reply(asked_s)
                return reply
            if not (self._owed and self._is_identity(reply)):
                raise _OutOfStepError(f"{line} was answered with {reply[:60]!r}")
            self._owed = self._ahead = self._owed - 1
            if self.slow or not self.reply_s:  # The instrument has only now turned to our query.
                asked_s = self._clock.now_s()
        raise _OutOfStepError(f"{line} was not answered within {self._reply_timeout_s:g} s")

    def _note_reply(self, asked_s: float) -> None:
        self.answered_s = now_s = self._clock.now_s()
        before_s, self._last_reply_s = self._last_reply_s, now_s - asked_s
        self.reply_s = self._last_reply_s if before_s is None else min(before_s, self._last_reply_s)
        self.slow = self.reply_s > _SLOW_S

    def _resync(self) -> None:
        self._check_abort()
        self._in_step = False
        # A slow instrument may have an abandoned query to answer first, and asking again too soon would queue up more.
        each_s = self._reply_timeout_s if self._last_reply_s is None else self.reply_s * self.slow
        wait_s = max(_REPEAT_S, (2 if self.slow else 1) * each_s + _TRANSIT_S)
        deadline_s = self._clock.now_s() + max(_RESYNC_TIMEOUTS * self._reply_timeout_s, 2 * wait_s)
        deadline_s += _STOP_GAP_S * (len(self.stop_lines) - 1) * self._stopping
        # A port on which nothing has been asked is kept: it may still be sending the opening stop.
        reopen = not self._open or bool(self._marker or self._owed)
        problem = "*IDN? was not answered"
        while (now_s := self._clock.now_s()) < deadline_s - _INSTANT_S:
            try:
                if reopen:
                    self._reopen()
                    reopen = False
                    if self._stopping:
                        self._write_all(self.stop_lines)
                if self._seek_identity(min(self._clock.now_s() + wait_s, deadline_s)):
                    self._require_silence(deadline_s)
                    self._in_step = True
                    return
            except PortError as error:
                self.close()
                reopen, problem = True, str(error)
                self._pause_until(min(now_s + wait_s, deadline_s))
            except _OutOfStepError as error:
                problem = str(error)
        raise LinkError(f"no valid answer from the {self.kind}: {problem}")

    def _seek_identity(self, deadline_s: float) -> bool:
        """Ask once more, and discard lines up to an identity. True if no lost reply can come after it."""
        self._check_abort()
        self._write("*IDN?")
        self._owed = min(self._owed + 1, _MAX_OWED)
        while (line := self._read_line(deadline_s)) is not None:
            if self._is_identity(line):
                self._marker, self._owed = line, self._owed - 1
                if not self._ahead:
                    return True
                self._ahead -= 1
                return False
            self._check_abort()
            if self._identity and _IDENTITY.fullmatch(line):
                self.stranger = True
                self._pause_until(deadline_s)
                raise _OutOfStepError(f"another instrument answers: {line!r}")
        return False

    def _await_identity(self, patience_s: float, restop_s: float = math.inf) -> bool:
        deadline_s = self._clock.now_s() + patience_s
        while (now_s := self._clock.now_s()) < deadline_s - _INSTANT_S:
            line = self._read_line(min(now_s + restop_s, deadline_s))
            if line is None:  # A link that was dead may be back, and the output may still be on.
                self._write_all(self.stop_lines)
            elif self._is_identity(line):
                return True
            self._check_abort()
        return False

    def _require_silence(self, deadline_s: float) -> None:
        self._buffer = b""
        while self._read(_QUIET_S):
            self._check_abort()
            if self._clock.now_s() > deadline_s + self._reply_timeout_s:
                raise _OutOfStepError("it does not stop sending")

    def _is_identity(self, line: str) -> bool:
        # The head of a cut-off reply may be stuck to its front.
        return line.endswith(self._identity) if self._identity else bool(_IDENTITY.search(line))

    def _read_line(self, deadline_s: float) -> str | None:
        patience_s = self._clock.now_s() + _SLICE_S  # A prompt reply is let in, so that an abort stays in step.
        while b"\n" not in self._buffer:
            now_s = self._clock.now_s()
            if now_s >= deadline_s - _INSTANT_S:
                return None
            if now_s >= patience_s:
                self._check_abort()
            if len(self._buffer) > _MAX_LINE_BYTES:
                self._buffer = b"\0"  # Spoils the line, so that its tail cannot pass for a reply.
            self._buffer += self._read(min(deadline_s - now_s, _SLICE_S))
        line, _, self._buffer = self._buffer.partition(b"\n")
        return line.strip().decode("latin-1")

    def _pause_until(self, end_s: float) -> None:
        while (remaining_s := end_s - self._clock.now_s()) > _INSTANT_S:
            self._check_abort()
            self._clock.sleep(min(remaining_s, _SLICE_S))

    def _check_abort(self) -> None:
        if self._abort():
            raise AbortedError(f"the {self.kind} operation was abandoned")

    def _reopen(self) -> None:
        self._open, self._buffer = False, b""
        self._port.open()
        self._open = True

    def _read(self, timeout_s: float) -> bytes:
        data = self._port.read(timeout_s)
        if data and self._trace:
            self._trace("rx", data)
        return data

    def _write_all(self, lines: tuple[str, ...]) -> None:
        for index, line in enumerate(lines):
            if index:
                self._clock.sleep(_STOP_GAP_S)
            self._write(line)

    def _write(self, line: str) -> None:
        data = line.encode("ascii") + b"\n"
        self._port.write(data)
        if self._trace:
            self._trace("tx", data)
