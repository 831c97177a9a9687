"""Checks at start-up that the daemon can use its configured folders and group, so that a mistake fails once."""

import grp
import os
from pathlib import Path

from bms.config import Config
from bms.errors import InputError


def is_unit() -> bool:
    """Whether this process runs in the sandbox of a systemd unit that has its own folders."""
    return {"STATE_DIRECTORY", "RUNTIME_DIRECTORY"} <= os.environ.keys()


def check_places(config: Config, path: Path) -> None:
    """Raise `InputError` with every key that must change. A failed disk is left for the scan loop to report."""
    service, problems = config.service, []
    if is_unit():
        data, sockets = (Path(os.environ[name].split(":")[0]) for name in ("STATE_DIRECTORY", "RUNTIME_DIRECTORY"))
        folders = {
            "socket": (service.socket.parent, sockets / "bms.sock"),
            "state_dir": (service.state_dir, data / "state"),
            "runs_dir": (service.runs_dir, data / "runs"),
        }
        for key, (folder, right) in folders.items():
            if not (folder.is_relative_to(data) or folder.is_relative_to(sockets) or _is_writable(folder)):
                problems.append(f'service.{key}: the service cannot write in {folder}; set {key} = "{right}"')
    if (group := service.socket_group) and (problem := _group_problem(group)):
        problems.append(f"service.socket_group: {problem}")
    if problems:
        advice = f"\nTo have the paths and the group set for you, run: sudo bms service install {path.stem}"
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems) + advice * is_unit())


def _is_writable(folder: Path) -> bool:
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    return os.access(nearest, os.W_OK)


def _group_problem(group: str) -> str:
    try:
        gid = grp.getgrnam(group).gr_gid
    except (KeyError, ValueError):
        return f"there is no group {group!r}; make it, or take the key out"
    if os.geteuid() != 0 and gid not in (os.getegid(), *os.getgroups()):
        return f"the daemon does not run in the group {group!r}" + "; join it, or take the key out" * (not is_unit())
    return ""
