"""Leaving out the rows of other cells, and those that are no part of the time series."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from bms.cycler.table import Table, listed
from bms.errors import InputError

Names = NDArray[np.str_]

# The mains or a fixed test signal stays well within this ratio, and any sweep goes far beyond it.
_SWEEP_RATIO = 1.5
_MOST_ROWS_AT_ONE_FREQUENCY = 10


def choose_channel(table: Table, wanted: str | None) -> None:
    """Keep one cell's rows. A database's export may hold several cells, told apart by one or more columns."""
    if "channel" not in table.data:
        if wanted is not None:
            raise InputError(f"--channel {wanted!r}: no column names a channel or a cell")
        return
    labels, positions = table.layout.header.labels, table.layout.columns["channel"].positions
    columns = {
        repr(labels[at].text): _filled(each) for at, each in zip(positions, table.data.pop("channel").T, strict=True)
    }
    # A column with a new value on most rows numbers the rows, not the cells.
    varying = {title: names for title, names in columns.items() if 1 < len(_distinct(names)) <= len(names) // 3}
    if not varying and wanted is None:
        return
    if len(varying) > 1:
        together = reduce(lambda left, right: left + "/" + right, varying.values())
        if all(len(_distinct(names)) < len(_distinct(together)) for names in varying.values()):
            varying = {"/".join(varying): together} | varying
    for title, names in (varying or columns).items() if wanted is not None else ():
        rows = names == wanted
        if rows.sum() >= 2 and all(len(_distinct(other[rows])) == 1 for other in varying.values()):
            table.keep(rows)
            table.choices["channel"] = f"{wanted!r} in {title}"
            return
    title, names = max((varying or columns).items(), key=lambda item: len(_distinct(item[1])))
    holds = f"{title} holds {listed(_distinct(names))}"
    raise InputError(f"{holds}. Choose one with --channel" if wanted is None else f"--channel {wanted!r}: {holds}")


def drop_impedance_sweeps(table: Table) -> None:
    """Drop the rows that some testers log for each frequency of a sweep, whose readings are not the cell's own."""
    if "frequency" not in table.data:
        return
    hertz = np.nan_to_num(table.data.pop("frequency"))
    sweep = hertz > 0
    if not sweep.any() or (sweep.mean() > 0.5 and hertz.max() < _SWEEP_RATIO * hertz[sweep].min()):
        return
    firsts = np.flatnonzero(np.diff(hertz, prepend=np.nan) != 0)
    lengths = np.diff(firsts, append=len(hertz))
    # A tester may go on showing the sweep's last frequency after it has ended.
    held = lengths > max(_MOST_ROWS_AT_ONE_FREQUENCY, 3 * np.median(lengths[sweep[firsts]]))
    sweep &= ~np.repeat(held, lengths)
    sweep[firsts] = hertz[firsts] > 0
    title = table.layout.columns["frequency"].title
    if (~sweep).sum() < 2:
        raise InputError(f"the rows have a {title}: this is an impedance sweep, where a time series is expected")
    table.warnings.append(f"{table.where(np.flatnonzero(sweep))}: left out: an impedance sweep, going by {title}")
    table.keep(~sweep)


def _filled(column: Names) -> Names:
    """Repeat a name that is given on its first row only, and turn a workbook's 2.0 back into 2."""
    names = np.strings.strip(column)
    whole = np.strings.endswith(names, ".0")
    names[whole] = np.strings.replace(names[whole] + "\n", ".0\n", "")
    given = (names != "") & (names != "nan")
    return names[np.maximum.accumulate(np.where(given, np.arange(len(names)), np.argmax(given)))]


def _distinct(names: Names) -> list[str]:
    return list(dict.fromkeys(names[np.r_[True, names[1:] != names[:-1]]].tolist()))
