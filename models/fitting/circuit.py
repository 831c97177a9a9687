"""The voltage fit. Given a few numbers that shape the dynamics, every curve follows from one bounded linear solve.

All terms of the cost are in millivolts. The weak priors decide only what the records leave open.
"""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from models.base import Floats
from models.cell import REFERENCE_K, ZERO_CELSIUS_K, Curve, Hysteresis, RcPair, Resistance
from models.fitting.placement import Axis
from models.fitting.replay import likely_hysteresis
from models.fitting.samples import Samples, hats
from models.fitting.screening import off_temperature
from models.fitting.shape import Shape, Structure
from models.fitting.trace import Kind

_OCV_SOC = np.concatenate([[0, 0.005, 0.01, 0.02, 0.03, 0.04], np.arange(2, 40) / 40, [0.99, 1.0, 1.05]])
_OHM_SOC = np.concatenate([[0, 0.02, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.125, 0.15], np.arange(2, 11) / 10])
# Li et al.'s five segments. The middle one is level, so its two ends share a value.
_HYSTERESIS_SOC = np.array([0, 0.1, 0.35, 0.75, 0.95, 1.0])
_HYSTERESIS_SHARED = np.eye(5)[[0, 1, 2, 2, 3, 4]]
_OFFSET_SOC = np.array([0.1, 0.3, 0.6, 1.0])
_LARGEST_OFFSET_MV = 100.0
_HELD_SOC = 0.8
_LEAST_SLOPE_V = 0.02
_LEAST_END_SLOPE_V = 1.0
_POLYNOMIAL_ORDER = 7
# A dynamic profile excites every time scale at once, and a charge is what the model is mostly asked to predict.
# A slow test is the least to be trusted: see `PlacedTrace`.
_KIND_WEIGHTS = {Kind.DYNAMIC: 5.0, Kind.CHARGE: 2.0, Kind.SLOW: 0.5}
_NOISE_MV = 15.0
_FULL_PULL_MV = 8.0
_LOW_BANDS_SOC = (0.05, 0.1, 0.15)
_LARGEST_SHIFT = 0.02
_WIDTH_SLOPE_COST = 0.5


