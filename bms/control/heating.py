"""Checks for a cell that heats: quickly at any time, or slowly by itself in a charge."""

from collections import deque

import numpy as np

from bms.control.blocks import Block
from bms.control.history import Noise
from bms.control.limits import name_sensor
from bms.control.readings import Finding
from bms.control.settings import Settings
from bms.control.suspects import Suspects
from models.base import Floats

# A cold, worn cell at 1C rises 0.8 K in the window. With 15 W in one cell of three, the sensor takes 18 s to rise 2 K.
HEATING_K = 2.0
HEATING_WINDOW_S = 30.0
# At several C a sound cell can pass that. The limit is then this multiple of what the model's resistance would give.
HEATING_OHMIC_FACTOR = 2.5
# Noisier readings are smoothed down to this, which keeps the limit over five deviations from that cold, worn cell.
SMOOTHED_NOISE_K = 0.15
# Smoothing makes a finding late, so the current waits while a sensor leads the rest by this, over four deviations.
LEADING_K = 1.0

# Five minutes, in which the least heat to be caught stands well clear of what sound cells show.
WARMING_BLOCKS = 10
# It must catch 1.6 W under a sensor of three cells, 3.5 K in five minutes. Sound cells at rest part by under 0.5 K.
WARMING_K = 1.5
# An inner cell's poorer cooling may add this share of the rise that the current explains.
WARMING_SHARE = 0.35
# An outer cell, or one by a fan, may take up the room's heat this many times as fast as the median cell.
EXPOSURE_FACTOR = 8.0
# Up to here the room may be what warms a cell.
ROOM_C = 25.0
# A sensor that was excused, and goes on to be warmer than any such room and well above the rest, heats by itself.
BEYOND_ROOM_C, BEYOND_OTHERS_K = 30.0, 3.0
# Sensors differ by this much at one temperature.
_OFFSET_K = 0.5
# Until a step of current has shown otherwise, each cell counts as having answered an equal step of this size.
_PRIOR_STEP_V = 0.005


def ohmic_rise_k(settings: Settings, square_a2s: float, cell_v: Floats, temp_c: Floats) -> float:
    """What so much current squared times time would add to an uncooled model cell, as cold as the coldest sensor."""
    cell = settings.cell
    coldest_c = float(np.clip(np.fmin.reduce(temp_c, initial=settings.limits.cutoff_c), 0.0, None))
    return square_a2s * float(cell.total_ohm(cell.soc_at(cell_v.mean()), coldest_c)) / cell.heat_capacity_j_per_k


