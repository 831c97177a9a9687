"""Turns the configuration that bring-up leaves into one that works in the service's sandbox. Comments are kept."""

import grp
import os
import re
import shutil
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomlkit

from bms.config import Config, load_config, load_settings
from bms.errors import InputError, RefusedError
from bms.files.cells import shipped_cells
from bms.files.links import SYSTEM_CONFIGS
from bms.files.templates import template
from bms.files.text import read_bytes, read_text
from bms.files.toml import MAX_TOML_BYTES, read_toml
from bms.install.machine import Machine

DATA, SOCKETS, EMULATORS = Path("/var/lib/bms"), Path("/run/bms"), Path("/run/bms-emulator")
SERVICE_GROUP = "bms"
# The unit's ProtectHome and PrivateTmp hide these.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
_MAX_COPIED_BYTES = 20_000_000
# These lie under the ports that Linux hands out to clients, so that one is still free after a reboot.
_EMULATOR_PORTS = range(25505, 25605)


@dataclass
class Bench:
    """What installing one bench takes. `copies` are its cell file and weights; `old_state` is carried over."""

    name: str
    text: str
    group: str = SERVICE_GROUP
    private: bool = False
    copies: dict[Path, bytes] = field(default_factory=dict)
    old_state: Path | None = None
    other_folders: list[Path] = field(default_factory=list)
    other_devices: list[str] = field(default_factory=list)
    emulator_port: int | None = None
    notes: list[str] = field(default_factory=list)


def config_path(name: str) -> Path:
    """Where the unit reads a bench's configuration."""
    if not re.fullmatch(r"\w[\w-]{0,39}", name, re.ASCII):
        raise InputError(f"expected a name of at most 40 letters, digits, - and _, such as bench1; found {name!r:.60}")
    return SYSTEM_CONFIGS / f"{name}.toml"


def is_hidden(path: Path) -> bool:
    """Whether the service cannot see this place."""
    return any(Path(os.path.realpath(path)).is_relative_to(folder) for folder in _HIDDEN)


def emulator_port(name: str, data: dict[str, Any]) -> int | None:
    """The supply's port, if this is the configuration of a bench whose instruments are its emulator unit."""
    with suppress(KeyError, TypeError, AttributeError, IndexError, ValueError):
        if data["bridge"]["port"] == str(EMULATORS / name / "bridge"):
            return int(data["supply"]["resource"].split("::")[2])
    return None


def emulated(name: str, machine: Machine) -> Bench:
    """A new bench of six emulated cells."""
    taken = "".join(path.read_text(errors="replace") for path in machine.at(SYSTEM_CONFIGS).glob("*.toml"))
    port = next((port for port in _EMULATOR_PORTS if f"::{port}::" not in taken and _is_free(port)), None)
    if port is None:
        raise RefusedError(f"no port from {_EMULATOR_PORTS[0]} to {_EMULATOR_PORTS[-1]} is free for the emulator")
    document: Any = tomlkit.parse(template("bench.toml").replace("bench1", name))
    document["pack"].update(name="emulated", cells=6, cell="reference")
    document["bridge"]["port"] = str(EMULATORS / name / "bridge")
    document["supply"]["resource"] = f"TCPIP0::127.0.0.1::{port}::SOCKET"
    return Bench(name, tomlkit.dumps(document), emulator_port=port)


def _is_free(port: int) -> bool:
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def adapt(name: str, source: Path, machine: Machine) -> Bench:
    """Check `source`, and work out the installed bench. Of one installed already, only relative paths are changed."""
    config = load_config(source)
    cell = Path(config.pack.cell)
    cell = machine.at(cell) if cell.is_relative_to(SYSTEM_CONFIGS) else cell
    load_settings(config.model_copy(update={"pack": config.pack.model_copy(update={"cell": str(cell)})}), source)
    is_new = source.resolve() != machine.at(config_path(name)).resolve()
    document: Any = tomlkit.parse(read_text(source, MAX_TOML_BYTES))
    group = config.service.socket_group or SERVICE_GROUP
    bench = Bench(name, "", group, private=is_new and not source.stat().st_mode & 0o004)
    bench.emulator_port = emulator_port(name, read_toml(source))
    _check_group(group, source)
    _place_folders(bench, document, config, is_new=is_new)
    if is_new:
        _copy_inputs(bench, document, config, source.absolute().parent)
    problems = [*_device_problems(bench, document), *_hook_problems(config)]
    if problems and is_new:
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems))
    bench.notes += problems
    if not config.service.event_hook:
        bench.notes.append("service.event_hook is not set, so nobody is told if the daemon dies")
    bench.text = tomlkit.dumps(document)
    return bench


