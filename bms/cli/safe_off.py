"""`bms safe-off`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from bms import journal
from bms.cli.common import ConfigOption, JsonFlag, print_json
from bms.errors import BmsError

_DAEMON_ANSWER_S = 0.5
_DAEMON_CONFIRM_S = 2.0


def command(
    config: ConfigOption = None,
    alert: Annotated[
        bool, typer.Option("--alert", help="For the unit: then run the event hook if the daemon died.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Stop the supply, the load and the bleed, with or without a daemon."""
    from bms.files.links import find_config

    path, supply_off = find_config(config, or_simulated=True), False
    try:
        supply_off = _stop(path, as_json)
    finally:
        if alert:
            from bms.service.exit_alert import alert_if_died

            alert_if_died(path, supply_off=supply_off)
    if not supply_off:
        raise typer.Exit(1)


def _stop(path: Path, as_json: bool) -> bool:
    """Stop everything, and return whether the supply and any load are confirmed off."""
    from bms.files.links import text_setting
    from drivers.scpi.resource import VIRTUAL

    resource = text_setting(path, "supply", "resource")
    names_a_port = resource.startswith(("ASRL/", "TCPIP")) and resource not in VIRTUAL
    has_load = _names_a_load(path)
    supply_problem = bleed_problem = load_problem = ""
    if not _stopped_by_daemon(path, _DAEMON_ANSWER_S, simulated_will_do=not names_a_port):
        from bms.service.safe_off import Problems, safe_off

        supply_problem, bleed_problem, load_problem = Problems(*safe_off(path))
        # A daemon in a long scan was only slow to answer, and holds the ports.
        if bleed_problem and _stopped_by_daemon(path, _DAEMON_CONFIRM_S, simulated_will_do=not names_a_port):
            supply_problem = bleed_problem = load_problem = ""
    if as_json:
        problems = [problem for problem in (supply_problem, load_problem, bleed_problem) if problem]
        off = {"supply_off": not supply_problem, "load_off": not load_problem if has_load else None}
        print_json({**off, "bleed_off": not bleed_problem, "problems": problems})
    else:
        if supply_problem:
            journal.say(f"THE SUPPLY IS NOT CONFIRMED OFF: {supply_problem}", journal.ERROR)
        else:
            print("The supply is confirmed off.")
        if load_problem:
            journal.say(f"THE LOAD IS NOT CONFIRMED OFF: {load_problem}", journal.ERROR)
        elif has_load:
            print("The load is confirmed off.")
        if bleed_problem:
            watchdog = "the monitors' watchdog ends it once nothing talks to them"
            journal.say(f"The bleed is not confirmed off ({bleed_problem}); {watchdog}.", journal.WARNING)
        else:
            print("The bleed is off.")
    return not (supply_problem or load_problem)


def _names_a_load(path: Path) -> bool:
    from bms.files.links import setting

    with suppress(BmsError):
        return setting(path, "load", "resource", "") != ""
    return True


def _stopped_by_daemon(config: Path, answer_s: float, *, simulated_will_do: bool) -> bool:
    """Try an `estop` first, since a live daemon owns the ports and should know why its supply went off."""
    from bms.client import Client
    from bms.files.links import socket_path

    with suppress(BmsError), Client(socket_path(config), answer_s) as daemon:
        status, deadline_s = daemon.estop(), time.monotonic() + _DAEMON_CONFIRM_S
        # `bms run --simulate --config FILE` answers on the real bench's socket, and knows nothing of its supply.
        while time.monotonic() < deadline_s and (simulated_will_do or not status["simulated"]):
            if status["off_confirmed"]:
                return True
            time.sleep(0.1)
            status = daemon.status()
    return False
