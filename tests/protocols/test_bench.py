"""Protocols through the real drivers and the emulated instruments."""

import csv
import json
from dataclasses import replace

import pytest

from bms.bench.configured import own_folder_config
from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.bench.scenario import Scenario
from bms.control.commands import Command, Plan
from bms.errors import RefusedError
from bms.service.load_worker import record_watchdog
from models.pack import named_pack

PACK = ("--cells", 6, "--pack", "matched")
BOTH_WAYS = "Repeat 2 times\n Discharge at 1C for 10 s\n Rest for 5 s\n Charge at 1 A for 10 s\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "steps.txt").write_text(BOTH_WAYS)


@pytest.fixture
def scenario(cell):
    return Scenario(named_pack("matched", cell, 6, 1).at_soc(0.5), cell, load_family="itech")


@pytest.mark.parametrize("load", [(), ("--load", "ea", "--supply", "genesys")])
def test_a_protocol_is_run_replayed_exported_and_reported(bms, load):
    done = bms("simulate", *PACK, *load, "--soc", 0.5, "--protocol", "steps.txt", "--out", "run", "--report", "--json")
    steps = done.json["steps"]
    assert (done.code, [(step["duration_s"], step["ended_by"]) for step in steps[:2]]) == (
        0,
        [(10, "time"), (5, "time")],
    )
    assert sum(step["charge_ah"] for step in steps) == pytest.approx(done.json["true_charge_ah"], abs=0.002)
    assert bms("replay", "run", "--json").json["mismatches"] == 0
    with open(bms("export", "run", "--json").json["files"][0]) as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    columns = ("Cycle Count / 1", "Step Count / 1", "Step ID", "Step Type")
    assert list(dict.fromkeys(" ".join(row[name] for name in columns) for row in rows)) == [
        *("1 1 2 CC_DCH", "1 2 3 REST", "1 3 4 CC_CHG", "2 4 2 CC_DCH", "2 5 3 REST", "2 6 4 CC_CHG")
    ]
    assert {float(row["Current / A"]) for row in rows if row["Step Type"] == "REST"} == {0.0}


def test_the_supply_and_the_load_are_never_on_together(scenario):
    rig, together = Rig(scenario), []
    rig.world.watchers.append(lambda _: together.append(rig.world.supply.output_on + rig.world.load.output_on))
    rig.start(Plan(protocol="Repeat 4\n Charge at 1C for 1 s\n Discharge at 1C for 1 s"))
    while rig.controller.charge:
        rig.service.cycle()
    assert (max(together), rig.controller.state, rig.close()) == (1, "complete", True)


@pytest.mark.parametrize(("flag", "value"), [("--until-soc", 0.57), ("--until-v", 3.73)])
def test_with_a_load_an_end_point_is_reached_from_above(bms, cell, flag, value):
    assert bms("simulate", *PACK, "--soc", 0.62, flag, value, "--json").json["outcome"] == "refused"
    result = bms("simulate", *PACK, "--soc", 0.62, flag, value, "--load", "itech", "--json").json
    reached = result["true_mean_soc"] if flag == "--until-soc" else cell.ocv_at(result["true_mean_soc"])
    assert (result["outcome"], reached) == ("complete", pytest.approx(value, abs=0.015))


def test_after_a_restart_nothing_goes_on_until_the_operator_continues(scenario, tmp_path):
    rig = Rig(scenario, own_folder_config(scenario, tmp_path))
    with pytest.raises(RefusedError, match="nothing to continue"):
        rig.service.keeper.continuation()
    rig.start(Plan(protocol="Rest for 2 s\nDischarge at 1C for 50 s\nRest for 2 s"), None)
    rig.run_for(45)
    rig.restart(killed=True, down_s=4)
    assert rig.world.current_a == 0
    rig.run_for(15)
    assert (rig.controller.state, rig.world.current_a) == ("interrupted", 0)
    plan = rig.service.keeper.continuation()
    assert (plan.from_step, plan.from_step_s) == (2, pytest.approx(27, abs=3))
    rig.start(plan, None)
    rig.run_for(35)
    assert rig.controller.state == "complete"
    with pytest.raises(RefusedError, match="nothing to continue"):
        rig.service.keeper.continuation()
    rig.close()


