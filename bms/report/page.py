"""One self-contained page about one run or several. It is built as a tree, so that no text can become markup."""

import base64
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from string import ascii_uppercase
from xml.etree.ElementTree import Element, tostring

import numpy as np

from bms import __version__
from bms.files.text import printable
from bms.plotting import png_bytes
from bms.report.data import RunData
from bms.report.plots import COLOURS, Plot, figure_of, fit, overview, plots_for
from bms.wording.phrases import cell_ranges, duration
from models.base import Floats

MAX_RUNS = len(COLOURS)

_STYLE = files("bms.report").joinpath("page.css").read_text(encoding="utf-8") + "".join(
    f".run{index} {{ border-left: 6px solid {colour}; padding-left: 0.5rem; }}\n"
    for index, colour in enumerate(COLOURS)
)
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
POLICY = f"default-src 'none'; img-src data:; style-src 'sha256-{_STYLE_HASH}'; base-uri 'none'; form-action 'none'"

_WIDE_IN, _NARROW_IN = 9.0, 4.4
_MAX_EVENTS = 400
_OPEN_TABLE_CELLS = 48


def page(runs: Sequence[RunData]) -> str:
    """The HTML. It has no script, and fetches nothing."""
    first, one = runs[0], len(runs) == 1
    kind = "Protocol on" if first.steps else "Charge of"
    title = f"{kind} the pack “{first.manifest.pack}”" if one else f"{len(runs)} charges compared"
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        Element("meta", {"http-equiv": "Content-Security-Policy", "content": POLICY}),
        _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        _tag("link", rel="icon", href="data:,"),
        _tag("title", f"{title}: {first.summary.outcome}" if one else title),
        style := _tag("style"),
    )
    style.text = _STYLE
    body = _tag("body", _tag("h1", title))
    for index, run in enumerate(runs):
        body.append(_verdict(run, None if one else index))
    body.append(_figures(runs))
    body.extend(_picture(plot, runs) for plot in plots_for(runs))
    for letter, run in zip(ascii_uppercase, runs, strict=False):
        of = "" if one else f" of run {letter}"
        # When something went wrong, the events come before the plots.
        place = 3 if one and run.summary.outcome != "complete" else len(body)
        body.insert(place, _section(f"Events{of}", _events(run), shown=one))
        if run.steps:
            body.append(_section(f"Steps{of}", _steps(run), shown=one))
        body.append(_section(f"Cells{of}", _cells(run), shown=one and run.cell_v.shape[1] <= _OPEN_TABLE_CELLS))
        body.append(_section(f"Settings{of}", _settings(run), shown=False))
    footer = f"Made by bench-bms {__version__}. Every figure comes from the run's own sensor readings."
    body.append(_tag("footer", footer))
    return "<!doctype html>\n" + tostring(_tag("html", head, body, lang="en"), encoding="unicode", method="html")


def pictures(runs: Sequence[RunData]) -> Iterator[tuple[str, bytes]]:
    """Each plot as (file name, PNG), after an overview."""
    yield "overview.png", png_bytes(overview(runs))
    for plot in plots_for(runs):
        yield f"{plot.name}.png", _render(plot, runs, (_WIDE_IN,))[0]


def _render(plot: Plot, runs: Sequence[RunData], widths_in: Sequence[float]) -> list[bytes]:
    figure, rendered = figure_of(plot, runs), []
    for width_in in widths_in:
        fit(figure, width_in, plot.inches)
        rendered.append(png_bytes(figure))
    return rendered


def _tag(name: str, /, *content: Element | str, css: str = "", **attributes: str) -> Element:
    element = Element(name, attributes | ({"class": css} if css else {}))
    for part in content:
        if isinstance(part, Element):
            element.append(part)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + printable(part)
        else:
            element.text = (element.text or "") + printable(part)
    return element


def _table(header: Sequence[Element | str], rows: Iterable[tuple[Sequence[str], str]], css: str) -> Element:
    """`rows` are (texts, tone)."""
    head = [_tag("tr", *(_tag("th", title) for title in header))] if header else []
    body = (_tag("tr", *(_tag("td", text) for text in texts), css=tone) for texts, tone in rows)
    return _tag("div", _tag("table", *head, *body, css=css), css="scroll")


def _section(title: str, content: Element, *, shown: bool) -> Element:
    return _tag("details", _tag("summary", title), content, **({"open": ""} if shown else {}))


