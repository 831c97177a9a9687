"""The virtual bench in real time, for other processes: the bridge on a pty and the instruments on loopback."""

import heapq
import itertools
import json
import os
import select
import socket
import time
import tty
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from bms.bench.faults import inject
from bms.bench.world import World
from bms.errors import BmsError, InputError, RefusedError
from bms.files.links import DEFAULT_CONFIG, text_setting
from bms.files.sockets import short_address

BRIDGE_LINK = "bridge"
TRUTH = "truth.json"
_CONTROL = "emulator.sock"
_TRUTH_S = 0.2
_TICK_S = 0.02
_CHUNK_BYTES = 4096


def inject_into(folder: Path, fault: str) -> None:
    """Inject a fault into the emulator that serves `folder`. Its time counts from now."""
    try:
        with _connect(folder) as link:
            link.sendall(fault.encode(errors="replace")[:_CHUNK_BYTES])
            answer = link.recv(_CHUNK_BYTES).decode(errors="replace")
    except OSError as error:
        raise RefusedError(f"no emulator is running in {folder}") from error
    if answer != "ok":
        raise InputError(answer)


def _connect(folder: Path) -> socket.socket:
    with ExitStack() as stack, short_address(folder / _CONTROL) as address:
        link = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        link.settimeout(5.0)
        link.connect(address)
        stack.pop_all()
    return link


def _listen_for_scpi(folder: Path, section: str, port: int | None) -> socket.socket:
    """By default on the port of the folder's last emulator if that is free, so that its daemon reconnects."""
    if port:
        try:
            return socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise RefusedError(f"--port {port}: {os.strerror(error.errno or 0)}") from error
    with suppress(BmsError, LookupError, ValueError, OverflowError, OSError):
        last_port = text_setting(folder / DEFAULT_CONFIG, section, "resource").split("::")[2]
        return socket.create_server(("127.0.0.1", int(last_port)))
    return socket.create_server(("127.0.0.1", 0))


