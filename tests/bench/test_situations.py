import json
from pathlib import Path

import numpy as np
import pytest

from bms.bench.rig import Rig
from bms.bench.world import World
from bms.control.commands import Plan
from bms.control.states import State
from bms.runs.reader import Run
from tests.bench.rigs import daemon_rig, scenario, send

CONFIG = """
interlock = "absent"
[pack]
name = "mine"
cells = 7
bleed_ohm = 100
[bridge]
port = "no-such-port"
[supply]
resource = "ASRL/dev/no-such-port::INSTR"
model = "SL60-25"
[limits]
max_current_a = 0.7
max_hours = 0.01
[charge]
strategy = "multistage"
[service]
fault_hook = ["touch", "hooked"]
"""


@pytest.fixture
def simulated(bms, tmp_path):
    def run(*arguments):
        return bms("simulate", "--cells", 6, "--soc", 0.5, "--out", tmp_path / "run", "--json", *arguments)

    return run


def test_a_rehearsal_is_of_the_configured_bench_and_touches_nothing_of_it(bms, tmp_path):
    (bench := tmp_path / "bench").mkdir()
    (bench / "bench.toml").write_text(CONFIG)
    done = bms("simulate", "--config", bench / "bench.toml", "--soc", 0.5, "--out", tmp_path / "run", "--json").json
    settings = Run(tmp_path / "run").manifest.settings
    assert (done["outcome"], done["strategy"], len(done["true_capacity_ah"])) == ("timeout", "multistage", 7)
    assert (settings.bleed_ohm, settings.interlock_wired, settings.max_current_a) == (100, False, 0.7)
    assert "SL60-25" in Run(tmp_path / "run").manifest.model_dump_json()
    assert [path.name for path in bench.iterdir()] == ["bench.toml"]


def test_a_configured_supply_that_is_too_small_is_not_swapped(bms, tmp_path):
    (tmp_path / "bench.toml").write_text(CONFIG.replace("SL60-25", "SL20-75"))
    done = bms("simulate", "--config", tmp_path / "bench.toml", "--out", tmp_path / "run", "--json")
    assert (done.code, done.json["outcome"]) == (1, "refused")
    assert "SL20-75" in done.err


def test_a_larger_supply_is_named():
    assert scenario().warnings() == []
    assert "SL800" in scenario(cells=168).warnings()[0]


def test_a_cold_pack_drifts_to_the_room(cell):
    world = World(scenario(cells=6, pack_temp_c=8, ambient_c=22))
    world.catch_up(100)
    world.settle()
    kept = np.exp(-100 * cell.cooling_w_per_k / cell.heat_capacity_j_per_k)
    assert world.cells.temp_c == pytest.approx(22 - 14 * kept)


def test_a_pack_off_a_load_sags_as_if_it_had_been_discharged(cell):
    bench = scenario(cells=6, after_discharge_c_rate=2)
    cells, discharged = World(bench).cells, bench.pack.build(cell)
    discharged.capacity_ah *= 1e9
    discharged.cooling_w_per_k *= 1e9
    discharged.step(-5.2, 1e5)
    assert cells.soc == pytest.approx(bench.pack.initial_soc)
    assert cells.emf_v == pytest.approx(discharged.emf_v, abs=1e-4)
    assert (cells.emf_v < cells.ocv_v - 0.1).all()


def test_a_load_takes_its_share_of_the_supplys_current(simulated):
    done = simulated("--strategy", "cccv", "--load-a", 0.3, "--max-hours", 0.02).json
    assert done["charge_ah"] - done["true_charge_ah"] == pytest.approx(0.3 * (72 + 5) / 3600, rel=0.1)
    assert done["true_min_soc"] < done["true_mean_soc"] < done["true_max_soc"]
    assert 3.5 < done["true_min_cell_v"] < done["true_max_cell_v"]


def test_the_bleed_resistor_sets_the_true_bleed(tmp_path):
    rig = daemon_rig(tmp_path, scenario(cells=6, bleed_ohm=33))
    before = rig.world.cells.soc.copy()
    send(rig, "balance", cells=(2,))
    rig.run_for(60)
    bled_a = (before - rig.world.cells.soc)[1] * 2.6 * 60
    assert bled_a == pytest.approx(rig.world.cell_v()[1] / 33, rel=0.2)
    rig.close()


def test_noise_grows_on_voltages_and_temperatures():
    def noise(multiple):
        rig, scans = Rig(scenario(cells=12, sensor_noise=multiple)), []
        rig.run_for(3)
        for _ in range(40):
            rig.service.cycle()
            scans.append(rig.controller.reading.scan)
        rig.close()
        return np.array([np.std([getattr(s, key) for s in scans], axis=0).mean() for key in ("cell_v", "temp_c")])

    assert noise(8) / noise(2) == pytest.approx([4, 4], rel=0.25)


