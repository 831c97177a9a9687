"""Writes the table of docs/configuration.md from the keys, defaults, limits and docstrings in bms/config.py.

python -m benchmarks.config_page
"""

import ast
import inspect
import json
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from bms.config import CONTROL_KEY_MEANINGS, Config

PAGE = Path(__file__).resolve().parents[1] / "docs" / "configuration.md"


def docstrings(model):
    """The docstring that follows each field of a model."""
    body = ast.parse(inspect.getsource(model)).body[0].body
    return {
        field.target.id: " ".join(after.value.value.split())
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def every_key():
    """Each key as a user writes it, with its field and its meaning. A key that has no meaning raises KeyError."""
    for name, field in Config.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        section = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
        if section is None:
            yield name, field, docstrings(Config)[name]
        else:
            meanings = CONTROL_KEY_MEANINGS.get(name) or docstrings(section)
            yield from ((f"{name}.{key}", inner, meanings[key]) for key, inner in section.model_fields.items())


def as_toml(value):
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.10g}"
    return f"`{json.dumps(value, default=str, separators=(',', ':'))}`"


def default(field):
    if field.is_required():
        return "required"
    return "" if field.default in (None, ()) else as_toml(field.default)


def allowed(field):
    if get_origin(field.annotation) is Literal:
        return ", ".join(map(as_toml, get_args(field.annotation)))
    bounds = {
        name: getattr(rule, name) for rule in field.metadata for name in ("ge", "gt", "le") if hasattr(rule, name)
    }
    if not bounds:
        return ""
    least = as_toml(bounds["ge"]) if "ge" in bounds else f">{as_toml(bounds['gt'])}"
    return f"{least}–{as_toml(bounds['le'])}"


def table():
    rows = [
        f"| `{key}` | {default(field)} | {allowed(field)} | {meaning.rstrip('.')} |"
        for key, field, meaning in every_key()
    ]
    return "\n".join(["| Key | Default | Allowed | Meaning |", "|---|---|---|---|", *rows]).replace("  ", " ")


def updated(page):
    """The page as it should be."""
    before, start, rest = page.partition("<!-- keys -->\n")
    return before + start + table() + "\n" + rest[rest.index("<!-- end -->") :]


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text()))
