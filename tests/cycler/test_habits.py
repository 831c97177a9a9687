"""What loggers, spreadsheets and people do to a table, which must not change the record unnoticed."""

import datetime as dt

import numpy as np
import pytest

from bms.errors import InputError
from tests.cycler.made import CURRENT_A, NET_AH, TEMP_C, TIME_S, assert_right, changed, table

DATES = [
    "%a %b %d %H:%M:%S %Y",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%Y%m%d%H%M%S",
    "%Y%m%dT%H%M%S",
    "%d.%m.%Y %H.%M.%S",
    "%Y-%m-%d_%H-%M-%S",
    "%m/%d/%Y %H:%M:%S:000",
    "%H:%M:%S %d/%m/%Y",
    "%y/%m/%d %H:%M:%S",
    "%Y-%b-%d %H:%M:%S CET",
    "%Y年%m月%d日 %H:%M:%S",
]


def logged(times, header="Time"):
    return f"{header};U/V;I/A\n" + "".join(f"{time};3.7;0\n" for time in times)


def stages(*parts, header="t/s,U/V,I/A"):
    """Ten rows for each current and mode; the current is written without its sign."""
    current_a = np.repeat([amps for amps, _ in parts], 10)
    voltage_v = 3.7 + 0.04 * current_a + np.cumsum(current_a) / 1000
    modes = np.repeat([f",{mode}" if mode else "" for _, mode in parts], 10)
    rows = enumerate(zip(voltage_v, current_a, modes, strict=True))
    return header + "\n" + "".join(f"{n * 30},{v:.4f},{abs(a)}{mode}\n" for n, (v, a, mode) in rows), current_a


@pytest.mark.parametrize("form", DATES)
def test_ways_to_write_a_date(read, form):
    imported = read(table("Timestamp;U/V;I/A", f"{{date:{form}}};{{v}};{{a}}"))
    assert_right(imported)
    assert imported.warnings == ()


@pytest.mark.parametrize("pace_s", [10, 1200])
@pytest.mark.parametrize(("day", "hours"), [((3, 31), 1), ((10, 27), -1)])
def test_summer_time_is_taken_out_of_a_local_clock(read, day, hours, pace_s):
    change = dt.datetime(2024, *day, 2)
    stamps = [change + dt.timedelta(seconds=n * pace_s + 5, hours=hours * (n >= 0)) for n in range(-5, 9)]
    imported = read(logged(stamps))
    np.testing.assert_array_equal(np.diff(imported.record.time_s), pace_s)
    assert imported.warnings[0].startswith("line 7: the clock moves by an hour")


@pytest.mark.parametrize("start", [dt.datetime(2024, 3, 30, 2), dt.datetime(2024, 3, 31, 2, tzinfo=dt.UTC)])
def test_an_hour_missing_on_another_night_or_in_utc_is_a_gap(read, start):
    stamps = [start + dt.timedelta(seconds=n * 10, hours=n >= 0) for n in range(-9, 9)]
    assert read(logged(stamps)).record.time_s[-1] == 170 + 3600


def test_summer_time_at_the_start_of_a_step(read):
    times = [f"1;{s};2024-03-31 01:59:{s + 25}" for s in (10, 20, 30)] + ["2;10;2024-03-31 03:00:05"]
    assert read(logged(times, "Step;Step Time (s);Date")).record.time_s.tolist() == [10, 20, 30, 40]


def test_a_spreadsheet_drops_the_hours(read):
    imported = read(logged(f"{n % 60:02}:00.5" for n in range(130)))
    np.testing.assert_array_equal(imported.record.time_s, np.arange(130) * 60 + 0.5)
    assert imported.warnings[0].startswith("lines 62, 122: the time passes the hour")


