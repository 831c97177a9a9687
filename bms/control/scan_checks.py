"""Every check on the cells and sensors, and the history that they share."""

from collections.abc import Set

import numpy as np

from bms.control.blocks import BLOCK_S, BlockAverager
from bms.control.frozen_monitor import FrozenMonitorCheck
from bms.control.heating import HEATING_K, FastHeatingCheck, SelfHeatingCheck
from bms.control.history import History
from bms.control.limits import check_limits
from bms.control.lost_noise import LostNoiseCheck
from bms.control.noise import NOISY_V, NoiseMeter
from bms.control.plausibility import Plausibility
from bms.control.readings import Finding, Scan
from bms.control.self_discharge import RunningFlatCheck, SelfDischargeCheck
from bms.control.settings import Settings
from bms.control.suspects import Suspects
from models.base import Flags, Floats

# An idle pack relaxes by at most 3 mV a scan. If most cells step by more, it has been changed or a load was switched.
PACK_STEP_V = 0.01
# The supply's read-back and the cells' first relaxation both lag the end of a current by less than this.
_IDLE_AFTER_S = 4.0
# At 1C a sound cell climbs even LFP's knee at under 5 mV a scan. A weak one can cross it in three scans, which is
# faster than the governor backs off, so the governor is shown where that cell is heading.
LONE_RISE_V = 0.005
LOOK_AHEAD_SCANS = 15
# At less, even a cell with a tenth of its capacity is slow enough, and noise would only hold up the end of the charge.
LOOK_AHEAD_C_RATE = 0.15
# With one of these, some readings are not of cells, so no history is made of them.
_BAD_WIRING = frozenset({"open-wire", "zero-cell", "bleed-stuck", "bleed-unsettled"})
_BAD_READING = _BAD_WIRING | {"cell-jump", "frozen-cell", "sum-mismatch"}


