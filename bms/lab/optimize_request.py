"""From the flags of `bms optimize` to a designed profile."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from bms.errors import InputError, RefusedError
from bms.files.cells import load_cell
from models.base import Floats
from models.cell import CellModel
from models.envelope import Envelope
from models.optimisers.base import Search
from models.profile import MAX_STAGES, Profile
from models.profiles import capacity_time_efficiency, soc_staged, time_loss
from models.profiles.charger import NEVER, Charger, batch_of
from models.profiles.design import Brief, Design, InfeasibleError
from models.ranges import outside_fit

_DAY_S = 86_400
# A cut-off may be this far above the full voltage for study, as in Wang and Zhang's own problem.
_STUDY_V = 0.2


class _Method(NamedTuple):
    design: Callable[..., Design]
    population: int
    iterations: int
    keywords: Mapping[str, str]
    """The flags that only this method takes, and its names for them."""
    max_time_s: Callable[[CellModel], float] = lambda _: Brief.max_time_s


_METHODS = {
    "time-loss": _Method(time_loss.design, 200, 100, {"--optimiser": "optimiser", "--time-weight": "time_weight"}),
    "capacity-time-efficiency": _Method(
        capacity_time_efficiency.design,
        100,
        200,
        {"--weights": "weights", "--min-time": "min_time_s", "--min-efficiency": "min_efficiency"},
        lambda cell: min(capacity_time_efficiency.time_range_s(cell)[1], Brief.max_time_s),
    ),
    "soc-staged": _Method(
        soc_staged.design,
        100,
        250,
        {
            "--time": "time_s",
            "--loss": "loss_j",
            "--stages": "stages",
            "--min-current": "min_current_a",
            "--surrogate": "surrogate",
        },
    ),
}
_RANGES = {
    "--start-soc": (0, 0.98),
    "--to-soc": (0.01, 1),
    "--ambient": (-40, 80),
    "--max-current": (0.001, 500),
    "--max-rise": (0.001, 100),
    "--max-time": (1, _DAY_S),
    "--time-weight": (0, 1),
    "--min-time": (0, _DAY_S),
    "--min-efficiency": (0, 1),
    "--time": (1, _DAY_S),
    "--loss": (0.001, 10_000_000),
    "--stages": (1, MAX_STAGES),
    "--min-current": (0.001, 500),
    "--population": (4, 5000),
    "--iterations": (1, 5000),
}


@dataclass(frozen=True)
class Optimized:
    """A profile, with what its report needs."""

    method: str
    profile: Profile
    design: Design
    charger: Charger
    runs_on_bench: bool
    warnings: list[str]

    @property
    def charges(self) -> dict[str, Floats]:
        """The profile and its baselines by name, each a batch of one."""
        return {"Profile": batch_of(self.profile), **self.design.baselines}


def optimize(
    method: str, cell: str, flags: Mapping[str, Any], seed: int, cv_finish: bool, show: Callable[[float, str], None]
) -> Optimized:
    """Design a profile. `flags` holds None for each that was not given."""
    given = {flag: value for flag, value in flags.items() if value is not None}
    _check(method, given)
    chosen = _METHODS[method]
    model = load_cell(cell)
    bench = Envelope.of(model.limits)
    cutoff_v = given.get("--cutoff", bench.full_v)
    if not model.limits.empty_v <= cutoff_v <= (highest_v := round(bench.full_v + _STUDY_V, 4)):
        raise InputError(f"--cutoff: expected {model.limits.empty_v:g} to {highest_v:g}, found {cutoff_v}")
    charger = Charger(
        model,
        given.get("--start-soc", Charger.start_soc),
        given.get("--ambient", Charger.ambient_c),
        bench if cutoff_v <= bench.ceiling_v else replace(bench, ceiling_v=NEVER),
        horizon_s=2 * _DAY_S,
    )
    iterations = given.get("--iterations", chosen.iterations)

    def watch(iteration: int, _best: Floats, _cost: float) -> bool:
        show(iteration / iterations, f"iteration {iteration} of {iterations}")
        return False

    search = Search(given.get("--population", chosen.population), iterations, seed, watch=watch)
    keywords = {name: given[flag] for flag, name in {"--to-soc": "to_soc", **chosen.keywords}.items() if flag in given}
    max_time_s = given.get("--max-time", chosen.max_time_s(charger.cell))
    try:
        brief = Brief(charger, cutoff_v, given.get("--max-current"), given.get("--max-rise"), max_time_s)
        design = chosen.design(brief, search, **keywords)
    except InfeasibleError as error:
        raise RefusedError(str(error)) from error
    profile = Profile(name=f"{method} for {charger.cell.name}", stages=design.stages, cv_finish=cv_finish)
    profile = profile.model_copy(update={"predicted": charger.predict(batch_of(profile))})
    runs_on_bench = (profile.cutoff_v or 0.0) <= bench.ceiling_v
    return Optimized(method, profile, design, charger, runs_on_bench, list(_warnings(brief, profile, runs_on_bench)))


def _check(method: str, given: Mapping[str, Any]) -> None:
    for flag, value in given.items():
        for name, other in _METHODS.items():
            if flag in other.keywords and name != method:
                raise InputError(f"{flag} goes with the method {name}, not {method}")
        if flag in _RANGES and not _RANGES[flag][0] <= value <= _RANGES[flag][1]:
            raise InputError(f"{flag}: expected {_RANGES[flag][0]:,} to {_RANGES[flag][1]:,}, found {value}")
    if given.get("--optimiser", "mpso") not in time_loss.OPTIMISERS:
        raise InputError(f"--optimiser: expected one of {', '.join(time_loss.OPTIMISERS)}")
    weights = given.get("--weights", (1,))
    if min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise InputError("--weights: expected three numbers, none negative and not all zero")
    if "--time" in given and "--loss" in given:
        raise InputError("pick the point by --time or by --loss, not both")


def _warnings(brief: Brief, profile: Profile, runs_on_bench: bool) -> Iterator[str]:
    cell = brief.charger.cell
    bench = Envelope.of(cell.limits)
    if not runs_on_bench:
        yield (
            f"for study only: the cut-off of {profile.cutoff_v:g} V is above the governor's ceiling of "
            f"{bench.ceiling_v:g} V, so the bench and the simulator will refuse this profile"
        )
    elif any(
        (stage.until_v or 0.0) > bench.full_v and stage.current_a <= bench.end_c_rate * cell.capacity_ah
        for stage in profile.stages
    ):
        yield "the last current is so low that the end rule will complete the charge sooner than predicted"
    if (brief.max_current_a or 0.0) > cell.max_charge_a:
        yield f"--max-current is above the cell's maximum of {cell.max_charge_a:g} A, which was used instead"
    trace = brief.charger.trace(batch_of(profile))
    if trace.time_s[-1] > Brief.max_time_s:
        yield f"this outlasts the default time limit of {Brief.max_time_s / 3600:g} h; run it with --max-hours"
    soc, current_a, temp_c = ((min(values), max(values)) for values in (trace.soc, trace.current_a, trace.temp_c))
    yield from outside_fit(cell, soc=soc, current_a=current_a, temp_c=temp_c)
