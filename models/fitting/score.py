"""How well a model predicts a record. Nothing here adjusts the model, or looks at scored voltages for the start."""

from dataclasses import dataclass

import numpy as np

from models.base import Flags, Floats
from models.cell import CellModel
from models.fitting.cccv import ChargeCheck, check_charge
from models.fitting.placement import NEARLY_FULL
from models.fitting.replay import likely_hysteresis, replay_temperature, replay_voltage
from models.fitting.trace import Rows, Trace, UnusableError, prepare
from models.record import Record

_LOW_SOC = 0.1
_SETTLED_S = 600.0
_QUIET_S = 1800.0
_QUIET_C_RATE = 0.11
_FULL_WITHIN_V = 0.1
_START_UNCERTAINTY_V = 0.01
# A model that was fitted on discharges alone has their curve, and a cell that was just charged rests this far above it.
_JUST_CHARGED_V = 0.06


@dataclass(frozen=True, eq=False)
class Score:
    """The prediction for every row of the trace, and which rows count."""

    trace: Trace
    scored: Flags
    start_from: str
    start_band: tuple[float, float]
    """The states of charge that the row which gave the start cannot tell apart."""
    soc: Floats
    voltage_v: Floats
    temp_c: Floats | None
    ambient_from: str | None
    charge: ChargeCheck | None

    def figures(self) -> dict[str, float | None]:
        """The errors of Li et al. (Eq. 23 to 26) and a few more. None where there is nothing to measure."""
        measured_v = self.trace.voltage_v[self.scored]
        errors_v = self.voltage_v[self.scored] - measured_v
        above_v = errors_v[self.soc[self.scored] > _LOW_SOC]
        errors_k = None
        if self.temp_c is not None and self.trace.cell_c is not None:
            errors_k = (self.temp_c - self.trace.cell_c)[self.scored]
        return {
            "rmse_mv": 1e3 * _rms(errors_v),
            "rmse_above_10_percent_mv": 1e3 * _rms(above_v) if len(above_v) else None,
            "mape_percent": 100 * float(np.mean(np.abs(errors_v) / measured_v)),
            "r_squared": 1 - float(np.mean(errors_v**2) / measured_v.var()) if np.ptp(measured_v) else None,
            "cumulative_error_v": float(np.abs(errors_v).sum()),
            "max_error_mv": 1e3 * float(np.abs(errors_v).max()),
            "temp_rmse_k": None if errors_k is None else _rms(errors_k),
        }


def score_record(
    model: CellModel,
    record: Record,
    *,
    score_from_s: float | None = None,
    start_soc: float | None = None,
    ambient_c: float | None = None,
) -> Score:
    """Drive the model with the record's current. `score_from_s` is on the record's own clock. Raises UnusableError."""
    first_s, last_s = record.time_s[[0, -1]]
    from_s = first_s if score_from_s is None else score_from_s
    if np.count_nonzero(record.time_s >= from_s) < 2:
        raise UnusableError(f"{record.name}: under two rows to score; its time runs from {first_s:g} to {last_s:g} s")
    *earlier, trace = prepare(record, model.capacity_ah, ambient_c)
    if earlier and from_s < trace.time_s[0]:
        raise UnusableError(
            f"{record.name}: charge cannot be counted across the hole in the log that ends at {trace.time_s[0]:g} s. "
            "Export the tester's Ah column too, or score from after the hole"
        )
    scored = trace.time_s >= from_s
    if score_from_s is None and start_soc is None:
        scored[: _opening_charge_rows(model, trace)] = False
    start_from, row, uncertainty_v = "the value given", 0, 0.0
    if start_soc is None:
        row, start_from = _anchor(model, trace, int(scored.argmax()))
        start_soc, uncertainty_v = _start_soc(model, trace.head(row + 1)), _START_UNCERTAINTY_V
        if model.hysteresis and not likely_hysteresis(start_soc):
            uncertainty_v += float(model.hysteresis.half_width_v.at(start_soc))
        if _starts_full(model, trace, row, start_soc):
            start_soc, start_from = 1.0, f"{start_from}, which is that of a full cell"
    soc = start_soc + trace.net_ah / model.capacity_ah
    low, high = model.soc_at(model.ocv_at(soc[row]) + np.array([-uncertainty_v, uncertainty_v])).tolist()
    voltage_v = replay_voltage(model, trace, soc, likely_hysteresis(start_soc))
    temp_c, ambient_from, ambient = None, None, trace.temp_c
    if trace.cell_c is not None:
        ambient, ambient_from = (
            (np.full_like(ambient, ambient_c), "the value given") if ambient_c is not None else _ambient(trace)
        )
        temp_c = replay_temperature(model, trace, soc, voltage_v, ambient, trace.cell_c[0])
    charge = check_charge(model, trace, soc, ambient, int(scored.argmax()))
    return Score(trace, scored, start_from, (low, high), soc, voltage_v, temp_c, ambient_from, charge)


