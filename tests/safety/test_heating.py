import math

import numpy as np
import pytest
from pytest import approx

from bms.control.heating import FastHeatingCheck
from bms.control.history import Noise
from bms.control.suspects import Suspects
from tests.safety.desk import CELL, CELLS, SENSORS, facts, first_finding, over, sample, scan, settings, under, values

SETTINGS = settings()


def heating(*temps_c, every_s=1.0, current_a=0.0, bench=SETTINGS):
    check = FastHeatingCheck(bench, Suspects(bench)).check
    scans = [scan(sensors={2: temp_c}) for temp_c in temps_c]
    return [check(step * every_s, one.cell_v, one.temp_c, current_a, Noise()) for step, one in enumerate(scans)]


@pytest.mark.parametrize(("rise_k", "found"), [(under(2.0), False), (2.0, False), (over(2.0), True)])
def test_the_limit_on_heating(rise_k, found):
    assert facts(heating(0.0, 0.0, 1.5, rise_k)[-1]) == [("fast-heating", 3, rise_k, 2.0)] * found


@pytest.mark.parametrize(("before_k", "found"), [(1.0, False), (over(1.0), True)])
def test_the_sample_before_must_be_halfway(before_k, found):
    assert bool(heating(0.0, 0.0, before_k, 9.0)[-1]) is found


@pytest.mark.parametrize(("every_s", "found"), [(15.0, True), (15.01, False)])
def test_heating_is_measured_over_thirty_seconds(every_s, found):
    assert bool(heating(20.0, 20.0, 21.5, 22.5, every_s=every_s)[-1]) is found


@pytest.mark.parametrize("stray_c", [15.0, 35.0, math.inf, -math.inf])
def test_one_stray_temperature_is_no_heating(stray_c):
    assert not any(heating(25.0, 25.0, stray_c, *[25.0] * 35))


def test_a_sensor_that_was_open_is_not_heating_when_mended():
    assert not any(heating(-math.inf, -math.inf, 25.0, 25.0, 25.0))


@pytest.mark.parametrize("low_at", [10, 20])
def test_heating_counts_from_a_low_within_the_window(low_at):
    temps_c = [25.0] * 32
    temps_c[low_at : low_at + 2] = 22.5, 22.5
    assert facts(heating(*temps_c)[-1]) == [("fast-heating", 3, 2.5, 2.0)]


def test_an_open_sensor_does_not_blind_the_others():
    check = FastHeatingCheck(SETTINGS, Suspects(SETTINGS)).check
    scans = [scan(sensors={1: -math.inf, 2: 25 + step}) for step in range(6)]
    assert [check(step, one.cell_v, one.temp_c, 0.0, Noise()) for step, one in enumerate(scans)][-1][0].cell == 3


def test_a_cell_charged_at_many_c_may_warm_as_its_resistance_explains():
    limit_k = 2.5 * 10**2 * float(CELL.total_ohm(0.6, 25.0)) * 30 / 45
    for rise_k, found in ((limit_k - 0.01, False), (limit_k + 0.01, True)):
        assert bool(heating(25.0, 25.0, 30.0, 25 + rise_k, current_a=10.0)[-1]) is found


@pytest.mark.parametrize("rate_k_per_s", [0.11, 0.17])
def test_under_noise_the_current_waits_as_soon_as_a_sensor_has_really_risen(rate_k_per_s):
    draw, noise = np.random.default_rng(3).normal, Noise(temp_k=0.4)
    for _ in range(10):
        check, waited, found = FastHeatingCheck(SETTINGS, Suspects(SETTINGS)), [], []
        for second in range(-60, 30):
            temp_c = values(SENSORS, 25.0, {2: 25 + rate_k_per_s * max(second, 0)}) + draw(0, 0.4, SENSORS)
            found += [second] * len(check.check(second, scan().cell_v, temp_c, 1.0, noise))
            waited += [second] * check.is_unsure
        assert 0 < waited[0] <= 2 / rate_k_per_s + 1.5 and found[0] > waited[0]


def warming(rise_k, others_k=0.0, current_a=0.0, **cells):
    """Sensor 2 rises by `rise_k` in five minutes, and the others by `others_k`, up to 25 °C at ten minutes."""

    def sample_at(time_s):
        share = time_s / 300 - 2
        return sample(current_a, sensors={2: 25 + rise_k * (share + 2)}, temp_c=25 + others_k * share, **cells)

    return sample_at


