"""`bms train` for the adaptive strategy: a cell in, checked weights out."""

from collections.abc import Callable

from bms.errors import RefusedError
from bms.lab.train_neural import Trained
from models.cell import CellModel
from models.training import adaptive

EFFORT = adaptive.Effort()
_SLOWER_SHARE = 1.05
_TRAINING_SHARE_OF_TIME = 0.85


def train(cell: CellModel, seed: int, show: Callable[[float, str], None], *, physics: bool = False) -> Trained:
    """Train both networks, and refuse them if they are clearly slower than the plain rule."""
    share = _TRAINING_SHARE_OF_TIME
    networks = adaptive.train(
        cell, seed, EFFORT, lambda done: show(share * done, "charging random packs"), physics=physics
    )
    trial = adaptive.try_out(networks, cell, EFFORT, lambda done: show(share + (1 - share) * done, "unseen packs"))
    if not trial.networks_h <= _SLOWER_SHARE * trial.rule_h:
        raise RefusedError(
            f"no weights were written: on unseen packs the networks take {trial.networks_h:.2f} h and the plain rule "
            f"{trial.rule_h:.2f} h. Try another --seed, or charge with adaptive-rule, which needs no weights"
        )
    return Trained(networks.files(), trial._asdict())
