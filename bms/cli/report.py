"""`bms report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import JsonFlag, print_json
from bms.cli.outputs import check_file, check_folder
from bms.errors import InputError
from bms.files.text import printable


def command(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="A run directory; several are overlaid.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page. By default it goes in RUN, or here if it cannot."),
    ] = None,
    png: Annotated[Path | None, typer.Option(metavar="DIR", help="Also save each plot here.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write one self-contained HTML page about a charge."""
    from bms.files.text import write_output
    from bms.report.data import read_run
    from bms.report.page import MAX_RUNS, page, pictures

    if len(runs) > MAX_RUNS:
        raise InputError(f"at most {MAX_RUNS} runs can be overlaid, and {len(runs)} were named")
    # This also keeps a slip of the hand from writing over a run's own files.
    if out and (out.resolve().suffix.lower() not in (".html", ".htm") or out.is_dir()):
        raise InputError(f"--out: expected a file name ending in .html, found {out}; pictures go to --png DIR")
    if png and (png.suffix.lower() == ".png" or png.is_file()):
        raise InputError(f"--png: expected a folder, since there are several pictures; found {png}")
    if png:
        check_folder(png)
    recorded = [read_run(run) for run in runs]
    target = out or _default_page(runs)
    try:
        check_file(target)
        write_output(target, page(recorded))
    except InputError as error:
        raise InputError(f"{error}; choose another place with --out") from error
    saved = []
    for name, content in pictures(recorded) if png else ():
        saved.append(Path(png or "") / name)
        write_output(saved[-1], content)
    warnings = [f"{run.path}: {warning}" for run in recorded for warning in run.warnings]
    for warning in warnings:
        print(f"Warning: {printable(warning)}", file=sys.stderr)
    if as_json:
        print_json({"report": str(target), "pictures": [str(path) for path in saved], "warnings": warnings})
    else:
        print(f"Report: {target}" + (f"\nPictures: {len(saved)} in {png}" if png else ""))


def _default_page(runs: list[Path]) -> Path:
    if len(runs) > 1:
        return Path("report.html")
    try:
        check_file(runs[0] / "report.html")
    except InputError:
        # An operator may only read the service's runs.
        return Path(f"report-{runs[0].resolve().name}.html")
    return runs[0] / "report.html"
