"""Loads, stalls, noise and the forecast."""

import pytest

from benchmarks.control_loop import REFERENCE, Loop
from bms.control.settings import Limits
from models.cell import Curve
from models.cell_limits import ChargeTable


@pytest.mark.parametrize(("strategy", "soc", "load_a"), [("neural", 0.9, 0.15), ("multistage", 0.985, 0.31)])
def test_a_full_pack_with_a_load_completes_and_names_it(strategy, soc, load_a):
    loop = Loop(soc)
    loop.load_a = load_a
    ending = loop.start(strategy=strategy, max_hours=2).finish()
    assert ending["outcome"] == "complete" and loop.soc > 0.99
    assert f"load of about {load_a} A is on the pack, and will empty it in about" in ending["warnings"][0]


def test_a_larger_load_is_not_called_complete():
    loop = Loop(0.995)
    loop.load_a = 0.6
    ending = loop.start(strategy="cccv", max_hours=1).finish()
    assert ending["outcome"] == "stopped" and "too large" in ending["reason"]


def test_a_leak_in_every_cell_is_not_taken_for_a_load():
    loop = Loop(1.006)
    loop.leak_a[:] = 0.16
    loop.start(strategy="cccv").run(1500)
    assert (
        loop.controller.reason.startswith("strategy")
        and "warming or lagging" in loop.warned("standing-load")["message"]
    )


def test_imbalance_that_cannot_be_bled_in_time_is_told_before_any_current_flows():
    loop = Loop(0.55)
    loop.cells.soc[5] = 0.995
    loop.cells.refresh()
    (warning,) = loop.start(max_hours=2).controller.warnings.standing.values()
    assert "hours of bleeding" in warning.message and 75 < warning.value < 95


def test_a_supply_that_is_too_small_is_told_before_any_current_flows():
    loop = Loop(0.1)
    assert not loop.start().controller.warnings.standing
    loop = Loop(0.1)
    loop.rated_a = 0.2
    (warning,) = loop.start().controller.warnings.standing.values()
    assert "0.2 A, which is all that the supply gives" in warning.message
    assert warning.value == pytest.approx(0.9 * 2.6 / 0.2, rel=0.05)


NONE_WHEN_COOL = ChargeTable(temp_c=(15, 20), soc=(0,), c_rate=((0,), (1,)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ambient_c": 34.7, "limits": Limits(cutoff_c=35)}, "must cool"),
        ({"ambient_c": 12.0, "cell": REFERENCE.model_copy(update={"charge_table": NONE_WHEN_COOL})}, "cell file"),
    ],
)
def test_a_stall_says_why_within_minutes(options, words):
    loop = Loop(0.7, **options).start().run(200)
    assert words in loop.warned("no-progress")["message"]


def test_a_planned_rest_is_no_stall():
    loop = Loop(0.7).start(strategy="pulse-test").run(900)
    assert loop.controller.demand.current_a == 0 and not loop.warned("no-progress")


def test_noise_neither_holds_a_long_pack_under_full_nor_takes_it_over():
    loop = Loop(0.985, cells=48, noise=8).start(strategy="cccv", max_hours=0.3)
    assert loop.finish()["outcome"] == "complete"
    assert loop.soc > 0.998 and loop.peak_v < 4.225


def test_the_expected_duration_is_that_of_ten_minutes_in():
    loop = Loop(0.9).start(strategy="cccv")
    expected_s = loop.run(610).controller.charge.totals()["expected_duration_s"]
    ending = loop.finish()
    assert ending["expected_duration_s"] == expected_s == pytest.approx(ending["duration_s"], rel=0.1)


def test_a_plateau_is_no_load_at_a_brisk_current_but_a_load_that_takes_it_all_is_named():
    plateau = Curve(soc=(0, 0.1, 0.42, 1), values=(3.0, 3.72, 3.721, 4.2))
    flat, loaded = Loop(0.1, true_cell=REFERENCE.model_copy(update={"ocv_v": plateau})), Loop(0.6)
    loaded.load_a = 1.3
    assert not flat.start(strategy="cccv", current_a=2.0).run(1700).warned("standing-load")
    assert loaded.start(strategy="cccv", current_a=1.3).run(2600).warned("standing-load")
