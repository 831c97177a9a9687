"""The check for one reading that jumps while its monitor's reading of the whole stack does not.

It takes both the cell's own jump and the stack's denial, so that noise in either cannot trip it. The stack is the
noisier, and is averaged for as long as the verdict needs. Meanwhile the governor allows for a reading that fell.
"""

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from bms.control.history import Jump, Noise
from bms.control.readings import Finding, Scan
from bms.control.suspects import STACK_GAIN_ERROR, Suspects
from models.base import Floats

# A cell at the ceiling that reads this low is still 10 mV under the cut-off. It is five deviations of ordinary noise.
CELL_JUMP_V = 0.025
# A loose end wire has no neighbour to jump the other way, so it needs as much as both halves of an inner one.
END_WIRE_JUMP_V = 0.1
# A reading that stands still may hide this much, which leaves room for the lag of the average.
FROZEN_DRIFT_V = 0.02
# Sound cells part when the current steps, so a jump then needs stronger denial than one that comes from nowhere.
_DEVIATIONS, _DEVIATIONS_WITH_STEP = 3.0, 5.0
# By now the mean of the stack is as good as its baseline, and waiting adds nothing.
_LONGEST_SCANS = 120


def frozen_finding(cell: int, reading_v: float, hidden_v: float) -> Finding:
    """For a reading that stands still while its stack moves."""
    message = f"cell {cell} stays at {reading_v:.3f} V while its stack moves {hidden_v:.3f} V"
    return Finding("frozen-cell", message, cell, hidden_v, FROZEN_DRIFT_V)


class CellJumpCheck:
    """`jumps` holds, by cell, those that still await a verdict."""

    def __init__(self, device_of: Sequence[int], suspects: Suspects, saved: Collection[Jump]) -> None:
        self.jumps = {jump.cell: jump for jump in saved if jump.cell <= len(device_of)}
        self._device_of, self._suspects = device_of, suspects
        self._level_v: Floats | None = None

    def restart(self) -> None:
        """Forget the readings so far."""
        self.jumps, self._level_v = {}, None

    def watch(self, scan: Scan, last_v: Floats | None, baselines: Sequence[tuple[float, int]], noise: Noise) -> None:
        """Open a case on each reading that has parted from the others."""
        # Noisy readings are compared with their recent mean, and quiet ones with the scan before.
        share = 1.0 if noise.cell_v < CELL_JUMP_V / 16 else 0.25
        level_v, self._level_v = self._level_v, scan.cell_v
        if level_v is None or last_v is None:
            return
        step_v = scan.cell_v - level_v
        steps_v = sorted(step_v.tolist())
        # Against the others, not against itself: a step of current may cancel the jump.
        common_v = steps_v[len(steps_v) // 2]
        # Noise lowers the bar, so that it cannot hide a jump. The stack still has to deny the full size.
        least_v = CELL_JUMP_V - min(1.5 * noise.cell_v, CELL_JUMP_V / 4)
        if share < 1:
            self._level_v = np.where(np.abs(step_v - common_v) > least_v, scan.cell_v, level_v + share * step_v)
        if steps_v[-1] - common_v <= least_v and common_v - steps_v[0] <= least_v:
            return
        for index in np.flatnonzero(np.abs(step_v - common_v) > least_v).tolist():
            device, size_v = self._device_of[index], float(step_v[index] - common_v)
            sound_v, sound_scans = baselines[device]
            old = self.jumps.get(index + 1)
            if sound_scans and (old is None or size_v / old.size_v > 1):
                self.jumps[index + 1] = Jump(
                    cell=index + 1,
                    size_v=size_v,
                    before_v=float(last_v[index]),
                    offset_v=float(level_v[index] - np.median(level_v)),
                    with_step=abs(common_v) > abs(size_v) / 2,
                    sound_v=sound_v,
                    sound_scans=sound_scans,
                    stack_noise_v=noise.stack_v,
                    stack_v=sound_v + float(level_v[np.equal(self._device_of, device)].sum()),
                )

    def judge(self, scan: Scan, stack_minus_cells_v: Sequence[float], noise: Noise) -> Iterator[Finding]:
        """Weigh one more scan against each open case. A monitor's largest jump is the one that is named."""
        settled = self._suspects.monitors()
        for jump in sorted(self.jumps.values(), key=lambda jump: -abs(jump.size_v)):
            del self.jumps[jump.cell]
            if (device := self._device_of[jump.cell - 1]) in settled:
                continue
            sign, size_v, scans = math.copysign(1.0, jump.size_v), abs(jump.size_v), jump.scans + 1
            denied_v = sign * (jump.sound_v - stack_minus_cells_v[device])
            denied_v -= STACK_GAIN_ERROR * abs(float(scan.device_v[device]) - jump.stack_v)
            apart_v = sign * float(scan.cell_v[jump.cell - 1] - np.median(scan.cell_v) - jump.offset_v)
            error_v = jump.error_v + (denied_v - jump.error_v) / scans
            stack_noise_v = max(noise.stack_v, jump.stack_noise_v)
            noise_v = stack_noise_v * math.sqrt(1 / scans + 1 / jump.sound_scans)
            is_back = apart_v < size_v / 3 and denied_v < size_v / 2 + 2 * stack_noise_v
            is_denied = error_v > max(CELL_JUMP_V, noise_v * (_DEVIATIONS_WITH_STEP if jump.with_step else _DEVIATIONS))
            if scans >= _LONGEST_SCANS:
                is_denied |= not jump.with_step and error_v > size_v / 2
            is_real = scans >= _LONGEST_SCANS or error_v + _DEVIATIONS * noise_v <= CELL_JUMP_V
            if is_back or (is_real and not is_denied):
                continue
            self.jumps[jump.cell] = jump = jump.model_copy(update={"error_v": error_v, "scans": scans})
            if is_denied:
                settled.add(device)
                yield self._finding(jump, float(scan.cell_v[jump.cell - 1]))

    def _finding(self, jump: Jump, reading_v: float) -> Finding:
        cell, error_v = jump.cell, jump.error_v
        facts = {"sound_v": jump.sound_v, "stack_v": jump.stack_v}
        if reading_v == jump.before_v:
            finding = frozen_finding(cell, reading_v, error_v)
            return self._suspects.nominate(finding, "offset", still_v=(reading_v,), **facts)
        jumped = f"cell {cell}'s reading jumped by {math.copysign(error_v, jump.size_v):+.3f} V and its stack's did not"
        # Only at first: a jump that lasts must latch at rest too, which an open wire does not.
        if jump.scans == 1 and cell in (1, len(self._device_of)) and min(error_v, abs(jump.size_v)) > END_WIRE_JUMP_V:
            message = f"{jumped}: the sense wire at that end of the pack may be loose"
            return Finding("open-wire", message, cell, error_v, END_WIRE_JUMP_V)
        finding = Finding("cell-jump", f"{jumped}: check it with a meter", cell, error_v, CELL_JUMP_V)
        return self._suspects.nominate(finding, "offset", **facts)
