"""The whole service on virtual time."""

import errno
import json
import math
import os
from dataclasses import replace
from pathlib import Path

import pytest

from bms.bench.configured import own_folder_config
from bms.bench.rig import Rig
from bms.control.commands import Command, Plan
from bms.control.readings import Finding
from bms.errors import RefusedError
from bms.runs.reader import Run
from bms.runs.replay import replay
from bms.service.requests import Request, prepare
from bms.service.saved_state import load_state
from bms.strategies import build_strategy
from models.cell import FittedRange
from tests.bench.rigs import daemon_rig, scenario, send

CCCV = Plan(strategy="cccv")


@pytest.fixture
def rig(tmp_path):
    return daemon_rig(tmp_path)


@pytest.fixture
def charging(rig):
    rig.start(CCCV, folder=None)
    rig.run_for(8)
    assert rig.world.supply.current_a == pytest.approx(1.3, abs=0.01)
    return rig


def run_of(rig):
    return Run(Path(rig.service.keeper.last_charge["run"]))


def is_off(rig):
    return rig.world.supply.current_a == 0 and not any(rig.world.bleeding)


def test_it_idles_until_told_to_start(rig):
    rig.run_for(120)
    status = rig.service.status()
    assert (status["state"], status["problems"], status["interlock"]) == ("idle", [], "open")
    assert rig.world.charge_ah == 0


@pytest.mark.parametrize("instrument", ["bridge", "supply"])
def test_an_instrument_that_is_away_while_idle_blocks_a_start_and_is_picked_up_again(rig, instrument):
    getattr(rig.world, instrument).plugged = False
    rig.run_for(15)
    reading = rig.service.status()["scan" if instrument == "bridge" else "supply"]
    assert reading["stale"]
    assert reading["age_s"] > 10
    assert reading.get("cell_v") is reading.get("current_a") is None
    with pytest.raises(RefusedError, match="unplugged"):
        rig.start(CCCV)
    getattr(rig.world, instrument).plugged = True
    rig.run_for(8)
    rig.start(CCCV)
    rig.run_for(8)
    assert rig.world.supply.current_a > 1


def test_the_first_bytes_to_the_supply_are_stop(tmp_path):
    rig = daemon_rig(tmp_path)
    rig.world.supply.plugged = False
    rig.run_for(5)
    heard, receive = [], rig.world.supply.receive
    rig.world.supply.receive = lambda data, now_s: heard.append(data) or receive(data, now_s)
    rig.world.supply.plugged = True
    rig.run_for(3)
    assert heard[0].strip() == b"OUTP:STOP"


def test_a_charge_outside_the_fitted_ranges_draws_a_warning(cell, tmp_path):
    fitted = cell.model_copy(update={"fitted": FittedRange(soc=(0, 1), current_a=(-3, 3), temp_c=(38, 42))})
    rig = daemon_rig(tmp_path, replace(scenario(), cell=fitted))
    rig.start(CCCV)
    assert ["38 to 42" in warning for warning in rig.service.status()["warnings"]] == [True]


def test_pause_and_resume(charging):
    send(charging, "pause")
    charging.run_for(2)
    assert is_off(charging)
    assert charging.service.status()["off_confirmed"]
    send(charging, "resume")
    charging.run_for(6)
    assert charging.world.supply.current_a > 1


def test_a_resume_hard_on_a_pause_is_no_fault(charging):
    charging.service.submit(Request(Command(verb="pause")))
    send(charging, "resume")
    charging.run_for(8)
    assert (charging.controller.state, charging.controller.faults) == ("charging", [])
    assert charging.world.supply.current_a > 1


def test_overrides_take_effect_and_expire_into_a_pause(charging):
    send(charging, "set-current", current_a=0.4)
    send(charging, "balance", cells=(2, 24))
    charging.run_for(590)
    assert charging.world.supply.current_a == pytest.approx(0.4, abs=0.01)
    assert [number + 1 for number, on in enumerate(charging.world.bleeding) if on] == [2, 24]
    assert charging.service.status()["limit"] == "manual"
    charging.run_for(12)
    assert charging.controller.state == "paused"
    assert is_off(charging)


def test_auto_hands_back_to_the_strategy(charging):
    send(charging, "set-current", current_a=0.4, duration_s=20)
    send(charging, "auto")
    charging.run_for(30)
    assert charging.world.supply.current_a == pytest.approx(1.3, abs=0.01)


