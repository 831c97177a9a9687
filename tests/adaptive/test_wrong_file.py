"""The adaptive strategy with a cell file that only a data sheet went into."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bms.errors import InputError
from models.datasheet import new_cell
from models.estimation.memory import PackMemory
from models.pack import named_pack
from tests.adaptive.loop import build, charge

FILE = new_cell("nmc", 2.6, 2.6)


@pytest.fixture(scope="module")
def faded():
    pack = named_pack("paper", FILE, 6, 2)
    return replace(pack, capacity_ah=0.9 * pack.capacity_ah, resistance_factor=1.3 * pack.resistance_factor)


@pytest.fixture(scope="module")
def learned(faded, cell):
    return charge(faded, FILE, cells=faded.build(cell))


def errors(done, pack):
    """Each cell's error in capacity and its stated standard deviation, as shares."""
    details = done.strategy.details()
    return details["capacity_ah"] / pack.capacity_ah - 1, details["capacity_sd_ah"] / pack.capacity_ah


def test_a_true_file_is_trusted_and_nothing_is_learned_over_it(first):
    assert "fits" in first.strategy.details()["model"]
    assert "learned" not in json.loads(first.strategy.memory())


def test_a_full_charge_measures_capacity_and_resistance_all_the_same(learned, faded):
    error, sd = errors(learned, faded)
    assert "do not rely on its curve" in learned.strategy.details()["model"]
    assert (np.abs(error) < 2 * sd).all()
    assert (np.abs(error).max() < 0.015, sd.max() < 0.025, error.std() < 0.003) == (True, True, True)
    assert learned.strategy.details()["resistance_ohm"] == pytest.approx(0.075 * faded.resistance_factor, rel=0.1)


def test_the_true_curve_is_remembered(learned, cell):
    curve, soc = PackMemory.model_validate_json(learned.strategy.memory()).learned.ocv_v, np.linspace(0.1, 0.95, 18)
    assert np.abs(curve.at(soc) - cell.ocv_at(soc)).max() < 0.02 < np.abs(FILE.ocv_at(soc) - cell.ocv_at(soc)).max() / 3


def test_half_a_charge_admits_how_little_it_shows_unless_the_pack_is_remembered(learned, faded, cell):
    half = faded.at_soc(0.55)
    alone, again = (charge(half, FILE, memory, cells=half.build(cell)) for memory in (None, learned.strategy.memory()))
    for done, least_sd, most_sd in ((alone, 0.04, 0.1), (again, 0.005, 0.025)):
        error, sd = errors(done, half)
        assert ((np.abs(error) < 2 * sd) & (least_sd < sd) & (sd < most_sd)).all()
    assert "learned" not in json.loads(alone.strategy.memory())
    assert "learned from this pack" in again.strategy.details()["model"]


def test_a_curve_learned_with_another_file_is_not_used(learned, faded, cell):
    assert "fits" in charge(faded, cell, learned.strategy.memory(), stop_h=0.03).strategy.details()["model"]


def test_a_learned_curve_that_falls_is_refused(learned, faded):
    memory = json.loads(learned.strategy.memory())
    memory["learned"]["ocv_v"]["values"][9] = 2.0
    with pytest.raises(InputError, match="each above the last"):
        build(faded, FILE, json.dumps(memory))


def test_electrochemical_cells_are_charged_as_full_as_by_neural_and_no_slower():
    pytest.importorskip("pybamm")
    from models.physics.cells import PhysicsCells
    from models.physics.sets import load_set

    pack = named_pack("paper", FILE, 6, 1)
    neural = charge(pack, FILE, cells=PhysicsCells(load_set("ORegan2022"), pack, FILE), strategy="neural")
    done = charge(pack, FILE, cells=PhysicsCells(load_set("ORegan2022"), pack, FILE), max_rise_k=float(neural.rise_k))
    assert (done.outcome, done.hours <= neural.hours) == ("complete", True)
    assert done.cells.soc.min() > neural.cells.soc.min() - 0.01
    error, sd = errors(done, pack)
    assert (np.abs(error) < np.minimum(2 * sd, 0.02)).all()


def test_a_bend_in_the_true_curve_does_not_slow_the_charge():
    pytest.importorskip("pybamm")
    from models.physics.cells import PhysicsCells
    from models.physics.sets import load_set

    pack = named_pack("paper", FILE, 6, 7)
    done = charge(pack, FILE, cells=PhysicsCells(load_set("Ecker2015"), pack, FILE), seed=7, stop_h=0.9)
    assert "gentle" not in {proposal.outputs["phase"] for proposal in done.proposals}
