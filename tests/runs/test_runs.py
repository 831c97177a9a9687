import csv
import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.bench.simulate import simulate
from bms.control.commands import Plan
from bms.control.readings import Demand, Finding, Reading, Scan, SupplyReading
from bms.runs.reader import Run
from bms.runs.scans import TEMP_DECIMALS, VOLT_DECIMALS, Row, ScanFormat
from tests.bench.rigs import scenario


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    simulate(scenario(0.7), Plan(max_hours=0.06), folder)
    return folder


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@given(
    st.lists(st.floats(-5, 60), min_size=7, max_size=7),
    st.lists(st.floats(-60, 200) | st.sampled_from([np.inf, -np.inf]), min_size=3, max_size=3),
    st.lists(st.booleans(), min_size=6, max_size=6),
    st.floats(0, 1e8),
    st.text(max_size=30),
)
def test_a_row_comes_back_exactly(cell, volts, temps, bleed, number, text):
    columns = ScanFormat(scenario(cells=6).config().settings(cell))
    volts = np.round(volts, VOLT_DECIMALS)
    scan = Scan(volts[:6], volts[6:], np.array([round(temp_c, TEMP_DECIMALS) for temp_c in temps]))
    reading = Reading(number, scan, SupplyReading(number, True, number, 1.0, 0.02, 5.2), (Finding("cold", text, 3),))
    line = columns.encode(Row(1.0, reading, "charging", 1.0, 0.5, Demand(True, True, number, np.array(bleed), "hot")))
    back = columns.decode(next(csv.reader([line.decode()])))
    assert line.count(b"\n") == 1
    assert back.reading._replace(scan=None) == reading._replace(scan=None)
    assert np.concatenate(back.reading.scan).tolist() == np.concatenate(scan).tolist()
    assert (back.demand.current_a, back.demand.bleed.tolist()) == (number, bleed)


def test_a_run_says_what_it_ran_on_and_why_it_did_what_it_did(run):
    recorded = Run(run)
    assert set(recorded.manifest.sha256) == set(recorded.inputs()) == {"current.safetensors", "bleed.safetensors"}
    assert "SL500" in recorded.manifest.versions["supply"]
    decision = next(event for event in recorded.events() if event["event"] == "decision")
    assert len(decision["inputs"]["cell_v"]) == 24
    assert decision["outputs"]
    assert (decision["limit"], decision["current_a"] < decision["proposed_a"]) == ("ramp", True)


def test_unchanged_code_replays_without_a_difference(bms, run):
    done = bms("replay", run, "--json")
    assert (done.code, done.json["mismatches"], done.json["decisions"]) == (0, 0, 4)
    assert done.json["steps"] == len(Run(run).series().time_s) - 1


def test_changed_code_shows(bms, run, monkeypatch):
    monkeypatch.setattr("bms.control.governor.RAMP_C_RATE_PER_S", 0.2)
    done = bms("replay", run, "--json")
    assert done.code == 1
    assert done.json["differences"][0]["replayed"]["current_a"] == 0.52


@pytest.mark.parametrize("change", [{"format_version": 1}, {"versions": {"bench-bms": "0.0.9"}}])
def test_differences_from_an_earlier_release_are_put_down_to_it(bms, run, monkeypatch, change):
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | change))
    assert bms("replay", run, "--json").json["warnings"] == []
    monkeypatch.setattr("bms.control.governor.RAMP_C_RATE_PER_S", 0.2)
    done = bms("replay", run, "--json")
    assert (done.code, done.json["mismatches"] > 0) == (0, True)
    assert "an earlier release" in done.json["warnings"][0] and "an earlier release" in bms("replay", run).out


def test_a_changed_reading_shows(bms, run):
    rows = list(csv.reader((run / "scans.csv").read_text().splitlines()))
    rows[100][rows[0].index("cell_9_v")] = "4.25"
    (run / "scans.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    first = bms("replay", run, "--json").json["differences"][0]
    assert (first["time_s"], first["replayed"]["state"]) == (99, "fault")


def test_another_strategy_shows_what_it_would_have_commanded(bms, run):
    done = bms("replay", run, "--strategy", "cccv", "--current", 0.2, "--json")
    assert done.code == 0
    assert {one["replayed"]["current_a"] for one in done.json["differences"][:200]} == {0.2}


def test_weights_that_would_be_ignored_are_refused(bms, run, tmp_path):
    done = bms("replay", run, "--strategy", "cccv", "--weights", tmp_path)
    assert (done.code, "does not use it" in done.err) == (2, True)


@pytest.mark.parametrize("name", ["scans.csv", "events.jsonl"])
def test_a_run_cut_off_mid_line_replays(bms, run, name):
    (run / "summary.json").unlink()
    (run / name).write_bytes((run / name).read_bytes()[:-700])
    done = bms("replay", run, "--json")
    assert (done.code, done.json["mismatches"]) == (0, 0)
    assert "cut off" in done.err


def test_simulate_starts_from_the_first_readings(bms, run, tmp_path):
    done = bms("replay", run, "--simulate", "--out", tmp_path / "again", "--json")
    assert done.json["charge_ah"] == pytest.approx(Run(run).summary()["charge_ah"], rel=0.05)
    assert Run(tmp_path / "again").series().cell_v[0] == pytest.approx(Run(run).series().cell_v[0], abs=0.005)


def test_export_gives_each_cell_its_own_file_and_current(bms, run):
    files = bms("export", run, "--json").json["files"]
    series = Run(run).series()
    index = int(series.bleed[100].argmax())
    with open(files[index]) as file:  # noqa: PTH123
        row = list(csv.DictReader(file))[101]
    assert len(files) == 24
    assert float(row["Voltage / V"]) == series.cell_v[101, index]
    assert float(row["Current / A"]) == pytest.approx(series.current_a[101] - series.cell_v[101, index] / 330, abs=1e-5)
    assert bms("import", files[0], "--json").json["rows"] == len(series.time_s)


@pytest.mark.parametrize("command", ["replay", "export"])
@pytest.mark.parametrize("name", ["run.json", "scans.csv"])
@pytest.mark.parametrize("content", [None, "", "junk\n"])
def test_what_is_not_a_run_is_explained(bms, run, command, name, content):
    (run / name).unlink() if content is None else (run / name).write_text(content)
    done = bms(command, run)
    assert done.code == 2
    assert str(run) in done.err