def test_a_manual_current_passes_through_the_governor(tmp_path):
    rig = daemon_rig(tmp_path, scenario(0.97))
    rig.start(CCCV)
    send(rig, "set-current", current_a=2.6)
    rig.run_for(60)
    assert rig.service.status()["limit"] == "ceiling"
    assert rig.world.max_cell_v < 4.22


def test_cells_can_be_bled_with_no_charge(rig):
    send(rig, "balance", cells=(5,), duration_s=30)
    rig.run_for(20)
    assert rig.world.bleeding[4]
    rig.run_for(15)
    assert (rig.controller.state, is_off(rig)) == ("idle", True)


def test_nothing_sent_before_a_stop_takes_effect_after_it(rig):
    start = Request(CCCV)
    start.prepared.set_result(prepare(CCCV, rig.service.settings, None, None))
    rig.service.submit(start)
    send(rig, "stop")
    rig.run_for(12)
    assert "overtaken by stop" in str(start.done.exception())
    assert rig.world.charge_ah == 0


def test_a_strategy_whose_files_never_come_is_refused_and_scans_go_on(rig):
    start = Request(CCCV, made_s=math.inf)
    rig.service.submit(start)
    rig.run_for(60)
    assert not start.done.done(), "simulated time must not hurry a real disk"
    start.made_s = -math.inf
    rig.run_for(2)
    assert "in time" in str(start.done.exception())
    assert not rig.service.status()["scan"]["stale"]


def test_clearing_is_refused_while_the_cause_remains(charging):
    charging.world.cells.temp_c[:2] = charging.world.cells.ambient_c[:2] = 50
    charging.run_for(3)
    with pytest.raises(RefusedError, match="cause remains: sensor 1"):
        send(charging, "clear")
    charging.world.cells.temp_c[:2] = charging.world.cells.ambient_c[:2] = 25
    send(charging, "clear")
    charging.run_for(10)
    assert (charging.controller.state, is_off(charging)) == ("idle", True)


def test_clear_also_clears_the_supplys_own_alarm(charging):
    charging.world.supply.trip("overtemperature")
    charging.run_for(3)
    assert charging.controller.faults[0].name == "supply-trip"
    send(charging, "clear")
    charging.start(CCCV)
    charging.run_for(8)
    assert charging.world.supply.current_a > 1


def test_a_latched_fault_and_the_count_survive_a_power_cut(charging, tmp_path):
    charging.run_for(100)
    send(charging, "estop")
    counted = charging.service.status()["soc"]
    saved, _ = load_state(tmp_path / "state/state.json", "simulated")
    assert sum(saved.soc) / len(saved.soc) == pytest.approx(counted, abs=0.0002)
    again = daemon_rig(tmp_path)
    assert [fault["name"] for fault in again.service.status()["faults"]] == ["emergency-stop"]
    # The second rig has a new pack, at half charge, and where the curve has a slope its voltage tells that.
    assert again.service.status()["soc"] == pytest.approx(0.5, abs=0.002)
    assert counted > 0.51
    with pytest.raises(RefusedError, match="latched"):
        again.start(CCCV)


def test_a_saved_count_gives_way_to_a_pack_that_is_plainly_elsewhere(rig, tmp_path):
    rig.close()
    assert daemon_rig(tmp_path, scenario(0.9)).service.status()["soc"] == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("orderly", [True, False])
def test_an_interrupted_charge_is_recorded_and_waits(charging, tmp_path, orderly):
    if orderly:
        assert charging.close()
        assert is_off(charging)
    daemon_rig(tmp_path).close()
    again = daemon_rig(tmp_path)
    again.run_for(30)
    assert (again.controller.state, again.world.charge_ah) == ("interrupted", 0)
    assert run_of(again).summary()["outcome"] == "interrupted"
    assert [event["outcome"] for event in run_of(again).events() if event["event"] == "end"] == ["interrupted"]


@pytest.mark.parametrize("content", [b"", b'{"format": "bench-bms-st', b"[]", b"\0" * 300, b'{"pack": "simulated"}'])
def test_a_damaged_state_is_kept_aside_and_is_a_fault(tmp_path, content):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.json").write_bytes(content)
    daemon_rig(tmp_path).close()
    again = daemon_rig(tmp_path)
    assert [fault.name for fault in again.controller.faults] == ["state-damaged"]
    assert (tmp_path / "state/state.json.damaged-1").read_bytes() == content
    send(again, "clear")
    assert again.controller.state == "idle"


