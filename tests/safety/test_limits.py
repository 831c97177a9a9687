import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms.control.limits import check_limits, check_still_cold, name_sensor
from bms.control.settings import Limits
from tests.safety.desk import CELLS, SENSORS, facts, names, over, scan, settings, under

SETTINGS = settings()


@pytest.mark.parametrize(
    ("volts", "name", "limit"),
    [
        (under(4.25), None, None),
        (4.25, "overvoltage", 4.25),
        (over(4.25), "overvoltage", 4.25),
        (over(2.0), None, None),
        (2.0, None, None),
        (under(2.0), "undervoltage", 2.0),
        (over(0.5), "undervoltage", 2.0),
        (0.5, "undervoltage", 2.0),
        (under(0.5), "zero-cell", 0.5),
        (-3.7, "zero-cell", 0.5),
    ],
)
@pytest.mark.parametrize("cell", [1, 7, CELLS])
def test_each_voltage_limit(cell, volts, name, limit):
    assert facts(check_limits(scan({cell: volts}), SETTINGS)) == ([(name, cell, volts, limit)] if name else [])


@pytest.mark.parametrize(
    ("temp_c", "expected"),
    [
        (under(45.0), []),
        (45.0, [("overtemperature", 5, 45.0, 45.0)]),
        (over(45.0), [("overtemperature", 5, over(45.0), 45.0)]),
        (over(0.0), []),
        (0.0, []),
        (under(0.0), [("cold", 5, under(0.0), 0.0)]),
        (-math.inf, [("thermistor-open", 5, None, None)]),
        (math.inf, [("thermistor-short", 5, None, None)]),
    ],
)
def test_each_temperature_limit(temp_c, expected):
    assert facts(check_limits(scan(sensors={3: temp_c}), SETTINGS)) == expected


@pytest.mark.parametrize(("volts", "found"), [(2.75, False), (under(2.75), True)])
def test_a_discharge_has_a_higher_lower_limit(volts, found):
    got = facts(check_limits(scan({2: volts}), SETTINGS, discharging=True))
    assert got == [("undervoltage", 2, volts, 2.75)] * found


@pytest.mark.parametrize(("temp_c", "found"), [(under(0.0), False), (0.0, True), (under(3.0), True), (3.0, False)])
def test_a_held_pack_is_still_cold_between_its_limit_and_three_kelvin_above(temp_c, found):
    finding = check_still_cold(scan(sensors={2: temp_c}), SETTINGS)
    assert facts([finding] if finding else []) == [("cold", 3, temp_c, 3.0)] * found


def test_tightened_cut_offs_are_the_ones_that_count():
    tight = settings(limits=Limits(cutoff_v=4.1, cutoff_c=35))
    assert not list(check_limits(scan({2: under(4.1)}, {1: under(35.0)}), tight))
    assert facts(check_limits(scan({2: 4.1}, {1: 35.0}), tight)) == [
        ("overvoltage", 2, 4.1, 4.1),
        ("overtemperature", 1, 35.0, 35.0),
    ]


@pytest.mark.parametrize("looser", [{"cutoff_v": over(4.25)}, {"cutoff_c": over(45.0)}, {"ceiling_v": over(4.215)}])
def test_no_setting_loosens_a_limit(looser):
    with pytest.raises(ValueError, match="less than or equal"):
        Limits(**looser)


@pytest.mark.parametrize(
    ("cells", "words"),
    [((4,), "cell 4"), ((4, 5), "cells 4, 5"), ((4, 5, 6), "cells 4 to 6"), ((4, 6, 9), "cells 4, 6, 9")],
)
def test_a_sensor_is_named_with_its_cells(cells, words):
    assert name_sensor(1, settings(sensor_cells=((1,), cells))) == (f"sensor 2 ({words})", 4)


@given(st.integers(1, CELLS), st.floats(-10, 10) | st.just(math.nan), st.integers(1, SENSORS), st.floats())
def test_no_reading_is_passed_over(cell, volts, sensor, temp_c):
    found = names(check_limits(scan({cell: volts}, {sensor: temp_c}), SETTINGS))
    assert len(found) == (not 2.0 <= volts < 4.25) + (not 0.0 <= temp_c < 45.0)
