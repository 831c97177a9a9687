"""What `bms compare` prints and draws."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from bms.lab.compare_runs import AGAIN, IDEAL, Row, medians
from bms.plotting import new_figure

_COLUMNS = {
    "hours": ("Hours", "{:.2f}"),
    "rise_k": ("Rise, K", "{:.2f}"),
    "charge_ah": ("Ah in", "{:.3f}"),
    "min_soc": ("Lowest cell", "{:.1%}"),
    "spread_soc": ("Spread", "{:.2%}"),
    "least_anode_mv": ("Anode, mV", "{:.0f}"),
}
_MARKERS = "osD^vPX<>"


def table(rows: Sequence[Row]) -> str:
    """One line for each contender."""
    lines: list[dict[str, Any]] = medians(rows)
    columns = {key: column for key, column in _COLUMNS.items() if key in lines[0]}
    grid = [["Strategy", *(title for title, _ in columns.values()), "Complete"]]
    for line in lines:
        figures = (form.format(line[key]) for key, (_, form) in columns.items())
        grid.append([line["name"], *figures, f"{line['complete']}/{line['packs']}"])
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in grid)


def figure(rows: Sequence[Row], max_rise_k: float) -> Figure:
    """Time against rise: a large mark for each median, and a small one for each pack."""
    drawing, (axis,) = new_figure(1, row_inches=4.6)
    lines: list[dict[str, Any]] = medians(rows)
    families = list(dict.fromkeys(row.name.removesuffix(AGAIN) for row in rows))
    for line in lines:
        name, family = line["name"], families.index(line["name"].removesuffix(AGAIN))
        colour, marker = ("black", "*") if name == IDEAL else (f"C{family}", _MARKERS[family % len(_MARKERS)])
        own = [row for row in rows if row.name == name]
        if len(own) > 1:
            axis.plot([row.rise_k for row in own], [row.hours for row in own], ".", color=colour, alpha=0.3)
        unfinished = line["packs"] - line["complete"]
        axis.plot(
            line["rise_k"],
            line["hours"],
            marker,
            color=colour,
            markersize=13 if name.endswith(AGAIN) else 8,
            fillstyle="none" if name.endswith(AGAIN) else "full",
            label=f"{name}: {line['hours']:.2f} h" + (f", {unfinished} not complete" if unfinished else ""),
            zorder=3,
        )
    axis.axvline(max_rise_k, color="grey", linestyle=":", label=f"--max-rise {max_rise_k:g}")
    packs = lines[0]["packs"]
    axis.set(xlabel="Rise of the hottest cell, K", ylabel="Time to the end of the charge, h")
    axis.set_title(f"Simulated charges: the median of {packs} packs" if packs > 1 else "Simulated charges of one pack")
    axis.set_xlim(left=0)
    drawing.legend(loc="outside right center", frameon=False, labelspacing=0.9)
    return drawing
