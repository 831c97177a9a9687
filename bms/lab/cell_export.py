"""Writing a cell for another simulator."""

import json
import os
from pathlib import Path
from typing import NamedTuple

from bms.errors import InputError
from bms.files.stored import MAX_DOCUMENT_BYTES
from bms.files.text import exists, read_bytes, write_output
from models.cell import CellModel
from models.export import MARK, to_thevenin


class Exported(NamedTuple):
    """The Python that loads the file, and where the other simulator will differ."""

    loader: str
    warnings: list[str]


def export_cell(cell: CellModel, target: str, out: Path) -> Exported:
    """Write the file for "pybamm" or "thevenin". Only an earlier export is replaced."""
    if exists(out) and out.is_file() and (old := read_bytes(out, MAX_DOCUMENT_BYTES)) and MARK.encode() not in old:
        raise InputError(f"--out {out} exists and is not an earlier export: choose another name, or remove it")
    if target == "thevenin":
        text, loader = to_thevenin.thevenin_yaml(cell), to_thevenin.LOADER
        warnings = to_thevenin.thevenin_differences(cell)
        if out.suffix != ".yaml":
            warnings.append("thevenin opens only a file whose name ends in .yaml")
    else:
        os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
        from models.export import to_pybamm

        text, loader, warnings = json.dumps(to_pybamm.pybamm_values(cell).to_json()) + "\n", to_pybamm.LOADER, []
    write_output(out, text)
    return Exported(loader.format(path=str(out)), warnings)
