"""Everything that control depends on besides readings and commands."""

from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from models.base import Checked
from models.cell import CellModel
from models.envelope import CEILING_ABOVE_FULL_V, COLD_C, CUTOFF_MARGIN_V, LEAST_CUTOFF_MARGIN_V, Envelope
from models.envelope import CEILING_V as CEILING_V
from models.envelope import CUTOFF_C as CUTOFF_C
from models.envelope import CUTOFF_V as CUTOFF_V
from models.envelope import FULL_V as FULL_V
from models.pack import BLEED_OHM

MIN_CELLS, MAX_CELLS = 6, 168
MAX_HOURS = 200.0
# No lithium or sodium cell is charged to less than this, so a lower figure is a typing slip.
LOWEST_CHARGE_V = 1.5
# A ceiling nearer than this to the pre-charge voltage leaves nothing to charge, and is meant for another chemistry.
_LEAST_WINDOW_V = 0.3
# The mean must be able to reach the end rule's voltage while the highest cell is held at the ceiling.
_LEAST_END_MARGIN_V = 0.005
_ROUNDING_V = 0.0001


class Limits(Checked):
    """Cut-offs and budgets. The bounds let a configuration tighten a cut-off, never loosen it."""

    cutoff_v: float = Field(default=CUTOFF_V, ge=LOWEST_CHARGE_V + CUTOFF_MARGIN_V, le=CUTOFF_V)
    cutoff_c: float = Field(default=CUTOFF_C, ge=20, le=CUTOFF_C)
    ceiling_v: float = Field(default=CEILING_V, ge=LOWEST_CHARGE_V, le=CEILING_V)
    max_current_a: float | None = Field(default=None, gt=0, le=2000)
    max_hours: float = Field(default=8.0, gt=0, le=MAX_HOURS)
    max_ah: float | None = Field(default=None, gt=0, le=5000)

    @model_validator(mode="before")
    @classmethod
    def _ceiling_follows_cutoff(cls, data: Any) -> Any:
        with suppress(TypeError, ValueError, KeyError):  # The fields' own checks explain what is wrong.
            ceiling_v = round(float(data["cutoff_v"]) - CUTOFF_MARGIN_V, 4)
            return {"ceiling_v": min(CEILING_V, max(LOWEST_CHARGE_V, ceiling_v)), **data}
        return data

    @model_validator(mode="after")
    def _check_margin(self) -> Self:
        if self.ceiling_v > self.cutoff_v - LEAST_CUTOFF_MARGIN_V + _ROUNDING_V:
            raise ValueError(f"expected ceiling_v at least {LEAST_CUTOFF_MARGIN_V:g} V under cutoff_v")
        return self


class EndRule(Checked):
    """When a charge is complete. By default the mean is 15 mV under the ceiling, and the current the cell file's."""

    mean_v: float | None = Field(default=None, ge=LOWEST_CHARGE_V, le=CEILING_V)
    band_v: float = Field(default=0.010, ge=0.002, le=0.5)
    current_a: float | None = Field(default=None, gt=0, le=1000)


class Timing(Checked):
    """The two rates. `filter_spacing = "control"` takes one sample each control step, as Faria et al. do."""

    scan_s: float = Field(default=1.0, ge=0.25, le=1.0)
    control_s: float = Field(default=60.0, ge=1.0, le=600.0)
    filter_samples: int = Field(default=6, ge=1, le=60)
    filter_spacing: Literal["scan", "control"] = "scan"


