"""Gets trustworthy answers over a link whose CRC is weak, or absent."""

import math
from collections import Counter
from collections.abc import Sequence
from operator import sub
from typing import Protocol

from drivers.isl94212.registers import COMMAND_PAGE, Command
from drivers.isl94212.requests import Request, Requests, Values, words
from drivers.isl94212.results import ChainError
from firmware_bridge.link import Clock
from firmware_bridge.messages import Exchange, Transaction

# Retries end after this, so that two failed scans still fit into the lease.
_TIME_ALLOWED_S = 0.4
_LEAST_ROUNDS = 4
"""Tries that are made however late it is, so that a slow host cannot turn one bad frame into a fault."""
_MAX_ROUNDS = 12
_MAX_UNANSWERED_ROUNDS = 3
_HOPELESS_FAILURES = 6
_PROBE_ABOVE_US = 40_000
_NOISE_MEMORY_S = 3.0


class SpiBridge(Protocol):
    """The part of the bridge that the driver uses."""

    def transact(self, batch: Sequence[Transaction]) -> list[Exchange]: ...

    def set_enable(self, high: bool) -> None: ...


class Session:
    """Sends requests in few batches, repeats what fails, and keeps the evidence of why."""

    def __init__(self, bridge: SpiBridge, clock: Clock, requests: Requests) -> None:
        self.bridge, self.clock, self.requests = bridge, clock, requests
        self.retries = self.batches = 0
        self.break_above: int | None = None
        """The sender of the latest Communications Failure."""
        self._garbled = False
        self._garbled_frames = 0
        self._very_noisy_s = -math.inf
        self._answering = False
        self._deadline_s = 0.0
        self._ping = requests.command(requests.devices, Command.ACK)
        self._agreeing_reads = 3 if requests.alone else 2

    def begin(self) -> None:
        """Start the time allowance of one operation."""
        self._deadline_s = self.clock.now_s() + _TIME_ALLOWED_S
        self._answering = self._garbled = False
        self._garbled_frames = 0
        self.break_above = None

    def may_retry(self, tries: int) -> bool:
        """Whether to go on after so many tries."""
        return tries < _LEAST_ROUNDS or (tries < _MAX_ROUNDS and not self.late())

    def late(self) -> bool:
        return self.clock.now_s() > self._deadline_s

    def is_very_noisy(self) -> bool:
        """Whether one operation has lately met many corrupt frames.

        That outlasts the operation: a Wake-up lost in the noise leaves the chips silent for the next one.
        """
        return self.clock.now_s() - self._very_noisy_s < _NOISE_MEMORY_S

    def send(self, batch: Sequence[Request]) -> list[Values | None]:
        """Send everything once, whatever comes back. Answers end early at a gate that has not passed."""
        self.batches += 1
        exchanges = self.bridge.transact([one for request in batch for one in request.transactions])
        answers, end = [], 0
        for request in batch:
            start, end = end, end + len(request.transactions)
            if not (heard := exchanges[start:end]):
                break
            if heard != request.heard:
                request.heard, request.answer = heard, request.parse(heard)
            if request.answer is None:
                self._note_failure(heard[0].reply)
            answers.append(request.answer)
        return answers

    def attempt(self, batch: Sequence[Request]) -> list[Values | None]:
        """Send once, but first ping the top device if a dead chain would make the whole batch slow to fail."""
        if not self._answering and sum([one.transactions[0].first_byte_us for one in batch]) > _PROBE_ABOVE_US:
            for _ in range(_MAX_UNANSWERED_ROUNDS):
                if self.send([self._ping])[0] is not None or self._garbled:
                    break
                self.retries += 1
            else:
                raise self.failure()
            self._answering = True
        return self.send(batch)

    def gather(
        self, batch: Sequence[Request], first: Sequence[Values | None] | None = None, *, whole: bool = True
    ) -> list[Values]:
        """Repeat until each command is acknowledged and each read believed.

        `first` holds answers already in hand. Unless `whole`, the chain may be broken above the devices asked.
        """
        done: dict[Request, Values] = {}
        votes: dict[Request, Counter[Values]] = {}
        asked = batch
        answers = self.attempt(batch) if first is None else first
        rounds = unanswered = 0
        while True:
            for request, answer in zip(asked, answers, strict=True):
                if answer is None:
                    self.retries += 1
                elif request not in done and (answer == request.trusted or self._accept(request, answer, votes)):
                    done[request] = request.trusted = answer
            if len(done) == len(batch):
                if votes:
                    self.retries += sum(len(readings) - 1 for readings in votes.values())
                return list(map(done.__getitem__, batch))
            rounds += 1
            unanswered = 0 if any(answer is not None for answer in answers) else unanswered + 1
            hopeless = self.late() and answers.count(None) >= max(len(answers) / 2, _HOPELESS_FAILURES)
            if hopeless or unanswered == _MAX_UNANSWERED_ROUNDS or not self.may_retry(rounds - self._agreeing_reads):
                self._garbled |= None not in answers  # good frames that never agree
                raise self.failure()
            left = [request for request in batch if request not in done]
            # Twice over when few are left: a round trip then costs more than the bytes.
            asked = left * 2 if len(left) <= 4 else left
            answers = self.attempt(asked) if whole else self.send(asked)

    def failure(self) -> ChainError:
        """The likeliest reason for the latest failed request."""
        # Silence amid much noise is a corrupt command that no device took for its own.
        if self._garbled or (self.is_very_noisy() and not self.break_above):
            return corrupt_frames()
        if self.break_above:
            return broken_above(self.break_above)
        return ChainError("chain-break", "the monitors do not answer: check their power, EN and the SPI wiring")

    def _accept(self, request: Request, answer: Values, votes: dict[Request, Counter[Values]]) -> bool:
        trusted = request.trusted
        if not request.confirmed:
            return True
        # Modulo 14 bits, since an input without a cell hovers around zero.
        slack = request.slack
        if trusted and max([(step + slack) & 0x3FFF for step in map(sub, answer, trusted)]) <= 2 * slack:
            return True
        readings = votes.setdefault(request, Counter())
        rival = max([count for reading, count in readings.items() if reading != answer], default=0)
        if rival and answer not in readings:
            self._count_garbled()
        readings[answer] += 1
        return readings[answer] >= max(self._agreeing_reads, rival + 1)

    def _note_failure(self, reply: bytes) -> None:
        senders = [word.device for word in words(reply) if word[2:4] == (COMMAND_PAGE, Command.COMMS_FAILURE)]
        if senders:
            self.break_above = senders[0]
        self._garbled = not senders and bool(reply.strip(b"\xff"))
        if self._garbled:
            self._count_garbled()
        self._answering &= self._garbled

    def _count_garbled(self) -> None:
        self._garbled_frames += 1
        if self._garbled_frames >= _HOPELESS_FAILURES:
            self._very_noisy_s = self.clock.now_s()


def corrupt_frames() -> ChainError:
    """The error for a link that is too noisy."""
    cause = "check the chain's cables, its clock straps against clock_khz, and noise from the supply"
    return ChainError("chain-errors", f"too many corrupt frames from the monitors: {cause}")


def broken_above(device: int) -> ChainError:
    """The error for a chain that ends too early."""
    cause = f"check the cable to device {device + 1}, and that device's power"
    return ChainError("chain-break", f"the chain is broken above device {device}: {cause}", device)
