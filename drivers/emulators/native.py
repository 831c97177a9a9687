"""The firmware's real C core, built for this PC with sanitisers and run as a child process on the caller's clock.

Each message on its pipes is a time, a kind and a length, then the payload. We order B (boot) or S (step: the FAULT
line, then bytes from the host), and serve the core until it says D (done):

    P  take pending bytes     answered as C, then as F              L  bytes left unread
    C  an SPI command         answered with timing, then bytes      E  the EN pin
    F  read the FAULT line    answered with a flag                  I  the interlock pin
    T  sample thermistors     answered with twelve codes            W  a frame for the host
"""

import atexit
import os
import shlex
import shutil
import struct
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import firmware_bridge
from drivers.emulators.board import BridgeBoard
from drivers.emulators.spi import SpiAnswer
from firmware_bridge.messages import THERMISTOR_CHANNELS

_SOURCES = Path(firmware_bridge.__file__).parent
# Older sanitisers crash at random in a position-independent program on a recent kernel.
_FLAGS = "-std=c99 -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -fno-pie -no-pie"
_HEADER = struct.Struct("=QII")
_TIMING = struct.Struct("=dd")
_CODES = struct.Struct(f"={THERMISTOR_CHANNELS}H")
_MAX_STEP = 4095


class NativeError(Exception):
    """The C core could not be built, or has crashed. Not a `PortError`, so that no retry can hide a crash."""


@cache
def _build(compiler: str) -> Path:
    """Build once for each process, into a folder that goes with it."""
    command = shlex.split(compiler)
    if not command or not shutil.which(command[0]):
        raise NativeError(
            f"the native firmware needs a C compiler, and {compiler!r} was not found: install gcc or set CC"
        )
    folder = Path(tempfile.mkdtemp(prefix="bms-firmware-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    sources = [*sorted((_SOURCES / "core").glob("*.c")), _SOURCES / "ports" / "host" / "main.c"]
    command += [*_FLAGS.split(), f"-I{_SOURCES / 'core'}", *map(str, sources), "-o", str(folder / "bridge")]
    built = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if built.returncode:
        raise NativeError(f"{compiler} could not build the native firmware with sanitisers:\n{built.stderr.strip()}")
    return folder / "bridge"


def _message(payload: bytes, kind: str = "A", time_s: float = 0.0) -> bytes:
    return _HEADER.pack(round(time_s * 1e6), ord(kind), len(payload)) + payload


def _spi_answer(answer: SpiAnswer) -> bytes:
    return _message(_TIMING.pack(answer.first_byte_us, answer.byte_period_us)) + _message(answer.data)


class NativeBridge(BridgeBoard):
    """Stands in for `BridgeEmulator`, with the same arguments. Call `close` when done.

    `interlock_closings` counts the times the pin has closed, however briefly.
    """

    interlock_closings = 0
    _closed = False
    _process: subprocess.Popen[bytes] | None = None

    def interlock_closed(self, now_s: float) -> bool:
        self._step(b"", now_s)
        return self._closed

    def close(self) -> None:
        if self._process and self._process.returncode is None:
            self._end(self._process)

    def _start(self) -> None:
        if self._process is None:
            self._process = subprocess.Popen(
                [_build(os.environ.get("CC") or "cc")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env={"ASAN_OPTIONS": "detect_leaks=0"},  # there is no heap, and the check fails in many containers
                start_new_session=True,  # Ctrl-C is for us; the child ends when its input does
            )
        self._order("B", struct.pack("=H", self._boot_count))

    def _run(self, data: bytes, start_s: float) -> list[tuple[float, bytes]]:
        pieces = (data[at : at + _MAX_STEP] for at in range(0, len(data), _MAX_STEP))
        return [frame for piece in pieces for frame in self._step(piece, start_s)]

    def _step(self, data: bytes, start_s: float) -> list[tuple[float, bytes]]:
        self._now_s = max(self._now_s, start_s)
        return self._order("S", self._fault_line() + data)

    def _fault_line(self) -> bytes:
        return b"\1" if self._device.fault_asserted(self._now_s) else b"\0"

    def _order(self, order: str, payload: bytes) -> list[tuple[float, bytes]]:
        process = self._process
        if not (process and process.stdin and process.stdout) or process.returncode is not None:
            raise NativeError("the native firmware has been closed")
        frames = []
        outgoing = _message(payload, order, self._now_s)
        while True:
            if outgoing:
                with suppress(BrokenPipeError):  # the read below finds out why
                    os.write(process.stdin.fileno(), outgoing)
            header = process.stdout.read(_HEADER.size)
            if len(header) < _HEADER.size:
                report = self._end(process)
                raise NativeError(f"the native firmware stopped with status {process.returncode}:\n{report}")
            time_us, code, length = _HEADER.unpack(header)
            kind, payload, outgoing = chr(code), process.stdout.read(length), b""
            if kind == "W":
                frames.append((time_us * 1e-6, payload))
                continue
            self._now_s = max(self._now_s, time_us * 1e-6)
            if kind == "D":
                return frames
            outgoing = self._serve(kind, payload)

    def _serve(self, kind: str, payload: bytes) -> bytes:
        device = self._device
        if kind == "P":
            return _spi_answer(SpiAnswer(device.take_pending(self._now_s))) + _message(self._fault_line())
        if kind == "C":
            return _spi_answer(device.command(payload, self._now_s))
        if kind == "F":
            return _message(self._fault_line())
        if kind == "T":
            return _message(_CODES.pack(*self._thermistor_codes()))
        if kind == "L":
            device.leave_unread(payload)
        elif kind == "E":
            device.set_enable(payload == b"\1", self._now_s)
        else:
            self._closed = payload == b"\1"
            self.interlock_closings += self._closed
        return b""

    @staticmethod
    def _end(process: subprocess.Popen[bytes]) -> str:
        """Close the child's input, wait for it, and return what it wrote to standard error."""
        return process.communicate()[1].decode(errors="replace").strip()
