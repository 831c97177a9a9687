"""Versioned documents, checked against a pydantic model with errors that a user can act on."""

import difflib
import json
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from bms.errors import InputError
from bms.files.text import quote_line, read_text, refuse_undecoded, write_output

MAX_DOCUMENT_BYTES = 4_000_000
_MAX_ERRORS_SHOWN = 8
_HINTS = ((r"^(#|/[/*])|\s//", "JSON has no comments"), (r"^\{?\s*'|:\s*'", "use double quotes"))

Document = TypeVar("Document", bound=BaseModel)


def load_json(path: Path, kind: type[Document]) -> Document:
    """Read and check a JSON document."""
    return check(read_json(path), kind, str(path))


def read_json(path: Path) -> Any:
    """Parse a JSON file, refusing a key that is given twice."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise InputError(f"{path}: {key}: given twice")
            result[key] = value
        return result

    text = read_text(path, MAX_DOCUMENT_BYTES)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        data = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}{_syntax_hint(text, error)}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    if "\ufffd" in text:
        refuse_undecoded(data, path)
    return data


def _syntax_hint(text: str, error: json.JSONDecodeError) -> str:
    before, after = text[: error.pos].rstrip(), text[error.pos :].lstrip()
    if not after:
        return "; the file is cut off, or lacks a closing bracket"
    if before.endswith(",") and after[0] in "]}":
        return "; take out the comma after the last item"
    return quote_line(text, error.lineno, _HINTS)


def save_json(path: Path, document: BaseModel) -> None:
    """Write a document atomically."""
    write_output(path, dump_json(document))


def dump_json(document: BaseModel) -> str:
    """Indented JSON, with each list of numbers on one line."""
    # A note, or a garbled reply in a fault's message, may hold U+FFFD. Unescaped, it would look like a wrong encoding.
    text = document.model_dump_json(indent=2, exclude_none=True).replace("\ufffd", "\\ufffd")
    return re.sub(r"\[\n[-+\d.eE,\s]+\]", lambda found: f"[{' '.join(found[0][1:-1].split())}]", text) + "\n"


def check(data: object, kind: type[Document], source: str, context: Mapping[str, object] | None = None) -> Document:
    """Validate parsed data. `source` names the file in the error."""
    if isinstance(data, Mapping):
        _check_format(data, kind, source)
    try:
        return kind.model_validate(data, context=context)
    except ValidationError as error:
        lines = [f"{source}: {_explain(item, kind)}" for item in error.errors()[:_MAX_ERRORS_SHOWN]]
        raise InputError("\n".join(lines)) from error


def _check_format(data: Mapping[str, object], kind: type[BaseModel], source: str) -> None:
    """Say once that a file is of another kind or from a later release, instead of listing every key."""
    name, version = kind.model_fields.get("format"), kind.model_fields.get("format_version")
    if name and data.get("format", name.default) != name.default:
        raise InputError(f"{source}: format: expected {name.default!r}, found {data['format']!r:.60}")
    found = data.get("format_version")
    if version and isinstance(found, int) and found > version.default:
        raise InputError(f"{source}: format_version {found} is newer than this release reads ({version.default})")


def _explain(error: Mapping[str, Any], kind: type[BaseModel]) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    if error["type"] == "extra_forbidden":
        typed = str(error["loc"][-1])
        close = difflib.get_close_matches(typed[:100].lower(), _known_keys(kind), n=1)
        if close == [typed]:
            return f"{key}: this key belongs in another section"
        return f"{key}: unknown key" + (f"; did you mean {close[0]}?" if close else "")
    if error["type"] == "missing":
        return f"{key}: missing"
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if not isinstance(error["input"], Mapping):
        message += f", found {error['input']!r:.60}"
    return f"{key}: {message}" if key else str(message)


@cache
def _known_keys(kind: type[BaseModel]) -> list[str]:
    """Every key of a model. It is cached, since a client's many bad requests could otherwise delay a stop."""
    return sorted(set(_keys(kind.model_json_schema())))


def _keys(schema: Mapping[str, Any]) -> Iterator[str]:
    yield from schema.get("properties", ())
    for part in schema.get("$defs", {}).values():
        yield from _keys(part)
