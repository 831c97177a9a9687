"""`bms compare`."""

import os
import signal
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from bms.cli import bench_options as options
from bms.cli.common import JsonFlag, on_interrupt, print_json, progress
from bms.cli.outputs import check_file
from bms.cli.scenario_options import ScenarioOptions, with_scenario_options
from bms.errors import InputError
from bms.files.text import printable

_CONTENDERS = ("multistage", "cccv", "cccv-tuned", "neural", "profile", "adaptive-rule", "adaptive")
# The ideal controller and the tuning of CC-CV take a sound pack at rest, so the other situations are left out.
_BENCH_FLAGS = (
    *("config", "pack", "cells", "parallel", "cell", "true_cell", "plant", "bleed_ohm"),
    *("soc", "ambient", "ideal_sensors", "sensor_noise", "seed"),
)
_NOTES = {
    "cccv-tuned": "cccv-tuned is CC-CV at each pack's highest current for a rise of {rise:g} K.",
    "adaptive": "+ memory is the same starting state again, with what the first charge learned.",
    "ideal": "ideal knows each cell's true state and each channel's offset.",
}


@with_scenario_options(only=_BENCH_FLAGS)
def command(
    bench: ScenarioOptions,
    strategy: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"Only these of {', '.join(_CONTENDERS)}; may be repeated.")
    ] = None,
    packs: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="How many packs, from --seed up.")] = 1,
    max_rise: options.MaxRiseOption = None,
    profile: options.ProfileOption = None,
    max_hours: options.MaxHoursOption = None,
    weights: options.WeightsOption = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The plot of time against rise.")] = Path("compare.png"),
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Charges at a time; one for each core by default.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Charge the same simulated packs by every strategy."""
    from bms.control.strategies.adaptive import DEFAULT_RISE_K
    from bms.files.text import write_output
    from bms.lab import compare_report as report
    from bms.lab.compare_runs import IDEAL, Job, Row, medians, run_jobs
    from bms.plotting import png_bytes
    from bms.strategies import STRATEGIES

    rise_k = DEFAULT_RISE_K if max_rise is None else max_rise
    plan = options.make_plan(None, profile, max_rise_k=rise_k, max_hours=max_hours)
    names = _contenders(strategy, has_profile=profile is not None)
    if out.suffix.lower() != ".png":
        raise InputError(f"{out}: expected a name that ends in .png")
    check_file(out)
    # `bms train` writes one strategy's networks at a time, so a folder need not hold the other's.
    own = [name for name in names if name in STRATEGIES and _holds(weights, STRATEGIES[name].weights)]
    if weights and not own:
        raise InputError(f"{weights}: it holds no networks for the strategies that are compared")
    work = []
    for seed in range(bench.seed, bench.seed + packs):
        scenario = replace(bench, seed=seed).scenario()
        # The ideal controller knows the cells' circuit, and electrochemical cells have none.
        everyone = names if scenario.pybamm_set else (*names, IDEAL)
        work += [Job(name, scenario, plan, weights if name in own else None) for name in everyone]

    rows: list[Row] = []
    results = run_jobs(work, jobs or len(os.sched_getaffinity(0)))
    # Killed outright, this process would leave its workers running.
    with on_interrupt(signal.default_int_handler), closing(results), progress("Comparing") as show:
        show(0.0, "each charge takes some seconds")
        for done, finished in enumerate(results, 1):
            rows += finished
            show(done / len(work), f"seed {finished[0].seed}, {finished[0].name}")
    write_output(out, png_bytes(report.figure(rows, rise_k)))
    if as_json:
        charges = [row._asdict() for row in rows]
        print_json({"max_rise_k": rise_k, "strategies": medians(rows), "charges": charges, "plot": str(out)})
        return
    print(report.table(rows) + "\n")
    if packs > 1:
        print(f"Medians of {packs} simulated packs, and the lowest cell of them all.")
    for start, note in _NOTES.items():
        if any(row.name.startswith(start) for row in rows):
            print(note.format(rise=rise_k))
    print(f"Plot: {printable(str(out))}")


def _contenders(asked: list[str] | None, *, has_profile: bool) -> list[str]:
    for name in asked or ():
        if name not in _CONTENDERS:
            raise InputError(f"--strategy: expected one of {', '.join(_CONTENDERS)}; found {name!r}")
    wanted = {*(asked or set(_CONTENDERS) - {"profile"}), *(["profile"] if has_profile else [])}
    return [name for name in _CONTENDERS if name in wanted]


def _holds(folder: Path | None, names: tuple[str, ...]) -> bool:
    return folder is not None and any(os.path.exists(folder / name) for name in names)  # noqa: PTH110 - never raises
