"""What makers call things. Teaching the reader a new export means adding words here.

Names are patterns for a label without its unit, in lower case, with only its letters and digits. Earlier ones win.
"""

from dataclasses import dataclass

NAMES = {
    "time": (
        "(test|total|cumulative|prog|program|run|elapsed|totaltest)time|elapsed|timeelapsed|[总總](运行)?[时時][间間]"
        "|program(duration|mdauer)|(gesamt|test)zeit",
        "time|duration|test|zeit|temps|tiempo|tempo|(测试|測試|執行)?[时時][间間]|시간|millis",
        "t|timestamp|xvalue",
    ),
    "step_time": (
        "(step|relative|rel)time|stepduration|tstep|step|schritt(dauer|zeit)|(工步(執行)?|相对|步骤)[时時][间間]",
    ),
    "clock": (
        "date(and)?time(iso)?|(dpt|real|absolute|abs|sys|system|unix|epoch|utc)time|(time|date)stamp|datum(uhr)?zeit"
        "|epoch|dpt|datenum|(绝对|系统|日期|实际)[时時][间間]",
        "date|datum|日期",
    ),
    "voltage": (
        "(cell|battery|batt?|terminal|measured)?(voltage|volts?|potential)(meas|measured|actual)?|ecell|eweece"
        "|[uv](cell|batt?)|spannung|tensi[oó]ne?|voltaje|[电電][压壓圧]|전압",
        r"ewe|vf|vol|u|v|e|workingelectrode|we\d?potential",
        "(pack|string|module|bus|total|avg|average|mean)(voltage)?|voltage(avg|average|mean)",
    ),
    "current": (
        "(cell|battery|batt?|measured)?(current|curr?|amps?)(meas|measured|actual)?|i(cell|batt?)?|im|strom|courant"
        "|intensit[eé]|corri?ente|[电電]流|전류",
        r"(pack|string|avg|average|mean|we\d?)current|current(avg|average|mean)",
    ),
    "temp": (
        r"(.*cell|battery|batt?|surface|cellsurface|case|skin)temp(erature)?\d*|t(cell|batt?|surface)"
        "|temp(erature)?(cell|battery|surface|measured)",
        r"(aux|log|mtv)?(temp([eé]ratur[ea]?)?[at]?\d*|t\d+)|auxt|auxchtu\d+t|(辅助)?[温溫]度\d*|온도",
        r"t|aux\d+",
    ),
    "ambient": (
        "(ambient|amb|chamber|environment|room)(temp(erature)?)?|t(emp(erature)?)?(amb|ambient)|evtemp"
        "|[温溫]箱[温溫]度",
    ),
    "step": ("step(index|id|number|no)?|pgmstep|schritt|ns|line|工步(号|序号)?", "stepcount"),
    "mode": (
        "md|mode|state|status|step(type|name|mode|state)|zustand|command|instructionname|(工步)?(状态|狀態|类型|種類)",
        "step|type|action|direction|phase",
    ),
    "channel": (
        "(test)?(channel|chann?|chl?|cell|batt?(ery)?|slot|bay|dut|zelle|kanal)"
        "(id|name|number|num|n[or]|index|idx|sn|serial(number|no)?|(bar)?code|label|tag|key)?"
        "|(sample|specimen|device|unit|module|pack)(id|name|sn|serial(number|no)?)|specimen"
        "|serial(number|num|no)?|sn|barcode|通道号?|[电電][池芯](编号|条码)|条码",
    ),
    "frequency": ("(eis|ac|applied|test|actual)?freq(uency|uenz)?(k?hz)?|fk?hz|[频頻]率",),
    "net": ("net(capacity|charge)|qqo|ah|ahaccu|amphours|cumulativecharge", "capacity|cap|amphr|容量|電量"),
    "charge": ("(charge|charging|chg)(capacity|cap)|qcharge|capacitancechg|充[电電][容電]量",),
    "discharge": ("(discharge|discharging|dchg)(capacity|cap)|qdischarge|capacitancedchg|放[电電][容電]量",),
}
# Names that state their unit by custom.
IMPLIED_UNITS = {"millis": "ms"}
CELL_VOLTAGE = r"(?:cell(?:voltage)?a?|vcell)(\d+)(?:voltage)?"
# A column known only by its unit is not a reading if its name has one of these.
NOT_A_READING = (
    "set|lim|max|min|control|target|range|aux|start|end|step|cyc|ocv|open|delta|command|propos|applied"
    "|chg|charg(?!(e|ing)(current|voltage)$)"
)