def test_a_clock_without_seconds_is_warned_of(read):
    stamps = (dt.datetime(2024, 1, 1) + dt.timedelta(seconds=45 * n) for n in range(40))
    assert "too few digits" in read(logged(f"{stamp:%Y-%m-%d %H:%M}" for stamp in stamps)).warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (logged(f"00:00:{n // 10:02}:{n % 10}0" for n in range(100)), "no readable time in 'Time'"),
        (table("Time,Date,U/V,I/A", "{hms}:00,{date},{v},{a}"), "does not keep pace with 'Date'"),
        (table("Time,U/V,I/A", "{ms},{v},{a}"), "large for seconds"),
        (table("t/s,U/V,Current", "{ms},{v},{a}e1"), "would hold 1,875 Ah. Give --current-unit"),
        (table(row="{t},{v},{ma}"), "reaches 2,250 A"),
        (table("t/s;U/mV;I/mA", "{t:.0f};{mv};{ma:,.0f}"), "'1,500' can be read two ways"),
        (table("t/s,U/V,I/A,a,b,c").replace(".", ","), "only whole volts"),
        (changed({21: "Time (s),Voltage (V),Current (mA)"}), "a second table starts on line 21"),
        (table("t/s Case Temp U/V I/A P/W E/Wh", "{t} {c} {v} {a} 0 0"), "more labels than the rows have values"),
        (b"NEWARE" + bytes(range(1, 256)) * 20, "binary file"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_would_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_an_early_row_does_not_restart_a_step_time(read):
    imported = read(changed({8: "1,170,3.7,0"}, table("Step,Step Time (s),U/V,I/A", "{step},{step_s},{v},{a}")))
    np.testing.assert_array_equal(imported.record.time_s, np.where(TIME_S == 210, 180, TIME_S))
    assert imported.warnings[0].startswith("line 8: time runs backwards")


@pytest.mark.parametrize("text", [table(), table("Step,Step Time (s),U/V,I/A", "{step},{step_s},{v},{a}")])
def test_two_exports_that_overlap(read, text):
    lines = text.splitlines(keepends=True)
    imported = read("".join(lines[:20] + lines[12:]))
    assert_right(imported)
    assert imported.warnings == ("lines 21, 22, 23, 24, 25, 26, 27, 28: left out: repeats of earlier rows",)


def test_a_repeated_header_with_its_units(read):
    lines = table("Time,Voltage,Current\ns,V,A").splitlines(keepends=True)
    imported = read("".join(lines[:20] + lines[:2] + lines[20:]))
    assert_right(imported)
    assert imported.warnings == ()


def test_notes_on_either_side_cost_no_rows(read):
    text = table("Cell 7,25 C,\n,t/s,U/V,I/A", ",{t},{v},{a}")
    assert_right(read(changed({4: "started,60,3.7,0", 5: ",90,3.7,0,,door opened"}, text)))


def test_cells_that_share_a_table_need_a_choice(read):
    text = table("Channel,t/s,U/V,I/A", "1,{t},3.1,0\n2,{t},{v},{a}")
    with pytest.raises(InputError, match=r"'1', '2'. Choose one with --channel"):
        read(text)
    assert_right(read(text, channel="2"))
    with pytest.raises(InputError, match="--channel '3'"):
        read(text, channel="3")
    with pytest.raises(InputError, match="no column names a channel"):
        read(table(), channel="2")


def test_a_half_cells_millivolts_are_not_dropped(read):
    for label in ("U/mV", "Voltage"):
        rows = "".join(f"{n},{mv},0\n" for n, mv in enumerate([2900, 900, *[100] * 9, 0]))
        assert len(read(f"t/s,{label},I/A\n{rows}", voltage_unit="mV").record.time_s) == 12


def test_reversed_sense_leads(read):
    imported = read(table(row="{t},-{v},{a}"))
    assert_right(imported)
    assert "reversed sense leads" in imported.warnings[0]


@pytest.mark.parametrize(
    "words",
    ["Charge Decharge", "Charge Dis-Charge", "C_Chg D_Chg", "C-CV D-CC", "CCC CCD", "Carga Descarga", "LAD ELA"],
)
def test_words_for_charge_and_discharge(read, words):
    charge, discharge = words.split()
    text, current_a = stages((0, "Not charging"), (1, charge), (-2, discharge), header="t/s,U/V,I/A,Type")
    imported = read(text)
    np.testing.assert_array_equal(imported.record.current_a, current_a)
    assert imported.warnings == ()


def test_a_mode_signs_a_small_current_and_one_that_is_always_negative(read):
    text, current_a = stages((0, "R"), (5, "C"), (-0.05, "D"), header="t/s,U/V,I/A,Mode")
    np.testing.assert_array_equal(read(text).record.current_a, current_a)
    assert_right(read(table("t/s,U/V,I/A,Mode", "{t},{v},-{abs},{mode}")))


def test_the_voltage_settles_a_mode_that_is_not_known(read):
    text, current_a = stages((0, "0"), (-1, "-1"), (0, "0"), (1, "1"), header="t/s,U/V,I/A,Mode")
    imported = read(text)
    np.testing.assert_array_equal(imported.record.current_a, current_a)
    assert "unstated direction" in imported.warnings[0]


def test_a_short_discharge_without_a_sign_is_noticed(read):
    text, current_a = stages((0, ""), (2, ""), (0, ""), (-0.3, ""))
    assert read(text).warnings[0].startswith("line 32: the voltage moves against the current")
    np.testing.assert_array_equal(read(text, sign="from-voltage").record.current_a, current_a)


def test_the_sign_from_the_voltage_needs_rests(read):
    np.testing.assert_array_equal(read(table(row="{t},{v},{abs}"), sign="from-voltage").record.current_a, CURRENT_A)
    relaxing = "t/s,U/V,I/A\n0,3.3,0\n10,3.5,6\n20,3.6,6\n21,3.47,0\n22,3.46,1\n32,3.41,1\n"
    for text in (stages((0, ""), (20, ""), (-20, ""))[0].replace(",20", ",2"), relaxing):
        with pytest.raises(InputError, match="direction is unclear"):
            read(text, sign="from-voltage")


@pytest.mark.parametrize(
    ("labels", "values"),
    [("Aux #1,Units,Aux #2,Units", "9,V,{c}, C "), ("T", "{c}"), ("tempF", "{f}"), ("Temperature/°C/°c", "{c}")],
)
def test_other_ways_to_label_a_temperature(read, labels, values):
    record = read(table(f"Date,U/V,I/A,{labels}", "{date},{v},{a}," + values)).record
    np.testing.assert_allclose(record.temp_c, TEMP_C)


@pytest.mark.parametrize(
    ("labels", "values"), [("mAmp-hr", "{step_ah:f}e3"), ("QCharge_mA_h,QDischarge_mA_h", "{in_ah:f}e3,{out_ah:f}e3")]
)
def test_other_ways_to_label_a_counter(read, labels, values):
    record = read(table(f"t/s,U/V,I/A,{labels}", "{t},{v},{a}," + values)).record
    np.testing.assert_allclose(record.net_ah, NET_AH, atol=1e-6)
