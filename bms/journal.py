"""Lines for the user that keep their priority when they go to systemd's journal."""

import os
import sys
from contextlib import suppress
from typing import TextIO

ERROR, WARNING, INFO = 3, 4, 6


def is_journal(stream: TextIO) -> bool:
    """Whether systemd has connected this stream to the journal."""
    with suppress(OSError, ValueError):
        info = os.fstat(stream.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{info.st_dev}:{info.st_ino}"
    return False


def say(text: str, priority: int, stream: TextIO | None = None) -> None:
    """Print, on standard output by default. The journal reads a priority from the start of each line."""
    stream = stream or sys.stdout
    prefix = f"<{priority}>" if is_journal(stream) else ""
    print("\n".join(prefix + line for line in text.split("\n")), file=stream)
