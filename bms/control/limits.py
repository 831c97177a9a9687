"""Checks that one scan settles by itself."""

from collections.abc import Iterator

from bms.control.readings import SENSOR_OPEN_C, SENSOR_SHORT_C, Finding, Scan
from bms.control.settings import Settings

# No lithium or sodium cell that is worth charging rests this low, and a missing or shorted input reads 0 V.
ZERO_CELL_V = 0.5
# A pack held for the cold goes on this far above its limit, so that noise or a draught cannot start and stop it.
COLD_RECOVERY_K = 3.0


def check_limits(scan: Scan, settings: Settings, *, discharging: bool = False) -> Iterator[Finding]:
    """Hold every cell and sensor to its limits. Comparisons are written so that a NaN fails them."""
    low_v, cutoff_v = settings.undervoltage_v, settings.limits.cutoff_v
    if discharging:
        low_v = max(low_v, settings.low_cutoff_v)
    for cell, volts in enumerate(scan.cell_v.tolist(), 1):
        if low_v <= volts < cutoff_v:
            continue
        reads = f"cell {cell} reads {volts:.3f} V"
        if volts < ZERO_CELL_V:
            yield Finding(
                "zero-cell",
                f"{reads}: it is missing, shorted or miswired, or its bleed switch is stuck on",
                cell,
                volts,
                ZERO_CELL_V,
            )
        elif volts < low_v:
            yield Finding("undervoltage", f"{reads}, under {low_v} V", cell, volts, low_v)
        else:
            yield Finding("overvoltage", f"{reads}; the cut-off is {cutoff_v} V", cell, volts, cutoff_v)
    cold_c, cutoff_c = settings.cold_c, settings.limits.cutoff_c
    for index, temp_c in enumerate(scan.temp_c.tolist()):
        if cold_c <= temp_c < cutoff_c:
            continue
        sensor, cell = name_sensor(index, settings)
        reads = f"{sensor} reads {temp_c:.1f} °C"
        if temp_c == SENSOR_OPEN_C:
            yield Finding("thermistor-open", f"{sensor} is an open circuit", cell)
        elif temp_c == SENSOR_SHORT_C:
            yield Finding("thermistor-short", f"{sensor} is a short circuit", cell)
        elif temp_c < cold_c:
            yield Finding("cold", f"{reads}, under {cold_c:g} °C", cell, temp_c, cold_c)
        else:
            yield Finding("overtemperature", f"{reads}; the cut-off is {cutoff_c:g} °C", cell, temp_c, cutoff_c)


def check_still_cold(scan: Scan | None, settings: Settings) -> Finding | None:
    """For a pack that is held for the cold: a sensor that is back over the limit, but not yet by enough."""
    limit_c = settings.cold_c + COLD_RECOVERY_K
    if scan is None or not settings.cold_c <= (temp_c := float(scan.temp_c.min())) < limit_c:
        return None
    sensor, cell = name_sensor(int(scan.temp_c.argmin()), settings)
    return Finding("cold", f"{sensor} reads {temp_c:.1f} °C, and must reach {limit_c:g} °C", cell, temp_c, limit_c)


def name_sensor(index: int, settings: Settings) -> tuple[str, int]:
    """A sensor in words, and the first cell that it covers."""
    cells = settings.sensor_cells[index]
    if len(cells) > 2 and cells == tuple(range(cells[0], cells[-1] + 1)):
        return f"sensor {index + 1} (cells {cells[0]} to {cells[-1]})", cells[0]
    return f"sensor {index + 1} (cell{'s' * (len(cells) > 1)} {', '.join(map(str, cells))})", cells[0]
