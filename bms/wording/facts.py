"""The figures of a status in words. None comes from a stale reading."""

from collections.abc import Iterator
from dataclasses import dataclass

from bms.files.text import printable
from bms.wording.alerts import strategy_details
from bms.wording.phrases import LIMITS, OUTCOME_TONES, Line, Status, cell_ranges, duration

UNKNOWN = "--"
MAIN_LABELS = ("Current", "Time left", "Charged", "Cells", "Heat")
_STATE_TONES = {"charging": "busy", "paused": "warn", **OUTCOME_TONES}
_NEAR_CUTOFF_V = 0.025
_NEAR_CUTOFF_K = 5.0
# Beyond this, a figure for the state of charge would promise more than is known.
_VAGUE_SOC = 0.20
_BASES = {
    "current": "at this current",
    "bulk": "with top-off",
    "top-off": "topping off",
    "bleed": "bleeding the fullest cells",
    "protocol": "the rest of the protocol",
}


@dataclass(frozen=True)
class Fact:
    """One figure, and what explains it."""

    label: str
    value: str
    detail: str = ""
    tone: str = "plain"


def state_badge(status: Status) -> Line:
    """One word for the state. The socket says `charging` for any run, and `paused` for a hold."""
    state = status["state"]
    stale = any(status[key]["stale"] for key in ("scan", "supply", "load") if status.get(key))
    tone = "stale" if stale and not status["faults"] else _STATE_TONES.get(state, "plain")
    if status.get("hold"):
        state = "hold"
    elif state == "charging" and status["set_current_a"] < 0:
        state = "discharging"
    elif state == "charging" and status["set_current_a"] == 0 and (status["charge"] or {}).get("step"):
        state = "resting"
    return Line(state.upper() + ", STALE" * stale, tone)


def pack_title(status: Status) -> str:
    """Such as "bench-3, 24 × reference"."""
    pack = status["pack"]
    return printable(f"{pack['name']}, {pack['cells']} × {pack['cell']}")


def main_facts(status: Status) -> list[Fact]:
    """One fact for each of `MAIN_LABELS`."""
    return [_current(status), _time_left(status), _charged(status), _voltages(status), _heat(status)]


def further_facts(status: Status) -> Iterator[Fact]:
    """More facts for `bms ctl status`, which has no map of the cells."""
    if status["state"] == "charging":
        yield Fact("Command", f"{status['set_current_a']:.3f} A, set by: {status['limit']}")
    for key in ("supply", "load"):
        if (reading := status.get(key)) and not reading["stale"]:
            output = f"{reading['current_a']:.3f} A, {reading['voltage_v']:.1f} V" if reading["output_on"] else "off"
            yield Fact(key.capitalize(), output, f"read {reading['age_s']:.1f} s ago")
    yield Fact("Bleed", cell_ranges(status["bleeding"]))
    details = strategy_details(status)
    if (capacity := details.get("capacity_ah")) and (ohms := details.get("resistance_ohm")):
        resistance = f"{min(ohms) * 1e3:.0f} to {max(ohms) * 1e3:.0f} mΩ"
        yield Fact("Learned", f"{min(capacity):.3f} to {max(capacity):.3f} Ah, {resistance}")


def time_left_s(status: Status) -> float | None:
    """The daemon's forecast while current is wanted, and never beyond the time limit."""
    charge = status["charge"]
    if status["state"] != "charging" or not charge or charge.get("time_left_s") is None:
        return None
    return float(max(min(charge["time_left_s"], charge["time_limit_left_s"]), 0))


def _current(status: Status) -> Fact:
    limit = status["limit"]
    if status["current_a"] is None:
        return Fact("Current", UNKNOWN, "stale", "stale")
    if status["state"] == "charging":
        tone = "warn" if limit in ("hot", "cold", "pre-charge") else "plain"
        named = "" if limit in ("strategy", "manual", "off") else f"limit {limit}: "
        return Fact("Current", f"{status['current_a']:z.3f} A", named + LIMITS.get(limit, ""), tone)
    for key, sign in (("supply", 1), ("load", -1)):
        if (reading := status.get(key)) and reading["output_on"]:
            flowing = f"{sign * reading['current_a']:z.3f} A"
            return Fact("Current", flowing, f"the {key} is on, and no current is commanded", "bad")
    return Fact("Current", "off", f"interlock {status['interlock']}")


