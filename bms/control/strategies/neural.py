"""Faria et al.'s two networks: FFNN1 sets the current, and FFNN2 each cell's bleed."""

import math
from collections.abc import Mapping

import numpy as np

from bms.control.readings import Sample
from bms.control.settings import Settings
from bms.control.strategies.base import Proposal, Strategy
from bms.errors import InputError, RefusedError
from models import network_inputs as wiring
from models.networks import Network

# Current raises the voltage that sets the next current. Unless γ is averaged over a few steps, as the paper's filter
# does, that loop swings from step to step in a cold or resistive pack.
NEW_GAMMA_SHARE = 0.25


def load_network(files: Mapping[str, bytes], name: str, inputs: tuple[str, ...], output: str) -> Network:
    """One of a strategy's networks, refused unless it is the one expected."""
    try:
        network = Network.load(files[name])
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
    description = network.description
    if (tuple(description.inputs), tuple(description.outputs)) != (inputs, (output,)):
        raise InputError(f"{name}: expected a network from {', '.join(inputs)} to {output}")
    return network


class Neural(Strategy):
    """Proposes what the networks say. No rule stands behind them."""

    # Measured on the reference cell: FFNN1 tapers well before the ceiling.
    taper_factor = 1.85

    def __init__(self, settings: Settings, current: Network, bleed: Network) -> None:
        self._current, self._bleed = current, bleed
        self._full_v, self._capacity_ah = settings.full_v, settings.cell.capacity_ah
        self._new_share = NEW_GAMMA_SHARE if settings.timing.filter_spacing == "scan" else 1.0
        self._gamma_v: float | None = None
        try:
            self._scale = wiring.input_scale(current.description.cell_ranges, settings.cell)
        except ValueError as error:
            raise RefusedError(
                f"{wiring.CURRENT_FILE} does not say which cell it was trained for: {error}. "
                "Make weights with `bms train --cell FILE --out DIR`"
            ) from error

    @classmethod
    def from_files(cls, settings: Settings, files: Mapping[str, bytes]) -> "Neural":
        """Build it from the contents of a weights folder."""
        current = load_network(files, wiring.CURRENT_FILE, wiring.CURRENT_INPUTS, wiring.CURRENT_OUTPUT)
        bleed = load_network(files, wiring.BLEED_FILE, wiring.BLEED_INPUTS, wiring.BLEED_OUTPUT)
        return cls(settings, current, bleed)

    def decide(self, filtered: Sample) -> Proposal:
        gamma_v, spread_v, temp_c = wiring.current_inputs(filtered.cell_v, filtered.temp_c, self._full_v).tolist()
        if self._gamma_v is not None:
            gamma_v = self._gamma_v + self._new_share * (gamma_v - self._gamma_v)
        self._gamma_v = gamma_v
        c_rate = float(self._current([gamma_v * self._scale.gamma, spread_v * self._scale.spread, temp_c])[0])
        orders = self._bleed(wiring.bleed_inputs(filtered.cell_v, self._full_v))[:, 0]
        if not (math.isfinite(c_rate) and np.isfinite(orders).all()):
            return Proposal(math.nan, np.zeros(len(orders), dtype=bool))
        outputs = {
            "gamma_v": round(gamma_v, 5),
            "spread_v": round(spread_v, 5),
            "ffnn1_c_rate": round(c_rate, 4),
            "ffnn2": orders.round(2).tolist(),
        }
        return Proposal(max(c_rate, 0.0) * self._capacity_ah, orders > wiring.BLEED_ABOVE, outputs)
