"""Records that are partial, repeated, mislabelled or of another chemistry."""

from dataclasses import replace

import numpy as np
import pytest

from models.fitting.fit import FitOptions, fit_cell
from models.fitting.score import score_record
from models.fitting.trace import UnusableError
from models.record import Record
from tests.fitting.synthetic import LFP, TRUE, cccv, drive, measure

PART = measure(drive(1, out_ah=0.8), soc=0.8)


def fit(records, rated_ah=2.0, ambient_c=()):
    result = fit_cell(records, FitOptions(rated_ah, evaluations=24), ambient_c)
    return result.model, "\n".join(result.notes)


def test_an_iron_phosphate_cell_is_placed_on_its_own_curve():
    charge = measure(cccv(LFP, soc=0.03, current_a=1.0, hold_v=3.6), model=LFP, soc=0.03, hysteresis=-1.0)
    model, notes = fit([charge, measure(drive(1, out_ah=1.96), model=LFP)])
    assert model.capacity_ah == pytest.approx(2.0, rel=0.03)
    assert score_record(model, measure(drive(2), model=LFP)).figures()["rmse_mv"] < 8.0
    assert "looks like a LiFePO4" in notes


def test_a_plateau_alone_is_not_continued_towards_4_2_volts():
    model, notes = fit([measure(drive(4, out_ah=0.6), model=LFP, soc=0.6)])
    assert model.ocv_at(1.0) < 3.6
    assert "a guess" in notes


def test_a_nearly_empty_cell_is_not_taken_for_iron_phosphate():
    model, notes = fit([measure(drive(1, out_ah=0.45), soc=0.25, hysteresis=-1.0, ambient_c=10.0)])
    assert model.ocv_at(1.0) > 4.0
    assert "looks like" not in notes


def test_two_chemistries_are_refused():
    with pytest.raises(UnusableError, match="separately"):
        fit([PART, measure(drive(1), model=LFP)])


@pytest.mark.parametrize(("rated_ah", "flagged"), [(1.0, True), (2.0, False), (4.0, True)])
def test_an_unlikely_capacity_is_pointed_out_and_raises_no_current(rated_ah, flagged):
    model, notes = fit([PART], rated_ah)
    assert ("check --capacity" in notes) == flagged
    assert model.max_charge_a == pytest.approx(min(rated_ah / 2, 1.0), rel=0.1)


def test_ten_times_the_capacity_is_refused_even_for_part_of_a_discharge():
    with pytest.raises(UnusableError, match=r"about 2\.?\d? Ah, not 20 Ah"):
        fit([PART], 20.0)


def test_where_the_ocv_cannot_show_a_wrong_capacity_the_resistance_does():
    model, notes = fit([measure(drive(1), model=LFP)], 20.0)
    assert "very high for a cell of 20 Ah" in notes
    assert model.max_charge_a < TRUE.max_charge_a


def test_order_and_repeats_change_nothing():
    charge = measure(cccv(), soc=0.1, hysteresis=-1.0)
    once, _ = fit([PART, charge])
    twice, notes = fit([charge, PART, replace(charge, name="copy")])
    assert twice.total_ohm([0.2, 0.5, 0.8]) == pytest.approx(once.total_ohm([0.2, 0.5, 0.8]), rel=1e-3)
    assert "copy: it holds the same rows" in notes


def test_a_charge_logged_each_minute_does_not_take_its_first_rise_for_resistance():
    full = measure(cccv(soc=0.0), soc=0.0, hysteresis=-1.0)
    rows = slice(8, None, 12)
    model, notes = fit([Record("minutes", full.time_s[rows], full.voltage_v[rows], full.current_a[rows])])
    assert model.total_ohm(0.5) == pytest.approx(TRUE.total_ohm(0.5), rel=0.35)
    assert "rough" in notes


def test_a_stuck_thermometer_is_pointed_out_and_gives_way_to_ambient():
    stuck = replace(PART, temp_c=np.full_like(PART.time_s, -40.0))
    assert "extrapolated from -40 °C" in fit([stuck])[1]
    assert fit([stuck], ambient_c=[28.0])[0].series.at(0.6, 25.0) == pytest.approx(TRUE.series.at(0.6, 25.0), rel=0.1)


def test_an_ambient_that_the_cell_never_nears_is_pointed_out():
    assert "far from the ambient of 0 °C" in fit([PART], ambient_c=[0.0])[1]
