"""Which way the current flows: by the tester's own words where it has them, and checked against the voltage."""

import numpy as np
from numpy.typing import NDArray

from bms.cycler.result import ReadOptions
from bms.cycler.reversal import reversals
from bms.cycler.table import Table
from bms.cycler.vocabulary import BDF_CURRENT, OWN_RUN
from bms.errors import InputError
from models.base import Floats

SIGNS = {"charge-positive": 1, "discharge-positive": -1}
FROM_VOLTAGE = "from-voltage"
_ASK = "Give --sign charge-positive or --sign discharge-positive"
_UNCLEAR = (
    "the direction is unclear: the voltage does not show the current flowing one way until the next rest. "
    "Name a column that tells charge from discharge with --mode-column"
)
_IDLE_SHARE = 0.02
_NOISE_SHARE = 0.001
_CLEAR_MOVE_V = 0.005
_MIN_REST_S = 30.0
_CELL_V = 3.7


def charging_positive(
    table: Table, time_s: Floats, voltage_v: Floats, current_a: Floats, options: ReadOptions
) -> Floats:
    """The current, positive while charging."""
    if not current_a.any():
        table.choices["sign"] = "no current flows"
        return current_a
    cell_v = voltage_v / max(1.0, round(float(np.median(np.abs(voltage_v))) / _CELL_V))
    if options.sign == FROM_VOLTAGE:
        stated = _by_voltage(table, time_s, cell_v, current_a), "none in the file; from the voltage between rests"
    elif options.sign:
        stated = current_a * SIGNS[options.sign], f"{options.sign}, as given"
    elif table.layout.header.maker is OWN_RUN:
        stated = current_a, "charge-positive, as in every run"
    else:
        stated = _by_direction(table, cell_v, current_a) or (current_a, "")
    current_a, choice = stated
    response = _voltage_agreement(cell_v, current_a)
    if choice:
        if response < -0.5:
            table.warnings.append(f"the voltage falls under charging current: the sign ({choice}) looks wrong")
    elif len(table.layout.columns["current"].positions) > 1:
        choice = "by the two columns"
    elif table.layout.columns["current"].label.text in BDF_CURRENT and response >= -0.5:
        choice = "charge-positive, as the Battery Data Format requires"
    elif _has_no_sign(cell_v, current_a) or _turns_unsigned(time_s, cell_v, current_a):
        raise InputError(
            "the current is never negative, yet the voltage both rises and falls under it. Name the column that "
            f"tells charge from discharge with --mode-column, or give --sign {FROM_VOLTAGE}. If the current does flow "
            f"one way only: {_ASK.lower()}"
        )
    elif response < -0.5:
        table.warnings.append("the voltage falls under positive current: took that for discharge; --sign overrides")
        current_a, choice, response = -current_a, "discharge-positive", -response
    elif response < -0.1:
        raise InputError(f"the voltage suggests that positive current discharges, but not clearly. {_ASK}")
    else:
        choice = "charge-positive"
        if response <= 0.5:
            table.warnings.append("nothing in the file confirms that positive current charges; --sign overrides")
    if not stated[1] and _is_one_way(current_a):
        _warn_of_contrary_stretches(table, time_s, cell_v, current_a)
    table.choices["sign"] = choice + ("; the voltage agrees" if response > 0.5 else "")
    return current_a + 0.0


def _is_one_way(current_a: Floats) -> bool:
    return bool(min(current_a.max(), -current_a.min()) <= _IDLE_SHARE * np.abs(current_a).max())


def _turns_unsigned(time_s: Floats, cell_v: Floats, current_a: Floats) -> bool:
    return _is_one_way(current_a) and len(reversals(time_s, cell_v, current_a, certain=True)) > 0


def _flowing(current_a: Floats, share: float = _IDLE_SHARE) -> NDArray[np.bool_]:
    return np.asarray(np.abs(current_a) > share * np.abs(current_a).max())


