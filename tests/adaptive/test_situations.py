"""The adaptive strategy on a pack that is not at rest in a steady room."""

import numpy as np
import pytest

from benchmarks.control_loop import Loop
from models.cell import Curve
from models.pack import named_pack
from tests.adaptive.loop import charge


@pytest.fixture
def small(cell):
    return named_pack("matched", cell, 6, 1).at_soc(0.4)


@pytest.mark.parametrize(("pack_c", "room_c", "off_k"), [(8, 22, 0.5), (18, 22, 0.5), (35, 20, 1.5)])
def test_the_cap_is_on_what_charging_adds(small, cell, pack_c, room_c, off_k):
    done = charge(small, cell, cells=small.build(cell, pack_c), room=lambda _: room_c, max_rise_k=5.0)
    assert (done.outcome, done.hours < 1.4) == ("complete", True)
    assert done.rise_k == pytest.approx(5.0, abs=off_k)


def test_a_room_that_warms_does_not_stall_the_charge(small, cell):
    done = charge(small, cell, cells=small.build(cell, 15), room=lambda hours: 15 + 12 * (hours > 0.2), max_rise_k=5.0)
    assert (done.outcome, done.hours < 1.8, done.rise_k < 5.5) == ("complete", True, True)
    assert min(done.currents_a[12:]) > 0


def test_heat_that_the_file_lacks_is_not_put_down_to_the_room(small, cell):
    entropic = Curve(soc=(0.3, 0.6, 0.8), values=(-1e-4, 2.5e-4, 0.0))
    true = cell.model_copy(update={"entropic_v_per_k": entropic, "heat_capacity_j_per_k": 33.0})
    assert charge(small, cell, cells=small.build(true), max_rise_k=5.0).rise_k < 5.3


def test_one_hot_sensor_slows_the_charge_and_says_why(small, cell):
    def warmed(sample):
        return sample._replace(temp_c=sample.temp_c + np.array([min(sample.time_s / 100, 12), 0, 0]))

    done = charge(small, cell, spoil=warmed, max_rise_k=3.0, stop_h=0.5)
    assert min(done.currents_a[12:]) > 0.25
    assert [warning.name for warning in done.proposals[-1].warnings] == ["rise-capped"]


def test_noise_costs_little_and_keeps_the_cap(small, cell):
    quiet, noisy = (charge(small, cell, noise=noise, max_rise_k=7.0) for noise in (1, 8))
    assert (noisy.outcome, noisy.hours < 1.1 * quiet.hours, noisy.rise_k < 7.3) == ("complete", True, True)


def test_a_pack_straight_off_a_load_is_not_taken_for_a_larger_one(small, cell):
    cells = small.build(cell)
    cells.pair_v = [-5.2 * pair.at(0.4, 25) * cells.resistance_factor for pair in cell.pairs]
    cells.refresh()
    done = charge(small, cell, cells=cells)
    assert (done.outcome, done.bled_h.max() < 0.4) == ("complete", True)
    assert done.strategy.details()["capacity_ah"] == pytest.approx(small.capacity_ah, rel=0.04)


@pytest.mark.parametrize("load_a", [0.14, 0.3])
def test_the_finish_does_not_hide_a_load(load_a):
    bench = Loop(0.93)
    bench.load_a = load_a
    assert bench.start(strategy="adaptive", max_hours=2.0).finish()["outcome"] == "complete"
    assert bench.warned("standing-load")
