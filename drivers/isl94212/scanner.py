"""Has the chips convert, and makes sure that the results are new and were taken with the bleed paused."""

from drivers.isl94212.device import Device
from drivers.isl94212.registers import ALL_DEVICES, BALANCE_ENABLED, BALANCE_MANUAL, Command, Register
from drivers.isl94212.requests import Request, Values
from drivers.isl94212.results import ChainError
from drivers.isl94212.session import Session, corrupt_frames

_VOLTAGES_US, _TEMPERATURES_US = 1000, 5000
_WIRES_US = 72_000


class Scanner:
    """`voltages`, `routine` and `full` are the scan commands to choose from."""

    def __init__(self, session: Session, devices: list[Device], settle_s: float, *, external: bool) -> None:
        self._session, self._devices = session, devices
        self._counts = [device.count for device in devices]
        requests = session.requests
        self.inhibit = requests.command(ALL_DEVICES, Command.BALANCE_INHIBIT)
        self.usual_pause = self.pause(settle_s)
        # Twice, because the counter cannot tell a scan from one that noise has turned into another kind.
        self.voltages = [requests.order(ALL_DEVICES, Command.SCAN_VOLTAGES, _VOLTAGES_US)] * 2
        temperatures = [requests.order(ALL_DEVICES, Command.SCAN_TEMPERATURES, _TEMPERATURES_US)] * 2
        self.routine = self.voltages + temperatures if external else self.voltages
        # The inputs need as long to recover from the wire test as from a bleed.
        wires_us = _WIRES_US + round(settle_s * 1e6)
        if requests.alone:  # With no CRC, one flipped bit turns Balance Enable or Scan Temperatures into Reset.
            self.enable = requests.write(1, Register.BALANCE_SETUP, BALANCE_MANUAL | BALANCE_ENABLED)
            self.full = [*self.routine, requests.order(ALL_DEVICES, Command.SCAN_ALL, wires_us + _TEMPERATURES_US)]
        else:
            self.enable = requests.command(ALL_DEVICES, Command.BALANCE_ENABLE)
            self.full = [*self.voltages, *temperatures, requests.order(ALL_DEVICES, Command.SCAN_WIRES, wires_us)]

    def pause(self, settle_s: float) -> Request:
        """Switch the bleed off, and wait for the inputs to settle."""
        return self._session.requests.command(ALL_DEVICES, Command.BALANCE_INHIBIT, round(settle_s * 1e6))

    def convert(self, scans: list[Request], reads: list[Request], pause: Request | None) -> list[Values]:
        """Scan until every device has counted just these scans, and return the reads. With no `pause`, bleed on."""
        session, counts = self._session, self._counts
        # A broadcast that goes wrong on the way misses every device above that point, so one witness is enough.
        bleeding = [device for device in self._devices if device.bleed_mask]
        witness = bleeding[-1] if pause and bleeding else None
        trigger = [pause, witness.paused, *scans, self.enable] if witness and pause else scans
        tries = 0
        while True:
            before = [count.trusted for count in counts]
            for count in counts:
                count.trusted = None  # It is unknown, should this be cut short.
            # The first try nearly always works, so it fetches the results in the same batch.
            batch = [*trigger, *(() if tries else reads), *counts]
            answers = session.attempt(batch)
            if witness and (len(answers) < len(batch) or answers[1] != (BALANCE_MANUAL,)):
                for count, value in zip(counts, before, strict=True):
                    count.trusted = value
                self._mend_pause(witness)
                missed = 0
            elif not (missed := self._first_miscount(before, len(scans), answers[-len(counts) :])):
                batches = session.batches
                if witness and answers[len(trigger) - 1] is None:
                    session.gather([self.enable], [None])
                values = session.gather(reads, None if tries else answers[len(trigger) : -len(counts)])
                # Noise can turn a later frame into a scan, whose results would be those of a bleeding cell.
                if (
                    not witness
                    or session.batches == batches
                    or not (missed := self._first_miscount(before, len(scans)))
                ):
                    return values
            tries += 1
            session.retries += 1
            if not session.may_retry(tries):
                raise self._failure(missed)

    def _first_miscount(self, before: list[Values | None], scans: int, seen: list[Values | None] | None = None) -> int:
        """The number of a device whose counter has not risen by `scans`, or 0."""
        for number, (old, new) in enumerate(zip(before, self._session.gather(self._counts, seen), strict=True), 1):
            if old is None or (new[0] - old[0] - scans) & 15:
                return number
        return 0

    def _mend_pause(self, witness: Device) -> None:
        """Raise if the chain does not answer. A stray write may have left the register with another value."""
        (setup,) = self._session.gather([self.inhibit, witness.balance])[1]
        if setup & ~BALANCE_ENABLED != BALANCE_MANUAL:
            self._session.send(witness.writes([Register.BALANCE_SETUP]))

    def _failure(self, missed: int) -> ChainError:
        if self._session.is_very_noisy():
            return corrupt_frames()
        if not missed:
            return ChainError("chain-errors", "the bleed does not pause for the scan: check the link for noise")
        cause = "its scan counter does not follow the commands, so its readings would be old"
        return ChainError("scan-lost", f"device {missed} does not scan: {cause}", missed)
