"""An operator's manual current and bleed, each with its own expiry."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bms.control.faults import SCAN_FAILURES
from bms.control.readings import Finding, Scan
from bms.control.settings import Settings
from bms.errors import RefusedError
from models.base import Flags

Value = TypeVar("Value")

# Up to 0.1 V past its cut-off (4.35 V for most), a cell has been overfilled. Beyond that it may be damaged.
BLEED_DOWN_SPAN_V = 0.1


class Timed(NamedTuple, Generic[Value]):
    """A value that stands until a time."""

    value: Value
    until_s: float


def manual_current_a(current_a: float, settings: Settings) -> float:
    """Refuse more than the cell may take, where the governor would quietly give less."""
    if current_a > settings.max_current_a:
        raise RefusedError(f"{current_a:g} A is over the maximum of {settings.max_current_a:g} A for this cell")
    return current_a


def manual_bleed(cells: Sequence[int], settings: Settings) -> Flags:
    """Flags for the numbered cells."""
    if unknown := [cell for cell in cells if cell > settings.cells]:
        raise RefusedError(f"there is no cell {unknown[0]}; this pack has cells 1 to {settings.cells}")
    return np.isin(np.arange(1, settings.cells + 1), cells)


class BleedDown:
    """Bleeds overfull cells down to the ceiling while `overvoltage`, and nothing else, is latched."""

    def __init__(self, flags: Flags, scan: Scan | None, present: Sequence[Finding], settings: Settings) -> None:
        """Refuses unless these cells may be bled now."""
        self._settings = settings
        if others := [finding.message for finding in present if finding.name != "overvoltage"]:
            raise RefusedError("cannot bleed: " + "; ".join(others))
        if scan is None or not flags.any():
            raise RefusedError("cannot bleed: name the cells that are over the ceiling")
        ceiling_v, most_v = settings.limits.ceiling_v, settings.limits.cutoff_v + BLEED_DOWN_SPAN_V
        for index in np.flatnonzero(flags):
            if not ceiling_v < (volts := scan.cell_v[index]) <= most_v:
                raise RefusedError(
                    f"cannot bleed cell {index + 1} at {volts:.3f} V: while overvoltage is latched, only a cell "
                    f"between {ceiling_v:g} and {most_v:g} V may be bled"
                )
        self._left, self._most_v = flags, most_v
        # A cell between ceiling and cut-off may read either side of the cut-off, which is no news.
        self._was_high = scan.cell_v > ceiling_v

    def follow(self, scan: Scan | None, present: Sequence[Finding]) -> tuple[Flags, str]:
        """The cells still to bleed, and why the bleed is over if it is. One failed scan is ridden through."""
        if others := [one for one in present if one.name != "overvoltage" and one.name not in SCAN_FAILURES]:
            return self._left, others[0].message
        if scan is None:
            return self._left, ""
        limits = self._settings.limits
        worse = np.where(self._was_high, self._left & (scan.cell_v > self._most_v), scan.cell_v >= limits.cutoff_v)
        if worse.any():
            return self._left, f"cell {worse.argmax() + 1} has risen to {scan.cell_v[worse.argmax()]:.3f} V"
        self._left = self._left & (scan.cell_v > limits.ceiling_v)
        return self._left, "" if self._left.any() else f"the cells are down to the ceiling of {limits.ceiling_v:g} V"
