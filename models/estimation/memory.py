"""What is remembered of a pack between charges, and how far it is believed."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from models.base import Checked, Flags, Floats
from models.cell import CellModel
from models.estimation.learned import LearnedModel
from models.estimation.state import CELL_SDS, FILL, Figures, Prior

_MAX_CELLS = 1000
# How far a cell may drift from the others between two charges, as shares.
_CAPACITY_DRIFT = 0.0005
_SERIES_DRIFT = 0.006
_MISMATCH_SDS = 4.0
# A whole pack may fade by this share between two charges that are seen. One that has plainly faded more is believed.
_PACK_DRIFT, _FADED_SDS = 0.007, 2.5
_ANOTHER_PACK_SHARE = 0.25


class PackMemory(Checked):
    """The content of a pack memory file.

    `capacity_sd_ah` is the uncertainty in each cell compared with the others, and `mean_capacity_sd` the share that all
    have in common. That and `learned` are absent from version 1.
    """

    format: Literal["bench-bms-pack-memory"] = "bench-bms-pack-memory"
    format_version: Literal[2] = 2
    cell: str = Field(max_length=100)
    charges: int = Field(ge=1, le=1_000_000)
    capacity_ah: tuple[Annotated[float, Field(ge=1e-4, le=10_000)], ...] = Field(min_length=1, max_length=_MAX_CELLS)
    capacity_sd_ah: tuple[Annotated[float, Field(ge=0, le=10_000)], ...]
    series_ohm: tuple[Annotated[float, Field(ge=1e-9, le=1000)], ...]
    mean_capacity_sd: float | None = Field(default=None, ge=0, le=1)
    learned: LearnedModel | None = None

    @field_validator("format_version", mode="before")
    @classmethod
    def _upgrade(cls, version: object) -> object:
        return 2 if version == 1 and version is not True else version

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not len(self.capacity_ah) == len(self.capacity_sd_ah) == len(self.series_ohm):
            raise ValueError("expected one capacity_ah, capacity_sd_ah and series_ohm for each cell")
        return self


class Recall:
    """Holds a memory up against this charge's own estimates. A cell that once differs stays so for the charge."""

    def __init__(self, memory: PackMemory | None, cells: int) -> None:
        self._memory = memory
        self._usable = memory if memory and len(memory.capacity_ah) == cells else None
        self._checked = False
        self.changed: Flags = np.zeros(cells, dtype=bool)

    def check(self, fresh: Figures) -> Prior | None:
        """Set aside each cell that `fresh`, made without the memory, contradicts. Returns what is still believed."""
        memory = self._usable
        if memory is None:
            return None
        capacity_ah = np.array(memory.capacity_ah)
        variance = (np.array(memory.capacity_sd_ah) / capacity_ah) ** 2 + _CAPACITY_DRIFT**2
        fresh_faster, faster = _faster(fresh.capacity_ah), _faster(capacity_ah)

        # Resistance shows within seconds, and is a cell's fingerprint. Warmth and age move all cells alike.
        ratio = np.log(fresh.series_ohm / np.array(memory.series_ohm))
        self._checked |= bool(fresh.measured.any())
        # Until an unusual capacity has been learned, part of its effect is taken for resistance.
        ratio_sd = np.sqrt(fresh.series_sd**2 + _SERIES_DRIFT**2 + (0.3 * faster) ** 2)
        self.changed |= fresh.measured & _stands_out(ratio, ratio_sd)
        # A fresh capacity starts at the mean, and has so far moved only this share of the way to the truth.
        share = np.clip(1.0 - (fresh.capacity_sd / CELL_SDS[FILL]) ** 2, 0.0, 1.0)
        sd = np.sqrt(fresh.capacity_sd**2 + variance + (0.1 * faster) ** 2)
        self.changed |= _stands_out(fresh_faster - share * faster, sd)
        if self.changed.mean() > _ANOTHER_PACK_SHARE:
            self._usable = None
            return None

        # The memory already holds the filter's own starting assumption, which must not count twice.
        precision = np.maximum(1.0 / variance - CELL_SDS[FILL] ** -2, 1.0)
        kept = ~self.changed
        faster = (faster - faster[kept].mean()) / (variance * precision) + fresh_faster[kept].mean()
        return Prior(faster, precision * kept)

    @property
    def same_pack(self) -> bool:
        """Whether there is a memory, and nothing has yet shown it to be another pack's."""
        return self._usable is not None

    def learned_model(self, file: CellModel) -> LearnedModel | None:
        """The remembered corrections to this cell file, if any."""
        learned = self._usable.learned if self._usable else None
        return learned if learned and learned.suits(file) else None

    def with_mean_capacity(self, figures: Figures) -> Figures:
        """The figures, with the remembered mean capacity where that is the better known.

        The two are not averaged: a wrong curve gives every charge the same error, which no averaging would lessen.
        """
        memory = self._usable
        if memory is None or memory.mean_capacity_sd is None:
            return figures
        own_sd = figures.mean_capacity_sd.item()
        ratio = float(np.mean(memory.capacity_ah) / figures.capacity_ah.mean())
        remembered_sd = math.hypot(memory.mean_capacity_sd, _PACK_DRIFT)
        agrees = abs(ratio - 1.0) < _FADED_SDS * math.hypot(own_sd, remembered_sd)
        if agrees and remembered_sd < own_sd:
            return figures._replace(capacity_ah=figures.capacity_ah * ratio, mean_capacity_sd=np.array([remembered_sd]))
        return figures

    def refined(self, cell: str, figures: Figures, learned: LearnedModel | None) -> PackMemory:
        """The memory to keep, from figures that include what was still believed."""
        return PackMemory(
            cell=cell,
            charges=min(self._usable.charges + 1, 1_000_000) if self._usable else 1,
            capacity_ah=_rounded(figures.capacity_ah),
            capacity_sd_ah=_rounded(figures.capacity_ah * figures.capacity_sd),
            series_ohm=_rounded(figures.series_ohm),
            mean_capacity_sd=round(figures.mean_capacity_sd.item(), 5),
            learned=learned,
        )

    def swapped(self) -> Flags:
        """The cells that have changed, in a pack that otherwise has not."""
        return self.changed & self.same_pack

    def verdict(self) -> str:
        """How far the memory is trusted, in a sentence."""
        memory, cells, changed = self._memory, len(self.changed), np.flatnonzero(self.changed) + 1
        if memory is None:
            return "No memory of this pack: it is being learned from this charge alone."
        if len(memory.capacity_ah) != cells:
            return f"The memory is not used: it is of {len(memory.capacity_ah)} cells, and this pack has {cells}."
        if self._usable is None:
            return f"The memory is not used: {len(changed)} of {cells} cells differ from it, as another pack's would."
        of = f"The memory of {memory.charges} charge{'s' * (memory.charges > 1)}"
        if len(changed):
            names = f"cell{'s' * (len(changed) > 1)} {', '.join(map(str, changed))}"
            return f"{of} is trusted except for {names}: swapped, moved or changed since."
        return f"{of} is trusted: every cell matches it." if self._checked else f"{of} has not been checked yet."


def _faster(capacity_ah: Floats) -> Floats:
    return np.asarray(1.0 / capacity_ah / (1.0 / capacity_ah).mean() - 1.0)


def _stands_out(difference: Floats, sd: Floats) -> Flags:
    return np.asarray(np.abs(difference - np.median(difference)) > _MISMATCH_SDS * sd)


def _rounded(values: Floats) -> tuple[float, ...]:
    return tuple(float(f"{value:.6g}") for value in values)
