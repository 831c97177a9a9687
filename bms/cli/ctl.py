"""`bms ctl`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from bms.cli import bench_options as options
from bms.cli.common import ConfigOption, JsonFlag
from bms.errors import InputError

command = typer.Typer(no_args_is_help=True, add_completion=False)

Minutes = Annotated[float, typer.Option(metavar="M", help="How long the override lasts. The charge then pauses.")]
_MAX_CELL = 168
_MAX_MINUTES = 1440


@command.callback()
def _bench(context: typer.Context, config: ConfigOption = None, as_json: JsonFlag = False) -> None:
    """Ask the daemon how it is, or tell it what to do."""
    context.meta["ctl"] = config, _is_typed(context), as_json


def _is_typed(context: typer.Context) -> bool:
    """Whether --config was on the command line, and not taken from the environment."""
    return getattr(context.get_parameter_source("config"), "name", "") == "COMMANDLINE"


def _send(context: typer.Context, config: Path | None, as_json: bool, verb: str, **arguments: object) -> None:
    # Both options are taken before the verb and after it. One from the environment yields to one that was typed.
    config_before, typed_before, json_before = context.meta["ctl"]
    typed = typed_before or _is_typed(context)
    if isinstance(context.obj, list):
        if typed:
            raise InputError("--config has no meaning here")
        context.obj.append((verb, arguments))
        return
    from bms.cli.ctl_request import send

    config = config if _is_typed(context) else config_before
    send(verb, arguments, config, named=typed, as_json=as_json or json_before)


def parse_order(words: Sequence[str]) -> tuple[str, dict[str, object]]:
    """The verb and the socket's arguments that `bms ctl WORDS` would send. Nothing is sent."""
    orders: list[tuple[str, dict[str, object]]] = []
    group = typer.main.get_command(command)
    try:
        if words:
            group(list(words), prog_name="bms ctl", standalone_mode=False, obj=orders, help_option_names=[])
    except Exception as error:
        # Typer's releases keep the class of a usage error in different modules.
        if not hasattr(error, "format_message"):
            raise
        raise InputError(error.format_message()) from error
    if not orders:
        raise InputError("expected a `bms ctl` command, such as start or clear")
    return orders[0]


def _add_plain(verb: str, summary: str) -> None:
    @command.command(verb, help=summary)
    def plain(context: typer.Context, config: ConfigOption = None, as_json: JsonFlag = False) -> None:
        _send(context, config, as_json, verb)


_add_plain("status", "Show the state, readings, binding limit and faults.")


@command.command()
def start(
    context: typer.Context,
    strategy: options.StrategyOption = None,
    current: options.CurrentOption = None,
    max_rise: options.MaxRiseOption = None,
    profile: options.ProfileOption = None,
    protocol: options.ProtocolOption = None,
    from_step: options.FromStepOption = None,
    until_v: options.UntilVOption = None,
    until_soc: options.UntilSocOption = None,
    max_hours: options.MaxHoursOption = None,
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="Kept with the run.")] = None,
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a charge."""
    plan = options.plan_arguments(
        strategy,
        profile,
        protocol,
        from_step=from_step,
        current_a=current,
        max_rise_k=max_rise,
        until_v=until_v,
        until_soc=until_soc,
        max_hours=max_hours,
        note=note,
    )
    _send(context, config, as_json, "start", **plan)


@command.command("continue")
def continue_protocol(context: typer.Context, config: ConfigOption = None, as_json: JsonFlag = False) -> None:
    """Go on with the last protocol, from where its step was cut off."""
    _send(context, config, as_json, "continue")


_add_plain("stop", "End the charge.")
_add_plain("pause", "Switch the current and bleed off, and keep the charge open.")
_add_plain("resume", "Go on after a pause.")


# So that a negative current reaches the daemon and is refused with a reason, instead of being taken for a flag.
@command.command("set-current", context_settings={"ignore_unknown_options": True})
def set_current(
    context: typer.Context,
    amps: Annotated[float, typer.Argument(metavar="AMPS", help="Such as 1.5.")],
    minutes: Minutes = 10,
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Set the current of the charge by hand. Every limit still applies."""
    _send(context, config, as_json, "set-current", current_a=amps, duration_s=_seconds(minutes))


@command.command()
def balance(
    context: typer.Context,
    cells: Annotated[list[str], typer.Argument(metavar="CELLS", help="Such as 3,7,10-12; or none.")],
    minutes: Minutes = 10,
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Bleed just these cells, with or without a charge."""
    _send(context, config, as_json, "balance", cells=parse_cells(",".join(cells)), duration_s=_seconds(minutes))


_add_plain("auto", "End the manual current and bleed.")
_add_plain("clear", "Clear latched faults whose causes have gone.")
_add_plain("estop", "Stop everything at once, and latch.")
_add_plain("test-alert", "Have the daemon run its hooks, and say how they did.")


@command.command("set-soc")
def set_soc(
    context: typer.Context,
    soc: Annotated[float, typer.Argument(metavar="SOC", help="From 0 to 1, such as 0.5.")],
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Say how full the pack is, where its voltage cannot tell. A value that the voltage rules out is refused."""
    if not 0 <= soc <= 1:
        raise InputError(f"SOC: expected 0 to 1 (0.5 for 50 %), found {soc:g}")
    _send(context, config, as_json, "set-soc", soc=soc)


@command.command()
def vouch(
    context: typer.Context,
    cells: Annotated[list[str], typer.Argument(metavar="CELLS", help="Such as 5, or 3,7.")],
    config: ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Give your logged word that suspect cells or channels are sound. Measure them with a meter first."""
    _send(context, config, as_json, "vouch", cells=parse_cells(",".join(cells)))


def _seconds(minutes: float) -> float:
    if not 0 < minutes <= _MAX_MINUTES:
        raise InputError(f"--minutes: expected more than 0 and at most {_MAX_MINUTES}, found {minutes:g}")
    return minutes * 60


def parse_cells(text: str) -> list[int]:
    """Cell numbers from a list of numbers and ranges."""
    cells: set[int] = set()
    for part in [] if text.lower() == "none" else filter(None, re.split(r"[,\s]+", text)):
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= _MAX_CELL:
            raise InputError(f"expected cells numbered from 1, such as 3,7,10-12, or none; found {part!r:.40}")
        cells.update(range(first, last + 1))
    return sorted(cells)
