"""The checks, reading and writing around a fit."""

import sys
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from bms.cycler import ReadOptions, read_record
from bms.errors import InputError
from bms.files.cells import check_replaceable, is_cell_model
from bms.files.stored import save_json
from bms.files.text import printable
from models.cell import MAX_CAPACITY_AH
from models.fitting.fit import Fit, FitOptions, Progress, fit_cell
from models.fitting.trace import UnusableError
from models.record import Record

AMBIENT_C = (-50.0, 100.0)
MAX_FILES = 100
MAX_ROWS = 5_000_000
_MAX_SOURCE = 4000
_WARNINGS_SHOWN = 3
_SHEET_RATIO = 1.5


def fit_files(
    files: list[Path],
    options: FitOptions,
    out: Path,
    source: str | None,
    ambient_c: list[float],
    cell_number: int | None,
    progress: Progress,
) -> Fit:
    """Read the files, fit, and save the model."""
    _check(files, options, source, ambient_c)
    check_replaceable(out)
    records: list[Record] = []
    for file in files:
        progress(0.0, f"reading {file.name}")
        records.append(read(file, cell_number))
        if sum(len(record.time_s) for record in records) > MAX_ROWS:
            raise InputError(f"{file}: the files come to more than the limit of {MAX_ROWS:,} rows")
    try:
        fit = fit_cell(records, options, ambient_c * (len(files) if len(ambient_c) == 1 else 1), progress)
    except UnusableError as error:
        raise InputError(str(error)) from error
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"the fit gave no usable cell ({reason}): check --capacity and the files' units") from error
    if source is None:
        source = printable(f"Fitted to {'; '.join(record.name for record in records)}.")[:_MAX_SOURCE]
    fit = replace(fit, model=fit.model.model_copy(update={"source": source}))
    save_json(out, fit.model)
    return fit


def read(file: Path, cell_number: int | None) -> Record:
    """Read one record, passing on the reader's warnings."""
    if is_cell_model(file):
        raise InputError(f"{file} is a cell model, where a tester's export or a run directory is expected")
    try:
        imported = read_record(file, ReadOptions(cell_number=cell_number))
    except InputError as error:
        if "--" not in str(error).replace("--cell-number", ""):
            raise
        raise InputError(
            f"{error}\nThat flag belongs to bms import: convert the file with it and --out first"
        ) from error
    for warning in imported.warnings[:_WARNINGS_SHOWN]:
        print(f"warning: {file}: {warning}", file=sys.stderr)
    if (more := len(imported.warnings) - _WARNINGS_SHOWN) > 0:
        print(f"warning: {file}: and {more} more, which bms import lists", file=sys.stderr)
    return replace(imported.record, name=printable(imported.record.name))


def check_number(flag: str, value: float | None, least: float, most: float) -> None:
    """Refuse a value outside its range, or one that is no number."""
    if value is not None and not least <= value <= most:
        raise InputError(f"{flag}: expected {least:g} to {most:g}, found {value:g}")


def check_plot(plot: Path | None, others: list[Path]) -> None:
    """Refuse a plot file that is no PNG, or that would replace one of the other files."""
    if plot and (plot.suffix.lower() != ".png" or plot.resolve() in [other.resolve() for other in others]):
        raise InputError(f"--plot {plot}: expected a name of its own that ends in .png")


def _check(files: list[Path], options: FitOptions, source: str | None, ambient_c: list[float]) -> None:
    if len(files) > MAX_FILES:
        raise InputError(f"{len(files)} files is over the limit of {MAX_FILES}")
    check_number("--capacity (Ah, not mAh)", options.rated_ah, 0.001, MAX_CAPACITY_AH)
    check_number("--max-charge-a", options.max_charge_a, options.rated_ah / 100, 10 * options.rated_ah)
    if options.datasheet and not 1 / _SHEET_RATIO < options.datasheet.capacity_ah / options.rated_ah < _SHEET_RATIO:
        raise InputError(f"--datasheet is of a {options.datasheet.capacity_ah:g} Ah cell, unlike --capacity")
    for value_c in ambient_c:
        check_number("--ambient", value_c, *AMBIENT_C)
    if len(ambient_c) not in (0, 1, len(files)):
        raise InputError(f"--ambient: expected it once, or once for each of the {len(files)} files")
    for flag, text, most in (("--name", options.name, 100), ("--source", source, _MAX_SOURCE)):
        if text is not None and not (0 < len(text) <= most and text.isprintable()):
            raise InputError(f"{flag}: expected 1 to {most} printable characters")
