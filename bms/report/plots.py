"""The report's plots. Each draws one run in detail, or several in a colour each."""

from collections.abc import Callable, Sequence
from itertools import groupby
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bms.files.text import printable
from bms.plotting import literal, new_figure
from bms.report.data import RunData
from bms.wording.phrases import LIMITS
from models.base import Flags, Floats

# Colour-blind readers can tell these apart too.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#333333", "#8c6d31")
_BLUE, _AMBER, _GREEN, _PINK = COLOURS[:4]
_RED, _GREY = "#c62828", "#c4c4c4"
_BINS = 800
_BALANCE_POINTS = 300
_SUSPECTS_DRAWN = 3
_MAX_STEPS_DRAWN = 60
_CLOSE_UP_S = 120.0
_SHORT_RUN_S = 5400.0
_HEAT_FAULTS = ("overtemperature", "cold", "fast-heating", "thermistor-")
_CURRENT_FAULTS = ("supply-", "load-", "pack-disconnected")

Runs = Sequence[RunData]


class Plot(NamedTuple):
    """`name` is the PNG's. A plot that is not `timed` has an axis of its own."""

    name: str
    title: str
    caption: str
    draw: Callable[[Axes, Runs], None]
    timed: bool = True
    inches: float = 2.6


def plots_for(runs: Runs) -> list[Plot]:
    """The plots that these runs have something for."""
    one = len(runs) == 1
    cells = "Every cell, as measured with the bleed paused." if one else "The highest cell and the lowest."
    bleed = "Which cells were bled, and for what share of the time." if one else "How many cells were bled."
    discharges = any((run.set_current_a < 0).any() for run in runs)
    plots = [
        Plot("current", "Current", "A discharge is negative." if discharges else "", _current),
        Plot("limit", "What set the current", _explain_limits(runs), _limits, inches=1.9),
        Plot("voltage", "Cell voltages", cells, _voltages, inches=3.1),
        Plot("spread", "Spread", "The highest cell less the lowest.", _spread),
        Plot("temperature", "Temperatures", "Every sensor." if one else "The hottest sensor.", _temperatures),
        Plot("bleed", "Bleed", bleed, _bleed_map if one else _bleed_count, inches=2.9),
    ]
    if one:
        caption = "Each cell less the mean of all, smoothed. The last four fifths of the run set the scale."
        plots.insert(4, Plot("balance", "Balance", caption, _balance))
    if one and runs[0].fault_s is not None:
        plots.insert(
            0, Plot("fault", "Around the fault", "Every scan within two minutes of it.", _close_up, timed=False)
        )
    if any(run.summary.details.capacity_ah for run in runs):
        caption = "The strategy's estimate, ± one standard deviation. A ring marks an outlier in either figure."
        plots.append(Plot("capacity", "Capacity of each cell", caption, _capacity, timed=False))
        plots.append(Plot("resistance", "Resistance of each cell", "The strategy's estimate.", _ohms, timed=False))
    return plots


def figure_of(plot: Plot, runs: Runs) -> Figure:
    """One plot. Its margins are fixed by `fit`, so that the time axes of a page line up."""
    figure, (axis,) = new_figure(1)
    figure.set_layout_engine(None)
    _draw(plot, axis, runs)
    figure.text(0.99, 0.02, _origin(runs), color="#777777", fontsize=8, ha="right")
    return figure


