"""What the three methods share: the user's limits, a search within them, and the baselines beside the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.base import Floats
from models.envelope import FULL_V
from models.optimisers.base import Optimiser, Problem, Search
from models.optimisers.pso import Pso
from models.profile import MAX_STAGE_A, Stage
from models.profiles.charger import NEVER, Charger, Outcomes, staged

DECIMALS = 4
"""Currents and voltages are rounded before they are tried, so that a saved profile is the very one that was checked."""

_LEAST_C_RATE = 0.01
_INFEASIBLE = 1e9
_LONGEST_S = 172_800.0


class InfeasibleError(Exception):
    """No profile meets the limits. The message says which of them binds."""


@dataclass(frozen=True)
class Limit:
    """A bound on one field of `Outcomes`. `scale` is a large miss, by which different limits are weighed."""

    name: str
    figure: str
    bound: float
    scale: float
    style: str
    least: bool = False

    def excess(self, outcomes: Outcomes) -> Floats:
        """Positive where the limit is broken."""
        over: Floats = (getattr(outcomes, self.figure) - self.bound) / self.scale
        return -over if self.least else over

    def __str__(self) -> str:
        return f"{self.name} ({'at least' if self.least else 'at most'} {self.style.format(self.bound)})"


@dataclass(frozen=True)
class Brief:
    """The requirements that every method must meet. The current is also capped by the cell's own maximum."""

    charger: Charger
    cutoff_v: float = FULL_V
    max_current_a: float | None = None
    max_rise_k: float | None = None
    max_time_s: float = 28_800.0

    def __post_init__(self) -> None:
        charger, coldest_c, hottest_c = self.charger, self.charger.envelope.cold_c[0], self.charger.envelope.hot_c[1]
        if not coldest_c < charger.ambient_c < hottest_c:
            allowed = f"between {coldest_c:g} and {hottest_c:g} °C"
            raise InfeasibleError(f"the ambient temperature binds: the governor allows current only {allowed}")
        if self.cap_a <= self.floor_a:
            raise InfeasibleError(f"the current cap binds: stages need more than {self.floor_a:.3g} A")

    @property
    def cap_a(self) -> float:
        """The greatest current of any stage."""
        return float(floored(min(self.max_current_a or np.inf, self.charger.cell.max_charge_a, MAX_STAGE_A)))

    @property
    def floor_a(self) -> float:
        """The least current of any stage."""
        envelope = self.charger.envelope
        # Above the full voltage, a current as low as the end rule's would end the charge before its stage did.
        cut_short = envelope.full_v < self.cutoff_v <= envelope.ceiling_v < NEVER
        c_rate = 1.01 * envelope.end_c_rate if cut_short else _LEAST_C_RATE
        return max(c_rate * self.charger.cell.capacity_ah, 0.001)

    def limits(self) -> list[Limit]:
        """The limits on time, rise and derating. Derating is ruled out, since it depends on the sensors' accuracy."""
        reason = "temperature and state of charge" if self.charger.cell.charge_table else "temperature"
        limits = [
            Limit("the time", "duration_s", self.max_time_s, self.max_time_s, "{:,.0f} s"),
            Limit(f"the governor's derating for {reason}", "derating_a", 0.0, self.cap_a, "{:.3g} A"),
        ]
        if self.max_rise_k is not None:
            limits.append(Limit("the temperature rise", "rise_k", self.max_rise_k, self.max_rise_k, "{:.3g} K"))
        return limits

    def table_end_soc(self, current_a: Floats) -> Floats:
        """Where the cell's table, at the ambient temperature, stops allowing each current; `NEVER` if it does not."""
        soc, allowed_a = self._allowed_by_table
        return np.asarray(np.append(soc, NEVER)[np.searchsorted(-allowed_a, 1e-9 - current_a, side="right")])

    @cached_property
    def _allowed_by_table(self) -> tuple[Floats, Floats]:
        """States of charge from the start up, and the most that is allowed all the way to just beyond each."""
        charger = self.charger
        soc = np.arange(math.floor(1000 * charger.start_soc) + 1, 1001) / 1000
        return soc, np.minimum.accumulate(charger.cell.charge_limits_a(soc + 0.001, charger.ambient_c))

    def check_room(self, to_soc: float) -> None:
        """Refuse a target that the cell has reached already."""
        if to_soc < self.charger.start_soc + 0.01:
            raise InfeasibleError(
                f"the starting SOC binds: {self.charger.start_soc:.1%} leaves under 1% to the target of {to_soc:.1%}"
            )


@dataclass(frozen=True)
class Design:
    """A method's answer. `baselines` are batches of one, each delivering the same charge as the stages."""

    stages: tuple[Stage, ...]
    baselines: dict[str, Floats]
    figures: dict[str, float]
    front: Floats | None = None
    """Rows of (seconds, joules)."""


