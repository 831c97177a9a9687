"""The control socket of a real `bms run --simulate`."""

import json
import os
import shutil
import socket
import stat
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest.mock import Mock

import pytest

from bms.client import Client, UnreachableError
from bms.errors import InputError, RefusedError
from bms.runs.reader import Run
from bms.service.server import Server
from bms.service.waiting import NOISE_WAIT_S, SLOW_WAIT_S
from tests.service.processes import Bench, wait_for


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    home = tmp_path_factory.mktemp("s")
    with Bench(home / "bench-bms/simulated") as bench:
        bench.spawn("run", "--simulate", "--speed", 10, "--soc", 0.5, environment={"XDG_STATE_HOME": str(home)})
        wait_for(lambda: not bench.ask("status")["problems"])
        yield bench


@pytest.fixture
def bench(running):
    running.ask("stop")
    running.ask("clear")
    return running


@pytest.fixture
def connect(bench):
    with ExitStack() as stack:

        def connect():
            link = stack.enter_context(socket.socket(socket.AF_UNIX))
            link.connect(str(bench.socket))
            link.settimeout(60)
            return link

        yield connect


def replies(link):
    with suppress(ConnectionResetError), link.makefile("rb") as lines:
        yield from map(json.loads, lines)


def test_access_goes_by_mode_and_each_command_is_logged_with_its_uid(bench):
    assert stat.S_IMODE(bench.socket.stat().st_mode) == 0o660
    folder = Path(bench.ask("start", note="a\nb")["charge"]["run"])
    wait_for((folder / "events.jsonl").exists)
    run = Run(folder)
    bench.ask("stop")
    wait_for(run.summary)
    commands = wait_for(lambda: [event for event in run.events() if event["event"] == "command"][1:])
    assert [(event["verb"], event["uid"]) for event in commands] == [("stop", os.getuid())]
    assert run.manifest.plan.note == "a\nb"


def test_the_client_has_every_verb(bench):
    with Client(bench.socket) as client:
        assert client.start(strategy="cccv")["state"] == "charging"
        assert client.set_current(0.5, 100)["manual_current"]["current_a"] == 0.5
        assert client.balance([3])["manual_bleed"]["cells"] == [3]
        assert client.auto()["manual_current"] is None
        assert [call()["state"] for call in (client.pause, client.resume, client.estop, client.clear, client.stop)] == [
            *("paused", "charging", "fault", "idle", "idle")
        ]
        with pytest.raises(RefusedError, match="start one first"):
            client.set_current(1)
        with pytest.raises(RefusedError, match="no cell 25"):
            client.balance([25])
        with pytest.raises(InputError, match="expected one of neural"):
            client.start(strategy="fast")


def test_ctl_has_every_verb(bench, bms):
    def ctl(*words):
        return bms("ctl", "--config", bench.config, *words)

    assert "charging (strategy cccv)" in ctl("start", "--strategy", "cccv", "--until-soc", 0.9).out
    assert "0.4 A for 30.0 more min" in ctl("set-current", 0.4, "--minutes", 30).out
    assert "bleed of cells 1, 4-5" in ctl("balance", "1", "4-5").out
    wait_for(lambda: "0.400 A, set by: manual" in ctl("status").out)
    for amps, code, words in ((-1, 2, "greater than or equal to 0"), ("nan", 2, "finite"), (2.7, 1, "maximum of 2.6")):
        assert (ctl("set-current", amps).code, words in ctl("set-current", amps).err) == (code, True)
    states = [ctl(verb, "--json").json["state"] for verb in ("auto", "pause", "resume", "stop", "estop")]
    assert states == ["charging", "paused", "charging", "idle", "fault"]
    assert "fault; SIMULATED bench" in ctl("estop").out
    assert "FAULT    emergency-stop" in ctl("status").out
    assert bms("ctl", "status", "--json", "--config", bench.config).json["faults"][0]["name"] == "emergency-stop"


def test_a_subscriber_gets_statuses_and_events(bench):
    with Client(bench.socket) as client:
        stream = client.subscribe()
        assert next(stream)["status"]["state"] == "idle"
        bench.ask("estop")
        assert (
            next(item["event"] for item in stream if item.get("event", {}).get("event") == "fault")["name"]
            == "emergency-stop"
        )
        assert next(item["status"] for item in stream if "status" in item)["state"] == "fault"