@pytest.mark.parametrize(("code", "words"), [(errno.ENOSPC, "No space"), (errno.EROFS, "Read-only")])
def test_a_bad_disk_holds_the_charge_and_loses_nothing(charging, code, words):
    charging.disk.error = OSError(code, words)
    charging.run_for(30)
    assert (charging.controller.state, is_off(charging)) == ("paused", True)
    assert words in charging.service.status()["reason"]
    with pytest.raises(RefusedError, match=words):
        send(charging, "resume")
    charging.disk.error = None
    charging.run_for(6)
    assert charging.controller.state == "charging"
    charging.close()
    times_s = [row.time_s for row in run_of(charging).rows()]
    assert times_s == list(range(len(times_s)))
    assert len(times_s) > 40


def test_a_stalled_disk_holds_the_charge_and_protection_goes_on(charging):
    charging.disk.append = lambda *_: charging.runtime.sleep(1e6)
    charging.run_for(9)
    assert (charging.controller.state, is_off(charging)) == ("paused", True)
    assert "has not answered" in charging.controller.reason
    charging.world.cells.temp_c[:] = 60
    charging.run_for(2)
    assert charging.controller.faults[0].name == "overtemperature"


def test_an_exception_in_the_loop_stops_the_charge_and_starves_the_watchdog(charging):
    charging.service.keeper.scan = lambda: 1 / 0
    assert [charging.service.cycle() for _ in range(3)] == [False] * 3
    assert (charging.controller.faults[0].name, is_off(charging)) == ("control-exception", True)


def test_the_idle_log_is_thinned_and_rotated_and_runs_are_kept(charging, tmp_path, monkeypatch):
    monkeypatch.setattr("bms.runs.recorder.IDLE_FILE_BYTES", 1200)
    send(charging, "stop")
    charging.run_for(700)
    files = sorted((tmp_path / "runs/idle").glob("scans*"))
    rows = files[1].read_text().splitlines()
    assert [file.suffix for file in files] == [".csv", ".1", ".2", ".3"]
    assert rows[0].startswith("time_s,")
    assert float(rows[2].split(",")[0]) - float(rows[1].split(",")[0]) == pytest.approx(60, abs=0.5)
    assert run_of(charging).summary()["outcome"] == "stopped"


def test_a_run_with_every_kind_of_command_replays_exactly(charging):
    orders = [
        ("set-current", {"current_a": 0.3, "duration_s": 9}),
        ("resume", {}),
        ("balance", {"cells": (1, 7)}),
        ("auto", {}),
        ("pause", {}),
        ("set-current", {"current_a": 2.0}),
        ("estop", {}),
    ]
    for verb, arguments in orders:
        send(charging, verb, **arguments)
        charging.run_for(12)
    run = run_of(charging)
    result = replay(run, CCCV, build_strategy(CCCV, run.manifest.settings, {}))
    assert (result.differences, result.steps > 80) == ([], True)
    events = list(run.events())
    assert [event["verb"] for event in events if event["event"] == "command"] == ["start", *(v for v, _ in orders)]
    assert "MEAS:CURR?" in json.dumps(next(event for event in events if event["event"] == "wire"))


def test_a_fault_is_saved_while_the_runs_disk_hangs(charging, tmp_path):
    messages = []
    charging.service.keeper.listeners.append(lambda event: messages.append(event.get("message", "")))
    charging.disk.append = lambda *_: charging.runtime.sleep(1e6)
    charging.run_for(3)
    send(charging, "estop")
    charging.close()
    assert [fault.name for fault in daemon_rig(tmp_path).controller.faults] == ["emergency-stop"]
    assert messages[-1].startswith("the end of the log may be lost: the disk")


def test_a_fault_is_saved_on_a_full_disk(charging, tmp_path):
    charging.disk.error = OSError(errno.ENOSPC, "No space")
    charging.run_for(3)
    send(charging, "estop")
    assert [fault.name for fault in daemon_rig(tmp_path).controller.faults] == ["emergency-stop"]


