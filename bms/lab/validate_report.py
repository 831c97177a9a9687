"""A validation in figures, words and a picture."""

from dataclasses import asdict
from pathlib import Path

from bms.files.text import write_output
from models.base import Floats
from models.cell import CellModel
from models.fitting.score import Score
from models.ranges import outside_fit

_VAGUE_SOC = 0.1
_BEYOND_SOC = 0.05
_LINES = {
    "rmse_mv": ("RMSE", "{:.1f} mV"),
    "rmse_above_10_percent_mv": ("RMSE above 10% SOC", "{:.1f} mV"),
    "max_error_mv": ("Largest error", "{:.1f} mV"),
    "mape_percent": ("MAPE", "{:.3f}%"),
    "r_squared": ("R²", "{:.5f}"),
    "cumulative_error_v": ("Cumulative error", "{:.2f} V"),
    "temp_rmse_k": ("Temperature RMSE", "{:.2f} K"),
}


def figures(score: Score) -> dict[str, object]:
    """The JSON result."""
    return {
        **score.figures(),
        "rows": int(score.scored.sum()),
        "scored_from_s": float(score.trace.time_s[score.scored][0]),
        "start_soc": float(score.soc[score.scored][0]),
        "start_from": score.start_from,
        "ambient_from": score.ambient_from,
        "charge": score.charge and asdict(score.charge),
    }


def warnings(model: CellModel, score: Score) -> list[str]:
    """The reasons why the figures may mislead."""

    def span(values: Floats) -> tuple[float, float]:
        return float(values[score.scored].min()), float(values[score.scored].max())

    trace = score.trace
    found = outside_fit(model, soc=span(score.soc), current_a=span(trace.current_a), temp_c=span(trace.temp_c))
    if f" {trace.name};" in model.source or model.source.endswith(f" {trace.name}."):
        found.append(f"{model.name} was fitted to a file of this name, so these figures may flatter it")
    if "under load" in score.start_from:
        found.append("the record starts under load, so its first state of charge is rough; --start-soc sets it")
    low, high = score.start_band
    if high - low > _VAGUE_SOC:
        found.append(f"the OCV is so level that the start could be {low:.0%} to {high:.0%} SOC; --start-soc sets it")
    least, most = span(score.soc)
    if least < -_BEYOND_SOC or most > 1 + _BEYOND_SOC:
        found.append(
            f"the record runs the model past {'empty' if least < -_BEYOND_SOC else 'full'}, where its voltage means "
            f"nothing. Check the starting SOC, and that the record is of this {model.capacity_ah:.3g} Ah cell"
        )
    return found + trace.ambient_warnings()


def describe(model: CellModel, score: Score) -> str:
    """The figures, and where the start came from."""
    rows = [("Starting SOC", f"{score.soc[score.scored][0]:.1%}, from {score.start_from}")]
    if score.ambient_from:
        rows.append(("Ambient", f"from {score.ambient_from}"))
    values = score.figures()
    rows += [(label, form.format(values[key])) for key, (label, form) in _LINES.items() if values[key] is not None]
    scored_s = score.trace.time_s[score.scored]
    lines = [f"{model.name} on {score.trace.name}: {len(scored_s):,} rows from {scored_s[0]:.0f} s", *_aligned(rows)]
    if charge := score.charge:
        rows = [
            (f"Time to {charge.hold_v:.2f} V", _versus(charge.model_cc_s, charge.measured_cc_s, "{:.0f} s")),
            ("Charge", _versus(charge.model_ah, charge.measured_ah, "{:.4g} Ah")),
        ]
        if charge.temp_rmse_k is not None:
            rows.append(("Temperature RMSE", f"{charge.temp_rmse_k:.2f} K"))
        lines += [
            f"The model's own CC-CV charge, {charge.current_a:.3g} A to {charge.cut_off_a:.2g} A",
            *_aligned(rows),
        ]
    return "\n".join(lines)


def draw(model: CellModel, score: Score, path: Path) -> None:
    """Voltage, its error, the current, and the temperature if it was measured."""
    from bms.plotting import literal, new_figure, png_bytes

    trace, rows = score.trace, score.scored
    figure, axes = new_figure(3 if score.temp_c is None else 4, row_inches=1.9)
    minutes = (trace.time_s[rows] - trace.time_s[rows][0]) / 60
    compared = [(axes[0], "Voltage (V)", trace.voltage_v, score.voltage_v)]
    if score.temp_c is not None:
        compared.append((axes[3], "Temperature (°C)", trace.temp_c, score.temp_c))
    for axis, label, measured, predicted in compared:
        axis.plot(minutes, measured[rows], color="0.25", linewidth=0.9, label="measured")
        axis.plot(minutes, predicted[rows], color="C1", linewidth=0.7, label="model")
        axis.set_ylabel(label)
    axes[0].legend(frameon=False, ncols=2)
    axes[0].set_title(literal(f"{model.name} on {trace.name}: {score.figures()['rmse_mv']:.1f} mV RMSE"), fontsize=10)
    axes[1].plot(minutes, 1e3 * (score.voltage_v - trace.voltage_v)[rows], color="C3", linewidth=0.6)
    axes[1].set_ylabel("Model − measured (mV)")
    axes[2].plot(minutes, trace.current_a[rows], linewidth=0.6)
    axes[2].set_ylabel("Current (A)")
    axes[-1].set_xlabel("Time scored (min)")
    write_output(path, png_bytes(figure))


def _aligned(rows: list[tuple[str, str]]) -> list[str]:
    return [f"  {label:<20}{text}" for label, text in rows]


def _versus(predicted: float, measured: float, form: str) -> str:
    return f"{form.format(predicted)} against {form.format(measured)} measured ({predicted / measured - 1:+.1%})"
