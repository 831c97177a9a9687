"""The operator of a simulation, who gives the first start and then each timed command."""

from pathlib import Path
from typing import Any

from bms.bench.rig import NOWHERE, Rig
from bms.bench.scenario import TimedCommand
from bms.control.commands import Plan
from bms.errors import BmsError, RefusedError
from bms.service.requests import Request


class Operator:
    """The first run is written to `out`, and later ones to `run-2` and so on inside it.

    `answers` has an entry for each timed command, in order of time.
    """

    def __init__(self, rig: Rig, plan: Plan, out: Path | None, weights: Path | None, memory: Path | None) -> None:
        self._rig, self._plan, self._out, self._weights, self._memory = rig, plan, out, weights, memory
        self._commands = sorted(rig.world.scenario.commands, key=lambda command: command.time_s)
        self.answers: list[dict[str, Any]] = [
            {"time_s": command.time_s, "verb": command.verb, "refused": "the simulation was stopped first"}
            for command in self._commands
        ]
        self.unanswered = len(self._commands)
        self.start_refusal = ""
        """Why the first start was refused, if it was."""
        self._runs = 0

    def start(self) -> None:
        """Give the first start, and wait for its answer. A plan that is itself wrong raises."""
        try:
            self._rig.start(self._plan, self._next_folder(), self._weights, self._memory)
            self._runs += 1
        except RefusedError as error:
            # The refusal for a latched fault advises `clear`, but here its cause is what the user needs.
            faults = self._rig.controller.faults
            self.start_refusal = f"cannot start: {faults[0].message} ({faults[0].name})" if faults else str(error)

    def give_commands_from(self, zero_s: float) -> None:
        """Send each command at its time, whether or not the one before has been answered."""
        runtime = self._rig.runtime

        def give_all() -> None:
            for command, answer in zip(self._commands, self.answers, strict=True):
                runtime.sleep(zero_s + command.time_s - runtime.now_s())
                if self.unanswered:
                    self._give(command, answer)

        runtime.spawn("operator", give_all)

    def leave(self) -> None:
        """Give no more commands."""
        self.unanswered = 0

    def _give(self, command: TimedCommand, answer: dict[str, Any]) -> None:
        order = command.order
        if order == "continue":
            try:
                order = self._rig.service.keeper.continuation()
            except RefusedError as error:
                self._note_answer(answer, error)
                return
        if isinstance(order, str):
            answer["status"] = self._rig.service.status()
            self._note_answer(answer, None)
            return
        same_strategy = isinstance(order, Plan) and order.strategy == self._plan.strategy
        weights = self._weights if same_strategy else self._rig.service.config.charge.weights
        try:
            request = self._rig.submit(order, self._next_folder(), weights, self._memory)
        except BmsError as error:
            self._note_answer(answer, error)
        else:
            request.done.add_done_callback(lambda _: self._answered(request, answer))

    def _answered(self, request: Request, answer: dict[str, Any]) -> None:
        refusal = request.done.exception()
        self._runs += request.verb == "start" and not refusal
        self._note_answer(answer, refusal)

    def _note_answer(self, answer: dict[str, Any], refusal: BaseException | None) -> None:
        answer["refused"] = str(refusal) if refusal else None
        self.unanswered = max(self.unanswered - 1, 0)

    def _next_folder(self) -> Path:
        folder = self._out or NOWHERE
        return folder / f"run-{self._runs + 1}" if self._runs else folder
