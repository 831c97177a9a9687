"""Warnings for using a fitted cell model beyond what its fit saw."""

from models.cell import CellModel
from models.cell_limits import Span

# Going this little beyond the data is not worth a warning.
_SOC_SLACK = 0.03
_CURRENT_SLACK_C = 0.05
_TEMP_SLACK_K = 3.0
_UNRECORDED_TEMP_C = (20.0, 30.0)


def outside_fit(
    model: CellModel, *, soc: Span | None = None, current_a: Span | None = None, temp_c: Span | None = None
) -> list[str]:
    """One sentence for each (least, greatest) that leaves the fitted range. A model that was not fitted gives none."""
    seen = model.fitted
    if seen is None:
        return []
    checks = (
        ("state of charge", soc, seen.soc, _SOC_SLACK, "{0:.0%} to {1:.0%}"),
        ("current", current_a, seen.current_a, _CURRENT_SLACK_C * model.capacity_ah, "{0:.3g} to {1:.3g} A"),
        ("temperature", temp_c, seen.temp_c, _TEMP_SLACK_K, "{0:.0f} to {1:.0f} °C"),
    )
    warnings = [
        f"{label} of {form.format(*used)} goes beyond the {form.format(*known)} that {model.name} was fitted on"
        for label, used, known, slack, form in checks
        if used and known and _leaves(used, known, slack)
    ]
    if temp_c and seen.temp_c is None and _leaves(temp_c, _UNRECORDED_TEMP_C, _TEMP_SLACK_K):
        warnings.append(f"temperature of {temp_c[0]:.0f} to {temp_c[1]:.0f} °C: {model.name} was fitted without any")
    elif temp_c and seen.temp_c and seen.sustained_temp_c and not _leaves(temp_c, seen.temp_c, _TEMP_SLACK_K):
        least_c = seen.sustained_temp_c[0]
        if temp_c[0] < least_c - _TEMP_SLACK_K:
            warnings.append(
                f"temperature of {temp_c[0]:.0f} to {temp_c[1]:.0f} °C: under {least_c:.0f} °C, {model.name} was "
                "fitted on short pulses only, so a lasting current may be predicted poorly"
            )
    return warnings


def _leaves(used: Span, known: Span, slack: float) -> bool:
    return used[0] < known[0] - slack or used[1] > known[1] + slack
