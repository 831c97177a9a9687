"""The control socket's lines, without any I/O."""

import json
import math
from collections.abc import Mapping
from typing import NamedTuple, get_args

from bms.client import PROTOCOL_VERSION, STOP_VERBS
from bms.control.commands import Command, Plan
from bms.errors import InputError
from bms.files.stored import check

# The verbs that control never sees. `continue` reaches it as a `start`.
QUERIES = ("status", "subscribe", "test-alert", "continue")
VERBS = (*QUERIES, "start", *get_args(Command.model_fields["verb"].annotation))
_MAX_ID_CHARACTERS = 100


class Line(NamedTuple):
    """A request: the name of a query, an order for control, or what is wrong with it. `tag` is the client's `id`."""

    tag: str | int | None
    content: str | Command | Plan | InputError
    expires_unix_s: float = math.inf


def parse(line: bytes, default_strategy: str) -> Line:
    """Make sense of one line. Never raises."""
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        return Line(None, InputError('expected one JSON object a line, such as {"verb": "status"}'))
    tag, version, verb = message.pop("id", None), message.pop("v", PROTOCOL_VERSION), message.get("verb")
    if verb == "estop":
        # Whatever else is wrong with the line, it means stop.
        return Line(tag if _is_tag(tag) else None, Command(verb="estop"))
    if not _is_tag(tag):
        return Line(
            None, InputError(f"id: expected a whole number, or text of {_MAX_ID_CHARACTERS} characters at most")
        )
    expires_unix_s = message.pop("expires_unix_s", math.inf)
    if verb in STOP_VERBS:
        expires_unix_s = math.inf
    try:
        if type(expires_unix_s) not in (int, float) or not expires_unix_s > 0:
            raise InputError("expires_unix_s: expected seconds since 1970")
        if version != PROTOCOL_VERSION:
            raise InputError(f"v: this daemon speaks version {PROTOCOL_VERSION}")
        if verb not in VERBS:
            raise InputError(f"verb: expected one of {', '.join(VERBS)}")
        if verb == "start":
            del message["verb"]
            strategy = "protocol" if message.get("protocol") else default_strategy
            return Line(tag, check({"strategy": strategy, **message}, Plan, "start"), expires_unix_s)
        if verb not in QUERIES:
            return Line(tag, check(message, Command, str(verb)), expires_unix_s)
        if len(message) > 1:
            raise InputError(f"{verb} takes no arguments")
    except InputError as error:
        return Line(tag, error)
    return Line(tag, str(verb))


def encode(tag: str | int | None = None, **fields: object) -> bytes:
    """One line from the daemon."""
    head: Mapping[str, object] = {"v": PROTOCOL_VERSION} if tag is None else {"v": PROTOCOL_VERSION, "id": tag}
    return json.dumps({**head, **fields}, separators=(",", ":")).encode() + b"\n"


def encode_error(tag: str | int | None, code: str, message: str, **fields: object) -> bytes:
    """A reply that says no."""
    return encode(tag, ok=False, error={"code": code, "message": message[:2000]}, **fields)


def _is_tag(tag: object) -> bool:
    return tag is None or (isinstance(tag, str | int) and len(str(tag)) <= _MAX_ID_CHARACTERS)
