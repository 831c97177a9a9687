"""All of the daemon's disk writes, in a task of their own, so that a bad disk never delays a scan."""

import errno
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bms.files.text import replace_file
from bms.runtime import Runtime

STALLED_S = 5.0
MAX_BACKLOG_BYTES = 8_000_000
_SYNC_S = 10.0
_ROTATED_KEPT = 3


class Rotation(NamedTuple):
    """Start a new file, with this header, once the old has reached `max_bytes`."""

    max_bytes: int
    header: bytes = b""


class Disk:
    """The file operations themselves. They raise `OSError`."""

    def __init__(self) -> None:
        self._sound: set[Path] = set()

    def append(self, path: Path, data: bytearray, rotation: Rotation | None) -> None:
        """Write `data`, removing from it whatever has gone out, so that a retry repeats nothing."""
        if path not in self._sound:
            path.parent.mkdir(parents=True, exist_ok=True)
        if rotation and path.exists() and path.stat().st_size >= rotation.max_bytes:
            names = [path, *(path.with_name(f"{path.name}.{age + 1}") for age in range(_ROTATED_KEPT))]
            for newer, older in zip(names[-2::-1], names[:0:-1], strict=True):
                if newer.exists():
                    newer.replace(older)
        self._sound.discard(path)
        handle = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        try:
            if rotation and os.fstat(handle).st_size == 0:
                os.write(handle, rotation.header)
            while data:
                del data[: os.write(handle, data)]
            self._sound.add(path)
        finally:
            os.close(handle)

    def sync(self, path: Path) -> None:
        """Force what was appended to the disk, unless the file has been taken away."""
        with suppress(FileNotFoundError), path.open("rb") as file:
            os.fsync(file.fileno())

    def replace(self, path: Path, data: bytes) -> None:
        """Replace a whole file atomically."""
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, data)

    def overwrite(self, path: Path, data: bytes) -> None:
        """Write text into the blocks that its file has already. This needs no free space, and is not atomic."""
        with path.open("r+b") as file:
            file.write(data.ljust(os.fstat(file.fileno()).st_size))
            file.flush()
            os.fsync(file.fileno())


class Spool:
    """Keeps what could not be written and tries again, up to `MAX_BACKLOG_BYTES`; `dropped` counts lines beyond."""

    def __init__(self, runtime: Runtime, disk: Disk) -> None:
        self.dropped = 0
        self._runtime, self._disk = runtime, disk
        self._wakeup = runtime.wakeup()
        self._lock = threading.Lock()
        self._appends: list[tuple[Path, bytes, Rotation | None]] = []
        self._replacements: dict[Path, tuple[bytes, bool]] = {}
        self._unwritten: dict[Path, tuple[bytearray, Rotation | None]] = {}
        self._queued_bytes = self._unwritten_bytes = 0
        self._busy_since_s: float | None = None
        self._error = ""
        self._unsynced: set[Path] = set()
        self._synced_s = time.monotonic()  # Real time, so that a fast simulation does not wait on the disk.
        self._closing = self._closed = False
        runtime.spawn("disk", self._work)

    def append(self, path: Path, line: bytes, rotation: Rotation | None = None, *, vital: bool = False) -> bool:
        """Queue a line, and say whether it fitted. Vital lines have room kept when scans have filled the backlog."""
        with self._lock:
            if self._queued_bytes + self._unwritten_bytes > MAX_BACKLOG_BYTES * (1.25 if vital else 1):
                self.dropped += 1
                return False
            self._appends.append((path, line, rotation))
            self._queued_bytes += len(line)
        self._wakeup.set()
        return True

    def replace(self, path: Path, data: bytes, *, vital: bool = False) -> None:
        """Queue a whole file; a newer content takes the place of one not yet written.

        On a full disk a vital file is written in place: it is better torn than left as it was.
        """
        with self._lock:
            self._replacements[path] = data, vital
        self._wakeup.set()

    def problem(self) -> str:
        """Why writes are not reaching the disk, or nothing if they are."""
        since_s = self._busy_since_s
        if since_s is not None and (busy_s := self._runtime.now_s() - since_s) > STALLED_S:
            return f"the disk has not answered for {busy_s:.0f} s"
        return self._error

    def close(self, timeout_s: float) -> bool:
        """Wait a limited time for everything to be written. Returns whether it was."""
        deadline_s = self._runtime.now_s() + timeout_s
        self._closing = True
        self._wakeup.set()
        while not (written := self._is_written()) and self._runtime.now_s() < deadline_s:
            self._runtime.sleep(0.02)
        self._closed = True
        self._wakeup.set()
        return written

    def _is_written(self) -> bool:
        with self._lock:
            waiting = self._appends or self._replacements or self._unwritten or self._unsynced
            return not waiting and self._busy_since_s is None

    def _work(self) -> None:
        while not self._closed:
            # In a run each scan wakes this task, so a shorter wait for the sync would only wake it twice as often.
            self._wakeup.wait(1.0 if self._error else 2.0 if self._unsynced else 60.0)
            with self._lock:
                self._busy_since_s = self._runtime.now_s()
                appends, self._appends = self._appends, []
                replacements, self._replacements = self._replacements, {}
                self._unwritten_bytes += self._queued_bytes
                self._queued_bytes = 0
            for path, line, rotation in appends:
                self._unwritten.setdefault(path, (bytearray(), rotation))[0].extend(line)
            unwritten, unsynced = self._write(replacements), self._sync()
            self._error = unwritten or unsynced
            self._unwritten_bytes = sum(len(data) for data, _ in self._unwritten.values()) if unwritten else 0
            self._busy_since_s = None

    def _write(self, replacements: dict[Path, tuple[bytes, bool]]) -> str:
        problem = ""
        for path, (content, vital) in replacements.items():
            try:
                self._disk.replace(path, content)
            except OSError as error:
                problem = f"cannot write {path}: {error.strerror}"
                with self._lock:
                    self._replacements.setdefault(path, (content, vital))
                if vital and error.errno in (errno.ENOSPC, errno.EDQUOT):
                    with suppress(OSError):
                        self._disk.overwrite(path, content)
        for path, (data, rotation) in list(self._unwritten.items()):
            try:
                self._disk.append(path, data, rotation)
                self._unsynced.add(path)
                del self._unwritten[path]
            except OSError as error:
                problem = f"cannot write {path}: {error.strerror}"
        return problem

    def _sync(self) -> str:
        problem = ""
        if self._closing or time.monotonic() - self._synced_s >= _SYNC_S:
            for path in list(self._unsynced):
                try:
                    self._disk.sync(path)
                    self._unsynced.discard(path)
                except OSError as error:
                    problem = f"cannot write {path}: {error.strerror}"
            if not problem:
                self._synced_s = time.monotonic()
        return problem
