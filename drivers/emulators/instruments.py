"""Emulated supplies and loads by family, sized to a pack."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from drivers.emulators.ea import EaLoadEmulator, EaSupplyEmulator
from drivers.emulators.genesys import GenesysEmulator
from drivers.emulators.instrument import USUAL_QUIRKS, InstrumentEmulator
from drivers.emulators.itech import ItechEmulator
from drivers.emulators.n5700 import N5700Emulator
from drivers.emulators.supply import SupplyEmulator, SupplyQuirks, rating_in_name

_SPARE_VOLTS, _SPARE_AMPS = 1.1, 1.2
_EA_MODEL = re.compile(r"PSI? ?(?:9|1(?=\d{4}))(\d{3,4})-(\d+\.?\d*)( .*)?")


class _Range(NamedTuple):
    """A maker's range: its emulator, its voltages, and the name of a unit of so many volts and amps."""

    emulator: type[InstrumentEmulator]
    volts: tuple[int, ...]
    model: Callable[[int, float], str]


def _ea_model(letters: str) -> Callable[[int, float], str]:
    return lambda volts, amps: f"{letters} {9000 + volts if volts < 1000 else 10000 + volts}-{amps:g}"


_EA_VOLTS = (40, 80, 200, 360, 500, 750, 1000)
_TDK_VOLTS = (20, 30, 40, 60, 80, 100, 150, 300, 600)
SUPPLIES = {
    "magna": _Range(SupplyEmulator, (500, 800), lambda volts, amps: f"SL{volts}-{amps:g}"),
    "ea": _Range(EaSupplyEmulator, _EA_VOLTS, _ea_model("PS")),
    "genesys": _Range(GenesysEmulator, _TDK_VOLTS, lambda volts, amps: f"G{volts}-{amps:g}"),
    "n5700": _Range(N5700Emulator, _TDK_VOLTS, lambda *_: "N5767A"),
}
LOADS = {
    "itech": _Range(ItechEmulator, (120, 500, 800), lambda *_: "IT8813"),
    "ea": _Range(EaLoadEmulator, _EA_VOLTS[1:], _ea_model("EL")),
}


def emulated_supply(
    family: str, volts: float, amps: float, *, seed: int = 0, ideal: bool = False, quirks: SupplyQuirks = USUAL_QUIRKS
) -> InstrumentEmulator:
    """The smallest supply of a family in `SUPPLIES` that suits a pack of so many volts and amps, or its largest."""
    return _sized(SUPPLIES[family], volts, amps, seed, ideal, quirks)


def emulated_load(
    family: str, volts: float, amps: float, *, seed: int = 0, ideal: bool = False, quirks: SupplyQuirks = USUAL_QUIRKS
) -> InstrumentEmulator:
    """The same for a family in `LOADS`."""
    return _sized(LOADS[family], volts, amps, seed, ideal, quirks)


def named_supply(
    model: str, *, seed: int = 0, ideal: bool = False, quirks: SupplyQuirks = USUAL_QUIRKS
) -> InstrumentEmulator:
    """A supply whose model name tells its family and rating. Any other name raises `ValueError`."""
    if (match := _EA_MODEL.fullmatch(model)) and float(match[1]) * float(match[2]):
        return EaSupplyEmulator(model, float(match[1]), float(match[2]), seed=seed, ideal=ideal, quirks=quirks)
    if model.startswith("G"):
        return GenesysEmulator(model, *rating_in_name(model), seed=seed, ideal=ideal, quirks=quirks)
    return SupplyEmulator(model, seed=seed, ideal=ideal, quirks=quirks)


def _sized(
    makers: _Range, volts: float, amps: float, seed: int, ideal: bool, quirks: SupplyQuirks
) -> InstrumentEmulator:
    rated_v = next((rated for rated in makers.volts if rated >= _SPARE_VOLTS * volts), makers.volts[-1])
    rated_a = math.ceil(_SPARE_AMPS * amps * 10) / 10
    if makers.emulator is SupplyEmulator:
        # The reference bench's SL500-5.2 gives twice what its pack takes.
        model = makers.model(rated_v, max(rated_a, min(round(2 * amps, 2), 5.2)))
        return SupplyEmulator(model, seed=seed, ideal=ideal, quirks=quirks)
    return makers.emulator(makers.model(rated_v, rated_a), rated_v, rated_a, seed=seed, ideal=ideal, quirks=quirks)
