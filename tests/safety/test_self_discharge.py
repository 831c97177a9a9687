import math

import numpy as np
import pytest
from pytest import approx

from models.datasheet import new_cell
from tests.safety.desk import CELL, CELLS, Desk, facts, first_finding, names, sample, scan, settings, values

BLEED_A = 4.2 / 330
HOUR_S = 3600


def draining(leak_a, *, current_a=0.0, load_a=0.0, bleed=(), soc=1.03, noise_v=0.0, true_bleed_a=BLEED_A):
    """Cell 5 loses `leak_a` of its own."""
    draw = np.random.default_rng(2).normal
    net_a = values(CELLS, current_a - load_a, {5: current_a - load_a - leak_a})
    net_a -= true_bleed_a * np.isin(np.arange(1, CELLS + 1), bleed)
    offsets_v = np.resize([0.01, -0.01], CELLS) * (noise_v > 0)

    def sample_at(time_s):
        cell_v = CELL.ocv_at(soc + net_a * time_s / HOUR_S / 2.6) + offsets_v + draw(0, noise_v, CELLS)
        return sample(current_a, volts=cell_v, bleed=bleed)

    return sample_at


LIMIT_V = 0.005
V_PER_AS = 1.44 / 2.6 / HOUR_S


@pytest.mark.parametrize(
    ("leak_a", "others", "passed_a", "name"),
    [
        (BLEED_A, {}, BLEED_A / 2, "bleed-stuck"),
        (1.45 * BLEED_A, {}, BLEED_A / 2, "bleed-stuck"),
        (1.55 * BLEED_A, {}, BLEED_A / 2, "internal-short"),
        (BLEED_A, {"current_a": BLEED_A, "bleed": (1, 2, 3, 4, 6, 7, 8)}, BLEED_A / 2, "bleed-stuck"),
        (0.05, {"current_a": 0.039}, 0.0195, "internal-short"),
        (0.05, {"bleed": (5,), "soc": 1.06}, 1.5 * BLEED_A, "internal-short"),
        (0.05, {"load_a": -0.01, "soc": 1.06}, BLEED_A / 2 + 0.0093, "internal-short"),
        (0.05, {"load_a": 0.01, "soc": 1.06}, BLEED_A / 2 + 0.0093, "internal-short"),
    ],
)
def test_a_cell_that_drains_is_found_when_it_has_lost_enough(leak_a, others, passed_a, name):
    time_s, finding = first_finding(draining(leak_a, **others), 3 * HOUR_S, in_charge=False)
    assert time_s == approx(1200 + LIMIT_V / V_PER_AS / (leak_a - passed_a) + 15, abs=16)
    assert facts([finding]) == [(name, 5, approx(LIMIT_V, abs=0.0003), approx(LIMIT_V))]


def test_a_leak_is_named_by_its_rate_since_it_began():
    leaking = draining(2 * BLEED_A)
    assert first_finding(lambda time_s: leaking(max(time_s - HOUR_S, 0)), 2 * HOUR_S)[1].name == "internal-short"


def test_a_stuck_bleed_is_found_through_noise_and_offsets():
    time_s, finding = first_finding(draining(BLEED_A, noise_v=0.0003), 3 * HOUR_S)
    assert (finding.name, finding.cell) == ("bleed-stuck", 5) and time_s == approx(
        1200 + 2 * LIMIT_V / V_PER_AS / BLEED_A, rel=0.2
    )


@pytest.mark.parametrize(
    "innocent",
    [
        draining(0.0, noise_v=0.002 / math.sqrt(30)),  # One sample stands for the thirty of a block.
        draining(0.49 * BLEED_A),
        draining(0.0, bleed=(2, 3), true_bleed_a=2 * BLEED_A),
        draining(0.05, current_a=0.0391),
        draining(0.05, load_a=0.023, soc=1.09),
        draining(0.05, load_a=-0.023, soc=1.09),
    ],
    ids=[
        "noise",
        "self-discharge",
        "twice the modelled bleed",
        "too much current to tell",
        "an unseen load",
        "an unseen charger",
    ],
)
def test_what_is_let_pass(innocent):
    assert first_finding(innocent, 2 * HOUR_S, every_s=30) is None


@pytest.mark.parametrize(("leak_a", "found"), [(0.0025, False), (0.003, True)])
def test_a_feeble_bleed_does_not_make_self_discharge_a_fault(leak_a, found):
    bench = settings(bleed_ohm=10_000)
    assert bool(first_finding(draining(leak_a, soc=1.06), 30 * HOUR_S, every_s=60, bench=bench)) is found


def test_after_current_or_a_gap_the_pack_must_settle_again():
    leaking = draining(0.2, soc=1.0)
    found_s, _ = first_finding(leaking, 3000, every_s=30)
    upset = lambda time_s: leaking(time_s)._replace(current_a=-1.0 if time_s == 900 else 0.0)  # noqa: E731
    assert 1200 < found_s < 1500 and first_finding(upset, 3000, every_s=30)[0] == approx(found_s + 870, abs=60)
    assert first_finding(leaking, 3000, every_s=60) and not first_finding(leaking, 3000, every_s=61)


def test_a_strong_bleed_does_not_excuse_a_leak():
    assert first_finding(draining(0.05), HOUR_S, bench=settings(bleed_ohm=10))[1].name == "internal-short"


def test_one_step_of_one_cell_is_no_leak():
    assert first_finding(lambda time_s: sample(cells={5: 3.75 - 0.2 * (time_s > 1815)}), HOUR_S) is None


def test_a_bled_lfp_cell_may_be_on_a_steeper_part_of_its_curve_than_its_file_says():
    lfp = new_cell("lfp", 2.5, 2.5)

    def sample_at(time_s):
        cell_v = lfp.ocv_at(values(CELLS, 0.8, {5: 1.0 - time_s * 3.6 / 330 / HOUR_S / 2.5})) - 0.02
        return sample(volts=cell_v, bleed=(5,))

    assert first_finding(sample_at, 8 * HOUR_S, every_s=30, bench=settings(cell=lfp)) is None


def sink(desk, from_v, to_v):
    for volts in np.arange(from_v, to_v, -0.002):
        desk.scan = scan({5: volts}, volts=3.3)
        desk.step()
    desk.step(16)


def test_a_cell_that_sinks_under_empty_at_rest_latches_and_can_then_be_charged():
    desk = Desk(scan({5: 3.1}, volts=3.3))
    sink(desk, 3.1, 3.001)
    assert not desk.faults
    sink(desk, 3.0, 2.99)
    assert facts(desk.controller.faults) == [("running-flat", 5, approx(2.99, abs=0.003), 3.0)]
    desk.step(5)
    desk.send("clear")
    assert desk.start().step(60).current_a == 0.26


def test_a_pack_that_arrives_under_empty_draws_a_warning_and_latches_if_it_sinks_on():
    desk = Desk(scan({5: 2.9}, volts=3.3))
    sink(desk, 2.9, 2.86)
    assert (desk.faults, names(desk.controller.warnings.standing.values())) == ([], ["cell-empty"])
    sink(desk, 2.86, 2.84)
    assert desk.faults == ["running-flat"]


@pytest.mark.parametrize("step_v", [0.005, 0.02])
def test_a_whole_pack_that_is_emptied_fast_is_not_taken_for_a_change_of_pack(step_v):
    desk = Desk(scan(volts=3.1))
    for step in range(50):
        desk.scan = scan(volts=3.1 - step * step_v)
        desk.step()
    assert desk.faults == ["running-flat"]
