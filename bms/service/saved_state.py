"""What survives a restart: latched faults, suspect cells and channels, state of charge, and any charge under way."""

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from bms.control.commands import Plan
from bms.control.controller import Controller
from bms.control.history import History
from bms.control.readings import Finding
from bms.control.settings import Settings
from bms.errors import InputError
from bms.files.stored import load_json
from bms.files.text import exists
from models.base import Checked

STATE_FILE = "state.json"


class SavedFault(Checked):
    """A latched fault."""

    name: str
    message: str
    cell: int | None = None
    value: float | None = None
    limit: float | None = None


class SavedState(Checked):
    """`last_charge` has no `outcome` while that charge is under way."""

    format: Literal["bench-bms-state"] = "bench-bms-state"
    format_version: Literal[1, 2] = 2
    pack: str
    faults: tuple[SavedFault, ...]
    soc: tuple[Annotated[float, Field(ge=-10, le=10)], ...] | None = None
    interrupted: bool = False
    last_charge: dict[str, Any] | None = None
    unfinished: Plan | None = None
    """The plan that would go on with the last protocol, if that was cut off."""
    history: History = History()

    @property
    def cut_off(self) -> bool:
        """Whether the daemon ended in the middle of a charge, without a word."""
        return self.last_charge is not None and "outcome" not in self.last_charge

    def controller(self, settings: Settings, pack: str) -> Controller:
        """Control as it was left. Faults and history belong to the bench; the state of charge only to the same pack."""
        same_pack = self.soc is not None and (self.pack, len(self.soc)) == (pack, settings.cells)
        faults = [Finding(**fault.model_dump()) for fault in self.faults]
        soc = np.array(self.soc) if same_pack else None
        interrupted = self.interrupted or self.cut_off
        controller = Controller(settings, soc, faults, interrupted=interrupted, history=self.history)
        for fault in faults:
            # Version 1 kept no evidence, so only an operator can say that such a channel is sound again.
            if self.format_version == 1 and fault.name == "cell-jump" and fault.cell:
                controller.protection.scans.suspects.add(fault, "none")
        return controller


def load_state(path: Path, pack: str) -> tuple[SavedState, Finding | None]:
    """The saved state, or an empty one. A damaged file is copied aside and reported as a fault."""
    empty = SavedState(pack=pack, faults=())
    if not exists(path):
        return empty, None
    try:
        return load_json(path, SavedState), None
    except InputError as error:
        message = str(error).splitlines()[0]
    aside = next(name for count in itertools.count(1) if not (name := Path(f"{path}.damaged-{count}")).exists())
    # A link, so that the damaged file is still in place if the power fails before the fault is saved.
    with suppress(OSError):
        try:
            aside.hardlink_to(path)
        except OSError:
            path.rename(aside)
        if not path.is_file():
            # Saving would write into a pipe or device, not replace it.
            path.unlink(missing_ok=True)
        message += f"; it is kept as {aside.name}"
    return empty, Finding("state-damaged", message)
