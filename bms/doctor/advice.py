"""The likely cause and the fix for each thing that protection or a driver can find."""

from bms.doctor.checks import Advice
from bms.doctor.load_advice import LOAD_ADVICE

REPORT_IT = Advice("A fault in this program.", "Report it, and attach the transcript.")

_SENSE_WIRE = Advice(
    "A sense wire is broken, or its pin is not seated.",
    "With the pack's power lead off, measure from that cell's terminals to the monitor's connector.",
)
_BRIDGE_LINK = Advice(
    "The bridge's USB cable or power is unreliable, or the supply's noise reaches it.",
    "Use a short cable with no hub, away from the power leads, and isolate the USB or SPI side.",
)
_HOT = Advice(
    "The cells are hot, or the sensor is not the configured type.",
    "If they are hot, disconnect the pack and watch it. If not, correct [thermistors].",
)
_PANEL = Advice(
    "Someone used the supply's panel, another program talks to it, or its mains dipped.",
    "Leave the panel alone, close other programs, and switch any auto-start off.",
)
_READING = Advice(
    "A poor contact in that cell's sense wires, or a damaged monitor input.",
    "Compare the cell with a meter, and reseat the monitor's connector.",
)

_EMPTY = Advice("The pack is empty, or a load is draining it.", "Take any load off, and charge the pack.")

