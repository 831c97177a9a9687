"""A run as Battery Data Format files, one a cell."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bms.control.settings import Settings
from bms.runs.reader import Series
from models.base import Floats
from models.record import Record, StepColumns


def cell_records(series: Series, settings: Settings, events: Iterable[dict[str, Any]] = ()) -> Iterator[Record]:
    """Each cell's own current is the string's less its bleed, and its temperature that of its sensors."""
    # A row's bleed holds from that scan on, while its current is what flowed up to it.
    bled = np.vstack([np.zeros_like(series.bleed[:1]), series.bleed[:-1]])
    current_a = series.current_a[:, None] - bled * series.cell_v / settings.bleed_ohm
    net_ah = np.cumsum(current_a * np.diff(series.time_s, prepend=series.time_s[0])[:, None], axis=0) / 3600.0
    temp_c = np.where(np.isfinite(series.temp_c), series.temp_c, np.nan)
    line, protocol = _steps(series.time_s, events)
    for index in range(settings.cells):
        sensors = [sensor for sensor, cells in enumerate(settings.sensor_cells) if index + 1 in cells]
        yield Record(
            name=f"cell-{index + 1:03}",
            time_s=series.time_s,
            voltage_v=series.cell_v[:, index],
            current_a=current_a[:, index].round(5),
            temp_c=temp_c[:, sensors].mean(axis=1).round(3),
            ambient_c=None,
            net_ah=net_ah[:, index].round(6),
            step=line,
            protocol=protocol,
        )


def _steps(time_s: Floats, events: Iterable[dict[str, Any]]) -> tuple[Floats | None, StepColumns | None]:
    """Each row's line in the protocol, and its other step columns. A run with no protocol has none."""
    keys = ("time_s", "line", "cycle", "number")
    began = [
        event
        for event in events
        if event["event"] == "step-began"
        and all(isinstance(event.get(key), int | float) for key in keys)
        and re.fullmatch("[A-Z_]{1,20}", str(event.get("kind")))
    ]
    if not began:
        return None, None
    began_s, line, cycle, number = np.array([[event[key] for key in keys] for event in began], dtype=float).T
    # The scan on which a step begins still shows the current of the step before.
    index = np.maximum(np.searchsorted(began_s, time_s) - 1, 0)
    step_time_s = np.maximum(time_s - began_s[index], 0.0).round(3)
    return line[index], StepColumns(cycle[index], number[index], step_time_s, [began[at]["kind"] for at in index])
