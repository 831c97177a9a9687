"""Watching an instrument: its meters, its alarms, and whether its settings still hold."""

from collections.abc import Iterable, Mapping

from drivers.scpi.link import ScpiLink
from drivers.scpi.rating import Rating
from drivers.scpi.session import Session, Status
from drivers.scpi.setting import CURRENT, SOURCE, Setting

_CURRENT, _VOLTAGE = "MEAS:CURR?", "MEAS:VOLT?"


class Poller:
    """Replies have no checksum, so anything unexpected is read again before it is reported."""

    def __init__(self, link: ScpiLink, session: Session, rating: Rating, settings: Mapping[str, Setting]) -> None:
        self.rating = rating
        self.last = Status(False, 0.0, 0.0, (), "")
        self.suspect = ""
        """The setting last found changed."""
        self._link, self._session, self._settings = link, session, settings
        self._tolerance_a = rating.current_tolerance_a
        self._known = False
        self._audits = self._spot_checks = 0

    def forget(self) -> None:
        """Make the next poll a full one."""
        self._known = False

    def note_switched(self, *, on: bool) -> None:
        """The output is confirmed on, which it is only with no alarm, or off."""
        self.last = self.last._replace(output_on=on, alarms=() if on else self.last.alarms)

    def full(self, *, started: bool) -> Status:
        """Read everything, and audit one setting in turn, or all if the output is not as it was set."""
        expected, status = self.last._replace(output_on=started), self._session.measure()
        for _ in range(2):
            if self._alike(status, expected):
                break
            expected, status = status, self._session.measure()
        self.last, self._known = status, True
        held = self._settings.get(CURRENT)
        excess = held is not None and status.current_a > held.value + 2 * self._tolerance_a
        odd = excess or status.output_on != started or "overcurrent" in status.alarms
        changed = self.audit(self._settings.values() if self.suspect or odd else self._next_setting())
        return status._replace(changed=changed) if changed else status

    def quick(self, *, started: bool, current_only: bool) -> Status:
        """Read the current and make one other check in turn. Anything odd leads to a full poll.

        A trip or a stop shows in the current, so little is lost. A slow link has no time for more, even when idle.
        """
        slow, held, tolerance_a = self._link.slow, self._settings.get(CURRENT), self._tolerance_a
        was_flowing = self.last.current_a > 2 * tolerance_a
        usable = self._known and not self.suspect and self.last.output_on == started and (slow or was_flowing)
        if not (held and usable and (current_only or self._spot_check())):
            return self.full(started=started)
        current_a = self._session.number(_CURRENT)
        if abs(current_a - held.value) > tolerance_a:
            if not slow:
                return self.full(started=started)
            if abs(current_a - self.last.current_a) > tolerance_a:
                current_a = self._session.number(_CURRENT)
        flowing = current_a > 2 * tolerance_a
        # That the current has ended is reported at once, and the next poll finds out why.
        self._known = not (started and was_flowing and not flowing and held.value > 2 * tolerance_a)
        # Behind a diode, the voltage read before the current began says nothing of the pack.
        wants_voltage = not slow or (started and flowing and not was_flowing and current_a < held.value + tolerance_a)
        voltage_v = self._read_voltage() if wants_voltage else self.last.voltage_v
        self.last = Status(started, current_a, voltage_v, self.last.alarms, "")
        return self.last

    def audit(self, settings: Iterable[Setting]) -> str:
        """Name the first setting that has changed; the source only if all the others are right."""
        changed = next(filter(self._session.has_changed, settings), None)
        if changed and changed.name == SOURCE:
            others = (setting for setting in self._settings.values() if setting is not changed)
            changed = next(filter(self._session.has_changed, others), changed)
        self.suspect = changed.name if changed else ""
        return self.suspect

    def _next_setting(self) -> list[Setting]:
        self._audits += 1
        names = sorted(self._settings)
        return [self._settings[names[self._audits % len(names)]]] if names else []

    def _spot_check(self) -> bool:
        """Whether the next thing in turn is as it was. On a fast link the settings have most of the turns."""
        self._spot_checks += 1
        slow = self._link.slow
        turn = self._spot_checks % (4 if slow else 8)
        if turn == 0:
            return self._session.alarms() == self.last.alarms
        if slow and turn == 1:
            self.last = self.last._replace(voltage_v=self._read_voltage())
            return True
        if slow and turn == 2:
            return self._session.is_on() == self.last.output_on
        return not self.audit(self._next_setting())

    def _read_voltage(self) -> float:
        voltage_v = self._session.number(_VOLTAGE)
        # On a slow link the next turn is the second look: a wrong voltage must last for seconds to count.
        if self._link.slow or abs(voltage_v - self.last.voltage_v) <= self.rating.voltage_read_error_v:
            return voltage_v
        return self._session.number(_VOLTAGE)

    def _alike(self, one: Status, other: Status) -> bool:
        return (
            one.output_on == other.output_on
            and one.alarms == other.alarms
            and abs(one.current_a - other.current_a) <= self.rating.current_read_error_a
            and abs(one.voltage_v - other.voltage_v) <= self.rating.voltage_read_error_v
        )
