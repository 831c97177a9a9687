"""Random cells, packs and benches to train the adaptive networks on."""

from typing import NamedTuple

import numpy as np

from models.base import Floats
from models.cell import CellModel, Curve, Resistance
from models.dynamics import Cells
from models.estimation.outlook import Goal
from models.estimation.state import Prior, from_mean, pack_mean
from models.network_inputs import cell_traits, ranges_around
from models.pack import BLEED_OHM, PackSpec
from models.training.adaptive_loop import Batch

_CELL_COUNTS = (6, 12, 24, 24, 24, 48)
_REFERENCE_AH = 2.6
_CURVE_SOC = np.linspace(0.0, 1.0, 41)


class Packs(NamedTuple):
    """Packs as (pack, cell), each with its own room, cap, sensor errors and memory."""

    spec: PackSpec
    ambient_c: Floats
    max_rise_k: Floats
    offset_v: Floats
    set_error_a: Floats
    prior: Prior


def draw_packs(cell: CellModel, rng: np.random.Generator, total_cells: int, count: int | None = None) -> Packs:
    """Packs of one length, some balanced at the top and some at the bottom, at any state of charge."""
    count = count or int(rng.choice(_CELL_COUNTS))
    shape = max(total_cells // count, 1), count

    def each_pack(low: float, high: float) -> Floats:
        return rng.uniform(low, high, (shape[0], 1))

    capacity_ah = cell.capacity_ah * each_pack(0.88, 1.1) * rng.normal(1.0, each_pack(0.001, 0.009), shape)
    from_top = 1.0 - 0.99 * capacity_ah.min(axis=-1, keepdims=True) / capacity_ah
    soc = np.where(each_pack(0, 1) < 0.25, from_top, 0.01) + rng.normal(0.0, 0.004 * each_pack(0, 1) ** 2, shape)
    soc = np.maximum(soc, 0.0) + np.maximum(each_pack(-1.0, 0.8), 0.0) * pack_mean(capacity_ah) / capacity_ah
    factor = each_pack(0.7, 1.3) * rng.lognormal(0.0, each_pack(0.02, 0.12), shape)
    memory_sd = each_pack(0.0006, 0.002)
    faster = from_mean(1.0 / capacity_ah) / pack_mean(1.0 / capacity_ah) + rng.normal(0.0, memory_sd, shape)
    return Packs(
        PackSpec(soc, capacity_ah, factor),
        ambient_c=each_pack(10.0, 35.0),
        max_rise_k=each_pack(4.0, 14.0),
        offset_v=rng.normal(0.0, each_pack(0.0005, 0.002), shape),
        set_error_a=each_pack(-0.0015, 0.0015) * cell.capacity_ah,
        prior=Prior(faster, (each_pack(0, 1) < 0.4) / memory_sd**2),
    )


def draw(cell: CellModel, rng: np.random.Generator, total_cells: int) -> tuple[Batch, Goal]:
    """Packs of one circuit from anywhere in `ranges_around(cell)`, whose model is a little wrong."""
    model = _relative(cell, rng) if rng.random() < 0.7 else cell
    packs = draw_packs(model, rng, total_cells)
    shape, each_pack = packs.offset_v.shape, packs.ambient_c.shape
    cells = Cells(
        model,
        packs.spec.initial_soc,
        capacity_ah=packs.spec.capacity_ah,
        resistance_factor=packs.spec.resistance_factor,
        ambient_c=packs.ambient_c,
        cooling_factor=np.exp(rng.uniform(-0.5, 1.0, each_pack)),
    )
    wrong = rng.random(each_pack) ** 2
    slow, own_v, shared_v = rng.normal(0.0, 0.05 * wrong, shape), rng.normal(0.0, 0.0005 * wrong, shape), 0.02 * wrong
    own_phase, shared_phase = rng.uniform(0, 7, shape), rng.uniform(0, 7, each_pack)

    def quirk_v() -> Floats:
        shared = shared_v * np.sin(11.0 * cells.soc + shared_phase) * np.clip(1.0 - cells.soc, 0.0, 0.5) * 2.0
        return np.asarray(slow * sum(cells.pair_v) + own_v * np.sin(9.0 * cells.soc + own_phase) + shared)

    # The bleed is the reference bench's for each ampere-hour of the cell that the networks are for.
    bleed_ohm = BLEED_OHM * _REFERENCE_AH / cell.capacity_ah
    goal = Goal(model, packs.max_rise_k, model.max_charge_a, model.end_current_a, bleed_ohm, model.limits.full_v)
    return Batch(cells, packs.offset_v, packs.set_error_a, quirk_v, packs.prior), goal


def _relative(cell: CellModel, rng: np.random.Generator) -> CellModel:
    """The cell with its capacity, resistance and curve moved to a random place in the ranges."""
    own, ranges = cell_traits(cell), ranges_around(cell)
    size, drop = (np.exp(rng.uniform(*np.log(ranges[name]))) / own[name] for name in ("capacity_ah", "drop_at_1c_v"))
    half_v, full_v = (rng.uniform(*ranges[name]) for name in ("half_ocv_v", "full_ocv_v"))
    empty_v = float(cell.ocv_at(0.0))
    knots_v = np.maximum.accumulate([empty_v, half_v - 0.05, full_v - 0.1]) + np.array([0.0, 0.05, 0.1])
    ocv_v = np.interp(cell.ocv_at(_CURVE_SOC), [empty_v, own["half_ocv_v"], own["full_ocv_v"]], knots_v)

    def scaled(part: Resistance) -> Resistance:
        values = tuple(float(ohm * drop / size) for ohm in part.ohm.values)
        return part.model_copy(update={"ohm": Curve(soc=part.ohm.soc, values=values)})

    changes = {
        "capacity_ah": cell.capacity_ah * float(size),
        "max_charge_a": cell.max_charge_a * float(size) * rng.uniform(0.5, 1.3),
        "ocv_v": Curve(soc=tuple(_CURVE_SOC.tolist()), values=tuple(ocv_v.tolist())),
        "series": scaled(cell.series),
        "pairs": tuple(scaled(pair) for pair in cell.pairs),
    }
    return cell.model_copy(update=changes)
