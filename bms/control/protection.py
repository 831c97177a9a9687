"""Gathers every check, and judges by the fault table which findings have lasted long enough."""

from typing import NamedTuple

from bms.control.direction import string_current_a
from bms.control.faults import FAULTS, SCAN_FAILURES, Reaction
from bms.control.history import History
from bms.control.monitor_checks import judge_report
from bms.control.readings import NOTHING_ODD, Finding, Reading
from bms.control.scan_checks import ScanChecks
from bms.control.settings import Settings
from bms.control.supply_checks import SupplyChecks
from models.base import Flags

# One failed scan is ridden through, unless it took so long that a second would break the promise of 4 s.
SCAN_STALE_S = 1.5
# Scans start early or late by up to this share of their period, which must not cost a further scan of persistence.
JITTER_SHARE = 0.1

_RANK = {name: rank for rank, name in enumerate(FAULTS)}


class Verdict(NamedTuple):
    """One finding for each name, in the table's order: all that are `present`, those that have lasted, and warnings."""

    present: tuple[Finding, ...]
    confirmed: tuple[Finding, ...]
    warnings: tuple[Finding, ...] = ()


class Protection:
    """Sees every unfiltered reading, in every state. `scans` holds what has been learned from them."""

    def __init__(self, settings: Settings, history: History | None = None) -> None:
        self.scans = ScanChecks(settings, history or History())
        self._settings = settings
        self._supply, self._load = SupplyChecks(), SupplyChecks("load")
        self._since_s: dict[str, float] = {}
        self._good_scan_s, self._failed_scans = float("-inf"), 0

    def check(
        self, reading: Reading, commanded_a: float, bleed: Flags | None = None, *, in_charge: bool = False
    ) -> Verdict:
        """Judge one reading. `commanded_a` and `bleed` are the demand of the scan before."""
        now_s, findings = reading.time_s, list(reading.reported)
        if reading.chain != NOTHING_ODD:
            findings[:0] = judge_report(reading.chain, reading.scan, self._settings)
        reported = {finding.name for finding in findings}
        self._failed_scans = 0 if reading.scan else self._failed_scans + 1
        if "pc-sleep" in reported:
            self.scans.restart_trends()
        if reading.scan:
            self._good_scan_s = now_s
            current_a = string_current_a(commanded_a, reading)
            # Our own findings come first, since they carry the values.
            findings[:0] = self.scans.check(now_s, reading.scan, current_a, bleed, reported, in_charge=in_charge)
        elif reported.isdisjoint(_SCAN_CAUSES):
            findings.append(Finding("bridge-silent", "the cells have not been reported"))
        if self.scans.suspects.standing:
            findings += self.scans.suspects.findings()
        findings += self._supply.check(reading, max(commanded_a, 0.0))
        if self._settings.load_fitted:
            findings += self._load.check(reading, max(-commanded_a, 0.0))

        if not findings:
            self._since_s = {}
            return _ALL_WELL
        first = {finding.name: finding for finding in reversed(findings)}
        if "open-wire" in first:
            first.pop("cell-jump", None)  # An end wire has no neighbour to jump the other way.
        # A failed scan is no evidence that anything has mended, so it restarts no timer.
        kept_s = {} if reading.scan else self._since_s
        self._since_s = kept_s | {name: self._since_s.get(name, now_s) for name in first}
        names = sorted(first, key=_RANK.__getitem__)
        # A failing scan may itself outlast the lease or pull the FAULT line, and is then the cause to name.
        stale = self._failed_scans > 1 or now_s - self._good_scan_s > SCAN_STALE_S
        stale = stale or (reading.scan is None and ("scan-late" in first or "supply-stopped" in first))
        warnings = tuple(first[name] for name in names if name in _WARNINGS and self._has_lasted(name, now_s))
        names = [name for name in names if name not in _WARNINGS]
        lasted = [name for name in names if (stale if name in SCAN_FAILURES else self._has_lasted(name, now_s))]
        self.scans.suspects.adopt(lasted)
        # Every start has a moment with no current yet, which must not refuse an operator's next command.
        present = tuple(first[name] for name in names if not name.endswith("-disconnected") or name in lasted)
        return Verdict(present, tuple(first[name] for name in lasted), warnings)

    def _has_lasted(self, name: str, now_s: float) -> bool:
        rule, scan_s = FAULTS[name], self._settings.timing.scan_s
        return now_s - self._since_s[name] + JITTER_SHARE * scan_s >= rule.persist_s + rule.persist_scans * scan_s


_ALL_WELL = Verdict((), ())
_WARNINGS = {name for name, rule in FAULTS.items() if rule.reaction is Reaction.WARN}
_SCAN_CAUSES = SCAN_FAILURES | {"bridge-reboot", "chip-reset", "chain-mismatch"}
