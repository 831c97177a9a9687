"""Fits a cell model to measured records, by calling the other modules in order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from models.base import Floats
from models.cell import CellModel, FittedRange
from models.chemistries import cold_table
from models.fitting.agreement import Misfit, misfit, outliers, poor_fit_warnings
from models.fitting.chemistry import limits_for
from models.fitting.circuit import Circuit
from models.fitting.notes import assumptions, capacity_mismatch, limit_notes
from models.fitting.placement import Axis
from models.fitting.screening import needless_slow_tests, split
from models.fitting.shape import TEMPERATURES_APART_K, Structure
from models.fitting.thermal import assumed_thermal, fit_thermal
from models.fitting.trace import REST_C_RATE, ROOM_C, Kind, Trace, UnusableError, prepare
from models.optimisers.base import Optimiser, Search
from models.optimisers.bmo import Bmo
from models.optimisers.least_squares import LeastSquares, SumOfSquares
from models.optimisers.pso import Pso
from models.record import Record

OPTIMISERS: dict[str, Optimiser] = {
    "least-squares": LeastSquares(),
    "pso": Pso(),
    # Li et al. give no mating reach, so each variant has the one that did best on a shifted sphere function.
    "bmo": Bmo(reach=0.5),
    "ibmo": Bmo(improved=True, reach=0.2),
}
POPULATION = 12
DEFAULT_CHARGE_C_RATE = 0.5
_MAX_TRACES = 200
_LEAST_ROWS = 30
_ALIGNMENTS_BEFORE_SEARCH, _ALIGNMENTS_AFTER_SEARCH = 20, 4
_MOST_REFITS = 2

Progress = Callable[[float, str], None]


@dataclass(frozen=True)
class FitOptions:
    """Each field is the `bms fit` flag of the same name."""

    rated_ah: float
    name: str = "cell"
    max_charge_a: float | None = None
    pairs: int = 2
    polynomial: bool = False
    hysteresis: bool = True
    optimiser: str = "least-squares"
    evaluations: int = 360
    seed: int = 0
    datasheet: CellModel | None = None


@dataclass(frozen=True)
class RecordFit:
    """What a record was taken for, and how closely the model follows it."""

    name: str
    kind: Kind
    rows: int
    soc: tuple[float, float]
    temp_c: float | None
    rmse_mv: float


@dataclass(frozen=True)
class Fit:
    """The model, each record's part in it, what had to be assumed, and the optimiser's cost."""

    model: CellModel
    records: list[RecordFit]
    notes: list[str]
    cost_mv: float
    warnings: list[str] = field(default_factory=list)
    """Those of the notes that say where the fit is poor."""


@dataclass(frozen=True)
class _Attempt:
    """A fit of the voltage to one choice of traces."""

    model: CellModel
    circuit: Circuit
    socs: dict[Trace, Floats]
    misfits: list[Misfit]
    cost_mv: float
    capacity_note: str | None


def fit_cell(
    records: Sequence[Record],
    options: FitOptions,
    ambient_c: Sequence[float] = (),
    progress: Progress = lambda fraction, note: None,
) -> Fit:
    """Fit one model to all the records. `ambient_c`, if given, has a value for each. Raises UnusableError."""
    parts, notes = _traces(records, options, ambient_c)
    traces = [trace for each in parts for trace in each]
    for trace in needless_slow_tests(traces):
        traces.remove(trace)
        where = f"at {trace.typical_c:.0f} °C" if trace.has_temperature else f"from {trace.time_s[0]:,.0f} s"
        notes.append(f"{trace.name}: the slow test {where} was left out, since another record shows the curve better")
    attempt, warnings = _fit_traces(traces, options, progress), []
    for _ in range(_MOST_REFITS):
        if not (disagreeing := outliers(attempt.misfits)):
            break
        rest = [trace for trace in traces if trace not in [each.trace for each in disagreeing]]
        try:
            attempt, traces = _fit_traces(rest, options, progress), rest
        except UnusableError:
            break
        warnings += [_left_out(each, rest) for each in disagreeing]
    warnings += poor_fit_warnings(attempt.misfits)
    model, socs, circuit = attempt.model, attempt.socs, attempt.circuit
    progress(0.95, "temperature")
    # Reversible heat changes sign with the current, which is all that tells it from the losses.
    thermal = fit_thermal(model, list(socs.items()), entropic=_both_ways([t for t in socs if not t.slow]))
    if thermal:
        model = model.model_copy(update=vars(thermal))
    fits = [_record_fit(used, socs) for each in parts if (used := [m for m in attempt.misfits if m.trace in each])]
    notes += [attempt.capacity_note] if attempt.capacity_note else []
    notes += assumptions(
        circuit, _fitted_range(socs), hysteresis_wanted=options.hysteresis, thermal_fitted=thermal is not None
    )
    if options.datasheet is None:
        notes += limit_notes(model, max(trace.voltage_v.max() for trace in traces))
    if options.max_charge_a is None and options.datasheet is None:
        notes.append(f"max_charge_a is assumed ({DEFAULT_CHARGE_C_RATE:g}C): give the data sheet's with --max-charge-a")
    progress(1.0, "done")
    return Fit(model, fits, notes + warnings, attempt.cost_mv, warnings)


def _traces(
    records: Sequence[Record], options: FitOptions, ambient_c: Sequence[float]
) -> tuple[list[list[Trace]], list[str]]:
    """Each record's usable parts, and notes on those that are not used whole."""
    parts, notes = [], []
    for index, record in enumerate(records):
        whole = prepare(record, options.rated_ah, ambient_c[index] if ambient_c else None)
        traces = [part for trace in whole for part in split(trace) if not part.resting.all() and np.ptp(part.time_s)]
        if not traces:
            notes.append(f"{record.name}: no current above C/100 flows in it, so it was left out")
        elif duplicate := next((earlier for earlier in records[:index] if _same(earlier, record)), None):
            notes.append(f"{record.name}: it holds the same rows as {duplicate.name}, so it was used once")
            traces = []
        elif len(traces) > 1:
            why = "holes in the log hide charge" if len(whole) > 1 else "it holds several tests or slow cycles"
            notes.append(f"{record.name}: {why}, so its {len(traces)} parts were placed by their voltage")
        parts.append(traces)
    return parts, notes


