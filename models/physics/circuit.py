"""Our equivalent circuit, fitted to an electrochemical cell.

Unlike a measured record, the model gives its state of charge, curve and heat capacity exactly. So only the
resistances are fitted, and `models.fitting` has nothing to line up.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.signal import lfilter

from models.base import Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K, CellModel, Chemistry, Curve, FittedRange, RcPair, Resistance
from models.cell_limits import ChargeTable
from models.chemistries import TYPICAL
from models.fitting.circuit import curve
from models.fitting.samples import hats
from models.pack import PackSpec
from models.physics.cells import COOLING_W_PER_K_AH, PhysicsCells
from models.physics.equations import Solver
from models.physics.sets import ParameterSet

_TEMPS_C = (5.0, 15.0, 25.0, 40.0)
_DT_S, _HOURS = 10.0, 4.0
# Shares of the largest current, and how many steps each lasts. They excite both quick and slow polarisation.
_PATTERN = np.repeat([1.0, 0.5, 1.0, 0.0, 0.75, 0.25, 0.75, 0.0], [60, 12, 18, 6, 36, 12, 30, 36])
_OCV_SOC = np.concatenate([np.arange(-4, 20) / 400, np.arange(5, 106) / 100]).round(4)
_OHM_SOC = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])
# A circuit cannot follow the last few per cent of a discharge, which must not spoil the rest.
_NEARLY_EMPTY_SOC, _DISCHARGE_WEIGHT = 0.1, 0.3
_OVERSHOOT_V = 0.02
# A set names no chemistry, but a low charging voltage shows these, which need limits of their own.
_LOW_VOLTAGE: tuple[Chemistry, ...] = ("lto", "lfp")
_SMOOTHING = 0.06
_LEAST_SERIES_V = 0.002
_TAU_BOUNDS_S = ((10.0, 100.0), (100.0, 3000.0))


class Fitted(NamedTuple):
    """The cell, and its RMS error over the charges that it was fitted to."""

    cell: CellModel
    rmse_mv: float


class _Records(NamedTuple):
    """A row for each record and a column for each step. The voltage is that at the step's end."""

    soc: Floats
    current_a: Floats
    polarisation_v: Floats
    temp_c: Floats
    counts: Floats
    """1 until the cell overshoots its voltages, as it does at the knee of a flat curve, and then 0."""


def fit_circuit(design: ParameterSet, capacity_ah: float, max_charge_a: float, table: ChargeTable) -> Fitted:
    """A cell file's content for this design at this size. Raises ValueError if its figures cannot be a cell's."""
    outline = _outline(design, capacity_ah, max_charge_a, table)
    records = _exercise(design, outline)
    bounds = np.array([*np.log(_TAU_BOUNDS_S), *[(0.0, 10.0)] * 3]).T
    shape = least_squares(
        lambda shape: _resistances(records, shape)[1], bounds.mean(axis=0), bounds=bounds, diff_step=1e-3, ftol=1e-4
    ).x
    ohms, _, errors_v = _resistances(records, shape)
    series, *pairs = (
        {"ohm": curve(_OHM_SOC, ohm), "activation_k": Curve.constant(round(1000 * activation))}
        for ohm, activation in zip(ohms, shape[2:], strict=True)
    )
    taus = (Curve.constant(round(tau_s, 1)) for tau_s in np.exp(shape[:2]))
    circuit = {
        "series": Resistance(**series),
        "pairs": tuple(RcPair(**pair, tau_s=tau_s) for pair, tau_s in zip(pairs, taus, strict=True)),
    }
    charges = slice(0, len(_TEMPS_C))
    return Fitted(
        outline.model_copy(update=circuit),
        1000 * float(np.sqrt(np.average(errors_v[charges] ** 2, weights=records.counts[charges]))),
    )


def _outline(design: ParameterSet, capacity_ah: float, max_charge_a: float, table: ChargeTable) -> CellModel:
    """Everything but the resistances."""
    rest = design.rest
    soc = _OCV_SOC[(rest.soc[0] <= _OCV_SOC) & (rest.soc[-1] >= _OCV_SOC)]
    # The file needs a curve that always rises, however flat the cell's.
    volts = np.interp(soc, rest.soc, rest.volts)
    least_rise_v = 2e-5 * np.arange(len(soc))
    volts = np.maximum.accumulate(volts - least_rise_v) + least_rise_v
    kind = next((name for name in _LOW_VOLTAGE if design.full_v <= TYPICAL[name].full_range_v[1]), None)
    entropic_soc = np.linspace(0, 1, 41).round(3)
    entropic_v_per_k, heat_capacity = _thermal_figures(design, entropic_soc)
    return CellModel(
        name=design.name[:100],
        chemistry=kind,
        capacity_ah=capacity_ah,
        max_charge_a=max_charge_a,
        limits=TYPICAL[kind or "nmc"].limits(design.full_v, design.empty_v),
        charge_table=table,
        ocv_v=curve(soc, volts),
        series=Resistance(ohm=Curve.constant(0.1 / capacity_ah)),
        entropic_v_per_k=curve(entropic_soc, entropic_v_per_k) if entropic_v_per_k.any() else None,
        heat_capacity_j_per_k=float(f"{heat_capacity * capacity_ah / rest.capacity_ah:.4g}"),
        cooling_w_per_k=float(f"{COOLING_W_PER_K_AH * capacity_ah:.4g}"),
        fitted=FittedRange(soc=(0, 1), current_a=(-capacity_ah, max_charge_a), temp_c=(0, 45)),
    )


