"""Reading a protocol that a user names."""

from pathlib import Path

from bms.errors import InputError
from bms.files.text import exists, read_text
from models.protocol import CAPACITY_TEST, MAX_CHARACTERS, parse_protocol

# UTF-32 takes four bytes a character.
_MAX_BYTES = 4 * MAX_CHARACTERS


def load_protocol(name_or_path: str) -> str:
    """The checked text of a protocol file, less its comments; or the name of the capacity test."""
    if name_or_path == CAPACITY_TEST:
        return CAPACITY_TEST
    path = Path(name_or_path)
    if not exists(path):
        raise InputError(f"{path}: expected a protocol file, or {CAPACITY_TEST}")
    text = "\n".join(line.partition("#")[0].rstrip() for line in read_text(path, _MAX_BYTES).split("\n"))
    try:
        parse_protocol(text)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    return text
