import json
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms.report import page as report
from bms.report.data import read_run
from bms.report.plots import figure_of, plots_for, thin
from bms.runs.reader import Run
from tests.views.rig import HOSTILE, HOSTILE_SHOWN


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.text += {"td": "|", "tr": "\n"}.get(tag, "")

    def handle_data(self, data):
        self.text += data

    def plots(self):
        return [attributes["id"] for tag, attributes in self.tags if tag == "figure"]


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(report, "_render", lambda plot, stories, widths_in: [b""] * len(widths_in))


@pytest.fixture
def run(runs, tmp_path):
    return shutil.copytree(runs / "stopped", tmp_path / "run")


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def drawn(name, *stories):
    return figure_of(next(plot for plot in plots_for(stories) if plot.name == name), stories).axes[0]


def test_one_file_holds_everything_and_hostile_text_stays_text(bms, run, tmp_path):
    edit_json(run / "run.json", lambda manifest: manifest.update(pack=HOSTILE))
    edit_json(run / "summary.json", lambda summary: summary["details"].update(outliers=[{"cell": 4, "why": HOSTILE}]))
    result = bms("report", run, "--png", tmp_path / "pictures", "--json").json
    page = Page((run / "report.html").read_text())
    names = ["current", "limit", "voltage", "spread", "balance", "temperature", "bleed", "capacity", "resistance"]
    assert page.plots() == names
    assert result["pictures"] == [str(tmp_path / "pictures" / f"{name}.png") for name in ["overview", *names]]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in (tmp_path / "pictures").iterdir())
    links = [value for _, found in page.tags for key, value in found.items() if key in ("src", "srcset", "href")]
    assert len(links) == 2 * len(names) + 1
    assert all(link.startswith("data:") for link in links)
    assert "script" not in [tag for tag, _ in page.tags]
    for text in ("Stopped: stopped by an operator", "Simulated", "command start", f"“{HOSTILE_SHOWN}”"):
        assert text in page.text
    assert f"Note: {HOSTILE_SHOWN}" in page.text
    assert f"Outlier, cell 4: {HOSTILE_SHOWN}" in page.text
    learned = Run(run).summary()["details"]
    assert re.search(
        rf"\n\|6\|.*\|{learned['capacity_ah'][5]:.3f}\|.*\|{learned['resistance_ohm'][5] * 1000:.1f}\|", page.text
    )


def test_the_plots_hold_the_logged_readings(runs):
    story, series = read_run(runs / "stopped"), Run(runs / "stopped").series()
    lines = drawn("voltage", story).collections[0].get_segments()
    np.testing.assert_array_equal(np.array(lines)[:, :, 1].T, series.cell_v)
    np.testing.assert_allclose(lines[0][:, 0], series.time_s / 60)
    np.testing.assert_array_equal(drawn("current", story).lines[1].get_ydata(), series.current_a)
    np.testing.assert_allclose(drawn("spread", story).lines[0].get_ydata(), np.ptp(series.cell_v, axis=1) * 1000)
    np.testing.assert_array_equal(drawn("bleed", story).collections[0].get_array(), series.bleed.T)
    assert {label.get_text().replace("\n", "-") for label in drawn("limit", story).get_yticklabels()} == {*series.limit}


@pytest.mark.parametrize(
    ("fault", "quantity"),
    [("overvoltage", "Cell"), ("overtemperature", "Temp"), ("supply-trip", "Current"), ("chain-break", "Cell")],
)
def test_a_fault_is_named_first_with_a_close_up(runs, undrawn, fault, quantity):
    story = read_run(runs / fault)
    page = Page(report.page([story]))
    assert f"Fault: {fault}: " in page.text
    assert page.plots()[0] == "fault"
    assert page.text.index(f"FAULT {fault}") < page.text.index("Around the fault")
    assert drawn("fault", story).get_ylabel().startswith(quantity)


def test_the_end_is_the_scan_that_tripped(runs, undrawn):
    text = Page(report.page([read_run(runs / "overvoltage")])).text
    peak = re.search(r"Highest cell\|(4\.2[5-9]\d) V \(cell 5\)", text)[1]
    assert re.search(rf"Cells at the end\|3\.\d+ to {peak} V", text)


