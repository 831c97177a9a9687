"""Reads TOML files, and explains common typing mistakes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from bms.errors import InputError
from bms.files.text import quote_line, read_text, refuse_undecoded

MAX_TOML_BYTES = 200_000
_HINTS = (
    (r"^\w+\s*:", "write key = value"),
    (r"^[^=\[]*$", "start a title or comment with #"),
    (r"(?i)=\s*(true|false|yes|no|on|off)\s*(#|$)", "write true or false, in lower case"),
    (r"=\s*-?\.\d", "put a 0 before the point"),
    (r'=\s*"[^"]*\\', "put text with a backslash in single quotes"),
    (r"=\s*[/~A-Za-z]", "put text in quotes"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file. An error quotes the line at fault."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)|end of document", str(error))
        line = quote_line(text, int(found[1] or text.rstrip().count("\n") + 1), _HINTS) if found else ""
        raise InputError(f"{path}: not valid TOML: {error}{line}") from error
    refuse_undecoded(data, path)
    return data