def test_without_a_contactor_only_a_watchdog_that_was_seen_to_fire_allows_a_discharge(scenario, tmp_path):
    scenario, plan = (
        replace(scenario, load_family="ea", contactor_wired=False),
        Plan(protocol="Discharge at 1C for 60 s"),
    )
    config = own_folder_config(scenario, tmp_path)
    rig = Rig(scenario, config)
    with pytest.raises(RefusedError, match="watchdog"):
        rig.start(plan)
    record_watchdog(config.service.state_dir, rig.service.instruments.load.rating.identity, fired=True)
    rig.restart()
    rig.start(plan)
    rig.run_for(12)
    assert rig.world.current_a == pytest.approx(-2.6, abs=0.02)
    rig.restart(killed=True, down_s=4)
    assert rig.world.current_a == 0
    rig.close()


@pytest.mark.parametrize("verb", ["stop", "pause", "estop"])
def test_every_stop_ends_a_discharge_even_if_the_load_is_deaf(scenario, verb):
    rig = Rig(scenario)
    rig.start(Plan(protocol="Discharge at 1C for 60 s"))
    rig.run_for(10)
    assert rig.service.status()["load"]["current_a"] == pytest.approx(2.6, abs=0.02)
    inject(rig.world, "load-silent@0", rig.world.now_s)
    rig.command(Command(verb=verb))
    rig.run_for(0.5 if verb == "estop" else 3.5)
    assert (rig.world.current_a, rig.service.status()["off_confirmed"]) == (0, False)
    assert not rig.close()


def test_a_protocol_is_checked_and_estimated_without_running(bms, tmp_path):
    assert bms("protocol", "steps.txt", "--soc", 0.5, "--json").json["expected_duration_s"] == 50
    assert "It needs a load" in bms("protocol", "capacity-test").out
    (tmp_path / "bad.txt").write_text("Rest for 1 s\nDischarge at 1C")
    for words, message in ((("bad.txt",), "bad.txt: line 2"), (("none.txt",), "expected a protocol file")):
        for command in (("protocol",), ("simulate", "--protocol"), ("ctl", "start", "--protocol")):
            done = bms(*command, *words)
            assert (done.code, message in done.err) == (2, True)


def test_health_names_the_limiting_and_the_fading_cell(bms, tmp_path):
    assert bms("health", tmp_path).code == 1
    bms("simulate", *PACK, "--max-hours", 0.001, "--out", "runs/one")
    assert "No run has measured" in bms("health", "runs").out
    with (tmp_path / "runs/one/events.jsonl").open("a") as file:
        for cycle in range(5):
            capacity_ah = [2.5, 2.6, 2.7 - 0.03 * cycle, 2.6, 2.61, 2.59]
            rest = {"capacity_sd_ah": [0.01] * 6, "resistance_ohm": [0.07] * 6, "resistance_sd_ohm": [0.004] * 6}
            print(json.dumps({"event": "measurement", "time_s": cycle, "capacity_ah": capacity_ah, **rest}), file=file)
        rough = {**rest, "capacity_ah": [2.9] + [2.6] * 5, "capacity_sd_ah": [0.4] * 6}
        print(json.dumps({"event": "measurement", **rough}), file=file)
        print(json.dumps({"event": "measurement", "capacity_ah": [2.6, None]}), file=file)
    health = bms("health", "runs", "--json", "--plot", "health.png").json
    assert (health["limiting_cell"], [row["cell"] for row in health["ageing"]]) == (1, [3])
    assert "Cell 3 is ageing faster" in bms("health", "runs/one").out
    assert (tmp_path / "health.png").read_bytes().startswith(b"\x89PNG")
