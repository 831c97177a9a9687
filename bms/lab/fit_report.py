"""A fit in figures, words and a picture."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from bms.files.text import write_output
from models.cell import CellModel
from models.fitting.fit import Fit

_MIDDLE_SOC = 0.5


def figures(fit: Fit) -> dict[str, object]:
    """The JSON result. Resistances and time constants are at half charge and 25 °C."""
    model = fit.model
    return {
        "name": model.name,
        "capacity_ah": model.capacity_ah,
        "max_charge_a": model.max_charge_a,
        "series_ohm": float(model.series.at(_MIDDLE_SOC, 25.0)),
        "total_ohm": float(model.total_ohm(_MIDDLE_SOC)),
        "tau_s": [float(pair.tau_s.at(_MIDDLE_SOC)) for pair in model.pairs],
        "heat_capacity_j_per_k": model.heat_capacity_j_per_k,
        "cooling_w_per_k": model.cooling_w_per_k,
        "cost_mv": fit.cost_mv,
        "fitted": model.fitted and model.fitted.model_dump(),
        "records": [asdict(record) for record in fit.records],
        "notes": fit.notes,
        "warnings": fit.warnings,
        "chemistry": model.chemistry,
        "limits": model.limits.model_dump(),
    }


def describe(fit: Fit) -> str:
    """What each file was taken for, the model in brief, and what was assumed."""
    model = fit.model
    lines = [f"{'Taken for':<21}{'SOC':>13}{'°C':>6}{'RMSE':>10}  File"]
    for record in fit.records:
        soc = f"{record.soc[0]:.0%} to {record.soc[1]:.0%}"
        temp = "?" if record.temp_c is None else f"{record.temp_c:.0f}"
        lines.append(f"{record.kind:<21}{soc:>13}{temp:>6}{record.rmse_mv:>7.1f} mV  {record.name}")
    parts = [f"{1e3 * model.series.at(_MIDDLE_SOC, 25.0):.4g} mΩ"]
    parts += [f"{1e3 * p.at(_MIDDLE_SOC, 25.0):.4g} mΩ ({p.tau_s.at(_MIDDLE_SOC):.4g} s)" for p in model.pairs]
    lines += [
        "",
        f"Capacity    {model.capacity_ah:.4g} Ah, charged at up to {model.max_charge_a:.4g} A",
        f"Resistance  {' + '.join(parts)} at 50% and 25 °C",
        f"Thermal     {model.heat_capacity_j_per_k:.4g} J/K, cooled by {model.cooling_w_per_k:.3g} W/K",
        "",
    ]
    return "\n".join(lines + [f"{'warning' if note in fit.warnings else 'note'}: {note}" for note in fit.notes])


def draw(model: CellModel, path: Path) -> None:
    """The OCV with its hysteresis, and each resistance."""
    from bms.plotting import literal, new_figure, png_bytes

    figure, (volts, ohms) = new_figure(2, row_inches=2.8)
    soc = np.linspace(0.0, 1.0, 401)
    ocv_v = model.ocv_at(soc)
    volts.plot(100 * soc, ocv_v, label="OCV")
    if model.hysteresis:
        width_v = model.hysteresis.half_width_v.at(soc)
        volts.fill_between(100 * soc, ocv_v - width_v, ocv_v + width_v, alpha=0.25, label="hysteresis")
    volts.set(ylabel="Voltage (V)", title=literal(model.name))
    ohms.plot(100 * soc, 1e3 * model.total_ohm(soc), color="0.2", label="total")
    for label, resistance in zip(("series", "pair 1", "pair 2"), (model.series, *model.pairs), strict=False):
        ohms.plot(100 * soc, 1e3 * resistance.at(soc, 25.0), label=label)
    ohms.set(xlabel="State of charge (%)", ylabel="Resistance at 25 °C (mΩ)", ylim=(0, None))
    for axis in (volts, ohms):
        if model.fitted and model.fitted.soc != (0.0, 1.0):
            axis.axvspan(0, 100 * model.fitted.soc[0], color="0.9", zorder=0, label="not measured")
            axis.axvspan(100 * model.fitted.soc[1], 100, color="0.9", zorder=0)
        axis.legend(frameon=False)
    write_output(path, png_bytes(figure))
