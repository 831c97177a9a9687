"""Each cell's capacity and resistance over a pack's runs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from bms.errors import InputError
from bms.files.text import exists
from bms.runs.manifest import MANIFEST
from bms.runs.reader import Run
from models.ageing import drifting_cells

MAX_RUNS = 2000
# Less than this is within what warmth, and the place in the pack, do to a sound cell.
_LEAST_CAPACITY_LOSS, _LEAST_RESISTANCE_GAIN = -0.01, 0.1
# Among this many of the last measurements, one is rough if it is this many times less sure than the best.
_RECENT, _ROUGH_FACTOR = 3, 3.0
# Runs of the first release stated no uncertainty for the resistance.
_UNSTATED_RESISTANCE_SD = 0.1

_Figures = list[Annotated[float, Field(gt=0, lt=1e6)]]


class Measured(BaseModel):
    """One measurement of every cell."""

    run: str
    unix_s: float = Field(ge=0, lt=1e11)
    capacity_ah: _Figures
    capacity_sd_ah: _Figures
    resistance_ohm: _Figures
    resistance_sd_ohm: _Figures


class PackHistory(NamedTuple):
    """The measurements of one pack, oldest first. `warnings` names the runs that were left out."""

    pack: str
    simulated: bool
    runs: int
    measurements: list[Measured]
    warnings: list[str]

    def column(self, name: str) -> np.ndarray:
        """One figure, with a row for each measurement and a column for each cell."""
        return np.array([getattr(measured, name) for measured in self.measurements])


def read_history(places: Sequence[Path], pack: str | None = None) -> PackHistory:
    """From run directories, or folders of them. The pack is the newest run's unless named.

    Simulated runs count only where the pack has no real ones, and never together with them.
    """
    runs, warnings = [], []
    for folder in sorted(set(_run_folders(places)), key=lambda folder: folder.name)[-MAX_RUNS:]:
        try:
            runs.append(Run(folder))
        except InputError as error:
            warnings.append(f"left out: {str(error).splitlines()[0]}")
    runs = sorted((run for run in runs if pack in (None, run.manifest.pack)), key=_real_then_newest)
    if not runs:
        return PackHistory(pack or "", False, 0, [], warnings)
    newest = runs[-1]
    own = [run for run in runs if _identity(run) == _identity(newest)]
    if len(own) < len(runs):
        warnings.append(f"left out: {len(runs) - len(own)} runs of another pack, size or kind of bench")
    measurements: list[Measured] = []
    for run in own:
        try:
            measurements += _measurements(run)
        except InputError as error:
            warnings.append(f"left out: {error}")
    return PackHistory(newest.manifest.pack, newest.manifest.simulated, len(own), measurements, warnings)


def assess(history: PackHistory) -> dict[str, Any]:
    """The latest figures of each cell, the cell that limits the pack, and any that age faster than the rest."""
    result: dict[str, Any] = {**history._asdict(), "cells": [], "limiting_cell": None, "ageing": []}
    result["measurements"] = [measured.model_dump() for measured in history.measurements]
    if not history.measurements:
        return result
    latest = _latest_sure(history.measurements).model_dump(exclude={"run", "unix_s"})
    rows = zip(*latest.values(), strict=True)
    result["cells"] = [{"cell": cell, **dict(zip(latest, row, strict=True))} for cell, row in enumerate(rows, 1)]
    result["limiting_cell"] = int(np.argmin(latest["capacity_ah"])) + 1
    for name, unit, least, verb in (
        ("capacity", "ah", _LEAST_CAPACITY_LOSS, "fallen"),
        ("resistance", "ohm", _LEAST_RESISTANCE_GAIN, "risen"),
    ):
        values, sds = history.column(f"{name}_{unit}"), history.column(f"{name}_sd_{unit}")
        for cell, share, sd in drifting_cells(values, sds, least):
            why = f"its {name} has {verb} by {abs(share) * 100:.1f} ± {sd * 100:.1f} % against the pack's median"
            result["ageing"].append({"cell": cell, "figure": name, "change": round(share, 5), "why": why})
    return result


def _latest_sure(measurements: Sequence[Measured]) -> Measured:
    """The latest measurement that is not rough. The half charge that ends a capacity test would hide a good one."""
    recent = measurements[-_RECENT:]
    best_ah = min(sum(measured.capacity_sd_ah) for measured in recent)
    return next(measured for measured in reversed(recent) if sum(measured.capacity_sd_ah) <= _ROUGH_FACTOR * best_ah)


def _run_folders(places: Sequence[Path]) -> Iterator[Path]:
    for place in places:
        if exists(place / MANIFEST):
            yield place.resolve()
        for pattern in (f"*/{MANIFEST}", f"simulated/*/{MANIFEST}"):
            yield from (manifest.parent.resolve() for manifest in place.glob(pattern))


def _real_then_newest(run: Run) -> tuple[bool, float]:
    return not run.manifest.simulated, run.manifest.started_unix_s


def _identity(run: Run) -> tuple[str, int, bool]:
    return run.manifest.pack, run.manifest.settings.cells, run.manifest.simulated


def _measurements(run: Run) -> Iterator[Measured]:
    found = [event for event in run.events() if event["event"] == "measurement"] or _from_adaptive(run)
    for figures in found:
        with suppress(ValidationError, TypeError):
            unix_s = run.manifest.started_unix_s + figures.get("time_s", 0.0)
            measured = Measured.model_validate({**figures, "run": str(run.path), "unix_s": unix_s})
            lengths = {len(values) for _, values in measured if isinstance(values, list)}
            if lengths == {run.manifest.settings.cells}:
                yield measured


def _from_adaptive(run: Run) -> list[dict[str, Any]]:
    """Runs of the first release hold no measurements, but a complete `adaptive` charge has its own estimates."""
    summary = run.summary() or {}
    if run.manifest.format_version == 1 and summary.get("outcome") == "complete":
        with suppress(KeyError, TypeError):
            sds_ohm = [_UNSTATED_RESISTANCE_SD * ohm for ohm in summary["details"]["resistance_ohm"]]
            return [{**summary["details"], "resistance_sd_ohm": sds_ohm, "time_s": summary["duration_s"]}]
    return []
