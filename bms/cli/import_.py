"""`bms import`: read a tester's export, say how it was understood, and write it as Battery Data Format."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bms.cli.common import JsonFlag, print_json
from bms.errors import InputError


def _format_option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    panel = "Settling what the file leaves open"
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **limits)


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Text, a workbook, a .mat file or a run directory.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write Battery Data Format (.bdf.csv).")] = None,
    cell_number: Annotated[int | None, typer.Option(min=0, metavar="N", help="Read one cell of a string.")] = None,
    json: JsonFlag = False,
    time_column: Annotated[str | None, _format_option("COLUMN", "A label, or a number from 1.")] = None,
    voltage_column: Annotated[str | None, _format_option("COLUMN", "The cell's voltage.")] = None,
    current_column: Annotated[str | None, _format_option("COLUMN", "The cell's current.")] = None,
    temp_column: Annotated[str | None, _format_option("COLUMN", "The cell's temperature.")] = None,
    mode_column: Annotated[str | None, _format_option("COLUMN", "Says charge or discharge.")] = None,
    channel: Annotated[
        str | None, _format_option("NAME", "One of the channels or cells whose rows share a table.")
    ] = None,
    time_unit: Annotated[str | None, _format_option("UNIT", "s, ms, us, min, h or d.")] = None,
    voltage_unit: Annotated[str | None, _format_option("UNIT", "V, mV or uV.")] = None,
    current_unit: Annotated[str | None, _format_option("UNIT", "A, mA, uA or nA.")] = None,
    temp_unit: Annotated[str | None, _format_option("UNIT", "C, F or K.")] = None,
    sign: Annotated[str | None, _format_option("WAY", "charge-positive, discharge-positive or from-voltage.")] = None,
    decimal: Annotated[str | None, _format_option("MARK", "point or comma.")] = None,
    date_order: Annotated[str | None, _format_option("ORDER", "dmy, mdy or ymd.")] = None,
    join_restarts: Annotated[bool, _format_option("", "Where time starts again, carry on.", "--join-restarts")] = False,
    encoding: Annotated[str | None, _format_option("NAME", "Such as cp1251 or shift_jis.")] = None,
    sheet: Annotated[str | None, _format_option("NAME", "A workbook's sheet or a MATLAB struct.")] = None,
    header_line: Annotated[int | None, _format_option("N", "Where the table starts.", min=1)] = None,
) -> None:
    """Read a battery tester's export and report what is in it."""
    from bms.cycler import ReadOptions, read_record
    from bms.cycler.bdf import write_bdf

    options = ReadOptions(
        time_column=time_column,
        voltage_column=voltage_column,
        current_column=current_column,
        temp_column=temp_column,
        mode_column=mode_column,
        cell_number=cell_number,
        channel=channel,
        time_unit=time_unit,
        voltage_unit=voltage_unit,
        current_unit=current_unit,
        temp_unit=temp_unit,
        sign=sign,
        decimal=decimal,
        date_order=date_order,
        join_restarts=join_restarts,
        encoding=encoding,
        sheet=sheet,
        header_line=header_line,
    )
    imported = read_record(file, options)
    record = imported.record
    for warning in imported.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if out is not None:
        _check_replaceable(out, file)
        write_bdf(out, record)
    figures = {
        "rows": len(record.time_s),
        "duration_s": float(record.time_s[-1] - record.time_s[0]),
        "min_v": float(record.voltage_v.min()),
        "max_v": float(record.voltage_v.max()),
        "min_a": float(record.current_a.min()),
        "max_a": float(record.current_a.max()),
    }
    if json:
        print_json({**figures, "choices": imported.choices, "warnings": imported.warnings})
        return
    summary = "{rows:,} rows over {duration_s:,.2f} s, {min_v:.4f} to {max_v:.4f} V, {min_a:.6g} to {max_a:.6g} A"
    print(summary.format(**figures))
    for subject, choice in imported.choices.items():
        print(f"  {subject:<15} {choice}")
    if out is not None:
        print(f"Wrote {out}")


def _check_replaceable(out: Path, source: Path) -> None:
    """Refuse to write over anything but an earlier output, since measured data cannot be made again."""
    from bms.cycler.bdf import is_written_bdf

    try:
        if not out.is_file():
            return
        if out.samefile(source):
            raise InputError(f"--out {out} is the input: choose another name")
        if out.stat().st_size and not is_written_bdf(out):
            raise InputError(f"--out {out} exists and is not an earlier import: choose another name, or remove it")
    except OSError as error:
        raise InputError(f"{out}: cannot write it: {error.strerror}") from error