def _thermal_figures(design: ParameterSet, soc: Floats) -> tuple[Floats, float]:
    """How the rest voltage follows temperature at each state of charge, and the heat capacity at the set's size."""
    solver, state, volts = Solver(design.equations.hold, len(soc)), design.rest.state_at(soc), []
    for temp_c in (20.0, 30.0):
        solver.solve(state, 0.0, temp_c, 0.0, least=3)
        volts.append(solver.figures.volts.copy())
    return ((volts[1] - volts[0]) / 10).round(6), float(solver.figures.heat_capacity_j_per_k.mean())


def _exercise(design: ParameterSet, cell: CellModel) -> _Records:
    """At each temperature, held steady: a charge in steps within the table, and a discharge in steps up to 1C."""
    temp_c, direction = np.tile(_TEMPS_C, 2), np.repeat([1.0, -1.0], len(_TEMPS_C))
    ones = np.ones(len(temp_c))
    cells = PhysicsCells(design, PackSpec(0.505 - direction * 0.495, ones * cell.capacity_ah, ones), cell, temp_c)
    offset_v, counts, columns = cells.voltage_v(0.0) - cells.ocv_v, ones, []
    for share in np.resize(_PATTERN, round(_HOURS * 3600 / _DT_S)):
        charge_a = np.clip(cells.current_for(design.full_v), 0, share * cell.charge_limits_a(cells.soc, temp_c))
        discharge_a = share * cell.capacity_ah * (cells.soc > _NEARLY_EMPTY_SOC / 2)
        discharge_a = np.clip(cells.current_for(design.empty_v), -discharge_a, 0)
        current_a, soc = np.where(direction > 0, charge_a, discharge_a) * counts, cells.soc
        cells.step(current_a, _DT_S)
        cells.temp_c = temp_c
        volts = cells.voltage_v(current_a)
        counts = counts * (volts < design.full_v + _OVERSHOOT_V) * (volts > design.empty_v - _OVERSHOOT_V)
        columns.append((soc, current_a, volts - cells.ocv_v - offset_v, temp_c, counts))
        if not counts.any():
            break
    return _Records(*np.transpose(columns, (1, 2, 0)))


def _resistances(records: _Records, shape: Floats) -> tuple[Floats, Floats, Floats]:
    """The best ohms at each of `_OHM_SOC`, the weighted residuals, and the errors in volts.

    `shape` holds the logarithms of the two time constants, then the three activations in thousands of kelvin.
    """
    coldness = 1 / (records.temp_c + ZERO_CELSIUS_K) - 1 / REFERENCE_K
    basis = hats(records.soc.ravel(), _OHM_SOC).reshape(*records.soc.shape, -1)
    blocks = [basis * (records.current_a * np.exp(1000 * each * coldness))[..., None] for each in shape[2:]]
    for index, kept in enumerate(np.exp(-_DT_S / np.exp(shape[:2])), 1):
        blocks[index] = lfilter([1 - kept], [1, -kept], blocks[index], axis=1)
    design = np.concatenate(blocks, axis=2).reshape(records.soc.size, -1)
    discharging = (records.current_a.sum(axis=1) < 0)[:, None]
    weight = np.where(discharging, _DISCHARGE_WEIGHT, 1.0) * np.clip(records.soc / _NEARLY_EMPTY_SOC, 0.2, 1.0)
    weight = (weight * records.counts).ravel()
    weight /= np.sqrt(records.counts.sum())
    # Each curve's steps cost a little, in volts at the largest current, so that thin data give a smooth one.
    typical_a, unit = np.abs(records.current_a).max(), np.eye(len(_OHM_SOC))
    smoothing = _SMOOTHING * typical_a * np.kron(np.eye(3), np.diff(unit, axis=0) * np.sqrt(_OHM_SOC[1:, None]))
    rows = np.vstack([design * weight[:, None], smoothing])
    wanted = np.append(records.polarisation_v.ravel() * weight, np.zeros(len(smoothing)))
    least = np.repeat([_LEAST_SERIES_V / typical_a, 0.0, 0.0], len(_OHM_SOC))
    root = np.linalg.cholesky(rows.T @ rows)
    ohms = least + nnls(root.T, np.linalg.solve(root, rows.T @ (wanted - rows @ least)))[0]
    errors_v = (design @ ohms).reshape(records.soc.shape) - records.polarisation_v
    return ohms.reshape(3, -1), rows @ ohms - wanted, errors_v