def _time_left(status: Status) -> Fact:
    charge, left_s = status["charge"], time_left_s(status)
    if not charge:
        return Fact("Time left", UNKNOWN, "no run is open")
    limit_s = charge["time_limit_left_s"]
    if left_s is None:
        why = "paused" if status["state"] == "paused" else "no estimate"
        return Fact("Time left", UNKNOWN, f"{why}; {duration(limit_s)} to the time limit")
    if left_s >= limit_s:
        return Fact("Time left", f"at most {duration(left_s)}", "rough: the time limit will end it first", "warn")
    step_s = 300 if left_s < 3600 else 900
    rounded_s = min(max(round(left_s / step_s), 1) * step_s, limit_s)
    basis = _BASES.get("protocol" if charge.get("step") else charge["time_left_basis"], "")
    return Fact("Time left", f"about {duration(rounded_s)}", f"rough: {basis}")


def _charged(status: Status) -> Fact:
    charge, soc = status["charge"] or status["last_charge"] or {}, status["soc"]
    detail = "estimated"
    if "duration_s" in charge:
        detail = f"{charge['charge_ah']:z.3f} Ah in {duration(charge['duration_s'])}, {printable(charge['strategy'])}"
        detail = detail if status["charge"] else f"last run: {detail}"
    if charge.get("until_soc"):
        detail += f", until {charge['until_soc'] * 100:g} %"
    if charge.get("until_v"):
        detail += f", until {charge['until_v']:g} V"
    if soc is None or status["scan"]["stale"]:
        return Fact("Charged", UNKNOWN, detail, "stale")
    soc, uncertainty = min(max(soc, 0), 1), status.get("soc_uncertainty")
    if uncertainty is None:
        return Fact("Charged", f"{soc * 100:.0f} %", detail)
    if uncertainty > _VAGUE_SOC:
        span = f"{max(soc - uncertainty, 0) * 100:.0f} to {min(soc + uncertainty, 1) * 100:.0f} %"
        return Fact("Charged", span, f"the voltage cannot tell; {detail}")
    return Fact("Charged", f"{soc * 100:.0f} ± {max(uncertainty * 100, 1):.0f} %", detail)


def _voltages(status: Status) -> Fact:
    volts = status["scan"]["cell_v"]
    if not volts:
        return Fact("Cells", UNKNOWN, "stale", "stale")
    low_v, high_v = min(volts), max(volts)
    detail = f"{(high_v - low_v) * 1000:.0f} mV apart (cells {volts.index(low_v) + 1} and {volts.index(high_v) + 1})"
    tone = _tone(high_v, status["pack"]["cutoff_v"], _NEAR_CUTOFF_V)
    return Fact("Cells", f"{low_v:.3f} to {high_v:.3f} V", f"{detail}; {len(status['bleeding'])} bleeding", tone)


def _heat(status: Status) -> Fact:
    temps, pack = status["scan"]["temp_c"], status["pack"]
    working = [temp_c for temp_c in temps or () if temp_c is not None]
    if not working:
        return Fact("Heat", UNKNOWN, "no working sensor" if temps else "stale", "stale")
    hottest_c, broken = max(working), len(temps) - len(working)
    where = cell_ranges(pack["sensor_cells"][temps.index(hottest_c)])
    rest = f"{broken} sensor{'s' * (broken > 1)} BROKEN" if broken else f"cut-off {pack['cutoff_c']:g} °C"
    tone = "bad" if broken else _tone(hottest_c, pack["cutoff_c"], _NEAR_CUTOFF_K)
    return Fact("Heat", f"{min(working):.1f} to {hottest_c:.1f} °C", f"hottest at {where}; {rest}", tone)


def _tone(value: float, cutoff: float, margin: float) -> str:
    return "bad" if value >= cutoff else "warn" if value >= cutoff - margin else "plain"
