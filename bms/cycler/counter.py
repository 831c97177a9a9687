"""The tester's own count of charge, which also covers what happened while nothing was logged."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bms.cycler.result import ReadOptions
from bms.cycler.table import Table
from bms.cycler.units import stated_unit
from bms.errors import InputError
from models.base import Floats

_TOLERANCE = 0.02
_WRONG_UNIT_RATIO = 30


def net_charge_ah(
    table: Table, time_s: Floats, current_a: Floats, gaps: NDArray[np.intp], options: ReadOptions
) -> Floats | None:
    """Net charge in since the first row, from a counter that agrees with the current wherever that was logged."""
    hours = np.diff(time_s) / 3600
    expected_ah = (current_a[1:] + current_a[:-1]) / 2 * hours
    least_ah, most_ah = (pick(current_a[1:], current_a[:-1]) * hours for pick in (np.minimum, np.maximum))
    reach_ah = np.maximum(-least_ah, most_ah)
    logged = np.ones(len(hours), dtype=bool)
    logged[gaps - 1] = False
    moved_ah = np.abs(expected_ah[logged]).sum()
    if not moved_ah:
        return None
    # A current that changes often also strays, between two rows, beyond both of its readings.
    allowed_ah = _TOLERANCE * moved_ah + np.sqrt(np.square(most_ah - least_ah)[logged].sum()) / 2
    disagreement = None
    for title, changes_ah, has_unit in _counters(table, reach_ah, logged, options):
        # A counter may run either way, or count up whichever way the current flows.
        readings = (changes_ah, -changes_ah, np.abs(changes_ah) * np.sign(expected_ah))
        errors_ah = [
            np.abs(np.cumsum((reading - reading.clip(least_ah, most_ah))[logged])).max() for reading in readings
        ]
        for reading, error_ah in zip(readings, errors_ah, strict=True):
            if error_ah <= allowed_ah and error_ah <= min(errors_ah) + _TOLERANCE * moved_ah:
                table.choices["charge counter"] = title
                return np.concatenate([[0.0], np.cumsum(reading)])
        ratio = np.abs(changes_ah[logged]).sum() / moved_ah
        if has_unit and table.assumed and ratio and not 1 / _WRONG_UNIT_RATIO < ratio < _WRONG_UNIT_RATIO:
            raise InputError(
                f"{title} counts {ratio:.3g} times the charge that current and time give. "
                "Give --time-unit and --current-unit"
            )
        disagreement = f"{title} does not agree with the current, by {min(errors_ah):.3g} Ah, and is not used"
        if ratio and not 1 / _WRONG_UNIT_RATIO < ratio < _WRONG_UNIT_RATIO:
            disagreement += f". It counts {ratio:.3g} times as much: check the units of time and current"
    if disagreement:
        table.warnings.append(disagreement)
    return None


def _counters(
    table: Table, reach_ah: Floats, logged: NDArray[np.bool_], options: ReadOptions
) -> Iterator[tuple[str, Floats, bool]]:
    """The change of each counter from row to row, across its resets."""
    for roles in (("charge", "discharge"), ("net",)):
        if not all(role in table.data for role in roles):
            continue
        holes = np.flatnonzero(np.isnan(sum(table.data[role] for role in roles)))
        if 0 < len(holes) < len(table.lines):
            table.warnings.append(f"{table.where(holes)}: no readable charge count, so the counter is not used")
        if len(holes):
            continue
        total_ah, unit = np.zeros(len(reach_ah)), None
        for role in roles:
            unit = stated_unit(table, role, options)
            count_ah = table.data[role] * (unit[1] if unit else 1.0)
            size_ah, change_ah = np.abs(count_ah), np.diff(count_ah)
            if role == "net":
                reset = (size_ah[1:] <= 1.5 * reach_ah + 0.01 * size_ah[:-1]) & (np.abs(change_ah) > 2 * reach_ah)
                if reset.any() and not reset[logged].any():
                    # A counter that resets only in gaps does not restart at each step. It is zeroed at full charge.
                    where = table.where(np.flatnonzero(reset) + 1)
                    table.warnings.append(f"{where}: the charge counter returns to zero in a gap; took it at its word")
                    reset[:] = False
                total_ah += np.where(reset, count_ah[1:], change_ah)
            else:
                grown_ah = np.where(size_ah[1:] < size_ah[:-1] / 2, size_ah[1:], np.diff(size_ah))
                total_ah += grown_ah if role == "charge" else -grown_ah
        if total_ah.any():
            yield " less ".join(table.layout.columns[role].title for role in roles), total_ah, unit is not None
