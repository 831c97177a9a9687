"""What the live views show of a bench. The terminal view and the dashboard only lay it out."""

from collections.abc import Iterator
from dataclasses import dataclass

from bms.files.text import printable
from bms.views.feed import Heard, Status
from bms.views.time_left import TimeLeft
from bms.wording.events import blamed_cell
from bms.wording.phrases import LIMITS, OUTCOME_TONES, Line, cell_ranges, duration, for_bench

_STATE_TONES = {"charging": "busy", "paused": "warn", **OUTCOME_TONES}
_NEAR_CUTOFF_V = 0.025
_NEAR_CUTOFF_K = 5.0
_UNKNOWN = "--"
_FACTS = ("Current", "Time left", "Charged", "Cells", "Heat")
_BASES = {
    "current": "at this current",
    "bulk": "at this current, before top-off and balancing",
    "top-off": "topping off",
    "bleed": "bleeding the fullest cells",
    "limit": "the time limit will end it first",
}


@dataclass(frozen=True)
class Fact:
    """One figure, and what explains it."""

    label: str
    value: str
    detail: str = ""
    tone: str = "plain"


@dataclass(frozen=True)
class Cell:
    """A stale reading is None. `temp_c` is the hottest sensor that covers the cell; `remark` says why it has a tone."""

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


def overview(heard: Heard) -> Overview:
    """Put what was heard into words. No figure comes from a stale reading."""
    status, last = heard.status, heard.last
    pack = printable(f"{last['pack']['name']}, {last['pack']['cells']} × {last['pack']['cell']}") if last else ""
    events = [(f"{duration(heard.now_s - time_s)} ago", line) for time_s, line in reversed(heard.events)]
    if status:
        stale = status["scan"]["stale"] or status["supply"]["stale"]
        tone = "stale" if stale and not status["faults"] else _STATE_TONES.get(status["state"], "plain")
        state = Line(status["state"].upper() + ", STALE" * stale, tone)
        facts = [_current(status), _time(status, heard.time_left), _charge(status), _volts(status), _heat(status)]
        alerts, notes, cells = list(_alerts(status)), list(_notes(status)), _cells(status)
    else:
        state, facts = Line("NO CONTACT", "stale"), [Fact(label, _UNKNOWN, "", "stale") for label in _FACTS]
        alerts, notes = list(_absence(heard)), []
        count = last["pack"]["cells"] if last else 0
        cells = [Cell(number, None, None, False, None, None, "", "stale") for number in range(1, count + 1)]
    alerts = [Line(for_bench(text, heard.config), tone) for text, tone in alerts]
    alerts, notes = ([Line(printable(text), tone) for text, tone in lines] for lines in (alerts, notes))
    return Overview(state, pack, bool(last and last["simulated"]), alerts, facts, cells, notes, events)


def _absence(heard: Heard) -> Iterator[Line]:
    last = heard.last
    if last:
        ago = f"{duration(heard.silent_s)} ago, in state {last['state']}"
        if heard.shut_down:
            yield Line(f"STALE: the daemon was shut down {ago}. It confirmed the supply off.", "warn")
        else:
            yield Line(f"STALE: the daemon was last heard {ago}.", "bad")
            if not last["off_confirmed"]:
                yield Line("The supply was not seen to go off. To make sure of it: bms safe-off", "bad")
        for fault in last["faults"]:
            yield Line(f"Latched at that time: {fault['name']}: {fault['message']}", "warn")
    yield Line(f"Trying again: {heard.problem}", "warn")


def _alerts(status: Status) -> Iterator[Line]:
    state, latched = status["state"], {fault["name"] for fault in status["faults"]}
    if state != "charging" and not (status["off_confirmed"] or status["manual_bleed"]):
        yield Line("The supply or the bleed is NOT confirmed off. If this stays, check by hand.", "bad")
    # The first is the cause. The rest are mostly the other layers of protection acting on it.
    for index, fault in enumerate(status["faults"]):
        text = f"{fault['name']}: {fault['message']}"
        yield Line(f"Also latched, {text}", "warn") if index else Line(f"FAULT {text}", "bad")
    if latched:
        done = "The supply and bleed are off. " * status["off_confirmed"]
        yield Line(f"{done}Mend the cause, then: bms ctl clear", "plain")
    for key, name in (("scan", "cells"), ("supply", "supply")):
        if status[key]["stale"]:
            since = "yet" if status[key]["age_s"] is None else f"for {duration(status[key]['age_s'])}"
            yield Line(f"STALE: no reading of the {name} {since}.", "bad")
    for problem in status["problems"]:
        if problem["name"] not in latched:
            yield Line(f"Problem {problem['name']}: {problem['message']}", "warn")
    if state == "paused":
        yield Line(f"Paused: {status['reason']}. To go on: bms ctl resume", "warn")
    if manual := status["manual_current"]:
        yield Line(f"Manual current of {manual['current_a']:g} A for {duration(manual['left_s'])} more.", "warn")
    if manual := status["manual_bleed"]:
        yield Line(f"Manual bleed of {cell_ranges(manual['cells'])} for {duration(manual['left_s'])} more.", "warn")
    last = status["last_charge"] or {}
    if "outcome" in last and not latched:
        tone = "plain" if last["outcome"] == "fault" else OUTCOME_TONES.get(last["outcome"], "plain")
        yield Line(f"Last charge: {last['outcome']} ({last['reason']})", tone)
    for warning in status["warnings"]:
        yield Line(f"Warning: {warning}", "warn")


