"""Faults as users inject them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.bench.faults import INJECTABLE, inject, parse
from bms.bench.scenario import Scenario
from bms.bench.world import World
from bms.errors import InputError
from models.pack import named_pack


@pytest.fixture
def simulate(bms, tmp_path):
    def run(*faults, more=()):
        options = [part for fault in faults for part in ("--fault", fault)]
        return bms("simulate", "--soc", 0.5, "--max-hours", 0.008, "--out", tmp_path / "run", "--json", *options, *more)

    return run


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("overvoltage@600:24", ("overvoltage", 600.0, 24)),
        ("cold@0", ("cold", 0.0, 1)),
        (" Open_Wire @ 1.5s : 07 ", ("open-wire", 1.5, 7)),
        ("disk-full@1e3", ("disk-full", 1000.0, 1)),
    ],
)
def test_parse(spec, expected):
    assert parse(spec, 24) == expected


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        *(
            (f"cold{tail}", "NAME@SECONDS")
            for tail in ("", "@", "@-1", "@nan", "@inf", "@1,5", "@1:", "@1:-2", "@1:2.5")
        ),
        ("cold@" + "1" * 200, "NAME@SECONDS"),
        ("cold@1e999", "at most"),
        ("cold@1:0", "from 1 to 24"),
        ("cold@1:25", "from 1 to 24"),
        ("overvolt@1", "did you mean overvoltage"),
        ("disk-full@1:3", "leave :CELL out"),
    ],
)
def test_a_bad_fault_is_explained(spec, words):
    with pytest.raises(InputError, match=words):
        parse(spec, 24)


@given(st.sampled_from(sorted(INJECTABLE)), st.text("0123456789@:.e-+ s\n٣") | st.text())
def test_any_text_parses_in_range_or_is_refused(name, tail):
    try:
        parsed = parse(f"{name}@{tail}", 24)
    except InputError:
        return
    assert parsed.name == name and 0 <= parsed.time_s <= 1e7 and 1 <= parsed.cell <= 24


def test_a_bench_without_a_daemon_takes_all_but_the_hosts_faults(cell):
    with pytest.raises(InputError, match="add --load"):
        inject(World(Scenario(named_pack("paper", cell, 6), cell)), "load-silent@1")
    world = World(Scenario(named_pack("paper", cell, 6), cell, load_family="itech"))
    for name, damage in INJECTABLE.items():
        if damage.in_host:
            with pytest.raises(InputError, match="bms run --simulate"):
                inject(world, f"{name}@1")
        elif name != "overvoltage":
            inject(world, f"{name}@5")
    inject(world, "overvoltage@1:6", zero_s=2.0)
    world.catch_up(2.9)
    assert world.cell_v().max() < 3.2
    world.catch_up(3.1)
    assert world.cell_v()[5] == pytest.approx(4.27)
    world.catch_up(12.0)


def test_a_fault_ends_a_simulated_charge_with_its_cell_value_and_limit(simulate):
    finished = simulate("overvoltage@10.5:13")
    result, first = finished.json, finished.json["faults"][0]
    assert (finished.code, result["outcome"], result["true_final_current_a"]) == (1, "fault", 0.0)
    assert (first["name"], first["cell"], first["limit"]) == ("overvoltage", 13, 4.25)
    assert first["value"] == pytest.approx(4.27, abs=0.005) and 10 <= result["duration_s"] <= 11


def test_a_bad_fault_starts_no_run(simulate, tmp_path):
    finished = simulate("overvoltage@10:25")
    assert finished.code == 2 and "1 to 24" in finished.err and not (tmp_path / "run").exists()


def test_what_is_ridden_through_is_counted_and_what_came_too_late_is_said(simulate):
    result = simulate("bad-frame@5", "scan-missed@8", "supply-late-reply@11", "clock-step@14", "cold@5000").json
    counted = {name: result["counters"][name] for name in ("chain_retries", "supply_resyncs", "clock_steps")}
    assert (result["outcome"], result["faults"], set(counted.values())) == ("timeout", [], {1})
    assert result["counters"]["bridge_retries"] == 2  # The other is the noise at boot.
    assert "cold at 5000 s was not injected: the run had ended" in result["warnings"]


@pytest.mark.parametrize(("interlock", "flows"), [("wired", False), ("absent", True)])
def test_only_the_interlock_stops_a_supply_that_cannot_hear(simulate, interlock, flows):
    result = simulate("supply-silent@10", more=("--interlock", interlock)).json
    assert result["reason"].startswith("supply-silent") and (result["true_final_current_a"] > 0) is flows


@pytest.mark.parametrize("interlock", ["wired", "absent"])
def test_a_fault_that_shows_only_as_the_charge_ends_is_still_the_outcome(simulate, interlock):
    result = simulate("supply-ignores-stop@10", more=("--interlock", interlock)).json
    assert result["outcome"] == "fault" and result["reason"].startswith("supply-ignores-stop")
