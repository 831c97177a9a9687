"""Checks that compare scans with each other and with themselves, for readings that are in range and still wrong."""

from collections.abc import Iterator

import numpy as np

from bms.control.cell_jumps import CELL_JUMP_V, FROZEN_DRIFT_V, CellJumpCheck, frozen_finding
from bms.control.history import History, Noise
from bms.control.noise import NOISY_V
from bms.control.readings import Finding, Scan
from bms.control.settings import Settings
from bms.control.suspects import Suspects
from models.base import Floats, highest

# A step of current moves all cells one way, so only noise moves neighbours apart, and the worst allowed is 8 mV.
OPEN_WIRE_JUMP_V = 0.05
# The data sheet allows the stack 180 mV and each of twelve cells 10 mV. The rest is for noise.
SUM_MISMATCH_V = 0.35
# The stack is averaged down to this noise, which puts the 20 mV that a still reading may hide at over six deviations.
_BASELINE_NOISE_V = 0.003
# The stack is read in steps of 5 mV, so it is averaged even when it is quiet.
_LEAST_BASELINE_SCANS = 4
_NO_HISTORY = History()


def opposite_jump(before_v: Floats, after_v: Floats) -> int | None:
    """The cell whose top wire looks open: it and the cell above have jumped in opposite directions."""
    jump_v = after_v - before_v
    if highest(jump_v) <= OPEN_WIRE_JUMP_V:
        return None
    size_v = np.maximum(np.minimum(jump_v[:-1], -jump_v[1:]), np.minimum(-jump_v[:-1], jump_v[1:]))
    worst = int(size_v.argmax())
    return worst + 1 if size_v[worst] > OPEN_WIRE_JUMP_V else None


def lone_jumps_v(before_v: Floats, after_v: Floats) -> Floats:
    """How far each cell has jumped both from where it was and beyond what the others did."""
    jump_v = after_v - before_v
    apart_v = jump_v - np.median(jump_v)
    return np.asarray(np.sign(apart_v) * np.minimum(np.abs(jump_v), np.abs(apart_v)))


