"""Runs one hook within its time limit. It is a process of its own, so that the daemon never has to wait for a hook.

Usage: hook_runner.py TITLE TIMEOUT_S FAILURE_FILE PROGRAM [ARGUMENT...]. The hook inherits the standard input and the
environment. What went wrong is printed, or an empty line. Only the standard library is used, for a quick start.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

_TAIL_BYTES = 200


def _pass_on(output: IO[bytes], tail: bytearray) -> None:
    while chunk := os.read(output.fileno(), 4096):
        tail[:] = (tail + chunk)[-_TAIL_BYTES:]
        with suppress(OSError):
            os.write(2, chunk)


def _run(command: list[str], timeout_s: float) -> str:
    try:
        hook = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, process_group=0)
    except OSError as error:
        return f"could not be run: {error}"
    tail = bytearray()
    copier = threading.Thread(target=_pass_on, args=(hook.stdout, tail), daemon=True)
    copier.start()
    try:
        problem = f"exited with {hook.returncode}" if hook.wait(timeout_s) else ""
    except subprocess.TimeoutExpired:
        with suppress(ProcessLookupError):
            os.killpg(hook.pid, signal.SIGKILL)
        problem = f"was killed after {timeout_s:g} s"
    # A child that the hook left in the background may hold the pipe open.
    copier.join(0.5)
    last_line = tail.decode(errors="replace").strip().rpartition("\n")[2]
    return f"{problem}: {last_line}" if problem and last_line else problem


def main(title: str, timeout_s: str, failure_file: str, *command: str) -> None:
    """A failure is also saved, since the daemon that asked for the hook may have gone."""
    problem = _run(list(command), float(timeout_s))
    message = problem and f"{title} {problem}"
    with suppress(OSError):
        os.write(1, f"{message}\n".encode(errors="replace"))
    if problem:
        with suppress(OSError):
            draft = Path(f"{failure_file}.{os.getpid()}")
            draft.write_text(json.dumps({"format_version": 1, "message": message, "unix_s": round(time.time(), 3)}))
            draft.replace(failure_file)


if __name__ == "__main__":
    main(*sys.argv[1:])
