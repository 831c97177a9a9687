"""`bms export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import JsonFlag, RunArgument, print_json, progress
from bms.cli.outputs import check_folder


def command(
    run: RunArgument,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where the files go; RUN/bdf by default.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a run as Battery Data Format files, one a cell."""
    from bms.cycler.bdf import write_bdf
    from bms.runs.export import cell_records
    from bms.runs.reader import Run

    recorded = Run(run)
    series, settings, folder = recorded.series(), recorded.manifest.settings, out or recorded.path / "bdf"
    check_folder(folder)
    files = []
    with progress("Exporting") as show:
        for record in cell_records(series, settings, recorded.events()):
            # The run's name keeps the files of two runs apart in one folder.
            path = folder / f"{recorded.path.resolve().name}__{record.name}.bdf.csv"
            write_bdf(path, record)
            files.append(str(path))
            show(len(files) / settings.cells, record.name)
    for warning in recorded.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        print_json({"files": files, "rows": len(series.time_s), "warnings": recorded.warnings})
    else:
        print(f"Wrote {len(files)} files of {len(series.time_s):,} rows to {folder}")
