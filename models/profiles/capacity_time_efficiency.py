"""Five falling currents that score best on capacity, time and efficiency together (Wang et al., 2019)."""

from dataclasses import replace

import numpy as np

from models.base import Floats
from models.cell import CellModel
from models.optimisers.base import Search
from models.optimisers.pso import Pso
from models.profiles.charger import Outcomes, staged
from models.profiles.design import Brief, Design, Limit, Space, cccv_baselines, falling, stages_of

STAGES = 5
# The paper's limits, which also scale its objective. The scales stay when a user moves a limit.
SOC = (0.8, 1.0)
TIME_S = (1800.0, 5400.0)
EFFICIENCY = (0.9, 1.0)
_SWARM = Pso(inertia=(1.0, 0.2), own_pull=1.5, swarm_pull=1.5)


def time_range_s(cell: CellModel) -> tuple[float, float]:
    """The paper's 30 to 90 minutes, stretched in proportion for a cell whose maximum current is under 1 C."""
    stretch = max(cell.capacity_ah / cell.max_charge_a, 1.0)
    return round(TIME_S[0] * stretch), round(TIME_S[1] * stretch)


def score(outcomes: Outcomes, time_s: tuple[float, float], weights: tuple[float, float, float]) -> Floats:
    """Eq. 14 to 16: the weighted mean of the final SOC, and of time and efficiency mapped onto its range."""
    quick = (time_s[1] - outcomes.duration_s) / (time_s[1] - time_s[0])
    efficient = (outcomes.efficiency - EFFICIENCY[0]) / (EFFICIENCY[1] - EFFICIENCY[0])
    parts = [outcomes.end_soc, *(SOC[0] + share * (SOC[1] - SOC[0]) for share in (quick, efficient))]
    return np.asarray(np.average(parts, axis=0, weights=weights))


def design(
    brief: Brief,
    search: Search,
    *,
    to_soc: float = SOC[0],
    min_time_s: float | None = None,
    min_efficiency: float = EFFICIENCY[0],
    weights: tuple[float, float, float] = (1.0, 1.0, 1.0),
) -> Design:
    """The five stages, each ending at `brief.cutoff_v`, that score highest and reach at least `to_soc`."""
    to_soc = max(to_soc, brief.charger.start_soc + 0.01)
    time_s = time_range_s(brief.charger.cell)
    min_time_s = time_s[0] if min_time_s is None else min_time_s
    limits = [
        *brief.limits(),
        Limit("the time", "duration_s", min_time_s, time_s[1], "{:,.0f} s", least=True),
        Limit("the final SOC", "end_soc", to_soc, 0.2, "{:.1%}", least=True),
        Limit("the final SOC", "end_soc", SOC[1], 0.2, "{:.1%}"),
        Limit("the efficiency", "efficiency", min_efficiency, 0.1, "{:.2%}", least=True),
    ]

    def decode(shares: Floats) -> Floats:
        currents_a = falling(shares, brief.cap_a, brief.floor_a)
        return staged(currents_a, until_v=brief.cutoff_v, until_soc=brief.table_end_soc(currents_a))

    choices = Space(
        replace(brief.charger, horizon_s=1.5 * brief.max_time_s),
        decode,
        np.zeros(STAGES),
        np.ones(STAGES),
        limits,
        f"a current cap of {brief.cap_a:g} A and a cut-off of {brief.cutoff_v:g} V",
    )
    batch = choices.decode(choices.solve(lambda outcomes: -score(outcomes, time_s, weights), _SWARM, search))
    figures = {"score": float(score(brief.charger.run(batch), time_s, weights)[0])}
    return Design(stages_of(batch), cccv_baselines(brief, batch, brief.cutoff_v), figures)
