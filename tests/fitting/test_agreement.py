"""Records that must be split, weighed or refused, and the limits that a fit writes."""

from dataclasses import replace

import numpy as np
import pytest

from bms.files.cells import load_cell
from bms.files.stored import save_json
from models.datasheet import new_cell
from models.fitting.fit import FitOptions, fit_cell
from models.fitting.score import score_record
from models.fitting.trace import UnusableError
from models.record import Record
from tests.fitting.synthetic import LFP, TRUE, drive, measure, pulses, write_csv

QUICK = FitOptions(2.0, evaluations=24)
PULSES = measure(pulses(-2.0, 10, 36, 40), dt_s=10.0, name="pulses")
UNSEEN = measure(drive(3))


def unseen_mv(fit):
    return score_record(fit.model, UNSEEN).figures()["rmse_above_10_percent_mv"]


def pasted(*records):
    """One file of several tests, each begun from full after a top-up that was not logged."""
    columns = [np.concatenate([getattr(r, key) for r in records]) for key in ("voltage_v", "current_a", "temp_c")]
    return Record("slow", records[0].time_s[1] * np.arange(len(columns[0])), *columns)


def slow_cycle(temp_c):
    """In the cold the cell gives less charge, and polarises far more than the model's equations would have it."""
    rows, extra_ohm = {-10: (190, 1.0), 25: (238, 0.0), 45: (238, 0.0)}[temp_c]
    record = measure(np.repeat([0.0, -0.1, 0.0, 0.1, 0.0], [6, rows, 12, rows - 20, 12]), ambient_c=temp_c, dt_s=300.0)
    return replace(record, voltage_v=record.voltage_v + extra_ohm * record.current_a)


@pytest.mark.parametrize("has_temperature", [True, False])
def test_a_slow_test_at_three_temperatures_does_not_spoil_a_pulse_test(has_temperature):
    slow = pasted(*map(slow_cycle, (-10, 25, 45)))
    fit = fit_cell([PULSES, slow if has_temperature else replace(slow, temp_c=None)], QUICK)
    assert unseen_mv(fit) <= 1.5 * unseen_mv(fit_cell([PULSES], QUICK))
    assert sum("was left out" in note for note in fit.notes) == 2
    assert fit.warnings == []


def test_a_record_of_a_worn_cell_is_named_and_one_against_two_is_left_out():
    worn = measure(drive(2), model=TRUE.model_copy(update={"series": TRUE.scaled(0.3).series}), name="worn")
    sound = measure(drive(1), name="sound")
    assert any("disagrees with" in text and "worn" in text for text in fit_cell([sound, worn], QUICK).warnings)
    stray = replace(UNSEEN, name="stray", voltage_v=UNSEEN.voltage_v + 0.1 * np.sin(UNSEEN.time_s / 300))
    fit = fit_cell([sound, PULSES, stray], QUICK)
    assert "stray disagrees with sound, pulses, and was left out" in fit.warnings[0]
    assert unseen_mv(fit) < 5


def test_a_poor_fit_warns_and_a_useless_one_is_refused():
    def wandering(volts):
        return [replace(UNSEEN, voltage_v=UNSEEN.voltage_v + volts * np.sin(UNSEEN.time_s / 8))]

    assert "the model misses it by" in fit_cell(wandering(0.07), QUICK).warnings[0]
    with pytest.raises(UnusableError, match="too poor to use"):
        fit_cell(wandering(0.2), QUICK)


def capacity_test(cell):
    """From full: a rest, a slow discharge with pulses on top of it, a rest and a charge."""
    out = np.tile(np.repeat([-0.4, -2.0], [56, 2]), 10)
    amps = np.concatenate([np.zeros(10), out[: np.argmax(np.cumsum(out) / 120 < -1.99)], np.zeros(40)])
    return measure(np.repeat([*amps, *np.full(460, 0.5)], 3), model=cell, dt_s=10.0)


@pytest.mark.parametrize(("chemistry", "full_v"), [("lto", 2.7), ("sodium", 3.95), ("lfp", 3.65), ("nmc", 4.2)])
def test_each_chemistry_is_fitted_and_gets_limits_that_the_records_bear_out(chemistry, full_v):
    true = new_cell(chemistry, 2.0, 2.0, full_v=full_v)
    fit = fit_cell([capacity_test(true)], replace(QUICK, evaluations=48))
    model = fit.model
    assert model.chemistry == (None if chemistry == "nmc" else chemistry)
    assert full_v - 0.05 <= model.limits.full_v <= full_v + 0.005
    assert model.limits.full_v + 0.015 <= model.highest_ceiling_v
    assert model.limits.empty_v >= true.limits.empty_v
    assert model.charge_limit_a(0.5, 5) < 0.4 * model.max_charge_a
    assert score_record(model, measure(drive(3, 1.7), model=true), start_soc=1.0).figures()["rmse_mv"] < 12
    assert not [note for note in fit.notes if "rough" in note] + fit.warnings


def test_a_data_sheets_limits_are_kept_in_amperes(bms, tmp_path):
    sheet = new_cell("nmc", 1.8, 1.2, cutoff_c=40, max_discharge_a=5)
    save_json(tmp_path / "sheet.json", sheet)
    flags = (
        "--capacity",
        1.8,
        "--datasheet",
        tmp_path / "sheet.json",
        "--evaluations",
        12,
        "--out",
        tmp_path / "c.json",
    )
    assert bms("fit", write_csv(tmp_path / "pulses.csv", PULSES), *flags).code == 0
    cell = load_cell(tmp_path / "c.json")
    assert (cell.chemistry, cell.limits.cutoff_c, cell.max_charge_a, round(cell.capacity_ah, 1)) == ("nmc", 40, 1.2, 2)
    assert (cell.max_discharge_a, cell.charge_limit_a(0.6, 5)) == pytest.approx((5, sheet.charge_limit_a(0.6, 5)))
    refused = bms("fit", write_csv(tmp_path / "lfp.csv", measure(drive(1), model=LFP)), *flags)
    assert (refused.code, "does not suit --datasheet" in refused.err) == (2, True)
