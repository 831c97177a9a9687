"""`bms run`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from bms.cli import bench_options as options
from bms.cli.common import ConfigOption
from bms.cli.scenario_options import NAMES, ScenarioOptions, flag_of, with_scenario_options
from bms.errors import InputError


@with_scenario_options(without=("config", "at"))
def command(
    bench: ScenarioOptions,
    context: typer.Context,
    config: ConfigOption = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Use a built-in virtual bench, not the ports.")] = False,
    speed: Annotated[float, typer.Option(metavar="X", help="With --simulate: times real time.")] = 1.0,
) -> None:
    """Run the daemon. It watches and protects, and charges only when told to."""
    import os

    # The arrays are tiny; a pool of BLAS threads would only cost memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if simulate:
        options.check_range("--speed", speed, 0.01, 100_000)
        confirmed = _run_simulated(replace(bench, config=config), speed)
    else:
        from bms.files.links import find_config
        from bms.service.signals import held_back

        for name in ("speed", *NAMES):
            if name != "config" and getattr(context.get_parameter_source(name), "name", "DEFAULT") != "DEFAULT":
                raise InputError(f"{flag_of(name)} goes with --simulate")
        # A signal during the slow imports must not end the process before it has sent STOP.
        with held_back():
            from bms.service.daemon import run_bench

            confirmed = run_bench(find_config(config))
    if not confirmed:
        raise typer.Exit(1)


def _run_simulated(bench: ScenarioOptions, speed: float) -> bool:
    import sys

    from bms.bench.configured import beside_real_config, own_folder_config, save_config
    from bms.bench.faults import inject
    from bms.bench.rig import Rig
    from bms.files.links import DEFAULT_CONFIG, demo_dir
    from bms.service.daemon import serve
    from bms.service.locks import own_bench

    scenario, given = bench.scenario(), bench.config
    real = scenario.rehearsed
    config = beside_real_config(scenario, real) if real else own_folder_config(scenario, demo_dir())
    with own_bench(config, instruments=False):
        path = given or save_config(config, demo_dir() / DEFAULT_CONFIG)
        print(f"In another terminal, try: bms ctl --config {path} start", file=sys.stderr)
        rig = Rig(scenario, config, speed)
        for warning in scenario.warnings():
            rig.service.post("warning", message=warning)
        for fault in scenario.faults:
            inject(rig.world, fault, rig=rig)
        if given:
            _remember(given)
        return serve(rig.service, path)


def _remember(config: Path) -> None:
    """Let `bms ctl` find this simulated bench, so that it can ask which one is meant."""
    from bms.files.links import simulated_link

    with suppress(OSError):
        link = simulated_link()
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(config.absolute())