def _verdict(run: RunData, index: int | None) -> Element:
    manifest, summary = run.manifest, run.summary
    facts = f"{manifest.settings.cells} × {manifest.settings.cell.name}, {manifest.plan.strategy} strategy"
    box = _tag("section", css=f"verdict {summary.tone}")
    if index is not None:
        name = f"{ascii_uppercase[index]}: {run.path.resolve().name}, pack {manifest.pack}"
        box.append(_tag("h2", name, css=f"run{index}"))
    box.append(_tag("p", _tag("strong", summary.outcome.capitalize()), f": {summary.reason}", css="outcome"))
    simulated: list[Element | str] = [_tag("mark", "Simulated"), " "] if manifest.simulated else []
    box.append(_tag("p", *simulated, f"{facts}, started {local_time(manifest.started_unix_s)}"))
    remarks = [("Note", manifest.plan.note), ("Memory", summary.details.memory)]
    remarks += [(f"Outlier, cell {outlier.cell}", outlier.why) for outlier in summary.details.outliers]
    remarks += [("Warning", warning) for warning in (*summary.warnings, *run.warnings)]
    if run.fault_s is not None and summary.outcome != "fault":
        remarks.append(("Warning", f"a fault was raised at {_clock(run.fault_s)}; see the events"))
    if not manifest.settings.interlock_wired:
        remarks.append(("Warning", "this bench had no interlock"))
    box.extend(_tag("p", _tag("b", f"{label}: "), text) for label, text in remarks if text)
    return box


def local_time(unix_s: float, form: str = "%Y-%m-%d %H:%M %Z") -> str:
    """A moment in this computer's time zone."""
    try:
        return datetime.fromtimestamp(unix_s, UTC).astimezone().strftime(form)
    except (OverflowError, ValueError, OSError):
        return "(unknown)"


def _figures(runs: Sequence[RunData]) -> Element:
    columns = [_key_figures(run) for run in runs]
    header = [_tag("span", ascii_uppercase[index], css=f"run{index}") for index in range(len(runs))]
    rows = (([label, *(column[label] for column in columns)], "") for label in columns[0])
    return _table(["", *header] if len(runs) > 1 else [], rows, "figures")


def _key_figures(run: RunData) -> dict[str, str]:
    summary, volts = run.summary, run.cell_v
    start_v, end_v = _first_and_last_v(run)
    peak_v, peak_c = np.fmax.reduce(volts), np.fmax.reduce(run.temp_c)
    # Without a summary, the totals are counted from the scans that there are.
    step_ah = np.nan_to_num(run.current_a[1:] * np.diff(run.time_s)) / 3600
    charge_ah = float(step_ah.sum()) if summary.charge_ah is None else summary.charge_ah
    energy_wh = float(np.nansum(step_ah * volts[1:].sum(axis=1))) if summary.energy_wh is None else summary.energy_wh
    rise_k = summary.measured_rise_k or float(np.fmax.reduce(peak_c - run.temp_c[0]))
    hottest = int(np.nan_to_num(peak_c, nan=-math.inf).argmax())
    where = cell_ranges(run.manifest.settings.sensor_cells[hottest])
    least_v, least_a = np.fmin.reduce(volts), np.fmin.reduce(run.current_a)
    discharge = f", and {-least_a:.3f} A of discharge" if (run.set_current_a < 0).any() else ""
    return {
        "Time": duration(summary.duration_s or float(run.time_s[-1])) + " so far" * (summary.outcome == "unfinished"),
        "Charge": f"{charge_ah:.3f} Ah, {energy_wh:.1f} Wh",
        "Highest current": f"{_number(np.fmax.reduce(run.current_a), 3)} A" + discharge,
        "Lowest cell": f"{least_v.min():.3f} V (cell {least_v.argmin() + 1})",
        "Highest cell": f"{peak_v.max():.3f} V (cell {peak_v.argmax() + 1})",
        "Hottest sensor": f"{_number(peak_c[hottest], 1)} °C ({where})",
        "Greatest rise": f"{_number(rise_k, 1)} K",
        "Cells at the start": _span(start_v),
        "Cells at the end": _span(end_v),
    }


def _first_and_last_v(run: RunData) -> tuple[Floats, Floats]:
    """The first good scan, and the one that ended the charge: the log goes on a little, while the cells relax."""
    good = np.flatnonzero(~np.isnan(run.cell_v[:, 0]))
    ended = max((row + 1 for row, limit in enumerate(run.limit) if limit != "off"), default=good[-1])
    return run.cell_v[good[0]], run.cell_v[good[good <= max(ended, good[0])][-1]]


