"""The load's task, and the record of which loads' watchdogs have been seen to fire."""

from collections.abc import Collection
from pathlib import Path
from typing import Literal

from pydantic import Field

from bms.control.instrument_rules import why_load_is_unguarded
from bms.control.readings import Finding, SupplyReading
from bms.control.settings import Settings
from bms.errors import InputError
from bms.files.stored import load_json, save_json
from bms.runtime import Runtime
from bms.service.instrument_worker import InstrumentWorker
from bms.service.wire_log import Trace
from drivers.loads import LOAD_FAMILIES, Load
from drivers.scpi.errors import UnsuitableError
from drivers.scpi.rating import Rating
from firmware_bridge.link import Port
from models.base import Checked

WATCHDOGS_FILE = "load-watchdogs.json"
_MOST_LOADS = 20


class ProvenWatchdogs(Checked):
    """The loads whose watchdog `bms doctor` has seen fire. An identity holds the serial number and the firmware's."""

    format_version: Literal[1] = 1
    identities: tuple[str, ...] = Field(default=(), max_length=_MOST_LOADS)


def proven_watchdogs(state_dir: Path) -> tuple[str, ...]:
    """The identities on record. A record that cannot be read proves nothing."""
    try:
        return load_json(state_dir / WATCHDOGS_FILE, ProvenWatchdogs).identities
    except InputError:
        return ()


def record_watchdog(state_dir: Path, identity: str, *, fired: bool) -> None:
    """Note the result of a trial. A failure withdraws an earlier proof."""
    known = proven_watchdogs(state_dir)
    if fired != (identity in known):
        identities = [*(other for other in known if other != identity), *[identity] * fired]
        save_json(state_dir / WATCHDOGS_FILE, ProvenWatchdogs(identities=tuple(identities[-_MOST_LOADS:])))


def configure(load: Load, rating: Rating, settings: Settings) -> None:
    """Set a connected load up for this bench."""
    cells, ceiling_v = settings.cells, settings.limits.ceiling_v
    most_a = min(settings.max_discharge_a, rating.most_current_a(cells * ceiling_v))
    load.configure(cells=cells, ceiling_v=ceiling_v, floor_v=settings.low_cutoff_v, max_current_a=most_a)


class LoadWorker(InstrumentWorker):
    """`contactor` is whether one is wired to the bridge's lease, and `proven` is from `proven_watchdogs`."""

    kind = "load"

    def __init__(
        self,
        port: Port,
        runtime: Runtime,
        settings: Settings,
        trace: Trace,
        *,
        contactor: bool,
        proven: Collection[str],
    ) -> None:
        self._load = Load(port, runtime, abort=self._should_abort, trace=trace, families=LOAD_FAMILIES)
        self._contactor, self._proven = contactor, proven
        super().__init__(self._load, runtime, settings)

    def why_unguarded(self) -> str:
        """Why no discharge may run, or nothing if one may. A load that is not yet set up is reported as silent."""
        if not (rating := self.rating) or not self._ready:
            return ""
        seen = rating.identity in self._proven
        return why_load_is_unguarded(
            rating.model, contactor=self._contactor, has_watchdog=self._load.has_watchdog, seen_to_fire=seen
        )

    def take(self) -> tuple[SupplyReading | None, list[Finding]]:
        reading, findings = super().take()
        if reason := self.why_unguarded():
            findings.append(Finding("load-unguarded", reason))
        return reading, findings

    def _configure(self, rating: Rating) -> None:
        configure(self._load, rating, self._settings)

    def _start(self) -> None:
        # Control refuses such a discharge, but the load may have been exchanged during a hold.
        if reason := self.why_unguarded():
            raise UnsuitableError(reason)
        super()._start()
