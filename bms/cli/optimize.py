"""`bms optimize`: design a multistage charge for a cell."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from bms.cli.common import CellOption, JsonFlag, SeedOption, print_json, progress, require_extra
from bms.cli.outputs import check_file
from bms.files.text import printable


class Method(StrEnum):
    """The design methods, one from each paper."""

    TIME_LOSS = "time-loss"
    CAPACITY_TIME_EFFICIENCY = "capacity-time-efficiency"
    SOC_STAGED = "soc-staged"


def _flag(panel: str, name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_LIMITS, _SEARCH = "Conditions and limits", "Search"
_LOSS, _CAPACITY, _STAGED = (f"Only for {method}" for method in Method)
Number = float | None


def command(
    method: Annotated[
        Method, typer.Argument(metavar="METHOD", help="time-loss, capacity-time-efficiency or soc-staged.")
    ],
    cell: CellOption = "reference",
    out: Annotated[Path | None, typer.Option(metavar="PROFILE", help="Save the profile here, as JSON.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="PNG", help="Where to plot. By default, beside --out.")] = None,
    cv_finish: Annotated[bool, typer.Option("--cv-finish", help="After the stages, charge on until full.")] = False,
    start_soc: Annotated[Number, _flag(_LIMITS, "--start-soc", "0..1", "Where the charge starts: 0.01.")] = None,
    to_soc: Annotated[Number, _flag(_LIMITS, "--to-soc", "0..1", "The SOC to reach: full, 0.8 or 0.7.")] = None,
    ambient: Annotated[Number, _flag(_LIMITS, "--ambient", "C", "The room's temperature: 25.")] = None,
    cutoff: Annotated[
        Number, _flag(_LIMITS, "--cutoff", "VOLTS", "The highest cell voltage: the cell's full one.")
    ] = None,
    max_current: Annotated[Number, _flag(_LIMITS, "--max-current", "AMPS", "Cap the current.")] = None,
    max_rise: Annotated[Number, _flag(_LIMITS, "--max-rise", "K", "Cap the temperature rise.")] = None,
    max_time: Annotated[Number, _flag(_LIMITS, "--max-time", "SECONDS", "Cap the time.")] = None,
    optimiser: Annotated[
        str | None, _flag(_LOSS, "--optimiser", "NAME", "mpso (the default), pso, gwo, mgwo or jellyfish.")
    ] = None,
    time_weight: Annotated[Number, _flag(_LOSS, "--time-weight", "0..1", "Time's weight against loss: 0.5.")] = None,
    weights: Annotated[
        tuple[float, float, float] | None, _flag(_CAPACITY, "--weights", "C T E", "Of the three parts: 1 1 1.")
    ] = None,
    min_time: Annotated[Number, _flag(_CAPACITY, "--min-time", "SECONDS", "The least time: 1800 at 1 C.")] = None,
    min_efficiency: Annotated[Number, _flag(_CAPACITY, "--min-efficiency", "0..1", "The least: 0.9.")] = None,
    time: Annotated[Number, _flag(_STAGED, "--time", "SECONDS", "Pick the least loss within this time.")] = None,
    loss: Annotated[Number, _flag(_STAGED, "--loss", "JOULES", "Pick the least time within this loss.")] = None,
    stages: Annotated[int | None, _flag(_STAGED, "--stages", "N", "By default, the clustering decides.")] = None,
    min_current: Annotated[Number, _flag(_STAGED, "--min-current", "AMPS", "The least current: 0.3 C.")] = None,
    surrogate: Annotated[bool, _flag(_STAGED, "--surrogate", None, "Search through the wavelet network.")] = False,
    population: Annotated[int | None, _flag(_SEARCH, "--population", "N", "By default, the paper's.")] = None,
    iterations: Annotated[int | None, _flag(_SEARCH, "--iterations", "N", "By default, the paper's.")] = None,
    seed: SeedOption = 0,
    as_json: JsonFlag = False,
) -> None:
    """Design a multistage charge, and compare it with CC-CV at equal charge."""
    require_extra("lab")
    from bms.lab import optimize_report, optimize_request

    flags = {
        "--start-soc": start_soc,
        "--to-soc": to_soc,
        "--ambient": ambient,
        "--cutoff": cutoff,
        "--max-current": max_current,
        "--max-rise": max_rise,
        "--max-time": max_time,
        "--optimiser": optimiser,
        "--time-weight": time_weight,
        "--weights": weights,
        "--min-time": min_time,
        "--min-efficiency": min_efficiency,
        "--time": time,
        "--loss": loss,
        "--stages": stages,
        "--min-current": min_current,
        "--surrogate": surrogate or None,
        "--population": population,
        "--iterations": iterations,
    }
    plot = optimize_report.check_outputs(Path(cell), out, plot)
    for path in filter(None, (out, plot)):
        check_file(path)
    with progress("Searching") as show:
        result = optimize_request.optimize(method.value, cell, flags, seed, cv_finish, show)
    optimize_report.save(result, out, plot)
    summary = optimize_report.summary(result, out, plot)
    if as_json:
        print_json(summary)
    else:
        print(optimize_report.as_text(summary))
    for warning in summary["warnings"]:
        typer.echo(f"warning: {printable(warning)}", err=True)