def _spellings(sizes: dict[str, float]) -> dict[str, tuple[str, float]]:
    return {word: (words.split()[0], size) for words, size in sizes.items() for word in words.lower().split()}


# For each kind of quantity: spelling -> (usual symbol, size in seconds, volts, amperes or ampere-hours).
UNITS = {
    "time": _spellings(
        {
            "s sec secs second seconds 秒": 1,
            "ms msec millisecond milliseconds 毫秒": 1e-3,
            "us μs": 1e-6,
            "min mins minute minutes mm:ss min:s min:sec": 60,
            "h hr hrs hour hours hh:mm h:mm h:min": 3600,
            "d day days": 86400,
        }
    ),
    "voltage": _spellings({"V volt volts vdc vvsref": 1, "mV millivolt millivolts mvolts": 1e-3, "uV μv": 1e-6}),
    "current": _spellings(
        {"A amp amps ampere amperes adc": 1, "mA mamp mamps milliamps milliampere": 1e-3, "uA μa": 1e-6, "nA": 1e-9}
        | {"10mA": 1e-2}
    ),
    "charge": _spellings({"Ah ahr amphr amphours": 1, "mAh mahr mamphr": 1e-3, "uAh μah": 1e-6}),
    "temp": _spellings({"C degc celsius oc": 1, "F degf fahrenheit": 1, "K kelvin": 1}),
}
QUANTITY = {
    **dict.fromkeys(("time", "step_time", "clock"), "time"),
    **dict.fromkeys(("net", "charge", "discharge"), "charge"),
    **dict.fromkeys(("temp", "ambient"), "temp"),
    "voltage": "voltage",
    "current": "current",
}

BDF_CURRENT = ("Current / A", "current_ampere")
# Patterns for what a mode column holds, in lower case. The first to match wins.
MODES = (
    (0, "^(r|rest|idle|pau|pause|still|wait|[静靜搁]置)$|not? ?charg"),
    (
        -1,
        r"(^|[_ -])(d|dis|dc|ccd|ela)($|[_ -])|dis.?ch|dch|dsg|dsch|entlad|d[eé]s?ch?arg|scaric|放[电電]|^-1(\.0+)?$",
    ),
    (1, "(^|[_ -])(c|ch|cha|ccc|lad)($|[_ -])|ch?arg|caric|chg|chrg|lade|充[电電]"),
)


@dataclass(frozen=True)
class Maker:
    """A maker's export, recognised by some of its labels, and the units that it does not state."""

    title: str
    names: set[str]
    units: dict[str, str]


_SI = {"time": "s", "voltage": "V", "current": "A", "temp": "C", "charge": "Ah"}
OWN_RUN = Maker("bench-bms run", {"time", "current", "cell1", "armed"}, _SI)
MAKERS = (
    OWN_RUN,
    Maker("Arbin", {"datapoint", "testtime", "stepindex"}, _SI),
    Maker("Bitrode", {"totaltime", "loopcounter1"}, _SI),
    Maker("Kollmeyer", {"timestamp", "ah", "wh", "batterytemp"}, _SI),
    # Maccor's time is in seconds or minutes, as the export was set up.
    Maker("Maccor", {"rec", "dpttime"}, {"voltage": "V", "current": "A", "temp": "C", "charge": "Ah"}),
)
