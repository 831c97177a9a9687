"""Sends one `bms ctl` command to the bench that was meant, and shows the reply."""

import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bms.cli.common import print_json
from bms.cli.status_text import status_text
from bms.client import STOP_VERBS, Client, UnreachableError
from bms.errors import BmsError, RefusedError
from bms.files.links import DEFAULT_CONFIG, demo_dir, find_config, simulated_link, socket_path
from bms.wording.phrases import bench_label, bench_name, for_bench

_CONFIRM_S = 5.0
_PROBE_S = 2.0
_STARTS, _SLOW_START_S = ("start", "continue"), 10.0
# These do no harm on the wrong bench, and a stop must never wait for an answer.
_NEVER_ASKED = (*STOP_VERBS, "status", "test-alert")


def send(verb: str, arguments: Mapping[str, object], given: Path | None, *, named: bool, as_json: bool) -> None:
    """`given` is the user's --config, and `named` whether it was typed."""
    config = find_config(given, or_simulated=True)
    if not named and verb not in _NEVER_ASKED and _at_terminal() and (chosen := _choose(verb, config)) != config:
        config = given = chosen
    stopping = verb in STOP_VERBS
    try:
        with Client(socket_path(config)) as daemon, _say_if_slow(verb):
            status = _request(daemon, verb, arguments, config)
    except (UnreachableError, KeyboardInterrupt) as error:
        # Hanging up does not take a command back.
        problem = str(error) or f"interrupted; the daemon may still act on `{verb}`. See `bms ctl status`"
        problem += ", or cancel it with `bms ctl stop`" * (not str(error) and verb in _STARTS)
        alarm = "THE SUPPLY IS NOT CONFIRMED OFF: run `bms safe-off` now.\n" * stopping
        raise RefusedError(for_bench(alarm + problem, given)) from error
    if as_json:
        print_json(status)
    else:
        print(status_text(status, given, brief=verb != "status"))
        if verb == "test-alert":
            print("Every hook ran. Check that the alert has reached you.")
    if stopping and not status["off_confirmed"]:
        raise RefusedError("the daemon has stopped, but the current or the bleed is NOT confirmed off; check by hand")


@contextmanager
def _say_if_slow(verb: str) -> Iterator[None]:
    note = "No answer yet. On a noisy bench or a slow link, a start can take a minute; `bms ctl stop` cancels it."
    timer = threading.Timer(_SLOW_START_S, print, [note], {"file": sys.stderr})
    if verb in _STARTS:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _request(daemon: Client, verb: str, arguments: Mapping[str, object], config: Path) -> dict[str, Any]:
    try:
        status = daemon.request(verb, **arguments)
    except UnreachableError:
        raise
    except BmsError as error:
        raise type(error)(
            f"{error}\nBench: {bench_label(daemon.bench) if daemon.bench else bench_name(config)}"
        ) from error
    deadline_s = time.monotonic() + _CONFIRM_S
    while verb in STOP_VERBS and not status["off_confirmed"] and time.monotonic() < deadline_s:
        time.sleep(0.05)
        status = daemon.status()
    # A daemon of the first release does not name its bench.
    status.setdefault("bench", {"name": bench_name(config), "simulated": status["simulated"]})
    return status


def _at_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())


def _is_simulated(config: Path) -> bool | None:
    """None if no daemon answers."""
    with suppress(BmsError), Client(socket_path(config), _PROBE_S) as daemon:
        return bool(daemon.status()["simulated"])
    return None


def _choose(verb: str, found: Path) -> Path:
    """Ask which bench is meant, if the look-up did not find a simulated one while this user has one running."""
    candidates = (demo_dir() / DEFAULT_CONFIG, simulated_link().resolve())
    simulated = next((config for config in candidates if _is_simulated(config)), None)
    if simulated is None or _is_simulated(found):
        return found
    print(
        f"`{verb}` could mean either of two benches:\n"
        f"  real       {found.absolute()}\n"
        f"  simulated  {simulated}\n"
        "Type real or simulated (--config FILE avoids this question): ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    answer = sys.stdin.readline().strip().lower()
    if answer == "real":
        return found
    if answer and "simulated".startswith(answer):
        return simulated
    raise RefusedError("nothing was sent")
