import http.client
import importlib.util
import json
import shutil
import threading

import pytest

pytest.importorskip("chartkick", reason="the dashboard extra is not installed")

from prometheus_client.parser import text_string_to_metric_families

from bms.errors import InputError
from bms.views import history as history_module
from bms.views.history import History
from bms.views.metrics import exposition
from bms.views.past_runs import PastRuns
from bms.views.web import Dashboard
from tests.views.rig import HOSTILE, HOSTILE_SHOWN, WAIT_S, Watched


@pytest.fixture(scope="module")
def server(runs):
    bench = Watched(cells=6)
    with Dashboard(0, bench.feed, bench.history, PastRuns(runs)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
    bench.rig.close()


def fetch(server, path, method="GET", hosts=("localhost",)):
    connection = http.client.HTTPConnection(*server.server_address, timeout=WAIT_S)
    connection.putrequest(method, path, skip_host=True)
    for host in hosts:
        connection.putheader("Host", host)
    connection.endheaders()
    reply = connection.getresponse()
    reply.body = reply.read()
    connection.close()
    return reply


def scrape(bench):
    families = text_string_to_metric_families(exposition(bench.feed.snapshot()).decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_it_listens_on_loopback_only(server):
    assert server.socket.getsockname()[0] == "127.0.0.1"


@pytest.mark.parametrize("path", ["/", "/metrics", "/api/now", "/api/runs", "/report?run=none"])
def test_only_loopback_names_are_served(server, path):
    for host in ("localhost:9000", "127.0.0.1", "[::1]:8468", "LOCALHOST"):
        assert fetch(server, path, hosts=[host]).status != 403
    for hosts in (["bench.example"], ["localhost.example"], ["localhost:1@x.example"], [], ["localhost", "x.example"]):
        assert fetch(server, path, hosts=hosts).status == 403


def test_it_is_read_only_and_forbids_anything_foreign_or_inline(server):
    assert {fetch(server, "/api/now", method).status for method in ("POST", "PUT", "DELETE")} == {501}
    reply = fetch(server, "/", "HEAD")
    policy = reply.getheader("Content-Security-Policy")
    assert (reply.status, reply.body) == (200, b"")
    assert policy.startswith("default-src 'none'; script-src 'self';")
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy


def test_only_listed_runs_can_be_reached(server, runs):
    for path in ("/report?run=../" + runs.name + "/stopped", f"/report?run={runs}/stopped", "/report", "/../web.py"):
        assert fetch(server, path).status == 404
    listed = {run["name"]: run for run in json.loads(fetch(server, "/api/runs").body)["runs"]}
    assert (listed["stopped"]["outcome"], listed["stopped"]["note"]) == ("stopped", HOSTILE_SHOWN)
    assert listed["overvoltage"]["reason"].startswith("overvoltage: cell 5")


def test_a_damaged_run_does_not_hide_the_others(runs, tmp_path):
    for name in ("damaged", "simulated/going"):
        shutil.copytree(runs / "stopped", tmp_path / name)
    (tmp_path / "idle").mkdir()
    (tmp_path / "damaged/run.json").write_text("{")
    listed = PastRuns(tmp_path).listing(under_way="/elsewhere/going")["runs"]
    assert [(run["name"], run["outcome"]) for run in listed] == [
        ("simulated/going", "under way"),
        ("damaged", "unreadable"),
    ]
    assert PastRuns(tmp_path / "absent").listing(None) == {"runs": [], "unlisted": 0, "problem": ""}


def test_a_taken_port_and_a_missing_extra_are_refused_with_the_fix(bms, server, processes, monkeypatch):
    finished = bms("dashboard", "--config", processes.config, "--port", server.server_address[1])
    assert finished.code == 1
    assert "choose another with --port" in finished.err
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "chartkick" else find_spec(name))
    finished = bms("dashboard", "--config", processes.config)
    assert finished.code == 1
    assert 'pip install ".[dashboard]"' in finished.err


def test_metrics_follow_the_bench_and_leave_out_whatever_is_stale(watched, tmp_path):
    bench = watched(name=HOSTILE)
    bench.start(tmp_path / "run", current_a=1.0)
    metrics, status = scrape(bench), bench.feed.snapshot().status
    assert [metrics["bms_cell_voltage_volts", str(cell)] for cell in range(1, 25)] == status["scan"]["cell_v"]
    assert [cell for cell in range(1, 25) if metrics["bms_cell_bleeding", str(cell)]] == status["bleeding"]
    assert (metrics["bms_current_amperes",], metrics["bms_state", "charging"], metrics["bms_up",]) == (1, 1, 1)
    assert any(key[0] == "bms_info" and HOSTILE in key for key in metrics)

    bench.break_with("chain-break@0:14")
    metrics = scrape(bench)
    assert (metrics["bms_stale", "scan"], metrics["bms_stale", "supply"]) == (1, 0)
    assert (metrics["bms_fault", "chain-break"], metrics["bms_fault", "overvoltage"]) == (1, 0)
    assert not {"bms_cell_voltage_volts", "bms_temperature_celsius", "bms_soc_ratio"} & {key[0] for key in metrics}

    bench.wall_s += 3.1
    assert scrape(bench) == {("bms_up",): 0, ("bms_stale", "scan"): 1, ("bms_stale", "supply"): 1}


def test_history_is_bounded_and_keeps_a_spike_and_a_gap(monkeypatch):
    monkeypatch.setattr(history_module, "_ROWS_KEPT", 4000)
    history = History()
    for time_s in range(10_000):
        scan = {"cell_v": [4.0, 4.3 if time_s == 9001 else 4.1], "temp_c": [25.0, None]}
        history.add(time_s, None if time_s == 9002 else {"current_a": 1.0, "scan": scan})
    recent = history.recent(10_000, 3600)
    assert 300 <= len(recent["time_s"]) <= 601
    assert recent["time_s"][recent["highest_v"].index(4.3)] == pytest.approx(-999, abs=8)
    assert recent["time_s"][recent["current_a"].index(None)] == pytest.approx(-998, abs=1)
    assert history.recent(20_000, 600)["time_s"] == []


def test_thinning_keeps_a_discharges_peak():
    history = History()
    for time_s in range(3000):
        history.add(time_s, {"current_a": -2.0 if time_s == 1501 else -1.0, "scan": {}})
    assert set(history.recent(3000, 3600)["current_a"]) == {-1.0, -2.0}


def test_the_packs_health_is_drawn_once_a_run_has_measured_it(server, runs, tmp_path):
    health = json.loads(server.answer("/api/health").body)
    assert (health["picture"], health["verdicts"][0].startswith("No run has measured")) == ("", True)
    shutil.copytree(runs / "stopped", tmp_path / "run")
    figures = {"capacity_ah": [2.6, 2.6, 2.3, 2.6, 2.6, 2.6], "resistance_ohm": [0.05] * 6}
    errors = {"capacity_sd_ah": [0.01] * 6, "resistance_sd_ohm": [0.001] * 6}
    with (tmp_path / "run/events.jsonl").open("a") as events:
        events.write(json.dumps({"event": "measurement", "time_s": 60.0, **figures, **errors}) + "\n")
    verdicts, picture = PastRuns(tmp_path).health(None)
    assert (verdicts[0].startswith("Cell 3 limits"), picture.startswith("data:image/png;base64,iVBOR")) == (True, True)


def test_only_a_page_that_cannot_go_in_its_run_goes_here(bms, runs, tmp_path, monkeypatch):
    def refuse_runs(path):
        if path.is_relative_to(runs):
            raise InputError("read-only")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bms.cli.report.check_file", refuse_runs)
    monkeypatch.setattr("bms.report.page.page", lambda _: "page")
    assert bms("report", runs / "stopped", "--json").json["report"] == "report-stopped.html"
    assert (tmp_path / "report-stopped.html").read_text() == "page"
