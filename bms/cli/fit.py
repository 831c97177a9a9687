"""`bms fit`: one cell model from whatever records there are of the cell."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import JsonFlag, SeedOption, print_json, progress, require_extra


class Method(StrEnum):
    """How the time constants, activations and hysteresis rate are searched."""

    LEAST_SQUARES = "least-squares"
    PSO = "pso"
    BMO = "bmo"
    IBMO = "ibmo"


class OcvForm(StrEnum):
    """The form of the open-circuit voltage."""

    TABLE = "table"
    POLYNOMIAL = "polynomial"


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Testers' exports or run directories.")],
    capacity: Annotated[float, typer.Option(metavar="AH", help="Rated capacity. The fit measures it if it can.")],
    out: Annotated[Path, typer.Option(metavar="CELL", help="The cell model file to write.")],
    max_charge_a: Annotated[
        float | None,
        typer.Option(metavar="AMPS", help="From the data sheet: the governor trusts it.", show_default="0.5C"),
    ] = None,
    datasheet: Annotated[
        str | None, typer.Option(metavar="CELL", help="Keep the limits of this cell file, as from bms cell new.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The cell's name.", show_default="that of --out")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Credit for the data.", show_default="the files' names")
    ] = None,
    ambient: Annotated[
        list[float] | None, typer.Option(metavar="C", help="Test temperature: once for all files, or once for each.")
    ] = None,
    cell_number: Annotated[int | None, typer.Option(min=0, metavar="N", help="Fit one cell of a string.")] = None,
    pairs: Annotated[int, typer.Option(min=1, max=2, help="RC pairs.")] = 2,
    ocv: Annotated[OcvForm, typer.Option(help="A free table, or the seventh-order polynomial.")] = OcvForm.TABLE,
    hysteresis: Annotated[bool, typer.Option(help="Fit it where the records go both ways.")] = True,
    optimiser: Annotated[Method, typer.Option("--optimiser", "--optimizer", help="How to search.")] = (
        Method.LEAST_SQUARES
    ),
    evaluations: Annotated[int, typer.Option(min=12, max=100_000, help="The optimiser's budget.")] = 360,
    seed: SeedOption = 0,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fitted curves (.png).")] = None,
    json: JsonFlag = False,
) -> None:
    """Fit a cell model to measured records, working out what kind of test each one is."""
    require_extra("lab")
    from bms.files.cells import load_cell
    from bms.lab import fit_files, fit_report
    from models.fitting.fit import FitOptions

    options = FitOptions(
        rated_ah=capacity,
        name=out.stem[:100] if name is None else name,
        max_charge_a=max_charge_a,
        pairs=pairs,
        polynomial=ocv is OcvForm.POLYNOMIAL,
        hysteresis=hysteresis,
        optimiser=optimiser.value,
        evaluations=evaluations,
        seed=seed,
        datasheet=load_cell(datasheet) if datasheet else None,
    )
    fit_files.check_plot(plot, [*files, out])
    with progress("Fitting") as show:
        fit = fit_files.fit_files(files, options, out, source, ambient or [], cell_number, show)
    if plot:
        fit_report.draw(fit.model, plot)
    if json:
        print_json({"out": str(out), "optimiser": optimiser.value, **fit_report.figures(fit)})
    else:
        print(f"{fit_report.describe(fit)}\nWrote {out}. Check it on a record that it has not seen, with bms validate.")
