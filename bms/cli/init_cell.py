"""Finding out, for `bms init`, which cell the pack is made of."""

import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import typer

from bms.errors import InputError
from bms.files.cells import load_cell, shipped_cells
from bms.files.links import SYSTEM_CONFIGS
from bms.files.stored import dump_json
from bms.files.text import exists
from bms.lab.cell_datasheet import cell_from_figures
from bms.lab.cell_report import describe
from models.cell import CellModel
from models.chemistries import TYPICAL

_FLAG_WORDS = {"--capacity": "the capacity", "--max-charge-a": "the current", "--full-v": "the voltage"}


@dataclass(frozen=True)
class CellChoice:
    """The configuration's `pack.cell` and `pack.parallel`, and the cell file to write if one was described."""

    name: str | None = None
    parallel: int | None = None
    new_files: dict[Path, str] = field(default_factory=dict)


def choose_cell(config: Path, named: str | None, parallel: int | None) -> CellChoice:
    """Take the cell from `--cell`, or else ask for it at a terminal."""
    if named is not None:
        _check_group(load_cell(named), parallel or 1)
        return CellChoice(_seen_from(config, named), parallel)
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        return CellChoice(parallel=parallel)
    print(f"Which cell is in the pack? To describe it from its data sheet, give its chemistry: {', '.join(TYPICAL)}.")
    print(f"Or give a cell file, or one of: {', '.join(shipped_cells())}. Press Enter to decide later.")
    while answer := typer.prompt("Cell", default="", show_default=False).strip():
        try:
            return _ask_about(config, answer, parallel)
        except InputError as error:
            print(re.sub(r"--[\w-]+", lambda flag: _FLAG_WORDS.get(flag[0], flag[0]), str(error)))
    return CellChoice(parallel=parallel)


def _ask_about(config: Path, answer: str, parallel: int | None) -> CellChoice:
    chemistry = next((key for key, each in TYPICAL.items() if answer.lower() in (key, each.label.lower())), None)
    new_files = {}
    if chemistry is None:
        answer = os.path.expanduser(answer.strip("'\""))  # noqa: PTH111 - a shipped cell's name is no path
        cell, name = load_cell(answer), _seen_from(config, answer)
    else:
        file = config.with_name(f"{config.stem}-cell.json")
        if exists(file):
            raise InputError(f"{file} exists already: give that file, or remove it")
        typical = TYPICAL[chemistry]
        figures = {
            "chemistry": chemistry,
            "capacity_ah": typer.prompt("Capacity of one cell, in Ah", type=float),
            "max_charge_a": typer.prompt("Its largest charge current, in A", type=float),
            "full_v": typer.prompt(
                "Its charging voltage", None if typical.needs_full_v else typical.full_v, type=float
            ),
        }
        cell, name = cell_from_figures(figures), file.name
        new_files[file] = dump_json(cell)
    parallel = parallel or typer.prompt("Cells in each parallel group", 1, type=int)
    _check_group(cell, parallel)
    print(describe(cell))
    return CellChoice(name, parallel, new_files)


def _check_group(cell: CellModel, parallel: int) -> None:
    try:
        cell.in_parallel(parallel)
    except ValueError as error:
        raise InputError(f"cells in parallel: {error}") from error


def _seen_from(config: Path, cell: str) -> str:
    """The cell's path as the configuration must give it, since its paths start from its own folder."""
    if cell.lower() in shipped_cells():
        return cell.lower()
    path, folder = Path(cell).absolute(), config.absolute().parent
    beside = path.parent == folder and folder != SYSTEM_CONFIGS and path.name.lower() not in shipped_cells()
    return path.name if beside else str(path)
