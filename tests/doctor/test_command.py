import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import nullcontext

import pytest

from bms.bench.configured import save_config
from bms.config import load_config
from bms.doctor import report
from bms.doctor.session import PASSIVE
from bms.doctor.terminal import Terminal, open_session
from bms.service.locks import own_bench
from drivers.emulators.supply import SupplyQuirks
from drivers.emulators.wire import EmulatedPort
from tests.doctor.rig import EVERYTHING, Clinic
from tests.service.processes import BMS, Bench
from tests.views.rig import WAIT_S, private_pty, wait_for


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A bench with nothing plugged in."""
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "bench.toml"
    path.write_text(f'[pack]\ncells = 24\n[bridge]\nport = "a"\n[supply]\nresource = "ASRL{tmp_path}/b::INSTR"\n')
    return path


def test_no_ports_at_all(bms, config):
    done = bms("doctor")
    (transcript,) = config.parent.glob("bms-doctor-*.txt")
    assert done.code == 1
    for text in ("FAIL Supply port", "FAIL Bridge port", "correct bridge.port", "NOT CONFIRMED OFF", transcript.name):
        assert text in " ".join(done.out.split())


def test_it_refuses_while_a_daemon_has_the_bench(bms, config):
    with own_bench(load_config(config)):
        done = bms("doctor")
    assert (done.code, done.out) == (1, "")
    assert "Stop the daemon" in done.err
    assert "bms ctl status --config bench.toml" in done.err


@pytest.mark.parametrize("flag", report.FLAGS.values())
def test_an_active_test_needs_a_terminal_or_yes(bms, config, flag):
    done = bms("doctor", flag)
    assert (done.code, done.out) == (1, "")
    assert "--yes" in done.err


def test_bad_input(bms, config):
    assert bms("doctor", "--out", config).code == 2
    assert bms("doctor", "--config", "missing.toml").code == 2


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP"])
def test_signals_end_a_session_in_order(config, name):
    number = getattr(signal, name)
    before = signal.getsignal(number)
    with open_session(config, Terminal(sys.stdout, agreed=False), ()) as session:
        assert signal.getsignal(number) != before
        signal.raise_signal(number)
        assert session.interrupted
    assert signal.getsignal(number) == before


@pytest.mark.parametrize(
    ("typed", "agreed"), [(b"y\n", True), (b" Yes\n", True), (b"\n", False), (b"\xff\n", False), (b"\x04", False)]
)
def test_the_question(monkeypatch, typed, agreed):
    keyboard, tty = private_pty()
    with os.fdopen(tty) as stdin, os.fdopen(keyboard, "wb", buffering=0) as keys:
        monkeypatch.setattr(sys, "stdin", stdin)
        keys.write(b"n\n" if agreed else b"y\n")
        while b"\n" not in os.read(keyboard, 100):  # The echo shows that it has arrived, too early to count.
            pass
        terminal, to_type = Terminal(sys.stdout, agreed=False), [typed]
        terminal.interrupted = lambda: bool(to_type) and not keys.write(to_type.pop())
        assert terminal.confirm("This will charge.") == agreed


def test_the_report_fits_a_terminal_and_keeps_text_as_text(tmp_path):
    quirks = SupplyQuirks(identity="Magna-Power [red], {model}, \x1b[2J")
    clinic = Clinic(tmp_path, EVERYTHING, cells=168, pack="matched", supply_quirks=quirks)
    for cell in range(1, 60, 2):
        clinic.inject(f"zero-cell:{cell}").inject(f"thermistor-open:{cell}")
    session = clinic.run().session
    lines = [line for check in session.checks for line in report.check_lines(check)] + report.summary_lines(session)
    assert max(map(len, lines)) < 80
    assert all(line.isprintable() for line in lines)
    assert "168:" in "".join(lines)
    assert json.loads(json.dumps(report.as_object(session, None), allow_nan=False))["temp_c"][0] is None


def test_the_transcript(tmp_path, monkeypatch):
    session = Clinic(tmp_path).run().session
    service = session.bench.config.service.model_copy(update={"fault_hook": ("page", "--token=secret")})
    session.bench.config = session.bench.config.model_copy(update={"service": service})
    monkeypatch.setattr(report.time, "strftime", lambda _: "same-second")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    first, second = report.save_transcript(session, tmp_path), report.save_transcript(session, tmp_path / "gone")
    assert (first.name, second.name) == ("same-second.txt", "same-second-2.txt")
    text = first.read_text()
    assert "   0.0000 supply tx  OUTP:STOP\\n\n" in text
    assert all(part in text for part in ("bridge tx", "bridge rx", "ok    Chain", '"cells":24'))
    assert "secret" not in text


def test_the_summary_names_every_step_that_it_counts_as_not_checked(tmp_path):
    session = Clinic(tmp_path, EVERYTHING).inject("open-wire:7").run().session
    assert "5 not checked: Noise, FAULT line, Bleed, Small current, Interlock." in " ".join(
        report.summary_lines(session)
    )


def ending(code, result):
    statuses = {check["name"]: check["status"] for check in result["checks"]}
    return code, result["interrupted"], result["supply_off"], result["bleed_off"], statuses


INTERRUPTED = 1, True, True, True, dict.fromkeys(PASSIVE, "ok") | {"Configuration": "warn", "Small current": "skip"}


def test_sigterm_with_current_flowing(bms, tmp_path, monkeypatch):
    clinic = Clinic(tmp_path, interlock_wired=False)
    world, runtime = clinic.world, clinic.runtime
    for name, end in (("SerialPort", world.bridge), ("VisaPort", world.supply)):
        port = EmulatedPort(end, runtime, world.catch_up)
        monkeypatch.setattr(f"bms.doctor.terminal.{name}", lambda _, port=port: port)
    monkeypatch.setattr("bms.doctor.terminal.ThreadRuntime", lambda: runtime)
    monkeypatch.setattr("bms.doctor.terminal.own_bench", lambda _: nullcontext())
    world.watchers.append(lambda _: world.supply.current_a > 0.2 and signal.raise_signal(signal.SIGTERM))
    config = save_config(clinic.config, tmp_path / "bench.toml")
    done = bms("doctor", "--config", config, "--current", "--yes", "--json", "--out", tmp_path)
    assert ending(done.code, done.json) == INTERRUPTED
    assert clinic.is_off


def terminate_a_real_doctor(folder, scan_s):
    with Bench(folder) as bench:
        bench.emulate("--soc", "0.5", "--interlock", "absent")
        bench.config.write_text(bench.config.read_text() + f"\n[timing]\nscan_s = {scan_s}\n")
        line = [*BMS, "doctor", "--config", bench.config, "--current", "--yes", "--json"]
        with subprocess.Popen(line, cwd=folder, stdout=subprocess.PIPE) as doctor:
            try:
                wait_for(lambda: bench.truth()["current_a"] > 0.2 or doctor.poll() is not None)
            finally:
                doctor.terminate()
            out = doctor.communicate(timeout=WAIT_S)[0]
        result = json.loads(out)
        if result["supply_off"]:
            wait_for(lambda: bench.truth()["current_a"] == 0)
    return doctor.returncode, result


def test_sigterm_with_current_flowing_in_real_processes(tmp_path):
    """The doctor rightly fails a bench that stalls, and a loaded machine stalls. A fault of ours fails every try."""
    for attempt, scan_s in enumerate([0.25] + [1.0] * 11):
        code, result = terminate_a_real_doctor(folder := tmp_path / str(attempt), scan_s)
        if ending(code, result) == INTERRUPTED:
            break
    assert ending(code, result) == INTERRUPTED, result["checks"]
    assert "OUTP:START" in (folder / result["transcript"]).read_text()
