"""`bms cell from-pybamm`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.bench_options import check_range
from bms.cli.common import JsonFlag, print_json, progress, require_extra
from bms.errors import InputError

# Room for a thermistor that reads a kelvin warm.
MARGIN_MV = 5.0
# The worst cell of a well-used pack.
RESISTANCE_FACTOR = 1.25
_POOR_FIT_MV = 40.0
_LEAST_USEFUL_C_RATE, _LARGEST_C_RATE = 0.0499, 10


def command(
    source: Annotated[str, typer.Argument(metavar="SET|BPX_FILE", help="Such as OKane2022, or a BPX file in JSON.")],
    out: Annotated[Path, typer.Option(metavar="CELL", help="The cell file to write.")],
    capacity: Annotated[
        float | None, typer.Option(metavar="AH", help="Scale the cell to this.", show_default="its own")
    ] = None,
    max_charge_a: Annotated[
        float | None, typer.Option(metavar="AMPS", help="The largest charge current.", show_default="1C")
    ] = None,
    margin_mv: Annotated[float, typer.Option(metavar="MV", help="Keep the anode this far above plating.")] = MARGIN_MV,
    resistance_factor: Annotated[
        float, typer.Option(metavar="K", help="Even in a cell with K times the resistance, as an aged one has.")
    ] = RESISTANCE_FACTOR,
    as_json: JsonFlag = False,
) -> None:
    """Fit a cell file to an electrochemical model, with the currents at which it does not plate."""
    from bms.bench.plant import parameter_set
    from bms.files.cells import check_replaceable
    from bms.files.stored import check, save_json
    from bms.lab import cell_report
    from models.cell import MAX_CAPACITY_AH, CellModel

    check_range("--capacity", capacity, 0.05, MAX_CAPACITY_AH)
    check_range("--margin-mv", margin_mv, 0, 50)
    check_range("--resistance-factor", resistance_factor, 1, 5)
    check_replaceable(out)
    require_extra("physics")
    from models.physics.circuit import fit_circuit
    from models.physics.plating import plating_table

    design = parameter_set(source.removeprefix("pybamm:"))
    capacity_ah = capacity or float(f"{design.rest.capacity_ah:.4g}")
    check_range("--max-charge-a", max_charge_a, capacity_ah / 20, _LARGEST_C_RATE * capacity_ah)
    largest_a = max_charge_a or capacity_ah
    with progress("Fitting") as show:
        show(0.0, "the currents that do not plate")
        table = plating_table(design, largest_a / capacity_ah, margin_mv / 1000, resistance_factor)
        if table.at(0.5, 25.0) < _LEAST_USEFUL_C_RATE:
            raise InputError(f"{design.name}: half full at 25 °C, its anode is under {margin_mv:g} mV even at C/20")
        show(0.5, "the circuit")
        try:
            cell, rmse_mv = fit_circuit(design, capacity_ah, largest_a, table)
        except ValueError as error:
            reason = error.errors()[0]["msg"] if hasattr(error, "errors") else error
            raise InputError(f"{design.name} does not give a usable cell: {reason}") from error
    origin = (
        f"Fitted to PyBaMM's SPMe with {design.name}, scaled to {capacity_ah:g} Ah, within {rmse_mv:.1f} mV RMS on "
        f"charge. It is not a measurement. The table keeps the anode {margin_mv:g} mV above plating in a cell with "
        f"{resistance_factor:g} times the resistance. The cooling is assumed."
    )
    cell = check(cell.model_dump() | {"source": origin}, CellModel, design.name)
    save_json(out, cell)
    if rmse_mv > _POOR_FIT_MV:
        print(f"warning: our circuit follows this cell only to {rmse_mv:.0f} mV RMS", file=sys.stderr)
    if as_json:
        print_json({"out": str(out), "rmse_mv": round(rmse_mv, 2), **cell_report.figures(cell)})
    else:
        print(f"{cell_report.describe(cell)}\nWrote {out}.")