def test_failed_scans_are_gaps_and_the_current_is_still_seen_to_stop(runs):
    story = read_run(runs / "chain-break")
    assert np.isnan(story.cell_v[-3:]).all()
    assert story.current_a.max() > 1
    assert story.current_a[-1] == 0
    assert "failed or went missing" in story.warnings[0]
    assert story.suspects == {}


def test_runs_of_different_packs_are_overlaid(bms, runs, tmp_path):
    paths = [runs / "stopped", runs / "chain-break"]
    assert bms("report", *paths, "--out", tmp_path / "new/both.html").code == 0
    text = Page((tmp_path / "new/both.html").read_text()).text
    assert "A: stopped" in text
    assert "B: chain-break" in text
    axis = drawn("current", *map(read_run, paths))
    assert axis.get_legend_handles_labels()[1] == ["A: adaptive-rule", "B: cccv"]


def test_a_run_cut_off_mid_line_is_unfinished_with_its_totals_counted(bms, run, undrawn):
    charge_ah = Run(run).summary()["charge_ah"]
    (run / "summary.json").unlink()
    (run / "scans.csv").write_bytes((run / "scans.csv").read_bytes()[:-40])
    finished = bms("report", run)
    text = Page((run / "report.html").read_text()).text
    assert finished.code == 0
    assert "cut off in line" in finished.err
    assert "Unfinished: no end is recorded" in text
    assert float(re.search(r"Charge\|([\d.]+) Ah", text)[1]) == pytest.approx(charge_ah, abs=0.001)


def test_lines_that_were_never_written_are_a_gap(run):
    lines = (run / "scans.csv").read_text().splitlines(keepends=True)
    (run / "scans.csv").write_text("".join(lines[:20] + lines[50:]))
    assert np.flatnonzero(np.isnan(read_run(run).current_a)).tolist() == [19]


def test_a_run_of_one_scan_is_drawn(bms, run):
    (run / "scans.csv").write_text("".join((run / "scans.csv").read_text().splitlines(keepends=True)[:2]))
    assert bms("report", run).code == 0


@pytest.mark.parametrize(
    "summary", ["{", '{"duration_s": "x"}', '{"details": {"outliers": [1]}}', '{"charge_ah": NaN}']
)
def test_a_damaged_summary_or_event_costs_only_a_warning(bms, run, undrawn, summary):
    (run / "summary.json").write_text(summary)
    with (run / "events.jsonl").open("a") as events:
        events.write('{"event": "fault", "time_s": "x", "cell": 999}\n{"event": "command"}\nnonsense\n')
    finished = bms("report", run, "--json")
    assert [("summary.json" in text, "events.jsonl" in text) for text in finished.json["warnings"]] == [
        (True, False),
        (False, True),
    ]
    assert "Unknown: summary.json cannot be read" in Page((run / "report.html").read_text()).text


def test_bad_arguments_are_named_and_nothing_is_overwritten(bms, run, tmp_path, undrawn):
    before = (run / "scans.csv").read_bytes()
    (tmp_path / "link.html").symlink_to(run / "scans.csv")
    for arguments, message in [
        ([tmp_path], "expected a run directory"),
        ([run, "--out", run / "scans.csv"], "ending in .html"),
        ([run, "--out", tmp_path / "link.html"], "ending in .html"),
        ([run, "--out", run / "scans.csv/x.html"], "scans.csv is not a folder"),
        ([run, "--png", tmp_path / "one.png"], "expected a folder"),
        ([run] * 9, "at most 8 runs"),
    ]:
        finished = bms("report", *arguments)
        assert finished.code == 2
        assert message in finished.err
    assert (run / "scans.csv").read_bytes() == before


@settings(max_examples=30)
@given(rows=st.integers(10, 40_000), where=st.floats(0, 0.999))
def test_thinning_keeps_a_peak_and_a_dip_beside_a_failed_scan_and_a_long_gap(rows, where):
    time_s, values, row = np.arange(float(rows)), np.full((rows, 3), 4.0), int(rows * where)
    values[row - 1] = values[: rows // 100 + 1, 2] = np.nan
    values[row, :2] = 4.3, 2.0
    kept_s, kept = thin(time_s, values)
    assert len(kept) == len(kept_s) <= 2400
    assert (np.nanmax(kept[:, 0]), np.nanmin(kept[:, 1]), np.isnan(kept[0, 2])) == (4.3, 2.0, True)
    assert abs(kept_s[np.nanargmax(kept[:, 0])] - row) <= rows / 800
