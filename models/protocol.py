"""Test protocols in PyBaMM's step language, with repeated blocks and whole charges by a strategy.

Charging is positive here, as everywhere in the project. Voltages, powers and resistances are those of one cell.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal, NamedTuple

CAPACITY_TEST = "capacity-test"
MAX_CHARACTERS = 20_000
MAX_STEPS = 10_000
MAX_STEP_S = 30 * 86_400.0
_MAX_LINE_CHARACTERS = 200
_MAX_DEPTH = 4

Unit = Literal["A", "C", "V", "W", "Ohm"]

_UNITS: dict[str, Unit] = {"a": "A", "c": "C", "v": "V", "w": "W", "ohm": "Ohm", "ohms": "Ohm", "ω": "Ohm"}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86_400.0),
}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?"
_STEP = re.compile(
    r"(?:rest|(?P<action>charge|discharge|hold) at (?P<value>.+?))"
    r"(?: for (?P<time>.+?))?(?:(?: or)? until (?P<sign>[<>]?) ?(?P<limit>.+?))?(?: ?\((?P<period>.+?) period\))?"
)
_STRATEGY = re.compile(r"charge (?:with|by) ([a-z][a-z-]{0,39})")
_REPEAT = re.compile(r"repeat ([0-9]{1,9})(?: times?)? ?:?")
_END = re.compile(r"end(?: repeat)?")
_EXAMPLES = "'Discharge at C/5 until 3.0 V', 'Rest for 30 minutes', 'Charge with neural' or 'Repeat 10 times'"


class Quantity(NamedTuple):
    """A positive number and its unit."""

    value: float
    unit: Unit


class Step(NamedTuple):
    """One line of a protocol. It ends after `duration_s` or at `until`, whichever comes first.

    `comparison` is "<" or ">" where the line gives one. `line` counts from 1, and is the step's identifier.
    No line gives an `end-point` step, which is a storage end point reached from above.
    """

    text: str
    line: int
    action: Literal["rest", "charge", "discharge", "hold", "strategy", "end-point"]
    level: Quantity | None = None
    duration_s: float | None = None
    until: Quantity | None = None
    comparison: str = ""
    strategy: str = ""
    end_soc: float = 0.0


class Scheduled(NamedTuple):
    """A step in its place in the run. Each pass through an outermost repeated block is a cycle, counted from 1."""

    step: Step
    cycle: int


@dataclass
class _Block:
    line: int
    indent: int
    times: int
    indented: bool = False
    steps: list[Step] = field(default_factory=list)


@lru_cache(maxsize=4)
def parse_protocol(text: str) -> tuple[Scheduled, ...]:
    """Every step in the order in which it runs. Raises `ValueError`, naming the line."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"expected at most {MAX_CHARACTERS:,} characters")
    schedule = _Schedule()
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("#")[0].expandtabs(4).rstrip()
        try:
            if line:
                schedule.read(" ".join(line.split()), number, len(line) - len(line.lstrip()))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from error
    return schedule.finish()


class _Schedule:
    """Unrolls blocks as they close. A block ends at `End` or, if its lines are indented, where they stop being so."""

    def __init__(self) -> None:
        self._steps: list[Scheduled] = []
        self._open: list[_Block] = []
        self._cycles = 0

    def read(self, text: str, number: int, indent: int) -> None:
        ends = _END.fullmatch(text.lower())
        if self._open and not self._open[-1].steps and indent > self._open[-1].indent:
            self._open[-1].indented = True
        while self._open and self._open[-1].indented and indent + bool(ends) <= self._open[-1].indent:
            self._close()
        if ends:
            if not self._open:
                raise ValueError("this End has no Repeat before it")
            self._close()
        elif found := _REPEAT.fullmatch(text.lower()):
            if len(self._open) == _MAX_DEPTH or not int(found[1]):
                raise ValueError(f"expected 1 or more times, in blocks nested at most {_MAX_DEPTH} deep")
            self._open.append(_Block(number, indent, int(found[1])))
        else:
            self._add([parse_step(text, number)], 1, repeated=False)

    def finish(self) -> tuple[Scheduled, ...]:
        while self._open:
            if not self._open[-1].indented:
                raise ValueError(f"line {self._open[-1].line}: close this block with End, or indent its lines")
            self._close()
        if not self._steps:
            raise ValueError(f"there are no steps in it; expected lines such as {_EXAMPLES}")
        return tuple(self._steps)

    def _close(self) -> None:
        block = self._open.pop()
        if not block.steps:
            raise ValueError(f"the block that starts in line {block.line} has no steps")
        self._add(block.steps, block.times, repeated=True)

    def _add(self, steps: list[Step], times: int, *, repeated: bool) -> None:
        if len(self._steps) + sum(len(block.steps) for block in self._open) + len(steps) * times > MAX_STEPS:
            raise ValueError(f"with its repeats, the protocol has over {MAX_STEPS:,} steps")
        if self._open:
            self._open[-1].steps += steps * times
            return
        for _ in range(times):
            self._cycles += repeated
            self._steps += [Scheduled(step, max(self._cycles, 1)) for step in steps]


