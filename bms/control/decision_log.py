"""A strategy's decisions, as the run log shows them."""

from typing import Any

import numpy as np

from bms.control.charge import Charge
from bms.control.readings import Demand, Sample
from models.base import Flags


def cell_numbers(flags: Flags) -> list[int]:
    """The cells that are flagged, numbered from 1."""
    return [int(index) + 1 for index in np.flatnonzero(flags)]


def describe_decision(charge: Charge, inputs: Sample, demand: Demand) -> dict[str, Any]:
    """What a strategy saw and proposed, and what came of it."""
    return {
        "inputs": {
            "cell_v": inputs.cell_v.round(5).tolist(),
            "temp_c": inputs.temp_c.round(2).tolist(),
            "current_a": round(inputs.current_a, 4),
        },
        "outputs": dict(charge.proposal.outputs),
        "proposed_a": round(charge.proposal.current_a, 4),
        "current_a": demand.current_a,
        "limit": demand.limit,
        "bleed": cell_numbers(demand.bleed),
    }