def fit(figure: Figure, width_in: float, height_in: float) -> None:
    """Size a figure from `figure_of`, and put its key above it."""
    axis = figure.axes[0]
    entries = len(axis.get_legend_handles_labels()[0])
    across = int(width_in // 1.65)
    top_in = 0.15 + 0.22 * -(-entries // across)
    height_in += top_in - 0.15
    figure.set_size_inches(width_in, height_in)
    figure.subplots_adjust(0.85 / width_in, 0.5 / height_in, 1 - 0.15 / width_in, 1 - top_in / height_in)
    if entries:
        _legend(axis, across)


def overview(runs: Runs) -> Figure:
    """The whole charge in one small picture."""
    wanted = [plot for plot in plots_for(runs) if plot.name in ("current", "voltage", "spread", "temperature")]
    figure, axes = new_figure(2, 2, row_inches=2.1)
    for plot, axis in zip(wanted, axes, strict=True):
        _draw(plot, axis, runs)
        if axis.get_legend_handles_labels()[0] and (len(runs) == 1 or axis is axes[0]):
            _legend(axis, 3)
    for axis in axes[:2]:
        axis.set_xlabel("")
    first = runs[0]
    cells, strategy = first.manifest.settings.cells, first.manifest.plan.strategy
    title = f"{cells} cells, {strategy} strategy: {first.summary.outcome}" if len(runs) == 1 else "Runs compared"
    figure.suptitle(f"{_text(title)} {_origin(runs)}", fontsize=11)
    return figure


def _origin(runs: Runs) -> str:
    """A label that says if the runs are simulated, since a picture is often seen apart from its page."""
    simulated = [run.manifest.simulated for run in runs]
    return "(simulated)" if all(simulated) else "(some simulated)" if any(simulated) else ""


def _legend(axis: Axes, across: int) -> None:
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=across, frameon=False, fontsize=9, borderaxespad=0)


def _text(text: str) -> str:
    return literal(printable(text)[:80])


def _unit_s(runs: Runs) -> float:
    return 60.0 if max(run.time_s[-1] for run in runs) < _SHORT_RUN_S else 3600.0


def _draw(plot: Plot, axis: Axes, runs: Runs) -> None:
    plot.draw(axis, runs)
    if plot.timed:
        unit_s = _unit_s(runs)
        axis.set_xlim(0, max(1.0, *(run.time_s[-1] for run in runs)) / unit_s * 1.01)
        axis.set_xlabel(f"{'Minutes' if unit_s == 60 else 'Hours'} from the start")
        for run in runs:
            for step in run.steps[:-1] if len(runs) == 1 and len(run.steps) <= _MAX_STEPS_DRAWN else ():
                axis.axvline(step.time_s / unit_s, color=_GREY, linewidth=0.6, zorder=0)
            if run.fault_s is not None:
                axis.axvline(run.fault_s / unit_s, color=_RED, linewidth=0.8, linestyle=":")


def thin(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Keep the least and greatest of each stretch, in the order they came, so that no peak is lost."""
    step = len(time_s) // _BINS
    if step < 3:
        return time_s, values
    whole = len(time_s) // step * step
    stretches = values[:whole].reshape(-1, step, *values.shape[1:])
    missing = np.isnan(stretches)
    ends = np.where(missing, np.inf, stretches).argmin(axis=1), np.where(missing, -np.inf, stretches).argmax(axis=1)
    picks = np.sort(np.stack(ends, axis=1), axis=1)
    kept = np.take_along_axis(stretches, picks, axis=1).reshape(-1, *values.shape[1:])
    times_s = time_s[:whole].reshape(-1, step)[:, [0, step // 2]].ravel()
    return np.concatenate([times_s, time_s[whole:]]), np.concatenate([kept, values[whole:]])


def _means(values: Floats | Flags, step: int) -> Floats:
    return np.array([values[first : first + step].mean(axis=0) for first in range(0, len(values), step)])


def _line(axis: Axes, runs: Runs, index: int, values: Floats, label: str = "", **style: object) -> None:
    """A line of run `index`. Among several runs it has the run's colour, and one with a `label` stands for the run."""
    if len(runs) > 1:
        label = label and _text(f"{ascii_uppercase[index]}: {runs[index].manifest.plan.strategy}")
    time_s, values = thin(runs[index].time_s, values)
    (line,) = axis.plot(time_s / _unit_s(runs), values, label=label, color=COLOURS[index], linewidth=1.3)
    line.set(**style)


def _thin_lines(axis: Axes, time: Floats, values: Floats, label: str) -> None:
    """Many thin lines, one for each column."""
    lines = [np.column_stack([time, column]) for column in values.T]
    alpha = min(max(12 / len(lines), 0.2), 0.7)
    axis.add_collection(LineCollection(lines, colors=_BLUE, linewidths=0.6, alpha=alpha))
    axis.plot([], [], color=_BLUE, linewidth=1, label=label)
    axis.autoscale_view()


def _cells(axis: Axes, run: RunData, time_s: Floats, values: Floats, unit_s: float) -> None:
    time_s, values = thin(time_s, values)
    _thin_lines(axis, time_s / unit_s, values, f"{values.shape[1]} cells")
    # A fault's cell was added last, and matters most.
    drawn = list(run.suspects)[::-1][:_SUSPECTS_DRAWN]
    for cell, colour in zip(drawn, (_AMBER, _GREEN, _PINK), strict=False):
        axis.plot(time_s / unit_s, values[:, cell - 1], color=colour, linewidth=1.2, label=f"cell {cell}")


def _cutoff(axis: Axes, cutoffs: set[float], unit: str, near: float) -> None:
    """Draw a cut-off, but only if the readings come near it, so that it does not squash their scale."""
    for cutoff in sorted(cutoffs):
        if axis.dataLim.ymax > cutoff - near:
            axis.axhline(cutoff, color=_RED, linewidth=0.9, linestyle="--", label=f"cut-off {cutoff:g} {unit}")


def _current(axis: Axes, runs: Runs) -> None:
    if len(runs) == 1:
        _line(axis, runs, 0, runs[0].set_current_a, "commanded", color=_GREY, linewidth=3.0)
    for index, run in enumerate(runs):
        _line(axis, runs, index, run.current_a, "flowing")
    axis.set_ylabel("Current (A)")


def _voltages(axis: Axes, runs: Runs) -> None:
    if len(runs) == 1:
        _cells(axis, runs[0], runs[0].time_s, runs[0].cell_v, _unit_s(runs))
    else:
        for index, run in enumerate(runs):
            _line(axis, runs, index, run.cell_v.max(axis=1), "highest")
            _line(axis, runs, index, run.cell_v.min(axis=1), linewidth=0.6)
    _cutoff(axis, {run.manifest.settings.limits.cutoff_v for run in runs}, "V", 0.3)
    for low_v in {run.manifest.settings.low_cutoff_v for run in runs if (run.set_current_a < 0).any()}:
        if axis.dataLim.ymin < low_v + 0.4:
            axis.axhline(low_v, color=_RED, linewidth=0.9, linestyle="--", label=f"cut-off {low_v:g} V")
    axis.set_ylabel("Cell voltage (V)")


def _close_up(axis: Axes, runs: Runs) -> None:
    (run,) = runs
    time_s = run.time_s - (run.fault_s or 0.0)
    near = np.abs(time_s) <= _CLOSE_UP_S
    limits = run.manifest.settings.limits
    if run.fault.startswith(_HEAT_FAULTS):
        _thin_lines(axis, time_s[near], run.temp_c[near], f"{run.temp_c.shape[1]} sensors")
        _cutoff(axis, {limits.cutoff_c}, "°C", 8.0)
        axis.set_ylabel("Temperature (°C)")
    elif run.fault.startswith(_CURRENT_FAULTS):
        axis.plot(time_s[near], run.set_current_a[near], color=_GREY, linewidth=3.0, label="commanded")
        axis.plot(time_s[near], run.current_a[near], color=_BLUE, label="flowing")
        axis.set_ylabel("Current (A)")
    else:
        _cells(axis, run, time_s[near], run.cell_v[near], 1.0)
        _cutoff(axis, {limits.cutoff_v}, "V", 0.1)
        axis.set_ylabel("Cell voltage (V)")
    axis.axvline(0, color=_RED, linewidth=0.8, linestyle=":", label="fault")
    axis.set_xlabel("Seconds from the fault")


def _spread(axis: Axes, runs: Runs) -> None:
    for index, run in enumerate(runs):
        _line(axis, runs, index, np.ptp(run.cell_v, axis=1) * 1000, "highest cell − lowest")
    axis.set(ylabel="Spread (mV)", ylim=(0, None))


def _balance(axis: Axes, runs: Runs) -> None:
    (run,) = runs
    step = max(len(run.time_s) // _BALANCE_POINTS, 1)
    mean_v = _means(run.cell_v, step)
    apart_mv = (mean_v - mean_v.mean(axis=1, keepdims=True)) * 1000
    _cells(axis, run, _means(run.time_s, step), apart_mv, _unit_s(runs))
    band_mv = run.manifest.settings.end.band_v * 1000
    for edge_mv, label in ((band_mv, f"end rule ±{band_mv:g} mV"), (-band_mv, "")):
        axis.axhline(edge_mv, color="#333333", linewidth=0.9, linestyle="--", label=label)
    # Nearly empty cells lie far apart, which would leave the rest of the charge a flat line.
    reach_mv = 1.15 * np.fmax.reduce(np.abs(apart_mv[len(apart_mv) // 5 :]), axis=None, initial=band_mv)
    axis.set(ylabel="From the mean (mV)", ylim=(-reach_mv, reach_mv))


def _temperatures(axis: Axes, runs: Runs) -> None:
    if len(runs) == 1:
        time_s, temp_c = thin(runs[0].time_s, runs[0].temp_c)
        _thin_lines(axis, time_s / _unit_s(runs), temp_c, f"{temp_c.shape[1]} sensors")
    else:
        for index, run in enumerate(runs):
            _line(axis, runs, index, np.fmax.reduce(run.temp_c, axis=1), "hottest")
    _cutoff(axis, {run.manifest.settings.limits.cutoff_c for run in runs}, "°C", 8.0)
    axis.set_ylabel("Temperature (°C)")


def _bleed_map(axis: Axes, runs: Runs) -> None:
    (run,) = runs
    cells = run.bleed.shape[1]
    step = max(len(run.time_s) // _BINS, 1)
    share = _means(run.bleed, step)
    edges = np.append(run.time_s[::step], run.time_s[-1]) / _unit_s(runs)
    colours = LinearSegmentedColormap.from_list("bleed", ["white", _BLUE])
    axis.pcolormesh(edges, np.arange(cells + 1) + 0.5, share.T, cmap=colours, vmin=0, vmax=1)
    axis.plot([], [], "s", color=_BLUE, label="bleeding" if share.any() else "no cell was bled")
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_ylabel("Cell")


def _bleed_count(axis: Axes, runs: Runs) -> None:
    for index, run in enumerate(runs):
        _line(axis, runs, index, run.bleed.sum(axis=1).astype(float), "count", linewidth=0.9)
    axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set_ylabel("Cells bleeding")


def _limit_names(runs: Runs) -> list[str]:
    seen = set().union(*(run.limit for run in runs))
    return [name for name in LIMITS if name in seen]


def _explain_limits(runs: Runs) -> str:
    return " ".join(f"“{name}”: {LIMITS[name]}." for name in _limit_names(runs))


def _limits(axis: Axes, runs: Runs) -> None:
    names, height = _limit_names(runs), 0.8 / len(runs)
    for index, run in enumerate(runs):
        time = run.time_s / _unit_s(runs)
        spans: dict[str, list[tuple[float, float]]] = {}
        first = 0
        for name, rows in groupby(run.limit):
            after = first + len(list(rows))
            spans.setdefault(name, []).append((time[first], time[min(after, len(time) - 1)] - time[first]))
            first = after
        # The outline keeps a limit that bound for one scan in sight.
        for row, name in enumerate(names):
            band = (row - 0.4 + index * height, height)
            axis.broken_barh(spans.get(name, []), band, color=COLOURS[index], linewidth=0.6)
        if len(runs) > 1:
            _line(axis, runs, index, np.full(len(time), np.nan), "key")
    axis.set_yticks(range(len(names)), [name.replace("cell-", "cell\n").replace("y-", "y\n") for name in names])
    axis.tick_params(axis="y", labelsize=9)
    axis.set_ylim(max(len(names), 1) - 0.5, -0.5)


def _capacity(axis: Axes, runs: Runs) -> None:
    for index, run in enumerate(runs):
        learned = run.summary.details
        _dots(axis, runs, index, np.array(learned.capacity_ah), np.abs(learned.capacity_sd_ah))
    axis.set_ylabel("Capacity (Ah)")


def _ohms(axis: Axes, runs: Runs) -> None:
    for index, run in enumerate(runs):
        _dots(axis, runs, index, np.array(run.summary.details.resistance_ohm) * 1000, np.empty(0))
    axis.set_ylabel("Resistance (mΩ)")


def _dots(axis: Axes, runs: Runs, index: int, values: Floats, sd: Floats) -> None:
    run, cells = runs[index], np.arange(len(values)) + 1
    if not len(values):
        return
    label = _text(f"{ascii_uppercase[index]}: {run.manifest.plan.strategy}") if len(runs) > 1 else ""
    bars = sd if len(sd) == len(values) else None
    size = 4 if len(values) <= 48 else 2.5
    axis.errorbar(cells, values, bars, fmt="o", markersize=size, linewidth=0.8, color=COLOURS[index], label=label)
    for outlier in run.summary.details.outliers:
        if 1 <= outlier.cell <= len(values):
            place = (outlier.cell, float(values[outlier.cell - 1]))
            axis.plot(*place, "o", markersize=10, markerfacecolor="none", color=_RED)
            axis.annotate(str(outlier.cell), place, (7, 0), textcoords="offset points", color=_RED, va="center")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.margins(y=0.1)
    axis.set(xlabel="Cell", xlim=(0.2, max(run.cell_v.shape[1] for run in runs) * 1.04))
