"""Writes the run directory of each charge, and a thin log of the time between. It never blocks."""

import hashlib
import json
import logging
import platform
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import structlog

from bms import __version__
from bms.config import Config
from bms.control.commands import Plan
from bms.control.controller import Event
from bms.control.gauge import GaugeState
from bms.control.history import History
from bms.control.settings import Settings
from bms.files.stored import dump_json
from bms.runs.manifest import EVENTS, INPUTS, MANIFEST, SCANS, SUMMARY, Manifest
from bms.runs.scans import Row, ScanFormat
from bms.runs.spool import Rotation, Spool

IDLE_FOLDER = "idle"
IDLE_PERIOD_S = 60.0
IDLE_FILE_BYTES = 5_000_000


def level_of(event: Event) -> int:
    """How much an event matters, as a `logging` level."""
    if event["event"] in ("fault", "error"):
        return logging.ERROR
    warned = event["event"] in ("warning", "hold", "override-expired", "vouched")
    if warned or event.get("refused") or event.get("state") == "paused":
        return logging.WARNING
    return logging.DEBUG if event["event"] in ("decision", "wire", "measurement") else logging.INFO


def dated_folder(runs_dir: Path, unix_s: float, unique: str) -> Path:
    """A name that sorts by time. `unique` keeps two runs apart if the clock is set back."""
    return runs_dir / f"{datetime.fromtimestamp(unix_s, UTC):%Y%m%dT%H%M%SZ}-{unique}"


class Recorder:
    """`folder` is the open run, if there is one. With no `idle_dir`, nothing is kept between runs.

    A run's rows are written `batch_rows` at a time, and before each event.
    """

    def __init__(
        self,
        spool: Spool,
        config: Config,
        settings: Settings,
        unix_s: Callable[[], float],
        idle_dir: Path | None,
        batch_rows: int = 1,
    ) -> None:
        self.folder: Path | None = None
        self._spool, self._config, self._settings, self._unix_s = spool, config, settings, unix_s
        self._idle_dir = idle_dir
        self._format = ScanFormat(settings)
        # One file for each shape of bench, so that a changed configuration cannot put rows under the wrong header.
        shape = f"{settings.cells}-{len(settings.device_cells)}-{len(settings.sensor_cells)}"
        self._idle_scans = f"scans-{shape}{'-load' * settings.load_fitted}.csv"
        self._scans_path = Path()
        self._start_s = self._idle_due_s = 0.0
        self._rows, self._batch_rows = 0, batch_rows
        self._batch: list[Row] = []
        processors: list[Any] = [self._stamp, structlog.processors.add_log_level, structlog.processors.JSONRenderer()]
        self._log = structlog.wrap_logger(structlog.ReturnLogger(), processors, structlog.stdlib.BoundLogger)

    def open(
        self,
        folder: Path,
        first: Row,
        plan: Plan,
        files: Mapping[str, bytes],
        gauge: GaugeState,
        history: History,
        versions: Mapping[str, str],
        *,
        simulated: bool,
    ) -> None:
        """Begin a run with the reading that it was started on."""
        self.flush()
        self.folder, self._scans_path, self._start_s, self._rows = folder, folder / SCANS, first.reading.time_s, 0
        manifest = Manifest(
            started_unix_s=round(self._unix_s(), 3),
            pack=self._config.pack.name,
            simulated=simulated,
            versions={
                "bench-bms": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                **versions,
            },
            sha256={name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
            plan=plan,
            settings=self._settings,
            soc=gauge.soc,
            gauge=gauge,
            history=history,
            config=self._config.model_dump(mode="json", exclude_none=True),
        )
        self._spool.replace(folder / MANIFEST, dump_json(manifest).encode())
        for name, content in files.items():
            self._spool.replace(folder / INPUTS / name, content)
        self._spool.append(self._scans_path, self._format.header, vital=True)
        self.scan(first)

    def close(self) -> None:
        """End the open run, if any."""
        self.flush()
        self.folder = None

    def scan(self, row: Row) -> None:
        """Log a pass of the loop: every one in a run, and one a minute otherwise, timed by the time of day."""
        clock_s = row.reading.time_s
        if self.folder:
            self._batch.append(row)
            if len(self._batch) >= self._batch_rows:
                self.flush()
        elif self._idle_dir and clock_s >= self._idle_due_s:
            self._idle_due_s = clock_s + IDLE_PERIOD_S
            line = self._format.encode(row._replace(time_s=self._unix_s()))
            self._spool.append(self._idle_dir / self._idle_scans, line, Rotation(IDLE_FILE_BYTES, self._format.header))

    def flush(self) -> None:
        """Queue the rows that wait."""
        rows, self._batch = self._batch, []
        lines = [self._format.encode(row._replace(time_s=row.reading.time_s - self._start_s)) for row in rows]
        if lines and self._spool.append(self._scans_path, b"".join(lines)):
            self._rows += len(lines)

    def event(self, event: Event) -> None:
        """Log an event. In a run, `scan` counts the rows before it, which places a command for replay."""
        if self.folder:
            self.flush()
            placed = {"time_s": round(event["clock_s"] - self._start_s, 3), "scan": self._rows, **event}
            self._spool.append(self.folder / EVENTS, self._render(placed), vital=event["event"] != "decision")
        elif self._idle_dir:
            self._spool.append(self._idle_dir / EVENTS, self._render(event), Rotation(IDLE_FILE_BYTES))

    def summarise(self, folder: Path, summary: Mapping[str, object]) -> None:
        """Record how a charge ended."""
        self._spool.replace(folder / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode())

    def mark_interrupted(self, folder: Path, summary: Mapping[str, object]) -> None:
        """Finish the run of an earlier process, whose last line may be cut off."""
        self._spool.append(folder / EVENTS, b"\n" + self._render({"event": "end", **summary}))
        self.summarise(folder, summary)

    def _render(self, event: Event) -> bytes:
        return f"{self._log.log(level_of(event), **event)}\n".encode()

    def _stamp(self, _logger: Any, _method: str, event: Any) -> Any:
        time = datetime.fromtimestamp(self._unix_s(), UTC).isoformat(timespec="milliseconds")
        return {"event": event.pop("event"), "time": time, **event}
