import math
from dataclasses import replace

import numpy as np
import pytest

from bms.control.strategies.adaptive import Adaptive, load_networks
from bms.files.cells import load_cell
from bms.strategies import gather_files
from models.dynamics import Cells
from models.estimation.outlook import Goal, look_ahead
from models.estimation.state import exact_state
from models.pack import PackSpec, named_pack
from tests.adaptive import loop
from tests.adaptive.loop import build, charge

BOTH = pytest.mark.parametrize("strategy", ["adaptive", "adaptive-rule"])


def with_one_large_cell(share):
    return PackSpec(np.full(12, 0.01), 2.6 * np.r_[1 + share, np.full(5, 1 + share / 2), np.ones(6)], np.ones(12))


@BOTH
def test_it_beats_cccv_at_the_same_rise(pack, cell, strategy):
    cccv = charge(pack, cell, strategy="cccv", current_a=1.6)
    done = charge(pack, cell, strategy=strategy, max_rise_k=float(cccv.rise_k))
    assert done.outcome == "complete"
    assert done.hours < 0.9 * cccv.hours
    assert done.rise_k <= cccv.rise_k
    assert done.cells.soc.min() >= 0.985


@pytest.mark.parametrize("cooling", [0.5, 1.5])
def test_the_cap_holds_for_a_hot_cell_that_shares_a_sensor(cell, cooling):
    pack = PackSpec(np.full(12, 0.01), np.full(12, 2.6), np.r_[1.3, 0.8, np.ones(10)])
    cells = Cells(cell, pack.initial_soc, resistance_factor=pack.resistance_factor, cooling_factor=cooling)
    assert charge(pack, cell, cells=cells, max_rise_k=6.0, stop_h=1.0).rise_k == pytest.approx(6.0, abs=0.2)


@BOTH
def test_it_is_gentle_when_bleeding_sets_the_time(cell, strategy):
    pack = with_one_large_cell(0.032)
    gentle, hurried = charge(pack, cell, strategy=strategy), charge(pack, cell, strategy=strategy, max_hours=1.0)
    assert gentle.outcome == "complete"
    assert gentle.rise_k < 0.7 * hurried.rise_k
    # The spread less two bands of 10 mV, at 12.5 mA. Each millivolt of offset adds 4 %.
    assert gentle.hours < 1.2 * (0.032 - 0.02 / 1.44) * 2.6 / 0.0125


def test_a_charge_that_will_run_out_of_time_still_fills_the_pack(cell):
    done = charge(with_one_large_cell(0.06), cell, max_hours=2.5)
    assert (done.outcome, done.cells.soc.max() > 0.99) == ("timeout", True)


def test_a_partial_charge_does_not_wait_for_the_bleed(cell):
    assert charge(with_one_large_cell(0.06), cell, until_soc=0.6).hours < 0.75


@BOTH
def test_a_pack_balanced_at_the_top_stays_so(pack, cell, strategy):
    discharged = replace(pack, initial_soc=1 - 0.99 * pack.capacity_ah.min() / pack.capacity_ah)
    done = charge(discharged, cell, strategy=strategy)
    assert done.outcome == "complete"
    assert np.ptp(done.cells.soc) < 0.003 < np.ptp(discharged.initial_soc) / 4


@pytest.mark.parametrize(
    ("above_v", "to_bleed_v"),
    [
        ([0.030] + [0] * 11, 0.030 - 2 * 0.0099),
        ([0.018] * 11 + [0], 0.018 - 0.0099 * 12 / 11),
        ([0.015] * 6 + [0] * 6, 0.0),
    ],
    ids=["the ends", "the mean", "within the band"],
)
def test_hours_of_bleeding_against_a_hand_calculation(cell, above_v, to_bleed_v):
    cells = Cells(cell, 0.99 + np.array(above_v) / 1.44)
    outlook = look_ahead(exact_state(cells, np.zeros(12)), Goal(cell, 9.0, 2.6, 0.13, 330.0, 4.2))
    assert outlook.bleed_h.item() == pytest.approx(to_bleed_v / 1.44 * 2.6 / (0.97 * 4.2 / 330), rel=0.02)


def test_a_pack_cooled_by_more_than_its_cap_still_has_an_outlook(cell):
    cells = Cells(cell, np.full(6, 0.2))
    cells.temp_c -= 3.0
    outlook = look_ahead(exact_state(cells, np.zeros(6)), Goal(cell, 0.5, 2.6, 0.13, 330.0, 4.2))
    assert 0.8 < outlook.charge_h.item() < 20


def test_the_same_readings_give_the_same_bits(first, pack, cell):
    again = charge(pack, cell)
    assert (again.currents_a, again.strategy.memory()) == (first.currents_a, first.strategy.memory())


@pytest.mark.parametrize("broken", ["current", "bleed"])
def test_a_nan_from_either_network_is_proposed(pack, cell, monkeypatch, broken):
    settings, plan, _ = build(pack, cell)
    networks = load_networks(gather_files(plan))
    getattr(networks, broken).layers[0][0][0, 0] = math.nan
    monkeypatch.setattr(loop, "build_strategy", lambda *_: Adaptive(settings, plan, networks, None))
    assert math.isnan(charge(pack, cell, stop_h=25 / 3600).proposals[-1].current_a)


@BOTH
def test_the_wrong_cell_type_is_not_waited_on_and_keeps_the_cap(cell, strategy):
    other = load_cell("panasonic-ncr18650ga")
    pack = named_pack("paper", other, 24, 1001)
    cccv = charge(pack, cell, cells=pack.build(other), strategy="cccv", current_a=1.8)
    done = charge(pack, cell, cells=pack.build(other), strategy=strategy, max_rise_k=float(cccv.rise_k))
    assert (done.outcome, done.rise_k <= cccv.rise_k + 0.2) == ("complete", True)
    assert done.hours <= 1.1 * cccv.hours
