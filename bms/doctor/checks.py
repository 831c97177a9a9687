"""The bench that the doctor's steps examine, and the verdicts that they return."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from bms.config import Config
from bms.control.settings import Settings
from bms.runtime import Runtime
from bms.service.wire_log import WireLog
from drivers.magna import Rating
from firmware_bridge.link import Port

# This many messages are kept for each link. Bleeding 168 cells in turn takes about a tenth of that.
_TRANSCRIPT_LENGTH = 200_000


class Advice(NamedTuple):
    """The likeliest cause, and what to do about it."""

    cause: str
    fix: str


class Check(NamedTuple):
    """One step's verdict. `values` are readings to show under it, each with its number."""

    name: str
    status: Literal["ok", "warn", "fail", "skip"]
    found: str
    advice: Advice | None = None
    values: tuple[str, ...] = ()


@dataclass
class Bench:
    """The instruments, and what has been learned of them so far."""

    config: Config
    settings: Settings
    runtime: Runtime
    bridge_port: Port
    supply_port: Port
    load_port: Port | None = None
    wire: WireLog = field(init=False)
    rating: Rating | None = None
    load_rating: Rating | None = None
    firmware_version: str = ""
    cell_v: tuple[float, ...] = ()
    temp_c: tuple[float, ...] = ()
    noise_v: tuple[float, ...] = ()
    noise_k: tuple[float, ...] = ()
    bleed_settle_s: float | None = None
    supply_off: bool = False
    bleed_off: bool = False
    load_off: bool | None = None
    """None on a bench without a load."""

    def __post_init__(self) -> None:
        self.wire = WireLog(self.runtime, _TRANSCRIPT_LENGTH)


def failed(name: str, found: object, advice: Advice) -> Check:
    """A failed check, which always comes with advice."""
    return Check(name, "fail", str(found), advice)


def first_few(messages: list[str]) -> str:
    """The first four messages and a count of the rest, since one loose connector can cause a hundred."""
    more = f"; and {len(messages) - 4} more" if len(messages) > 4 else ""
    return "; ".join(messages[:4]) + more
