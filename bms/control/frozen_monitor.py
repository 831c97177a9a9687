"""The check for a monitor that counts its scans and converts nothing.

Its total freezes with its cells, so they still add up, and its own comparators see nothing. Only the current tells.
"""

from itertools import accumulate, pairwise

import numpy as np

from bms.control.cell_jumps import FROZEN_DRIFT_V
from bms.control.readings import Finding, Scan
from bms.control.settings import Settings
from bms.control.suspects import Suspects

# A sound reading moves at least once per 5 mV, which is eight steps of the converter. Further below the ceiling, or for
# a fall, we allow up to 20 mV, since relaxation can cancel a rise and the supply reports a ramp late.
UNSEEN_V = 0.005
HEADROOM_SHARE = 0.125
_CURVE_POINTS = 9


class FrozenMonitorCheck:
    """Works out how far the cells should have moved since any reading of their monitor last did."""

    def __init__(self, settings: Settings, suspects: Suspects) -> None:
        self._settings, self._suspects = settings, suspects
        self._cells_of = [slice(*ends) for ends in pairwise(accumulate(settings.device_cells, initial=0))]
        self._last: tuple[float, Scan] | None = None
        self._since: dict[int, tuple[float, float]] = {}  # By monitor: the current then, and the charge in Ah since.

    def check(self, time_s: float, scan: Scan, current_a: float) -> list[Finding]:
        """Take in one good scan, and the current since the one before."""
        last, self._last = self._last, (time_s, scan)
        if last is None:
            return []
        last_s, before = last
        now_v, before_v = scan.cell_v.tolist(), before.cell_v.tolist()
        still = [
            device
            for device, cells in enumerate(self._cells_of)
            if now_v[cells] == before_v[cells] and scan.device_v[device] == before.device_v[device]
        ]
        if not still:
            self._since = {}
            return []
        # Counting starts at the first repeat, as the supply may report a step of current a scan after the cells.
        added_ah = current_a * (time_s - last_s) / 3600.0
        going = {device: (from_a, charge_ah + added_ah) for device, (from_a, charge_ah) in self._since.items()}
        self._since = {device: going.get(device, (current_a, 0.0)) for device in still}
        findings = []
        for device, (from_a, charge_ah) in self._since.items():
            first, still_v = self._cells_of[device].start, now_v[self._cells_of[device]]
            highest_v = max(still_v)
            rise_v = self._rise_v(highest_v, from_a, current_a, charge_ah)
            headroom_v = max(self._settings.limits.ceiling_v - highest_v, 0.0)
            limit_v = min(UNSEEN_V + HEADROOM_SHARE * headroom_v, FROZEN_DRIFT_V) if rise_v > 0 else FROZEN_DRIFT_V
            if abs(rise_v) > limit_v:
                message = f"no reading of monitor {device + 1} changes, though its cells should move {rise_v:+.3f} V"
                finding = Finding("frozen-cell", message, first + 1, abs(rise_v), limit_v)
                findings.append(self._suspects.nominate(finding, "still", still_v=still_v))
        return findings

    def _rise_v(self, volts: float, from_a: float, to_a: float, charge_ah: float) -> float:
        cell = self._settings.cell
        ohm = cell.total_ohm(cell.soc_at(volts))
        # Under load, a cell on a plateau reads as if it were past it. Take the flattest place where it may be.
        soc = np.linspace(cell.soc_at(volts - from_a * ohm), cell.soc_at(volts), _CURVE_POINTS)
        return float((cell.ocv_at(soc + charge_ah / cell.capacity_ah) - cell.ocv_at(soc)).min() + (to_a - from_a) * ohm)
