"""Puts the program in /opt, where the service's sandbox can see it and only root can change it."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote, urlparse

from bms.errors import InputError
from bms.install.configuration import is_hidden
from bms.install.machine import Machine

PREFIX = Path("/opt/bench-bms")
PROGRAM = PREFIX / "bin/bms"
_PYTHON = PREFIX / "bin/python"
_PIP = (_PYTHON, "-m", "pip", "--quiet", "--disable-pip-version-check")
_NAME = "bench-bms"


def find_source(given: str | None) -> str | None:
    """A checkout, wheel or git URL for pip: the one given, or this program's own. None if it is in /opt already."""
    if given is None and Path(sys.prefix) == PREFIX:
        return None
    source = given or _own_source()
    if source.startswith("git+"):
        return f"{_NAME}[dashboard] @ {source}"
    # A bare name would be looked up in a package index, where it could be a stranger's.
    path = Path(source).absolute()
    if not ((path / "pyproject.toml").is_file() or (path.is_file() and path.name.startswith("bench_bms-"))):
        raise InputError(f"--from: expected the bench-bms checkout, its wheel or a git+ URL; found {source}")
    return f"{path}[dashboard]"


def _own_source() -> str:
    with suppress(metadata.PackageNotFoundError, ValueError, KeyError):
        origin = json.loads(metadata.distribution(_NAME).read_text("direct_url.json") or "")
        if "vcs_info" in origin:
            return f"git+{origin['url']}@{origin['vcs_info']['commit_id']}"
        return unquote(urlparse(origin["url"]).path)
    raise InputError("it is not known where this program was installed from; give its checkout or wheel with --from")


@contextmanager
def fetched(source: str, machine: Machine) -> Iterator[str]:
    """Yield a folder with every wheel. What can fail for want of a network happens here, with the benches still up."""
    if not machine.at(_PYTHON).exists():
        # A Python in a home folder, as from pyenv or uv, would be out of the service's sight.
        python = Path("/usr/bin/python3") if is_hidden(Path(sys.executable)) else Path(sys.executable).resolve()
        machine.run(
            python, "-m", "venv", PREFIX, advice=f"It needs Python 3.11 with venv (python3-venv). Delete {PREFIX}."
        )
    with tempfile.TemporaryDirectory(prefix="bms-wheels-") as wheels:
        machine.run(*_PIP, "wheel", "--wheel-dir", wheels, source, advice="The service is as it was.")
        yield wheels


def install(wheels: str, machine: Machine) -> None:
    """Install what `fetched` found, even over the same version number."""
    offline = (*_PIP, "install", "--no-index", "--find-links", wheels)
    machine.run(*offline, "--force-reinstall", "--no-deps", _NAME)
    machine.run(*offline, f"{_NAME}[dashboard]")