class FastHeatingCheck:
    """`smooth_c` is the latest temperatures as it sees them, and `is_unsure` whether the current should wait."""

    def __init__(self, settings: Settings, suspects: Suspects) -> None:
        self.smooth_c = np.full(len(settings.sensor_cells), np.nan)
        self.is_unsure = False
        self._settings, self._suspects = settings, suspects
        self._window: deque[tuple[float, Floats, float]] = deque()
        self._scans = 0

    def check(self, time_s: float, cell_v: Floats, temp_c: Floats, current_a: float, noise: Noise) -> list[Finding]:
        """One stray sample, high or low, is no rise: two in a row mark the low, and the one before must be halfway."""
        last_c, window = self.smooth_c, self._window
        self._scans += 1
        if not abs(sum(temp_c.tolist())) < np.inf:
            temp_c = np.where(np.isfinite(temp_c), temp_c, np.nan)
        share = 1.0
        if noise.temp_k > SMOOTHED_NOISE_K:
            share = 2 / (1 + (noise.temp_k / SMOOTHED_NOISE_K) ** 2)
            temp_c = np.where(np.isnan(last_c), temp_c, last_c + max(share, 1 / self._scans) * (temp_c - last_c))
        self.smooth_c, self.is_unsure = temp_c, False
        if self._scans * share < 1.5:
            return []
        window.append((time_s, np.maximum(last_c, temp_c), current_a))
        while time_s - window[0][0] > HEATING_WINDOW_S:
            window.popleft()
        # Three points of the window find its low well enough, at a tenth of the cost of all.
        base_c = np.fmin(window[0][1], np.fmin(window[len(window) // 3][1], window[2 * len(window) // 3][1]))
        rise_k = temp_c - base_c
        if not [one_k for one_k in rise_k.tolist() if one_k > LEADING_K]:
            return []
        rise_k = np.where(last_c - base_c > HEATING_K / 2 * share, np.nan_to_num(rise_k), np.fmin(rise_k, 0.0))
        index = int(rise_k.argmax())
        square_a2s = max(amps**2 for _, _, amps in window) * HEATING_WINDOW_S
        limit_k = max(HEATING_K, HEATING_OHMIC_FACTOR * ohmic_rise_k(self._settings, square_a2s, cell_v, temp_c))
        if (worst_k := float(rise_k[index])) <= limit_k:
            lead_k = worst_k - float(np.median(np.nan_to_num(temp_c - base_c)))
            self.is_unsure = share < 1 and lead_k > LEADING_K * limit_k / HEATING_K
            return []
        sensor, cell = name_sensor(index, self._settings)
        message = f"{sensor} rose {worst_k:.1f} K within {HEATING_WINDOW_S:g} s"
        return [self._suspects.nominate(Finding("fast-heating", message, cell, worst_k, limit_k), "fast-heat")]


class SelfHeatingCheck:
    """Compares each sensor's rise over five minutes with the median's, so that offsets and the room drop out."""

    def __init__(self, settings: Settings, suspects: Suspects) -> None:
        self._settings, self._suspects = settings, suspects
        self._blocks: deque[Block] = deque(maxlen=WARMING_BLOCKS + 1)
        self._warm = np.zeros(len(settings.sensor_cells), dtype=bool)
        self._response_v2 = np.full(settings.cells, _PRIOR_STEP_V**2)
        self._excused = self._warm.copy()
        self._first_lead_k_per_s = np.full(len(settings.sensor_cells), np.inf)

    def check(self, block: Block) -> list[Finding]:
        """Take in one block of a charge."""
        # How each cell answers a step of current, against the mean cell, is its share of the resistance and the heat.
        self._response_v2 = self._response_v2 + block.response_v2
        if np.isnan(block.temp_c).any():
            self._blocks.clear()
            return []
        self._blocks.append(block)
        first, *later = self._blocks
        rise_k, span_s = block.temp_c - first.temp_c, sum(one.span_s for one in later)
        usual_k = max(float(np.median(rise_k)), 0.0)
        if len(later) == 2 and np.isinf(self._first_lead_k_per_s[0]):
            self._first_lead_k_per_s = np.maximum(rise_k - usual_k, 0.0) / span_s
        if rise_k.max() <= usual_k + WARMING_K and not self._excused.any():
            self._warm[:] = False
            return []
        limit_k, room_k = self._limits_k(usual_k, span_s)
        # Twice running, which also leaves anything quick to be named as fast heating.
        was_warm, self._warm = self._warm, rise_k > limit_k
        self._excused |= was_warm & self._warm
        lead_k = block.temp_c - np.median(block.temp_c)
        self._excused &= self._warm | (lead_k > WARMING_K)
        warm = was_warm & (rise_k > limit_k + room_k)
        if not (warm := warm | (self._excused & (block.temp_c > BEYOND_ROOM_C) & (lead_k > BEYOND_OTHERS_K))).any():
            return []
        index = int(np.where(warm, rise_k, -np.inf).argmax())
        gain_v = block.cell_v - first.cell_v
        cell = min(self._settings.sensor_cells[index], key=lambda cell: gain_v[cell - 1])
        sensor, _ = name_sensor(index, self._settings)
        seen, figures = f"warmed by {rise_k[index]:.1f} K and the others by {usual_k:.1f} K", (rise_k, limit_k + room_k)
        if rise_k[index] <= figures[1][index]:
            seen = f"has warmed to {lead_k[index]:.1f} K above the others"
            figures = lead_k, np.full(len(lead_k), BEYOND_OTHERS_K)
        message = f"{sensor} {seen}: look for a short inside cell {cell} or one beside it, or a bad joint"
        finding = Finding("internal-short", message, cell, float(figures[0][index]), float(figures[1][index]))
        return [self._suspects.nominate(finding, "slow-heat")]

    def _limits_k(self, usual_k: float, span_s: float) -> tuple[Floats, Floats]:
        """The rise that each sensor is allowed for the current, and what more a cold pack in a warm room explains."""
        first, *later = self._blocks
        ohmic_k = sum(ohmic_rise_k(self._settings, one.square_a2 * one.span_s, one.cell_v, one.temp_c) for one in later)
        heat_k = max(usual_k, ohmic_k)
        response = np.array([self._response_v2[np.array(cells) - 1].mean() for cells in self._settings.sensor_cells])
        factor = np.maximum(response / np.median(response), 1.0)
        limit_k = usual_k + (factor - 1.0) * heat_k + np.hypot(WARMING_K, WARMING_SHARE * factor * heat_k)
        # The room warms the whole pack beyond what the current explains, and gives a sensor its lead from the first.
        room_k = np.minimum((EXPOSURE_FACTOR - 1) * (heat_k - ohmic_k), self._first_lead_k_per_s * max(span_s, 1.0))
        catching_up_k = np.median(first.temp_c) - _OFFSET_K - first.temp_c
        return limit_k, np.maximum(np.minimum(np.maximum(room_k, catching_up_k), ROOM_C - first.temp_c), 0.0)
