"""Corruption of the frames on an emulated chain."""

import math
import random

from drivers.emulators.quirks import ChainFaults
from drivers.isl94212.frames import crc4


class Noise:
    """Applies the error rates in `faults`, from its own seeded stream."""

    def __init__(self, faults: ChainFaults, seed: int, *, alone: bool) -> None:
        self._faults, self._alone = faults, alone
        self.random = random.Random(seed)

    def spoil(self, data: bytes, *, reply: bool) -> bytes:
        """The bytes as they arrive."""
        if not data:
            return data
        faults, draw = self._faults, self.random.random
        bits, size = int.from_bytes(data), 8 * len(data)
        if draw() < faults.blind_error_rate:
            start, width = self._some_part(len(data))
            flips = self.random.randrange(1, 1 << width - 4)
            bits ^= (flips << 4 | crc4(flips)) << size - start - width
        if reply and draw() < faults.zero_frame_rate:
            zeroed = size - self._some_part(len(data))[0] * (draw() < 0.5)
            bits = bits >> zeroed << zeroed
        if faults.bit_error_rate:
            per_bit, at = math.log1p(-min(faults.bit_error_rate, 0.5)), -1
            while (at := at + 1 + int(math.log1p(-draw()) / per_bit)) < size:
                bits ^= 1 << at
        return bits.to_bytes(len(data))

    def _some_part(self, length: int) -> tuple[int, int]:
        """The first bit and the width of one frame or segment, chosen at random."""
        if length <= 4 or self._alone:
            return 0, 8 * length
        words = next(count for count in (1, 2, 3) if (length - 4 * count) % 3 == 0)
        parts = [(32 * index, 32) for index in range(words)] + [(at, 24) for at in range(32 * words, 8 * length, 24)]
        return self.random.choice(parts)
