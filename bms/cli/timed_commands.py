"""`--at "SECONDS VERB ARGS"`, read by the same code as `bms ctl` and then as the daemon's socket."""

import json
import math
import shlex
from collections.abc import Sequence

from bms.bench.scenario import TimedCommand
from bms.cli.ctl import parse_order
from bms.control.settings import MAX_HOURS
from bms.errors import InputError
from bms.service.wire_protocol import VERBS, parse

MAX_COMMANDS = 1000
_MAX_CHARACTERS = 5000


def parse_timed_commands(texts: Sequence[str], default_strategy: str) -> tuple[TimedCommand, ...]:
    """Parse the commands without sending them. A `start` that names no strategy takes the bench's default."""
    if len(texts) > MAX_COMMANDS:
        raise InputError(f"--at: expected at most {MAX_COMMANDS} commands")
    commands = []
    for text in texts:
        try:
            commands.append(_parse_one(text, default_strategy))
        except InputError as error:
            raise InputError(f"--at {text[:60]!r}: {error}") from error
    return tuple(commands)


def _parse_one(text: str, default_strategy: str) -> TimedCommand:
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"expected at most {_MAX_CHARACTERS} characters")
    try:
        seconds, verb, *arguments = shlex.split(text)
        time_s = float(seconds.removesuffix("s"))
    except ValueError:
        time_s = math.nan
    if not 0 <= time_s <= MAX_HOURS * 3600:
        raise InputError(f'expected "SECONDS VERB ARGS", such as "60 pause", with 0 to {MAX_HOURS * 3600:.0f} seconds')
    if verb.lower() not in VERBS:
        raise InputError(f"expected one of {', '.join(name for name in VERBS if name != 'subscribe')}")
    verb, fields = parse_order([verb.lower(), *arguments])
    order = parse(json.dumps({"verb": verb, **fields}).encode(), default_strategy).content
    if isinstance(order, InputError):
        raise order
    return TimedCommand(time_s, order)
