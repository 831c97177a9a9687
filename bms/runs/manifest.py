"""run.json, and the names of a run directory's other files."""

import re
from typing import Any, Literal

from bms import __version__
from bms.control.commands import Plan
from bms.control.gauge import GaugeState
from bms.control.history import History
from bms.control.settings import Settings
from models.base import Checked

MANIFEST = "run.json"
SCANS = "scans.csv"
EVENTS = "events.jsonl"
SUMMARY = "summary.json"
INPUTS = "inputs"


class Manifest(Checked):
    """All that a charge started from. `sha256` covers the copies of weights and pack memory under `inputs/`."""

    format: Literal["bench-bms-run"] = "bench-bms-run"
    format_version: Literal[1, 2] = 2
    started_unix_s: float
    pack: str
    simulated: bool
    versions: dict[str, str]
    sha256: dict[str, str]
    plan: Plan
    settings: Settings
    soc: tuple[float, ...]
    history: History = History()
    gauge: GaugeState | None = None
    config: dict[str, Any]

    @property
    def other_release(self) -> str:
        """Which release recorded the run, in words, or nothing if this one did."""
        version = self.versions.get("bench-bms", __version__)
        if self.format_version == 1 or _numbers(version) < _numbers(__version__):
            return f"an earlier release ({version})"
        return "" if version == __version__ else f"a later release ({version})"


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"[0-9]{1,9}", version)]
