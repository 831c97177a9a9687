"""Noise is measured and averaged away: it raises no fault, and hides none."""

import numpy as np
import pytest
from pytest import approx

from bms.control.noise import NoiseMeter
from bms.control.protection import Protection
from bms.control.readings import Reading, Scan
from bms.control.settings import Limits
from bms.errors import RefusedError
from tests.safety.desk import CELLS, SENSORS, Desk, Fixed, names, scan, settings, supply, values

STEP_V = 5 / 8192
OHM = 0.04 * np.resize([0.7, 1.0, 1.5, 0.9], CELLS)


def noisy(true, draw, factor):
    """As the emulated monitors read, whose stack has eight times a cell's noise."""
    cell_v = ((true.cell_v + draw(0, factor * 0.0005, CELLS)) / STEP_V).round() * STEP_V
    return Scan(cell_v, true.device_v + draw(0, factor * 0.004, 2), true.temp_c + draw(0, factor * 0.05, SENSORS))


class NoisyDesk(Desk):
    """Unequal cells whose voltage follows the current. `spoil` changes what they read."""

    def __init__(self, factor, seed=0, rest_v=3.75, **changes):
        self._draw, self.factor, self.rest_v = np.random.default_rng(seed).normal, factor, values(CELLS, rest_v)
        self.spoil, self.max_v = lambda cell_v: cell_v, 0.0
        super().__init__(**changes)
        self.step(70)

    def step(self, count=1):
        for _ in range(count):
            current_a = self.controller.demand.current_a
            self.rest_v += current_a * 1.5e-4
            true = scan(volts=self.rest_v + current_a * OHM)
            read = noisy(true, self._draw, self.factor)
            self.scan, self.max_v = read._replace(cell_v=self.spoil(read.cell_v)), max(self.max_v, true.cell_v.max())
            super().step()
        return self.controller.demand


@pytest.mark.parametrize("factor", [1, 8])
def test_the_noise_is_measured_through_trends_steps_and_a_jump(factor):
    meter, draw = NoiseMeter(settings()), np.random.default_rng(1).normal
    for second in range(256):
        true = scan({3: 3.5} if second > 200 else {}, volts=3.6 + 0.001 * second + 0.1 * (second % 50 > 25))
        meter.add(noisy(true._replace(temp_c=true.temp_c + 0.05 * second), draw, factor))
    measured = meter.noise.cell_v, meter.noise.stack_v, meter.noise.temp_k
    assert measured == approx((factor * 0.0005, factor * 0.0044, factor * 0.05), rel=0.15)


@pytest.mark.parametrize(("factor", "warnings"), [(1, []), (4, ["noisy-readings"]), (10, ["noisy-readings"])])
def test_noise_and_steps_of_current_on_unequal_cells_raise_no_fault(factor, warnings):
    desk = NoisyDesk(factor).start(Fixed(2.6))
    for current_a in (2.6, 0.0, 2.6, 0.3) * 2:
        desk.send("set-current", current_a=current_a)
        desk.step(100)
    assert (desk.faults, names(desk.controller.warnings.raised.values())) == ([], warnings)


def test_a_frozen_reading_shows_in_seconds_by_its_lack_of_noise():
    desk = NoisyDesk(8)
    stuck_v = desk.scan.cell_v[4]
    desk.spoil = lambda cell_v: values(CELLS, cell_v, {5: stuck_v})
    desk.step(17)
    assert [(finding.name, finding.cell) for finding in desk.controller.present] == [("frozen-cell", 5)]


def test_a_channel_that_was_always_quiet_or_a_pack_that_goes_quiet_is_not_frozen():
    check, draw = Protection(settings()).check, np.random.default_rng(4).normal
    for second in range(1500):
        noise_v = values(CELLS, 0.004 if second % 300 < 200 else 0.0002, {5: 0.0002})
        cell_v = ((3.75 + draw(0, noise_v)) / STEP_V).round() * STEP_V
        read = scan()._replace(cell_v=cell_v, device_v=scan().device_v + draw(0, 8 * noise_v[0], 2))
        assert not check(Reading(float(second), read, supply(second)), 0.0).confirmed


def test_a_reading_that_may_have_jumped_is_taken_as_nearer_to_the_limit_that_it_could_hide():
    for error_v, discharging in ((-0.04, False), (0.04, True)):
        desk = NoisyDesk(8)
        desk.spoil = lambda cell_v, error_v=error_v: cell_v + values(CELLS, 0.0, {5: error_v})
        desk.step()
        worst_v = desk.controller.protection.scans.worst_case_v(desk.scan.cell_v, discharging=discharging)
        assert not desk.controller.present and worst_v[4] == approx(3.75, abs=0.012)


def test_noise_that_comes_with_the_current_is_soon_known():
    desk = NoisyDesk(1).start()
    desk.factor = 8
    desk.step(32)
    assert (desk.faults, desk.controller.protection.scans.noise_meter.noise.cell_v) == ([], approx(0.004, rel=0.3))


@pytest.mark.parametrize(("factor", "limits"), [(14, Limits()), (9, Limits(cutoff_v=4.235, ceiling_v=4.215))])
def test_too_much_noise_refuses_a_start(factor, limits):
    with pytest.raises(RefusedError, match="of noise, and the limits are"):
        NoisyDesk(factor, limits=limits).start()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("error_v", [0.031, 0.06, None], ids=["31 mV low", "60 mV low", "frozen"])
def test_a_bad_reading_on_the_fullest_cell_is_allowed_for_until_it_is_found(error_v, seed):
    desk = NoisyDesk(8, seed, rest_v=values(CELLS, 4.0, {5: 4.13})).start(Fixed(1.0))
    desk.step(60)
    stuck_v = desk.scan.cell_v[4]
    desk.spoil = lambda cell_v: values(CELLS, cell_v, {5: cell_v[4] - error_v if error_v else stuck_v})
    while not desk.faults and desk.time_s < 900:
        desk.step()
    assert [(fault.name, fault.cell) for fault in desk.controller.faults] == [
        ("cell-jump" if error_v else "frozen-cell", 5)
    ]
    assert desk.max_v < 4.23
