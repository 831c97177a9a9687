"""What is typical of each chemistry, for the figures that a data sheet or a test leaves out."""

from dataclasses import dataclass

import numpy as np

from models.cell import Chemistry, Curve
from models.cell_limits import LIMITS_4V2, CellLimits, ChargeTable, Span

# fmt: off
_SOC = (0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 1)
_MILLIVOLTS = {
    "nmc": (2900, 3038, 3167, 3347, 3449, 3508, 3556, 3635, 3686, 3732, 3797, 3885, 3985, 4074, 4123, 4162, 4176, 4190),
    "nca": (2900, 3096, 3165, 3221, 3299, 3364, 3423, 3520, 3606, 3686, 3773, 3873, 3966, 4073, 4130, 4164, 4177, 4190),
    "lco": (3000, 3182, 3296, 3513, 3627, 3660, 3693, 3732, 3759, 3786, 3829, 3899, 3985, 4079, 4131, 4163, 4177, 4190),
    "lfp": (2500, 2900, 2980, 3140, 3197, 3218, 3233, 3262, 3288, 3295, 3300, 3307, 3330, 3340, 3345, 3375, 3440, 3600),
    "lto": (1800, 1980, 2070, 2135, 2156, 2171, 2184, 2209, 2241, 2284, 2343, 2417, 2506, 2611, 2669, 2706, 2719, 2732),
    "sodium": (2000, 2080, 2150, 2290, 2450, 2570, 2670, 2820, 2950, 3080, 3250, 3430, 3600, 3770, 3855, 3906, 3923,
               3940),
}
# fmt: on
_CUTOFF_MARGIN_V = 0.05
# Over this span of charge the current falls to a share of the maximum, or of 1C if that is more, given for each °C.
_TAPER_SOC, _TAPER_SHARES = (0.7, 0.95), {20.0: 0.3, 40.0: 0.7}


@dataclass(frozen=True)
class Typical:
    """One chemistry. Its voltages lie at the cautious end of what makers' data sheets give."""

    label: str
    ocv_v: Curve
    ocv_source: str
    full_v: float
    full_range_v: Span
    """A charging voltage outside this belongs to another chemistry."""
    empty_v: float
    low_cutoff_v: float
    precharge_v: float
    undervoltage_v: float
    wh_per_kg: float
    needs_full_v: bool = False
    """Makers differ so much that `full_v` only describes the curve, and is no default."""

    def limits(self, full_v: float | None = None, empty_v: float | None = None) -> CellLimits:
        """The usual limits, with each cut-off as far beyond its end as usual. Raises ValueError."""
        full_v, empty_v = full_v or self.full_v, empty_v or self.empty_v
        low_cutoff_v = round(empty_v - (self.empty_v - self.low_cutoff_v), 4)
        voltages = {
            "full_v": full_v,
            "cutoff_v": round(full_v + _CUTOFF_MARGIN_V, 4),
            "empty_v": empty_v,
            "low_cutoff_v": low_cutoff_v,
            "precharge_v": self.precharge_v,
            "undervoltage_v": min(self.undervoltage_v, low_cutoff_v),
        }
        return CellLimits.model_validate(LIMITS_4V2.model_dump() | voltages)


def _curve(chemistry: Chemistry) -> Curve:
    return Curve(soc=_SOC, values=tuple(millivolts / 1000 for millivolts in _MILLIVOLTS[chemistry]))


def _layered_oxide(chemistry: Chemistry, source: str) -> Typical:
    return Typical(chemistry.upper(), _curve(chemistry), source, 4.2, (3.9, 4.5), 3.0, 2.75, 3.0, 2.0, wh_per_kg=210)


TYPICAL: dict[Chemistry, Typical] = {
    "nmc": _layered_oxide(
        "nmc", "the mean of PyBaMM's Chen2020, Mohtat2020 and Ecker2015 and of CALCE's INR18650-20R, from 2.9 V"
    ),
    "nca": _layered_oxide("nca", "the mean of PyBaMM's NCA_Kim2011 and of Kollmeyer's Panasonic 18650PF, from 2.9 V"),
    "lco": _layered_oxide("lco", "that of PyBaMM's Ai2020"),
    "lfp": Typical(
        "LFP",
        _curve("lfp"),
        "an A123 gauge table from github.com/davidmcq137/JetiLuaDFM with the top of PyBaMM's Prada2013, "
        "raised by 25 mV to lie between charge and discharge",
        full_v=3.65,
        full_range_v=(3.45, 3.8),
        empty_v=2.5,
        low_cutoff_v=2.25,
        precharge_v=2.5,
        undervoltage_v=2.0,
        wh_per_kg=150,
    ),
    "lto": Typical(
        "LTO",
        _curve("lto"),
        "the NMC cathode of PyBaMM's Mohtat2020 against titanate's 1.55 V, with an assumed knee at empty",
        full_v=2.742,
        full_range_v=(2.4, 3.0),
        empty_v=1.8,
        low_cutoff_v=1.5,
        precharge_v=1.5,
        undervoltage_v=1.2,
        wh_per_kg=80,
        needs_full_v=True,
    ),
    "sodium": Typical(
        "sodium-ion",
        _curve("sodium"),
        "a sketch of a layered oxide against hard carbon, within the TOB-18650-C-Na data sheet's 1.8 to 3.95 V; "
        "it is not a measurement",
        full_v=3.95,
        full_range_v=(3.3, 4.3),
        empty_v=2.0,
        low_cutoff_v=1.8,
        precharge_v=1.8,
        undervoltage_v=1.2,
        wh_per_kg=120,
        needs_full_v=True,
    ),
}


def cold_table(max_c_rate: float) -> ChargeTable:
    """A cautious limit for a cell whose maker gives none. Lithium plates most readily in a cold, nearly full cell.

    JEITA halves the current under 10 °C, and stricter data sheets allow 0.1C at freezing and 0.2 to 0.5C at 10 °C.
    """
    freezing, cold = round(min(0.2 * max_c_rate, 0.1), 5), round(min(0.5 * max_c_rate, 0.4), 5)
    rows = ((freezing, freezing / 2), (cold, cold / 2), (max_c_rate, max_c_rate))
    return ChargeTable(temp_c=(0, 10, 20), soc=(0.5, 0.9), c_rate=rows)


def cautious_table(chemistry: Chemistry, max_c_rate: float) -> ChargeTable:
    """`cold_table`, and for a layered oxide against graphite a lower current near full in a warm room too.

    The charging voltage tapers the current of most cells in time. One of low resistance reaches that voltage only
    after its anode's surface has filled: at 1C and 25 °C, PyBaMM's Ecker2015 plates from about 85 %.
    """
    cold = cold_table(max_c_rate)
    # Titanate does not plate, and on a flat curve the state of charge is too uncertain to taper by.
    if chemistry not in ("nmc", "nca", "lco"):
        return cold
    soc = tuple(sorted({*cold.soc, *_TAPER_SOC}))
    rows = {temp_c: [cold.at(one, temp_c) for one in soc] for temp_c in cold.temp_c}
    for temp_c, share in _TAPER_SHARES.items():
        full_c_rate = min(max_c_rate, share * max(max_c_rate, 1.0))
        rows[temp_c] = np.interp(soc, _TAPER_SOC, (max_c_rate, full_c_rate)).tolist()
    c_rate = tuple(tuple(round(one, 9) for one in row) for row in rows.values())
    return ChargeTable(temp_c=tuple(rows), soc=soc, c_rate=c_rate)
