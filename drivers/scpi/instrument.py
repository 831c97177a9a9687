"""Connecting, starting and stopping, which are the same for a supply and a load."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import ClassVar, Generic

from drivers.scpi.errors import AlarmError, ChangedError, InstrumentError
from drivers.scpi.family import AnyFamily, recognise, stop_lines
from drivers.scpi.link import ScpiLink
from drivers.scpi.polling import Poller
from drivers.scpi.rating import Rating
from drivers.scpi.session import EXPECTED_ALARMS, Session, Status
from drivers.scpi.setting import CURRENT, CURRENT_TRIP, WATCHDOG, Setting, current_setting
from firmware_bridge.link import Clock, Port

REPLY_TIMEOUT_S = 0.4
WATCHDOG_S = 3
"""Longer than any gap between messages in a sound run, and inside the 4 s allowed after the computer dies."""

_BRISK_S = 0.1  # How soon CURR 0 follows the first stop, in case that was ignored.
_STOP_ATTEMPTS, _SLOW_STOP_ATTEMPTS = 3, 2
_START_WAIT_S, _START_POLL_S = 2.0, 0.1
_LONGEST_PERIOD_WAIT_S = 10.0


class Instrument(Generic[AnyFamily]):
    """A blocking driver for one owner, and for an instrument of any of `families`.

    All but `stop` ask `abort` before each line and every 50 ms of a wait, and raise `AbortedError` if it is true.
    `trace` is given "tx" or "rx" and the bytes. `settle_s` replaces the family's pause after each setting.
    """

    kind: ClassVar[str] = "instrument"

    def __init__(
        self,
        port: Port,
        clock: Clock,
        *,
        families: Sequence[AnyFamily],
        abort: Callable[[], bool] = lambda: False,
        trace: Callable[[str, bytes], None] | None = None,
        reply_timeout_s: float = REPLY_TIMEOUT_S,
        settle_s: float | None = None,
    ) -> None:
        if not (0 < reply_timeout_s < math.inf and 0 <= (settle_s or 0) < math.inf):
            raise ValueError("reply_timeout_s must be positive, settle_s not negative, and both finite")
        self.link = ScpiLink(port, clock, abort, trace, reply_timeout_s, self.kind)
        self.max_current_a = 0.0
        """The most that `set_current` takes."""
        self.writes = 0
        """How many times a setting has been changed since `configure`."""
        self._clock, self._families, self._settle_s = clock, families, settle_s
        self._family: AnyFamily = families[0]
        self._session = Session(self.link, self._family, settle_s)
        self._recognised = False
        self._rating: Rating | None = None
        self._poller: Poller | None = None
        self._settings: dict[str, Setting] = {}  # Only what has been read back. Empty until configured.
        self._watchdog_from_s: float | None = None
        self._started = False
        self._forget_family()

    @property
    def resyncs(self) -> int:
        """How often the link has had to be brought back into step."""
        return self.link.resyncs

    @property
    def trip_a(self) -> float | None:
        """The current trip, if it is known."""
        trip = self._settings.get(CURRENT_TRIP)
        return round(trip.value, 3) if trip else None

    @property
    def has_watchdog(self) -> bool:
        """Whether a start now would arm a watchdog of `WATCHDOG_S`."""
        return self._watchdog_from_s is not None and self._clock.now_s() >= self._watchdog_from_s

    def held(self, name: str) -> float | None:
        """A setting's value, if it has been read back."""
        setting = self._settings.get(name)
        return setting.value if setting else None

    def connect(self) -> Rating:
        """Stop the output, whatever the instrument turns out to be, and read its rating."""
        self._reset()
        self._forget_family()
        self._send_stop(self._session.settle_s)
        with self._stop_on_failure(), self.link.stop_on_reopening():
            self.link.wait_ready()
            identity = self.link.identify()
            family, match = recognise(identity, self._families, self.kind)
        self._adopt(family)
        if self._session.first_look():
            self.stop()
        for line in family.greeting:
            self._session.send(line)
        self._rating = self._session.read_rating(identity, match)
        self._poller = Poller(self.link, self._session, self._rating, self._settings)
        return self._rating

    def resume(self) -> str:
        """After a `LinkError`: stop the output, and name a setting that has changed meanwhile, if any has."""
        self._configured()
        self.stop()
        self._polling().forget()
        return self._polling().audit(self._settings.values())

    def set_current(self, current_a: float) -> None:
        """Set the current, unless it is the step already held."""
        rating, poller = self._check_current(current_a), self._polling()
        held_a, step_a = self.held(CURRENT), rating.current_step_a
        if held_a is not None and poller.suspect != CURRENT and round(held_a / step_a) == round(current_a / step_a):
            return
        self._replace(current_setting(rating, current_a))
        if poller.suspect == CURRENT:
            poller.suspect = ""

    def start(self) -> None:
        """Check every setting, arm any watchdog and switch the output on. If this fails part way, a stop is sent."""
        self._configured()
        if CURRENT not in self._settings or (self._family.current_trip and CURRENT_TRIP not in self._settings):
            raise InstrumentError(f"the {self.kind} was not started: its current setting is unconfirmed")
        if not self.link.slow:  # The audit just before the start is the one that matters.
            self._require_unchanged()
        with self._stop_on_failure():
            self._started = self._switch_on()
        if not self._started:
            self._send_stop(self._session.settle_s)
            self._require_unchanged()
            raise InstrumentError(f"the {self.kind} did not start, and shows no alarm")
        self._polling().note_switched(on=True)

    def stop(self) -> None:
        """Send a stop at once, zero the current, and confirm. Needs no `connect`. If this raises, assume it is on."""
        self._started = False
        self._settings.pop(CURRENT, None)
        with self.link.unabortable(), self.link.stop_on_reopening():
            if not self._recognised:
                self._stop_unknown()
            self._stop_and_confirm()
            # Only now: until the output is confirmed off, the watchdog may be all that can stop it.
            if watchdog := self._settings.pop(WATCHDOG, None):
                self._session.send(f"{watchdog.command} OFF")
        if self._poller:
            self._poller.note_switched(on=False)

    def clear_alarms(self) -> None:
        """Clear latched alarms, leaving the output off. The interlock's may remain: it is open between runs."""
        self._polling().forget()
        if not self._session.state()[1]:
            return
        self.stop()
        with self._stop_on_failure():
            on, alarms = self._session.clear()
        self._polling().forget()
        if on:  # Whether clearing restarts the output is unconfirmed.
            self.stop()
        if set(alarms) - EXPECTED_ALARMS:
            raise InstrumentError(f"the {self.kind}'s alarm does not clear: {', '.join(alarms)}")

    def poll(self) -> Status:
        """Read the output and alarms, and audit one setting in turn, or all if the output is not as it was set."""
        return self._polling().full(started=self._started)

    def quick_poll(self, *, current_only: bool = False) -> Status:
        """As `poll`, but in fewer queries while the current is as it was set."""
        return self._polling().quick(started=self._started, current_only=current_only)

    def close(self) -> None:
        """Close the port, after a last stop if the output was left on. Never raises."""
        lines = (self._family.stop if self._started else ()) + (self._family.farewell if self._rating else ())
        if lines:
            self.link.interrupt(lines, 0.0)
        self._reset()

    def _configure(self, settings: Iterable[Setting], max_current_a: float) -> None:
        """Write these in order, with the output off, and prepare any watchdog."""
        if self._session.state()[0]:
            self.stop()
        self._started = False
        applied = [self._session.apply(setting) for setting in settings] + self._prepare_watchdog()
        self._settings.update({setting.name: setting for setting in applied})
        self.max_current_a, self.writes = max_current_a, 0

    def _unconfigure(self) -> Rating:
        self._settings.clear()
        self._polling().suspect = ""
        return self._connected()

    def _prepare_watchdog(self) -> list[Setting]:
        """Set its period and leave it disarmed, so that an idle bench needs no feeding."""
        watchdog, session, self._watchdog_from_s = self._family.watchdog, self._session, None
        if not watchdog or not session.accepts(f"{watchdog.switch} OFF"):
            return []
        old_s = session.number(f"{watchdog.period}?") if watchdog.new_period_waits else 0.0
        period = Setting("watchdog period", watchdog.period, WATCHDOG_S)
        applied = [session.apply(setting) for setting in (period, *watchdog.settings)]
        wait_s = old_s if old_s > WATCHDOG_S else 0.0
        if 0 < wait_s <= _LONGEST_PERIOD_WAIT_S:
            self.link.hold(wait_s)
            self.link.wait_ready()
            wait_s = 0.0
        self._watchdog_from_s = self._clock.now_s() + wait_s
        return applied

    def _switch_on(self) -> bool:
        session = self._session
        _, alarms = session.state()
        if alarms and EXPECTED_ALARMS.issuperset(alarms):
            _, alarms = session.clear()
        if not alarms:
            if self._family.watchdog and self._watchdog_from_s is not None:
                self._replace(Setting(WATCHDOG, self._family.watchdog.switch, word="ON"))
            # Again, and last: a unit that has restarted meanwhile would start on its knobs, with no trips set.
            resyncs = self.resyncs
            self._require_unchanged()
            if self.resyncs != resyncs:
                self._require_unchanged()
            session.send(self._family.start)
            deadline_s = self._clock.now_s() + _START_WAIT_S
            while not alarms:
                # Current may be flowing by now, so a slow link is not kept from measuring it for long.
                on, alarms = (True, ()) if self.link.slow and session.is_on() else session.state()
                if on:
                    return True
                if self._clock.now_s() > deadline_s:
                    return False
                self.link.hold(_START_POLL_S)
        raise AlarmError(alarms, self.kind)

    def _stop_unknown(self) -> None:
        """Try every family's stop, and then find out whose confirmation to ask for."""
        self._send_stop(_BRISK_S)
        self.link.wait_ready()
        self.link.interrupt(("CURR 0",), _BRISK_S)
        with self._stop_on_failure():
            self.link.wait_ready()
            self._adopt(recognise(self.link.identify(), self._families, self.kind)[0])

    def _stop_and_confirm(self) -> None:
        settle_s = self._session.settle_s
        pause_s = min(settle_s, _BRISK_S)
        zero = current_setting(self._rating, 0.0) if self._rating else None
        attempts = _SLOW_STOP_ATTEMPTS if self.link.slow else _STOP_ATTEMPTS
        for _ in range(attempts):
            self._send_stop(pause_s)
            self.link.wait_ready()
            self.link.interrupt(("CURR 0",), max(pause_s, settle_s - pause_s))
            on, current = self._session.after_stop()
            if not on and (zero is None or zero.matches(current)):
                if zero and self._settings:
                    self._settings[CURRENT] = zero
                return
            pause_s = settle_s
        if on:
            raise InstrumentError(f"the {self.kind} is still on after {attempts} STOP commands")
        raise InstrumentError(f"the {self.kind} is off, but its current is still set to {current}")

    def _send_stop(self, pause_s: float) -> None:
        self.link.interrupt(self.link.stop_lines, pause_s)

    @contextmanager
    def _stop_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._send_stop(self._session.settle_s)
            raise

    def _forget_family(self) -> None:
        self._recognised, self.link.stop_lines = len(self._families) == 1, stop_lines(self._families)

    def _adopt(self, family: AnyFamily) -> None:
        if family is not self._family:
            self._family, self._session = family, Session(self.link, family, self._settle_s)
        self._recognised, self.link.stop_lines = True, family.stop

    def _reset(self) -> None:
        self.link.close()
        self._settings.clear()
        self._rating, self._poller, self._watchdog_from_s, self._started = None, None, None, False

    def _connected(self) -> Rating:
        return self._polling().rating

    def _polling(self) -> Poller:
        if self._poller is None:
            raise InstrumentError(f"the {self.kind} is not connected")
        return self._poller

    def _configured(self) -> Rating:
        rating = self._connected()
        if not self._settings:
            raise InstrumentError(f"the {self.kind} is not configured")
        return rating

    def _check_current(self, current_a: float) -> Rating:
        rating = self._configured()
        if not 0 <= current_a <= self.max_current_a:
            raise InstrumentError(f"a current of {current_a} A is outside 0 to {self.max_current_a:g} A")
        return rating

    def _replace(self, setting: Setting) -> None:
        """Until it has been read back, neither the old value nor the new is known to hold."""
        self._settings.pop(setting.name, None)
        self.writes += 1
        self._settings[setting.name] = self._session.apply(setting)

    def _require_unchanged(self) -> None:
        if changed := self._polling().audit(self._settings.values()):
            raise ChangedError(changed, self.kind)
