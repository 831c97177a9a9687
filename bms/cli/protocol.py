"""`bms protocol`."""

from typing import Annotated

import typer

from bms.cli.common import JsonFlag, print_json
from bms.cli.scenario_options import ScenarioOptions, with_scenario_options

_SHOWN = 40


@with_scenario_options(only=("config", "cell", "parallel", "soc"))
def command(
    bench: ScenarioOptions,
    protocol: Annotated[str, typer.Argument(metavar="FILE|capacity-test", help="The protocol.")],
    as_json: JsonFlag = False,
) -> None:
    """Check a protocol against a cell, and estimate its length. No current flows."""
    from bms.control.protocols.schedule import estimate, first_discharge, schedule_for
    from bms.files.protocols import load_protocol
    from bms.files.text import printable

    scenario = bench.scenario()
    settings, soc = scenario.config().settings(scenario.cell), float(scenario.pack.initial_soc.mean())
    schedule = schedule_for(load_protocol(protocol), settings)
    expected = estimate(schedule, settings, soc)
    steps = [
        {"text": step.text, "cycle": cycle, "duration_s": round(duration_s), "charge_ah": round(charge_ah, 4)}
        for (step, cycle), (duration_s, charge_ah) in zip(schedule, expected, strict=True)
    ]
    total_s, needs_load = sum(step.duration_s for step in expected), bool(first_discharge(schedule, expected))
    if as_json:
        print_json({"steps": steps, "expected_duration_s": round(total_s), "needs_load": needs_load})
        return
    print("Step  Cycle    Hours       Ah")
    for number, ((step, cycle), one) in enumerate(zip(schedule[:_SHOWN], expected, strict=False), 1):
        print(f"{number:4}  {cycle:5}  {one.duration_s / 3600:7.2f}  {one.charge_ah:+7.3f}  {printable(step.text)}")
    if len(steps) > _SHOWN:
        print(f"and {len(steps) - _SHOWN:,} more")
    load = "It needs a load." if needs_load else "It needs no load."
    print(f"About {total_s / 3600:.1f} h from {soc:.0%}, for the cell {printable(settings.cell.name)}. {load}")
