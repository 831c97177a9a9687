"""The order of an installation and of a removal. Everything is checked before anything is changed."""

import itertools
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bms.client import Client, UnreachableError
from bms.errors import InputError, RefusedError
from bms.files.links import SYSTEM_CONFIGS, socket_path
from bms.files.text import printable
from bms.files.toml import read_toml
from bms.install import configuration, software, units
from bms.install.configuration import DATA, Bench, config_path
from bms.install.machine import Machine, has_systemd


@dataclass(frozen=True)
class InstallOptions:
    """The arguments of `bms service install`."""

    name: str | None
    config: Path | None
    emulate: bool
    dashboard: bool
    port: int | None
    source: str | None

    def arguments(self) -> list[str]:
        """These options as arguments, for the program that has just been installed."""
        words = [self.name] if self.name else []
        words += [f"--config={self.config}"] * bool(self.config) + [f"--port={self.port}"] * bool(self.port)
        return words + ["--emulate"] * self.emulate + ["--dashboard"] * self.dashboard


def install(options: InstallOptions, machine: Machine) -> None:
    """Install or upgrade the program and every bench, and start the named one."""
    _check_machine(machine)
    benches, source = _plan(options, machine), software.find_source(options.source)
    port = _dashboard_port(options, machine)
    # All benches share the program and the unit.
    configs = sorted(machine.at(SYSTEM_CONFIGS).glob("*.toml"))
    _refuse_open_runs(configs, machine)
    if source is None:
        _set_up(benches, options.name, port, machine)
        return
    with software.fetched(source, machine) as wheels:
        _refuse_open_runs(configs, machine)
        running = machine.active_units(*(f"{kind}@*" for kind in units.KINDS))
        if running:
            machine.run("systemctl", "stop", *running)
        try:
            software.install(wheels, machine)
            if machine.is_live and not machine.dry_run:
                # The new release knows its own units.
                machine.run(software.PROGRAM, "service", "install", *options.arguments())
            else:
                _set_up(benches, options.name, port, machine)
        finally:
            if running:
                machine.run("systemctl", "start", *running, advice="See: sudo journalctl -p err -u 'bms*'")


def remove(name: str | None, machine: Machine) -> None:
    """Stop and remove one bench's units, or the only bench's."""
    _check_machine(machine)
    installed = units.installed_benches(machine)
    name = name or (installed[0] if len(installed) == 1 else None)
    if name is None or name not in installed:
        raise InputError(f"expected one of the installed benches: {', '.join(installed) or 'there is none'}")
    config = config_path(name)
    _refuse_open_runs([machine.at(config)], machine)
    units.remove_bench(name, machine, is_last=installed == [name])
    with suppress(InputError):
        if configuration.emulator_port(name, read_toml(machine.at(config))):
            # Left in place, it would make every command ask for --config once a real bench is installed.
            machine.set_aside(config)
    print(f"Kept: the configuration in {SYSTEM_CONFIGS}, {DATA / name}, the user bms, and {software.PREFIX}.")


def _check_machine(machine: Machine) -> None:
    if machine.is_live and not machine.dry_run:
        if not has_systemd():
            raise RefusedError("this computer does not run systemd; start the daemon with `bms run`")
        if os.geteuid() != 0:
            raise RefusedError("this needs root: run it with sudo, or see what it would do with --dry-run")


def _plan(options: InstallOptions, machine: Machine) -> list[Bench]:
    name, installed = options.name, units.installed_benches(machine)
    if name is None and (options.config or options.emulate or options.dashboard or not installed):
        raise InputError("name the bench, as in: bms service install bench1 --config bench.toml")
    others = [configuration.adapt(each, machine.at(config_path(each)), machine) for each in installed if each != name]
    return [_plan_named(name, options, machine), *others] if name else others


def _plan_named(name: str, options: InstallOptions, machine: Machine) -> Bench:
    target = machine.at(config_path(name))
    if options.config and options.emulate:
        raise InputError("expected one of --config and --emulate")
    if options.config and options.config.resolve() != target.resolve():
        bench = configuration.adapt(name, options.config, machine)
        if target.exists() and target.read_text(errors="replace") != bench.text:
            raise InputError(
                f"{target} differs, and is left as it is. Leave --config out, or move that file away first"
            )
        if not target.exists() and _status(options.config, machine):
            raise RefusedError(f"a daemon is running on {options.config}; end it first")
        return bench
    if target.exists():
        bench = configuration.adapt(name, target, machine)
        if options.emulate and not bench.emulator_port:
            raise InputError(f"{target} is a real bench's; give the emulated one another name")
        return bench
    if not options.emulate:
        raise InputError(f"there is no {target}; give the bench's configuration with --config, or try --emulate")
    return configuration.emulated(name, machine)


def _dashboard_port(options: InstallOptions, machine: Machine) -> int | None:
    if not options.dashboard:
        if options.port:
            raise InputError("--port goes with --dashboard")
        return None
    ports = units.dashboard_ports(machine)
    own = ports.pop(options.name or "", None)
    if options.port in ports.values():
        raise InputError(f"--port: another bench's dashboard has {options.port}")
    free = (port for port in itertools.count(units.DEFAULT_DASHBOARD_PORT) if port not in ports.values())
    return options.port or own or next(free)


def _status(config: Path, machine: Machine) -> dict[str, object] | None:
    """A daemon's status, or None if there is none. One that cannot be asked is an error: it may have a run open."""
    socket = socket_path(config)
    try:
        with Client(socket if socket.is_relative_to(machine.root) else machine.at(socket)) as daemon:
            return daemon.status()
    except UnreachableError as error:
        if isinstance(error.__cause__, FileNotFoundError | ConnectionRefusedError | NotADirectoryError):
            return None
        raise RefusedError(f"cannot tell whether a run is open on {config}: {error}") from error


def _refuse_open_runs(configs: Iterable[Path], machine: Machine) -> None:
    for config in configs:
        if (status := _status(config, machine)) and (status["charge"] or status["manual_bleed"]):
            raise RefusedError(
                f"a run or a bleed is open on {config.stem}; wait for its end, or: bms ctl stop --config {config}"
            )


def _set_up(benches: Sequence[Bench], name: str | None, dashboard_port: int | None, machine: Machine) -> None:
    units.write_shared(machine)
    for bench in benches:
        units.write_bench(bench, machine)
    notes = [f"{bench.name}: {note}" for bench in benches for note in bench.notes]
    notes += units.add_operator(benches, machine)
    wanted = [f"bms@{name}.service"] if name else []
    if dashboard_port:
        units.write_dashboard(benches[0], dashboard_port, machine)
        wanted.append(f"bms-dashboard@{name}.service")
        notes.append(f"the dashboard is at http://127.0.0.1:{dashboard_port}/, for every user of this computer")
    machine.run("systemctl", "daemon-reload")
    if wanted:
        machine.run("systemctl", "enable", "--quiet", *wanted)
    if restarted := list(dict.fromkeys(wanted + machine.active_units("bms@*", "bms-dashboard@*"))):
        machine.run("systemctl", "restart", *restarted, advice="See why with: sudo journalctl -p err -u 'bms*'")
    for note in notes:
        print(printable(f"Note: {note}."))
