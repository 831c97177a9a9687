"""Finds the commands that the manual shows, and fills in their placeholders."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}

# Outside a code block, text in backquotes is a command if it starts with one of these and has an argument.
_PROGRAMS = ("bms", "sudo", "make", "python", "pip", "pytest", "kill", "ssh", "systemctl", "journalctl")
_EXAMPLES = {
    "AMPS": "1",
    "CELL": "3",
    "CELLS": "3,5-6",
    "DIR": ".",
    "FILE": "steps.txt",
    "METHOD": "time-loss",
    "NAME": "cccv",
    "RUN": "runs/tuesday",
    "SECONDS": "5",
    "X": "0.5",
}


def blocks(page):
    """The lines of each shell block on a page, without their comments."""
    found = re.findall(r"```sh\n(.*?)```", PAGES[page].read_text(), re.S)
    return [[re.sub(r"\s+#.*", "", line) for line in block.splitlines()] for block in found]


def in_text(page):
    """The commands in a page's sentences and tables. A table headed `bms ctl` has a verb in each row."""
    text = re.sub(r"```.*?```", "", PAGES[page].read_text(), flags=re.S)
    quoted = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", text)]
    found = [span for span in quoted if " " in span and span.split()[0] in _PROGRAMS]
    for table in re.findall(r"(?m)^\| `bms ctl` \|.*\n((?:\|.*\n)+)", text):
        for first_cell in re.findall(r"(?m)^\|([^|]+)", table):
            found += [f"bms ctl {verb}" for verb in re.findall(r"`([^`]+)`", first_cell)]
    return found


def commands(page):
    """Every command on a page."""
    return [*(line for block in blocks(page) for line in block), *in_text(page)]


def first_pages():
    """The README, the pages that its table gives for steps 1 to 3, and the page on protocols."""
    steps = re.findall(r"(?m)^\| [123]\. .*", PAGES["README.md"].read_text())
    assert len(steps) == 3
    return ["README.md", *re.findall(r"\(docs/([\w-]+\.md)", "".join(steps)), "protocols.md"]


def typed(line, **values):
    """The words that a reader types: optional parts are included, and each placeholder gets a value."""
    values = _EXAMPLES | values
    line = re.sub(r"\[([^\]]*)\](?:\.\.\.)?", r"\1", line)
    return shlex.split(re.sub(rf"\b(?:{'|'.join(values)})\b", lambda found: values[found[0]], line))
