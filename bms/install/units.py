"""The units, their drop-ins, the service's user and its rules."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from bms.files.links import SYSTEM_CONFIGS
from bms.files.templates import template
from bms.install.configuration import DATA, SERVICE_GROUP, Bench, config_path
from bms.install.machine import Machine
from bms.install.software import PROGRAM

UNITS = Path("/etc/systemd/system")
KINDS = ("bms", "bms-dashboard", "bms-emulator")
DEFAULT_DASHBOARD_PORT = 8468
_POLKIT_RULE = Path("/etc/polkit-1/rules.d/50-bms-sleep.rules")
_UDEV_RULES = Path("/etc/udev/rules.d/70-bms.rules")
_HEADER = "# Written by `bms service install`, which replaces it. Make your own changes with `systemctl edit`.\n"


def drop_in(kind: str, name: str, file: str = "bench.conf") -> Path:
    """A file of settings that the installer keeps for one unit."""
    return UNITS / f"{kind}@{name}.service.d" / file


def installed_benches(machine: Machine) -> list[str]:
    """Those that have been installed, by this command or by hand, and not removed."""
    running = machine.active_units("bms@*")

    def is_installed(name: str) -> bool:
        enabled = machine.at(UNITS / f"multi-user.target.wants/bms@{name}.service").is_symlink()
        return enabled or f"bms@{name}.service" in running or machine.at(drop_in("bms", name)).exists()

    return sorted(path.stem for path in machine.at(SYSTEM_CONFIGS).glob("*.toml") if is_installed(path.stem))


def dashboard_ports(machine: Machine) -> dict[str, int]:
    """The port of each bench that has a dashboard unit."""
    files = machine.at(UNITS).glob("bms-dashboard@*.service.d/port.conf")
    found = {file.parent.name[14:-10]: re.search(r"PORT=(\d+)", file.read_text()) for file in files}
    return {name: int(port[1]) for name, port in found.items() if port}


def write_shared(machine: Machine) -> None:
    """Write the files that all benches share."""
    machine.link(Path("/usr/local/bin/bms"), PROGRAM)
    machine.write(Path("/etc/sysusers.d/bms.conf"), template("bms.sysusers.conf"))
    machine.run("systemd-sysusers", "bms.conf")
    # An existing file is kept, since it holds the user's serial numbers.
    if not machine.at(_UDEV_RULES).exists():
        machine.write(_UDEV_RULES, template(_UDEV_RULES.name))
    machine.write(_POLKIT_RULE, template(_POLKIT_RULE.name))
    for kind in KINDS:
        machine.write(UNITS / f"{kind}@.service", template(f"{kind}@.service"), keep_earlier=True)


def write_bench(bench: Bench, machine: Machine) -> None:
    """Write one bench's configuration, files and drop-ins."""
    name, config = bench.name, config_path(bench.name)
    for path, content in bench.copies.items():
        machine.write(path, content, keep_earlier=True)
    # A hook's arguments may hold a token, so a file that was private stays so.
    machine.write(config, bench.text, mode=0o640 if bench.private else 0o644, keep_earlier=True)
    if bench.private or (machine.at(config).exists() and not machine.at(config).stat().st_mode & 0o004):
        machine.run("chgrp", bench.group, config)
        machine.run("chmod", "g+r", config)
    if bench.old_state and not machine.at(state := DATA / name / "state").exists():
        # Its latched faults and what has been learned about the pack still hold.
        machine.copy_folder(bench.old_state, state)
        machine.run("chown", "-R", f"bms:{bench.group}", DATA / name)
    for folder in bench.other_folders:
        if not machine.at(folder).exists():
            machine.run("install", "-d", "-o", "bms", "-g", bench.group, "-m", "750", folder)
    machine.write(drop_in("bms", name), _daemon_settings(bench))
    if bench.emulator_port:
        settings = f"[Service]\nEnvironment=PORT={bench.emulator_port}\nGroup={bench.group}\n"
        machine.write(drop_in("bms-emulator", name), _HEADER + settings)
    if name in dashboard_ports(machine):
        _write_dashboard_group(bench, machine)


def write_dashboard(bench: Bench, port: int, machine: Machine) -> None:
    """Give a bench a dashboard unit."""
    machine.write(drop_in("bms-dashboard", bench.name, "port.conf"), f"{_HEADER}[Service]\nEnvironment=PORT={port}\n")
    _write_dashboard_group(bench, machine)


def _write_dashboard_group(bench: Bench, machine: Machine) -> None:
    machine.write(drop_in("bms-dashboard", bench.name), f"{_HEADER}[Service]\nSupplementaryGroups={bench.group}\n")


def _daemon_settings(bench: Bench) -> str:
    service = [f"DeviceAllow={device} rw" for device in bench.other_devices]
    service += [f"ReadWritePaths={_quoted(f'-{folder}')}" for folder in bench.other_folders]
    if bench.group != SERVICE_GROUP:
        # The socket's and the runs' folders take the daemon's own group. The ports belong to the service's.
        service += [f"Group={bench.group}", f"SupplementaryGroups={SERVICE_GROUP}"]
    unit = []
    if bench.emulator_port:
        unit = ["[Unit]", *(f"{key}=bms-emulator@%i.service" for key in ("Wants", "After"))]
        service.append("DeviceAllow=char-pts rw")
    return _HEADER + "\n".join([*unit, "[Service]", *service, ""])


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["\\]', r"\\\g<0>", text).replace("%", "%%").replace("\n", " ") + '"'


def add_operator(benches: Sequence[Bench], machine: Machine) -> list[str]:
    """Put whoever ran sudo in the service's group. Returns what they should know."""
    user = os.environ.get("SUDO_USER", "root")
    notes = [f"members of {bench.group} may use {bench.name}" for bench in benches if bench.group != SERVICE_GROUP]
    if user != "root" and len(notes) < len(benches):
        machine.run("usermod", "--append", "--groups", SERVICE_GROUP, "--", user)
        notes.append(f"{user} is in the group {SERVICE_GROUP}; if that is new, log in again")
    return notes


def remove_bench(name: str, machine: Machine, *, is_last: bool) -> None:
    """Stop one bench's units, and take away the installer's files for it. The last takes the shared ones along."""
    kinds = [kind for kind in KINDS if machine.at(UNITS / f"{kind}@.service").exists()]
    if kinds:
        machine.run("systemctl", "disable", "--quiet", "--now", *(f"{kind}@{name}.service" for kind in kinds))
    for kind in KINDS:
        machine.remove(drop_in(kind, name, "port.conf"))
        machine.remove(drop_in(kind, name))
    if is_last:
        for path in (*(UNITS / f"{kind}@.service" for kind in KINDS), _POLKIT_RULE):
            machine.remove(path)
    machine.run("systemctl", "daemon-reload")