def _check_group(group: str, source: Path) -> None:
    try:
        if group != SERVICE_GROUP and not (re.fullmatch(r"\w[\w.-]*", group, re.ASCII) and grp.getgrnam(group)):
            raise KeyError(group)
    except KeyError as error:
        raise InputError(
            f"{source}: service.socket_group: expected a group of this computer, found {group!r}"
        ) from error


def _place_folders(bench: Bench, document: Any, config: Config, *, is_new: bool) -> None:
    data, sockets = DATA / bench.name, SOCKETS / bench.name
    usual = {"socket": sockets / "bms.sock", "state_dir": data / "state", "runs_dir": data / "runs"}
    if "service" not in document:
        document["service"] = tomlkit.table()
    for key, right in usual.items():
        written, found = Path(document["service"].get(key, "")), getattr(config.service, key)
        # A copy of another bench's file must not share that bench's folders.
        unusable = is_hidden(found) or key == "socket" or found.is_relative_to(DATA)
        if written != right and (not written.is_absolute() or (is_new and unusable)):
            document["service"][key] = str(right)
            if key == "state_dir" and found.is_dir() and not found.is_relative_to(DATA):
                bench.old_state = found
            if key == "runs_dir" and found.is_dir():
                bench.notes.append(f"new runs go in {right}; the earlier ones stay in {found}")
        elif not (found.is_relative_to(data) or found.is_relative_to(sockets)):
            bench.other_folders.append(found.parent if key == "socket" else found)


def _copy_inputs(bench: Bench, document: Any, config: Config, folder: Path) -> None:
    inputs = SYSTEM_CONFIGS / f"{bench.name}.d"
    if config.pack.cell.lower() not in shipped_cells():
        bench.copies[inputs / "cell.json"] = read_bytes(folder / config.pack.cell, _MAX_COPIED_BYTES)
        document["pack"]["cell"] = str(inputs / "cell.json")
    if weights := config.charge.weights:
        files = sorted(weights.glob("*.safetensors"))
        if not files:
            raise InputError(f"charge.weights: there is no .safetensors file in {weights}")
        bench.copies |= {inputs / "weights" / file.name: read_bytes(file, _MAX_COPIED_BYTES) for file in files}
        document["charge"]["weights"] = str(inputs / "weights")


def _device_problems(bench: Bench, document: Any) -> list[str]:
    """What is wrong with the ports. It also notes on `bench` those that are absent or that the unit must allow."""
    devices = {"bridge.port": str(document["bridge"]["port"])}
    for section, table in document.items():
        resource = table.get("resource", "") if isinstance(table, dict) else ""
        if found := re.fullmatch(r"ASRL(.+)::INSTR", resource):
            devices[f"{section}.resource"] = found[1]
    problems = []
    for key, device in [] if bench.emulator_port else devices.items():
        node = os.path.realpath(device)
        if not device.startswith("/dev/") or node.startswith("/dev/pts/"):
            problems.append(f"{key}: the service can open only serial ports in /dev; to try it without, use --emulate")
        elif re.fullmatch(r"/dev/tty(?!USB|ACM)[A-Za-z]+\d+", node):
            bench.other_devices.append(node)
        elif not Path(node).exists():
            how = "put its serial number in /etc/udev/rules.d/70-bms.rules" if "/bms/" in device else "plug it in"
            bench.notes.append(f"{device} is not there; {how}")
    return problems


def _hook_problems(config: Config) -> list[str]:
    hooks = {"fault_hook": config.service.fault_hook, "event_hook": config.service.event_hook}
    return [
        f"service.{key}: the service cannot run {command[0]!r}; put it in /usr/local/bin, and make it executable"
        for key, command in hooks.items()
        if command
        and not ((program := shutil.which(command[0])) and program[0] == "/" and not is_hidden(Path(program)))
    ]
