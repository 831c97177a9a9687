"""Configurations for a daemon on a virtual bench."""

from pathlib import Path
from typing import Any

import tomli_w

from bms.bench.scenario import Scenario
from bms.config import Config, ServiceSection
from bms.errors import InputError
from bms.files.text import exists, read_text, write_output
from bms.files.toml import MAX_TOML_BYTES

_MARK = "# A virtual bench. This file is written again each time that bench starts."


def own_folder_config(scenario: Scenario, folder: Path, **sections: Any) -> Config:
    """A configuration whose socket, state and runs lie in `folder`."""
    places = ServiceSection.model_validate({}, context={"folder": folder.absolute()})
    return scenario.config(service=places, **sections)


def beside_real_config(scenario: Scenario, real: Config) -> Config:
    """A configuration with a real bench's socket and hooks, whose state and runs lie apart from that bench's."""
    apart = {name: getattr(real.service, name) / "simulated" for name in ("state_dir", "runs_dir")}
    return scenario.config(service=real.service.model_copy(update=apart))


def check_replaceable(path: Path) -> None:
    """Refuse to write over a configuration that a person made."""
    if exists(path) and not read_text(path, MAX_TOML_BYTES).startswith(_MARK):
        raise InputError(f"{path}: this is not a virtual bench's configuration, so it is kept; choose another folder")


def save_config(config: Config, path: Path) -> Path:
    """Write what differs from the defaults."""
    check_replaceable(path)
    data = config.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
    data["pack"]["cell"] = config.pack.cell
    head = {"format_version": config.format_version, "interlock": config.interlock}
    write_output(path, f"{_MARK}\n{tomli_w.dumps(head | data)}")
    return path
