"""Choosing, from a header and the first rows under it, the column for each role."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bms.cycler.dates import serial_s
from bms.cycler.labels import BY_UNIT_ALONE, Label, is_unit, parse_label
from bms.cycler.result import ReadOptions
from bms.cycler.values import Form, directions, form_of, is_mode, is_number, number
from bms.cycler.vocabulary import CELL_VOLTAGE, MAKERS, OWN_RUN, Maker
from bms.errors import InputError

REQUIRED = ("time", "voltage", "current")
_TIME_ROLES = ("time", "step_time", "clock")
_ROWS_FOR_FORM = 20


@dataclass(frozen=True)
class Column:
    """Where a role's values are.

    Several positions are averaged, except that a current's two are charge and discharge, and a channel's stay apart.
    """

    positions: tuple[int, ...]
    label: Label
    title: str
    form: Form = "number"


class Header:
    """A line of column labels, with any columns that the user chose by flag."""

    def __init__(self, labels: Sequence[Label], options: ReadOptions) -> None:
        self.labels, self._options = labels, options
        names = {label.name for label in labels}
        self.maker: Maker | None = next((maker for maker in MAKERS if maker.names <= names), None)
        numbered = ((re.fullmatch(CELL_VOLTAGE, label.name), at) for at, label in enumerate(labels))
        self.cells = {int(found[1]): at for found, at in numbered if found and labels[at].unit in {"", "v", "mv"}}

    def candidates(self, role: str) -> list[int]:
        """Positions that may hold a role, best first."""
        wanted = self._wanted(role)
        if wanted is None:
            ranked = [(label.ranks[role], at) for at, label in enumerate(self.labels) if role in label.ranks]
            return [at for _, at in sorted(ranked)]
        if wanted.isdecimal():
            return [at for at in range(len(self.labels)) if str(at + 1) == wanted]
        wanted = " ".join(wanted.lower().split())
        exact = [at for at, label in enumerate(self.labels) if label.text.lower() == wanted]
        return exact or [at for at, label in enumerate(self.labels) if label.name == re.sub(r"[\W_]", "", wanted)]

    def required(self) -> dict[str, list[int]]:
        """Candidates for the three roles that a record cannot do without."""
        found = {role: self.candidates(role) for role in REQUIRED}
        if self._wanted("time") is None:
            found["time"] += self.candidates("step_time") + self.candidates("clock")
        if self._wanted("voltage") is None:
            found["voltage"] += self.cells.values()
        return found

    def choose(self, sample: Sequence[Sequence[Any]]) -> dict[str, Column]:
        """The columns to read. `sample` holds rows of the header's width."""
        columns = self._times(sample)
        columns["voltage"] = self._voltage()
        columns["current"] = self._current()
        taken = {at for column in columns.values() for at in column.positions}
        for role in ("temp", "ambient", "step", "mode", "channel", "frequency", "net", "charge", "discharge"):
            found = [at for at in self.candidates(role) if at not in taken]
            if self._wanted(role) is not None and not found:
                raise InputError(f"--{role}-column: no column {self._wanted(role)!r} among {self.listed()}")
            if not found:
                continue
            if role == "temp" and self.maker is OWN_RUN and self._wanted(role) is None:
                columns[role] = self._mean(found)
                continue
            use = {at: _evidence_of_use(role, [row[at] for row in sample]) for at in found}
            if role == "channel":
                if named := tuple(at for at in found if use[at]):
                    columns[role] = replace(self._column(named[0]), positions=named)
                continue
            best = max(found, key=use.__getitem__)
            is_unlikely_label = role == "mode" and self.labels[best].ranks.get(role)
            if use[best] or not is_unlikely_label or self._wanted(role) is not None:
                columns[role] = self._column(best)
        return columns

    def with_unit_columns(self, row: Sequence[Any]) -> "Header":
        """The header with units taken from `Unit` columns, which Maccor puts after each auxiliary channel."""
        labels = list(self.labels)
        for at, (label, unit) in enumerate(zip(labels[1:], row[1:], strict=False)):
            if label.name in {"unit", "units"} and not labels[at].unit and is_unit(str(unit)):
                labels[at] = replace(parse_label(f"{labels[at].text} [{str(unit).strip()}]"), text=labels[at].text)
        return Header(labels, self._options)

    def listed(self, positions: Sequence[int] | None = None) -> str:
        """Labels and their numbers, for a message."""
        shown = [f"{at + 1} {self.labels[at].text!r:.40}" for at in positions or range(len(self.labels))]
        return ", ".join(shown[:24]) + (", ..." if len(shown) > 24 else "")

    def _wanted(self, role: str) -> str | None:
        return getattr(self._options, f"{role}_column", None)

    def _column(self, at: int, form: Form = "number") -> Column:
        return Column((at,), self.labels[at], repr(self.labels[at].text or f"column {at + 1}"), form)

    def _mean(self, positions: list[int]) -> Column:
        first, last = self.labels[positions[0]], self.labels[positions[-1]]
        if len(positions) == 1:
            return self._column(positions[0])
        return Column(tuple(positions), first, f"mean of {first.text!r} to {last.text!r}")

    def _only(self, role: str, found: list[int]) -> int:
        best = self.labels[found[0]].ranks.get(role)
        tied = [at for at in found if self.labels[at].ranks.get(role) == best]
        # One quantity may be there twice: in two units, or as read and, in angle brackets, as averaged.
        labels = [self.labels[at] for at in tied]
        variants = {(label.unit, "<" in label.text) for label in labels if is_unit(label.unit)}
        if len(tied) > 1 and (len({label.name for label in labels}) > 1 or len(variants) < len(tied)):
            raise InputError(f"the {role} could be column {self.listed(tied)}. Choose with --{role}-column")
        return found[0]

    def _current(self) -> Column:
        found = self.candidates("current")
        ways = {int(directions([self.labels[at].name])[0]): at for at in found}
        if len(found) == 2 and ways.keys() == {1, -1}:
            charge, discharge = self.labels[ways[1]], self.labels[ways[-1]]
            if charge.unit == discharge.unit:
                return Column((ways[1], ways[-1]), charge, f"{charge.text!r} less {discharge.text!r}")
        return self._column(self._only("current", found))

    def _voltage(self) -> Column:
        cell, named = self._options.cell_number, self._wanted("voltage") is not None
        if cell is not None:
            if cell not in self.cells:
                held = f"cells {min(self.cells)} to {max(self.cells)}" if self.cells else "no numbered cell voltages"
                raise InputError(f"--cell-number {cell}: the file has {held}")
            return self._column(self.cells[cell])
        found = [at for at in self.candidates("voltage") if named or at not in self.cells.values()]
        has_own_name = any(self.labels[at].ranks.get("voltage") != BY_UNIT_ALONE for at in found)
        if self.cells and not named and not has_own_name:
            return self._mean(list(self.cells.values()))
        return self._column(self._only("voltage", found))

    def _times(self, sample: Sequence[Sequence[Any]]) -> dict[str, Column]:
        """An elapsed time and a clock, told apart by what they hold. Either may be missing."""
        found = {role: self.candidates(role) for role in _TIME_ROLES}
        if self._wanted("time") is not None:
            found["step_time"] = []
        elif len({at for positions in found.values() for at in positions}) > 1:
            # Beside another time, a bare T is the temperature.
            found["time"] = [at for at in found["time"] if self.labels[at].text != "T"]
        forms = {at: self._form(at, sample) for positions in found.values() for at in positions}
        columns = {}
        elapsed = {role: [at for at in found[role] if forms[at] not in {None, "date"}] for role in _TIME_ROLES}
        if elapsed["time"]:
            at = self._only("time", self._likeliest_times(elapsed["time"]))
            columns["time"] = self._column(at, forms[at] or "number")
            # Beside a total time, a plain `Time` is the step's own. It may have more digits than the total.
            others = [other for other in elapsed["step_time"] + elapsed["time"] if other != at]
            if others and "step_time" not in self.labels[at].ranks:
                columns["step_time"] = self._column(others[0], forms[others[0]] or "number")
        elif self._wanted("time") is None and (others := elapsed["step_time"] + elapsed["clock"]):
            columns["time"] = self._column(others[0], forms[others[0]] or "number")
        if dates := [at for at, form in forms.items() if form == "date"]:
            columns["clock"] = self._column(dates[0], "date")
        if not columns or (self._wanted("time") is not None and forms[found["time"][0]] is None):
            at = next(iter(forms))
            raise InputError(
                f"column {self.listed([at])} holds {str(sample[0][at]).strip()!r:.40}: expected a number, h:mm:ss, "
                "or a date and time. Choose another with --time-column"
            )
        return columns

    def _likeliest_times(self, found: list[int]) -> list[int]:
        """Prefer `Time [h]` to a bare `Time`, which beside it is the time of day."""
        with_unit = {self.labels[at].name for at in found if self.labels[at].unit}
        return [at for at in found if self.labels[at].unit or self.labels[at].name not in with_unit]

    def _form(self, at: int, sample: Sequence[Sequence[Any]]) -> Form | None:
        values = [row[at] for row in sample[:_ROWS_FOR_FORM]]
        forms = Counter(form for value in values if (form := form_of(value)))
        if not forms:
            return None
        form, label = forms.most_common(1)[0][0], self.labels[at]
        first = next(value for value in values if form_of(value) == form)
        size = min((n for mark in ("point", "comma") if (n := number(first, mark)) >= 0), default=0.0)
        is_unix = size >= 1e9 and ("clock" in label.ranks or not label.unit)
        is_serial = math.isfinite(serial_s(size)) and "clock" in label.ranks and "time" not in label.ranks
        return "date" if is_unix or is_serial else form


def _evidence_of_use(role: str, values: list[Any]) -> int:
    """A score that is 0 for an unused column. Testers also export channels that have nothing plugged in."""
    if role == "mode":
        return int(directions(values).any()) + any(map(is_mode, set(values)))
    if role == "channel":
        return not any(is_number(value) and number(value, "point") % 1 != 0 for value in values)
    if role == "temp":
        return any(
            is_number(value) and not (number(value, "point") < -90 or number(value, "point") == 0) for value in values
        )
    return any(map(is_number, values))
