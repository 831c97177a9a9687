from dataclasses import replace

import numpy as np
import pytest

from models.fitting.fit import OPTIMISERS, FitOptions, fit_cell
from models.fitting.score import score_record
from models.fitting.trace import UnusableError
from models.record import Record
from tests.fitting.synthetic import TRUE, cccv, drive, measure, pulses

QUICK = FitOptions(rated_ah=2.2, evaluations=96)
SOC = np.linspace(0.15, 0.95, 9)


@pytest.fixture(scope="module")
def records():
    return {
        "drive": measure(drive(1)),
        "pulses": measure(pulses(-2.0, 10)),
        "cold": measure(drive(2), ambient_c=5.0),
        "charge": measure(cccv(), soc=0.1, hysteresis=-1.0),
    }


def notes(fit):
    return "\n".join(fit.notes)


def test_recovers_a_known_cell_and_predicts_a_record_it_has_not_seen(records):
    fit = fit_cell(list(records.values()), replace(QUICK, evaluations=180))
    model = fit.model
    assert model.capacity_ah == pytest.approx(2.0, rel=0.01)
    assert model.ocv_at(SOC) == pytest.approx(TRUE.ocv_at(SOC), abs=0.005)
    for temp_c in (10.0, 25.0):
        assert model.series.at(SOC, temp_c) == pytest.approx(TRUE.series.at(SOC, temp_c), rel=0.04)
        assert model.total_ohm(SOC, temp_c) == pytest.approx(TRUE.total_ohm(SOC, temp_c), rel=0.05)
    assert [pair.tau_s.at(0.5) for pair in model.pairs] == pytest.approx([15, 250], rel=0.2)
    assert model.hysteresis.half_width_v.at(0.5) == pytest.approx(0.01, abs=0.003)
    assert (model.heat_capacity_j_per_k, model.cooling_w_per_k) == pytest.approx((42, 0.06), rel=0.05)
    assert model.fitted.temp_c[0] == pytest.approx(5.0, abs=0.3)
    assert [note.split()[:2] for note in fit.notes if "assumed" in note] == [["the", "limits"], ["max_charge_a", "is"]]
    assert fit.warnings == []
    assert model.max_charge_a == pytest.approx(1.1)
    assert score_record(model, measure(drive(3), ambient_c=15.0)).figures()["rmse_above_10_percent_mv"] < 3.0


def test_one_drive_cycle_without_temperature_says_what_it_assumed(records):
    fit = fit_cell([replace(measure(drive(1, out_ah=1.0)), temp_c=None)], replace(QUICK, rated_ah=2.0))
    assert fit.model.total_ohm(0.75) == pytest.approx(TRUE.total_ohm(0.75, 27.0), rel=0.1)
    assert fit.model.fitted.soc == pytest.approx((0.5, 1.0), abs=0.01)
    assert (fit.model.fitted.temp_c, fit.model.hysteresis, fit.model.capacity_ah) == (None, None, 2.0)
    assert 2.7 < fit.model.ocv_at(0.0) < 3.2
    for words in ("capacity is the rated", "heat capacity and cooling are assumed", "no hysteresis", "typical"):
        assert words in notes(fit)


def test_a_thermometer_that_ignores_the_current_is_not_believed(records):
    record = records["pulses"]
    fit = fit_cell([replace(record, temp_c=25 + np.sin(record.time_s / 3000))], QUICK)
    assert "heat capacity and cooling are assumed" in notes(fit)


def test_ambient_gives_files_without_a_temperature_their_own(records):
    # These are the two cells' mean temperatures.
    bare = [replace(records[name], temp_c=None) for name in ("drive", "cold")]
    model = fit_cell(bare, QUICK, [28.7, 11.1]).model
    assert model.total_ohm(0.5, 11.1) == pytest.approx(TRUE.total_ohm(0.5, 11.1), rel=0.08)


@pytest.mark.parametrize("counted", [True, False])
def test_holes_in_a_log_do_not_lose_charge(records, counted):
    whole = records["pulses"]
    kept = np.isin((np.arange(len(whole.time_s)) - 1) // 232, [2, 6], invert=True)
    net_ah = np.cumsum(whole.current_a)[kept] * 5 / 3600 if counted else None
    holed = Record("holed", whole.time_s[kept], whole.voltage_v[kept], whole.current_a[kept], net_ah=net_ah)
    fit = fit_cell([holed, records["drive"]], QUICK)
    assert fit.model.capacity_ah == pytest.approx(2.0, rel=0.02)
    assert ("placed by their voltage" in notes(fit)) != counted


def test_a_slow_test_of_a_larger_cell_lends_its_shape_but_not_its_capacity(records):
    larger = TRUE.model_copy(update={"capacity_ah": 2.15})
    slow = measure(np.repeat([-0.1, 0.0, 0.1], [1290, 60, 1280]), model=larger, dt_s=60.0)
    assert fit_cell([slow, records["drive"]], QUICK).model.capacity_ah == pytest.approx(2.0, rel=0.015)
    assert fit_cell([slow], QUICK).model.capacity_ah == pytest.approx(2.15, rel=0.015)


def test_one_pair_and_the_polynomial(records):
    model = fit_cell([records["drive"]], replace(QUICK, pairs=1, polynomial=True, evaluations=24)).model
    soc, volts = model.ocv_v.soc, model.ocv_v.values
    assert len(model.pairs) == 1
    assert np.polynomial.Polynomial.fit(soc, volts, 7)(np.array(soc)) == pytest.approx(volts, abs=1e-4)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_every_optimiser_gives_a_close_fit(records, method):
    assert fit_cell([records["pulses"]], replace(QUICK, optimiser=method)).records[0].rmse_mv < 4.0


def test_a_record_of_another_cell_is_pointed_out(records):
    other = replace(records["cold"], name="other", temp_c=None)
    other = replace(other, voltage_v=other.voltage_v + 0.08 * other.current_a)
    assert "the model misses it" in notes(fit_cell([records["drive"], other], replace(QUICK, evaluations=24)))


@pytest.mark.parametrize(
    ("change", "rated_ah", "words"),
    [
        (lambda r: r, 0.5, "does not suit a capacity"),
        (lambda r: r, 20.0, "does not suit a capacity"),
        (lambda r: replace(r, voltage_v=6 * r.voltage_v), 2.0, "not one lithium-ion cell"),
        (lambda r: replace(r, current_a=-r.current_a), 2.0, "sign"),
        (lambda r: replace(r, current_a=0 * r.current_a), 2.0, "too little to fit"),
        (lambda r: replace(r, current_a=0 * r.current_a - 0.5), 2.0, "never steps"),
    ],
)
def test_records_that_cannot_give_a_model_are_refused(records, change, rated_ah, words):
    with pytest.raises(UnusableError, match=words):
        fit_cell([change(records["pulses"])], FitOptions(rated_ah))
