"""Commands that are judged on readings taken after they were sent, and how long they wait for those."""

import time
from collections import deque
from collections.abc import Iterator

from bms.control.controller import Controller
from bms.runtime import Runtime
from bms.service.instruments import Instruments
from bms.service.requests import Request

# A scan and a poll take two seconds at most. The rest is for a link that has to be made again.
FRESH_WAIT_S = 8.0
# Setting up the slowest supply that is allowed takes 15 s, and timing one that is slower takes up to 25 s.
SLOW_WAIT_S = 30.0
# On a noisy bench, a start in the daemon's first minute waits until the noise has been measured.
NOISE_WAIT_S = 70.0


class WaitingRequests:
    """A queue for the scan loop. Whatever is sent after a request that waits, waits behind it."""

    def __init__(self, controller: Controller, instruments: Instruments, runtime: Runtime) -> None:
        self._controller, self._instruments, self._runtime = controller, instruments, runtime
        self._queue: deque[tuple[Request, float]] = deque()

    def __bool__(self) -> bool:
        return bool(self._queue)

    def must_wait(self, request: Request) -> bool:
        """Whether this request may not be carried out at once. A stop is never asked about."""
        bleeds_down = request.verb == "balance" and bool(self._controller.faults)
        return request.verb in ("start", "clear") or bleeds_down or bool(self._queue)

    def add(self, request: Request) -> None:
        self._queue.append((request, self._runtime.now_s()))

    def take_all(self) -> Iterator[Request]:
        """Empty the queue, in order."""
        while self._queue:
            yield self._queue.popleft()[0]

    def take_ready(self) -> Iterator[Request]:
        """Those that have their readings, or have waited long enough. Each is judged once the one before is done."""
        while self._queue and self._has_fresh_readings(*self._queue[0]):
            yield self._queue.popleft()[0]

    def _has_fresh_readings(self, request: Request, sent_s: float) -> bool:
        if request.verb == "start" and not request.prepared.done():
            return time.monotonic() - request.made_s > FRESH_WAIT_S
        controller, instruments = self._controller, self._instruments
        waited_s, reading = self._runtime.now_s() - sent_s, controller.reading
        readable = reading.scan and not any(finding.cell for finding in controller.present)
        if request.verb == "start" and readable and controller.protection.scans.noise_meter.is_unsure:
            return waited_s > NOISE_WAIT_S
        if request.verb == "balance" and controller.faults:
            return waited_s > FRESH_WAIT_S or (reading.scan is not None and reading.time_s >= sent_s)
        slow = any(worker.slow for worker in instruments.workers)
        if request.verb not in ("start", "clear") or waited_s > (SLOW_WAIT_S if slow else FRESH_WAIT_S):
            return True
        polls = instruments.polls_in(reading)
        if request.verb == "clear":
            return all(one.failed or (poll and poll.time_s > one.cleared_s >= sent_s) for one, poll in polls)
        hopeless = instruments.failed or controller.charge or controller.faults or request.prepared.exception()
        return bool(hopeless) or all(poll and poll.time_s > sent_s for _, poll in polls)
