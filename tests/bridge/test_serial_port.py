"""The port on real pyserial, over a pseudo-terminal."""

import os
import threading
import time
from contextlib import suppress

import pytest

from drivers.emulators.bridge import BridgeEmulator
from firmware_bridge.client import Bridge
from firmware_bridge.link import PortError, SystemClock
from firmware_bridge.serial_port import SerialPort
from tests.bridge.rig import WINDOWS, Chips, counting, read


class Terminal:
    def __init__(self, link):
        self.master, slave = os.openpty()
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(slave))
        os.close(slave)

    def unplug(self):
        if self.master is not None:
            os.close(self.master)
            self.master = None


@pytest.fixture
def line(tmp_path):
    terminal, port = Terminal(tmp_path / "bridge"), SerialPort(str(tmp_path / "bridge"))
    port.open()
    yield terminal, port
    port.close()
    terminal.unplug()


def test_every_byte_value_passes_and_silence_times_out(line):
    terminal, port = line
    assert port.read(0.01) == b""
    os.write(terminal.master, counting(256))
    assert port.read(5) == counting(256)
    port.write(counting(256))
    assert os.read(terminal.master, 1000) == counting(256)


def test_the_port_is_exclusive_but_can_be_reopened(line, tmp_path):
    line[1].open()
    with pytest.raises(PortError, match=r"cannot open .*/bridge: another program is using it"):
        SerialPort(str(tmp_path / "bridge")).open()


def test_a_wrong_path_is_named(tmp_path):
    with pytest.raises(PortError, match=r"cannot open .*/absent: no such device"):
        SerialPort(str(tmp_path / "absent")).open()
    (tmp_path / "plain").write_text("kept")
    with pytest.raises(PortError, match=r"cannot open .*/plain: it is not a serial port"):
        SerialPort(str(tmp_path / "plain")).open()
    assert (tmp_path / "plain").read_text() == "kept"


@pytest.mark.parametrize("use", [lambda port: port.read(5), lambda port: port.write(b"x")])
def test_a_vanished_port_raises_and_comes_back_under_a_new_name(line, tmp_path, use):
    terminal, port = line
    terminal.unplug()
    with pytest.raises(PortError, match=r"cannot (read from|write to) .*/bridge"):
        use(port)
    with pytest.raises(PortError, match="is not open"):
        use(port)
    terminal.master = Terminal(tmp_path / "bridge").master
    port.open()
    port.write(b"x")
    assert os.read(terminal.master, 10) == b"x"


def test_a_write_that_nobody_takes_is_lost_and_leaves_the_port_open(line):
    terminal, port = line
    port.write(bytes(1_000_000))
    os.write(terminal.master, b"x")
    assert port.read(5) == b"x"


def test_a_stall_inside_a_write_is_no_failure(line, monkeypatch):
    terminal, port = line
    write = os.write
    monkeypatch.setattr(os, "write", lambda *arguments: (write(*arguments), time.sleep(0.25))[0])
    port.write(b"late")
    assert os.read(terminal.master, 10) == b"late"


def test_a_session_in_real_time(line, tmp_path):
    terminal, port = line
    board = BridgeEmulator(Chips(), lambda: [2000] * 12)
    bridge = Bridge(port, SystemClock())
    keeper = os.open(tmp_path / "bridge", os.O_RDWR | os.O_NOCTTY)  # or reopening would hang the line up

    def serve():
        with suppress(OSError):  # the line has been closed
            while data := os.read(terminal.master, 1000):
                for due_s, frame in board.receive(data, time.monotonic()):
                    time.sleep(max(due_s - time.monotonic(), 0))
                    os.write(terminal.master, frame)

    server = threading.Thread(target=serve, daemon=True)
    server.start()
    bridge.connect()
    bridge.configure(WINDOWS)
    assert bridge.arm().interlock_closed
    assert bridge.transact([read(255)]) == [(b"", counting(255))]
    bridge.close()
    os.close(keeper)
    server.join(5)