@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir])
def test_a_state_that_is_no_file_is_moved_out_of_the_way(tmp_path, make):
    (tmp_path / "state").mkdir()
    make(tmp_path / "state/state.json")
    assert load_state(tmp_path / "state/state.json", "pack")[1].name == "state-damaged"
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["state.json.damaged-1"]


def test_a_garbled_letter_spoils_neither_the_state_nor_the_run(rig, tmp_path):
    rig.start(Plan(strategy="cccv", note="25\ufffdC"), folder=None)
    rig.controller.trip(Finding("supply-unsuitable", "it said \ufffd"))
    rig.close()
    assert [fault.message for fault in daemon_rig(tmp_path).controller.faults] == ["it said \ufffd"]
    assert run_of(rig).manifest.plan.note == "25\ufffdC"
    assert run_of(rig).summary()["reason"].endswith("\ufffd")


def test_a_bug_in_the_bridge_driver_still_ends_with_stop_and_a_saved_fault(charging, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("firmware_bridge.client.Bridge.status", lambda _: 1 / 0)
        patch.setattr("firmware_bridge.client.Bridge.open_interlock", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            charging.service.run()
    assert not charging.world.supply.output_on
    assert [fault.name for fault in daemon_rig(tmp_path).controller.faults] == ["control-exception"]


def test_commands_keep_their_place_after_scans_were_dropped(charging, monkeypatch):
    monkeypatch.setattr("bms.runs.spool.MAX_BACKLOG_BYTES", 10_000)
    charging.disk.error = OSError(errno.ENOSPC, "No space")
    charging.run_for(3)
    send(charging, "pause")
    charging.run_for(37)
    charging.disk.error = None
    charging.run_for(10)  # until the dropped scans have left the strategy's filter
    send(charging, "resume")
    charging.run_for(30)
    run = run_of(charging)
    assert charging.service.status()["counters"]["log_lines_dropped"] > 10
    assert replay(run, CCCV, build_strategy(CCCV, run.manifest.settings, {})).differences == []


def test_the_log_on_disk_is_never_two_seconds_behind(charging):
    for _ in range(12):
        charging.run_for(1)
        assert run_of(charging).series().time_s[-1] >= charging.service.status()["charge"]["duration_s"] - 1


@pytest.mark.parametrize("after_s", [3.05, 3.5, 5.1])
def test_an_estop_that_the_supply_does_not_hear_opens_the_interlock_in_mid_scan(tmp_path, after_s):
    rig, currents_a = daemon_rig(tmp_path, scenario(cells=168)), []
    rig.start(CCCV, folder=None)

    def operator():
        rig.runtime.sleep(after_s)
        rig.world.supply.silent = True
        for step in range(30):
            rig.world.catch_up(rig.runtime.now_s())
            currents_a.append(rig.world.supply.current_a)
            if step == 0:
                rig.service.submit(Request(Command(verb="estop")))
            rig.runtime.sleep(0.1)

    rig.runtime.spawn("operator", operator)
    rig.run_for(10)
    assert (currents_a[0] > 0.5, currents_a[1:]) == (True, [0] * 29)
    assert {fault.name for fault in rig.controller.faults[1:]} <= {"supply-silent"}
    assert rig.controller.faults[0].name == "emergency-stop"
    run = run_of(rig)
    assert replay(run, CCCV, build_strategy(CCCV, run.manifest.settings, {})).differences == []


def test_the_opening_stop_does_not_wait_for_the_saved_state(tmp_path, monkeypatch):
    bench, stopped = scenario(), []
    rig = Rig.__new__(Rig)  # so that the slow disk can reach its clock and its supply

    def slow_disk(path, pack):
        rig.runtime.sleep(1)
        stopped.append(rig.world.supply.last_stop_s is not None)
        return load_state(path, pack)

    monkeypatch.setattr("bms.service.run_keeper.load_state", slow_disk)
    rig.__init__(bench, own_folder_config(bench, tmp_path))
    assert stopped == [True]


@pytest.mark.parametrize(
    ("verb", "arguments"),
    [("pause", {}), ("resume", {}), ("set-current", {"current_a": 1}), ("balance", {"cells": [1]})],
)
def test_a_refusal_names_the_latched_fault(rig, verb, arguments):
    send(rig, "estop")
    with pytest.raises(RefusedError, match=r"latched.*\(emergency-stop: an operator"):
        send(rig, verb, **arguments)