class ScanChecks:
    """Sees every good scan. `suspects` and `noise_meter` hold what it has learned."""

    def __init__(self, settings: Settings, history: History) -> None:
        self.suspects = Suspects(settings, history.suspects)
        self.noise_meter = NoiseMeter(settings, history.noise)
        self._settings = settings
        self._plausibility = Plausibility(settings, self.suspects, history)
        self._frozen_monitor = FrozenMonitorCheck(settings, self.suspects)
        self._lost_noise = LostNoiseCheck(settings, self.suspects)
        self._running_flat = RunningFlatCheck(settings)
        self._brisk_a = LOOK_AHEAD_C_RATE * settings.cell.capacity_ah
        self._no_bleed = np.zeros(settings.cells, dtype=bool)
        self._mean_step_v = np.zeros(settings.cells)
        self._last: Scan | None = None
        self._coming_v: Floats | None = None
        self._flowed_s, self._was_changed = -_IDLE_AFTER_S, False
        self.restart_trends()

    @property
    def may_be_heating(self) -> bool:
        """Whether the current should wait, because noise has yet to let a warming sensor be judged."""
        return self._fast_heating.is_unsure

    def worst_case_v(self, cell_v: Floats, *, discharging: bool) -> Floats:
        """The readings for the governor: nearer to their limit by a suspected error, or a change that is coming."""
        sign = -1.0 if discharging else 1.0
        for margin_v in (self._plausibility.hidden_v(self.noise_meter.noise, sign), self._coming_v):
            if margin_v is not None:
                cell_v = cell_v + sign * margin_v
        return cell_v

    def history(self) -> History:
        """What to carry over a start."""
        learned = {"suspects": self.suspects.standing, "noise": self.noise_meter.noise}
        return self._plausibility.history().model_copy(update=learned)

    def suspected(self) -> object:
        """A value that changes when the history should be saved at once."""
        return self.suspects.standing, self._plausibility.unjudged_cells()

    def restart_trends(self) -> None:
        """Forget every rate, since the next scan does not follow on from the last."""
        self._fast_heating = FastHeatingCheck(self._settings, self.suspects)
        self._restart_slow_checks()

    def check(
        self, time_s: float, scan: Scan, current_a: float, bleed: Flags | None, reported: Set[str], *, in_charge: bool
    ) -> list[Finding]:
        """Take in one good scan, with the current and bleed since the one before, and what the monitors report."""
        bleed = self._no_bleed if bleed is None else bleed
        if current_a:
            self._flowed_s = time_s
        last, self._last = self._last, scan
        self._coming_v = self._lone_rise_v(last, scan) if last and current_a > self._brisk_a else None
        self._notice_change(last, scan, idle=not in_charge and time_s - self._flowed_s >= _IDLE_AFTER_S)
        findings = list(check_limits(scan, self._settings, discharging=current_a < 0))
        names = reported | {finding.name for finding in findings} if findings else reported
        if _BAD_WIRING.isdisjoint(names):
            self.noise_meter.add(scan)
            findings += self._plausibility.check(time_s, scan, self.noise_meter.noise)
            if last and self.noise_meter.noise.cell_v > NOISY_V:
                findings += self._lost_noise.check(last.cell_v, scan.cell_v)
            findings += self._running_flat.check(time_s, scan.cell_v, current_a, bleed, in_charge=in_charge)
        else:
            self._plausibility.restart()
            self._running_flat = RunningFlatCheck(self._settings)
        noise = self.noise_meter.noise
        findings += self.noise_meter.check(in_charge=in_charge)
        findings += self._frozen_monitor.check(time_s, scan, current_a)
        findings += self._fast_heating.check(time_s, scan.cell_v, scan.temp_c, current_a, noise)
        if self.suspects.standing:
            self.suspects.review_scan(scan, self._fast_heating.smooth_c, noise)
        if not _BAD_READING.isdisjoint(names) or (findings and any(one.name in _BAD_READING for one in findings)):
            self._restart_slow_checks()
        elif block := self._blocks.add(time_s, scan, current_a, bleed):
            if block.span_s > 2 * BLOCK_S:
                self._restart_slow_checks()
                return findings
            self.suspects.review_heat(block)
            # A pack at rest may be handled, or lie in the sun, so slow warmth counts only in a charge.
            findings += self._self_heating.check(block) if in_charge else ()
            findings += self._self_discharge.check(block, noise)
        return findings

    def _lone_rise_v(self, last: Scan, scan: Scan) -> Floats | None:
        """How far a cell that is running away from the others will have risen by the time that the current is down."""
        step_v, noise_v = scan.cell_v - last.cell_v, self.noise_meter.noise.cell_v
        if noise_v > NOISY_V:
            # This leaves the steps with 0.6 times a reading's noise, where they had 1.4 times.
            step_v = self._mean_step_v = (self._mean_step_v + step_v) / 2
        steps_v = sorted(step_v.tolist())
        # A step of current moves a sound cell by up to twice what it moves the median.
        usual_v = 2 * max(steps_v[len(steps_v) // 2], 0.0) + LONE_RISE_V + noise_v
        return LOOK_AHEAD_SCANS * np.maximum(step_v - usual_v, 0.0) if steps_v[-1] > usual_v else None

    def _notice_change(self, last: Scan | None, scan: Scan, *, idle: bool) -> None:
        """Another pack has its own history. What is suspected of a cell or a channel stays."""
        changed = bool(idle and last and self._most_stepped(last, scan))
        if changed:
            self._plausibility.restart()
            self.restart_trends()
            # A pack that falls this fast on scan after scan is being emptied.
            if not self._was_changed:
                self._running_flat = RunningFlatCheck(self._settings)
        self._was_changed = changed

    def _most_stepped(self, last: Scan, scan: Scan) -> bool:
        noise = self.noise_meter.noise
        cells = np.count_nonzero(np.abs(scan.cell_v - last.cell_v) > PACK_STEP_V + 3 * noise.cell_v)
        pairs_c = zip(scan.temp_c.tolist(), last.temp_c.tolist(), strict=True)
        sensors = sum(abs(now_c - last_c) > HEATING_K + 2 * noise.temp_k for now_c, last_c in pairs_c)
        return bool(2 * cells > len(scan.cell_v)) or 2 * sensors > len(scan.temp_c)

    def _restart_slow_checks(self) -> None:
        self._blocks = BlockAverager(self._settings)
        self._self_heating = SelfHeatingCheck(self._settings, self.suspects)
        self._self_discharge = SelfDischargeCheck(self._settings, self.suspects)
        self.suspects.restart_slow_watches()