def _fit_traces(traces: list[Trace], options: FitOptions, progress: Progress) -> _Attempt:
    circuit = set_up(traces, options, progress)
    position, cost_mv = search(circuit, options, progress)
    for _ in range(_ALIGNMENTS_AFTER_SEARCH):
        circuit.align(position)
    axis = circuit.axis
    socs = {each.trace: each.soc(axis.capacity_ah) for each in axis.placed}
    ocv_v, series, pairs, hysteresis = circuit.parts(position)
    capacity_ah = float(f"{axis.capacity_ah:.5g}")
    fitted = _fitted_range(socs)
    mismatch = capacity_mismatch(axis, ocv_v, fitted)
    # Too large a rating must not raise the current that the governor trusts.
    trusted_ah = min(options.rated_ah, mismatch.likely_ah) if mismatch else options.rated_ah
    sheet = options.datasheet
    max_charge_a = options.max_charge_a or (
        sheet.max_charge_a if sheet else float(f"{DEFAULT_CHARGE_C_RATE * trusted_ah:.4g}")
    )
    chemistry, limits = limits_for(axis.chemistry, float(ocv_v.at(1.0)))
    table = cold_table(max_charge_a / capacity_ah)
    if sheet:
        # A data sheet's C-rates are of the rated capacity, and its amperes must not rise with the measured one.
        ratio = sheet.capacity_ah / capacity_ah
        chemistry, limits = sheet.chemistry, sheet.limits.with_currents_times(ratio)
        table = sheet.charge_table.times(ratio) if sheet.charge_table else table
    model = CellModel(
        name=options.name,
        chemistry=chemistry,
        capacity_ah=capacity_ah,
        max_charge_a=max_charge_a,
        limits=limits,
        charge_table=table,
        ocv_v=ocv_v,
        series=series,
        pairs=pairs,
        hysteresis=hysteresis,
        fitted=fitted,
        **vars(assumed_thermal(capacity_ah)),
    )
    misfits = [misfit(model, trace, soc) for trace, soc in socs.items()]
    return _Attempt(model, circuit, socs, misfits, cost_mv, mismatch.note if mismatch else None)


def _left_out(outlier: Misfit, rest: list[Trace]) -> str:
    trace, names = outlier.trace, dict.fromkeys(each.name for each in rest)
    part = f" from {trace.time_s[0]:,.0f} to {trace.time_s[-1]:,.0f} s" if trace.name in names else ""
    others = ", ".join("the rest of it" if name == trace.name else name for name in names)
    return f"{trace.name}{part} disagrees with {others:.300}, and was left out: {outlier.describe()}"


