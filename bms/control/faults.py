"""The one table of faults. Its order is the order in which simultaneous findings are named: causes before effects."""

from enum import StrEnum
from typing import NamedTuple


class Reaction(StrEnum):
    """What a finding does once it has lasted. All but a warning also refuse a start while they are present."""

    WARN = "warn"
    HOLD = "hold"
    LATCH = "latch"


class Rule(NamedTuple):
    """What raises a fault, for how long it must last, and what follows.

    A hold or a latch needs a charge or a bleed to stop, unless it counts `at_rest` too. What the scans show lasts
    `persist_scans`, and so follows `timing.scan_s`; what the supply needs time for lasts `persist_s`.
    """

    when: str
    reaction: Reaction = Reaction.LATCH
    at_rest: bool = False
    persist_s: float = 0.0
    persist_scans: int = 0
    max_hold_s: float = 0.0


def _hold(when: str, max_hold_s: float) -> Rule:
    return Rule(when, Reaction.HOLD, max_hold_s=max_hold_s)


# A busy PC or a USB hiccup is over in seconds, and reconnecting takes a few more. Beyond this the link is broken.
_LINK_HOLD_S = 30.0

FAULTS = {
    "emergency-stop": Rule("An operator sends `estop`", at_rest=True),
    "pc-sleep": Rule("The PC has been asleep"),
    "bleed-stuck": Rule(
        "A cell reads as if its bleed switch were on when it is off, or at rest loses 5 mV as if it were", at_rest=True
    ),
    "bleed-unsettled": Rule("Readings are still low `chain.bleed_settle_s` after the bleed was paused"),
    "open-wire": Rule(
        "The wire test fails, neighbours jump 50 mV in opposite directions, "
        "or an end cell jumps 100 mV and its monitor's total does not"
    ),
    "zero-cell": Rule("A cell reads under 0.5 V"),
    "supply-started-by-panel": Rule("The output is on without a command, or the knobs are in charge", at_rest=True),
    "supply-overcurrent": Rule(
        "The current is 5 % + 50 mA over every command of the last 3 s, or the supply trips on it", at_rest=True
    ),
    "load-started-by-panel": Rule("The load is on without a command, or under its panel's control", at_rest=True),
    "load-overcurrent": Rule("As `supply-overcurrent`, for the load", at_rest=True),
    "thermistor-open": Rule("A sensor reads as an open circuit"),
    "thermistor-short": Rule("A sensor reads as a short circuit"),
    # A pack from a frosty car is warm enough within an hour indoors. One that is not has a cold room.
    "cold": _hold("A sensor is under the cell's `cold_c` (0 °C); held until it is 3 K above", 7200.0),
    "overvoltage": Rule("A cell is at or over `cutoff_v` (4.25 V)", at_rest=True),
    "overtemperature": Rule("A sensor is at or over `cutoff_c` (45 °C)", at_rest=True),
    "undervoltage": Rule("A cell is under its `undervoltage_v` (2.0 V), or in a discharge its `low_cutoff_v` (2.75 V)"),
    "fast-heating": Rule("A sensor rises by more than 2 K within 30 s", at_rest=True),
    "cell-jump": Rule(
        "One reading jumps 25 mV against both the others and its monitor's total", at_rest=True, persist_scans=2
    ),
    "frozen-cell": Rule(
        "A reading stands still while it hides 20 mV from its monitor's total, or loses its noise; "
        "or all of a monitor's do, while the current should move them 20 mV (5 mV up, at the ceiling)",
        persist_scans=1,
    ),
    "sum-mismatch": Rule("A monitor's total differs from the sum of its cells by more than 0.35 V", persist_scans=2),
    "too-noisy": Rule("The readings' noise is over 6 mV or 0.6 K rms; in a charge, a quarter more"),
    "bridge-reboot": Rule("The bridge has restarted"),
    "bridge-unplugged": Rule("Two scans fail: the serial port has gone"),
    "bridge-silent": _hold("Two scans fail: the bridge gives no fresh answer", _LINK_HOLD_S),
    "bridge-reconnected": _hold("The bridge's port was reopened in a run, which opens the interlock", _LINK_HOLD_S),
    "chain-break": Rule("Two scans fail: the chain is broken"),
    "chip-reset": Rule("A monitor has lost its address or its limits"),
    "scan-lost": Rule("Two scans fail: a scan counter does not advance"),
    "chain-errors": _hold("Two scans fail: the chain's frames are corrupt", _LINK_HOLD_S),
    "chain-mismatch": Rule("The chain does not have the configured number of monitors"),
    "scan-late": Rule("The scan loop has let the lease or the monitors' watchdog run out"),
    "chip-fault": Rule("A monitor reports a fault of its own"),
    "bleed-unconfirmed": Rule("The bleed switches cannot be set and read back", at_rest=True, persist_scans=2),
    "interlock-open": Rule("The bridge has opened the interlock by itself"),
    "supply-ignores-stop": Rule("The supply answers, and is still on after STOP", at_rest=True),
    "supply-trip": Rule("The supply has latched an alarm"),
    "supply-power-cycle": Rule("The supply's settings have changed, by a power cycle or at its panel"),
    "supply-stopped": Rule("The output is off without a command"),
    "supply-unsuitable": Rule("The supply cannot charge this pack, or refuses a setting"),
    "supply-slow": _hold("The supply answers, too slowly to be watched", _LINK_HOLD_S),
    "supply-silent": _hold("No supply reading for 2.5 s", _LINK_HOLD_S),
    "load-ignores-stop": Rule("The load answers, and is still on after a stop", at_rest=True),
    "load-trip": Rule("The load has latched an alarm"),
    "load-power-cycle": Rule("The load's settings have changed, by a power cycle or at its panel"),
    "load-stopped": Rule("The load is off without a command"),
    "load-unsuitable": Rule("The load is unknown, cannot take this pack, or refuses a setting"),
    "load-slow": _hold("The load answers, too slowly to be watched", _LINK_HOLD_S),
    "load-silent": _hold("No load reading for 2.5 s", _LINK_HOLD_S),
    "stop-unconfirmed": Rule(
        "With no interlock or contactor, the supply or load has not confirmed its stop", at_rest=True
    ),
    # Longer than the slowest start of a supply, soft start included.
    "pack-disconnected": Rule("Current is commanded and none flows", persist_s=12.0),
    "load-disconnected": Rule("The load is to draw current and draws none", persist_s=12.0),
    # Longer than a poll can lag a step of current.
    "pack-mismatch": Rule("Under load, the supply's voltage is 3 V + 3 % from the sum of the cells", persist_s=5.0),
    "internal-short": Rule(
        "In a charge, a sensor warms 1.5 K more in 5 min than the others and the current explain; "
        "or at rest, a cell loses 5 mV faster than its bleed could take it",
        at_rest=True,
    ),
    "running-flat": Rule("With no current, a cell sinks under its `empty_v`, or by 50 mV more below it", at_rest=True),
    "precharge-timeout": Rule("A cell is still under its `precharge_v` (3.0 V) after 30 min of charging"),
    "wrong-cell": Rule("The pack is full at 3.7 V as LFP is, or fills over twice as fast as its cell file says"),
    "charge-limit": Rule("More has gone in than `max_ah`, or than the pack had room for plus 25 % and a 0.12C load"),
    "discharge-limit": Rule("More charge has come out than the pack held plus 25 %"),
    "network-nan": Rule("The strategy proposes something that is not a number"),
    "control-exception": Rule("Control code raises an exception", at_rest=True),
    "state-damaged": Rule("The saved state cannot be read", at_rest=True),
    # Long enough for a disk to spin up or a network share to return, and short enough for the backlog to fit in memory.
    "disk-full": _hold("The run log cannot be written, or is 5 s behind", 600.0),
    "noisy-readings": Rule("The readings' noise is over 1.5 mV or 0.15 K rms", Reaction.WARN),
    "cell-empty": Rule("Between charges, a cell rests under its `empty_v`", Reaction.WARN),
    "load-unguarded": Rule("Nothing would stop the load if the PC died, so discharges are refused", Reaction.WARN),
    "standing-load": Rule("A steady current has not raised the pack's voltage for 15 to 30 min", Reaction.WARN),
    "no-progress": Rule("A limit or the strategy has allowed no current for 3 min", Reaction.WARN),
    "too-slow": Rule("The charge or its bleeding cannot finish within the time limit", Reaction.WARN),
    "step-limited": Rule("A protocol's step has had under 90 % of its current for 2 min", Reaction.WARN),
    "rise-capped": Rule("`adaptive` is at its least current, for heat that charging does not explain", Reaction.WARN),
    "bleed-dead": Rule("A bleed switch does not conduct", Reaction.WARN),
    "firmware-old": Rule("The bridge's firmware lacks a layer of protection", Reaction.WARN),
}

# One failed scan is ridden through; these count only once the last good scan is stale.
SCAN_FAILURES = frozenset({"bridge-unplugged", "bridge-silent", "chain-break", "scan-lost", "chain-errors"})
