"""`bms simulate`."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms.cli import bench_options as options
from bms.cli.common import JsonFlag, on_interrupt, print_json, progress
from bms.cli.outputs import check_file, check_folder
from bms.cli.scenario_options import ScenarioOptions, with_scenario_options
from bms.errors import InputError, RefusedError

if TYPE_CHECKING:
    from bms.bench.rig import Rig
    from bms.bench.scenario import Scenario
    from bms.control.commands import Plan


@with_scenario_options()
def command(
    bench: ScenarioOptions,
    strategy: options.StrategyOption = None,
    current: options.CurrentOption = None,
    max_rise: options.MaxRiseOption = None,
    profile: options.ProfileOption = None,
    protocol: options.ProtocolOption = None,
    from_step: options.FromStepOption = None,
    until_v: options.UntilVOption = None,
    until_soc: options.UntilSocOption = None,
    max_hours: options.MaxHoursOption = None,
    weights: options.WeightsOption = None,
    memory: options.MemoryOption = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The run directory; by default, under runs/.")] = None,
    report: Annotated[bool, typer.Option("--report", help="Also write report.html in the run directory.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Charge a simulated pack through the real drivers."""
    from bms.strategies import find_recipe

    scenario = bench.scenario()
    defaults = scenario.config().charge
    plan = options.make_plan(
        strategy or (None if profile or protocol else defaults.strategy),
        profile,
        protocol,
        from_step=from_step,
        current_a=current,
        max_rise_k=max_rise,
        until_v=until_v,
        until_soc=until_soc,
        max_hours=max_hours,
    )
    recipe = find_recipe(plan)
    for flag, given, used in (("--memory", memory, recipe.remembers), ("--weights", weights, recipe.weights)):
        if given and not used:
            raise InputError(f"{flag}: the strategy {plan.strategy} does not use it")
    if memory:
        check_file(memory)
    charge(scenario, plan, out, weights or defaults.weights, memory, as_json=as_json, report=report)


def charge(
    scenario: "Scenario",
    plan: "Plan",
    out: Path | None,
    weights: Path | None,
    memory: Path | None,
    *,
    as_json: bool,
    report: bool = False,
) -> None:
    """Simulate with progress, print the summary, and exit 1 unless the charge completes. Ctrl-C stops it in order."""
    from bms.bench.simulate import Simulation

    folder = _new_run_folder(out)
    interrupts: list[int] = []
    with on_interrupt(lambda number, _: interrupts.append(number)), progress("Simulating") as show:
        simulation = Simulation(scenario, plan, folder, weights, memory)
        result = simulation.run(lambda rig: show(*_describe(rig)) or bool(interrupts))
    if report and result["run"]:
        result["report"] = _write_report(Path(result["run"]))
    _finish(result, as_json=as_json)


def _write_report(folder: Path) -> str:
    from bms.files.text import write_output
    from bms.report.data import read_run
    from bms.report.page import page

    write_output(folder / "report.html", page([read_run(folder)]))
    return str(folder / "report.html")


def _new_run_folder(out: Path | None) -> Path:
    """A run directory that can be written and holds no other run."""
    import secrets
    import time

    from bms.files.text import exists
    from bms.runs.manifest import EVENTS, MANIFEST, SCANS, SUMMARY
    from bms.runs.recorder import dated_folder

    folder = out or dated_folder(Path("runs"), time.time(), secrets.token_hex(2))
    if any(exists(folder / name) for name in (MANIFEST, SCANS, EVENTS, SUMMARY)):
        raise InputError(f"{folder}: there is a run here already; choose another --out")
    check_folder(folder)
    return folder.absolute() if out else folder


def _finish(result: dict[str, Any], *, as_json: bool) -> None:
    for warning in result["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(result)
    else:
        for given in result["commands"]:
            answer = (
                f"refused: {given['refused']}" if given["refused"] else given.get("status", {}).get("state", "done")
            )
            print(f"At {given['time_s']:g} s, {given['verb']}: {answer}")
    if result["outcome"] == "refused":
        raise RefusedError(result["reason"])
    if not as_json:
        print(
            f"Simulated charge ({result['strategy']}): {result['outcome']}\n"
            f"  Why           {result['reason']}\n"
            f"  Time          {result['duration_s'] / 3600:.2f} h\n"
            f"  Charge        {result['charge_ah']:.3f} Ah, {result['energy_wh']:.1f} Wh\n"
            f"  Rise          {result['max_rise_k']:.2f} K, to {result['true_max_temp_c']:.1f} °C\n"
            f"  Highest cell  {result['true_max_cell_v']:.4f} V at its peak\n"
            f"  Cells end at  {result['true_min_soc']:.1%} to {result['true_max_soc']:.1%}\n"
            f"  Run           {result['run']}"
        )
        for step in result["steps"]:
            print(
                f"  Step {step['number']:<8} {step['duration_s'] / 3600:5.2f} h {step['charge_ah']:+8.3f} Ah  "
                f"{step['text']}: {step['ended_by']}"
            )
        if result["steps"] and (capacities_ah := result["details"].get("capacity_ah")):
            span = f"{min(capacities_ah):.3f} to {max(capacities_ah):.3f} Ah"
            # Without the run's path, `bms health` would look among the runs of a configured bench.
            print(f"  Capacities    {span}; to list them: bms health {shlex.quote(result['run'])}")
        if "true_least_anode_mv" in result:
            print(f"  Lowest anode  {result['true_least_anode_mv']:.1f} mV; lithium plates under 0")
        if "memory" in result["details"]:
            print(f"  Memory        {result['details']['memory']}")
        if "report" in result:
            print(f"  Report        {result['report']}")
    if result["outcome"] != "complete":
        raise typer.Exit(1)


def _describe(rig: "Rig") -> tuple[float, str]:
    from bms.control.protocols.run import ProtocolRun

    controller = rig.controller
    scan, soc, charge, demand = controller.reading.scan, controller.gauge.soc, controller.charge, controller.demand
    if scan is None or soc is None or charge is None:
        return 0.0, ""
    note = (
        f"{charge.duration_s / 3600:4.2f} h  {demand.current_a:4.2f} A  "
        f"{scan.cell_v.min():.3f}-{scan.cell_v.max():.3f} V  {scan.temp_c.max():4.1f} °C  {demand.limit}"
    )
    done = charge.protocol.share_done if isinstance(charge, ProtocolRun) else float(soc.min())
    return min(max(done, 0.0), 0.99), note