def _span(cell_v: Floats) -> str:
    return f"{cell_v.min():.3f} to {cell_v.max():.3f} V, {np.ptp(cell_v) * 1000:.0f} mV apart"


def _number(value: float, decimals: int) -> str:
    return "--" if math.isnan(value) else f"{value:.{decimals}f}"


def _picture(plot: Plot, runs: Sequence[RunData]) -> Element:
    wide, narrow = (
        f"data:image/png;base64,{base64.b64encode(png).decode()}" for png in _render(plot, runs, (_WIDE_IN, _NARROW_IN))
    )
    picture = _tag("picture", _tag("source", media="(max-width: 600px)", srcset=narrow))
    picture.append(_tag("img", src=wide, alt=f"Plot: {plot.title}"))
    return _tag("figure", _tag("figcaption", _tag("h2", plot.title), plot.caption), picture, id=plot.name)


def _clock(time_s: float | None) -> str:
    if time_s is None:
        return "later"
    minutes, seconds = divmod(max(round(time_s), 0), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _events(run: RunData) -> Element:
    start_s = run.manifest.started_unix_s
    rows = [
        ([_clock(time_s), "" if time_s is None else local_time(start_s + time_s, "%H:%M:%S"), line.text], line.tone)
        for time_s, line in run.events
    ]
    if (left_out := len(rows) - _MAX_EVENTS) > 0:
        rows[_MAX_EVENTS // 2 : -_MAX_EVENTS // 2] = [(["…", "", f"{left_out:,} more are in events.jsonl"], "warn")]
    return _table(["Elapsed", "Clock", "What happened"], rows, "events")


def _steps(run: RunData) -> Element:
    rows = (
        ([str(step.number), step.text, _clock(step.duration_s), f"{step.charge_ah:z.3f}", step.ended_by], "")
        for step in run.steps
    )
    return _table(["Step", "Instruction", "Lasted", "Charge (Ah)", "Ended by"], rows, "steps")


def _cells(run: RunData) -> Element:
    learned, cells = run.summary.details, run.manifest.settings.cells
    start_v, end_v = _first_and_last_v(run)
    bled_min = np.array([np.diff(run.time_s)[flags].sum() for flags in run.bleed[:-1].T]) / 60
    columns = {
        "Cell": [str(cell + 1) for cell in range(cells)],
        "Start (V)": [f"{volts:.3f}" for volts in start_v],
        "End (V)": [f"{volts:.3f}" for volts in end_v],
        "Peak (V)": [f"{volts:.3f}" for volts in np.fmax.reduce(run.cell_v)],
        "Bled (min)": [f"{minutes:.0f}" for minutes in bled_min],
        "Capacity (Ah)": [f"{ah:.3f}" for ah in learned.capacity_ah],
        "± (Ah)": [f"{ah:.3f}" for ah in learned.capacity_sd_ah],
        "Resistance (mΩ)": [f"{ohm * 1000:.1f}" for ohm in learned.resistance_ohm],
        "Remark": [run.suspects.get(cell + 1, "") for cell in range(cells)],
    }
    columns = {title: texts for title, texts in columns.items() if len(texts) == cells and any(texts)}
    rows = zip(*columns.values(), strict=True)
    toned = ((texts, "warn" if cell in run.suspects else "") for cell, texts in enumerate(rows, 1))
    return _table(list(columns), toned, "cells")


def _settings(run: RunData) -> Element:
    manifest, settings = run.manifest, run.manifest.settings
    limits, plan = (
        settings.limits,
        manifest.plan.model_dump(
            exclude_none=True, exclude={"note", "profile", "protocol", "from_step", "from_step_s"}
        ),
    )
    rows = {
        "Run directory": str(run.path.absolute()),
        "Plan": ", ".join(f"{key} {value}" for key, value in plan.items()),
        "Cut-offs": f"{limits.cutoff_v:g} V, {limits.cutoff_c:g} °C",
        "Limits": f"ceiling {limits.ceiling_v:g} V, {settings.max_current_a:g} A",
        "End rule": f"mean {settings.full_v:g} V, ±{settings.end.band_v * 1000:g} mV, {settings.end_current_a:g} A",
        "Cell": f"{settings.cell.name}, {settings.cell.capacity_ah:g} Ah; bleed {settings.bleed_ohm:g} Ω",
        **manifest.versions,
        **{name: f"SHA-256 {digest}" for name, digest in manifest.sha256.items()},
    }
    return _table([], (([label, text], "") for label, text in rows.items()), "settings")
