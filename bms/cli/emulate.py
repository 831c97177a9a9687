"""`bms emulate`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.outputs import check_folder
from bms.cli.scenario_options import ScenarioOptions, with_scenario_options
from bms.errors import InputError


@with_scenario_options(without=("saved_soc", "at"))
def command(
    bench: ScenarioOptions,
    folder: Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where bench.toml and truth.json go.")],
    port: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=65535, help="The supply's loopback port; any by default.")
    ] = None,
    inject: Annotated[
        str | None,
        typer.Option(metavar="NAME[@SECONDS][:CELL]", help="Inject a fault into the emulator running in DIR."),
    ] = None,
) -> None:
    """Serve a virtual bench in real time, for `bms run`."""
    from bms.bench import faults
    from bms.bench.configured import check_replaceable, own_folder_config, save_config
    from bms.bench.emulate import BRIDGE_LINK, Emulation, inject_into
    from bms.bench.world import World
    from bms.files.links import DEFAULT_CONFIG
    from bms.service.signals import on_ending

    if inject:
        name, colon, number = inject.partition(":")
        inject_into(folder, inject if "@" in inject else f"{name}@0{colon}{number}")
        return
    scenario = bench.scenario()
    world, folder = World(scenario), folder.absolute()
    for spec in scenario.faults:
        faults.inject(world, spec)
    check_folder(folder)
    check_replaceable(folder / DEFAULT_CONFIG)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        emulation = Emulation(world, folder, port)
    except OSError as error:
        raise InputError(f"{folder}: cannot serve a bench here: {error.strerror or error}") from error
    on_ending(lambda: setattr(emulation, "ending", True))
    try:
        config = own_folder_config(
            scenario,
            folder,
            pack={"name": "emulated"},
            bridge={"port": folder / BRIDGE_LINK},
            **{kind: {"resource": name} for kind, name in zip(("supply", "load"), emulation.resources, strict=False)},
        )
        path = shlex.quote(str(save_config(config, folder / DEFAULT_CONFIG)))
        for warning in scenario.warnings():
            print(f"Warning: {warning}", file=sys.stderr)
        print(f"Emulating {len(scenario.pack)} cells. In another terminal: bms run --config {path}", file=sys.stderr)
        emulation.serve()
    finally:
        emulation.close()
