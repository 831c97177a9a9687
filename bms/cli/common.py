"""Options and output that the commands share."""

import importlib.util
import json
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from bms.errors import RefusedError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="Seed for everything random.")]
CellOption = Annotated[str, typer.Option(metavar="NAME|FILE", help="A shipped cell's name, or a cell model file.")]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run directory.")]
ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", envvar="BMS_CONFIG", help="The bench's configuration; bench.toml by default."
    ),
]

_EXTRAS = {
    "train": ("torch",),
    "lab": ("scipy", "numba", "sklearn", "python_calamine"),
    "physics": ("pybamm", "bpx", "scipy"),
    "dashboard": ("chartkick", "prometheus_client"),
}


def require_extra(extra: str) -> None:
    """Refuse, naming the install line, if an optional set of packages is missing."""
    missing = [name for name in _EXTRAS[extra] if importlib.util.find_spec(name) is None]
    if missing:
        raise RefusedError(f'this needs {", ".join(missing)}. In the bench-bms checkout, run: pip install ".[{extra}]"')


def print_json(result: Mapping[str, object]) -> None:
    """Print one object on standard output."""
    print(json.dumps(result, allow_nan=False))


@contextmanager
def on_interrupt(handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Within the block, Ctrl-C, `kill` and a lost terminal all call `handler`. Under nohup, the last does not."""
    hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]
    before = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM, *hang_up)}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yield `show(fraction, note)`: a bar on a terminal, otherwise a line each tenth. Always on standard error."""
    if not sys.stderr.isatty():
        shown = -1

        def show_line(fraction: float, note: str) -> None:
            nonlocal shown
            if int(fraction * 10) > shown:
                shown = int(fraction * 10)
                # The work is worth finishing even if nobody reads on, as after `2>&1 | head`.
                with suppress(OSError):
                    print(f"{title}: {fraction:4.0%}  {note}", file=sys.stderr)

        yield show_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (TextColumn(title, markup=False), BarColumn(14), TaskProgressColumn())
    note_column = TextColumn("{task.description}", markup=False)
    with Progress(*columns, note_column, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda fraction, note: bar.update(task, completed=fraction, description=note)
