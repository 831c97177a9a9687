import os
import re
import select
import signal
import termios
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len

from bms.cli.status_text import status_text
from bms.control.commands import Command
from bms.runs.reader import Run
from bms.views.overview import overview
from bms.views.terminal import screen
from bms.wording.events import event_line
from bms.wording.phrases import LIMITS, cell_ranges, duration
from tests.views.rig import HOSTILE, WAIT_S, Watched, private_pty, wait_for

A_VOLTAGE = r"[34]\.\d{3}"


@pytest.mark.parametrize("cells", [6, 24, 168])
def test_every_cell_and_its_bleed_fit_on_80_by_24(watched, tmp_path, cells):
    bench = watched(cells=cells)
    bench.start(tmp_path / "run", current_a=1.0)
    bench.rig.command(Command(verb="balance", cells=(2, cells)))
    bench.run_for(2)
    text, volts = bench.screen(), bench.feed.snapshot().status["scan"]["cell_v"]
    assert re.match(r" CHARGING  SIMULATED bench-3", text)
    assert re.search(r"Current +1\.000 A +the strategy's choice", text)
    assert re.search(r"Time left about \d h( \d+ min)? +rough", text)
    assert re.search(r"Heat +2\d\.\d to 2\d\.\d °C", text)
    shown = re.findall(rf"({A_VOLTAGE})(\*?)", text.partition("* bleeding")[2])
    expected = [(f"{v:.3f}", "*" * (cell in (2, cells))) for cell, v in enumerate(volts, 1)]
    assert sorted(shown) == sorted(expected)
    assert cells != 168 or shown == expected


def test_the_binding_limit_is_named(watched, tmp_path):
    bench = watched(cells=6, ambient=43.0)
    bench.start(tmp_path / "run", current_a=2.0)
    assert "limit hot: a sensor is near the cut-off" in bench.screen()
    controller = bench.rig.controller
    sample = controller.charge._window[-1]._replace(cell_v=controller.reading.scan.cell_v - 1)
    assert set(controller.charge.governor.limits_a(sample, 5.0)) <= set(LIMITS)


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    bench = Watched(cells=168, name=HOSTILE[:60] + "電池" * 20, interlock="absent")
    bench.start(tmp_path_factory.mktemp("troubled") / "run", note=HOSTILE * 9)
    bench.break_with("overvoltage@0:100")
    view = bench.view()
    bench.rig.close()
    return view


def test_a_fault_leads_and_all_168_cells_stay_in_sight(troubled):
    lines = screen(troubled, 80, 24).plain.splitlines()
    assert lines[0].startswith(" FAULT ")
    assert lines[1].startswith("FAULT overvoltage: cell 100 reads")
    assert "bms ctl clear" in " ".join(lines)
    assert "no interlock is wired" in " ".join(lines)
    bars = re.findall(r"([▁-█])([*! ]?)", "\n".join(line for line in lines if re.match(r" *\d+-\d+ ", line)))
    assert len(bars) == 168
    assert [cell for cell, bar in enumerate(bars, 1) if bar == ("█", "!")] == [100]


@settings(max_examples=60)
@given(width=st.integers(1, 220), height=st.integers(1, 70))
def test_no_screen_overflows_or_holds_a_control_character(troubled, width, height):
    lines = screen(troubled, width, height, "02:00:00").plain.split("\n")
    assert len(lines) <= height
    assert all(cell_len(line) <= width and line.isprintable() for line in lines)
    if width >= 40 and height >= 3:
        assert lines[1].startswith("FAULT overvoltage")


def test_markup_in_a_note_stays_text(watched, tmp_path):
    bench = watched(cells=6, name="[bold]a[/]")
    bench.start(tmp_path / "run", note="[red]x[/red]\x1b[2J")
    assert "[bold]a[/]" in bench.screen()
    assert "Note: [red]x[/red] [2J" in bench.screen()


def test_lost_scans_show_no_voltage(watched):
    bench = watched()
    bench.break_with("chain-break@0:14")
    text = bench.screen()
    assert "STALE" in text.splitlines()[0]
    assert "STALE: no reading of the cells for" in text
    assert not re.search(A_VOLTAGE + r"|\d °C|\d %", text)


def test_a_broken_sensor_is_not_a_temperature(watched):
    bench = watched(cells=6)
    bench.break_with("thermistor-open@0:3")
    assert "1 sensor BROKEN" in bench.screen()
    assert [cell.temp_c is None for cell in bench.view().cells] == [False, False, True, True, False, False]


def test_a_silent_daemon_goes_stale_after_three_seconds(watched, tmp_path):
    bench = watched(cells=6)
    bench.start(tmp_path / "run")
    bench.wall_s += 3.0
    assert bench.view().state.text == "CHARGING"
    bench.wall_s += 0.1
    text = bench.screen()
    assert text.startswith(" NO CONTACT ")
    assert "last heard 3 s ago, in state charging" in text
    assert "bms safe-off" in text
    assert not re.search(A_VOLTAGE + r"|\d A\b|\d °C", text)


def test_an_orderly_shutdown_raises_no_alarm(tmp_path):
    bench = Watched(cells=6)
    bench.start(tmp_path / "run")
    assert bench.rig.close()
    bench.feed.lose_contact("gone")
    assert "It confirmed the supply off" in " ".join(bench.screen().split())
    assert "safe-off" not in bench.screen()


