"""`bms replay`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms.cli import bench_options as options
from bms.cli.common import JsonFlag, RunArgument, SeedOption, print_json
from bms.errors import InputError
from bms.files.text import printable

if TYPE_CHECKING:
    from bms.control.commands import Plan
    from bms.runs.reader import Run

_SHOWN = 12


def command(
    run: RunArgument,
    strategy: options.StrategyOption = None,
    current: options.CurrentOption = None,
    max_rise: options.MaxRiseOption = None,
    profile: options.ProfileOption = None,
    weights: options.WeightsOption = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Charge a simulated pack that starts from the run's first readings.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="With --simulate: the new run directory.")] = None,
    seed: SeedOption = 0,
    every: Annotated[bool, typer.Option("--all", help="List every difference, not just the first few.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Feed a recorded run through the control code, and show what differs."""
    from bms.runs.reader import Run
    from bms.runs.replay import replay
    from bms.strategies import build_strategy, find_recipe, gather_files

    recorded = Run(run)
    plan = _plan(
        recorded.manifest.plan, options.plan_arguments(strategy, profile, current_a=current, max_rise_k=max_rise)
    )
    if weights and not find_recipe(plan).weights:
        raise InputError(f"--weights: the strategy {plan.strategy} does not use it")
    kept = recorded.inputs()
    # The run's own copies, unless other weights are asked for or it has none for this strategy.
    files = (
        kept if plan.strategy == recorded.manifest.plan.strategy and not weights else kept | gather_files(plan, weights)
    )
    if simulate:
        return _simulate(recorded, plan, files, out, seed, as_json)
    if out:
        raise InputError("--out goes with --simulate")
    result = replay(recorded, plan, build_strategy(plan, recorded.manifest.settings, files))
    other_release = recorded.manifest.other_release
    if result.differences and other_release:
        recorded.warnings.append(f"{other_release} recorded this run, and today's control decides otherwise")
    for warning in recorded.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    differences = result.differences
    if as_json:
        counts = {"steps": result.steps, "decisions": result.decisions, "mismatches": len(differences)}
        print_json({**counts, "differences": [one._asdict() for one in differences], "warnings": recorded.warnings})
    else:
        print(f"Scans replayed: {result.steps:,}. Decisions: {result.decisions:,}. Mismatches: {len(differences):,}.")
        decided = [one for one in differences if "proposed_a" in one.replayed or one is differences[0]]
        shown = differences if every else decided[:: -(-len(decided) // _SHOWN) or 1]
        for one in shown:
            print(printable(f"{one.time_s:8.0f} s  was {_words(one.recorded)}"))
            print(printable(f"{'':10}  now {_words(one.replayed)}"))
        if differences and other_release:
            print(printable(f"Differences are to be expected: {other_release} recorded this run."))
        if len(shown) < len(differences):
            print("That is a sample; --all lists every one.")
    if differences and plan == recorded.manifest.plan and not weights and not other_release:
        raise typer.Exit(1)


def _plan(recorded: "Plan", changes: dict[str, object]) -> "Plan":
    from bms.control.commands import Plan
    from bms.files.stored import check

    same = changes.get("strategy", recorded.strategy) == recorded.strategy
    kept = recorded.model_dump(exclude=None if same else {"current_a", "max_rise_k", "profile"})
    return check(kept | changes, Plan, "options")


def _words(outline: dict[str, Any]) -> str:
    bleed = ",".join(map(str, outline["bleed"])) or "none"
    proposed = f"proposed {outline['proposed_a']} A, " if "proposed_a" in outline else ""
    return f"{outline['state']}, {proposed}set {outline['current_a']:.3f} A ({outline['limit']}), bleed {bleed}"


def _simulate(run: "Run", plan: "Plan", files: dict[str, bytes], out: Path | None, seed: int, as_json: bool) -> None:
    import tempfile

    from bms.bench.from_run import scenario_from
    from bms.cli.simulate import charge
    from bms.strategies import MEMORY_FILE

    with tempfile.TemporaryDirectory() as name:
        for file, content in files.items():
            (Path(name) / file).write_bytes(content)
        charge(scenario_from(run, seed), plan, out, Path(name), Path(name) / MEMORY_FILE, as_json=as_json)
