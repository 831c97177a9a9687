"""A `Port` on pyserial."""

import errno
import os
import select
import termios
from contextlib import suppress

import serial

from firmware_bridge.link import PortError

_WRITE_TIMEOUT_S = 0.2
_READ_SIZE = 4096
_FAILURES = (OSError, termios.error, ValueError)  # SerialException is an OSError
_ADVICE = {
    errno.ENOENT: "no such device (is it plugged in?)",
    errno.ENOTTY: "it is not a serial port",
    errno.EACCES: "permission denied (is this user in the dialout group?)",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it (ModemManager, perhaps)",
}


class SerialPort:
    """A serial device, locked against other programs that also lock it. A link is followed anew at each `open`."""

    def __init__(self, path: str, baud: int = 115200) -> None:
        self._path, self._baud = path, baud
        self._serial: serial.Serial | None = None

    def open(self) -> None:
        self.close()
        try:
            self._serial = serial.Serial(self._path, self._baud, timeout=0, exclusive=True)
        except _FAILURES as error:
            raise self._failed("open", error) from error
        with suppress(ValueError):  # cuts an FTDI adapter's 16 ms delay; other ports refuse it
            self._serial.set_low_latency_mode(True)

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is not None:
            with suppress(*_FAILURES):  # the kernel would wait up to 30 s for unsent bytes
                if port.out_waiting:
                    port.reset_output_buffer()
            with suppress(*_FAILURES):
                port.close()

    def write(self, data: bytes) -> None:
        """Bytes that the device does not take in time are lost, as on a noisy line, and the port stays open."""
        port = self._opened()
        try:
            # pyserial's own write reports a time-out after a write that worked, if the process was held up meanwhile.
            while data and select.select([], [port], [], _WRITE_TIMEOUT_S)[1]:
                data = data[os.write(port.fileno(), data) :]
        except BlockingIOError:
            return
        except _FAILURES as error:
            raise self._failed("write to", error) from error

    def read(self, timeout_s: float) -> bytes:
        port = self._opened()
        try:
            # Changing pyserial's own timeout would reprogram the device at every read.
            ready, _, _ = select.select([port], [], [], max(timeout_s, 0.0))
            return port.read(_READ_SIZE) if ready else b""
        except _FAILURES as error:
            raise self._failed("read from", error) from error

    def _opened(self) -> serial.Serial:
        if self._serial is None:
            raise PortError(f"{self._path} is not open")
        return self._serial

    def _failed(self, action: str, error: Exception) -> PortError:
        self.close()
        # pyserial often wraps the system's error in one without a number.
        numbers = [each.args[0] for each in (error, error.__context__) if each and each.args]
        number = next((number for number in numbers if isinstance(number, int)), None)
        cause = _ADVICE.get(number, os.strerror(number)) if number else str(error)
        return PortError(f"cannot {action} {self._path}: {cause}")
