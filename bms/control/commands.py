"""What an operator can ask of control."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bms.control.settings import FULL_V, MAX_CELLS, MAX_HOURS
from models.base import Checked
from models.profile import Profile
from models.protocol import MAX_CHARACTERS, MAX_STEP_S, MAX_STEPS

# An override that was forgotten ends in ten minutes, and none outlasts a day.
OVERRIDE_S = 600.0
MAX_OVERRIDE_S = 86_400.0

# Strict, so that `true` or "1.5" from a socket client is refused instead of becoming a current.
Number = Annotated[float, Field(strict=True)]


class Plan(Checked):
    """How one charge is to go."""

    strategy: str = Field(default="neural", max_length=40)
    current_a: Number | None = Field(default=None, gt=0)
    max_rise_k: Number | None = Field(default=None, gt=0, le=45)
    profile: Profile | None = None
    until_v: Number | None = Field(default=None, gt=0, le=FULL_V)
    until_soc: Number | None = Field(default=None, gt=0, le=1)
    max_hours: Number | None = Field(default=None, gt=0, le=MAX_HOURS)
    note: str = Field(default="", max_length=1000)
    protocol: str | None = Field(default=None, max_length=MAX_CHARACTERS)
    """A protocol's text, or "capacity-test". It begins `from_step_s` into the step `from_step`, counting repeats."""
    from_step: Annotated[int, Field(strict=True)] = Field(default=1, ge=1, le=MAX_STEPS)
    from_step_s: Number = Field(default=0.0, ge=0, le=MAX_STEP_S)

    @model_validator(mode="before")
    @classmethod
    def _protocol_implies_its_strategy(cls, data: Any) -> Any:
        return {"strategy": "protocol", **data} if isinstance(data, dict) and data.get("protocol") else data

    @model_validator(mode="after")
    def _check_protocol(self) -> Self:
        if self.protocol is None and (self.from_step, self.from_step_s) != (1, 0):
            raise ValueError("from_step goes with a protocol")
        if self.protocol is not None and (self.until_v or self.until_soc):
            raise ValueError("a protocol's steps say where it ends, so it takes no until_v or until_soc")
        return self


class Command(Checked):
    """Any verb that control acts on, other than `start`."""

    verb: Literal["stop", "pause", "resume", "set-current", "balance", "auto", "clear", "estop", "vouch", "set-soc"]
    current_a: Number | None = Field(default=None, ge=0)
    cells: tuple[Annotated[int, Field(strict=True, ge=1)], ...] | None = Field(default=None, max_length=MAX_CELLS)
    soc: Number | None = Field(default=None, ge=0, le=1)
    duration_s: Number = Field(default=OVERRIDE_S, gt=0, le=MAX_OVERRIDE_S)

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        if (self.verb == "set-current") != (self.current_a is not None):
            raise ValueError("current_a goes with set-current, which needs it")
        if (self.verb == "set-soc") != (self.soc is not None):
            raise ValueError("soc goes with set-soc, which needs it")
        if (self.verb in ("balance", "vouch")) != (self.cells is not None):
            raise ValueError("cells goes with balance or vouch, which need it")
        return self
