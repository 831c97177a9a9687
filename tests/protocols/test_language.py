import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.protocol import MAX_STEPS, Quantity, parse_protocol, parse_step

PYBAMM_STEPS = [
    "Discharge at C/5 until 3.0 V",
    "Discharge at 1C for 0.5 hours",
    "Discharge at 200 mA for 45 minutes or until 3.3V",
    "Discharge at 1.5 W for 90 seconds",
    "Discharge at 4 Ohm for 1 hour",
    "Charge at 0.5 C for 45 min (5 s period)",
    "Charge at 500 mW until 4.1 V",
    "Hold at 4.1 V until C/20",
    "Hold at 4.1V until 50 mA",
    "Hold at 3.9 V for 20 seconds",
    "Rest for 30 minutes",
]


@pytest.mark.parametrize("text", PYBAMM_STEPS)
def test_a_step_means_what_it_means_to_pybamm(text):
    pybamm = pytest.importorskip("pybamm")
    ours, theirs = parse_step(text), pybamm.step.string(text)
    side = {"charge": -1, "rest": 0}.get(ours.action, 1)
    assert side * (ours.level.value if ours.level else 0) == pytest.approx(theirs.value)
    assert ours.duration_s == (None if theirs.uses_default_duration else pytest.approx(theirs.duration))
    assert [abs(limit.value) for limit in theirs.termination] == pytest.approx([ours.until.value] if ours.until else [])


def test_case_spacing_and_comments_do_not_matter():
    (step, _), (other, _) = parse_protocol("# Mine\n\n  DISCHARGE  at c / 5 until 3.0v  # slow\nCharge with Adaptive")
    assert (step.level, step.until, step.line) == (Quantity(0.2, "C"), Quantity(3.0, "V"), 3)
    assert other.strategy == "adaptive"


@pytest.mark.parametrize(
    "block",
    [
        "Repeat 2 times\nRest for 2 s\nRepeat 2\nRest for 3 s\nEnd\nEnd",
        "Repeat 2 times:\n  Rest for 2 s\n  Repeat 2 times:\n    Rest for 3 s",
        "Repeat 2 times\n\tRest for 2 s\n\tRepeat 2 times\n\t\tRest for 3 s\n\tEnd\nEnd repeat",
        "Repeat 2 times\n  Rest for 2 s\n  Repeat 2 times\n    Rest for 3 s\nEnd",
    ],
)
def test_a_block_ends_at_end_or_with_its_indent_and_each_pass_is_a_cycle(block):
    steps = parse_protocol(f"Rest for 1 s\n{block}\nRest for 4 s")
    assert [step.duration_s for step, _ in steps] == [1, 2, 3, 3, 2, 3, 3, 4]
    assert [cycle for _, cycle in steps] == [1, 1, 1, 1, 2, 2, 2, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no steps"),
        ("Rest for 1 s\nDischarge at 1C", "line 2: the step never ends"),
        ("Discharge at 1,5 A until 3 V", "decimals with a point"),
        ("Discharge at -1 A until 3 V", "expected a value"),
        ("Discharge at C/0 until 3 V", "above 0"),
        ("Discharge at 1C until C/20", "end at a voltage"),
        ("Discharge at 1C until > 3 V", "the other way"),
        ("Hold at 1 A for 1 hour", "a voltage to hold"),
        ("Hold at 4.1 V until 4.0 V", "current has fallen"),
        ("Rest until 4.0 V", "may never reach"),
        ("Rest for 3 fortnights", "expected a time"),
        ("Rest for 1e9 hours", "sensible size|at most 30 days"),
        ("Run US06 (A)", "expected a step such as"),
        ("Repeat 3 times\nRest for 1 s", "line 1: close this block"),
        ("Repeat 3 times\nEnd", "has no steps"),
        ("Repeat 0 times\n Rest for 1 s", "1 or more"),
        ("Rest for 1 s\nEnd", "no Repeat"),
        ("Repeat 999999999\n Repeat 999999999\n  Rest for 1 s", "over 10,000 steps"),
        ("Rest for 1 s\n" * 2000, "20,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        parse_protocol(text)


WORDS = re.split(" ", "Charge Discharge Hold Rest at for or until with Repeat End 1 4.1 0 1e99 C/5 C V s < # \n \n\t")


@given(st.lists(st.sampled_from(WORDS + PYBAMM_STEPS) | st.text(max_size=3), max_size=30).map(" ".join))
def test_any_text_is_refused_or_gives_steps_that_end(text):
    try:
        steps = parse_protocol(text)
    except ValueError:
        return
    assert 0 < len(steps) <= MAX_STEPS
    assert all(step.duration_s or step.until or step.strategy for step, _ in steps)
