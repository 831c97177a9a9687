"""`bms init`."""

import re
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import ConfigOption
from bms.cli.outputs import check_file
from bms.errors import InputError
from bms.files.templates import template

_SERVICE_FILES = ("bms@.service", "bms.sysusers.conf", "70-bms.rules")
_EXAMPLE_BENCH, _EXAMPLE_PROGRAM = "bench1", "/opt/bench-bms/bin/bms"


def command(
    config: ConfigOption = None,
    cells: Annotated[int, typer.Option(min=6, max=168, help="Cells in series.")] = 24,
    bridge: Annotated[str | None, typer.Option(metavar="PORT", help="The bridge's serial port.")] = None,
    supply: Annotated[str | None, typer.Option(metavar="RESOURCE", help="The supply's VISA resource.")] = None,
    cell: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="The cell file. At a terminal, it is asked for.")
    ] = None,
    parallel: Annotated[
        int | None, typer.Option(min=1, max=1000, metavar="N", help="Cells in each parallel group.")
    ] = None,
    systemd: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the unit, user and udev files here, instead.")
    ] = None,
) -> None:
    """Write a commented configuration, or the files for systemd."""
    from bms.cli.init_cell import choose_cell
    from bms.files.links import DEFAULT_CONFIG
    from bms.files.text import write_output

    if systemd:
        program = str(Path(sys.executable).with_name("bms"))
        if not re.fullmatch(r"[\w/.+-]+", program):
            raise InputError(f"{program}: install under a plain path, such as /opt/bench-bms, to run as a service")
        contents = {systemd / name: template(name).replace(_EXAMPLE_PROGRAM, program) for name in _SERVICE_FILES}
    else:
        path = config or DEFAULT_CONFIG
        values: dict[str, object] = {"cells": cells, "port": bridge, "resource": supply}
        # A slip in the other flags should show before any question is asked.
        _configuration(path, values)
        _check_new(path)
        choice = choose_cell(path, cell, parallel)
        text = _configuration(path, values | {"cell": choice.name, "parallel": choice.parallel})
        contents = choice.new_files | {path: text}
    for each in contents:
        _check_new(each)
    for path, text in contents.items():
        write_output(path, text)
        print(f"Wrote {path}")
    if not systemd:
        if choice.name is None:
            print("It names no cell yet. Describe yours with bms cell new, and put that file in pack.cell.")
        print(f"Edit it to match the bench, then run: bms doctor --config {shlex.quote(str(path))}")


def _check_new(path: Path) -> None:
    from bms.files.text import exists

    if exists(path):
        raise InputError(f"{path}: it exists already, and is left as it is")
    check_file(path)


def _configuration(path: Path, values: dict[str, object]) -> str:
    import tomllib

    import tomli_w

    from bms.config import Config
    from bms.files.links import SYSTEM_CONFIGS
    from bms.files.stored import check

    text = template("bench.toml")
    if path.absolute().parent != SYSTEM_CONFIGS:
        stem = path.stem
        values = values | {"socket": f"{stem}.sock", "state_dir": f"{stem}-state", "runs_dir": f"{stem}-runs"}
    elif re.fullmatch(r"[\w-]+", path.stem, re.ASCII):
        text = text.replace(_EXAMPLE_BENCH, path.stem)
    else:
        raise InputError(f"{path}: a service's name may have only letters, digits, - and _")
    lines = []
    for line in text.splitlines(keepends=True):
        key = re.sub("^# (?=cell = |parallel = )", "", line).partition(" = ")[0]
        lines.append(line if values.get(key) is None else tomli_w.dumps({key: values[key]}))
    check(tomllib.loads("".join(lines)), Config, "options")
    return "".join(lines)