@pytest.mark.skipif(not shutil.which("socat"), reason="socat is not installed")
def test_socat_gets_its_answers_in_order(bench):
    lines = '{"verb":"start","id":1}\r\n\nnonsense\n{"verb":"status","id":3}'
    done = subprocess.run(["socat", "-t60", "-", f"UNIX:{bench.socket}"], input=lines, capture_output=True, text=True)
    first, second, third = map(json.loads, done.stdout.splitlines())
    assert (first["id"], second["error"]["code"], third["status"]["state"]) == (1, "invalid", "charging")


def test_an_oversized_line_is_answered_and_dropped(connect):
    link = connect()
    link.sendall(b"x" * 70_000)
    assert [reply["error"]["code"] for reply in replies(link)] == ["too-long"]


def test_an_estop_does_not_wait_behind_a_start_on_the_same_connection(bench, connect):
    link = connect()
    link.sendall(b'{"verb":"start"}\n{"verb":"estop"}\n')
    answers = replies(link)
    assert not next(answers)["ok"]
    assert next(answers)["status"]["state"] == "fault"


@pytest.mark.parametrize("before", [b'{"verb":"status"}\n' * 20, b"x" * 70_000 + b"\n"], ids=["queries", "too-long"])
def test_an_estop_is_obeyed_after_its_sender_has_gone(bench, connect, before):
    link = connect()
    link.sendall(before + b'{"verb":"estop"}\n')
    link.close()
    wait_for(lambda: bench.ask("status")["state"] == "fault")


def test_a_command_that_its_sender_has_given_up_on_is_refused_unless_it_is_a_stop(bench):
    with pytest.raises(RefusedError, match="expired"):
        bench.ask("start", expires_unix_s=1)
    assert bench.ask("start")["state"] == "charging"
    assert bench.ask("stop", expires_unix_s=1)["state"] == "idle"


def test_a_crowd_cannot_keep_an_estop_out(bench, connect):
    bench.ask("start")
    crowd = [connect() for _ in range(100)]
    for link in crowd[50:]:
        link.sendall(b'{"verb":"subscribe"}\n' + b'{"verb":"status"}\n\xff\xfe\n' * 200)
    assert bench.ask("estop")["state"] == "fault"
    assert next(replies(crowd[0]))["error"]["code"] == "busy"
    assert [fault["name"] for fault in bench.ask("status")["faults"]] == ["emergency-stop"]
    assert "Traceback" not in bench.log()


def test_a_client_that_never_reads_is_dropped(bench, connect):
    link = connect()
    with pytest.raises(ConnectionError):
        while True:
            link.sendall(b'{"verb":"status"}\n' * 100)
    assert bench.ask("status")["state"] == "idle"


@pytest.mark.parametrize(("unread_kb", "dropped"), [((1, 400, 450), []), ((300, 400, 450), [2]), ((501, 0, 1), [0])])
def test_clients_share_one_limit_on_what_they_leave_unread(unread_kb, dropped):
    writers = [Mock(**{"transport.get_write_buffer_size.return_value": 1000 * size}) for size in unread_kb]
    server = Mock(_clients=dict.fromkeys(writers))
    Server._send(server, writers[0], b"line")
    assert [at for at, writer in enumerate(writers) if writer.transport.abort.called] == dropped
    assert len(server._clients) == 3 - len(dropped)


def test_a_missing_daemon_and_a_missing_permission_are_explained(tmp_path, monkeypatch):
    with pytest.raises(UnreachableError, match="start it with `bms run`"):
        Client(tmp_path / ("deep" * 40) / "none.sock")

    def deny(*_):
        raise PermissionError

    monkeypatch.setattr(socket.socket, "connect", deny)
    with pytest.raises(UnreachableError, match="join its group"):
        Client(tmp_path / "none.sock")


@pytest.mark.parametrize(
    ("verb", "wait_s"), [("start", NOISE_WAIT_S), ("continue", NOISE_WAIT_S), ("clear", SLOW_WAIT_S)]
)
def test_the_client_outwaits_the_daemon_unless_it_is_told_not_to(tmp_path, monkeypatch, verb, wait_s):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bms.client.time.time", lambda: 1000.0)
    expiries_s = []
    with socket.create_server("s", family=socket.AF_UNIX) as server:
        for timeout_s in (None, 5.0):
            with Client("s", timeout_s) as client, server.accept()[0] as link:
                link.sendall(b'{"ok": true, "status": {}}\n')
                client.request(verb)
                expiries_s.append(json.loads(link.recv(1000))["expires_unix_s"] - 1000.0)
    assert expiries_s[0] > wait_s + 5
    assert expiries_s[1] == 5
