"""Finds a configuration and reads single keys from it, so that a mistake elsewhere in it cannot block a stop."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path

from bms.errors import InputError
from bms.files.text import exists, read_text
from bms.files.toml import MAX_TOML_BYTES, read_toml

DEFAULT_CONFIG = Path("bench.toml")
DEFAULT_SOCKET = "bms.sock"
SYSTEM_CONFIGS = Path("/etc/bms")
# Tests point this elsewhere, so that they cannot find a real bench.
SEARCHED_CONFIGS = SYSTEM_CONFIGS


def demo_dir() -> Path:
    """Where `bms run --simulate` keeps its bench when it is given no configuration."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "bench-bms/simulated"


def find_config(given: Path | None, *, or_simulated: bool = False) -> Path:
    """The configuration that was named; else bench.toml here, the only one in /etc/bms, or the simulated bench's."""
    if given:
        return given
    installed = sorted(SEARCHED_CONFIGS.glob("*.toml"))
    if exists(DEFAULT_CONFIG):
        return DEFAULT_CONFIG
    if len(installed) > 1:
        raise InputError(f"there are several benches in {SYSTEM_CONFIGS}; name one with --config")
    if installed:
        return installed[0]
    if or_simulated and exists(simulated := demo_dir() / DEFAULT_CONFIG):
        return simulated
    raise InputError(
        f"there is no {DEFAULT_CONFIG} here; name a configuration with --config, or write one with `bms init`"
    )


def simulated_link() -> Path:
    """A link to the configuration with which this user last ran `bms run --simulate --config`."""
    return demo_dir() / "latest.toml"


def setting(config: Path, section: str, key: str, default: object = None) -> object:
    """One unchecked value, whatever else is wrong with the file."""
    try:
        table = read_toml(config).get(section)
    except InputError:
        table = _key_alone(config, section, key)
        if table is None or (not table and default is None):
            raise
    return table.get(key, default) if isinstance(table, dict) else default


def text_setting(config: Path, section: str, key: str, default: str | None = None) -> str:
    """One text value, whatever else is wrong with the file."""
    value = setting(config, section, key, default)
    if not isinstance(value, str) or "\0" in value:
        raise InputError(f"{config}: {section}.{key}: expected text")
    return value


def _key_alone(config: Path, section: str, key: str) -> dict[str, object] | None:
    """Parse only this key's own line, for a file that is not TOML as a whole."""
    # Only [load] shares a key with another section, so its lines are kept apart from the rest.
    parts = re.split(r"(?m)^[ \t]*\[[ \t]*load\b.*\n((?:(?![ \t]*\[).*\n?)*)", read_text(config, MAX_TOML_BYTES))
    text = "\n".join(parts[section == "load" :: 2])
    lines = re.findall(rf"^[ \t]*(?:{section}\.)?({key}\b.*)", text, re.MULTILINE)
    with suppress(ValueError, RecursionError):
        return tomllib.loads("\n".join(lines))
    return None


def socket_path(config: Path) -> Path:
    """Where this bench's daemon listens."""
    return config.absolute().parent / text_setting(config, "service", "socket", DEFAULT_SOCKET)


def runs_path(config: Path) -> Path:
    """Where this bench keeps its runs."""
    return config.absolute().parent / text_setting(config, "service", "runs_dir", "runs")
