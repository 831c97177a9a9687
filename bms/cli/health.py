"""`bms health`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import ConfigOption, JsonFlag, print_json
from bms.cli.outputs import check_file
from bms.errors import InputError, RefusedError

_SIMULATIONS = Path("runs")


def command(
    runs: Annotated[
        list[Path] | None, typer.Argument(metavar="[RUN]...", help="Runs, or folders of them; the bench's by default.")
    ] = None,
    pack: Annotated[str | None, typer.Option(metavar="NAME", help="Another pack than the present one.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the history, as a PNG.")] = None,
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show each cell's capacity and resistance over a pack's runs."""
    from bms.files.text import exists, printable, write_output
    from bms.runs.health import assess, read_history
    from bms.views.health import NOTHING_MEASURED, health_png, health_text

    if plot:
        check_file(plot)
    if missing := [place for place in runs or () if not exists(place)]:
        raise InputError(f"{missing[0]}: expected a run directory, or a folder of them")
    places, configured = (runs, None) if runs else _bench_runs(config)
    history = read_history(places, pack or configured)
    for warning in history.warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)
    if not history.runs:
        of = f" of the pack {history.pack!r}" if history.pack else ""
        raise RefusedError(f"there are no runs{of} in {', '.join(map(str, places))}")
    health = assess(history)
    print_json(health) if as_json else print(health_text(health))
    if plot and not history.measurements:
        raise RefusedError(f"{plot} was not drawn. {NOTHING_MEASURED}")
    if plot:
        write_output(plot, health_png(health))


def _bench_runs(config: Path | None) -> tuple[list[Path], str | None]:
    """The bench's runs and its pack's name; or, with no bench, those that `bms simulate` left here."""
    from bms.files.links import find_config, runs_path, text_setting

    try:
        path = find_config(config, or_simulated=True)
    except InputError:
        if not _SIMULATIONS.is_dir():
            raise
        return [_SIMULATIONS], None
    return [runs_path(path)], text_setting(path, "pack", "name", "pack")
