"""A cell file in figures and in words."""

import textwrap

import numpy as np

from bms.control.settings import CEILING_V, CUTOFF_C, CUTOFF_V
from bms.files.text import printable
from models.cell import CellModel
from models.cell_limits import LIMITS_4V2
from models.chemistries import TYPICAL
from models.datasheet import PULSE_S

_SOCS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_TEMPS_C = (0, 5, 10, 15, 20, 25, 35, 45)
_MIDDLE_SOC = 0.5


def figures(cell: CellModel) -> dict[str, object]:
    """The JSON result. Resistances are at half charge and 25 °C."""
    return {
        **cell.model_dump(mode="json", include={"name", "source", "chemistry", "capacity_ah", "max_charge_a"}),
        **cell.model_dump(mode="json", include={"limits", "charge_table", "ocv_v", "fitted"}),
        "end_current_a": cell.end_current_a,
        "max_discharge_a": cell.max_discharge_a,
        "series_ohm": float(cell.series.at(_MIDDLE_SOC, 25.0)),
        "pulse_ohm": _pulse_ohm(cell),
        "total_ohm": float(cell.total_ohm(_MIDDLE_SOC)),
        "heat_capacity_j_per_k": cell.heat_capacity_j_per_k,
        "cooling_w_per_k": cell.cooling_w_per_k,
        "warnings": warnings(cell),
    }


def warnings(cell: CellModel) -> list[str]:
    """Where the charger will not do as the file says."""
    limits, found = cell.limits, []
    if min(limits.full_v + CEILING_V - LIMITS_4V2.full_v, CEILING_V) > cell.highest_ceiling_v:
        found.append(
            f"the curve ends at {cell.ocv_at(1.0):.2f} V, which does not suit a charge to {limits.full_v:g} V: "
            "it is refused until the file's limits, or the configuration's, are lower"
        )
    elif limits.full_v > LIMITS_4V2.full_v:
        found.append(
            f"the charger's cut-off is never above {CUTOFF_V} V, so this {limits.full_v:g} V cell is charged "
            f"to {LIMITS_4V2.full_v} V, about {min(float(cell.soc_at(LIMITS_4V2.full_v)), 1):.0%} of its capacity"
        )
    if limits.cutoff_c > CUTOFF_C:
        found.append(f"the charger's cut-off is never above {CUTOFF_C:g} °C, although this cell allows more")
    return found


def describe(cell: CellModel) -> str:
    """The limits, the curve and the charge currents, to be checked against the data sheet."""
    limits = cell.limits
    kind = TYPICAL[cell.chemistry].label if cell.chemistry else "chemistry not stated"
    lines = [
        f"{printable(cell.name)}: {kind}, {cell.capacity_ah:.4g} Ah",
        f"  Charge       up to {cell.max_charge_a:.4g} A, to {limits.full_v:g} V and {cell.end_current_a:.3g} A; "
        f"cut-off {limits.cutoff_v:g} V",
        f"  Pre-charge   under {limits.precharge_v:g} V; no charge under {limits.undervoltage_v:g} V",
        f"  Discharge    up to {cell.max_discharge_a:.4g} A, to {limits.empty_v:g} V; "
        f"cut-off {limits.low_cutoff_v:g} V",
        f"  Temperature  {limits.cold_c:g} to {limits.cutoff_c:g} °C",
        f"  Resistance   {1e3 * _pulse_ohm(cell):.3g} mΩ over {PULSE_S:g} s, "
        f"{1e3 * cell.total_ohm(_MIDDLE_SOC):.3g} mΩ steady, at 50% and 25 °C",
        f"  Thermal      {cell.heat_capacity_j_per_k:.4g} J/K, cooled by {cell.cooling_w_per_k:.3g} W/K",
    ]
    if seen := cell.fitted:
        temp = "{:.0f} to {:.0f} °C".format(*seen.temp_c) if seen.temp_c else "no known temperature"
        lines.append("  Fitted on    {:.0%} to {:.0%}, {:.3g} to {:.3g} A, ".format(*seen.soc, *seen.current_a) + temp)
    lines += ["", f"  {'State of charge':<18}" + "".join(f"{soc:>8.0%}" for soc in _SOCS)]
    lines.append(f"  {'At rest, V':<18}" + "".join(f"{volts:>8.3f}" for volts in cell.ocv_at(_SOCS)))
    for temp_c in _TEMPS_C if cell.charge_table else ():
        if limits.cold_c <= temp_c <= limits.cutoff_c:
            amps = "".join(f"{cell.charge_limit_a(soc, temp_c):>8.4g}" for soc in _SOCS)
            lines.append(f"  {f'Most A at {temp_c} °C':<18}{amps}")
    if cell.source:
        lines += [
            "",
            textwrap.fill(
                printable(cell.source), 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
            ),
        ]
    return "\n".join(lines + [f"warning: {warning}" for warning in warnings(cell)])


def _pulse_ohm(cell: CellModel) -> float:
    pairs = (pair.at(_MIDDLE_SOC, 25.0) * -np.expm1(-PULSE_S / pair.tau_s.at(_MIDDLE_SOC)) for pair in cell.pairs)
    return float(sum(pairs, cell.series.at(_MIDDLE_SOC, 25.0)))