class Circuit:
    """The linear least-squares problem for the equivalent circuit's curves.

    Its unknowns, all in mV, are the OCV's first value and its rises, each resistance's drop at 1C, the offsets of pulse
    tests far from room temperature, and the hysteresis.
    """

    def __init__(self, axis: Axis, structure: Structure) -> None:
        self.axis, self.structure = axis, structure
        traces = [each.trace for each in axis.placed]
        self.samples = samples = Samples(traces)
        self._inverse_temp_offset = 1.0 / (samples.temp_c + ZERO_CELSIUS_K) - 1.0 / REFERENCE_K
        counts = np.bincount(samples.owner)
        # Records of one kind share its weight, however densely they were logged, and those far from room temperature
        # share another. A record of under 100 samples counts for less.
        far = off_temperature(traces)
        _, kind = np.unique([f"{t.kind} {t in far}" for t in traces], return_inverse=True)
        share = np.minimum(counts / 100.0, 1.0)
        share *= [_KIND_WEIGHTS.get(trace.kind, 1.0) for trace in traces] / np.maximum(np.bincount(kind, share), 1.0)[
            kind
        ]
        self._base_weight = (share / counts / share.sum())[samples.owner]
        self._weight = np.sqrt(self._base_weight)
        # A cold cell has not settled by the end of a rest. Its pulses show resistance, but must not bend the OCV.
        self._offset_rows = [samples.owner == traces.index(t) for t in far if t.kind == Kind.PULSES]
        # At a slow test's tiny current, a few mV would look like a huge resistance, so it uses the other records'.
        trickle = np.array([trace.slow and not trace.has_pulses for trace in traces])
        self._uses_others_resistance = (trickle & ~trickle.all())[samples.owner]
        self._resistances = slice(len(_OCV_SOC), len(_OCV_SOC) + len(_OHM_SOC) * (structure.pairs + 1))
        self._measured_mv = 1e3 * (samples.voltage_v - self._uses_others_resistance * axis.step_ohm * samples.current_a)
        self._prior, self._prior_mv, self._least_mv = _priors(structure, axis, len(self._offset_rows))
        self._locate()

    def residuals(self, position: Floats) -> Floats:
        """Weighted errors and priors of the best curves for this position."""
        shape = self.structure.shape(position)
        design = self._design(shape, self._bases)
        values = self._solve(design, shape)
        errors_mv = self._weight * (design @ values - self._measured_mv)
        return np.concatenate([errors_mv, self._prior_rows(shape) @ values - self._prior_mv, shape.prior_costs_mv()])

    def align(self, position: Floats) -> None:
        """One Gauss-Newton step in where each trace lies on the axis. Stretches that fit badly then count for less."""
        shape, axis, samples = self.structure.shape(position), self.axis, self.samples
        design = self._design(shape, self._bases)
        values = self._solve(design, shape)
        above, below = (self._design(shape, _bases(self._soc + side)) @ values for side in (0.004, -0.004))
        slope_mv = (above - below) / 0.008
        moves = [np.column_stack([np.ones(len(e.error_ah)), e.error_ah / axis.capacity_ah]) for e in axis.placed]
        columns = block_diag(*(move[rows] for move, rows in zip(moves, samples.rows, strict=True)))
        prior, prior_mv = self._placement_priors(moves)
        solution = _bounded(
            np.hstack([design, columns * slope_mv[:, None]]) * self._weight[:, None],
            self._measured_mv * self._weight,
            block_diag(self._prior_rows(shape), prior),
            np.append(self._prior_mv, prior_mv),
            np.append(self._least_mv, np.full(columns.shape[1], -_LARGEST_SHIFT)),
        )
        shifts = np.minimum(solution[len(values) :], _LARGEST_SHIFT)
        for each, shift in zip(axis.placed, np.split(shifts, np.cumsum([m.shape[1] for m in moves])), strict=False):
            each.start += shift[0]
            each.errors += shift[1:]
        self._downweight_poor_fits(design @ values - self._measured_mv)
        if self._uses_others_resistance.any():
            drop_mv = np.hstack(self._drops(shape, self._bases[1])) @ values[self._resistances]
            self._measured_mv = 1e3 * samples.voltage_v - self._uses_others_resistance * drop_mv
        axis.rescale()
        self._locate()

    def parts(self, position: Floats) -> tuple[Curve, Resistance, tuple[RcPair, ...], Hysteresis | None]:
        """The OCV, series resistance, RC pairs and hysteresis that go with this position."""
        shape = self.structure.shape(position)
        volts = self._solve(self._design(shape, self._bases), shape) / 1e3
        ocv, *drops, widths = np.split(volts, len(_OCV_SOC) + len(_OHM_SOC) * np.arange(len(shape.activation_k) + 1))
        # Where there were no data, the typical shape is a safer guess than a continued bend.
        unseen = (_OCV_SOC[1:] < self._soc.min()) | (_OCV_SOC[:-1] > self._soc.max())
        if not self.structure.polynomial:
            rises = np.where(unseen, np.diff(self.axis.chemistry.ocv_v.at(_OCV_SOC)), ocv[1:])
            ocv = np.append(ocv[0] + (ocv[1:] - rises)[_OCV_SOC[1:] < self._soc.min()].sum(), rises)
        ohms = [curve(_OHM_SOC, drop / self.axis.rated_ah) for drop in drops]
        activations = [curve(np.array(each.soc), np.round(each.values)) for each in shape.activation_k]
        pairs = tuple(
            RcPair(ohm=ohm, activation_k=activation, tau_s=curve(np.array(tau_s.soc), np.round(tau_s.values, 2)))
            for ohm, activation, tau_s in zip(ohms[1:], activations[1:], shape.tau_s, strict=True)
        )
        hysteresis = None
        if shape.rate_per_soc:
            half_width_v = curve(_HYSTERESIS_SOC, _HYSTERESIS_SHARED @ widths[-_HYSTERESIS_SHARED.shape[1] :])
            hysteresis = Hysteresis(half_width_v=half_width_v, rate_per_soc=round(shape.rate_per_soc, 2))
        return curve(_OCV_SOC, np.cumsum(ocv)), Resistance(ohm=ohms[0], activation_k=activations[0]), pairs, hysteresis

    def _locate(self) -> None:
        self._soc = self.samples.pick([each.soc(self.axis.capacity_ah) for each in self.axis.placed])
        self._bases = _bases(self._soc)

    def _design(self, shape: Shape, bases: tuple[Floats, Floats, Floats]) -> Floats:
        (ocv, ohm, width), samples, axis = bases, self.samples, self.axis
        blocks = [ocv, *self._drops(shape, ohm)]
        for block in blocks[1:]:
            block[self._uses_others_resistance] = 0.0
        blocks += [hats(self._soc, _OFFSET_SOC) * rows[:, None] for rows in self._offset_rows]
        if shape.rate_per_soc:
            starts = np.array([likely_hysteresis(each.start) for each in axis.placed])
            blocks.append(width * samples.hysteresis(shape.rate_per_soc / axis.capacity_ah, starts)[:, None])
        return np.concatenate([block.T for block in blocks]).T

    def _drops(self, shape: Shape, ohm: Floats) -> list[Floats]:
        """The columns of the series resistance, then those of each pair."""
        series, *pairs = (
            np.exp(k.at(self._soc) * self._inverse_temp_offset) / self.axis.rated_ah for k in shape.activation_k
        )
        lagged = (
            self.samples.pair_v(tau_s.at(self._soc), ohm * pair[:, None])
            for tau_s, pair in zip(shape.tau_s, pairs, strict=True)
        )
        return [ohm * (series * self.samples.current_a)[:, None], *lagged]

    def _solve(self, design: Floats, shape: Shape) -> Floats:
        weighted, prior = design * self._weight[:, None], self._prior_rows(shape)
        # The series resistance is solved for as its excess over `least_series_share`, which keeps a hold stable.
        knots = np.flatnonzero(_OHM_SOC >= _HELD_SOC)
        series, needed = len(_OCV_SOC) + knots, shape.least_series_share(_OHM_SOC[knots])
        pair, prior = series + len(_OHM_SOC), prior.copy()
        for matrix in (weighted, prior):
            matrix[:, pair] += needed * matrix[:, series]
        values = _bounded(weighted, self._measured_mv * self._weight, prior, self._prior_mv, self._least_mv)
        values[series] += needed * values[pair]
        return values

    def _prior_rows(self, shape: Shape) -> Floats:
        """The priors. A slow hysteresis cannot show a quick change in its width, so such a change costs more."""
        if not shape.rate_per_soc:
            return self._prior
        slopes = np.diff(_HYSTERESIS_SHARED, axis=0) / np.diff(_HYSTERESIS_SOC)[:, None]
        slopes = slopes[slopes.any(axis=1)]
        rows = self._prior.copy()
        rows[-len(slopes) :, -slopes.shape[1] :] += _WIDTH_SLOPE_COST / shape.rate_per_soc * slopes
        return rows

    def _placement_priors(self, moves: list[Floats]) -> tuple[Floats, Floats]:
        """Priors that favour small shifts, small errors of count, and SOC 1 for a full cell unless data disagree."""
        blocks, targets = [], []
        for each, move in zip(self.axis.placed, moves, strict=True):
            unit = np.eye(move.shape[1])
            rows, wanted = [10.0 * unit, 5.0 * unit[1:]], [np.zeros(len(unit)), -5.0 * each.errors]
            if each.full_row is not None:
                short = 1.0 - each.soc(self.axis.capacity_ah)[each.full_row]
                pull = _FULL_PULL_MV / np.hypot(0.005, short)
                rows.append(pull * move[[each.full_row]])
                wanted.append(np.array([pull * short]))
            blocks.append(np.vstack(rows))
            targets += wanted
        return block_diag(*blocks), np.concatenate(targets)

    def _downweight_poor_fits(self, errors_mv: Floats) -> None:
        """Weigh down what the model cannot follow, such as a nearly empty or very cold cell, to protect the rest."""
        band = np.searchsorted(_LOW_BANDS_SOC, self._soc)
        _, group, counts = np.unique(
            self.samples.owner + band * len(self.axis.placed), return_inverse=True, return_counts=True
        )
        weights = self._base_weight / np.hypot(np.sqrt(np.bincount(group, errors_mv**2) / counts), _NOISE_MV)[group]
        self._weight = np.sqrt(weights / weights.sum())


