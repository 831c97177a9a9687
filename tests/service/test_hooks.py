"""The hooks, the alert for a dead daemon, and the lock on sleep. Every hook here only writes to a test's own folder."""

import json
import os
import signal

import pytest

from bms.errors import RefusedError
from bms.service.exit_alert import alert_if_died
from bms.service.hook import Hook, Hooks
from bms.service.sleep import SleepInhibitor
from tests.service.processes import Bench, wait_for

FAULT = {"event": "fault", "clock_s": 1.0, "name": "cold", "message": "it is $(cold)\0", "cell": None}
NOTE = ["sh", "-c", 'echo "$BMS_EVENT $BMS_NAME" >> "$0"']


def make_hooks(folder, command, events=("fault",), timeout_s=60):
    posts = []
    hook = Hook("fault hook", [str(word) for word in command], events, timeout_s, folder)
    return Hooks([hook], {"pack": "p", "bench": "b"}, lambda event, message: posts.append((event, message))), posts


@pytest.mark.parametrize(
    ("command", "timeout_s", "outcome"),
    [
        (["sh", "-c", 'grep -q \'"name": "cold"\' && test "$BMS_FAULT$BMS_MESSAGE" = \'coldit is $(cold) \''], 60, ""),
        (["sh", "-c", "echo one; echo no route >&2; exit 3"], 60, "exited with 3: no route"),
        (["sleep", "600"], 0.2, "was killed after 0.2 s"),
        (["no-such-pager; true"], 60, "could not be run"),
        (["nul\0"], 60, "could not be run"),
    ],
)
def test_a_hook_reports_how_it_went(tmp_path, command, timeout_s, outcome):
    hooks, posts = make_hooks(tmp_path, command, timeout_s=timeout_s)
    hooks({"event": "state"})
    hooks(FAULT)
    hooks.close(60)
    assert [(event, outcome in message) for event, message in posts] == [("error" if outcome else "hook", True)]
    assert (hooks.last_failure and hooks.last_failure["message"]) == (posts[0][1] if outcome else None)


def test_a_failure_outlives_the_daemon_until_a_test_alert_passes(tmp_path):
    command = ["test", "-e", tmp_path / "mended"]
    first, _ = make_hooks(tmp_path, command)
    with pytest.raises(RefusedError, match="the fault hook for test exited with 1"):
        first.test()
    first.close(0)
    second, _ = make_hooks(tmp_path, command)
    assert "exited with 1" in wait_for(lambda: second.last_failure)["message"]
    (tmp_path / "mended").touch()
    second.test()
    second.close(0)
    assert (second.last_failure, [path.name for path in tmp_path.iterdir()]) == (None, ["mended"])


def test_a_warning_that_comes_and_goes_is_sent_once_in_ten_minutes(tmp_path):
    hooks, _ = make_hooks(tmp_path, [*NOTE, tmp_path / "sent"], ["warning"])
    for clock_s, name in ((0, "noise"), (5, "load"), (300, "noise"), (599, "noise"), (601, "noise")):
        hooks({"event": "warning", "clock_s": clock_s, "name": name, "message": f"at {clock_s}"})
    hooks.close(60)
    assert sorted((tmp_path / "sent").read_text().split()[1::2]) == ["load", "noise", "noise"]


def test_hooks_that_hang_never_crowd_out_a_fault(tmp_path):
    wait = f'until test -e "$0.go"; do sleep 0.2; done; {NOTE[2]}'
    hooks, _ = make_hooks(tmp_path, ["sh", "-c", wait, tmp_path / "sent"], ["hold", "fault"])
    for event in [FAULT | {"event": "hold"}] * 17 + [FAULT]:
        hooks(event)
    (tmp_path / "sent.go").touch()
    hooks.close(60)
    assert sorted((tmp_path / "sent").read_text().split()[::2]) == ["fault"] + ["hold"] * 16
    assert "was not run" in hooks.last_failure["message"]


