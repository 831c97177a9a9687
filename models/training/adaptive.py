"""Training the adaptive strategy's two networks on closed-loop charges.

The networks charge random packs from noisy estimates, and at every step a teacher that sees the true cells says what it
would have done. They are fitted to all the examples so far, and charge again (DAgger: Ross, Gordon and Bagnell, 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from models.base import Flags, Floats
from models.cell import CellModel
from models.estimation import policy as policies
from models.estimation.outlook import Goal, Outlook
from models.network_inputs import ranges_around
from models.networks import Description, Network, Span
from models.training.adaptive_loop import charge_batch
from models.training.adaptive_packs import draw
from models.training.swarm import FeedForward

# Charging too gently costs time and too fast only warmth, so the current aims at this quantile of the teacher's.
_PACE_QUANTILE = 0.85
_ROWS_A_STEP = 96
_MINIBATCH = 512
_MAX_HOURS = 5.0
_STEP_S = 30.0
_TRAINING_STREAM, _UNSEEN_STREAM = 101, 102


class Effort(NamedTuple):
    """How much to charge and fit."""

    rounds: int = 3
    batches: int = 16
    cells_a_batch: int = 576
    fit_steps: int = 4000
    unseen_batches: int = 10
    physics_batches: int = 6
    physics_cells: int = 96


class Trial(NamedTuple):
    """The networks and the plain rule on the same unseen packs. A charge that did not complete counts as the limit."""

    packs: int
    networks_h: float
    rule_h: float
    networks_rise_k: float
    rule_rise_k: float


@dataclass
class _Examples:
    """Rows of inputs, then the teacher's answer, then what a mistake costs."""

    rng: np.random.Generator
    current: list[Floats] = field(default_factory=list)
    bleed: list[Floats] = field(default_factory=list)

    def watcher(self, goal: Goal) -> Callable[[Outlook, Outlook, Flags], None]:
        def watch(seen: Outlook, truth: Outlook, running: Flags) -> None:
            taught = policies.plain_rule(truth, goal)
            pace = np.log(taught.pace_a / goal.cell.capacity_ah)
            self.current.append(_rows(policies.current_inputs(seen, goal), pace, np.ones_like(pace))[running, 0])
            # The fullest and the emptiest cell set the time; one in between only moves the mean.
            from_top_h = truth.excess_h.max(axis=-1, keepdims=True) - truth.excess_h
            cost = 0.1 + np.exp(-4.0 * np.where(taught.bleed, from_top_h, truth.excess_h) / truth.band_h)
            rows = np.concatenate(_rows(policies.bleed_inputs(seen, goal), taught.bleed.astype(float), cost)[running])
            self.bleed.append(rows[self.rng.integers(len(rows), size=min(_ROWS_A_STEP, len(rows)))])

        return watch


def train(
    cell: CellModel, seed: int, effort: Effort, show: Callable[[float], None], *, physics: bool = False
) -> policies.Networks:
    """Networks trained on circuits around `cell`, and with `physics` on electrochemical cells too.

    The first round is charged by the plain rule.
    """
    rng = np.random.default_rng([seed, _TRAINING_STREAM])
    torch.manual_seed(seed)
    examples, packs = _Examples(rng), 0
    current = FeedForward(len(policies.CURRENT_INPUTS), 12, 1)
    bleed = FeedForward(len(policies.BLEED_INPUTS), 16, 1)
    policy: policies.Policy = policies.plain_rule

    sources = [partial(draw, cell, rng, effort.cells_a_batch)] * effort.batches
    if physics:
        from models.training import physics_packs  # PyBaMM is an extra of its own.

        sources += [partial(physics_packs.draw, rng, effort.physics_cells)] * effort.physics_batches

    def describe(inputs: dict[str, Span], outputs: dict[str, Span]) -> Description:
        record: dict[str, int | float | str] = {"seed": seed, "charges": packs, "physics": int(physics)}
        return Description(
            inputs=inputs, outputs=outputs, cell=cell.name, cell_ranges=ranges_around(cell), training=record
        )

    for done in range(effort.rounds):
        for index, source in enumerate(sources):
            show((done + index / (len(sources) + 1)) / effort.rounds)
            batch, goal = source()
            charge_batch(batch, goal, policy, rng, max_hours=_MAX_HOURS, dt_s=_STEP_S, watch=examples.watcher(goal))
            packs += len(batch.cells.soc)
        steps = effort.fit_steps
        policy = networks = policies.Networks(
            _fit(
                current, describe(policies.CURRENT_INPUTS, policies.CURRENT_OUTPUTS), examples.current, _pinball, steps
            ),
            _fit(bleed, describe(policies.BLEED_INPUTS, policies.BLEED_OUTPUTS), examples.bleed, _log_loss, steps),
        )
    return networks


def try_out(networks: policies.Networks, cell: CellModel, effort: Effort, show: Callable[[float], None]) -> Trial:
    """Charge packs that no training draws, by the networks and by the rule, with the same noise."""
    hours: tuple[list[float], list[float]] = ([], [])
    rises_k: tuple[list[float], list[float]] = ([], [])
    rivals: tuple[policies.Policy, ...] = (networks, policies.plain_rule)
    for index in range(effort.unseen_batches):
        show(index / effort.unseen_batches)
        for side, policy in enumerate(rivals):
            rng = np.random.default_rng([index, _UNSEEN_STREAM])
            results = charge_batch(
                *draw(cell, rng, effort.cells_a_batch), policy, rng, max_hours=_MAX_HOURS, dt_s=_STEP_S
            )
            hours[side].extend(np.minimum(results.hours, _MAX_HOURS))
            rises_k[side].extend(results.rise_k)
    return Trial(len(hours[0]), *(float(np.mean(figures)) for figures in (*hours, *rises_k)))


def _rows(inputs: Floats, answer: Floats, cost: Floats) -> Floats:
    return np.concatenate((inputs, answer[..., None], cost[..., None]), axis=-1)


def _pinball(output: Tensor, answer: Tensor) -> Tensor:
    return torch.maximum(_PACE_QUANTILE * (answer - output), (1.0 - _PACE_QUANTILE) * (output - answer))


def _log_loss(output: Tensor, answer: Tensor) -> Tensor:
    return nn.functional.binary_cross_entropy_with_logits(output, answer, reduction="none")


def _fit(
    module: FeedForward,
    description: Description,
    examples: list[Floats],
    loss: Callable[[Tensor, Tensor], Tensor],
    steps: int,
) -> Network:
    rows = np.concatenate(examples)
    inputs, answers = torch.from_numpy(description.scale_inputs(rows[:, :-2])), torch.from_numpy(rows[:, -2:])
    ((low, high),) = description.outputs.values()
    optimiser = torch.optim.Adam(module.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=0.02, total_steps=steps)
    for _ in range(steps):
        picked = torch.randint(len(rows), (_MINIBATCH,))
        output = low + (module(inputs[picked])[:, 0] + 1.0) * (high - low) / 2.0
        optimiser.zero_grad()
        torch.autograd.backward((loss(output, answers[picked, 0]) * answers[picked, 1]).mean())
        optimiser.step()
        schedule.step()
    return module.export(description)