class Emulation:
    """Serves a `World` until `ending` is set. The link `bridge` in the folder follows the pty, as udev's would."""

    def __init__(self, world: World, folder: Path, port: int | None = None) -> None:
        self.ending = False
        self._world, self._folder, self._link = world, folder, folder / BRIDGE_LINK
        with suppress(OSError), _connect(folder):
            raise RefusedError(f"an emulator is already running in {folder}")
        if self._link.exists() and not self._link.is_symlink():
            raise InputError(f"{self._link}: this is in the way; choose another folder")
        listeners = [_listen_for_scpi(folder, "supply", port)]
        listeners += [_listen_for_scpi(folder, "load", None)] if world.load else []
        self._control = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        (folder / _CONTROL).unlink(missing_ok=True)
        with short_address(folder / _CONTROL) as address:
            self._control.bind(address)
        self._control.listen()
        self.resources = [f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET" for listener in listeners]
        """The supply's, and then the load's if there is one."""
        self._instrument_of = dict(zip(listeners, world.instruments, strict=True))
        self._readers: dict[socket.socket, Callable[[socket.socket], None]] = {self._control: self._accept_control}
        self._readers |= dict.fromkeys(listeners, self._accept_scpi)
        self._due: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._pty: int | None = None
        self._pty_in_use = False
        self._first_stop_s: float | None = None  # When STOP first came, since the output was last on.
        self._zero_s = time.monotonic()
        self._follow_plugs()
        self._tell_truth()

    def serve(self) -> None:
        """Run until `ending`."""
        while not self.ending:
            wait_s = min(_TICK_S, max(self._due[0][0] - self._now_s(), 0.0))
            watched: list[socket.socket | int] = [*self._readers]
            if self._pty is not None and self._pty_in_use:
                watched.append(self._pty)
            ready, _, _ = select.select(watched, [], [], wait_s)
            self._world.catch_up(self._now_s())
            self._follow_plugs()
            self._read_pty()
            for link in ready:
                if isinstance(link, socket.socket) and link in self._readers:
                    self._readers[link](link)
            while self._due[0][0] <= self._world.now_s:
                # A reply to a host that has gone is lost, as on a wire.
                with suppress(OSError):
                    heapq.heappop(self._due)[2]()

    def close(self) -> None:
        """Take the ports away."""
        for link in self._readers:
            link.close()
        self._unplug_pty()
        (self._folder / _CONTROL).unlink(missing_ok=True)
        self._world.close()

    def _now_s(self) -> float:
        return time.monotonic() - self._zero_s

    def _later(self, due_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._due, (due_s, next(self._order), action))

    def _queue(self, pieces: list[tuple[float, bytes]], send: Callable[[bytes], object]) -> None:
        for due_s, data in pieces:
            self._later(due_s, partial(send, data))

    def _follow_plugs(self) -> None:
        if not self._world.bridge.plugged:
            self._unplug_pty()
        elif self._pty is None:
            self._pty, host_end = os.openpty()
            tty.setraw(host_end)
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(os.ttyname(host_end))
            os.close(host_end)
            os.set_blocking(self._pty, False)
        for link, instrument in list(self._instrument_of.items()):
            if not instrument.plugged and self._readers[link] == self._read_scpi:
                self._hang_up(link)

    def _unplug_pty(self) -> None:
        if self._pty is not None:
            self._link.unlink(missing_ok=True)
            os.close(self._pty)
            self._pty, self._pty_in_use = None, False

    def _read_pty(self) -> None:
        if self._pty is None:
            return
        world = self._world
        try:
            data = os.read(self._pty, _CHUNK_BYTES)
        except BlockingIOError:
            data = b""
        except OSError:  # Nobody has the other end open.
            self._pty_in_use = False
            return
        if not self._pty_in_use:
            self._pty_in_use = True
            self._queue(world.bridge.connect(world.now_s), self._write_pty)
        if data:
            self._queue(world.bridge.receive(data, world.now_s), self._write_pty)

    def _write_pty(self, data: bytes) -> None:
        if self._pty is not None and self._pty_in_use:
            os.write(self._pty, data)

    def _accept_scpi(self, listener: socket.socket) -> None:
        link, _ = listener.accept()
        link.setblocking(False)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._readers[link], self._instrument_of[link] = self._read_scpi, self._instrument_of[listener]
        self._queue(self._instrument_of[link].connect(self._world.now_s), link.send)

    def _read_scpi(self, link: socket.socket) -> None:
        if data := self._receive(link):
            supply = self._world.supply
            self._queue(self._instrument_of[link].receive(data, self._world.now_s), link.send)
            if supply.last_stop_s == self._world.now_s:
                self._first_stop_s = self._first_stop_s or time.monotonic()
            elif supply.output_on:
                self._first_stop_s = None

    def _accept_control(self, listener: socket.socket) -> None:
        self._readers[listener.accept()[0]] = self._read_control

    def _read_control(self, link: socket.socket) -> None:
        if data := self._receive(link):
            try:
                inject(self._world, data.decode(errors="replace"), self._world.now_s)
                answer = "ok"
            except BmsError as error:
                answer = str(error)
            self._queue([(0.0, answer.encode())], link.send)

    def _receive(self, link: socket.socket) -> bytes:
        with suppress(OSError):
            if data := link.recv(_CHUNK_BYTES):
                return data
        self._hang_up(link)
        return b""

    def _hang_up(self, link: socket.socket) -> None:
        del self._readers[link]
        self._instrument_of.pop(link, None)
        link.close()

    def _tell_truth(self) -> None:
        world = self._world
        self._later(self._now_s() + _TRUTH_S, self._tell_truth)
        truth = {
            "current_a": round(world.current_a, 5),
            "cell_v": world.cell_v().round(5).tolist(),
            "bleeding": world.bleeding,
            "temp_c": world.cells.temp_c.round(3).tolist(),
            "soc": world.cells.soc.round(5).tolist(),
            "output_on": world.supply.output_on,
            "load_on": bool(world.load and world.load.output_on),
            "monotonic_s": self._zero_s + world.now_s,
            "first_stop_monotonic_s": self._first_stop_s,
        }
        # No fsync: nothing here is worth holding up the wires for.
        draft = self._folder / f".{TRUTH}"
        draft.write_text(json.dumps(truth))
        draft.replace(self._folder / TRUTH)