def test_a_daemon_stops_without_its_hanging_hook_which_still_delivers(tmp_path, bms):
    with Bench(tmp_path) as bench:
        bench.emulate("--soc", "0.5", "--cells", "6")
        hang = ["sh", "-c", f'until test -e "$0.go" -o $BMS_FAULT = test; do sleep 0.1; done; {NOTE[2]}']
        with bench.config.open("a") as file:
            file.write(f"fault_hook = {json.dumps([*hang, str(tmp_path / 'faults')])}\nfault_hook_timeout_s = 90\n")
            file.write(f"event_hook = {json.dumps([*NOTE, str(tmp_path / 'events')])}\n")
        bench.run()
        done = bms("ctl", "test-alert", "--config", bench.config)
        assert (done.code, f"Bench    {bench.config} (real instruments)" in done.out) == (0, True)
        bench.ask("start")
        wait_for(lambda: any("cannot be kept awake" in warning for warning in bench.ask("status")["warnings"]))
        bench.ask("estop")
        bench.daemon.send_signal(signal.SIGTERM)
        assert bench.daemon.wait(60) == 0
        assert (tmp_path / "faults").read_text() == "test test\n"
        (tmp_path / "faults.go").touch()
        wait_for(lambda: (tmp_path / "faults").read_text() == "test test\nfault emergency-stop\n")
        told = {"test test", "warning may-sleep", "fault emergency-stop", "end fault"}
        wait_for(lambda: told <= set((tmp_path / "events").read_text().splitlines()))


@pytest.mark.parametrize("broken", ["", "[limits]\ncutoff_v = 4,2\n"])
def test_a_daemon_that_keeps_dying_is_reported_three_times(tmp_path, monkeypatch, capsys, broken):
    config, launched = tmp_path / "bench.toml", []
    config.write_text(f'[service]\nstate_dir = "."\nevent_hook = ["page-me"]\n{broken}')
    monkeypatch.setattr(Hook, "launch", lambda hook, event: launched.append((hook.command, event["message"])))
    monkeypatch.setenv("EXIT_STATUS", "KILL")
    for result in ("success", "watchdog", *["signal"] * 4):
        monkeypatch.setenv("SERVICE_RESULT", result)
        alert_if_died(config, supply_off=result != "watchdog")
    assert launched == [
        (
            ["page-me"],
            "the daemon hung, and was killed; THE SUPPLY IS NOT CONFIRMED OFF, or a load is not: check by hand",
        ),
        *[(["page-me"], "the daemon died (signal KILL); the supply is confirmed off")] * 2,
    ]
    assert capsys.readouterr().out.count("the daemon") == 5


@pytest.mark.parametrize(("denied", "warning"), [("nothing", ""), ("*lid*", "closing its lid"), ("*", "Access denied")])
def test_the_lock_on_sleep_is_held_while_wanted_or_the_user_is_warned(tmp_path, monkeypatch, denied, warning):
    mock, held, posts = tmp_path / "systemd-inhibit", tmp_path / "held", []
    refuse = f'case "$1" in {denied}) echo Access denied >&2; exit 1;; esac'
    mock.write_text(f"#!/bin/sh\n{refuse}\ntouch {held}; shift 3; $@; rm {held}\n")
    mock.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    inhibitor = SleepInhibitor("bench1", lambda _, **fields: posts.append(fields["message"]))
    inhibitor.want(True)
    wait_for(lambda: held.exists() == (denied != "*") and len(posts) == bool(warning))
    assert (warning in inhibitor.warning, bool(inhibitor.warning)) == (True, bool(warning))
    inhibitor.want(False)
    wait_for(lambda: not (held.exists() or inhibitor.warning))


def test_a_sleep_is_named_and_nothing_resumes(bms, tmp_path):
    done = bms("simulate", "--cells", 6, "--soc", 0.5, "--fault", "pc-sleep@20", "--out", tmp_path / "r", "--json")
    assert (done.json["outcome"], done.json["faults"][0]["name"]) == ("fault", "pc-sleep")
    assert "asleep for 60 s" in done.json["faults"][0]["message"]
    assert bms("replay", tmp_path / "r").code == 0