def _stretches(rows: NDArray[np.bool_], cell_v: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """Where each run of such rows starts and stops, and the way that the voltage clearly goes over it, or 0."""
    starts, stops = np.flatnonzero(np.diff(np.r_[False, rows, False])).reshape(-1, 2).T
    move_v = cell_v[stops - 1] - cell_v[np.maximum(starts - 1, 0)]
    return starts, stops, np.sign(move_v) * (np.abs(move_v) > _CLEAR_MOVE_V)


def _by_voltage(table: Table, time_s: Floats, cell_v: Floats, current_a: Floats) -> Floats:
    """Sign each stretch between rests by how the voltage moves, for a tester that logs neither sign nor mode."""
    signed_a, flowing = np.abs(current_a), _flowing(current_a)
    if len(turns := reversals(time_s, cell_v, current_a, certain=False)):
        raise InputError(f"{table.where(turns)}: {_UNCLEAR}")
    starts, stops, ways = _stretches(_flowing(current_a, _NOISE_SHARE), cell_v)
    # Soon after a large current, the voltage relaxes faster than a small one can move it.
    ways[1:][(ways[1:] == -ways[:-1]) & (time_s[starts[1:]] - time_s[stops[:-1] - 1] < _MIN_REST_S)] = 0
    for start, stop, way in zip(starts, stops, ways, strict=True):
        both_ways = stop - start > 2 and _has_no_sign(cell_v[start:stop], signed_a[start:stop])
        signed_a[start:stop] *= way or 1
        if flowing[start:stop].any() and (both_ways or not way):
            where = table.where(np.array([start]))
            raise InputError(f"{where}: {_UNCLEAR}")
    return signed_a


def _warn_of_contrary_stretches(table: Table, time_s: Floats, cell_v: Floats, current_a: Floats) -> None:
    """Warn where the voltage moves against the current. A short stretch of that is no reason to refuse the file."""
    starts, _, ways = _stretches(_flowing(current_a), cell_v)
    first_v = cell_v[starts] - cell_v[np.maximum(starts - 1, 0)]
    contrary = starts[(ways * current_a[starts] < 0) & (first_v * current_a[starts] < 0)]
    contrary = np.union1d(contrary, reversals(time_s, cell_v, current_a, certain=False))
    if len(contrary):
        table.warnings.append(
            f"{table.where(contrary)}: the voltage moves against the current, which may lack its sign; "
            f"see --mode-column and --sign {FROM_VOLTAGE}"
        )


def _by_direction(table: Table, cell_v: Floats, current_a: Floats) -> tuple[Floats, str] | None:
    """Sign the current by a mode column, or else by which of the two charge counters is running."""
    data, columns = table.data, table.layout.columns
    flowing = _flowing(current_a)
    if "mode" in data and data["mode"][flowing].any():
        direction, source = data["mode"].copy(), columns["mode"].title
    elif "charge" in data and "discharge" in data:
        charged, discharged = (np.diff(data[role], prepend=np.nan) > 0 for role in ("charge", "discharge"))
        direction, source = charged * 1.0 - discharged, "the charge counters"
    else:
        return None
    agreement = direction * np.sign(current_a)
    agree = agreement[flowing & (direction != 0)]
    if not len(agree):
        return None
    # A current that is small beside the largest still needs its sign, and a mode may change a row before the current.
    against = (agreement < 0) & _flowing(current_a, _NOISE_SHARE)
    contradicted = (against[1:] & against[:-1]).any() or (against & flowing & (current_a > 0)).any()
    if _is_one_way(current_a) and contradicted:
        unstated = flowing & (direction == 0)
        one_word_known = not direction.max() > 0 > direction.min()
        for start, stop, way in zip(*_stretches(unstated, cell_v), strict=True):
            if stop - start > 2 and (one_word_known or not flowing[start - 1]):
                direction[start:stop] = way
        if unstated.any():
            where = table.where(np.flatnonzero(unstated))
            table.warnings.append(f"{where}: current of unstated direction; went by the voltage, or the row before")
        stated = np.maximum.accumulate(np.where(direction != 0, np.arange(len(direction)), np.argmax(direction != 0)))
        return np.abs(current_a) * direction[stated], f"none in the file; taken from {source}"
    if abs(agree.mean()) < 0.5:
        return None
    sign = "charge-positive" if agree.mean() > 0 else "discharge-positive"
    return current_a * SIGNS[sign], f"{sign}, going by {source}"


def _jump_products(cell_v: Floats, current_a: Floats) -> Floats:
    """Change of voltage times change of current, at each clear step. Two-row changes allow for a late voltage."""
    products = []
    for lag in (1, 2):
        change_v, change_a = cell_v[lag:] - cell_v[:-lag], current_a[lag:] - current_a[:-lag]
        noise_v = np.clip(4 * np.median(np.abs(change_v)), 0.001, 0.01) if len(change_v) else 0.0
        clear = (np.abs(change_a) > 0.2 * np.abs(current_a).max()) & (np.abs(change_v) > noise_v)
        products.append(change_v[clear] * change_a[clear])
    return np.concatenate(products)


def _drift_v(cell_v: Floats, current_a: Floats) -> Floats:
    """The running sum of how the voltage moves with the current's sign, while the current is steady."""
    steady = np.abs(np.diff(current_a)) < 0.1 * np.abs(current_a[1:])
    steady &= np.abs(current_a[1:]) > _IDLE_SHARE * np.abs(current_a).max()
    return np.cumsum(np.diff(cell_v) * np.sign(current_a[1:]) * steady)


def _voltage_agreement(cell_v: Floats, current_a: Floats) -> float:
    """From 1, if the voltage clearly rises with positive current, to -1 if it clearly falls."""
    jumps = _jump_products(cell_v, current_a)
    score = float(jumps.sum() / np.abs(jumps).sum()) if len(jumps) else 0.0
    return score if abs(score) > 0.5 else float(np.clip(_drift_v(cell_v, current_a)[-1] / 0.1, -1, 1))


def _has_no_sign(cell_v: Floats, current_a: Floats) -> bool:
    if current_a.min() < -_IDLE_SHARE * current_a.max():
        return False
    drift_v, jumps = _drift_v(cell_v, current_a), _jump_products(cell_v, current_a)
    rise_v = (drift_v - np.minimum.accumulate(drift_v)).max()
    fall_v = (np.maximum.accumulate(drift_v) - drift_v).max()
    both_ways = min(jumps[jumps > 0].sum(), -jumps[jumps < 0].sum()) > 0.2 * np.abs(jumps).sum()
    return bool(min(rise_v, fall_v) > 0.15 or (both_ways and min((jumps > 0).sum(), (jumps < 0).sum()) >= 2))
