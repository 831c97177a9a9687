"""A multistage charge, as it is stored. `models.profiles` designs one; the daemon needs only this module."""

from typing import Literal, Self

from pydantic import Field, model_validator

from models.base import Checked

MAX_STAGES = 20
MAX_STAGE_A = 500.0


class Stage(Checked):
    """A steady current, until the highest cell reaches `until_v` or the pack `until_soc`, whichever comes first."""

    current_a: float = Field(gt=0, le=MAX_STAGE_A, strict=True)
    until_v: float | None = Field(default=None, ge=1.5, le=4.5, strict=True)
    until_soc: float | None = Field(default=None, gt=0, le=1, strict=True)

    @model_validator(mode="after")
    def _check_end(self) -> Self:
        if self.until_v is None and self.until_soc is None:
            raise ValueError("expected until_v, until_soc or both")
        return self


class Prediction(Checked):
    """What one cell of the named model does, from rest at `start_soc` to the end of the last stage."""

    cell: str = Field(max_length=100)
    start_soc: float
    ambient_c: float
    duration_s: float
    charge_ah: float
    end_soc: float
    loss_j: float
    efficiency: float
    rise_k: float
    peak_v: float


class Profile(Checked):
    """The content of a profile file. With `cv_finish`, a constant voltage follows the stages until the pack is full."""

    format: Literal["bench-bms-profile"] = "bench-bms-profile"
    format_version: Literal[1] = 1
    name: str = Field(default="profile", min_length=1, max_length=200)
    stages: tuple[Stage, ...] = Field(min_length=1, max_length=MAX_STAGES)
    cv_finish: bool = False
    predicted: Prediction | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        reached = 0.0
        for index, stage in enumerate(self.stages):
            if stage.until_soc is not None:
                if stage.until_soc <= reached:
                    raise ValueError(f"stages[{index}].until_soc: expected more than an earlier stage's {reached:g}")
                reached = stage.until_soc
        return self

    @property
    def peak_a(self) -> float:
        """The greatest current of any stage."""
        return max(stage.current_a for stage in self.stages)

    @property
    def cutoff_v(self) -> float | None:
        """The highest voltage that ends a stage."""
        return max((stage.until_v for stage in self.stages if stage.until_v is not None), default=None)
