"""An emulated instrument's SCPI port: its parser, its pace, its error queue and the faults of its link."""

import math
import random
import re
from collections import deque
from functools import lru_cache

from drivers.emulators.supply_stage import SupplyQuirks

SYNTAX, RANGE, OVERFLOW = '-102,"Syntax error"', '-222,"Data out of range"', '-350,"Queue overflow"'
LOCAL, CONFLICT = '-201,"Invalid while in local"', '-221,"Settings conflict"'

_KEYWORDS = (
    "CONFigure SOURce VOLTage CURRent POWer PROTection LEVel OUTPut INPut STATe CLEar MEASure STATus OPERation "
    "QUEStionable CONDition SYSTem ERRor INTErlock CONTrol INTernal EXTernal REMote SENSe FUNCtion RANGe LATCh TIMer "
    "TIMeout DELay NOMinal OWNer COMMunicate MONitoring ACTion WATCHdog STAGe AFTer ANALog ENABle RLSTate"
)
_SHORT = {word.upper(): word.rstrip("abcdefghijklmnopqrstuvwxyz") for word in _KEYWORDS.split()}
_OPTIONAL = re.compile(r"^:?(SOUR:(?=VOLT|CURR|POW|INP|FUNC)|CONF:(?=REM))?|(?<=PROT):LEV|(?<=OUTP):STAT|(?<=INP):STAT")
_QUEUE_DEPTH = 8
_INPUT_BYTES = 256
_BYTE_S = 10 / 19200
_PROMPT_S = 0.05  # A unit that replies sooner than this keeps no line waiting.


@lru_cache(maxsize=128)
def _parse(line: bytes) -> tuple[str, str]:
    """The header in short form, without optional keywords, and its argument."""
    header, _, argument = line.decode("ascii", "replace").strip().upper().partition(" ")
    header = re.sub("[A-Z]+", lambda word: _SHORT.get(word[0], word[0]), header)
    return _OPTIONAL.sub("", header), argument.strip()


class ScpiPort:
    """An `Emulator` that leaves the meaning of each line to `_obey` and `_answer`."""

    def __init__(self, quirks: SupplyQuirks, seed: int) -> None:
        self.plugged = True
        self.silent = False
        """Neither hears nor answers, while the output runs on."""
        self.late_replies = self.split_replies = self.missing_replies = self.garbled_replies = 0
        """How many of the next replies suffer each fault."""
        self.late_by_s = 0.6
        """The delay of a late reply, or of a split reply's tail."""
        self.reply_delay_s = quirks.reply_delay_s

        self._quirks, self._random = quirks, random.Random(seed)
        self._errors: list[str] = []
        self._input = b""
        self._waiting: deque[tuple[float, str, str]] = deque()
        self._deaf_until_s = self._sent_s = self._free_s = -math.inf
        self._connected = False

    def connect(self, now_s: float) -> list[tuple[float, bytes]]:
        if self._connected:
            self._deaf_until_s = max(self._deaf_until_s, now_s + self._quirks.single_client_s)
        self._connected = True
        return []

    def receive(self, data: bytes, now_s: float) -> list[tuple[float, bytes]]:
        if self.silent:
            return []
        *lines, rest = (self._input + data).split(b"\n")
        self._input = rest[:_INPUT_BYTES]
        pieces: list[tuple[float, bytes]] = []
        for line in lines:
            header, argument = _parse(line[:_INPUT_BYTES])
            if not header or now_s < self._deaf_until_s:
                continue
            if header[-1] == "?":
                pieces += self._query(header, argument, now_s, len(line))
            elif self._waiting or now_s < self._free_s:
                self._waiting.append((self._free_s, header, argument))
            else:
                self._deaf_until_s = now_s + self._quirks.busy_s
                self._obey(header, argument, now_s)
            self._note_message(now_s)
        return pieces

    def _obey(self, header: str, argument: str, now_s: float) -> None:
        raise NotImplementedError

    def _answer(self, header: str, argument: str, now_s: float) -> str:
        """The reply, or nothing for a query that the unit does not know."""
        raise NotImplementedError

    def _note_message(self, now_s: float) -> None:
        raise NotImplementedError

    def _complain(self, error: str) -> None:
        self._errors = [*self._errors, error] if len(self._errors) < _QUEUE_DEPTH else [*self._errors[:-1], OVERFLOW]

    def _query(self, header: str, argument: str, now_s: float, length: int) -> list[tuple[float, bytes]]:
        # The reply is made now, so it must already show the lines ahead of it.
        while self._waiting and header != "*IDN?":
            self._obey(*self._waiting.popleft()[1:], now_s)
        if reply := self._answer(header, argument, now_s):
            return self._schedule(reply.encode(), now_s + length * _BYTE_S)
        self._complain(SYNTAX)
        return []

    def _schedule(self, reply: bytes, now_s: float) -> list[tuple[float, bytes]]:
        ready_s = max(now_s, self._free_s) + self.reply_delay_s
        if self._quirks.queues_lines and self.reply_delay_s > _PROMPT_S:
            self._free_s = ready_s
        if self.missing_replies:
            self.missing_replies -= 1
            return []
        if self.garbled_replies:
            self.garbled_replies -= 1
            at = self._random.randrange(len(reply))
            reply = reply[:at] + bytes([reply[at] ^ 1 << self._random.randrange(8)]) + reply[at + 1 :]
        reply += self._quirks.terminator
        # Replies leave in order, so a late one holds up the rest.
        due_s = self._sent_s = max(ready_s, self._sent_s) + len(reply) * _BYTE_S
        if self.late_replies:
            self.late_replies -= 1
            self._sent_s += self.late_by_s
        elif self.split_replies:
            self.split_replies -= 1
            self._sent_s += self.late_by_s
            cut = max(len(reply) // 4, 1)
            return [(due_s, reply[:cut]), (self._sent_s, reply[cut:])]
        return [(self._sent_s, reply)]
