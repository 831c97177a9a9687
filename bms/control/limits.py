"""Checks that one scan settles by itself."""

from collections.abc import Iterator

import numpy as np

from bms.control.readings import SENSOR_OPEN_C, SENSOR_SHORT_C, Finding, Scan
from bms.control.settings import Settings

ZERO_CELL_V = 0.5
UNDERVOLTAGE_V = 2.0
COLD_C = 0.0
# A pack held for the cold goes on this far above its limit, so that noise or a draught cannot start and stop it.
COLD_RECOVERY_K = 3.0


def check_limits(scan: Scan, settings: Settings) -> Iterator[Finding]:
    """Hold every cell and sensor to its limits. Comparisons are written so that a NaN fails them."""
    cutoff_v, cutoff_c = settings.limits.cutoff_v, settings.limits.cutoff_c
    for index in np.flatnonzero(~((scan.cell_v >= UNDERVOLTAGE_V) & (scan.cell_v < cutoff_v))):
        cell, volts = int(index) + 1, float(scan.cell_v[index])
        reads = f"cell {cell} reads {volts:.3f} V"
        if volts < ZERO_CELL_V:
            yield Finding("zero-cell", f"{reads}: it is missing, shorted or miswired", cell, volts, ZERO_CELL_V)
        elif volts < UNDERVOLTAGE_V:
            yield Finding("undervoltage", f"{reads}, under {UNDERVOLTAGE_V} V", cell, volts, UNDERVOLTAGE_V)
        else:
            yield Finding("overvoltage", f"{reads}; the cut-off is {cutoff_v} V", cell, volts, cutoff_v)
    for index in np.flatnonzero(~((scan.temp_c >= COLD_C) & (scan.temp_c < cutoff_c))):
        (sensor, cell), temp_c = name_sensor(int(index), settings), float(scan.temp_c[index])
        reads = f"{sensor} reads {temp_c:.1f} °C"
        if temp_c == SENSOR_OPEN_C:
            yield Finding("thermistor-open", f"{sensor} is an open circuit", cell)
        elif temp_c == SENSOR_SHORT_C:
            yield Finding("thermistor-short", f"{sensor} is a short circuit", cell)
        elif temp_c < COLD_C:
            yield Finding("cold", f"{reads}, under {COLD_C:g} °C", cell, temp_c, COLD_C)
        else:
            yield Finding("overtemperature", f"{reads}; the cut-off is {cutoff_c:g} °C", cell, temp_c, cutoff_c)


def check_still_cold(scan: Scan | None, settings: Settings) -> Finding | None:
    """For a pack that is held for the cold: a sensor that is back over the limit, but not yet by enough."""
    if scan is None or not COLD_C <= (temp_c := float(scan.temp_c.min())) < (limit_c := COLD_C + COLD_RECOVERY_K):
        return None
    sensor, cell = name_sensor(int(scan.temp_c.argmin()), settings)
    return Finding("cold", f"{sensor} reads {temp_c:.1f} °C, and must reach {limit_c:g} °C", cell, temp_c, limit_c)


def name_sensor(index: int, settings: Settings) -> tuple[str, int]:
    """A sensor in words, and the first cell that it covers."""
    cells = settings.sensor_cells[index]
    if len(cells) > 2 and cells == tuple(range(cells[0], cells[-1] + 1)):
        return f"sensor {index + 1} (cells {cells[0]} to {cells[-1]})", cells[0]
    return f"sensor {index + 1} (cell{'s' * (len(cells) > 1)} {', '.join(map(str, cells))})", cells[0]
