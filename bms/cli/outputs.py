"""Checks that an output can be written, before the work that makes it is done."""

import os
import tempfile
from pathlib import Path

from bms.errors import InputError


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written in. Nothing is left behind."""
    _probe(folder, folder)


def check_file(path: Path) -> None:
    """Refuse a file that cannot be written. A device, such as /dev/null, is taken on trust."""
    if path.is_dir():
        raise InputError(f"{path}: expected a file, found a folder")
    if path.is_file() or not path.exists():
        _probe(Path(os.path.realpath(path)).parent, path)


def _probe(folder: Path, named: Path) -> None:
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(f"{named}: cannot write there, since {'it' if nearest == named else nearest} is not a folder")
    try:
        # Permissions do not tell: root has them all, even on a read-only disk.
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{named}: cannot write there: {error.strerror}") from error
