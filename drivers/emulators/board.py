"""The serial line, power and faults that the Python bridge shares with the C core of `native.py`."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from drivers.emulators.spi import SpiDevice
from firmware_bridge.messages import ADC_FULL_SCALE
from firmware_bridge.protocol import BYTE_S

_BOOT_S = 0.05


class BridgeBoard(ABC):
    """An `Emulator` of all that surrounds the firmware: power, reset, USB and the serial line.

    These faults may be set at any time. The firmware goes on watching its lease and limits through all of them.

    - `plugged`: False takes the port away.
    - `silent`: requests are lost.
    - `repeats`: requests are lost, and answered with the previous reply.
    - `bit_error_rate`: of the data bits in both directions.
    - `corrupt_next_reply`: one bit of one reply is flipped.
    - `bad_samples`: thermistor channels (from 0) that read as open in the next sample alone.

    With `counts_boots` off, the boot count is the same after every reset.
    """

    def __init__(
        self,
        device: SpiDevice,
        thermistor_codes: Callable[[], Sequence[int]],
        seed: int = 0,
        *,
        boot_noise: bool = True,
        reboot_on_open: bool = True,
        counts_boots: bool = True,
        usb_latency_s: float = 0.016,
    ) -> None:
        self.plugged = True
        self.silent = self.repeats = self.corrupt_next_reply = False
        self.bit_error_rate = 0.0
        self.bad_samples: set[int] = set()
        self.boot_noise, self.reboot_on_open, self.counts_boots = boot_noise, reboot_on_open, counts_boots
        self.usb_latency_s = usb_latency_s
        self._device, self._true_codes = device, thermistor_codes
        self._random = random.Random(seed)
        self._boot_count = 1
        self._previous_reply = b""
        self._booted_s = self._line_free_s = -math.inf
        # A request is run as soon as it is received, so the firmware's time can be ahead of the caller's.
        self._now_s = 0.0
        self._start()

    @abstractmethod
    def interlock_closed(self, now_s: float) -> bool:
        """Let the firmware check its lease, the FAULT line and the thermistors, and tell where that leaves the pin."""

    @abstractmethod
    def _start(self) -> None:
        """Put the firmware into its state after a reset."""

    @abstractmethod
    def _run(self, data: bytes, start_s: float) -> list[tuple[float, bytes]]:
        """Feed the firmware bytes that begin to arrive at `start_s`. Returns its frames, and when each has left."""

    def reboot(self, now_s: float) -> None:
        self._now_s = max(self._now_s, now_s)
        self._booted_s = self._now_s + _BOOT_S
        self._boot_count = (self._boot_count + self.counts_boots) & 0xFFFF
        self._device.set_enable(True, self._now_s)
        self._start()

    def connect(self, now_s: float) -> list[tuple[float, bytes]]:
        if self.reboot_on_open:
            self.reboot(now_s)
        if self.silent or not self.boot_noise:
            return []
        return [(now_s + self.usb_latency_s, self._random.randbytes(24))]

    def receive(self, data: bytes, now_s: float) -> list[tuple[float, bytes]]:
        if self.silent or not self.plugged or now_s < self._booted_s:
            return []
        start_s = max(now_s, self._line_free_s)
        self._line_free_s = start_s + len(data) * BYTE_S
        if self.repeats:
            replies = [(self._line_free_s + len(self._previous_reply) * BYTE_S, self._previous_reply)]
        else:
            replies = self._run(self._disturb(data), start_s)
        return [(sent_s + self.usb_latency_s, self._transmit(frame)) for sent_s, frame in replies if frame]

    def _thermistor_codes(self) -> Sequence[int]:
        codes = self._true_codes()
        if self.bad_samples:
            codes = [ADC_FULL_SCALE - 1 if at in self.bad_samples else code for at, code in enumerate(codes)]
            self.bad_samples.clear()
        return codes

    def _transmit(self, frame: bytes) -> bytes:
        self._previous_reply = frame
        if self.corrupt_next_reply:
            self.corrupt_next_reply = False
            damaged = bytearray(frame)
            damaged[len(frame) // 2] ^= 1 << self._random.randrange(8)
            frame = bytes(damaged)
        return self._disturb(frame)

    def _disturb(self, data: bytes) -> bytes:
        if self.bit_error_rate <= 0:
            return data
        damaged = bytearray(data)
        rate = -math.log1p(-self.bit_error_rate) if self.bit_error_rate < 1 else math.inf
        bit = -1
        while (bit := bit + 1 + int(self._random.expovariate(rate))) < 8 * len(data):
            damaged[bit >> 3] ^= 1 << (bit & 7)
        return bytes(damaged)
