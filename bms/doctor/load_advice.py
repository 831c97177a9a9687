"""The likely cause and the fix for each thing that can be found wrong with the load."""

from bms.doctor.checks import Advice

_PANEL = Advice(
    "Someone used the load's panel, another program talks to it, or its mains dipped.",
    "Leave the panel alone, close other programs, and switch any auto-start off.",
)
_LINK = Advice(
    "The load is off, the port leads elsewhere, or the cable or baud rate is wrong.",
    "Switch it on, and check load.resource. Set RS-232 to 19200 baud, 8N1, at its panel.",
)

LOAD_ADVICE = {
    "load-started-by-panel": _PANEL,
    "load-power-cycle": _PANEL,
    "load-stopped": Advice(
        "The load is in a list, battery or trigger mode, or someone switched its input off.",
        "Put it in plain constant current at its panel.",
    ),
    "load-silent": _LINK,
    "load-slow": _LINK,
    "load-overcurrent": Advice(
        "The load is out of calibration, or is in a short-circuit or transient mode.",
        "Take the pack off. Compare set and real current with a meter and a bench supply.",
    ),
    "load-ignores-stop": Advice(
        "Something else holds the input on, or the panel refuses remote control.",
        "Disconnect the load from the pack now. Then try INP OFF with a bench supply in the pack's place.",
    ),
    "load-trip": Advice(
        "The load has protected itself, and keeps the alarm until it is cleared.",
        "Check the polarity of its leads, look the alarm up in its manual, and clear it at its panel.",
    ),
    "load-unsuitable": Advice(
        "The load is not a supported one, is too small for this pack, or its panel is in a menu.",
        "Check load.resource and the load's rating (docs/supply.md). Without a load, remove [load].",
    ),
    "load-disconnected": Advice(
        "A lead or the fuse is open, or the contactor does not close.",
        "With the load off, check each with a meter, and the contactor's coil supply.",
    ),
}