def parse_step(text: str, line: int = 1) -> Step:
    """One step. Unlike PyBaMM, it takes words in any case."""
    if len(text) > _MAX_LINE_CHARACTERS:
        raise ValueError(f"expected at most {_MAX_LINE_CHARACTERS} characters")
    if found := _STRATEGY.fullmatch(text.lower()):
        return Step(text, line, "strategy", strategy=found[1])
    if not (found := _STEP.fullmatch(text.lower())):
        raise ValueError(f"expected a step such as {_EXAMPLES}; found {text!r:.80}")
    if found["period"]:
        _seconds(found["period"])  # Every scan is logged, so the period is checked and not used.
    step = Step(
        text,
        line,
        "rest",
        _quantity(found["value"]) if found["value"] else None,
        _seconds(found["time"]) if found["time"] else None,
        _quantity(found["limit"]) if found["limit"] else None,
        found["sign"] or "",
    )
    if step.level and step.level.unit == "V":
        step = step._replace(action="hold")
    elif found["action"] == "hold":
        raise ValueError("expected a voltage to hold; for a current, write Charge or Discharge")
    elif found["action"]:
        step = step._replace(action="charge" if found["action"] == "charge" else "discharge")
    _check_ending(step)
    return step


def _check_ending(step: Step) -> None:
    if step.duration_s is None and step.until is None:
        raise ValueError("the step never ends: add 'for TIME', 'until LIMIT' or both")
    if step.until is None:
        return
    if step.action == "hold":
        if step.until.unit not in ("A", "C") or step.comparison == ">":
            raise ValueError("a held voltage ends when the current has fallen, as in 'until C/20'")
    elif step.until.unit != "V":
        raise ValueError("expected this step to end at a voltage, as in 'until 3.0 V'")
    elif step.action == "rest" and not (step.comparison and step.duration_s):
        raise ValueError("a rest may never reach a voltage; write it as 'Rest for 2 hours or until < 4.1 V'")
    elif (step.action, step.comparison) in (("charge", "<"), ("discharge", ">")):
        raise ValueError(f"a {step.action} moves the voltage the other way from '{step.comparison}'")


def _quantity(text: str) -> Quantity:
    if found := re.fullmatch(rf"c ?/ ?({_NUMBER})", text):
        return Quantity(1.0 / _positive(found[1]), "C")
    if (found := re.fullmatch(rf"({_NUMBER}) ?(m?)(\D+)", text)) and found[3] in _UNITS:
        return Quantity(_positive(found[1]) / (1000.0 if found[2] else 1.0), _UNITS[found[3]])
    raise ValueError(f"expected a value such as 1.3 A, 500 mA, 0.5C, C/20, 4.1 V, 5 W or 2 Ohm{_found(text)}")


def _seconds(text: str) -> float:
    if not ((found := re.fullmatch(rf"({_NUMBER}) ?(\D+)", text)) and found[2] in _SECONDS):
        raise ValueError(f"expected a time such as 30 s, 10 minutes or 1.5 hours{_found(text)}")
    if (duration_s := _positive(found[1]) * _SECONDS[found[2]]) > MAX_STEP_S:
        raise ValueError(f"expected at most {MAX_STEP_S / 86_400:g} days{_found(text)}")
    return duration_s


def _positive(number: str) -> float:
    if not 1e-6 <= (value := float(number)) <= 1e9:
        raise ValueError(f"expected a number above 0, and of a sensible size{_found(number)}")
    return value


def _found(text: str) -> str:
    return f"; found {text!r:.40}" + ("; write decimals with a point" if re.search(r"\d,\d", text) else "")
