"""What a strategy is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from bms.control.readings import Finding, Sample
from models.base import Flags


class Proposal(NamedTuple):
    """A current and a bleed, which stand until the next proposal.

    `outputs` is logged with the decision, so holds plain JSON values. `finished`, if not empty, completes the charge
    and says why; otherwise the end rule does.
    """

    current_a: float
    bleed: Flags
    outputs: Mapping[str, object] = {}
    finished: str = ""
    warnings: tuple[Finding, ...] = ()


class Strategy(ABC):
    """Lives for one charge. Given the same samples it must make the same proposals, or its runs will not replay."""

    steps_on_soc = False
    """Whether it acts on the state of charge, and so must not begin until a relaxing pack has settled."""
    balances = True
    """Whether its end waits for the cells to be even."""
    taper_factor = 1.0
    """How much longer than a constant-voltage taper its finish takes."""
    blind_share = 0.8
    """The share of the bulk charge that passes before it bleeds the right cells. Voltage shows them only late."""
    load_a = 0.0
    """Set by the charge once it has found a load on the pack, which no sample shows."""

    def observe(self, sample: Sample) -> Proposal | None:
        """See every good scan, unfiltered, also while paused or overridden. A proposal takes effect at once."""
        return None

    @abstractmethod
    def decide(self, filtered: Sample) -> Proposal:
        """Propose on the first scan, after a pause, and at each control step. Comes after `observe`."""

    def hours_left(self) -> float | None:
        """Its own forecast of the charging still to do, if it has a better one than a constant current and a taper."""
        return None

    def details(self) -> Mapping[str, object]:
        """Plain JSON values for the status and the run's summary."""
        return {}

    def memory(self) -> str | None:
        """What to save about this pack when the charge has ended, if anything."""
        return None
