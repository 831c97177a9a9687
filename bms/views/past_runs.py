"""The runs of one bench, their reports, and what they show of the pack's health."""

import base64
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from bms.errors import InputError
from bms.files.text import printable
from bms.report.data import read_run, read_summary
from bms.report.page import local_time, page
from bms.runs.health import assess, read_history
from bms.runs.manifest import EVENTS, MANIFEST, SCANS, SUMMARY
from bms.runs.reader import Run
from bms.views.health import health_png, health_verdicts
from bms.wording.phrases import duration

MAX_LISTED = 200


class Health(NamedTuple):
    """The pack's health. `picture` is a data URL, and empty until a run has measured the cells."""

    verdicts: list[str]
    picture: str


class PastRuns:
    """A run is known by its path under `runs_dir`. A name is only ever looked up, never joined to a path."""

    def __init__(self, runs_dir: Path) -> None:
        self._runs_dir = runs_dir
        self._drawing = threading.Lock()

    def listing(self, under_way: str | None) -> dict[str, Any]:
        """The newest runs. `under_way` is the directory of the charge in progress."""
        try:
            folders, problem = self._folders(), ""
        except OSError as error:
            folders, problem = {}, printable(f"cannot read {self._runs_dir}: {error.strerror}")
        runs = []
        for name in sorted(folders, key=lambda name: folders[name].name, reverse=True)[:MAX_LISTED]:
            row = {"name": name, **_describe(folders[name], _fingerprint(folders[name], MANIFEST, SUMMARY))}
            if under_way and Path(under_way).name == folders[name].name:
                row |= {"outcome": "under way", "reason": "", "tone": "busy"}
            runs.append(row)
        runs.sort(key=lambda row: row["started_unix_s"], reverse=True)
        return {"runs": runs, "unlisted": len(folders) - len(runs), "problem": problem}

    def report(self, name: str) -> bytes | None:
        """A run's page, or None if there is no such run. Raises `InputError` for one that cannot be read."""
        try:
            folder = self._folders().get(name)
        except OSError:
            return None
        # One at a time: a long run takes memory, and matplotlib is not safe between threads.
        with self._drawing:
            return _report(folder, _fingerprint(folder, SCANS, EVENTS, SUMMARY)) if folder else None

    def health(self, pack: str | None) -> Health:
        """The result of `bms health`. That reads every run, so it is cached until another one ends."""
        try:
            ended = tuple(_fingerprint(folder, SUMMARY) for folder in self._folders().values())
            with self._drawing:
                return _health(self._runs_dir, pack, ended)
        except (InputError, OSError) as error:
            return Health([printable(f"The runs cannot be read: {error}")], "")

    def _folders(self) -> dict[str, Path]:
        # `bms run --simulate --config` keeps its runs apart from the real bench's.
        parents = [parent for parent in (self._runs_dir, self._runs_dir / "simulated") if parent.exists()]
        found = (
            folder for parent in parents for folder in parent.iterdir() if _fingerprint(folder, MANIFEST) != (None,)
        )
        return {printable(folder.relative_to(self._runs_dir)): folder for folder in found}


def _fingerprint(folder: Path, *names: str) -> tuple[object, ...]:
    """A value that changes whenever one of these files does. None stands for a file that cannot be seen."""
    stamps: list[object] = []
    for name in names:
        try:
            info = (folder / name).stat()
            stamps.append((info.st_size, info.st_mtime_ns))
        except OSError:
            stamps.append(None)
    return tuple(stamps)


@lru_cache(maxsize=2 * MAX_LISTED)
def _describe(folder: Path, _version: object) -> dict[str, Any]:
    try:
        run = Run(folder)
    except InputError as error:
        return {"started_unix_s": 0, "outcome": "unreadable", "reason": printable(error), "tone": "warn"}
    manifest, summary = run.manifest, read_summary(run)
    texts = {
        "started": local_time(manifest.started_unix_s),
        "pack": manifest.pack,
        "strategy": manifest.plan.strategy,
        "note": manifest.plan.note,
        "outcome": summary.outcome,
        "reason": summary.reason,
        "totals": f"{summary.charge_ah or 0:.3f} Ah in {duration(summary.duration_s)}" if summary.duration_s else "",
    }
    plain = {key: printable(text) for key, text in texts.items()}
    return {**plain, "started_unix_s": manifest.started_unix_s, "simulated": manifest.simulated, "tone": summary.tone}


@lru_cache(maxsize=4)
def _report(folder: Path, _version: object) -> bytes:
    return page([read_run(folder)]).encode()


@lru_cache(maxsize=1)
def _health(runs_dir: Path, pack: str | None, _version: object) -> Health:
    health = assess(read_history([runs_dir], pack))
    picture = f"data:image/png;base64,{base64.b64encode(health_png(health)).decode()}" if health["measurements"] else ""
    return Health(health_verdicts(health), picture)