def set_up(traces: list[Trace], options: FitOptions, progress: Progress) -> Circuit:
    """Choose the model's parts by what the traces can show, and line the traces up. No optimiser is involved yet."""
    if sum(len(trace.time_s) for trace in traces) < _LEAST_ROWS:
        raise UnusableError(
            f"too little to fit: expected {_LEAST_ROWS} rows or more, and currents above C/100, "
            f"which is {REST_C_RATE * options.rated_ah:.3g} A for this --capacity"
        )
    if len(traces) > _MAX_TRACES:
        raise UnusableError(f"holes in the logs cut them into {len(traces)} parts; the limit is {_MAX_TRACES}")
    typical_c = [float(np.median(trace.temp_c)) for trace in traces if not trace.slow] or [ROOM_C]
    activation = bool(np.ptp(typical_c) >= TEMPERATURES_APART_K)
    # A pair that settles between two rows cannot be told from the series resistance. One that settles well within
    # a second would take over most of it, and a voltage hold that is stepped each second would then oscillate.
    finest_s = min(np.median(np.append(trace.dt_s[trace.steps], np.inf)) for trace in traces)
    least_tau_s = float(np.clip(2 * finest_s, 0.5, 10.0))
    rough = not any(trace.kind in (Kind.PULSES, Kind.DYNAMIC) or trace.has_pulses for trace in traces)
    hysteresis = options.hysteresis and _both_ways(traces)
    structure = Structure(options.pairs, hysteresis, activation, options.polynomial, least_tau_s, rough)
    circuit = Circuit(Axis(traces, options.datasheet), structure)
    for done in range(_ALIGNMENTS_BEFORE_SEARCH):
        progress(0.2 * done / _ALIGNMENTS_BEFORE_SEARCH, "lining up the records")
        circuit.align(np.full(structure.dimensions, 0.5))
    return circuit


def search(circuit: Circuit, options: FitOptions, progress: Progress) -> tuple[Floats, float]:
    """The best position that the chosen optimiser finds, and its cost in mV."""
    spent, least = 0, np.inf

    def residuals(position: Floats) -> Floats:
        nonlocal spent, least
        found = circuit.residuals(position)
        spent, least = spent + 1, min(least, float(np.linalg.norm(found)))
        progress(0.2 + 0.7 * spent / options.evaluations, f"{options.optimiser}: {least:.2f} mV")
        return found

    size = circuit.structure.dimensions
    budget = Search(POPULATION, max(options.evaluations // POPULATION, 1), options.seed)
    result = OPTIMISERS[options.optimiser](SumOfSquares.of(residuals, np.zeros(size), np.ones(size)), budget)
    return result.position, float(np.sqrt(result.cost))


def _same(one: Record, other: Record) -> bool:
    return np.array_equal(one.voltage_v, other.voltage_v) and np.array_equal(one.current_a, other.current_a)


def _both_ways(traces: list[Trace]) -> bool:
    """Whether the cell went a good way both up and down, not merely in short pulses."""
    rise = any((t.net_ah - np.minimum.accumulate(t.net_ah)).max() > 0.1 * t.rated_ah for t in traces)
    return rise and any((np.maximum.accumulate(t.net_ah) - t.net_ah).max() > 0.1 * t.rated_ah for t in traces)


def _span(columns: list[Floats], digits: int) -> tuple[float, float]:
    values = np.concatenate(columns)
    return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0


def _fitted_range(socs: dict[Trace, Floats]) -> FittedRange:
    temperatures = [trace.temp_c[~trace.resting] for trace in socs if trace.has_temperature]
    sustained = [trace.temp_c[trace.sustained] for trace in socs if trace.has_temperature and trace.sustained.any()]
    return FittedRange(
        soc=_span([soc.clip(0.0, 1.0) for soc in socs.values()], 3),
        current_a=_span([trace.current_a for trace in socs], 4),
        temp_c=_span(temperatures, 1) if temperatures else None,
        sustained_temp_c=_span(sustained, 1) if sustained else None,
    )


def _record_fit(misfits: list[Misfit], socs: dict[Trace, Floats]) -> RecordFit:
    errors_v = np.concatenate([each.errors_v for each in misfits])
    longest = max((each.trace for each in misfits), key=lambda trace: len(trace.time_s))
    temp_c = round(float(np.median(longest.temp_c)), 1) if longest.has_temperature else None
    soc = _span([socs[each.trace].clip(0.0, 1.0) for each in misfits], 3)
    return RecordFit(longest.name, longest.kind, len(errors_v), soc, temp_c, 1e3 * float(np.sqrt(np.mean(errors_v**2))))