@dataclass(frozen=True)
class Space:
    """The charges that a method chooses among: `decode` turns positions within the bounds into a batch."""

    charger: Charger
    decode: Callable[[Floats], Floats]
    lower: Floats
    upper: Floats
    limits: list[Limit]
    within: str
    """What the bounds mean, for a message."""

    def measure(self, positions: Floats) -> tuple[Outcomes, Floats]:
        """The outcomes, and the excess over each limit as (positions, limits)."""
        outcomes = self.charger.run(self.decode(positions))
        return outcomes, np.column_stack([limit.excess(outcomes) for limit in self.limits])

    def problem(self, objective: Callable[[Outcomes], Floats]) -> Problem:
        """Minimise `objective`, with every charge that breaks a limit ranked behind every one that does not."""

        def cost(positions: Floats) -> Floats:
            outcomes, excess = self.measure(positions)
            return penalised(objective(outcomes), excess)

        return Problem(cost, self.lower, self.upper)

    def feasible(self, positions: Floats) -> Floats:
        """Those positions that meet every limit."""
        return np.asarray(positions[(self.measure(positions)[1] <= 0).all(axis=1)])

    def solve(self, objective: Callable[[Outcomes], Floats], optimiser: Optimiser, search: Search) -> Floats:
        """The best position found that meets every limit, as a population of one."""
        problem = self.problem(objective)
        result = optimiser(problem, search)
        if result.cost >= _INFEASIBLE:
            result = optimiser(problem, replace(search, start=self.find_feasible(search.seed)))
        return result.position[None]

    def find_feasible(self, seed: int) -> Floats:
        """Look only for a position within the limits. Failing that, find out which of them binds, and raise."""
        search = Search(48, 60, seed)
        closest = Pso()(self.problem(lambda outcomes: 0.0 * outcomes.loss_j), search).position[None]
        if len(self.feasible(closest)):
            return closest
        long_running = replace(self.charger, horizon_s=_LONGEST_S, step_s=10.0)
        findings = []
        for limit in self.limits:
            rest = replace(self, charger=long_running, limits=[other for other in self.limits if other is not limit])
            best = Pso()(rest.problem(limit.excess), replace(search, start=closest)).position[None]
            if len(self.feasible(best)):
                return best
            outcomes, excess = rest.measure(best)
            if (excess <= 0).all() and outcomes.finished[0]:
                reached = limit.style.format(getattr(outcomes, limit.figure)[0])
                findings.append(f"{limit} binds: the best found within the other limits is {reached}")
        if not findings:
            excess = self.measure(closest)[1][0]
            broken = [str(limit) for limit, over in zip(self.limits, excess, strict=True) if over > 0]
            findings = [f"no one limit can give way alone; the closest charge breaks {' and '.join(broken)}"]
        raise InfeasibleError("\n  ".join([f"no profile with {self.within} meets the limits:", *findings]))


def penalised(objectives: Floats, excess: Floats) -> Floats:
    """Replace the objectives, (n,) or (n, k), of each row with an excess by a cost that grows with it."""
    broken = np.maximum(excess, 0.0).sum(axis=1)
    return np.where(broken > 0, _INFEASIBLE * (1.0 + broken), objectives.T).T


def floored(values: Floats | float) -> Floats:
    """Round down to DECIMALS, so that a cap stays met."""
    return np.asarray(np.floor(np.asarray(values) * 10**DECIMALS + 1e-6) / 10**DECIMALS)


def falling(shares: Floats, top_a: float, bottom_a: Floats | float) -> Floats:
    """Currents that never rise: each lies its share (0 to 1) of the way from `bottom_a` up to the one before."""
    bottom = np.reshape(bottom_a, (-1, 1))
    return floored(bottom + (top_a - bottom) * np.cumprod(shares, axis=1))


def stages_of(batch: Floats) -> tuple[Stage, ...]:
    """The stages of a batch's first charge.

    A profile's states of charge must rise. Where two stages share one, the second runs only if the first ends on
    voltage, so the first's is lowered by a millionth.
    """
    stages, later_soc = [], NEVER
    for amps, _, volts, soc in batch[0, ::-1].tolist():
        if soc < NEVER:
            soc = later_soc = min(soc, round(later_soc - 1e-6, 6))
        until_v, until_soc = (end if end < NEVER else None for end in (volts, soc))
        stages.append(Stage(current_a=amps, until_v=until_v, until_soc=until_soc))
    return tuple(stages[::-1])


def cccv(current_a: Floats | float, hold_v: float, to_soc: float) -> Floats:
    """A batch of CC-CV charges, one for each current, that stop at `to_soc`."""
    return staged(np.reshape(current_a, (-1, 1)), hold_v=hold_v, until_soc=to_soc)


def cccv_baselines(brief: Brief, batch: Floats, hold_v: float) -> dict[str, Floats]:
    """CC-CV to the same charge: from the same peak current and, if the cap allows one, in the same time."""
    ours = brief.charger.run(batch)
    to_soc, duration_s = float(ours.end_soc[0]), float(ours.duration_s[0])
    baselines = {"CC-CV, same peak current": cccv(batch[..., 0].max(), hold_v, to_soc)}
    low_a, high_a = 0.99 * 3600.0 * float(ours.charge_ah[0]) / duration_s, brief.cap_a
    for _ in range(4):
        currents = np.linspace(low_a, high_a, 16)
        in_time = brief.charger.run(cccv(currents, hold_v, to_soc)).duration_s <= duration_s * (1 + 1e-9)
        if not in_time.any():
            return baselines
        first = int(in_time.argmax())
        low_a, high_a = currents[max(first - 1, 0)], currents[first]
    return baselines | {"CC-CV, same time": cccv(high_a, hold_v, to_soc)}