def test_the_daemon_starts_from_the_saved_state_of_charge():
    rig = Rig(scenario(cells=6, saved_soc=0.52))
    state = rig.service.config.service.state_dir / "state.json"
    assert json.loads(state.read_text())["soc"] == [0.52] * 6
    rig.run_for(7)
    assert not rig.controller.faults
    rig.close()
    assert not state.exists()


def test_commands_are_given_on_time_and_the_last_run_is_reported(simulated):
    at = ["50 start --strategy cccv --max-hours 0.01", "10 pause", "20 resume", "25 start", "30 status", "40 stop"]
    done = simulated(*(word for text in at for word in ("--at", text))).json
    assert [given["verb"] for given in done["commands"]] == ["pause", "resume", "start", "status", "stop", "start"]
    assert [bool(given["refused"]) for given in done["commands"]] == [False, False, True, False, False, False]
    assert done["commands"][3]["status"]["state"] == "charging"
    assert (done["outcome"], done["strategy"]) == ("timeout", "cccv")
    assert done["true_charge_ah"] == pytest.approx(done["charge_ah"], rel=0.1)
    assert Run(Path(done["run"])).manifest.plan.strategy == "cccv"
    assert json.loads((Path(done["run"]).parent / "summary.json").read_text())["duration_s"] == pytest.approx(40, abs=1)


def test_a_pause_that_nobody_will_resume_ends_the_simulation(simulated):
    done = simulated("--at", "5 pause").json
    assert (done["outcome"], done["duration_s"] < 10) == ("stopped", True)


def test_a_manual_bleed_is_waited_for(simulated, tmp_path):
    short, long = (
        simulated("--at", "1 stop", "--at", f"9 balance 1-6 --minutes {minutes}", "--out", folder).json
        for minutes, folder in ((0.1, tmp_path / "a"), (2, tmp_path / "b"))
    )
    assert short["true_mean_soc"] - long["true_mean_soc"] == pytest.approx(3.7 / 330 * 114 / 3600 / 2.6, rel=0.25)


@pytest.mark.parametrize("commands", [(), ("--at", "10 start")])
def test_the_outcome_is_refused_if_no_run_starts(simulated, tmp_path, commands):
    done = simulated("--ambient", 50, *commands)
    assert (done.code, done.json["outcome"], done.json["run"]) == (1, "refused", None)
    assert "45 °C" in done.err
    assert [bool(given["refused"]) for given in done.json["commands"]] == [True] * (len(commands) // 2)
    assert not (tmp_path / "run").exists()


def test_a_refused_start_can_be_given_again(simulated, tmp_path):
    done = simulated(
        "--pack-temp", -1, "--ambient", 44, "--at", "300 clear", "--at", "305 start --max-hours 0.002"
    ).json
    assert (done["outcome"], done["run"]) == ("timeout", str(tmp_path / "run"))


@pytest.mark.parametrize("killed", [False, True])
def test_a_daemon_restarts_on_the_same_world_and_does_not_go_on(tmp_path, killed):
    rig = daemon_rig(tmp_path, scenario(cells=6))
    rig.start(Plan(strategy="cccv"))
    rig.run_for(10)
    world = rig.world
    assert world.supply.current_a > 1
    rig.restart(killed=killed, down_s=0.1)
    assert world.supply.output_on == killed
    rig.run_for(10)
    assert (rig.world, rig.controller.state, world.supply.current_a) == (world, State.INTERRUPTED, 0)
    rig.close()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        *((["--at", text], "SECONDS VERB") for text in ("pause", "-1 pause", "nan stop", "1e9 stop", "5", '5 "stop')),
        (["--at", "5 halt"], "halt"),
        (["--at", "5 balance"], "--at '5 balance'"),
        (["--at", "5 pause --help"], "--at '5 pause"),
        (["--at", "5 set-current -1"], "current_a"),
        (["--saved-soc", "50"], "--saved-soc"),
        (["--load-a", "-1"], "--load-a"),
        (["--pack-temp", "nan"], "--pack-temp"),
        (["--bleed-ohm", "0"], "--bleed-ohm"),
        (["--sensor-noise", "8", "--ideal-sensors"], "expected one of"),
        (["--config", "nowhere.toml"], "nowhere.toml"),
    ],
)
def test_a_bad_situation_is_explained(simulated, arguments, words):
    done = simulated(*arguments)
    assert (done.code, words in done.err) == (2, True)
