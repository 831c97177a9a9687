"""Situations that owners of other chargers and BMSs have reported, through the whole service."""

from pathlib import Path

import numpy as np
import pytest

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.errors import RefusedError
from bms.runs.reader import Run
from bms.runs.replay import replay
from bms.strategies import build_strategy
from tests.bench.rigs import daemon_rig, scenario, send

CCCV = Plan(strategy="cccv")
MATCHED = ("simulate", "--pack", "matched", "--seed", 1, "--json")


def watched(folder, soc=0.5, **options):
    """An idle daemon, and a list that its events go to."""
    rig, events = daemon_rig(folder, scenario(soc, "matched", 6, 1, **options)), []
    rig.service.keeper.listeners.append(events.append)
    return rig, events


def named(events, kind):
    return [event["name"] for event in events if event["event"] == kind]


def replays_exactly(rig, plan=CCCV):
    run = Run(Path(rig.service.keeper.last_charge["run"]))
    return replay(run, plan, build_strategy(plan, run.manifest.settings, {})).differences == []


def test_a_bad_channel_is_not_cleared(bms, tmp_path):
    orders = ("--at", "60 clear", "--at", "70 start")
    done = bms(*MATCHED, "--cells", 12, "--soc", 0.97, "--fault", "cell-jump@30:5", *orders, "--out", tmp_path / "r")
    assert [bool(command["refused"]) for command in done.json["commands"]] == [True, True]
    assert (done.json["outcome"], done.json["true_max_cell_v"] < 4.23) == ("fault", True)


def test_a_short_is_not_cleared(bms, tmp_path):
    orders = ("--at", "900 clear", "--at", "910 start")
    done = bms(*MATCHED, "--cells", 6, "--soc", 0.3, "--fault", "internal-short@60:2", *orders, "--out", tmp_path / "r")
    assert ["cell 2" in command["refused"] for command in done.json["commands"]] == [True, True]


def test_vouching_is_logged_and_outlives_a_restart(tmp_path):
    rig, events = watched(tmp_path)
    inject(rig.world, "cell-jump@0:5", rig.world.now_s)
    rig.run_for(5)
    rig.restart(killed=True)
    rig.service.keeper.listeners.append(events.append)
    with pytest.raises(RefusedError, match="`vouch 5`"):
        send(rig, "clear")
    assert [suspect["cell"] for suspect in rig.service.status()["suspects"]] == [5]
    send(rig, "vouch", cells=(5,))
    rig.restart(killed=True)
    send(rig, "clear")
    rig.start(CCCV)
    assert named(events, "vouched") == ["cell-jump"]
    assert '"vouched"' in (tmp_path / "runs/idle/events.jsonl").read_text()


def test_a_cell_that_arrives_over_its_cut_off_is_bled_down_to_the_ceiling(tmp_path):
    bench = scenario(0.9, "matched", 6, 1, bleed_ohm=33.0)
    bench.pack.initial_soc[5] = 1.045
    rig = daemon_rig(tmp_path, bench)
    send(rig, "balance", cells=(6,), duration_s=36_000)
    rig.run_for(5)
    assert rig.world.bleeding == (False,) * 5 + (True,) and rig.service.status()["interlock"] == "open"
    rig.world.cells.soc[5] = 1.0165
    while rig.controller.manual_bleed:
        rig.run_for(1)
    assert rig.world.cell_v()[5] == pytest.approx(4.215, abs=0.004) and not any(rig.world.bleeding)
    assert ([fault.name for fault in rig.controller.faults], rig.world.charge_ah) == (["overvoltage"], 0)


def test_that_bleed_waits_for_a_fresh_wire_test(tmp_path):
    bench = scenario(0.9, "matched", 6, 1)
    bench.pack.initial_soc[5] = 1.045
    rig = daemon_rig(tmp_path, bench)
    rig.world.chain.faults.open_wires[2] = 0.0
    with pytest.raises(RefusedError, match=r"wire|latched"):
        send(rig, "balance", cells=(6,))


