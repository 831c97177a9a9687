"""Every strategy by name, and the files that each is built from."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import models
from bms.control.commands import Plan
from bms.control.ending import check_end_point
from bms.control.protocols.run import Protocol
from bms.control.protocols.schedule import schedule_for
from bms.control.settings import Settings
from bms.control.strategies.adaptive import Adaptive, load_networks
from bms.control.strategies.base import Strategy
from bms.control.strategies.classic import CcCv, Multistage
from bms.control.strategies.neural import Neural
from bms.control.strategies.profile import ProfileStrategy
from bms.control.strategies.pulse_test import PulseTest
from bms.errors import InputError
from bms.files.stored import MAX_DOCUMENT_BYTES, check
from bms.files.text import find_encoding, read_bytes
from models.estimation.memory import PackMemory
from models.estimation.policy import WEIGHT_FILES, plain_rule
from models.network_inputs import BLEED_FILE, CURRENT_FILE
from models.protocol import CAPACITY_TEST, parse_protocol

SHIPPED_WEIGHTS = Path(models.__file__).parent / "weights"
MEMORY_FILE = "memory.json"

Files = Mapping[str, bytes]
"""File contents by name. A run keeps a copy, so that it replays whatever becomes of the originals."""


class Recipe(NamedTuple):
    """How to build a strategy, the `Plan` options that it takes, and the files that it needs."""

    build: Callable[[Plan, Settings, Files], Strategy]
    options: tuple[str, ...] = ()
    weights: tuple[str, ...] = ()
    remembers: bool = False


def _remembered(files: Files) -> PackMemory | None:
    if MEMORY_FILE not in files:
        return None
    data = files[MEMORY_FILE]
    try:
        return check(json.loads(data.decode(find_encoding(data), errors="replace")), PackMemory, "the pack memory")
    except (ValueError, RecursionError) as error:
        raise InputError(f"the pack memory is not valid JSON: {error}. Remove the file to start afresh") from error


STRATEGIES = {
    "neural": Recipe(
        lambda plan, settings, files: Neural.from_files(settings, files), weights=(CURRENT_FILE, BLEED_FILE)
    ),
    "multistage": Recipe(lambda plan, settings, files: Multistage(settings)),
    "cccv": Recipe(lambda plan, settings, files: CcCv(settings, plan.current_a), ("current_a",)),
    "profile": Recipe(lambda plan, settings, files: ProfileStrategy(settings, plan.profile), ("profile",)),
    "adaptive": Recipe(
        lambda plan, settings, files: Adaptive(settings, plan, load_networks(files), _remembered(files)),
        ("max_rise_k",),
        WEIGHT_FILES,
        remembers=True,
    ),
    "adaptive-rule": Recipe(
        lambda plan, settings, files: Adaptive(settings, plan, plain_rule, _remembered(files)),
        ("max_rise_k",),
        remembers=True,
    ),
    "pulse-test": Recipe(lambda plan, settings, files: PulseTest(settings, plan.current_a), ("current_a",)),
}


def find_recipe(plan: Plan) -> Recipe:
    """The plan's strategy. An option that it would ignore is an error."""
    if plan.protocol is not None:
        recipe = _protocol_recipe(plan, plan.protocol)
    elif plan.strategy in STRATEGIES:
        recipe = STRATEGIES[plan.strategy]
    else:
        raise InputError(f"strategy: expected one of {', '.join(STRATEGIES)}; found {plan.strategy!r}")
    for option in sorted({option for other in STRATEGIES.values() for option in other.options} - set(recipe.options)):
        if getattr(plan, option) is not None:
            takers = " or ".join(name for name, other in STRATEGIES.items() if option in other.options)
            raise InputError(f"{option} goes with the strategy {takers}, not {plan.strategy}")
    return recipe


def _protocol_recipe(plan: Plan, text: str) -> Recipe:
    """A protocol takes the options and files of the strategies that its steps name."""
    if plan.strategy != "protocol":
        raise InputError(f"a protocol names its strategies in its steps, as in 'Charge with {plan.strategy}'")
    try:
        steps = [] if text == CAPACITY_TEST else [step for step, _ in parse_protocol(text) if step.strategy]
    except ValueError as error:
        raise InputError(f"protocol: {error}") from error
    if unknown := next((step for step in steps if step.strategy not in STRATEGIES), None):
        raise InputError(f"protocol: line {unknown.line}: expected a strategy among {', '.join(STRATEGIES)}")
    used = {step.strategy: STRATEGIES[step.strategy] for step in steps}

    def build(plan: Plan, settings: Settings, files: Files) -> Protocol:
        def build_step(name: str, memory: str | None) -> tuple[Plan, Strategy]:
            own = Plan(strategy=name, **{option: getattr(plan, option) for option in used[name].options})
            return own, used[name].build(own, settings, {**files, MEMORY_FILE: memory.encode()} if memory else files)

        # Whatever is wrong with a later step's strategy must show before any current flows.
        for name in used:
            build_step(name, None)
        return Protocol(settings, plan, schedule_for(text, settings), build_step)

    options = {option for recipe in used.values() for option in recipe.options}
    weights = {name for recipe in used.values() for name in recipe.weights}
    return Recipe(build, tuple(options), tuple(sorted(weights)), any(recipe.remembers for recipe in used.values()))


def gather_files(plan: Plan, weights: Path | None = None, memory: Path | None = None) -> dict[str, bytes]:
    """Read what the plan's strategy needs. `weights` is a folder, and `memory` need not exist yet."""
    recipe = find_recipe(plan)
    paths = {name: (weights or SHIPPED_WEIGHTS) / name for name in recipe.weights}
    if recipe.remembers and memory and memory.exists():
        paths[MEMORY_FILE] = memory
    return {name: read_bytes(path, MAX_DOCUMENT_BYTES) for name, path in paths.items()}


def build_strategy(plan: Plan, settings: Settings, files: Files) -> Strategy:
    """A new strategy for one charge. Raises `BmsError` if the plan or files do not suit this bench."""
    if plan.current_a is not None and plan.current_a > settings.max_current_a:
        raise InputError(f"{plan.current_a:g} A is over the maximum of {settings.max_current_a:g} A for this cell")
    check_end_point(plan.until_v, settings)
    return find_recipe(plan).build(plan, settings, files)
