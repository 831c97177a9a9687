"""What is ambiguous is refused, naming the flag that settles it. What is flawed is reported with its line."""

import numpy as np
import pytest

from bms.errors import InputError
from tests.cycler.made import CURRENT_A, TEMP_C, TIME_S, assert_right, changed, table

COMMAS = (
    table("Time (s)\tVoltage (V)\tCurrent (A)", "{t:.0f}\t{v:.3f}\t{a:.3f}").replace("0.000", "0").replace(".", ",")
)
AMBIGUOUS = {
    "--voltage-column": (table("t/s,Voltage (V),Voltage (V),I/A", "{t},0,{v},{a}"), {"voltage_column": "3"}),
    "--current-column": (table("t/s,U/V,Shunt", "{t},{v},{a}"), {"current_column": "shunt"}),
    "--time-column": (table(""), {"time_column": "1", "voltage_column": "2", "current_column": "3"}),
    "--current-unit": (table("t/s,U/V,Current", "{t},{v},{ma}"), {"current_unit": "mA"}),
    "--current-unit: A": (table("t/s,U/V,Current (mA/g)", "{t},{v},{ma}"), {"current_unit": "mA"}),
    "--voltage-unit": (table("t/s,Volts,I/A", "{t},{mv},{a}"), {"voltage_unit": "mV"}),
    "--time-unit h or": (table("Time,U/V,I/A", "{pair},{v},{a}"), {"time_unit": "min"}),
    "says min. Give --time-unit": (table("t/s,U/V,I/A,Date", "{min},{v},{a},{date}"), {"time_unit": "min"}),
    "--time-unit and": (table("Time,U/V,I/A,Ah", "{min},{v},{a},{ah}"), {"time_unit": "min"}),
    "small for seconds": (table("Time,U/V,I/A", "{h},{v},{a}"), {"time_unit": "h"}),
    "--mode-column": (table("t/s,U/V,I/A,What", "{t},{v},{abs},{word}"), {"mode_column": "What"}),
    "--decimal": (COMMAS, {"decimal": "comma"}),
    "--header-line": (
        "Step,Time (s),Voltage (V),Current (A)\n1,300,3.7,0\n2,300,3.8,1\n" + table(),
        {"header_line": 4},
    ),
}


@pytest.mark.parametrize("flag", AMBIGUOUS)
def test_ambiguity_names_the_flag_that_settles_it(read, flag):
    text, options = AMBIGUOUS[flag]
    with pytest.raises(InputError, match=flag):
        read(text)
    assert_right(read(text, **options))


def test_dates_that_read_two_ways(read):
    text = "Date,U/V,I/A\n01/02/2024 10:00,3.7,0\n03/02/2024 10:00,3.7,0\n"
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    assert read(text, date_order="dmy").record.time_s[-1] == 2 * 86400
    assert read(text, date_order="mdy").record.time_s[-1] == 60 * 86400


def test_assumed_units_are_warned_of(read):
    imported = read(table("time,voltage,current"))
    assert_right(imported)
    assert [warning.split("; ")[1] for warning in imported.warnings] == [
        f"--{role}-unit overrides" for role in ("time", "voltage", "current")
    ]


def test_discharge_positive_current_is_turned_with_a_warning(read):
    imported = read(table(row="{t},{v},{neg}"))
    assert_right(imported)
    assert "--sign" in imported.warnings[0]
    assert imported.choices["sign"].startswith("discharge-positive")


def test_other_states_are_not_taken_for_a_direction(read):
    assert read(table("t/s,U/V,I/A,State", "{t},3.7,1,Disabled")).record.current_a[0] == 1


def test_a_given_sign_is_obeyed_but_checked(read):
    imported = read(table(), sign="discharge-positive")
    np.testing.assert_array_equal(imported.record.current_a, -CURRENT_A)
    assert "looks wrong" in imported.warnings[0]


