"""Finding a cell model by its shipped name or its path, and a place to save one."""

from pathlib import Path

import models
from bms.errors import InputError
from bms.files.stored import load_json, read_json
from bms.files.text import exists
from models.cell import CellModel

REFERENCE_CELL = "reference"
_SHIPPED = Path(models.__file__).parent / "cells"


def shipped_cells() -> list[str]:
    """Names that stand for a cell model without a file."""
    return sorted(path.stem for path in _SHIPPED.glob("*.json"))


def load_cell(name_or_path: str | Path = REFERENCE_CELL, folder: Path = Path()) -> CellModel:
    """Load a shipped cell, or a file; a relative path starts from `folder`."""
    name = str(name_or_path).lower()
    if name in shipped_cells():
        return load_json(_SHIPPED / f"{name}.json", CellModel)
    path = folder / name_or_path
    if not exists(path):
        raise InputError(f"{path}: expected a cell model file, or one of: {', '.join(shipped_cells())}")
    return load_json(path, CellModel)


def check_replaceable(out: Path) -> None:
    """Refuse to write over anything but an earlier cell model, since measured data cannot be made again."""
    if str(out).lower() in shipped_cells():
        raise InputError(f"--out {out}: --cell would take that name for the shipped cell. Add .json")
    try:
        if out.is_dir():
            raise InputError(f"--out {out} is a folder: give a file's name")
        if not out.is_file() or not out.stat().st_size:
            return
    except OSError as error:
        raise InputError(f"{out}: cannot write it: {error.strerror}") from error
    if not is_cell_model(out):
        raise InputError(f"--out {out} exists and is not a cell model: choose another name, or remove it")


def is_cell_model(path: Path) -> bool:
    """Whether a file looks like a cell model, valid or not."""
    try:
        document = read_json(path) if path.is_file() else None
    except InputError:
        return False
    return isinstance(document, dict) and "ocv_v" in document
