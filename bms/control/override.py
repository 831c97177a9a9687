"""An operator's manual current and bleed, each with its own expiry."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bms.control.settings import Settings
from bms.errors import RefusedError
from models.base import Flags

Value = TypeVar("Value")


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
