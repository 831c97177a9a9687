"""The analogue side of an emulated chain: from true voltages to codes, with errors and damage."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from drivers.emulators.chip import Chip
from drivers.emulators.quirks import ChainFaults, ChainQuirks

_CELL_CODES_PER_V = 8192 / 5
_PACK_CODES_PER_V = 8192 / 2.5 / 15.9350784
_PACK_GAIN_ERROR, _PACK_OFFSET_V = 0.002, 0.06
"""At most 160 mV together at 50 V, within the datasheet's 180 mV."""
_BLEED_OHM = 330.0
_WIRE_TEST_SHIFT_V = -0.05
_NOISE_BLOCK = 128
# The cells do not move between two scans that follow each other at once.
_SAME_VOLTAGES_S = 0.002

Volts = Sequence[float] | np.ndarray


class Sensing:
    """Converts for every device at once. A row of codes is the pack reading, then inputs 1 to 12."""

    def __init__(
        self,
        inputs: Sequence[Sequence[int]],
        cell_v: Callable[[], Volts],
        external_fractions: Callable[[], Mapping[tuple[int, int], float]],
        offsets_v: Sequence[float] | None,
        noise_v: float,
        seed: int,
        quirks: ChainQuirks,
    ) -> None:
        self._quirks = quirks
        self._cell_v, self._external_fractions = cell_v, external_fractions
        self._places = [(device, at) for device, used in enumerate(inputs) for at in used]
        self._slots = np.array([13 * device + at for device, at in self._places])
        self._starts = np.array([0, *accumulate(map(len, inputs))][:-1])
        self._random = np.random.default_rng([seed, 94212])
        self._noise_codes = noise_v * _CELL_CODES_PER_V
        self._offsets = np.zeros(13 * len(inputs))
        if offsets_v is not None:
            self._offsets[self._slots] = np.asarray(offsets_v) * _CELL_CODES_PER_V
        gain, offset = self._random.uniform(-1, 1, (2, len(inputs))) * (noise_v > 0)
        self._codes_per_v = np.zeros((self._offsets.size, len(self._places)))
        for cell, (device, at) in enumerate(self._places):
            self._codes_per_v[13 * device, cell] = (1 + gain[device] * _PACK_GAIN_ERROR) * _PACK_CODES_PER_V
            self._codes_per_v[13 * device + at, cell] = _CELL_CODES_PER_V
        self._offsets[::13] = offset * _PACK_OFFSET_V * _PACK_CODES_PER_V
        self._frozen: dict[int, int] = {}
        self._sampled_s = -math.inf
        self._errors: list[np.ndarray] = []

    def bleeding(self, switches: Sequence[int], faults: ChainFaults) -> tuple[bool, ...]:
        """For each cell, whether its resistor is connected."""
        return tuple(
            (bool(switches[device] >> at - 1 & 1) and cell not in faults.dead_bleed) or cell in faults.stuck_bleed
            for cell, (device, at) in enumerate(self._places, 1)
        )

    def voltages(self, chips: Sequence[Chip], faults: ChainFaults, now_s: float) -> list[int]:
        """The rows of all devices, end to end. Each chip holds its own codes to the converter's range."""
        if now_s > self._sampled_s + _SAME_VOLTAGES_S:
            self._volts, self._sampled_s = self._cell_v(), now_s
            self._true_codes = self._codes_per_v.dot(self._volts)
        volts = self._volts
        if not self._errors:
            # Drawn many scans at a time, which is far quicker.
            noise = self._random.normal(0.0, self._noise_codes, (_NOISE_BLOCK, self._offsets.size))
            self._errors = list(noise + self._offsets)[::-1]
        codes = self._true_codes + self._errors.pop()
        unsettled = [chip for chip in chips if now_s < chip.unsettled_until_s]
        if unsettled or faults.open_wires or faults.stuck_bleed or faults.reading_errors_v:
            codes[self._slots] += self._input_errors_v(volts, chips, faults, now_s) * _CELL_CODES_PER_V
            for index, chip in enumerate(chips):
                codes[13 * index + 12] += _WIRE_TEST_SHIFT_V * _CELL_CODES_PER_V * chip.disturbed(now_s)
        rows: list[int] = np.rint(codes).astype(int).tolist()
        if faults.frozen_cells or faults.zero_cells or self._frozen:
            self._frozen = {cell: self._frozen.get(cell, rows[self._slots[cell - 1]]) for cell in faults.frozen_cells}
            for cell, code in (self._frozen | dict.fromkeys(faults.zero_cells, 0)).items():
                rows[self._slots[cell - 1]] = code
        return rows

    def external(self, devices: int) -> list[list[int]]:
        """Each device's four ExT codes. An input with no sensor is pulled up."""
        fractions = self._external_fractions()
        return [
            [min(max(round(fractions.get((device, at), 1.0) * 16384), 0), 16383) for at in range(1, 5)]
            for device in range(1, devices + 1)
        ]

    def open_inputs(self, device: int, faults: ChainFaults) -> int:
        """One bit for each open input of a device (from 0). The wire between two devices serves both."""
        bits = 0
        for cell in faults.open_wires:
            if cell > 0 and self._places[cell - 1][0] == device:
                bits |= 1 << self._places[cell - 1][1]
            if cell == self._starts[device]:
                bits |= 1
        return bits

    def _input_errors_v(self, volts: Volts, chips: Sequence[Chip], faults: ChainFaults, now_s: float) -> np.ndarray:
        """What wires, bleed switches and damage add to each cell's reading."""
        shares = [
            1.0
            if cell in faults.stuck_bleed
            else chips[device].bleed_share(at, now_s) * (cell not in faults.dead_bleed)
            for cell, (device, at) in enumerate(self._places, 1)
        ]
        across_resistor_v = np.multiply(volts, shares)
        bleed_a = [0.0, *(across_resistor_v / _BLEED_OHM).tolist(), 0.0]
        wire_v = [faults.open_wires.get(wire, 0.0) for wire in range(len(volts) + 1)]
        for wire, ohm in faults.lead_ohm.items():
            wire_v[wire] += ohm * (bleed_a[wire + 1] - bleed_a[wire])
        errors_v = np.diff(wire_v)
        if self._quirks.standard_circuit:
            errors_v -= across_resistor_v
            if self._quirks.bleed_shifts_neighbours:
                self._shift_neighbours(errors_v, across_resistor_v, shares)
        for cell, error_v in faults.reading_errors_v.items():
            errors_v[cell - 1] += error_v
        return errors_v

    def _shift_neighbours(self, errors_v: np.ndarray, missing_v: np.ndarray, shares: list[float]) -> None:
        """Half of the voltage that a cell's input lacks appears on each input beside it, unless that is shorted too."""
        for cell in np.flatnonzero(missing_v).tolist():
            for beside in (cell - 1, cell + 1):
                if 0 <= beside < len(shares) and self._places[beside][0] == self._places[cell][0]:
                    errors_v[beside] += missing_v[cell] / 2 * (1 - shares[beside])