def test_events_keep_their_age_across_a_restart(watched, tmp_path):
    first, second = watched(cells=6), watched(cells=6)
    first.start(tmp_path / "run")
    first.run_for(30)
    first.feed.lose_contact("gone")
    first.wall_s += 264
    first.feed.receive({"status": second.rig.service.status()})
    assert [(ago, line.text) for ago, line in first.view().events][:3] == [
        ("0 s ago", "in contact again; the state is idle"),
        ("4 min ago", "lost contact with the daemon"),
        ("5 min ago", "charging: strategy cccv"),
    ]


def test_a_view_opened_late_recalls_the_charge(watched, tmp_path):
    bench = watched(cells=6)
    bench.start(tmp_path / "run", current_a=1.0)
    bench.run_for(115)
    bench.open_view()
    bench.run_for(1)
    assert ("2 min ago", ("charging: strategy cccv", "plain")) in bench.view().events
    wait_for(lambda: len(bench.history.recent(bench.feed.snapshot().now_s, 600)["time_s"]) > 100)
    recent = bench.history.recent(bench.feed.snapshot().now_s, 600)
    assert recent["time_s"][0] == pytest.approx(-122, abs=2)
    assert (recent["current_a"][0], recent["current_a"][60]) == (0.0, 1.0)
    assert None not in recent["highest_v"]


def test_a_view_opened_next_morning_says_when_the_charge_ended(watched, tmp_path, monkeypatch):
    bench = watched(cells=6)
    bench.start(tmp_path / "run")
    bench.break_with("overvoltage@0:5")
    monkeypatch.setattr(time, "time", lambda: Run(tmp_path / "run").manifest.started_unix_s + 6 * 3600)
    bench.open_view()
    bench.run_for(1)
    monkeypatch.undo()
    assert "6 h ago  FAULT overvoltage: cell 5" in bench.screen(80, 40)


def test_words():
    assert [duration(s) for s in (-1, 59, 59.6, 3599, 7500, 273_600)] == [
        *("0 s", "59 s", "1 min", "1 h", "2 h 05 min", "3 d 4 h")
    ]
    assert [cell_ranges(c) for c in ([], [3], [9, 3, 7, 8])] == ["no cell", "cell 3", "cells 3, 7-9"]
    assert event_line({"event": "end", "duration_s": "damaged"}).text == "end"


def test_without_a_daemon_one_screen_is_refused(bms, processes, monkeypatch):
    monkeypatch.setattr("bms.views.feed.SILENT_S", WAIT_S)
    finished = bms("watch", "--config", processes.config)
    assert (finished.code, finished.out) == (1, "")
    assert "no daemon is listening" in finished.err
    assert f"`bms run --config {processes.config}`" in finished.err


def test_on_a_terminal_it_outlives_the_daemon_and_leaves_the_terminal_as_it_was(bms, processes):
    ours, theirs = private_pty()
    before = termios.tcgetattr(theirs)

    def shows(text):
        seen, deadline_s = b"", time.monotonic() + WAIT_S
        while text not in seen:
            assert time.monotonic() < deadline_s, seen
            if select.select([ours], [], [], 1)[0]:
                seen = seen[-3000:] + os.read(ours, 65536)

    try:
        viewer = processes.spawn("watch", stdin=theirs, stdout=theirs)
        shows(b"NO CONTACT")
        daemon = processes.daemon()
        shows(b" IDLE ")
        wait_for(lambda: bms("watch", "--config", processes.config).out.startswith(" IDLE  SIMULATED <img"))
        daemon.send_signal(signal.SIGSTOP)
        shows(b"last heard")
        # The silence shows a moment before the view hangs up, and only then is there a contact to regain.
        shows(b"lost contact")
        daemon.send_signal(signal.SIGCONT)
        shows(b"in contact again")
        os.write(ours, b"q")
        shows(b"\x1b[?1049l")
        assert viewer.wait(WAIT_S) == 0
        assert termios.tcgetattr(theirs) == before
    finally:
        os.close(ours)
        os.close(theirs)


def test_a_hold_says_that_it_ends_by_itself(watched, tmp_path):
    bench = watched(cells=6)
    bench.start(tmp_path / "run")
    bench.break_with("disk-full@0")
    text = " ".join(bench.screen().split())
    assert re.match(r"HOLD .* HOLD disk-full: .* goes on by itself .* or latches in \d", text)
    assert "bms ctl resume" not in text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"soc": 0.5, "soc_uncertainty": 0.024}, "50 ± 2 %"),
        ({"soc": 0.7, "soc_uncertainty": 0.4}, "30 to 100 %; the voltage cannot tell"),
        ({"hook_failure": {"message": "the hook exited with 1", "unix_s": 0}}, "ago, the hook exited with 1"),
        (
            {"suspects": [{"name": "cell-jump", "message": "low", "cell": 5}]},
            "bms ctl vouch --config b.toml 5",
        ),
        ({"current_a": -1.3, "set_current_a": -1.3, "limit": "floor"}, "-1.300 A; limit floor: the lowest cell"),
        ({"load": {"stale": True, "age_s": 4.0}}, "no reading of the load for 4 s"),
    ],
)
def test_ctl_and_the_views_use_the_same_words(watched, tmp_path, change, words):
    bench = watched(cells=6)
    bench.start(tmp_path / "run")
    status = bench.rig.service.status() | change
    bench.feed.receive({"status": status})
    view = overview(bench.feed.snapshot()._replace(config=Path("b.toml")))
    shown = [*(line.text for line in view.alerts), *(f"{fact.value}; {fact.detail}" for fact in view.facts)]
    assert words in " ".join(shown)
    assert words in status_text(status, Path("b.toml"), brief=False)
    assert (view.state.text == "DISCHARGING") == ("current_a" in change)
