import math

import numpy as np
import pytest

from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.control.readings import Sample
from bms.control.settings import EndRule, Limits, Settings
from bms.control.strategies.neural import Neural
from bms.errors import InputError, RefusedError
from bms.files.cells import load_cell, shipped_cells
from bms.runs.reader import Run
from bms.strategies import build_strategy, gather_files
from models.balancing import above_threshold
from models.cell import Curve, Resistance
from models.network_inputs import BLEED_FILE, CURRENT_FILE
from models.networks import Network
from models.pack import named_pack

FILES = gather_files(Plan())
CURRENT, BLEED = Network.load(FILES[CURRENT_FILE]), Network.load(FILES[BLEED_FILE])


def settings_for(cell, **changes):
    return Settings(cell=cell, device_cells=(6,), sensor_cells=((1, 2, 3), (4, 5, 6)), **changes)


def sample(mean_v, spread_v=0.01, temp_c=24.0):
    cell_v = mean_v + np.linspace(-0.5, 0.5, 6) * spread_v
    return Sample(0.0, cell_v, np.array([20.0, temp_c]), 0.0, 0.0, np.zeros(6, dtype=bool), np.zeros(6))


def propose(cell, *inputs, **changes):
    return build_strategy(Plan(), settings_for(cell, **changes), FILES).decide(sample(*inputs))


def always(network, value):
    """The same network with an output layer that gives `value` whatever comes in."""
    ((low, high),) = network.description.outputs.values()
    output = (np.zeros_like(network.layers[-1][0]), np.array([2 * (value - low) / (high - low) - 1]))
    return Network(network.description, (*network.layers[:-1], output))


def decisions(run):
    return [event for event in Run(run).events() if event["event"] == "decision"]


def test_the_reference_pack_completes_within_the_targets(cell, tmp_path):
    result = simulate(Scenario(named_pack("paper", cell), cell), Plan(), tmp_path / "run")
    assert result["outcome"] == "complete"
    assert result["max_rise_k"] <= 9.3
    assert result["duration_s"] <= 3 * 3600
    assert result["true_max_cell_v"] <= 4.23
    assert result["true_min_soc"] >= 0.985
    events = decisions(tmp_path / "run")
    ordered = np.array([event["outputs"]["ffnn2"] for event in events]) > 0.5
    assert np.mean(ordered == above_threshold(np.array([event["inputs"]["cell_v"] for event in events]))) >= 0.99


@pytest.mark.parametrize(
    ("name", "ambient_c"), [("reference", 35.0), ("reference", 10.0), ("panasonic-ncr18650ga", 25.0)]
)
def test_the_taper_ends_a_charge_without_swinging(name, ambient_c, tmp_path):
    cell = load_cell(name)
    scenario = Scenario(named_pack("matched", cell, 6, 1).at_soc(0.93), cell, seed=1, ambient_c=ambient_c)
    assert simulate(scenario, Plan(max_hours=1.5), tmp_path / "run")["outcome"] == "complete"
    proposed_a = [event["proposed_a"] for event in decisions(tmp_path / "run")]
    assert np.diff(proposed_a[8:]).max() < 0.02 * cell.capacity_ah


def test_the_papers_stated_currents(cell):
    assert propose(cell, 3.1, 0.07).current_a == pytest.approx(1.64, abs=0.05)
    assert propose(cell, 3.5, 0.03).current_a == pytest.approx(2.18, abs=0.05)
    assert propose(cell, 3.5, 0.03, 45.0).current_a < 0.05


@pytest.mark.parametrize("spread_v", [0.0, 0.02, 0.1, 0.6])
@pytest.mark.parametrize("temp_c", [10.0, 25.0, 38.0])
def test_at_full_the_current_beats_the_bleed_and_just_past_it_allows_the_end(cell, spread_v, temp_c):
    assert propose(cell, 4.2, spread_v, temp_c).current_a > 3 * 4.2 / 330
    assert propose(cell, 4.204, spread_v, temp_c).current_a < 0.13


def test_an_uneven_pack_far_from_full_does_not_crawl(cell):
    assert propose(cell, 3.7, 0.5).current_a > 0.45 * cell.capacity_ah


def test_current_follows_the_capacity_and_the_configured_full_voltage(cell):
    usual_a = propose(cell, 4.15).current_a
    assert propose(cell.scaled(1.25), 4.15).current_a == pytest.approx(1.25 * usual_a)
    lower = {"limits": Limits(ceiling_v=4.115), "end": EndRule(mean_v=4.1)}
    assert propose(cell, 4.05, **lower).current_a == pytest.approx(usual_a)


@pytest.mark.parametrize(("c_rate", "order", "current_a"), [(0.3, 1.0, 0.78), (-0.2, 0.0, 0.0)])
def test_the_proposal_is_whatever_the_networks_say(cell, c_rate, order, current_a):
    strategy = Neural(settings_for(cell), always(CURRENT, c_rate), always(BLEED, order))
    for mean_v in (3.3, 4.21):
        proposal = strategy.decide(sample(mean_v))
        assert proposal.current_a == pytest.approx(current_a)
        assert proposal.bleed.tolist() == [bool(order)] * 6


@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_a_broken_output_from_either_network_becomes_a_nan_current(cell, value):
    for networks in ((always(CURRENT, value), BLEED), (CURRENT, always(BLEED, value))):
        proposal = Neural(settings_for(cell), *networks).decide(sample(3.7))
        assert math.isnan(proposal.current_a)
        assert not proposal.bleed.any()


def test_identical_cells_are_not_bled(cell):
    assert not propose(cell, 3.7, 0.0).bleed.any()


@pytest.mark.parametrize("name", shipped_cells())
def test_the_shipped_weights_suit_every_shipped_cell(name):
    assert propose(load_cell(name), 3.6).current_a > 0


def test_the_taper_starts_further_from_full_in_a_more_resistive_cell(cell):
    resistive = cell.model_copy(update={"series": Resistance(ohm=Curve.constant(0.3))})
    ratio = ((0.3 + 0.03375) * 2.6 + 0.025) / (0.075 * 2.6 + 0.025)
    assert propose(resistive, 4.2 - 0.04 * ratio).current_a == pytest.approx(propose(cell, 4.16).current_a, 1e-4)


def test_spread_is_relative_to_the_curve(cell):
    doubled_v = tuple(4.196 - 2 * min(4.196 - volts, 1.4) + 1e-6 * at for at, volts in enumerate(cell.ocv_v.values))
    steep = cell.model_copy(update={"ocv_v": Curve(soc=cell.ocv_v.soc, values=doubled_v)})
    assert propose(steep, 3.5, 0.1).current_a == pytest.approx(propose(cell, 3.5, 0.05).current_a, rel=1e-4)


def test_weights_that_record_no_ranges_are_refused(cell):
    bare = Network(CURRENT.description.model_copy(update={"cell_ranges": {}}), CURRENT.layers)
    with pytest.raises(RefusedError, match="no range of capacity_ah"):
        build_strategy(Plan(), settings_for(cell), FILES | {CURRENT_FILE: bare.dump()})


@pytest.mark.parametrize(
    ("content", "message"), [(b"junk", "not a safetensors"), (FILES[BLEED_FILE], "to c_rate")], ids=["junk", "swapped"]
)
def test_a_wrong_weights_file_is_named(cell, content, message):
    with pytest.raises(InputError, match=f"{CURRENT_FILE}: .*{message}"):
        build_strategy(Plan(), settings_for(cell), FILES | {CURRENT_FILE: content})
