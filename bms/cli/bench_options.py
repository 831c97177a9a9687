"""The options that describe a charge, shared by the commands that start one."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms.errors import InputError

if TYPE_CHECKING:
    from bms.control.commands import Plan


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Charge")


StrategyOption = Annotated[
    str | None, _option("neural, adaptive, adaptive-rule, multistage, cccv, profile or pulse-test.", "NAME")
]
CurrentOption = Annotated[float | None, _option("The current of cccv (0.5C by default) or pulse-test.", "AMPS")]
MaxRiseOption = Annotated[float | None, _option("The temperature rise that adaptive may spend.", "K")]
ProfileOption = Annotated[Path | None, _option("The profile to follow.", "FILE")]
ProtocolOption = Annotated[str | None, _option("Run these steps, or test the capacity.", "FILE|capacity-test")]
FromStepOption = Annotated[int | None, _option("Begin the protocol at this step, counting repeats.", "N")]
UntilVOption = Annotated[float | None, _option("End at this mean cell voltage.", "V")]
UntilSocOption = Annotated[float | None, _option("End at this state of charge, 0 to 1.", "X")]
MaxHoursOption = Annotated[float | None, _option("The time limit; 8 by default.", "H")]
WeightsOption = Annotated[Path | None, _option("Networks from `bms train`, not the shipped ones.", "DIR")]
MemoryOption = Annotated[Path | None, _option("The pack memory that adaptive reads and updates.", "FILE")]


def plan_arguments(
    strategy: str | None, profile: Path | None, protocol: str | None = None, **options: object
) -> dict[str, object]:
    """The options that were given, as a `Plan` takes them. A profile or a protocol implies its strategy."""
    arguments = {"strategy": strategy or ("protocol" if protocol else "profile" if profile else None), **options}
    if protocol:
        from bms.files.protocols import load_protocol

        arguments["protocol"] = load_protocol(protocol)
    if profile:
        from bms.files.stored import load_json
        from models.profile import Profile

        arguments["profile"] = load_json(profile, Profile).model_dump(mode="json")
    return {key: value for key, value in arguments.items() if value is not None}


def make_plan(strategy: str | None, profile: Path | None, protocol: str | None = None, **options: object) -> "Plan":
    """Check the options of a charge."""
    from bms.control.commands import Plan
    from bms.files.stored import check

    return check(plan_arguments(strategy, profile, protocol, **options), Plan, "options")


def check_range(flag: str, value: float | None, least: float, greatest: float = math.inf) -> None:
    """Refuse a value outside its range. Unlike the parser's own check, this also refuses a NaN."""
    if value is not None and not least <= value <= greatest:
        raise InputError(f"{flag}: expected {least:g} to {greatest:g}, found {value:g}")
