import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms.control.commands import Plan
from bms.errors import InputError
from bms.strategies import MEMORY_FILE, build_strategy
from models.estimation.memory import PackMemory
from models.pack import PackSpec, named_pack
from tests.adaptive.loop import build, charge

SAMPLE = Path(__file__).parents[1] / "fixtures" / "v1" / "pack-memory.json"


def test_memory_knows_the_capacities_before_the_charge_shows_them(first, pack, cell):
    def error_ah(memory):
        return (
            charge(pack, cell, memory, stop_h=0.02, seed=1).strategy.details()["capacity_ah"] - pack.capacity_ah
        ).std()

    assert error_ah(first.strategy.memory()) < 0.002 < error_ah(None) / 3


def test_each_charge_refines_it(first, pack, cell):
    again = charge(pack, cell, first.strategy.memory(), seed=1)
    before, after = json.loads(first.strategy.memory()), json.loads(again.strategy.memory())
    assert (before["charges"], after["charges"]) == (1, 2)
    assert np.less(after["capacity_sd_ah"], before["capacity_sd_ah"]).all()
    assert "every cell matches" in again.strategy.details()["memory"]


def test_a_top_up_does_not_wipe_it(first, pack, cell):
    topped = charge(
        PackSpec(np.full(12, 0.93), pack.capacity_ah, pack.resistance_factor), cell, first.strategy.memory()
    )
    assert (json.loads(topped.strategy.memory())["capacity_ah"] / pack.capacity_ah).std() < 0.001


def test_a_charge_that_does_not_complete_teaches_nothing(first, pack, cell):
    assert charge(pack, cell, stop_h=first.hours - 0.05).strategy.memory() is None


def test_rearranged_cells_are_noticed_within_minutes(first, pack, cell):
    order, ends = np.arange(12), [pack.resistance_factor.argmin(), pack.resistance_factor.argmax()]
    order[ends] = ends[::-1]
    moved = PackSpec(pack.initial_soc, pack.capacity_ah[order], pack.resistance_factor[order])
    details = charge(moved, cell, first.strategy.memory(), stop_h=0.05).strategy.details()
    assert [outlier["cell"] for outlier in details["outliers"]] == sorted(end + 1 for end in ends)
    assert "trusted except" in details["memory"]


def test_a_new_cell_of_the_same_resistance_is_noticed_by_its_capacity(first, pack, cell):
    swapped = replace(pack, capacity_ah=pack.capacity_ah * np.where(np.arange(12) == 4, 0.98, 1.0))
    details = charge(swapped, cell, first.strategy.memory(), stop_h=1.3).strategy.details()
    assert "except for cell 5:" in details["memory"]
    assert (details["capacity_ah"] - swapped.capacity_ah).std() < 0.003


def test_a_true_outlier_is_not_mistaken_for_a_new_cell(first, pack, cell):
    share = np.where(np.arange(12) == 4, 0.88, 1.0)
    memory = json.loads(first.strategy.memory())
    memory["capacity_ah"] = (memory["capacity_ah"] * share).tolist()
    done = charge(replace(pack, capacity_ah=pack.capacity_ah * share), cell, json.dumps(memory), stop_h=1.0)
    assert "every cell matches" in done.strategy.details()["memory"]


def test_another_packs_memory_is_dropped_and_costs_no_time(first, cell):
    other = named_pack("paper", cell, 12, 503)
    misled, fresh = charge(other, cell, first.strategy.memory()), charge(other, cell)
    assert "not used" in misled.strategy.details()["memory"]
    assert misled.hours <= fresh.hours + 0.04
    assert json.loads(misled.strategy.memory())["charges"] == 1


def test_a_memory_of_another_size_is_not_used(first, cell):
    done = charge(named_pack("paper", cell, 6, 504), cell, first.strategy.memory(), stop_h=0.02)
    assert "it is of 12 cells, and this pack has 6" in done.strategy.details()["memory"]


def column(low, high):
    return st.lists(st.floats(low, high), min_size=12, max_size=12)


@settings(max_examples=15)
@given(capacity_ah=column(1e-4, 1000), sd_ah=column(0, 1000), ohm=st.none() | column(1e-9, 1000))
def test_no_memory_loosens_a_limit(first, pack, cell, capacity_ah, sd_ah, ohm):
    memory = json.loads(first.strategy.memory()) | {"capacity_ah": capacity_ah, "capacity_sd_ah": sd_ah}
    done = charge(pack, cell, json.dumps(memory | ({"series_ohm": ohm} if ohm else {})), stop_h=0.1, max_rise_k=1.0)
    assert done.rise_k <= 1.05
    assert 0 < max(done.currents_a) <= 2.6
    json.dumps(done.strategy.details(), allow_nan=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_first_format_opens(pack, cell, encoding):
    files = {MEMORY_FILE: SAMPLE.read_text().encode(encoding)}
    strategy = build_strategy(Plan(strategy="adaptive-rule"), build(pack, cell)[0], files)
    assert strategy.details()["memory"] == "The memory of 1 charge has not been checked yet."


def test_the_second_format_opens(cell):
    memory = PackMemory.model_validate_json((SAMPLE.parents[1] / "v2" / SAMPLE.name).read_text())
    assert (memory.mean_capacity_sd, memory.learned.resistance_factor) == (0.01, 1.3)
    assert memory.learned.applied_to(cell).ocv_at(0.5) == pytest.approx(3.7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "newer"),
        ({"format": "bench-bms-cell"}, "format"),
        ({"series_ohm": [0.04]}, "for each cell"),
        ({"capacity_ah": [float("nan")] * 12}, "capacity_ah"),
        ({"capacity_ah": [0] * 12}, "capacity_ah"),
    ],
)
def test_a_bad_memory_is_refused(pack, cell, change, message):
    with pytest.raises(InputError, match=message):
        build(pack, cell, json.dumps(json.loads(SAMPLE.read_text()) | change))


@settings(max_examples=40)
@given(st.binary(max_size=60) | st.sampled_from([b"[" * 100_000, b"null", b"[]"]))
def test_junk_is_an_input_error(pack, cell, junk):
    with pytest.raises(InputError, match="pack memory"):
        build_strategy(Plan(strategy="adaptive-rule"), build(pack, cell)[0], {MEMORY_FILE: junk})
