"""What a report shows of one run, however far that run got."""

import math
from array import array
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from bms.errors import InputError
from bms.files.stored import check
from bms.runs.manifest import SCANS, SUMMARY, Manifest
from bms.runs.reader import Run
from bms.wording.events import blamed_cell, event_line
from bms.wording.phrases import OUTCOME_TONES, Line
from models.base import Flags, Floats

# Rows further apart than this have lost scans between them.
_GAP_S = 5.0


class _IgnoringExtraKeys(BaseModel):
    """Passes over the keys that a report has no use for."""

    model_config = ConfigDict(allow_inf_nan=False)


class Outlier(_IgnoringExtraKeys):
    """A cell that stands apart from its pack."""

    cell: int
    why: str


class Learned(_IgnoringExtraKeys):
    """A strategy's estimates, one a cell."""

    capacity_ah: tuple[float, ...] = ()
    capacity_sd_ah: tuple[float, ...] = ()
    resistance_ohm: tuple[float, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    memory: str = ""


class Step(_IgnoringExtraKeys):
    """A protocol's step that has ended, at `time_s`."""

    number: int
    text: str
    time_s: float
    duration_s: float
    charge_ah: float
    ended_by: str


class Summary(_IgnoringExtraKeys):
    """The parts of summary.json that are shown. The default describes a run without one."""

    outcome: str = "unfinished"
    reason: str = "no end is recorded: the charge is still going, or the daemon was cut off"
    duration_s: float | None = None
    charge_ah: float | None = None
    energy_wh: float | None = None
    measured_rise_k: float | None = None
    details: Learned = Learned()
    warnings: tuple[str, ...] = ()

    @property
    def tone(self) -> str:
        """How the outcome is coloured."""
        return "warn" if self.outcome == "unfinished" else OUTCOME_TONES.get(self.outcome, "plain")


@dataclass(frozen=True)
class RunData:
    """One row for each pass of the scan loop. A reading that failed is NaN, so that it is drawn as a gap."""

    path: Path
    manifest: Manifest
    summary: Summary
    time_s: Floats
    current_a: Floats
    set_current_a: Floats
    cell_v: Floats
    temp_c: Floats
    bleed: Flags
    limit: list[str]
    events: list[tuple[float | None, Line]]
    steps: list[Step]
    fault: str
    fault_s: float | None
    suspects: dict[int, str]
    warnings: list[str]


def read_summary(run: Run) -> Summary:
    """How a run ended. A summary that cannot be read is a warning, since the scans are still worth seeing."""
    try:
        return check(run.summary() or {}, Summary, str(run.path / SUMMARY))
    except InputError as error:
        run.warnings.append(str(error))
        return Summary(outcome="unknown", reason=f"{SUMMARY} cannot be read")


def read_run(path: Path) -> RunData:
    """Read a whole run."""
    run = Run(path)
    summary, cells = read_summary(run), run.manifest.settings.cells
    numbers, bleed, limit = _read_scans(run)
    events, faults, steps = _read_events(run)
    suspects = {outlier.cell: outlier.why for outlier in summary.details.outliers}
    suspects |= {cell: str(fault.get("message")) for fault in reversed(faults) if (cell := blamed_cell(fault))}
    if failed := int(np.isnan(numbers[:, 3]).sum()):
        run.warnings.append(f"{failed:,} scan{'s' * (failed > 1)} failed or went missing, and show as gaps")
    return RunData(
        run.path,
        run.manifest,
        summary,
        numbers[:, 0],
        numbers[:, 1],
        numbers[:, 2],
        numbers[:, 3 : 3 + cells],
        numbers[:, 3 + cells :],
        bleed,
        limit,
        events,
        steps,
        str(faults[0].get("name")) if faults else "",
        _time_s(faults[0]) if faults else None,
        {cell: why for cell, why in suspects.items() if 1 <= cell <= cells},
        run.warnings,
    )


def _read_scans(run: Run) -> tuple[Floats, Flags, list[str]]:
    settings = run.manifest.settings
    blank = np.full(settings.cells + len(settings.sensor_cells), math.nan)
    numbers, bleed, limit, last_s = array("d"), bytearray(), [], math.inf

    def add(scalars: tuple[float, float, float], readings: Floats, flags: Flags, binding: str) -> None:
        numbers.extend(scalars)
        numbers.frombytes(readings.tobytes())
        bleed.extend(flags.tobytes())
        limit.append(binding)

    for row in run.rows():
        time_s, scan, demand = row.time_s, row.reading.scan, row.demand
        if not math.isfinite(time_s):
            continue
        if time_s - last_s > _GAP_S:
            add((last_s + settings.timing.scan_s, math.nan, math.nan), blank, np.zeros_like(demand.bleed), "unknown")
        readings = np.concatenate([scan.cell_v, scan.temp_c]) if scan else blank
        add(
            (time_s, row.current_a if row.reading.supply else math.nan, demand.current_a),
            readings,
            demand.bleed,
            demand.limit,
        )
        last_s = time_s
    table = np.frombuffer(numbers).reshape(-1, 3 + len(blank))
    # A broken thermistor is logged as an infinity.
    table[np.isinf(table)] = math.nan
    if np.isnan(table[:, 3]).all():
        raise InputError(f"{run.path / SCANS}: there is no good scan in it")
    return table, np.frombuffer(bleed, dtype=bool).reshape(-1, settings.cells), limit


def _read_events(run: Run) -> tuple[list[tuple[float | None, Line]], list[dict[str, Any]], list[Step]]:
    lines, faults, steps = [], [], []
    try:
        for event in run.events():
            if line := event_line(event):
                lines.append((_time_s(event), line))
            if event["event"] == "fault":
                faults.append(event)
            elif event["event"] == "step":
                with suppress(ValidationError):
                    steps.append(Step.model_validate(event))
    except InputError as error:
        run.warnings.append(str(error))
    return lines, faults, steps


def _time_s(event: dict[str, Any]) -> float | None:
    time_s = event.get("time_s")
    return time_s if isinstance(time_s, float | int) and math.isfinite(time_s) else None
