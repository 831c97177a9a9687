"""The first checks of a supply or a load: its port, its identity, and how long it takes to reply."""

from collections.abc import Generator
from pathlib import Path
from typing import Any, NamedTuple

from bms.control.instrument_rules import SLOWEST_REPLY_S
from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Check, failed
from bms.doctor.ports import port_failure
from bms.service.instrument_worker import LATE_REPLY_PATIENCE_S
from drivers.scpi.errors import InstrumentError, LinkError, UnsuitableError
from drivers.scpi.instrument import Instrument
from drivers.scpi.rating import Rating
from drivers.scpi.resource import parse_resource
from firmware_bridge.link import Port

# Within a quarter of the limit, ordinary jitter would carry some replies past it.
_NEAR_LIMIT_S = 0.75 * SLOWEST_REPLY_S

_SLOW = Advice(
    "The link or the instrument is slow, or another program is talking to it.",
    "Close other programs, and try a direct cable, or Ethernet in place of a serial adapter.",
)


class Steps(NamedTuple):
    """The names of the steps that can be judged on connecting."""

    port: str
    identity: str
    reply_time: str
    output: str


def connect(driver: Instrument[Any], port: Port, resource: str, steps: Steps) -> Generator[Check, None, Rating | None]:
    """Stop the instrument and identify it. Returns its rating if it is known, quick enough and confirmed off."""
    kind, opened = driver.kind, Check(steps.port, "ok", resource)
    try:
        rating = driver.connect()
    except LinkError as error:
        if reply_s := driver.link.time_late_reply(LATE_REPLY_PATIENCE_S):
            found = f"{reply_s:.2f} s; nothing will run with replies slower than {SLOWEST_REPLY_S:g} s"
            yield from (opened, failed(steps.reply_time, found, _SLOW))
            return None
        device = parse_resource(resource).device
        closed = port_failure(steps.port, port, Path(device) if device else None, f"{kind}.resource")
        yield from [closed] if closed else [opened, failed(steps.identity, error, advise(f"{kind}-silent"))]
    except UnsuitableError as error:
        other = Advice(
            "The port leads to another instrument, or to a model with other commands.",
            f"Correct {kind}.resource. docs/supply.md lists the models that are supported.",
        )
        yield from (opened, failed(steps.identity, error, other))
    except InstrumentError as error:
        yield from (opened, failed(steps.output, error, advise(f"{kind}-ignores-stop")))
    else:
        yield from (opened, Check(steps.identity, "ok", rating.identity), _judge_reply_time(driver, steps.reply_time))
        return rating
    return None


def _judge_reply_time(driver: Instrument[Any], name: str) -> Check:
    reply_s = driver.link.reply_s
    found = f"{reply_s * 1000:.0f} ms, of {SLOWEST_REPLY_S * 1000:.0f} ms allowed; a run will work"
    if reply_s > _NEAR_LIMIT_S:
        return Check(name, "warn", f"{found}, but a slower reply may hold it for a while", _SLOW)
    return Check(name, "ok", found + ", and take some seconds to start" * driver.link.slow)
