"""What the service does when it cannot be sure: of a stop, of what an operator has seen, or of the disk."""

import os
from pathlib import Path

import pytest

from bms.bench.faults import inject
from bms.bench.rig import NOWHERE, Rig
from bms.control.commands import Command, Plan
from bms.errors import RefusedError
from bms.runs.reader import Run
from bms.runs.replay import replay
from bms.service.requests import Request
from bms.strategies import build_strategy
from drivers.emulators.supply import SupplyQuirks
from tests.bench.rigs import daemon_rig, scenario, send

CCCV = Plan(strategy="cccv")


def names(rig):
    return [fault.name for fault in rig.controller.faults]


def charging(folder, plan=CCCV, **options):
    rig = daemon_rig(folder, scenario(**options))
    rig.start(plan, folder=None)
    rig.run_for(8)
    return rig


@pytest.mark.parametrize("wired", [False, True])
@pytest.mark.parametrize("ending", ["stop", "pause", "time limit"])
def test_a_stop_that_the_supply_never_heard_is_a_fault_unless_the_interlock_covers_it(tmp_path, ending, wired):
    plan = Plan(strategy="cccv", max_hours=8.5 / 3600) if ending == "time limit" else CCCV
    rig = charging(tmp_path, plan, interlock_wired=wired)
    rig.world.supply.silent = True
    if ending != "time limit":
        send(rig, ending)
    rig.run_for(10)
    assert (rig.world.supply.current_a > 1, "stop-unconfirmed" in names(rig)) == (not wired, not wired)
    run = Run(Path(rig.service.keeper.last_charge["run"]))
    assert replay(run, plan, build_strategy(plan, run.manifest.settings, {})).differences == []
    if not wired:
        with pytest.raises(RefusedError, match="cause remains"):
            send(rig, "clear")
    rig.world.supply.silent = False
    rig.run_for(10)
    send(rig, "clear")
    assert (names(rig), rig.world.supply.current_a) == ([], 0)


def test_so_is_one_at_shutdown(tmp_path):
    rig = charging(tmp_path, interlock_wired=False)
    rig.world.supply.silent = True
    assert not rig.close()
    assert names(daemon_rig(tmp_path)) == ["stop-unconfirmed"]


@pytest.mark.parametrize("silent", [False, True])
def test_so_is_a_silent_supply_after_the_daemon_died_in_mid_charge(tmp_path, silent):
    charging(tmp_path, interlock_wired=False)
    again = daemon_rig(tmp_path, scenario(interlock_wired=False), settle_s=0)
    again.world.supply.silent = silent
    again.run_for(15)
    assert ("stop-unconfirmed" in names(again)) == silent


def test_clear_does_not_wipe_a_fault_that_latched_after_it_was_sent(tmp_path):
    rig, clear = daemon_rig(tmp_path), Request(Command(verb="clear"))
    send(rig, "estop")
    rig.service.submit(clear)
    rig.world.cells.temp_c[:2] = 50
    rig.run_for(1)
    rig.world.cells.temp_c[:2] = 25
    rig.run_for(9)
    assert "overtemperature latched meanwhile" in str(clear.done.exception())
    send(rig, "clear")
    assert names(rig) == []


@pytest.mark.parametrize("after_s", [2.0, 2.3, 2.6, 2.9])
def test_a_pause_while_a_slow_supply_is_starting_is_no_fault(tmp_path, after_s):
    rig = daemon_rig(tmp_path, scenario(supply_quirks=SupplyQuirks(reply_delay_s=0.04)))
    rig.run_for(5)
    rig.start(CCCV)
    rig.runtime.spawn(
        "operator", lambda: (rig.runtime.sleep(after_s), rig.service.submit(Request(Command(verb="pause"))))
    )
    rig.run_for(8)
    assert (rig.controller.state, names(rig)) == ("paused", [])


@pytest.mark.parametrize("closing", [False, True])
def test_the_last_lines_of_a_run_are_forced_to_the_disk(tmp_path, monkeypatch, closing):
    synced = {}
    monkeypatch.setattr(
        "bms.runs.spool.os.fsync", lambda fd: synced.update({os.fstat(fd).st_ino: os.fstat(fd).st_size})
    )
    monkeypatch.setattr("bms.runs.spool._SYNC_S", 1e9)
    rig = charging(tmp_path)
    rig.service.keeper.spool.replace(Path(os.devnull, "unwritable"), b"")
    send(rig, "estop")
    rig.run_for(10)
    if closing:
        rig.close()
    else:
        monkeypatch.setattr("bms.runs.spool._SYNC_S", 0)
        rig.run_for(2)
    for name in ("events.jsonl", "scans.csv"):
        file = Path(rig.service.keeper.last_charge["run"], name).stat()
        assert synced[file.st_ino] == file.st_size


def test_a_broken_sense_wire_does_not_spoil_the_count(tmp_path):
    rig = charging(tmp_path)
    counted = rig.service.status()["soc"]
    inject(rig.world, "open-wire@0:7", rig.runtime.now_s())
    rig.run_for(15)
    assert (names(rig)[0], rig.service.status()["soc"]) == ("open-wire", pytest.approx(counted, abs=0.0005))


def test_a_clear_that_has_expired_leaves_the_supplys_alarm(tmp_path):
    rig, clear = charging(tmp_path), Request(Command(verb="clear"), expires_unix_s=1)
    rig.world.supply.trip("overtemperature")
    rig.run_for(3)
    rig.service.submit(clear)
    rig.run_for(12)
    assert "expired" in str(clear.done.exception())
    assert [finding.name for finding in rig.controller.present] == ["supply-trip"]


def test_a_run_that_is_not_kept_never_touches_the_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bms.runs.spool._SYNC_S", 0)
    NOWHERE.touch()
    rig = Rig(scenario())
    rig.start(CCCV)
    rig.run_for(5)
    assert rig.controller.state == "charging"


@pytest.mark.parametrize("answers", [True, False])
def test_safe_off_asks_again_a_daemon_that_was_busy_and_holds_the_bridge(bms, tmp_path, monkeypatch, answers):
    config, replies = tmp_path / "bench.toml", [answers, False]
    config.write_text(f'[supply]\nresource = "ASRL{tmp_path}/none::INSTR"\n')
    monkeypatch.setattr("bms.cli.safe_off._stopped_by_daemon", lambda *_, **__: replies.pop())
    monkeypatch.setattr("bms.service.safe_off.safe_off", lambda _: ("", "another program is using it"))
    assert bms("safe-off", "--config", config, "--json").json["bleed_off"] == answers