def _full_rows(model: CellModel, trace: Trace) -> Rows:
    return trace.full_rows(float(model.ocv_at(1.0)) - _FULL_WITHIN_V)


def _opening_charge_rows(model: CellModel, trace: Trace) -> int:
    """A full charge that only prepares the cell for a discharge tells the state of charge, and so is not scored."""
    if not len(full := _full_rows(model, trace)):
        return 0
    ah = trace.net_ah
    prepares = ah[: full[0]].min() > -0.01 * trace.rated_ah and ah[full[0] :].min() < ah[full[0]] - 0.1 * trace.rated_ah
    return int(full[0]) + 1 if prepares else 0


def _anchor(model: CellModel, trace: Trace, first_scored: int) -> tuple[int, str]:
    """The row, no later than the first scored one, whose voltage says most about the state of charge."""
    full = _full_rows(model, trace)
    if len(full := full[full < first_scored]):
        return int(full[-1]), f"the full charge at {trace.time_s[full[-1]]:.0f} s"
    rested_s = trace.time_s - np.maximum.accumulate(np.where(trace.resting, trace.time_s[0], trace.time_s))
    usable = (rested_s >= _SETTLED_S) | np.logical_and.accumulate(trace.resting)
    if len(rests := np.flatnonzero(usable[:first_scored])):
        return int(rests[-1]), f"the rest at {trace.time_s[rests[-1]]:.0f} s"
    return 0, "the first row, at rest" if trace.resting[0] else "the first row, under load"


def _start_soc(model: CellModel, head: Trace) -> float:
    """The start from which the model arrives at the last row's voltage."""
    low, high = -0.2, 1.2
    for _ in range(20):
        start = (low + high) / 2
        volts = replay_voltage(model, head, start + head.net_ah / model.capacity_ah, likely_hysteresis(start))
        low, high = (start, high) if volts[-1] < head.voltage_v[-1] else (low, start)
    return (low + high) / 2


def _starts_full(model: CellModel, trace: Trace, row: int, start_soc: float) -> bool:
    """Whether a discharge starts where the voltage cannot tell the cell from a full one.

    After a charge the voltage sags for hours, within the hysteresis band. A first row under load is vaguer still.
    """
    if trace.net_ah[-1] >= 0 or not trace.resting[1 : row + 1].all():
        return False
    if not trace.resting[row]:
        return start_soc > NEARLY_FULL
    band_v = model.hysteresis.half_width_v.at(1.0) if model.hysteresis else 0.0
    return bool(-band_v <= trace.voltage_v[row] - model.ocv_at(1.0) <= max(band_v, _JUST_CHARGED_V))


def _ambient(trace: Trace) -> tuple[Floats, str]:
    """The ambient and its source. The cell's settled reading comes first, as a chamber's sensor seldom agrees."""
    busy = np.abs(trace.current_a) > _QUIET_C_RATE * trace.rated_ah
    quiet_s = trace.time_s - np.maximum.accumulate(np.where(busy, trace.time_s, trace.time_s[0]))
    row = int(quiet_s.argmax())
    if quiet_s[row] >= _QUIET_S:
        return np.full_like(quiet_s, trace.temp_c[row]), f"the cell's settled reading at {trace.time_s[row]:.0f} s"
    if trace.ambient_c is not None:
        return trace.ambient_c, "the file's ambient column"
    return np.full_like(quiet_s, trace.temp_c[0]), "the cell's first reading"


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))
