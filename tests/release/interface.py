"""What programs may rely on: the public Python names with their arguments, and every command's flags.

`python tests/release/interface.py` prints them. `interface-1.json` is its output for the first release.
"""

import importlib
import inspect
import json

import typer

from bms.cli import build_app

PUBLIC = {
    "bms.client": "Client UnreachableError",
    "bms.errors": "BmsError InputError RefusedError",
    "bms.config": "Config load_config",
    "bms.bench.scenario": "Scenario",
    "bms.bench.simulate": "simulate",
    "bms.control.commands": "Plan",
    "bms.runs.reader": "Run",
    "bms.files.cells": "load_cell",
    "bms.cycler": "read_record ReadOptions",
    "models.cell": "CellModel",
    "models.dynamics": "Cells",
    "models.pack": "PackSpec named_pack",
    "models.profile": "Profile",
    "models.optimisers.base": "Problem Search Result Optimiser",
    "drivers.isl94212": "Chain ChainLayout ChainSettings",
    "drivers.magna": "Supply",
    "drivers.thermistor": "Thermistor",
    "firmware_bridge.client": "Bridge",
}
OURS = ("bms", "models", "drivers", "firmware_bridge")


def arguments(function):
    """In order, with * before one that is keyword-only and ? after one that may be left out."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    optional = lambda one: one.default is not one.empty or one.kind in (one.VAR_KEYWORD, one.VAR_POSITIONAL)  # noqa: E731
    return ["*" * (one.kind is one.KEYWORD_ONLY) + one.name + "?" * optional(one) for one in parameters]


def python_names():
    for module, names in PUBLIC.items():
        for name in names.split():
            thing = getattr(importlib.import_module(module), name)
            yield f"{module}.{name}", arguments(thing)
            bases = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith(OURS)]
            for member in sorted({member for base in bases for member in vars(base)}):
                if not member.startswith(("_", "model_")):
                    yield f"{module}.{name}.{member}", arguments(getattr(thing, member, None))


def commands(command=None, path="bms"):
    command = command or typer.main.get_command(build_app())
    flags = [
        flag for one in command.params if one.param_type_name == "option" for flag in one.opts + one.secondary_opts
    ]
    yield path, flags
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


if __name__ == "__main__":
    parts = {"python": python_names(), "commands": commands()}
    lines = {part: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows) for part, rows in parts.items()}
    print("{" + ", ".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "}")
