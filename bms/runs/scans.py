"""scans.csv: one row for each pass of the scan loop. It holds exactly what control was given, so that a run replays."""

import json
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from bms.control.readings import NOTHING_ODD, ChainReport, Demand, Finding, Reading, Scan, SupplyReading
from bms.control.settings import Settings
from models.base import Flags

VOLT_DECIMALS = 5
TEMP_DECIMALS = 2

_LEADING = ("time_s", "clock_s", "state", "current_a", "soc", "set_current_a", "limit", "armed", "output_on", "bleed")
_SUPPLY = ("supply_clock_s", "supply_on", "supply_a", "supply_v", "supply_tolerance_a", "supply_rated_a")
_LOAD = tuple(name.replace("supply", "load") for name in _SUPPLY)
_MOST_REMEMBERED = 2048
_CHAIN_REPORT = TypeAdapter(ChainReport)


class Row(NamedTuple):
    """A reading, and where it left control. `soc` is the cells' mean, or NaN before the first scan."""

    time_s: float
    reading: Reading
    state: str
    current_a: float
    soc: float
    demand: Demand


class _Decimals(dict[float, str]):
    """Numbers as text. Readings take few values, and looking one up is far quicker than formatting it."""

    def __init__(self, decimals: int) -> None:
        self._format = f".{decimals}f"

    def __missing__(self, value: float) -> str:
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        text = self[value] = format(value, self._format)
        return text


class ScanFormat:
    """The columns for one bench."""

    def __init__(self, settings: Settings) -> None:
        self._cells, self._devices = settings.cells, len(settings.device_cells)
        groups = (("cell", self._cells, "v"), ("device", self._devices, "v"), ("temp", len(settings.sensor_cells), "c"))
        measured = [f"{name}_{number + 1}_{unit}" for name, count, unit in groups for number in range(count)]
        self._load_columns = _LOAD if settings.load_fitted else ()
        self.columns = [*_LEADING, *_SUPPLY, *self._load_columns, *measured, "reported"]
        self.header = (",".join(self.columns) + "\n").encode()
        self._volts, self._degrees = _Decimals(VOLT_DECIMALS).__getitem__, _Decimals(TEMP_DECIMALS).__getitem__
        self._no_numbers = "," * (len(measured) - 1)

    def encode(self, row: Row) -> bytes:
        """One line. Only `reported` holds free text, and it starts with a bracket, so no field reads as a formula."""
        (clock_s, scan, supply, reported, load, chain), demand = row.reading, row.demand
        soc = "" if math.isnan(row.soc) else f"{row.soc:.5f}"
        control = (
            f"{row.time_s:.3f},{clock_s!r},{row.state},{row.current_a:.4f},{soc},{demand.current_a!r},{demand.limit},"
            f"{demand.armed:d},{demand.output_on:d},{_encode_flags(demand.bleed.tobytes())}"
        )
        supplied = _encode_poll(supply) + ("," + _encode_poll(load) if self._load_columns else "")
        numbers = self._no_numbers
        if scan:
            volts = map(self._volts, scan.cell_v.tolist() + scan.device_v.tolist())
            numbers = ",".join([*volts, *map(self._degrees, scan.temp_c.tolist())])
        items = reported if chain == NOTHING_ODD else [*reported, {"chain": _odd_fields(chain)}]
        text = '"' + json.dumps(items).replace('"', '""') + '"' if items else ""
        return f"{control},{supplied},{numbers},{text}\n".encode()

    def decode(self, fields: Sequence[str]) -> Row:
        """The reverse of `encode`, after CSV splitting. Raises `ValueError` or `TypeError` for a damaged row."""
        if len(fields) != len(self.columns):
            raise ValueError(f"expected {len(self.columns)} fields, found {len(fields)}")
        time_s, clock_s, state, current_a, soc, set_a, limit, armed, output_on, bleed = fields[: len(_LEADING)]
        first_load = len(_LEADING) + len(_SUPPLY)
        first_number = first_load + len(self._load_columns)
        supply, load = _decode_poll(fields[len(_LEADING) : first_load]), _decode_poll(fields[first_load:first_number])
        scan = None
        if fields[first_number]:
            numbers = np.array(fields[first_number:-1], dtype=float)
            split = self._cells + self._devices
            scan = Scan(numbers[: self._cells], numbers[self._cells : split], numbers[split:])
        items = json.loads(fields[-1]) if fields[-1] else []
        reported = tuple(Finding(*item) for item in items if not isinstance(item, dict))
        reports = {key: value for item in items if isinstance(item, dict) for key, value in item.items()}
        chain = _CHAIN_REPORT.validate_python(reports["chain"]) if "chain" in reports else NOTHING_ODD
        demand = Demand(armed == "1", output_on == "1", float(set_a), self._decode_flags(bleed), limit)
        reading = Reading(float(clock_s), scan, supply, reported, load, chain)
        return Row(float(time_s), reading, state, float(current_a), float(soc or "nan"), demand)

    def _decode_flags(self, text: str) -> Flags:
        packed = np.frombuffer(bytes.fromhex(text[2:])[::-1], dtype=np.uint8)
        return np.unpackbits(packed, count=self._cells, bitorder="little").astype(bool)


def _encode_poll(poll: SupplyReading | None) -> str:
    return "%r,%d,%r,%r,%r,%r" % poll if poll else ",,,,,"  # noqa: UP031


def _decode_poll(fields: Sequence[str]) -> SupplyReading | None:
    if not (fields and fields[0]):
        return None
    time_s, on, *rest = map(float, fields)
    return SupplyReading(time_s, bool(on), *rest)


def _odd_fields(report: ChainReport) -> dict[str, object]:
    return {name: value for name, value in report._asdict().items() if value}


@lru_cache(maxsize=1)
def _encode_flags(flags: bytes) -> str:
    return "0x" + np.packbits(np.frombuffer(flags, dtype=bool), bitorder="little").tobytes()[::-1].hex()
