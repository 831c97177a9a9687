"""Small pieces of wording. It imports nothing slow, since a stop waits for that."""

import re
import shlex
from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from bms.files.links import SYSTEM_CONFIGS
from bms.files.text import printable

_BENCH_COMMAND = re.compile(r"\bbms (run|safe-off|ctl (clear|continue|resume|set-soc|status|test-alert|vouch))\b")

Status = Mapping[str, Any]

LIMITS = {
    "strategy": "the strategy's choice; no limit binds",
    "manual": "set by hand; no limit binds",
    "ramp": "the current rises gradually",
    "cell-maximum": "the most that the cell may take",
    "supply-rating": "the most that the supply gives",
    "ceiling": "the highest cell may rise no further",
    "end-point": "the pack is at the chosen voltage",
    "pre-charge": "a cell is nearly empty",
    "hot": "a sensor is near the cut-off",
    "cold": "a sensor is near the cell's cold limit",
    "floor": "the lowest cell may fall no further",
    "load-rating": "the most that the load takes",
    "changeover": "waiting for the other instrument to be off",
    "cell-table": "the most that the cell file allows at this temperature and charge",
    "cell-check": "the pack is being compared with its cell file",
    "rest": "the pack must relax before its state of charge is known",
    "standing-load": "raised to overcome a load on the pack",
    "off": "no current is commanded",
}
OUTCOME_TONES = {"complete": "good", "fault": "bad", "timeout": "warn", "interrupted": "warn"}


class Line(NamedTuple):
    """A line of text. `tone` is "plain", "good", "busy", "warn", "bad" or "stale"."""

    text: str
    tone: str = "plain"


def duration(seconds: float) -> str:
    """Such as 40 s, 12 min, 2 h 05 min or 3 d 4 h."""
    if seconds < 59.5:
        return f"{max(seconds, 0):.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    if hours >= 48:
        return f"{hours // 24} d {hours % 24} h"
    return f"{hours} h {minutes:02} min" if hours and minutes else f"{hours} h" if hours else f"{minutes} min"


def cell_ranges(cells: Iterable[int]) -> str:
    """Such as "cell 3" or "cells 3, 7-9"."""
    numbers = sorted(cells)
    groups = ([cell for _, cell in group] for _, group in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    parts = ", ".join(f"{group[0]}-{group[-1]}" if len(group) > 1 else str(group[0]) for group in groups)
    return f"cell{'s' * (len(numbers) > 1)} {parts}" if numbers else "no cell"


def for_bench(advice: str, config: Path | None) -> str:
    """Add the user's own --config to each command that is advised. Without it, that could reach another bench."""
    if config is None:
        return advice
    return _BENCH_COMMAND.sub(lambda found: f"{found[0]} --config {shlex.quote(str(config))}", advice)


def bench_name(config: Path) -> str:
    """A service's bench goes by its name, and any other by its configuration's path."""
    config = config.absolute()
    return config.stem if config.parent == SYSTEM_CONFIGS else str(config)


def bench_label(bench: Mapping[str, Any]) -> str:
    """Such as "bench1 (real instruments)"."""
    return printable(f"{bench['name']} ({'SIMULATED' if bench['simulated'] else 'real instruments'})")