def _notes(status: Status) -> Iterator[Line]:
    if note := (status["charge"] or {}).get("note"):
        yield Line(f"Note: {note}")
    details = _details(status)
    for outlier in details.get("outliers", ()):
        yield Line(f"Outlier, cell {outlier['cell']}: {outlier['why']}", "warn")
    if "memory" in details:
        yield Line(details["memory"])


def _details(status: Status) -> Status:
    return (status["charge"] or status["last_charge"] or {}).get("details") or {}


def _current(status: Status) -> Fact:
    supply, limit = status["supply"], status["limit"]
    if supply["stale"]:
        return Fact("Current", _UNKNOWN, "stale", "stale")
    if status["state"] == "charging":
        tone = "warn" if limit in ("hot", "cold", "pre-charge") else "plain"
        named = "" if limit in ("strategy", "manual", "off") else f"limit {limit}: "
        return Fact("Current", f"{status['current_a']:.3f} A", named + LIMITS.get(limit, ""), tone)
    if supply["output_on"]:
        return Fact("Current", f"{supply['current_a']:.3f} A", "the output is on, and none is commanded", "bad")
    return Fact("Current", "off", f"interlock {status['interlock']}")


def _time(status: Status, left: TimeLeft | None) -> Fact:
    charge = status["charge"]
    if not charge:
        return Fact("Time left", _UNKNOWN, "no charge is under way")
    if left is None:
        why = "paused" if status["state"] == "paused" else "no estimate now"
        return Fact("Time left", _UNKNOWN, f"{why}; {duration(charge['time_limit_left_s'])} to the time limit")
    if left.basis == "limit":
        return Fact("Time left", f"at most {duration(left.seconds)}", f"rough: {_BASES['limit']}", "warn")
    step_s = 300 if left.seconds < 3600 else 900
    if left.basis == "bulk":
        rough = f"over {duration(left.seconds // step_s * step_s or max(left.seconds // 60 * 60, 60))}"
    else:
        rough = f"about {duration(min((left.seconds // step_s + 1) * step_s, charge['time_limit_left_s']))}"
    return Fact("Time left", rough, f"rough: {_BASES[left.basis]}")


def _charge(status: Status) -> Fact:
    charge, soc = status["charge"] or status["last_charge"] or {}, status["soc"]
    detail = "estimated"
    if "duration_s" in charge:
        detail = f"{charge['charge_ah']:.3f} Ah in {duration(charge['duration_s'])}, {printable(charge['strategy'])}"
        detail = detail if status["charge"] else f"last charge: {detail}"
    if charge.get("until_soc"):
        detail += f", until {charge['until_soc'] * 100:g} %"
    if charge.get("until_v"):
        detail += f", until {charge['until_v']:g} V"
    if soc is None or status["scan"]["stale"]:
        return Fact("Charged", _UNKNOWN, detail, "stale")
    return Fact("Charged", f"{min(max(soc, 0), 1) * 100:.0f} %", detail)


def _volts(status: Status) -> Fact:
    volts = status["scan"]["cell_v"]
    if not volts:
        return Fact("Cells", _UNKNOWN, "stale", "stale")
    low_v, high_v = min(volts), max(volts)
    detail = f"{(high_v - low_v) * 1000:.0f} mV apart (cells {volts.index(low_v) + 1} and {volts.index(high_v) + 1})"
    tone = _tone(high_v, status["pack"]["cutoff_v"], _NEAR_CUTOFF_V)
    return Fact("Cells", f"{low_v:.3f} to {high_v:.3f} V", f"{detail}; {len(status['bleeding'])} bleeding", tone)


def _heat(status: Status) -> Fact:
    temps, pack = status["scan"]["temp_c"], status["pack"]
    working = [temp_c for temp_c in temps or () if temp_c is not None]
    if not working:
        return Fact("Heat", _UNKNOWN, "no working sensor" if temps else "stale", "stale")
    hottest_c, broken = max(working), len(temps) - len(working)
    where = cell_ranges(pack["sensor_cells"][temps.index(hottest_c)])
    rest = f"{broken} sensor{'s' * (broken > 1)} BROKEN" if broken else f"cut-off {pack['cutoff_c']:g} °C"
    tone = "bad" if broken else _tone(hottest_c, pack["cutoff_c"], _NEAR_CUTOFF_K)
    return Fact("Heat", f"{min(working):.1f} to {hottest_c:.1f} °C", f"hottest at {where}; {rest}", tone)


def _tone(value: float, cutoff: float, margin: float) -> str:
    return "bad" if value >= cutoff else "warn" if value >= cutoff - margin else "plain"


def _cells(status: Status) -> list[Cell]:
    pack, scan, details = status["pack"], status["scan"], _details(status)
    count = pack["cells"]
    temps: dict[int, float] = {}
    for covered, temp_c in zip(pack["sensor_cells"], scan["temp_c"] or (), strict=False):
        if temp_c is not None:
            temps |= {cell: max(temp_c, temps.get(cell, temp_c)) for cell in covered}
    # The last charge's figures may be of a pack of another size.
    learned = len(details.get("capacity_ah", ())) == count
    capacity_ah, ohms = (details[key] if learned else [None] * count for key in ("capacity_ah", "resistance_ohm"))
    remarks = {outlier["cell"]: Line(outlier["why"], "warn") for outlier in details.get("outliers", ()) if learned}
    findings = reversed(status["faults"] + status["problems"])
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
