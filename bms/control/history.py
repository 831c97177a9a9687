"""What protection has learned, in the form in which it is saved with the state and with each run."""

from typing import Annotated, Literal

from pydantic import Field

from bms.control.readings import Finding
from models.base import Checked

CellNumber = Annotated[int, Field(ge=1)]
Evidence = Literal["offset", "still", "wire", "fast-heat", "slow-heat", "drain", "low", "none"]


class Noise(Checked):
    """The rms noise on one reading of a cell, a monitor's stack and a sensor, and how many scans it rests on."""

    cell_v: float = Field(default=0.0, ge=0)
    stack_v: float = Field(default=0.0, ge=0)
    temp_k: float = Field(default=0.0, ge=0)
    scans: int = Field(default=0, ge=0)


class Suspect(Checked):
    """A finding that rests on history, with what it takes to see that the fault has gone.

    `still_v` holds readings that stood still, from `cell` up. `sound_v` is what the quantity that jumped read before:
    a monitor's stack less its cells, or a cell less the one above. `stack_v` is the stack's reading at that time.
    """

    name: str
    message: str
    cell: CellNumber
    value: float = 0.0
    limit: float = 0.0
    evidence: Evidence
    still_v: tuple[float, ...] = ()
    sound_v: float = 0.0
    stack_v: float = 0.0
    leak_a: float = 0.0

    @property
    def finding(self) -> Finding:
        """As it stands in the way of `clear` and `start`."""
        advice = f"the readings do not yet show it mended; if you have checked it, `vouch {self.cell}`"
        return Finding(self.name, f"{self.message} ({advice})", self.cell, self.value, self.limit)


class Jump(Checked):
    """A reading that has parted from the others, until its monitor's stack reading has confirmed or denied that.

    `before_v` is its last reading, and `offset_v` how far it then lay from the pack's median. `sound_v` is the mean of
    the stack less its cells over `sound_scans` before. `error_v` is the mean change in that over `scans` since.
    `stack_noise_v` is the noise on it at the time, since a daemon that has just restarted has yet to measure that.
    """

    cell: CellNumber
    size_v: float
    before_v: float
    offset_v: float
    with_step: bool
    sound_v: float
    sound_scans: int = Field(ge=1)
    stack_v: float
    stack_noise_v: float = Field(default=0.0, ge=0)
    error_v: float = 0.0
    scans: int = Field(default=0, ge=0)


class History(Checked):
    """All that a check carries over a start.

    `baselines` has, for each monitor, the mean of its stack less its cells and the number of scans in that mean.
    `unmoved` has, for each reading that has begun to lag its stack, the cell, the reading, and the baseline then.
    """

    suspects: tuple[Suspect, ...] = ()
    jumps: tuple[Jump, ...] = ()
    unmoved: tuple[tuple[CellNumber, float, float], ...] = ()
    baselines: tuple[tuple[float, Annotated[int, Field(ge=0)]], ...] = ()
    noise: Noise = Noise()

    def for_restart(self) -> "History":
        """Without the averages, since the pack or its leads may be changed while the daemon is down."""
        return self.model_copy(update={"baselines": (), "noise": Noise()})