@pytest.mark.parametrize(
    ("others_k", "current_a", "limit_k"),
    [
        (0.0, 0.0, 1.5),
        (-3.0, 0.0, 1.5),
        (4.0, 0.0, 4.0 + math.hypot(1.5, 0.35 * 4.0)),
        (0.0, 2.6, math.hypot(1.5, 0.35 * 2.6**2 * 0.075 * 300 / 45)),
    ],
)
def test_the_limit_on_a_sensor_that_warms_alone(others_k, current_a, limit_k):
    assert first_finding(warming(limit_k - 0.01, others_k, current_a), 600) is None
    time_s, finding = first_finding(warming(limit_k + 0.01, others_k, current_a), 600)
    assert time_s in (360, 390)
    assert facts([finding]) == [("internal-short", 3, approx(limit_k + 0.01), approx(limit_k))]


def test_cold_cells_are_allowed_more_warmth():
    def sample_at(time_s):
        return sample(2.6, sensors={2: 25.0 + 9.0 * (time_s > 600)}, temp_c=0.5)

    heat_k = 2.6**2 * 0.075 * math.exp(2500 * (1 / 273.65 - 1 / 298.15)) * 300 / 45
    assert first_finding(sample_at, 900)[1].limit == approx(math.hypot(1.5, 0.35 * heat_k))


def test_a_rise_of_exactly_the_limit_passes():
    def sample_at(time_s):
        stray = {60: {4: 30.0}, 90: {5: 30.0}}.get(time_s, {})
        return sample(sensors={2: 25.0 + 1.5 * (time_s > 30), **stray})

    assert first_finding(sample_at, 300, every_s=30) is None


def test_the_cell_that_falls_behind_under_the_warmest_sensor_is_named():
    def sample_at(time_s):
        cells = {2: 3.75 - time_s * 2e-3, 3: 3.6 - time_s * 1e-4, 4: 3.75 - 0.02 * (time_s > 90)}
        return sample(0.0, cells, {1: 25 + time_s * 0.03, 2: 25 + time_s * 0.031})

    time_s, finding = first_finding(sample_at, 600)
    assert (time_s, finding.cell) == (120, 4)


def test_warmth_must_last_and_counts_only_in_a_charge():
    assert first_finding(warming(9.0), 600, in_charge=False) is None
    assert (
        first_finding(lambda time_s: sample(sensors={2: 30.0 if 0 < time_s % 60 <= 30 < time_s else 25.0}), 300) is None
    )


@pytest.mark.parametrize(("step_a", "factor"), [(0.04 * 2.6, 1.0), (0.105, 1.5), (-0.105, 1.5)])
def test_a_cell_of_high_resistance_may_run_warm(step_a, factor):
    """Its resistance shows in a step of current, if that is large enough to stand out."""

    def sample_at(time_s):
        seen = warming(9.0, current_a={0: max(-step_a, 0.0), 10: max(step_a, 0.0)}.get(time_s, 2.6))(
            min(time_s, 600) - 300 if time_s > 300 else 0
        )
        return seen._replace(cell_v=seen.cell_v + (time_s >= 10) * values(CELLS, 0.1, {3: 0.15, 4: 0.15}))

    heat_k = 2.6**2 * 0.075 * 300 / 45
    if factor > 1:  # Less a little, for the uncertainty that it starts with.
        factor = (0.15 * 0.65 / 6 + 0.005**2) / (0.1 * 0.65 / 6 + 0.005**2)
    limit_k = (factor - 1) * heat_k + math.hypot(1.5, 0.35 * factor * heat_k)
    assert first_finding(sample_at, 900)[1].limit == approx(limit_k, rel=1e-6)


@pytest.mark.parametrize("exposure", [2.0, 4.0, 8.0])
@pytest.mark.parametrize("room_c", [22.0, 28.0])
def test_a_cold_pack_that_warms_unevenly_in_the_room_is_no_fault(room_c, exposure):
    def sample_at(time_s):
        return sample(temp_c=room_c - (room_c - 5) * np.exp(-time_s / 2100 * values(SENSORS, 1.0, {2: exposure})))

    assert first_finding(sample_at, 3600) is None


def test_nor_are_cold_cells_that_catch_up_with_the_rest():
    assert first_finding(lambda s: sample(sensors={2: 22 - 17 * math.exp(-s / 600)}, temp_c=22.0), 3600) is None


@pytest.mark.parametrize(("room_c", "from_s", "within_s"), [(10, 0, 330), (22, 120, 420), (22, 0, 2400)])
def test_a_short_in_a_cold_pack_is_found_at_the_latest_when_it_is_warmer_than_a_room(room_c, from_s, within_s):
    def sample_at(time_s):
        pack_c = room_c - (room_c - 10) * math.exp(-time_s / 2100)
        return sample(sensors={2: pack_c - 25 * math.expm1(-max(time_s - from_s, 0) / 2100)}, temp_c=pack_c)

    assert first_finding(sample_at, within_s)[1].name == "internal-short"