_ADVICE = {
    "open-wire": _SENSE_WIRE,
    "zero-cell": Advice(
        "That input has no cell on it, two sense wires are swapped or shorted, or its bleed switch is stuck on.",
        "Measure the cell at the monitor's connector. If the input is empty on purpose, set chain.inputs.",
    ),
    "undervoltage": Advice(
        "The cell is over-discharged, one of its sense wires is loose, or pack.cell names another chemistry.",
        "Measure it with a meter. Do not charge a cell that really is under that limit.",
    ),
    "overvoltage": Advice(
        "The cell is overcharged, or one of its sense wires is loose or on the wrong tap.",
        "Measure it with a meter. If it really is that high, take the pack off the bench.",
    ),
    "sum-mismatch": Advice(
        "The monitor carries cells that the configuration leaves out, or its supply wire is on the wrong tap.",
        "Count its cells, and correct pack.cells and chain.inputs.",
    ),
    "cell-jump": _READING,
    "frozen-cell": _READING,
    "thermistor-open": Advice(
        "The sensor is unplugged, or that channel has none.",
        "Plug it in, or list the channels in use in thermistors.cells. Check thermistors.to_ground.",
    ),
    "thermistor-short": Advice(
        "The sensor's leads touch, its divider has no power, or the channel is unused and grounded.",
        "Measure the divider's midpoint, or list the channels in use in thermistors.cells.",
    ),
    "cold": Advice(
        "The pack is below freezing, or the sensor is not the configured type.",
        "Let the pack warm up, or correct r25_ohm and divider_ohm in [thermistors].",
    ),
    "overtemperature": _HOT,
    "fast-heating": _HOT,
    "bridge-reboot": _BRIDGE_LINK,
    "bridge-unplugged": _BRIDGE_LINK,
    "bridge-silent": _BRIDGE_LINK,
    "chain-break": Advice(
        "A cable is off, or a monitor has no power. Each is powered by its own cells.",
        "Check the cable and cell connector named above; for the first monitor, also EN, DATA READY and SPI.",
    ),
    "chain-mismatch": Advice(
        "The configuration is for another pack, or a monitor is strapped for the wrong place in the chain.",
        "Correct pack.cells or chain.inputs. Strap the first monitor as master, and only the last as top.",
    ),
    "chain-errors": Advice(
        "The monitors' clock straps differ from chain.clock_khz, or the cables pick up noise.",
        "Strap all alike. Keep the chain's cables short, twisted and away from the power leads.",
    ),
    "chip-reset": Advice("A monitor lost power for a moment.", "Reseat its cell connector."),
    "scan-lost": Advice(
        "The monitor is damaged, or is not an ISL94212.", "Cycle its power; if that does not help, replace it."
    ),
    "chip-fault": Advice(
        "The monitor's own supply or ground wire is open, a sensor on it is hot, or the chip is damaged.",
        "Check its top and bottom wires and its thermistors, then try another board.",
    ),
    "cell-empty": _EMPTY,
    "running-flat": _EMPTY,
    "pc-sleep": Advice("This computer went to sleep.", "Switch its automatic sleep off, and try again."),
    "supply-slow": Advice(
        "The supply, or the network or adapter before it, answers too slowly.", "Use a direct cable, and try again."
    ),
    "bleed-stuck": Advice(
        "That cell's bleed transistor has failed closed, or its gate is driven by a fault on the board.",
        "Unplug the monitor now, or the cell will be emptied. Replace the transistor or the board.",
    ),
    "bleed-dead": Advice(
        "That cell's bleed transistor, or its gate drive, is open.", "Check both with a meter, or replace the board."
    ),
    "bleed-unsettled": Advice(
        "The board's input filters are slow, so a cell that has just been bled reads low.",
        "Run `bms doctor --bleed`, and set chain.bleed_settle_s as it says.",
    ),
    "too-noisy": Advice("The sense leads pick up noise.", "Shorten and twist them, away from the power leads."),
    "bridge-reconnected": _BRIDGE_LINK,
    "bleed-unconfirmed": Advice(
        "The monitor does not keep its balance registers, or the chain is noisy.",
        "Check the chain's cables, then try another board.",
    ),
    "scan-late": Advice(
        "This computer, or its terminal, held the program up for seconds.", "Close other programs and try again."
    ),
    "interlock-open": Advice(
        "The FAULT line or a thermistor input has a loose contact, or picks up noise.",
        "Reseat them, and fit 100 nF at each thermistor input.",
    ),
    "supply-started-by-panel": _PANEL,
    "supply-power-cycle": _PANEL,
    "supply-overcurrent": Advice(
        "The supply is out of calibration, does not regulate, or follows another set-point source.",
        "Take the pack off. Compare set and real current with a meter and a resistive load.",
    ),
    "supply-ignores-stop": Advice(
        "Something else holds the output on, such as a start signal on the rear connector.",
        "Switch the supply off at its mains switch now. Then try OUTP:STOP with a resistive load.",
    ),
    "supply-trip": Advice(
        "The supply has protected itself, and keeps the alarm until it is cleared.",
        "Look the alarm up in its manual, remove the cause, and press CLEAR on its panel.",
    ),
    "supply-stopped": Advice(
        "The supply's interlock loop is open although the bridge closed it, or someone pressed STOP.",
        'Check the relay and its contact\'s wiring. With no such wire, set interlock = "absent".',
    ),
    "supply-unsuitable": Advice(
        "This unit's firmware treats that setting differently, or its panel is locked in a menu.",
        "Leave any menu and try again. If it repeats, report it, and attach the transcript.",
    ),
    "supply-silent": Advice(
        "The supply is off, the port leads elsewhere, or the cable or baud rate is wrong.",
        "Switch it on, and check supply.resource. RS-232 runs at 19200 baud, 8N1.",
    ),
    **LOAD_ADVICE,
    "pack-disconnected": Advice(
        "A power lead or the fuse is open, the diode is reversed, or it drops more than configured.",
        "With the supply off, check each with a meter. Then check supply.series_drop_v.",
    ),
    "pack-mismatch": Advice(
        "The supply's leads go to another pack than the monitors', or pack.cells leaves some out.",
        "Follow the leads, and measure the pack's voltage with a meter.",
    ),
}


def advise(finding_name: str) -> Advice:
    """The advice for a name from the table of faults."""
    return _ADVICE.get(finding_name, REPORT_IT)