class Settings(Checked):
    """One bench as control sees it. Cells are numbered from 1 at the bottom of the string.

    `cell` is a whole parallel group. `limits` become the tighter of those given and the cell file's.
    """

    cell: CellModel
    device_cells: tuple[int, ...]
    sensor_cells: tuple[tuple[int, ...], ...]
    bleed_ohm: float = BLEED_OHM
    interlock_wired: bool = True
    load_fitted: bool = False
    limits: Limits = Field(default=Limits(), validate_default=True)
    end: EndRule = EndRule()
    timing: Timing = Timing()
    cell_named: bool = Field(default=True, exclude=True)
    """False if the configuration leaves the cell to its default. Control does not depend on it, so runs omit it."""

    @field_validator("limits")
    @classmethod
    def _tighten_to_cell(cls, limits: Limits, info: ValidationInfo) -> Limits:
        if "cell" not in info.data:
            return limits
        own = info.data["cell"].limits
        tighter = {
            "cutoff_v": min(limits.cutoff_v, own.cutoff_v),
            "cutoff_c": min(limits.cutoff_c, own.cutoff_c),
            "ceiling_v": Envelope.of(own, limits.ceiling_v).ceiling_v,
        }
        return limits.model_copy(update=tighter)

    @property
    def cells(self) -> int:
        """How many are in series."""
        return sum(self.device_cells)

    @property
    def envelope(self) -> Envelope:
        """The governor's limits, in the form that profile designs share."""
        return Envelope.of(self.cell.limits, self.limits.ceiling_v, self.limits.cutoff_c)

    @property
    def max_current_a(self) -> float:
        """The cell's maximum charge current, or the configured limit if that is lower."""
        return min(self.cell.max_charge_a, self.limits.max_current_a or self.cell.max_charge_a)

    @property
    def max_discharge_a(self) -> float:
        """The cell's largest discharge current, as a positive number."""
        return self.cell.max_discharge_a

    @property
    def full_v(self) -> float:
        """The mean cell voltage that ends a charge."""
        return self.end.mean_v or round(self.limits.ceiling_v - CEILING_ABOVE_FULL_V, 4)

    @property
    def end_current_a(self) -> float:
        """The current at or under which a charge may end."""
        return self.end.current_a or self.cell.end_current_a

    @property
    def precharge_v(self) -> float:
        """Under this, a cell is charged gently and is not bled."""
        return self.cell.limits.precharge_v

    @property
    def empty_v(self) -> float:
        """A discharge ends here."""
        return self.cell.limits.empty_v

    @property
    def low_cutoff_v(self) -> float:
        """Protection ends a discharge under this."""
        return self.cell.limits.low_cutoff_v

    @property
    def undervoltage_v(self) -> float:
        """Under this, a cell counts as damaged and is not charged."""
        return self.cell.limits.undervoltage_v

    @property
    def cold_c(self) -> float:
        """No cell is charged under this temperature. A cell file can only raise it."""
        return max(self.cell.limits.cold_c, COLD_C)

    @property
    def bleed_a(self) -> float:
        """What the bleed takes from a full cell."""
        return self.full_v / self.bleed_ohm

    def conflict(self) -> str:
        """Why these limits and this cell cannot make a sound charge, or nothing if they can."""
        cell, ceiling_v = self.cell, self.limits.ceiling_v
        if ceiling_v > cell.highest_ceiling_v:
            return (
                f"this cell rests at {float(cell.ocv_at(1.0)):.2f} V when full, and would be charged to "
                f"{ceiling_v:g} V; give it a configuration whose limits.cutoff_v or ceiling_v holds it to "
                f"{cell.highest_ceiling_v:.2f} V"
            )
        if self.full_v < (least_v := self.precharge_v + _LEAST_WINDOW_V) - _ROUNDING_V:
            return (
                f"limits.cutoff_v, limits.ceiling_v or end.mean_v would end a charge at {self.full_v:g} V; "
                f"expected at least {least_v:g} V for this cell"
            )
        if self.full_v > ceiling_v - _LEAST_END_MARGIN_V + _ROUNDING_V:
            return (
                f"end.mean_v: expected at least {_LEAST_END_MARGIN_V:g} V under this cell's ceiling of "
                f"{ceiling_v:g} V, or no charge could end"
            )
        return ""

    def warnings(self) -> list[str]:
        """What the user should know about this cell on this bench, whatever the charge."""
        cell, found = self.cell, []
        if not self.cell_named:
            found.append(
                f"the configuration names no cell, so the pack is taken for {cell.capacity_ah:g} Ah cells and charged "
                f"at up to {self.max_current_a:g} A to {self.full_v:g} V. Describe yours with `bms cell new`, "
                "and set pack.cell"
            )
        if cell.limits.full_v > FULL_V:
            found.append(
                f"this cell is full at {cell.limits.full_v:g} V, and no cut-off may pass {CUTOFF_V:g} V: it is charged "
                f"to {self.full_v:g} V, which is about {min(float(cell.soc_at(self.full_v)), 1.0):.0%} of its capacity"
            )
        return found
