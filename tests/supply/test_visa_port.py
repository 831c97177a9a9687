"""Real pyvisa, on a pty and a loopback socket."""

import os
import select
import socket
import termios
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path

import pytest

from drivers.emulators.instruments import emulated_load, emulated_supply
from drivers.emulators.supply import SupplyEmulator
from drivers.magna import Supply
from drivers.magna.visa_port import VisaPort
from firmware_bridge.link import PortError, SystemClock
from tests.supply.rig import PACK


class Far:
    """The instrument's end of a pty or a socket."""

    def __init__(self, kind):
        self.fd = self.listener = self.near = None
        if kind == "serial":
            self.fd, self.near = os.openpty()
            tty.setraw(self.near)
            self.resource = f"ASRL{os.ttyname(self.near)}::INSTR"
        else:
            self.listener = socket.create_server(("127.0.0.1", 0))
            self.resource = f"TCPIP0::127.0.0.1::{self.listener.getsockname()[1]}::SOCKET"

    def accept(self):
        if self.listener:
            self.hang_up()
            self.fd = self.listener.accept()[0].detach()

    def hang_up(self):
        if self.fd is not None:
            os.close(self.fd)
        self.fd = None

    def close(self):
        self.hang_up()
        self.listener.close() if self.listener else os.close(self.near)

    def serve(self, unit, done):
        while not done.is_set():
            ready = select.select([end for end in (self.fd, self.listener) if end is not None], [], [], 0.02)[0]
            if self.fd in ready:
                data = b""
                with suppress(OSError):
                    data = os.read(self.fd, 4096)
                    unit.advance(time.monotonic(), 90.0, 1.0, True)
                    for due_s, piece in unit.receive(data, time.monotonic()):
                        time.sleep(max(due_s - time.monotonic(), 0))
                        os.write(self.fd, piece)
                if not data:
                    self.hang_up()
            elif ready:
                self.accept()


@pytest.fixture(params=["serial", "socket"])
def far(request):
    far = Far(request.param)
    yield far
    far.close()


@pytest.fixture
def port(far):
    port = VisaPort(far.resource)
    port.open()
    far.accept()
    yield port
    port.close()


def test_bytes_pass_unchanged_and_none_is_lost_at_a_timeout(far, port):
    port.write(b"MEAS:VOLT?\n")
    assert os.read(far.fd, 100) == b"MEAS:VOLT?\n"
    os.write(far.fd, b"10")
    assert port.read(5) == b"10"
    assert port.read(0.02) == port.read(0) == b""
    os.write(far.fd, b"0.80\r\n\xff\x13\n")
    assert port.read(5) == b"0.80\r\n\xff\x13\n"


def test_waiting_is_one_sleep_in_the_kernel(port):
    began_s, cpu_s = time.monotonic(), time.thread_time()
    assert port.read(0.2) == b""
    assert time.thread_time() - cpu_s < 0.1 * (time.monotonic() - began_s)


@pytest.mark.parametrize("use", [lambda port: port.read(60), lambda port: port.write(b"OUTP:STOP\n")])
def test_a_peer_that_has_gone_is_an_error_at_the_first_use(far, port, use):
    far.hang_up()
    time.sleep(0.02)
    with pytest.raises(PortError):
        use(port)
    with pytest.raises(PortError, match="closed"):
        use(port)


def test_a_peer_that_never_reads_cannot_block_a_write(port):
    with pytest.raises(PortError):
        for _ in range(100_000):
            port.write(b"0" * 1000)


def test_reopening_leaks_nothing(far, port):
    before = len(list(Path("/proc/self/fd").iterdir()))
    for _ in range(10):
        port.open()
        far.accept()
    assert len(list(Path("/proc/self/fd").iterdir())) <= before


@pytest.mark.parametrize("far", ["serial"], indirect=True)
def test_a_serial_port_is_19200_8n1_and_has_one_owner(far, port):
    with pytest.raises(PortError, match="another program"):
        VisaPort(far.resource).open()
    iflag, _, cflag, _, _, speed, _ = termios.tcgetattr(far.near)
    assert speed == termios.B19200 and not iflag & termios.IXON
    assert cflag & (termios.CSIZE | termios.PARENB | termios.CSTOPB | termios.CRTSCTS) == termios.CS8


def test_a_refused_connection_fails_to_open():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(PortError, match="refused"):
            VisaPort(f"TCPIP0::127.0.0.1::{unheard.getsockname()[1]}::SOCKET").open()


@pytest.mark.parametrize("resource", ["", "ttyUSB0", "ASRL::INSTR", "GPIB0::1::INSTR", "TCPIP0::127.0.0.1::x::SOCKET"])
def test_a_wrong_name_says_what_is_expected(resource):
    with pytest.raises(PortError, match="expected ASRL"):
        VisaPort(resource).open()


def test_a_missing_device_is_named(tmp_path):
    with pytest.raises(PortError, match=r"No such file.*absent"):
        VisaPort(f"ASRL{tmp_path}/absent::INSTR").open()


def test_a_charge_with_a_split_reply(far):
    unit, done = SupplyEmulator(), threading.Event()
    server = threading.Thread(target=far.serve, args=(unit, done))
    server.start()
    supply = Supply(VisaPort(far.resource), SystemClock(), settle_s=0.0)
    try:
        supply.connect()
        supply.configure(**PACK)
        supply.set_current(1.3)
        supply.start()
        time.sleep(0.7)
        unit.split_replies = 1
        status = supply.poll()
        assert status.output_on and status.current_a == pytest.approx(1.3, abs=0.02) and supply.resyncs
        supply.stop()
        assert not unit.output_on
    finally:
        supply.close()
        done.set()
        server.join()


@pytest.mark.parametrize("known", [True, False])
def test_safe_off_stops_the_supply_and_the_load(bms, tmp_path, known):
    units, done = [emulated_supply("genesys", 103, 2.6), emulated_load("ea", 103, 2.6)], threading.Event()
    ends = [Far("socket"), Far("socket")]
    for unit in units:
        unit.press_start(time.monotonic())
    if not known:
        units[1].identity = "Acme,Sink 1,1,1.0"
    servers = [threading.Thread(target=end.serve, args=(unit, done)) for end, unit in zip(ends, units, strict=True)]
    config = tmp_path / "bench.toml"
    config.write_text(f'[supply]\nresource = "{ends[0].resource}"\n[load]\nresource = "{ends[1].resource}"\n')
    for server in servers:
        server.start()
    try:
        result = bms("safe-off", "--config", config, "--json")
    finally:
        done.set()
        for server, end in zip(servers, ends, strict=True):
            server.join()
            end.close()
    assert not any(unit.output_on for unit in units)
    assert (result.code, result.json["supply_off"], result.json["load_off"]) == (int(not known), True, known)