def test_steady_current_and_little_change_of_voltage(read):
    def steady(slope_v):
        return "t/s,U/V,I/A\n" + "".join(f"{t},{3.7 + slope_v * t:.4f},1\n" for t in range(30))

    assert "nothing in the file confirms" in read(steady(0)).warnings[0]
    with pytest.raises(InputError, match="--sign"):
        read(steady(-0.001))
    assert read(steady(-0.001).replace("I/A", "Current / A")).record.current_a[0] == 1
    assert read(steady(-0.01)).record.current_a[0] == -1


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("150.0,3.7", "cut off"),
        ("150.0,3.7,0,180.0,3.7,0", "more fields"),
        ("150.0,NaN,0", "no readable"),
        ("150.0,3.7,9.9e37", "no readable"),
        ('150.0,"3.7,0', "no readable"),
        ("150.0,0,0", "a voltage of 0"),
        ("150.0,65.535,0", "a voltage of 65.535"),
        ("150.0,3.7,-9999", "a current of -9999"),
        ("150.0,3712,0", "a voltage of 3712"),
    ],
)
def test_a_bad_row_is_left_out_and_named(read, line, reason):
    imported = read(changed({6: line}))
    assert_right(imported, np.arange(40) != 4)
    (warning,) = imported.warnings
    assert warning.startswith(f"line 6: left out: {reason}")


def test_a_last_number_cut_short(read):
    imported = read(table()[:-2])
    assert_right(imported, slice(39))
    assert imported.warnings[0].startswith("line 41: left out: cut off")
    assert_right(read(table()[:-1]))


def test_a_repeated_header_is_passed_over(read):
    lines = table().splitlines(keepends=True)
    imported = read("".join([*lines[:20], lines[0], *lines[20:]]))
    assert_right(imported)
    assert imported.warnings == ()


@pytest.mark.parametrize(("written", "mended"), [(0, 120), (99999, 180)])
def test_a_stray_time_moves_no_other_row(read, written, mended):
    imported = read(changed({6: f"{written},3.7,0"}))
    np.testing.assert_array_equal(imported.record.time_s, np.where(TIME_S == 150, mended, TIME_S))
    assert imported.warnings[0].startswith("line 6: time runs backwards")


def test_a_restart_needs_the_flag(read):
    text = table() + table().split("\n", 1)[1]
    with pytest.raises(InputError, match=r"line 42: time runs backwards.*--join-restarts"):
        read(text)
    assert read(text, join_restarts=True).record.time_s[-1] == 1200 + 1170


def test_the_clock_bridges_a_restart(read):
    first = table("t/s,U/V,I/A,Date", "{t},{v},{a},2024-05-01 {hms}")
    imported = read(first + table("", "{t},{v},{a},2024-05-02 {hms}"))
    assert imported.record.time_s[-1] == 86400 + 1200
    assert "by the clock" in imported.warnings[0]
    assert imported.warnings[1].startswith("line 43: after a gap")


def test_midnight_and_newest_first(read):
    imported = read(table("Time,U/V,I/A", "{date:%H:%M:%S},{v},{a}"))
    assert_right(imported)
    assert "midnight" in imported.warnings[0]
    header, *lines = table().splitlines()
    assert_right(read("\n".join([header, *lines[::-1]])))


def test_falling_back_from_an_unreadable_column_is_warned_of(read):
    text = table("Test Time (s),Step Time (s),U/V,I/A,Ah", "t={t},{step_s},{v},{a},{ah}")
    imported = read(changed({6: "t=150,150,3.7,0,?"}, text))
    assert_right(imported)
    assert imported.warnings[0].startswith("could not read column 1 'Test Time (s)'")
    assert imported.warnings[1].startswith("line 6: no readable charge count")


def test_a_hole_in_the_temperature_is_bridged(read):
    imported = read(changed({6: "150,3.7,0,"}, table("t/s,U/V,I/A,Temp", "{t},{v},{a},{c}")))
    np.testing.assert_allclose(imported.record.temp_c, TEMP_C)
    assert imported.warnings[0].startswith("line 6: 'Temp' has no value")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t/s,U/V,I/A\n", "no row under the header on line 1"),
        ("t/s,U/V,I/A\n0,3.7,0\n", "at least two rows"),
        ("t/s,U/V,I/A\n0,3.7,0\n0,3.7,0\n", "never advances"),
        (table().replace(".", ","), "more fields than the 3 labels"),
        (table(row="soon,{v},{a}"), "holds 'soon'"),
        (bytes(range(8)) * 500, "binary file"),
        (b"\x1f\x8b damaged", "cannot read it"),
        (b"PK\x03\x04 damaged", "not a readable workbook"),
        (b"MATLAB 5.0".ljust(126) + b"IM damaged data", "not a readable MATLAB file"),
        (b"MATLAB 7.3".ljust(126) + b"IM", "-v7"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_unusable_files_say_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
