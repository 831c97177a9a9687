"""Reading a Battery Parameter eXchange (BPX) file.

The `bpx` package runs a file's expressions as Python. So each one is worked out here, by arithmetic alone, and that
package is given a table in its place.
"""

import ast
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bms.errors import InputError
from bms.files.stored import read_json
from models.base import Floats

MAX_EXPRESSION_CHARACTERS = 5000
MAX_EXPRESSIONS = 50
_MAX_DEPTH = 6
_ENTROPIC = "Entropic change coefficient [V.K-1]"
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_FUNCTIONS = {"exp": np.exp, "tanh": np.tanh, "cosh": np.cosh}
# An electrode's curves are steepest at its ends, so the points crowd there.
_STOICHIOMETRY = (1 - np.cos(np.linspace(0, np.pi, 1202)[1:-1])) / 2
_CONCENTRATION_MOL_PER_M3 = np.linspace(10, 5000, 500)


def read_bpx(path: Path) -> dict[str, Any]:
    """The file's content, with no expression left in it."""
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("Parameterisation"), dict):
        raise InputError(f'{path}: expected a BPX file, with a "Header" and a "Parameterisation"')
    sections = dict(document["Parameterisation"])
    if isinstance(own := sections.pop("User-defined", None), dict):
        # The model takes only hysteresis curves and a contact resistance from here.
        sections["User-defined"] = {key: own[key] for key in own if key.endswith(("OCP [V]", "resistance [Ohm]"))}
    expressions = 0

    def tabulated(value: Any, keys: tuple[str, ...]) -> Any:
        nonlocal expressions
        if len(keys) > _MAX_DEPTH or expressions > MAX_EXPRESSIONS:
            raise InputError(f"{path}: expected at most {MAX_EXPRESSIONS} expressions, {_MAX_DEPTH} levels deep")
        if isinstance(value, dict):
            # The format makes this optional, and PyBaMM does not.
            value = {_ENTROPIC: 0.0} | value if "OCP [V]" in value else value
            return {key: tabulated(inner, (*keys, key)) for key, inner in value.items()}
        if not isinstance(value, str):
            return value
        expressions += 1
        try:
            return _table(value, _CONCENTRATION_MOL_PER_M3 if keys[0] == "Electrolyte" else _STOICHIOMETRY)
        except ValueError as error:
            raise InputError(f"{path}: {': '.join(keys)!r:.200}: {error}") from error

    # A record that the file holds for comparison is of no use here.
    kept = {key: document[key] for key in ("Header", "State") if key in document}
    return kept | {"Parameterisation": tabulated(sections, ())}


def _table(text: str, x: Floats) -> float | dict[str, list[float]]:
    values = evaluate(text, x)
    if not np.isfinite(values).all():
        raise ValueError(f"expected a finite value for every x from {x[0]:.2g} to {x[-1]:.4g}")
    return {"x": x.tolist(), "y": values.tolist()} if values.ndim else float(values)


def evaluate(text: str, x: Floats) -> Floats:
    """The value of a BPX expression. Raises ValueError for anything but arithmetic."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return np.float64(number)
            case ast.Name(id="x"):
                return x
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(op=operator, left=left, right=right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument))
        raise SyntaxError

    if len(text) > MAX_EXPRESSION_CHARACTERS:
        raise ValueError(f"expected an expression of at most {MAX_EXPRESSION_CHARACTERS} characters")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return np.asarray(value(ast.parse(" ".join(text.split()), mode="eval").body))
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise ValueError(
            f"expected only numbers, x, + - * / **, {', '.join(_FUNCTIONS)}; found {text!r:.60}"
        ) from error
