"""Lays an overview out on a terminal of any size. Alerts get room first, then the cells, then the rest."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

from rich.text import Text

from bms.views.overview import Cell, Overview
from bms.wording.facts import Fact
from bms.wording.phrases import Line

_STYLES = {"plain": "", "good": "green", "busy": "cyan", "warn": "yellow", "bad": "bold red", "stale": "dim"}
_BADGES = {"plain": "", "good": "green", "busy": "cyan", "warn": "yellow", "bad": "red", "stale": "magenta"}
_BARS = "▁▂▃▄▅▆▇█"
_LEAST_BAR_SPAN_V = 0.016
_MAX_NOTE_LINES = 4


def screen(view: Overview, width: int, height: int, corner: str = "") -> Text:
    """At most `height` lines of `width`. `corner` goes at the top right."""
    head = [_header(view, width, corner)]
    facts = [_fact(fact) for fact in view.facts]
    grids = [list(grid(view.cells, width)) for grid in (_detailed_cells, _table, _bars)] if view.cells else [[]]
    alerts = _cut(_wrap(view.alerts, width), max(height - 1 - len(facts) - len(grids[-1]), min(height - 1, 4)))
    room = height - 1 - len(alerts) - len(facts)
    cells = next((grid for grid in grids if len(grid) <= room), [])
    room -= len(cells)
    # Short of room, notes and events give way, and then the blank lines between the parts.
    gaps = 3 if room >= 6 else 0
    notes = _cut(_wrap(view.notes, width), min(room - gaps, _MAX_NOTE_LINES))
    recent = view.events[: max(room - gaps - len(notes), 0)]
    indent = max((len(ago) for ago, _ in recent), default=0)
    events = [Text.assemble((f"{ago:>{indent}}  ", "dim"), (text, _STYLES[tone])) for ago, (text, tone) in recent]
    gap = [Text()] if gaps else []
    lines = [*head, *alerts, *gap, *facts, *gap, *cells, *gap, *notes, *events][:height]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True).join(lines)


def _header(view: Overview, width: int, corner: str) -> Text:
    line = Text.assemble((f" {view.state.text} ", f"bold reverse {_BADGES[view.state.tone]}"), " ")
    if view.simulated:
        line.append("SIMULATED ", "bold")
    line.append(view.pack)
    if line.cell_len - len(view.pack) + len(corner) + 2 <= width:
        line.truncate(width - len(corner) - 1, overflow="ellipsis", pad=True)
        line.append(f" {corner}", "dim")
    return line


def _fact(fact: Fact) -> Text:
    style = _STYLES[fact.tone]
    return Text.assemble(f"{fact.label:<10}", (f"{fact.value:<17} ", style or "bold"), (fact.detail, style))


def _wrap(lines: Sequence[Line], width: int) -> list[Text]:
    return [
        Text(part, _STYLES[line.tone])
        for line in lines
        for part in textwrap.wrap(line.text, max(width, 10), subsequent_indent="  ", break_on_hyphens=False)
    ]


def _cut(lines: list[Text], room: int) -> list[Text]:
    if len(lines) <= room:
        return lines
    if room < 2:
        return lines[: max(room, 0)]
    return [*lines[: room - 1], Text(f"... {len(lines) - room + 1} more lines: enlarge the window", "bold")]


def _marked(cell: Cell, text: str) -> Text:
    flagged = cell.tone in ("warn", "bad")
    style = f"reverse {_STYLES[cell.tone]}" if flagged else "cyan" if cell.bleeding else _STYLES[cell.tone]
    return Text(text + ("*" if cell.bleeding else "!" if flagged else " "), style)


def _volts(cell: Cell) -> str:
    return "-.---" if cell.voltage_v is None else f"{cell.voltage_v:5.3f}"


def _legend(cells: Sequence[Cell], meaning: str, example: str = "") -> Text:
    if cells[0].voltage_v is None:
        return Text("Cells: STALE, so no voltage is shown", "bold magenta")
    flagged = any(cell.tone in ("warn", "bad") for cell in cells)
    return Text(f"{meaning}   {example}* bleeding" + f"  {example}! suspect" * flagged, "dim")


def _detailed_cells(cells: Sequence[Cell], width: int) -> Iterator[Text]:
    """Columns of cells, each with its distance from the mean and its temperature."""
    mean_v = fmean(cell.voltage_v or 0.0 for cell in cells)
    rows = -(-len(cells) // max((width + 2) // 26, 1))
    yield _legend(cells, "Cell, volts, mV from the mean, temperature")
    for row in range(rows):
        parts = []
        for cell in cells[row::rows]:
            apart = "" if cell.voltage_v is None else f"{round((cell.voltage_v - mean_v) * 1000):+}"
            heat = "" if cell.temp_c is None else f"{cell.temp_c:.1f} °C"
            number = (f"{cell.number:>3} ", "dim")
            parts.append(Text.assemble(number, _marked(cell, _volts(cell)), f"{apart:>5} {heat:>8}"))
        yield Text("  ").join(parts)


def _table(cells: Sequence[Cell], width: int) -> Iterator[Text]:
    yield _legend(cells, "Cell volts", "x.xxx")
    yield from _rows(cells, max((width - 8) // 36 * 6, 1), lambda cell: _marked(cell, _volts(cell)))


def _bars(cells: Sequence[Cell], width: int) -> Iterator[Text]:
    volts = [cell.voltage_v or 0.0 for cell in cells]
    # A least span keeps the noise of a balanced pack from filling the scale.
    low_v, span_v = min(volts), max(max(volts) - min(volts), _LEAST_BAR_SPAN_V)

    def bar(cell: Cell) -> Text:
        if cell.voltage_v is None:
            return _marked(cell, "-")
        return _marked(cell, _BARS[round((cell.voltage_v - low_v) / span_v * (len(_BARS) - 1))])

    yield _legend(cells, f"Cells: {_BARS[0]} {low_v:.3f} V to {_BARS[-1]} {low_v + span_v:.3f} V", _BARS[3])
    yield from _rows(cells, max((width - 8) // 24 * 12, 1), bar)


def _rows(cells: Sequence[Cell], across: int, draw: Callable[[Cell], Text]) -> Iterator[Text]:
    for first in range(0, len(cells), across):
        row = cells[first : first + across]
        yield Text.assemble((f"{row[0].number:>3}-{row[-1].number:<3} ", "dim"), *map(draw, row))