def curve(soc: Floats, values: Floats) -> Curve:
    """A curve rounded to six significant digits."""
    return Curve(soc=tuple(soc.tolist()), values=tuple(float(f"{value:.6g}") for value in values.round(9)))


def _bases(soc: Floats) -> tuple[Floats, Floats, Floats]:
    # The first and last rises go on beyond the table, as in `CellModel.ocv_table`.
    least, most = np.zeros(len(_OCV_SOC) - 1), np.ones(len(_OCV_SOC) - 1)
    least[0], most[-1] = -np.inf, np.inf
    rises = np.clip((soc[:, None] - _OCV_SOC[:-1]) / np.diff(_OCV_SOC), least, most)
    ocv = np.asfortranarray(np.column_stack([np.ones_like(soc), rises]))
    return ocv, hats(soc, _OHM_SOC), np.asfortranarray(hats(soc, _HYSTERESIS_SOC) @ _HYSTERESIS_SHARED)


def _priors(structure: Structure, axis: Axis, offsets: int) -> tuple[Floats, Floats, Floats]:
    """The priors' rows, the value that each row should have, and the lower bound of each unknown."""
    typical_v, step_mv = axis.chemistry.ocv_v.at(_OCV_SOC), 1e3 * axis.step_ohm * axis.rated_ah
    widths = np.diff(_OCV_SOC)
    slopes = np.eye(len(_OCV_SOC))[1:] / widths[:, None]
    # Curves may bend freely near empty, where they really do.
    stiffness = np.minimum(0.02 + (_OCV_SOC[1:] / 0.15) ** 2, 1.0)[:, None]
    ocv = np.vstack([1e-4 * stiffness * slopes, 5e-4 * stiffness[:-1] * np.diff(slopes, axis=0)])
    ocv_mv = ocv @ np.diff(1e3 * typical_v, prepend=0.0)
    if structure.polynomial:
        powers = np.polynomial.legendre.legvander(2 * _OCV_SOC - 1, _POLYNOMIAL_ORDER)
        off_polynomial = (np.eye(len(powers)) - powers @ np.linalg.pinv(powers)) @ np.tri(len(powers))
        ocv, ocv_mv = np.vstack([ocv, 100.0 * off_polynomial]), np.append(ocv_mv, np.zeros(len(powers)))
    # A level stretch near empty would make a rest voltage say nothing about where a charge starts.
    typical_slope_v = np.diff(typical_v) / widths
    least_slope_v = np.where(_OCV_SOC[1:] <= 0.075, 0.3 * typical_slope_v, _LEAST_SLOPE_V)
    least_slope_v[-1] = _LEAST_END_SLOPE_V
    blocks, targets, least = [ocv], [ocv_mv], [np.array([1e3]), 1e3 * least_slope_v * widths]

    unit, level = np.eye(len(_OHM_SOC)), np.where(_OHM_SOC < 0.15, 2e-4, 0.03 if structure.rough else 2e-3)
    for typical_mv, when_empty in [(step_mv, 0.2), (step_mv / 3, 0.03), (step_mv / 3, 0.1)][: structure.pairs + 1]:
        stiffness = np.minimum(when_empty + (_OHM_SOC[1:] / 0.25) ** 2, 1.0) / np.sqrt(np.diff(_OHM_SOC))
        blocks.append(np.vstack([0.015 * stiffness[:, None] * np.diff(unit, axis=0), level * unit]))
        targets.append(np.append(np.zeros(len(unit) - 1), level * typical_mv))
        least.append(np.full(len(unit), 0.1 * typical_mv))
    blocks.append(0.02 * np.eye(offsets * len(_OFFSET_SOC)))
    targets.append(np.zeros(len(blocks[-1])))
    least.append(np.full(len(blocks[-1]), -_LARGEST_OFFSET_MV))
    if structure.hysteresis:
        blocks.append(np.vstack([0.03 * np.eye(5), 0.03 * np.diff(np.eye(5), axis=0)]))
        targets.append(np.zeros(9))
        least.append(np.zeros(5))
    return block_diag(*blocks), np.concatenate(targets), np.concatenate(least)


def _bounded(design: Floats, wanted: Floats, prior: Floats, prior_wanted: Floats, least: Floats) -> Floats:
    """Least squares with each unknown at or above its least, through the small normal equations."""
    gram = design.T @ design + prior.T @ prior
    pull = design.T @ wanted + prior.T @ prior_wanted - gram @ least
    scale = 1.0 / np.sqrt(np.diag(gram))
    root = cholesky(gram * np.outer(scale, scale) + 1e-14 * np.eye(len(gram)))
    excess = nnls(root, solve_triangular(root, pull * scale, trans="T"), maxiter=30 * len(gram))[0]
    return np.asarray(least + scale * excess)
