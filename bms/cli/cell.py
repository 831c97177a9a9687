"""`bms cell`: make, show and export cell files."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from bms.cli import cell_from_pybamm
from bms.cli.common import JsonFlag, print_json, require_extra

command = typer.Typer(no_args_is_help=True, help="Describe a cell from its data sheet, show its file, or export it.")

CellArgument = Annotated[str, typer.Argument(metavar="CELL", help="A cell file, or a shipped cell's name.")]


class ChemistryName(StrEnum):
    """The chemistries that have a typical curve."""

    NMC = "nmc"
    NCA = "nca"
    LCO = "lco"
    LFP = "lfp"
    LTO = "lto"
    SODIUM = "sodium"


class Simulator(StrEnum):
    """What a cell can be exported to."""

    PYBAMM = "pybamm"
    THEVENIN = "thevenin"


def _figure(metavar: str, text: str, default: str = "typical") -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=default, rich_help_panel="Other figures")


@command.command()
def new(
    chemistry: Annotated[ChemistryName, typer.Option(case_sensitive=False, help="It sets the curve and defaults.")],
    capacity: Annotated[float, typer.Option(metavar="AH", help="One cell's rated capacity.")],
    max_charge_a: Annotated[float, typer.Option(metavar="AMPS", help="Its largest charge current, at 25 °C.")],
    out: Annotated[Path, typer.Option(metavar="CELL", help="The cell file to write.")],
    name: Annotated[str | None, typer.Option(help="The cell's name.", show_default="that of --out")] = None,
    full_v: Annotated[float | None, _figure("V", "Charging voltage. Needed for lto and sodium.")] = None,
    cutoff_v: Annotated[float | None, _figure("V", "Protection trips here.", "0.05 V above full")] = None,
    nominal_v: Annotated[float | None, _figure("V", "Voltage at rest when half full.")] = None,
    empty_v: Annotated[float | None, _figure("V", "A discharge ends here.")] = None,
    low_cutoff_v: Annotated[float | None, _figure("V", "Protection trips here in a discharge.")] = None,
    precharge_v: Annotated[float | None, _figure("V", "Under this, charge at 0.1C at most.")] = None,
    undervoltage_v: Annotated[float | None, _figure("V", "Under this, do not charge.")] = None,
    end_current_a: Annotated[float | None, _figure("AMPS", "A charge ends at this current.", "0.05C")] = None,
    max_discharge_a: Annotated[float | None, _figure("AMPS", "Largest discharge current.", "1C")] = None,
    min_temp: Annotated[float | None, _figure("C", "Lowest charging temperature.", "0")] = None,
    max_temp: Annotated[float | None, _figure("C", "Highest charging temperature.", "45")] = None,
    charge_limit: Annotated[
        list[str] | None,
        _figure("TEXT", 'Such as "0.2C at 0 to 15" or "1A above 80%"; may be repeated.', "cautious under 20 °C"),
    ] = None,
    resistance_mohm: Annotated[float | None, _figure("MOHM", "DC resistance over 10 s, not that at 1 kHz.")] = None,
    mass_g: Annotated[float | None, _figure("GRAMS", "It sets the heat capacity.")] = None,
    cooling_w_per_k: Annotated[float | None, _figure("W/K", "Cooling.", "still air, inside a pack")] = None,
    json: JsonFlag = False,
) -> None:
    """Write a cell file from a data sheet."""
    from bms.files.cells import check_replaceable
    from bms.files.stored import save_json
    from bms.files.text import printable
    from bms.lab import cell_report
    from bms.lab.cell_datasheet import cell_from_figures

    figures = {
        "chemistry": chemistry.value,
        "capacity_ah": capacity,
        "max_charge_a": max_charge_a,
        "name": name or printable(out.stem[:100]) or None,
        "full_v": full_v,
        "cutoff_v": cutoff_v,
        "nominal_v": nominal_v,
        "empty_v": empty_v,
        "low_cutoff_v": low_cutoff_v,
        "precharge_v": precharge_v,
        "undervoltage_v": undervoltage_v,
        "end_current_a": end_current_a,
        "max_discharge_a": max_discharge_a,
        "cold_c": min_temp,
        "cutoff_c": max_temp,
        "resistance_mohm": resistance_mohm,
        "mass_g": mass_g,
        "cooling_w_per_k": cooling_w_per_k,
    }
    cell = cell_from_figures(figures, charge_limit or ())
    check_replaceable(out)
    save_json(out, cell)
    if json:
        print_json({"out": str(out), **cell_report.figures(cell)})
    else:
        print(f"{cell_report.describe(cell)}\nWrote {out}. Check these limits against the data sheet.")


@command.command()
def show(cell: CellArgument, json: JsonFlag = False) -> None:
    """Show a cell's limits, curve and charge currents."""
    from bms.files.cells import load_cell
    from bms.lab import cell_report

    model = load_cell(cell)
    if json:
        print_json(cell_report.figures(model))
    else:
        print(cell_report.describe(model))


@command.command()
def export(
    cell: CellArgument,
    to: Annotated[Simulator, typer.Option(case_sensitive=False, help="PyBaMM's Thevenin model, or NREL's thevenin.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="JSON for PyBaMM, or a .yaml file for thevenin.")],
    json: JsonFlag = False,
) -> None:
    """Write a cell's model for another simulator."""
    from bms.files.cells import load_cell
    from bms.lab.cell_export import export_cell

    model = load_cell(cell)
    if to is Simulator.PYBAMM:
        require_extra("physics")
    loader, warnings = export_cell(model, to.value, out)
    if json:
        print_json({"out": str(out), "to": to.value, "python": loader, "warnings": warnings})
    else:
        print(f"Wrote {out}. A discharge is positive there. To load it:\n\n{loader}")
        for warning in warnings:
            print(f"warning: {warning}", file=sys.stderr)


command.command("from-pybamm")(cell_from_pybamm.command)
