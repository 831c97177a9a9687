"""Cells and channels that a check has found fault with from their history.

Such a fault soon looks normal, so it is kept until the readings show that it has gone, or an operator vouches for it.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from bms.control.blocks import Block
from bms.control.history import Evidence, Noise, Suspect
from bms.control.readings import Finding, Scan
from bms.control.settings import Settings
from models.base import Floats

# Half the least jump that is a fault.
MENDED_V = 0.0125
# The stack is averaged down to this noise, so that even the least jump cannot look mended once in a month of scans.
_AVERAGED_NOISE_V = 0.0015
# The stack's gain may differ from the cells' by this much: the data sheet's 180 mV at 50 V.
STACK_GAIN_ERROR = 0.004
# Sensors on a resting pack agree to about 1 K. The least heat that raises a fault settles 10 K above the room.
COOL_K = 1.5
# Over two minutes that least heat adds 0.6 K or more. A cell whose heat has gone adds none.
COOL_BLOCKS = 4
STEADY_K = 0.3
# The relaxation of sound cells parts them by less than this in two minutes.
STEADY_V = 0.003
# A drained cell is watched until its old leak would have taken this, which is ten times the noise on the means.
WATCHED_V = 0.004
# Each kind of evidence against a monitor's channel. The other kinds are against the cell or its wire.
_OF_CHANNEL = ("offset", "still")


class Suspects:
    """A check nominates what it sees on this scan, and protection adopts the nominations that have lasted."""

    def __init__(self, settings: Settings, saved: Iterable[Suspect] = ()) -> None:
        self.standing = tuple(saved)
        self._settings = settings
        self._first_cells = np.cumsum((0, *settings.device_cells)).tolist()
        self._device_of = np.repeat(np.arange(len(settings.device_cells)), settings.device_cells).tolist()
        self._nominated: list[Suspect] = []
        self._watched: dict[Suspect, deque[Any]] = defaultdict(deque)

    def nominate(self, finding: Finding, evidence: Evidence, **facts: Any) -> Finding:
        """Note the evidence for a finding, and pass the finding on."""
        known = {key: value for key, value in finding._asdict().items() if value is not None}
        self._nominated.append(Suspect(**known, evidence=evidence, **facts))
        return finding

    def adopt(self, names: Collection[str]) -> None:
        """Keep the nominations that have these names, and forget the rest."""
        nominated, self._nominated = self._nominated, []
        for new in nominated:
            if new.name in names and all((new.cell, new.evidence) != (old.cell, old.evidence) for old in self.standing):
                self.standing += (new,)

    def add(self, finding: Finding, evidence: Evidence) -> None:
        """Keep a finding that is latched already."""
        self.nominate(finding, evidence)
        self.adopt([finding.name])

    def vouch(self, cells: Collection[int]) -> list[Suspect]:
        """Drop what stands against these cells, and return it."""
        vouched = [suspect for suspect in self.standing if suspect.cell in cells]
        self._drop(vouched)
        return vouched

    def findings(self) -> list[Finding]:
        """One for each suspect."""
        return [suspect.finding for suspect in self._wired()]

    def monitors(self) -> set[int]:
        """The monitors, from 0, that have a suspect channel."""
        return {self._device_of[suspect.cell - 1] for suspect in self._wired() if suspect.evidence in _OF_CHANNEL}

    def review_scan(self, scan: Scan, smooth_c: Floats, noise: Noise) -> None:
        """Drop what one scan, or the last few, show to be mended."""
        self._drop([suspect for suspect in self._wired() if self._is_mended(suspect, scan, smooth_c, noise)])

    def review_heat(self, block: Block) -> None:
        """Drop a cell that warmed by itself once it has been cool and steady for a while."""
        for suspect in self._wired("slow-heat"):
            seen, excess_k = self._watched[suspect], self._excess_k(suspect.cell, block.temp_c)
            seen.append((excess_k, block.cell_v[suspect.cell - 1] - np.median(block.cell_v)))
            if not excess_k < COOL_K:
                seen.clear()
            elif len(seen) > COOL_BLOCKS:
                first_k, first_v = seen.popleft()
                if excess_k - first_k < STEADY_K and first_v - seen[-1][1] < STEADY_V:
                    self._drop([suspect])

    def review_drain(self, lost_v: Floats, v_per_a: Floats) -> None:
        """Drop a cell that has kept its charge. It lost `lost_v` at rest, and each ampere of leak takes `v_per_a`."""
        for suspect in self._wired("drain"):
            seen = self._watched[suspect]
            seen.append((lost_v[suspect.cell - 1], suspect.leak_a * v_per_a[suspect.cell - 1]))
            total_v, expected_v = np.sum(seen, axis=0)
            if expected_v >= WATCHED_V:
                seen.clear()
                if total_v < expected_v / 3:
                    self._drop([suspect])

    def restart_slow_watches(self) -> None:
        """The readings have broken off, so what was seen of a mending does not join up with what comes next."""
        for suspect in (*self._wired("slow-heat"), *self._wired("drain")):
            self._watched.pop(suspect, None)

    def _is_mended(self, suspect: Suspect, scan: Scan, smooth_c: Floats, noise: Noise) -> bool:
        index = suspect.cell - 1
        moved = tuple(scan.cell_v[index : index + len(suspect.still_v)].tolist()) != suspect.still_v
        match suspect.evidence:
            case "offset":
                return (moved or not suspect.still_v) and self._adds_up_again(suspect, scan, noise)
            case "still":
                return moved
            case "wire":
                apart_v = -np.diff(scan.cell_v[index : index + 2]).sum()
                return bool(abs(apart_v - suspect.sound_v) < suspect.value)
            case "fast-heat":
                return self._excess_k(suspect.cell, smooth_c) < COOL_K
            case "low":
                return bool(scan.cell_v[index] >= suspect.limit)
        return False

    def _adds_up_again(self, suspect: Suspect, scan: Scan, noise: Noise) -> bool:
        device, seen = self._device_of[suspect.cell - 1], self._watched[suspect]
        stack_v = float(scan.device_v[device])
        cells_v = float(scan.cell_v[self._first_cells[device] : self._first_cells[device + 1]].sum())
        seen.append(stack_v - cells_v - suspect.sound_v)
        # The noise is not known for the first scans after a restart, so never fewer than these.
        if len(seen) < max((noise.stack_v / _AVERAGED_NOISE_V) ** 2, 8):
            return False
        left_v = abs(sum(seen) / len(seen))
        seen.clear()
        # At another voltage, as on another pack, the gain's error could cancel the channel's.
        gain_v = STACK_GAIN_ERROR * abs(stack_v - suspect.stack_v)
        return left_v < MENDED_V and left_v + gain_v < max(suspect.value, 2 * MENDED_V)

    def _excess_k(self, cell: int, temp_c: Floats) -> float:
        """How much warmer the cell's sensor is than the rest. It is NaN, which is not cool, if one cannot be read."""
        own = np.array([cell in cells for cells in self._settings.sensor_cells])
        return float(temp_c[own].max() - np.median(temp_c[~own])) if own.any() and not own.all() else 0.0

    def _wired(self, evidence: Evidence | None = None) -> list[Suspect]:
        """A channel above the top of a shorter pack is not in use, and stays suspect for a longer one."""
        return [one for one in self.standing if one.cell <= len(self._device_of) and evidence in (None, one.evidence)]

    def _drop(self, suspects: Collection[Suspect]) -> None:
        self.standing = tuple(suspect for suspect in self.standing if suspect not in suspects)
        for suspect in suspects:
            self._watched.pop(suspect, None)