def test_a_start_on_miswired_cells_is_refused_without_waiting_to_measure_their_noise():
    rig = Rig(scenario(0.5, "matched", 6))
    rig.world.chain.faults.zero_cells.add(2)
    with pytest.raises(RefusedError, match="cell 2"):
        rig.start(CCCV)
    assert rig.world.now_s < 10


def test_noisy_leads_complete_with_a_warning():
    summary = simulate(scenario(0.985, "matched", 6, 1, sensor_noise=8.0), Plan())
    assert (summary["outcome"], ["noise" in warning for warning in summary["warnings"]]) == ("complete", [True])


def test_a_noisy_run_replays_exactly_from_the_history_that_it_began_with(tmp_path):
    rig, _ = watched(tmp_path, 0.95, sensor_noise=8.0)
    rig.run_for(30)
    rig.start(CCCV, folder=None)
    inject(rig.world, "cell-jump@10:2", rig.world.now_s)
    rig.run_for(60)
    assert rig.controller.faults[0].name == "cell-jump" and replays_exactly(rig)


@pytest.mark.parametrize(("fault", "name"), [("disk-stall", "disk-full"), ("supply-stall", "supply-silent")])
def test_a_stall_is_held_and_told_and_the_charge_goes_on(tmp_path, fault, name):
    rig, events = watched(tmp_path)
    rig.start(CCCV, folder=None)
    inject(rig.world, f"{fault}@8", rig.world.now_s, rig)
    while not (status := rig.service.status())["hold"]:
        rig.run_for(1)
    assert (status["state"], status["hold"]["name"], status["interlock"]) == ("paused", name, "open")
    rig.run_for(25)
    assert rig.world.supply.current_a > 1 and named(events, "hold") == named(events, "hold-ended") == [name]
    assert replays_exactly(rig)


def test_a_hold_does_not_outlive_a_restart(tmp_path):
    rig, _ = watched(tmp_path)
    rig.start(CCCV)
    inject(rig.world, "supply-stall@5", rig.world.now_s)
    while not rig.controller.hold:
        rig.run_for(1)
    rig.restart()
    rig.run_for(20)
    assert (rig.controller.state, rig.world.supply.current_a) == ("interrupted", 0)


@pytest.mark.parametrize("noise", [1.0, 8.0])
def test_heat_in_an_idle_pack_is_a_fault_within_forty_seconds(tmp_path, noise):
    rig, events = watched(tmp_path, sensor_noise=noise)
    inject(rig.world, "fast-heating@0:3", rig.world.now_s)
    rig.run_for(25)
    assert named(events, "fault") == ["fast-heating"]


def test_an_idle_pack_that_sinks_under_empty_is_a_fault(tmp_path):
    rig, events = watched(tmp_path, 0.012, load_a=0.5)
    rig.run_for(130)
    assert named(events, "fault") == ["running-flat"]


def test_a_pack_that_is_changed_while_idle_is_no_fault(tmp_path):
    rig, events = watched(tmp_path)
    draw = np.random.default_rng(1)
    for soc in (0.95, 0.05, 0.6, 0.6, 0.2):
        rig.world.cells.soc[:] = soc + draw.normal(0, 0.015, 6)
        rig.world.cells.refresh()
        rig.run_for(20)
    rig.start(CCCV)
    assert named(events, "fault") == []


def test_a_cold_pack_that_warms_unevenly_is_no_fault(tmp_path):
    rig, events = watched(tmp_path, 0.2, pack_temp_c=5.0, ambient_c=22.0)
    rig.start(CCCV)
    # The two end cells take up the room's heat four times as fast as the rest.
    for _ in range(50):
        rig.world.extra_heat_w[:2] = 3 * 0.0215 * (22.0 - rig.world.cells.temp_c[:2])
        rig.run_for(10)
    assert np.ptp(rig.world.cells.temp_c) > 5 and (rig.controller.state, named(events, "fault")) == ("charging", [])
