"""A pack's health, in words and as a plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bms.files.text import printable
from bms.plotting import literal, new_figure, png_bytes

NOTHING_MEASURED = (
    "No run has measured the cells yet. Any run that moves the pack by 40 % or more does; "
    "`bms ctl start --protocol capacity-test` does it best."
)
_MARKED_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00")


def health_verdicts(health: Mapping[str, Any]) -> list[str]:
    """What `assess` found, a sentence each."""
    if not health["cells"]:
        return [NOTHING_MEASURED]
    least = health["cells"][health["limiting_cell"] - 1]
    under = 1.0 - least["capacity_ah"] / float(np.median([cell["capacity_ah"] for cell in health["cells"]]))
    verdicts = [
        f"Cell {least['cell']} limits the pack: {least['capacity_ah']:.3f} ± {least['capacity_sd_ah']:.3f} Ah, "
        f"{under * 100:.1f} % under the median."
    ]
    verdicts += [f"Cell {row['cell']} is ageing faster than the rest: {row['why']}." for row in health["ageing"]]
    if len(health["measurements"]) < 2:
        verdicts.append("One measurement cannot show ageing.")
    elif not health["ageing"]:
        verdicts.append("No cell is measurably ageing faster than the rest.")
    return verdicts


def health_text(health: Mapping[str, Any]) -> str:
    """A title, the latest figures of each cell, and the verdicts."""
    lines = [_title(health)]
    if health["cells"]:
        lines.append("Cell     Capacity, Ah   Since the first   Resistance, mΩ")
    for cell in health["cells"]:
        change = cell["capacity_ah"] / health["measurements"][0]["capacity_ah"][cell["cell"] - 1] - 1.0
        lines.append(
            f"{cell['cell']:4}  {cell['capacity_ah']:7.3f} ± {cell['capacity_sd_ah']:5.3f}  {change * 100:+14.1f} %  "
            f"{cell['resistance_ohm'] * 1000:8.2f} ± {cell['resistance_sd_ohm'] * 1000:4.2f}"
        )
    return "\n".join(lines + health_verdicts(health))


def health_png(health: Mapping[str, Any]) -> bytes:
    """Every cell in grey, with the limiting and the ageing cells in colour. There must be a measurement."""
    figure, axes = new_figure(2, row_inches=2.4)
    marked = {row["cell"]: "ageing faster" for row in health["ageing"]}
    marked[health["limiting_cell"]] = "limits the pack" + ", ageing faster" * (health["limiting_cell"] in marked)
    order = np.arange(1, len(health["measurements"]) + 1)
    panels = (("capacity", "ah", 1.0, "Capacity, Ah"), ("resistance", "ohm", 1000.0, "Resistance, mΩ"))
    for axis, (name, unit, scale, label) in zip(axes, panels, strict=True):
        values, sds = (
            scale * np.array([measured[key] for measured in health["measurements"]])
            for key in (f"{name}_{unit}", f"{name}_sd_{unit}")
        )
        axis.plot(order, values, ".-", color="#b0b0b0", linewidth=0.8, markersize=4)
        for (cell, why), colour in zip(marked.items(), _MARKED_COLOURS, strict=False):
            legend = f"cell {cell}: {why}"
            axis.errorbar(order, values[:, cell - 1], sds[:, cell - 1], fmt=".-", color=colour, label=legend, zorder=3)
        axis.set_ylabel(label)
    axes[0].set_title(literal(_title(health)), loc="left", fontsize=10)
    axes[0].legend(frameon=False, fontsize=9)
    axes[1].set_xlabel("Measurement, oldest first")
    axes[1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return png_bytes(figure)


def _title(health: Mapping[str, Any]) -> str:
    count, runs = len(health["measurements"]), health["runs"]
    name = f"{'Simulated pack' if health['simulated'] else 'Pack'} {printable(health['pack'])!r}"
    return f"{name}: {count} measurement{'s' * (count != 1)} in {runs} run{'s' * (runs != 1)}"