class Plausibility:
    """Compares each monitor's own reading of its stack with the sum of its cells.

    Whatever a cell's reading hides shows up in the difference, however the other cells move. The difference has an
    offset of its own, so it is held to its recent mean, the baseline.
    """

    def __init__(self, settings: Settings, suspects: Suspects | None = None, history: History = _NO_HISTORY) -> None:
        devices = len(settings.device_cells)
        self._suspects = suspects or Suspects(settings)
        self._first_cells = np.cumsum((0, *settings.device_cells[:-1]))
        self._device_of = np.repeat(np.arange(devices), settings.device_cells)
        self._jumps = CellJumpCheck(self._device_of.tolist(), self._suspects, history.jumps)
        self._baselines = list(history.baselines) if len(history.baselines) == devices else [(0.0, 0)] * devices
        self._saved_unmoved = history.unmoved
        self._last_v: Floats | None = None
        self._baseline_when_moved_v, self._drift_v = np.zeros(settings.cells), np.zeros(settings.cells)
        self._pack_when_moved_v = np.full(settings.cells, np.nan)

    def history(self) -> History:
        """What to carry over a start."""
        unmoved = self._saved_unmoved
        if (last_v := self._last_v) is not None:
            lagging = np.flatnonzero(np.abs(self._drift_v) > FROZEN_DRIFT_V / 4).tolist()
            unmoved += tuple((at + 1, float(last_v[at]), float(self._baseline_when_moved_v[at])) for at in lagging)
        return History(jumps=tuple(self._jumps.jumps.values()), unmoved=unmoved, baselines=tuple(self._baselines))

    def unjudged_cells(self) -> list[int]:
        """The cells whose jumps await a verdict."""
        return sorted(self._jumps.jumps)

    def restart(self) -> None:
        """Forget the readings so far, since the next are not of the same pack, or not of a pack at all."""
        self._jumps.restart()
        self._baselines = [(0.0, 0)] * len(self._baselines)
        self._last_v, self._saved_unmoved = None, ()

    def check(self, time_s: float, scan: Scan, noise: Noise = _NO_HISTORY.noise) -> list[Finding]:
        """Take in one good scan."""
        stack_minus_cells_v = (scan.device_v - np.add.reduceat(scan.cell_v, self._first_cells)).tolist()
        last_v, self._last_v = self._last_v, scan.cell_v
        findings = list(self._check_sums(stack_minus_cells_v))
        if last_v is not None:
            findings += self._check_wires(last_v, scan.cell_v)
        self._jumps.watch(scan, last_v, self._baselines, noise)
        if self._jumps.jumps:
            findings += self._jumps.judge(scan, stack_minus_cells_v, noise)
        # A baseline starts afresh after a fault on its monitor, or the tail of that would pass for a frozen cell.
        upset = {int(self._device_of[one.cell - 1]) for one in findings if one.cell} if findings else set()
        if self._suspects.standing:
            upset |= self._suspects.monitors()
        young = self._update_baselines(stack_minus_cells_v, upset, noise)
        return findings + self._check_frozen(scan, last_v, young, noise)

    def hidden_v(self, noise: Noise, sign: float) -> Floats | None:
        """How much higher each cell may be than it reads while a verdict is awaited, or with a `sign` of -1 lower."""
        if self._last_v is None or not (self._jumps.jumps or noise.cell_v > NOISY_V):
            return None
        hidden_v = np.zeros(len(self._last_v))
        if noise.cell_v > NOISY_V:
            pack_moved_v = self._last_v.mean() - self._pack_when_moved_v
            hidden_v = np.maximum(np.fmax(sign * pack_moved_v, sign * self._drift_v), 0.0)
        for jump in self._jumps.jumps.values():
            hidden_v[jump.cell - 1] = max(hidden_v[jump.cell - 1], -sign * jump.size_v)
        return hidden_v

    def _check_sums(self, stack_minus_cells_v: list[float]) -> Iterator[Finding]:
        for device, apart_v in enumerate(stack_minus_cells_v):
            if not abs(apart_v) <= SUM_MISMATCH_V:
                message = f"monitor {device + 1} reads its stack {apart_v:+.2f} V from the sum of its cells"
                yield Finding("sum-mismatch", message, int(self._first_cells[device]) + 1, abs(apart_v), SUM_MISMATCH_V)

    def _check_wires(self, last_v: Floats, cell_v: Floats) -> Iterator[Finding]:
        if not (cell := opposite_jump(last_v, cell_v)):
            return
        jump_v = abs(float(cell_v[cell - 1] - last_v[cell - 1]))
        message = f"cells {cell} and {cell + 1} jumped in opposite directions: the wire between them is loose"
        finding = Finding("open-wire", message, cell, jump_v, OPEN_WIRE_JUMP_V)
        sound_v = float(last_v[cell - 1] - last_v[cell])
        # A jump that brings the two together, or follows another, may be a mending, from readings that were not sound.
        is_first = all(suspect.evidence != "wire" for suspect in self._suspects.standing)
        if is_first and abs(cell_v[cell - 1] - cell_v[cell]) > abs(sound_v):
            self._suspects.nominate(finding, "wire", sound_v=sound_v)
        yield finding

    def _update_baselines(self, stack_minus_cells_v: list[float], upset: set[int], noise: Noise) -> list[int]:
        """Returns the monitors whose baselines rest on too few scans to judge a still reading by."""
        full_scans = max(round((noise.stack_v / _BASELINE_NOISE_V) ** 2), _LEAST_BASELINE_SCANS)
        # One corrupt reading of the stack must not carry the baseline past a limit.
        most_v = CELL_JUMP_V + 4 * noise.stack_v
        young = []
        for device, now_v in enumerate(stack_minus_cells_v):
            mean_v, scans = self._baselines[device]
            if device in upset:
                mean_v, scans = 0.0, 0
            elif scans == 0:
                mean_v, scans = now_v, 1
            else:
                scans = min(scans + 1, full_scans)
                mean_v += min(max(now_v - mean_v, -most_v), most_v) / scans
            self._baselines[device] = mean_v, scans
            if scans <= full_scans / 2:
                young.append(device)
        return young

    def _check_frozen(self, scan: Scan, last_v: Floats | None, young: list[int], noise: Noise) -> list[Finding]:
        cell_v, baseline_v = scan.cell_v, np.array([mean_v for mean_v, _ in self._baselines])[self._device_of]
        moved = np.ones(len(cell_v), dtype=bool) if last_v is None else cell_v != last_v
        if noise.cell_v > NOISY_V:
            unknown = np.isnan(self._pack_when_moved_v)
            self._pack_when_moved_v = np.where(moved | unknown, cell_v.mean(), self._pack_when_moved_v)
        if young:
            moved = moved | np.isin(self._device_of, young)
        np.putmask(self._baseline_when_moved_v, moved, baseline_v)
        if self._saved_unmoved:
            self._restore_unmoved(cell_v, young)
        self._drift_v = baseline_v - self._baseline_when_moved_v
        if (hidden_v := highest(np.abs(self._drift_v))) <= FROZEN_DRIFT_V:
            return []
        index = int(np.abs(self._drift_v).argmax())
        reading_v, stack_v = float(cell_v[index]), float(scan.device_v[self._device_of[index]])
        facts = {"still_v": (reading_v,), "sound_v": float(self._baseline_when_moved_v[index]), "stack_v": stack_v}
        return [self._suspects.nominate(frozen_finding(index + 1, reading_v, hidden_v), "offset", **facts)]

    def _restore_unmoved(self, cell_v: Floats, young: list[int]) -> None:
        """A reading that was lagging before a start or a restart, and has not moved since, keeps its old baseline."""
        waiting = []
        for cell, reading_v, baseline_v in self._saved_unmoved:
            if cell <= len(cell_v) and cell_v[cell - 1] == reading_v:
                if self._device_of[cell - 1] in young:
                    waiting.append((cell, reading_v, baseline_v))
                else:
                    self._baseline_when_moved_v[cell - 1] = baseline_v
        self._saved_unmoved = tuple(waiting)
