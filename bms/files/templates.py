"""The configuration and the systemd files that ship with the package."""

from pathlib import Path

import bms


def template(name: str) -> str:
    """The text of one file of `systemd/`."""
    package = Path(bms.__file__).parent
    # A wheel has the files inside the package; a checkout, beside it.
    folder = package / "systemd" if (package / "systemd").is_dir() else package.parent / "systemd"
    return (folder / name).read_text(encoding="utf-8")
