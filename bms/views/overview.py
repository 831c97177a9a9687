"""What the live views show of a bench. The terminal view and the dashboard only lay it out."""

from collections.abc import Iterator
from dataclasses import dataclass

from bms.files.text import printable
from bms.views.feed import Snapshot
from bms.wording.alerts import alerts, notes, strategy_details
from bms.wording.events import blamed_cell
from bms.wording.facts import MAIN_LABELS, UNKNOWN, Fact, main_facts, pack_title, state_badge
from bms.wording.phrases import Line, Status, duration, for_bench


@dataclass(frozen=True)
class Cell:
    """One cell. A stale reading is None, `temp_c` is from its hottest sensor, and `remark` explains its tone."""

    number: int
    voltage_v: float | None
    temp_c: float | None
    bleeding: bool
    capacity_ah: float | None
    resistance_ohm: float | None
    remark: str
    tone: str


@dataclass(frozen=True)
class Overview:
    """`alerts` come most urgent first, `events` newest first as (how long ago, what)."""

    state: Line
    pack: str
    simulated: bool
    alerts: list[Line]
    facts: list[Fact]
    cells: list[Cell]
    notes: list[Line]
    events: list[tuple[str, Line]]


def overview(snapshot: Snapshot) -> Overview:
    """Gather the words for a snapshot."""
    status, last = snapshot.status, snapshot.last
    events = [(f"{duration(snapshot.now_s - time_s)} ago", line) for time_s, line in reversed(snapshot.events)]
    if status:
        state, facts, cells = state_badge(status), main_facts(status), _cells(status)
        urgent, other = ([alert.line() for alert in each] for each in (alerts(status), notes(status)))
    else:
        state, facts = Line("NO CONTACT", "stale"), [Fact(label, UNKNOWN, "", "stale") for label in MAIN_LABELS]
        urgent, other = list(_no_contact_lines(snapshot)), []
        count = last["pack"]["cells"] if last else 0
        cells = [Cell(number, None, None, False, None, None, "", "stale") for number in range(1, count + 1)]
    urgent = [Line(printable(for_bench(text, snapshot.config)), tone) for text, tone in urgent]
    other = [Line(printable(text), tone) for text, tone in other]
    pack = pack_title(last) if last else ""
    return Overview(state, pack, bool(last and last["simulated"]), urgent, facts, cells, other, events)


def _no_contact_lines(snapshot: Snapshot) -> Iterator[Line]:
    last = snapshot.last
    if last:
        ago = f"{duration(snapshot.silent_s)} ago, in state {last['state']}"
        if snapshot.shut_down:
            yield Line(f"STALE: the daemon was shut down {ago}. It confirmed the supply off.", "warn")
        else:
            yield Line(f"STALE: the daemon was last heard {ago}.", "bad")
            if not last["off_confirmed"]:
                yield Line("The supply was not seen to go off. To make sure of it: bms safe-off", "bad")
        for fault in last["faults"]:
            yield Line(f"Latched at that time: {fault['name']}: {fault['message']}", "warn")
    yield Line(f"Trying again: {snapshot.problem}", "warn")


def _cells(status: Status) -> list[Cell]:
    pack, scan, details = status["pack"], status["scan"], strategy_details(status)
    count = pack["cells"]
    temps: dict[int, float] = {}
    for covered, temp_c in zip(pack["sensor_cells"], scan["temp_c"] or (), strict=False):
        if temp_c is not None:
            temps |= {cell: max(temp_c, temps.get(cell, temp_c)) for cell in covered}
    # The last charge's figures may be of a pack of another size.
    learned = len(details.get("capacity_ah", ())) == count
    capacity_ah, ohms = (details[key] if learned else [None] * count for key in ("capacity_ah", "resistance_ohm"))
    remarks = {outlier["cell"]: Line(outlier["why"], "warn") for outlier in details.get("outliers", ()) if learned}
    findings = reversed(status["faults"] + status["problems"] + status.get("suspects", []))
    remarks |= {blamed_cell(finding): Line(finding["message"], "bad") for finding in findings}
    cells = []
    for index, voltage_v in enumerate(scan["cell_v"] or [None] * count):
        number = index + 1
        remark, tone = remarks.get(number, Line("", "stale" if scan["stale"] else "plain"))
        bleeding = number in status["bleeding"] and not scan["stale"]
        cells.append(
            Cell(
                number, voltage_v, temps.get(number), bleeding, capacity_ah[index], ohms[index], printable(remark), tone
            )
        )
    return cells
