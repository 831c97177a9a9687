"""`bms service`."""

import os
from pathlib import Path
from typing import Annotated

import typer

command = typer.Typer(no_args_is_help=True, help="Install, upgrade or remove the systemd service.")

DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and change nothing.")]
Root = Annotated[Path, typer.Option(metavar="DIR", help="Change the files under DIR, and only list the commands.")]


@command.command()
def install(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Such as bench1. Leave it out to upgrade.")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="The configuration from bring-up.")] = None,
    emulate: Annotated[bool, typer.Option("--emulate", help="Give the bench emulated instruments.")] = False,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Also run its dashboard as a unit.")] = False,
    port: Annotated[int | None, typer.Option(min=1024, max=65535, metavar="N", help="The dashboard's port.")] = None,
    source: Annotated[
        str | None, typer.Option("--from", metavar="SOURCE", help="A checkout, wheel or git URL; by default this one.")
    ] = None,
    dry_run: DryRun = False,
    root: Root = Path("/"),
) -> None:
    """Install or upgrade the service, and start it. Refused while a run is open."""
    from bms.install import service
    from bms.install.machine import Machine

    # Under a stricter mask, the service's user could not read what root writes.
    mask = os.umask(0o022)
    try:
        service.install(
            service.InstallOptions(name, config, emulate, dashboard, port, source), Machine(root.resolve(), dry_run)
        )
    finally:
        os.umask(mask)


@command.command()
def remove(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="Needed if there are several benches.")] = None,
    dry_run: DryRun = False,
    root: Root = Path("/"),
) -> None:
    """Stop the service and remove its units. The configuration, state and runs stay. Refused while a run is open."""
    from bms.install import service
    from bms.install.machine import Machine

    service.remove(name, Machine(root.resolve(), dry_run))
