"""From the figures that a user types to a cell model, with errors that name the flags."""

import re
from collections.abc import Mapping, Sequence

from pydantic import ValidationError

from bms.errors import InputError
from models.cell import CellModel
from models.datasheet import MAX_CELL_AH, DataSheet

_FLAGS = {key: "--" + key.replace("_", "-") for key in DataSheet.model_fields if "_" in key} | {
    "capacity_ah": "--capacity",
    "charge_bands": "--charge-limit",
    "cold_c": "--min-temp",
    "cutoff_c": "--max-temp",
}
_NUMBER = r"\d*\.?\d+"
_DEGREES = r"(?:\s*(?:°|º|deg)?\s*C)?"
_BAND = re.compile(
    rf"(?P<current>{_NUMBER})\s*(?P<unit>C|A|mA)"
    rf"(?:\s+(?:at|from)\s+(?P<low>[-+]?{_NUMBER}){_DEGREES}\s*(?:to|-|\.\.|~)\s*(?P<high>[-+]?{_NUMBER}){_DEGREES})?"
    rf"(?:,?\s+(?:above|over)\s+(?P<percent>{_NUMBER})\s*%)?",
    re.IGNORECASE,
)
_MAX_BAND_TEXT = 100


def cell_from_figures(figures: Mapping[str, object], bands: Sequence[str] = ()) -> CellModel:
    """Build the cell. `figures` are `DataSheet`'s fields, and `bands` are lines such as "0.2C at 0 to 15"."""
    if isinstance(name := figures.get("name"), str) and not name.isprintable():
        raise InputError("--name: expected printable characters")
    if isinstance(capacity := figures.get("capacity_ah"), float) and capacity > MAX_CELL_AH:
        raise InputError(f"--capacity: expected at most {MAX_CELL_AH:g} (Ah, not mAh), found {capacity:g}")
    try:
        sheet = DataSheet.model_validate(figures)
        parsed = [_parse_band(text, sheet) for text in bands]
        return DataSheet.model_validate({**figures, "charge_bands": parsed}).model()
    except ValueError as error:
        raise InputError(re.sub(r"\w+", lambda word: _FLAGS.get(word[0], word[0]), _reason(error))) from error


def _parse_band(text: str, sheet: DataSheet) -> dict[str, object]:
    plain = re.sub("[\u2013\u2212]", "-", text.strip()).replace("\u2103", "C")
    found = _BAND.fullmatch(plain) if len(text) <= _MAX_BAND_TEXT else None
    if not found or not (found["low"] or found["percent"]):
        examples = '"0.2C at 0 to 15", "1.5A above 80%" or "0.1C at 0 to 10 above 50%"'
        raise InputError(f"--charge-limit: expected something like {examples}, found {text!r:.60}")
    c_rate = (
        float(found["current"])
        / {"c": 1, "a": sheet.capacity_ah, "ma": 1000 * sheet.capacity_ah}[found["unit"].lower()]
    )
    if c_rate * sheet.capacity_ah > sheet.max_charge_a * 1.02:
        raise InputError(f"--charge-limit: {text!r} is above --max-charge-a, which is {sheet.max_charge_a:g} A")
    return {
        "c_rate": c_rate,
        "temp_c": found["low"] and (float(found["low"]), float(found["high"])),
        "above_soc": found["percent"] and float(found["percent"]) / 100,
    }


def _reason(error: ValueError) -> str:
    if not isinstance(error, ValidationError):
        return str(error)
    first = error.errors()[0]
    message = first["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if not first["loc"]:
        return message
    found = "" if isinstance(first["input"], dict | list) else f", found {first['input']!r:.60}"
    return f"{first['loc'][0]}: {message}{found}"
