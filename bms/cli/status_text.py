"""The daemon's status in words."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bms.files.text import printable
from bms.wording.phrases import bench_label, cell_ranges, for_bench


def status_text(status: Mapping[str, Any], config: Path | None, *, brief: bool) -> str:
    """A few aligned lines. `brief` leaves the readings out."""
    rows = [*_headline(status), *([] if brief else _readings(status)), *_troubles(status, config, brief=brief)]
    return "\n".join(f"{label:<9}{printable(text)}" for label, text in rows)


def _headline(status: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    reason = f" ({status['reason']})" if status["reason"] and not status["faults"] else ""
    yield "State", status["state"] + reason + "; SIMULATED bench" * status["simulated"]
    if "bench" in status:
        yield "Bench", bench_label(status["bench"])
    if manual := status["manual_current"]:
        yield "Manual", f"{manual['current_a']:g} A for {manual['left_s'] / 60:.1f} more min"
    if manual := status["manual_bleed"]:
        yield "Manual", f"bleed of {cell_ranges(manual['cells'])} for {manual['left_s'] / 60:.1f} more min"
    if status["charge"]:
        yield "Run", status["charge"]["run"]


def _readings(status: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    pack, scan, supply = status["pack"], status["scan"], status["supply"]
    soc = "" if status["soc"] is None else f", {status['soc']:.1%} charged"
    yield "Pack", f"{pack['name']}, {pack['cells']} × {pack['cell']}{soc}"
    if supply["stale"]:
        yield "Supply", _stale(supply)
    else:
        output = f"{supply['current_a']:.3f} A, {supply['voltage_v']:.1f} V" if supply["output_on"] else "off"
        yield "Supply", f"{output}; interlock {status['interlock']}; {_age(supply)}"
    if status["state"] == "charging":
        yield "Command", f"{status['set_current_a']:.3f} A, set by: {status['limit']}"
    if scan["stale"]:
        yield "Cells", _stale(scan)
    else:
        volts, temps = scan["cell_v"], [temp_c for temp_c in scan["temp_c"] if temp_c is not None]
        low, high = (f"{v:.3f} V (cell {volts.index(v) + 1})" for v in (min(volts), max(volts)))
        yield "Cells", f"{low} to {high}, {(max(volts) - min(volts)) * 1000:.0f} mV apart; {_age(scan)}"
        yield "Heat", f"{min(temps):.1f} to {max(temps):.1f} °C" if temps else "no working sensor"
    yield "Bleed", cell_ranges(status["bleeding"])
    charge = status["charge"] or status["last_charge"] or {}
    if "duration_s" in charge:
        totals = f"{charge['duration_s'] / 3600:.2f} h, {charge['charge_ah']:.3f} Ah, {charge['energy_wh']:.1f} Wh"
        outcome = f": {charge['outcome']} ({charge['reason']})" if "outcome" in charge else ""
        yield "Last" if outcome else "Charge", f"{charge['strategy']}, {totals}{outcome}"
    yield from _estimates(charge.get("details") or {})


def _estimates(details: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if (capacity := details.get("capacity_ah")) and (ohms := details.get("resistance_ohm")):
        yield (
            "Learned",
            f"{min(capacity):.3f} to {max(capacity):.3f} Ah, {min(ohms) * 1e3:.0f} to {max(ohms) * 1e3:.0f} mΩ",
        )
    if "memory" in details:
        yield "Memory", details["memory"]
    for outlier in details.get("outliers", ()):
        yield "Outlier", f"cell {outlier['cell']}: {outlier['why']}"


def _troubles(status: Mapping[str, Any], config: Path | None, *, brief: bool) -> Iterator[tuple[str, str]]:
    if not (brief or status["state"] == "charging" or status["off_confirmed"] or status["manual_bleed"]):
        yield "WARNING", "the supply or the bleed is NOT confirmed off; if this stays, check by hand"
    latched = {fault["name"] for fault in status["faults"]}
    for fault in status["faults"]:
        yield "FAULT", f"{fault['name']}: {fault['message']}"
    if latched:
        yield "", for_bench("Mend the cause, then: bms ctl clear", config)
    for problem in status["problems"]:
        if problem["name"] not in latched and not brief:
            yield "Problem", f"{problem['name']}: {problem['message']}"
    if failure := status.get("hook_failure"):
        yield "Hook", failure["message"]
    for warning in status["warnings"]:
        yield "Warning", warning


def _age(reading: Mapping[str, Any]) -> str:
    return f"read {reading['age_s']:.1f} s ago"


def _stale(reading: Mapping[str, Any]) -> str:
    return "NO READING yet" if reading["age_s"] is None else f"STALE: last {_age(reading)}"
