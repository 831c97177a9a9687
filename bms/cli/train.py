"""`bms train`."""

import shlex
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bms.cli.common import CellOption, JsonFlag, SeedOption, print_json, progress, require_extra
from bms.cli.outputs import check_folder
from bms.errors import InputError

_FIGURES = {
    "peak_current_a": "The rule set's highest current: {:.2f} A",
    "ffnn1_rms_a": "FFNN1 against its rule set, on unseen points: {:.3f} A RMS",
    "recorded_rms_a": "FFNN1 against the recorded runs: {:.3f} A RMS",
    "ffnn2_agreement": "FFNN2 agrees with the bleed threshold on {:.2%} of unseen points",
    "packs": "On {} unseen simulated packs:",
    "networks_h": "  mean time with the networks {:.2f} h",
    "rule_h": "  mean time with the plain rule {:.2f} h",
    "networks_rise_k": "  mean rise with the networks {:.2f} K",
    "rule_rise_k": "  mean rise with the plain rule {:.2f} K",
}


class Trainable(StrEnum):
    NEURAL = "neural"
    ADAPTIVE = "adaptive"


def command(
    strategy: Annotated[Trainable, typer.Option(help="Whose networks to train.")] = Trainable.NEURAL,
    cell: CellOption = "reference",
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the weights in.")] = Path("weights"),
    runs: Annotated[
        list[Path] | None,
        typer.Option("--run", metavar="DIR", help="A recorded charge for FFNN1 to learn from too. May be repeated."),
    ] = None,
    physics: Annotated[bool, typer.Option("--physics", help="For adaptive: train on PyBaMM's cells too.")] = False,
    seed: SeedOption = 0,
    force: Annotated[bool, typer.Option("--force", help="Replace weights that are already in the folder.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Train the networks for a cell."""
    require_extra("train")
    from bms.files.cells import load_cell
    from bms.files.text import write_output
    from bms.strategies import STRATEGIES

    if runs and strategy is Trainable.ADAPTIVE:
        raise InputError("--run goes with the strategy neural; adaptive learns a real pack through its pack memory")
    if physics:
        if strategy is not Trainable.ADAPTIVE:
            raise InputError("--physics goes with the strategy adaptive; neural learns the paper's rules")
        require_extra("physics")
    model = load_cell(cell)
    check_folder(out)
    taken = [name for name in STRATEGIES[strategy].weights if (out / name).exists()]
    if taken and not force:
        raise InputError(f"{out / taken[0]} exists; choose another --out, or replace it with --force")
    from bms.lab import train_adaptive
    from bms.lab.train_neural import recorded_rows, train

    recorded = recorded_rows(runs or [], model, lambda warning: print(f"warning: {warning}", file=sys.stderr))
    with progress("Training") as show:
        if strategy is Trainable.ADAPTIVE:
            trained = train_adaptive.train(model, seed, show, physics=physics)
        else:
            trained = train(model, seed, recorded, show)
    for name, content in trained.files.items():
        write_output(out / name, content)
    if as_json:
        print_json({"out": str(out), "cell": model.name, "seed": seed, "files": list(trained.files), **trained.figures})
        return
    for key, value in trained.figures.items():
        print(_FIGURES[key].format(value))
    print(f"Wrote {' and '.join(trained.files)} in {out}. Try them before a real charge:")
    chosen = ["--strategy", strategy] if strategy is Trainable.ADAPTIVE else []
    print("  " + shlex.join(["bms", "simulate", *chosen, "--cell", cell, "--weights", str(out)]))
