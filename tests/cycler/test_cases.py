"""Layouts that are easy to misread without noticing: the files in `cases`, and others of the same kinds."""

import datetime as dt
import io
import json
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms.cycler import ReadOptions, read_record
from bms.errors import InputError
from tests.cycler.made import CURRENT_A, START, TEMP_C, TIME_S, VOLTAGE_V, assert_right, changed, table
from tests.cycler.test_sources import HEADER, ROWS, matlab, workbook
from tests.fitting.synthetic import measure

CASES = Path(__file__).parent / "cases"
ANSWERS = json.loads((CASES / "answers.json").read_text())
REFUSALS = {
    "b-unsigned-no-rests.csv": "direction is unclear",
    "e-four-cells.csv": "'Cell ID' holds 'C1', 'C2', 'C3', 'C4'",
}


@pytest.mark.parametrize("name", ANSWERS)
def test_each_case_gives_its_answer(bms, name):
    case = ANSWERS[name]
    finished = bms("import", CASES / name, *case["flags"], "--json")
    if name in REFUSALS:
        assert (finished.code, case["refusal_ok"]) == (2, True)
        assert REFUSALS[name] in finished.err
    else:
        assert {key: finished.json[key] for key in case["answer"]} == pytest.approx(case["answer"], abs=1e-6)


def case(name, **options):
    return read_record(next(CASES.glob(f"{name}-*")), ReadOptions(**options))


def test_the_cases_are_right_in_detail():
    assert "impedance sweep" in case("a").warnings[0]
    assert case("a").record.temp_c is not None
    assert np.ptp(case("c").record.time_s) == 15300
    assert np.isfinite(case("d").record.temp_c).all()
    assert len(case("e", channel="C2").record.time_s) == 44
    pulses = case("f2").record
    assert np.sum(pulses.current_a[1:] * np.diff(pulses.time_s)) / 3.6 == pytest.approx(-0.8)
    assert case("f1").warnings == case("f2").warnings == ()
    assert np.ptp(case("g", cell_number=2).record.voltage_v) == pytest.approx(3.866 - 3.648)
    with pytest.raises(InputError, match="both rises and falls"):
        case("b")


@pytest.mark.parametrize("label", ["freq/Hz", "Frequency (Hz)", "f [Hz]", "EIS_Freq"])
@pytest.mark.parametrize(("before", "after"), [("0", "0"), ("", ""), ("0", "0.1")])
def test_a_sweep_is_left_out_whatever_the_other_rows_hold(read, label, before, after):
    lines = table(f"Time (s),Voltage (V),Current (A),{label}", "{t},{v},{a},").splitlines()
    sweep = [f"{n},0.01,0.2,{hertz}" for n, hertz in enumerate((1000, 100, 10, 1, 0.1))]
    lines = [lines[0], *(line + before for line in lines[1:26]), *sweep, *(line + after for line in lines[26:])]
    assert_right(read("\n".join(lines) + "\n"))


def test_a_steady_frequency_is_no_sweep_and_a_sweep_alone_is_no_record(read):
    assert_right(read(table("Time (s),Voltage (V),Current (A),Frequency (Hz)", "{t},{v},{a},50.0{step}")))
    with pytest.raises(InputError, match="impedance sweep"):
        read(table("Time (s),Voltage (V),Current (A),Frequency (Hz)", "{t},{v},{a},{n}"))


def test_a_voltage_with_the_wrong_sign_is_left_out(read):
    assert_right(read(changed({41: "1200,-3.6,0"})), slice(0, 39))


def unsigned(amps, rows, soc=0.6, dt_s=20.0):
    record = measure(np.repeat(amps, rows), soc=soc, hysteresis=0.0, dt_s=dt_s, noise_v=0.0002)
    lines = (
        f"{t},{v:.4f},{abs(a)}\n" for t, v, a in zip(record.time_s, record.voltage_v, record.current_a, strict=True)
    )
    return "Time (s),Voltage (V),Current (A)\n" + "".join(list(lines)[1:]), record.current_a[1:]


AMPS = st.sampled_from([0.3, 0.5, 1.0, 2.0])


@settings(max_examples=40)
@given(st.lists(AMPS, min_size=2, max_size=2), st.booleans(), st.booleans(), st.booleans(), st.integers(40, 60))
def test_an_unsigned_current_is_read_right_or_refused(tmp_path_factory, sizes, up, turns, rests, rows):
    way = 1 if up else -1
    amps = [0, way * sizes[0], way * (-1 if turns else 1) * sizes[1]]
    text, right_a = unsigned(amps, [5 * rests, rows // 2, rows], soc=0.35 if up else 0.75)
    (path := tmp_path_factory.mktemp("unsigned") / "test.csv").write_text(text)
    if turns:
        with pytest.raises(InputError, match="does not show"):
            read_record(path, ReadOptions(sign="from-voltage"))
    else:
        assert read_record(path, ReadOptions(sign="from-voltage")).record.current_a.tolist() == right_a.tolist()


def test_a_pulse_that_turns_to_a_smaller_one_is_refused(read):
    with pytest.raises(InputError, match="unclear"):
        read(unsigned([0, -4, 3, 0], [60, 10, 10, 60], dt_s=1.0)[0], sign="from-voltage")
    assert (
        read(unsigned([0, -4, -3, 0], [60, 10, 10, 60], dt_s=1.0)[0], sign="from-voltage").record.current_a.max() == 0
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda at: [*at.timetuple()[:6]],
        str,
        lambda at: at.toordinal() + 366 + (at - at.replace(hour=0, minute=0, second=0)) / dt.timedelta(1),
    ],
)
def test_structs_are_placed_by_their_dates_whatever_their_order(read, write):
    parts = []
    for rows, extra in ((slice(20, 40), "Current_load"), (slice(0, 20), "Voltage_charge")):
        began_s = TIME_S[rows][0]
        vectors = {"time_s": TIME_S[rows] - began_s, "voltage_v": VOLTAGE_V[rows], "current_a": CURRENT_A[rows]}
        parts.append((write(START + dt.timedelta(seconds=began_s)), vectors | {extra: TIME_S[rows]}))
    assert_right(read(matlab({"cycle": np.array(parts, dtype=[("start_time", object), ("data", object)])})))


def test_undated_structs_with_other_fields_are_not_passed_over(read):
    vectors = {"time_s": TIME_S, "voltage_v": VOLTAGE_V, "current_a": CURRENT_A}
    content = matlab({"cycle": np.array([(vectors,), (vectors | {"load": TIME_S},)], dtype=[("data", object)])})
    with pytest.raises(InputError, match="--join-restarts"):
        read(content)
    assert len(read(content, join_restarts=True).record.time_s) == 80


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ([*HEADER, "Remark"], lambda t, v, a: [t, v, a, "x"]),
        (["Amps (A)", "Test Time (s)", "Volts (V)"], lambda t, v, a: [a, t, v]),
        (["Test_Time(min)", "Voltage(mV)", "Current(mA)"], lambda t, v, a: [t / 60, v * 1000, a * 1000]),
    ],
)
@pytest.mark.parametrize("join_restarts", [False, True])
def test_a_sheet_with_other_labels_is_joined_but_a_summary_is_not(read, header, row, join_restarts):
    summary = [["Step", *HEADER], *([n, *ROWS[at]] for n, at in enumerate((4, 9, 19, 24, 39)))]
    book = workbook(Two=[header, *(row(*each) for each in ROWS[25:])], One=[HEADER, *ROWS[:25]], Steps=summary)
    assert_right(read(book, join_restarts=join_restarts))


@pytest.mark.parametrize("label", ["Channel_Index", "Cell_SN", "Slot", "Serial Number", "DUT", "Sample ID", "CH"])
def test_any_column_that_names_cells_needs_a_choice(read, label):
    header = f"Battery,{label},Time (s),Voltage (V),Current (A)"
    text = table(header, "pack,1,{t},3.{n},0") + table(header, "pack,2,{t},{v},{a}")
    for wanted in (None, "pack"):
        with pytest.raises(InputError, match="holds '1', '2'"):
            read(text, channel=wanted, join_restarts=True)
    assert_right(read(text, channel="2"))


def test_two_columns_may_name_a_cell_together(read):
    header = "Channel,Slot,Time (s),Voltage (V),Current (A)"
    text = "".join(table(header, row) for row in ("1,A,{t},3.{n},0", "1,B,{t},{v},{a}", "2,B,{t},3.{n},0"))
    with pytest.raises(InputError, match="holds '1/A', '1/B', '2/B'"):
        read(text, channel="B")
    assert_right(read(text, channel="1/B"))


PULSE_COLUMNS = {
    "step and time": ("Step,Time,Date", "{step},{own},{date}"),
    "time alone": ("Time,Date", "{own},{date}"),
    "named step time": ("Step Time (s)", "{own_s}"),
    "whole seconds": ("Step,Time,Total Time", "{step},{own},{whole}"),
    "rounded seconds": ("Test Time (s),Step Time (ms)", "{rounded},{own_ms}"),
    "rounded hours": ("Step,Test Time (h),Step Time (s)", "{step},{hours},{own_s}"),
    "a finer clock": ("Test Time (s),Date", "{cut},{fine_date}"),
}


@pytest.mark.parametrize("columns", PULSE_COLUMNS)
@pytest.mark.parametrize("pulse_rows", [3, 5, 20])
def test_short_pulses_keep_their_length(read, columns, pulse_rows):
    header, row = PULSE_COLUMNS[columns]
    steps = [(0, 1.0, 12), (-4, 0.1, pulse_rows), (0, 1.0, 9), (3, 0.1, pulse_rows + 1)] * 3
    lines, times_s = [f"{header},Current(A),Voltage(V)"], [0.0]
    for step, (amps, dt_s, count) in enumerate(steps):
        for own_s in np.round(dt_s * np.arange(1, count + 1), 1):
            times_s.append(now_s := round(times_s[-1] + dt_s, 1))
            date = START + dt.timedelta(seconds=now_s)
            times = {"own": f"0:00:{own_s:06.3f}", "own_s": own_s, "own_ms": round(own_s * 1000), "cut": int(now_s)}
            times |= {
                "whole": dt.timedelta(seconds=int(now_s)),
                "rounded": round(now_s),
                "hours": round(now_s / 3600, 4),
            }
            times |= {"date": date.replace(microsecond=0), "fine_date": date.isoformat(" ", "milliseconds")}
            lines.append(f"{row.format(step=step, **times)},{amps},{3.7 + 0.03 * amps:.3f}")
    time_s = read("\n".join(lines) + "\n").record.time_s
    assert np.diff(time_s) == pytest.approx(np.diff(times_s[1:]), abs=1e-3)


def icharger(channel, n, cells=8):
    cell_mv = round(1000 * VOLTAGE_V[n])
    values = [
        2,
        int(TIME_S[n] * 1000),
        1,
        0,
        round(CURRENT_A[n] * 100),
        24000,
        2 * cell_mv + 9,
        0,
        300,
        round(TEMP_C[n] * 10),
    ]
    line = ";".join(map(str, [f"${channel}", *values, cell_mv + 9, cell_mv, *[0] * (cells - 2), ""]))
    return f"{line}{reduce(xor, line.encode())}\r\n"


@pytest.mark.parametrize("cells", [6, 8, 16])
def test_an_icharger_log_with_a_title_two_channels_and_a_damaged_line(read, cells):
    lines = [icharger(channel, n, cells) for n in range(40) for channel in (1, 2)]
    lines[-1] = lines[-1].replace("-225", "-925")
    text = "@Model:iCharger; Firmware:V2\r\n$129;2;0;31;29;0;7\r\n" + "".join(lines)
    with pytest.raises(InputError, match="--channel"):
        read(text)
    imported = read(text, channel="2", cell_number=2)
    assert_right(imported, slice(0, 39))
    assert imported.record.temp_c == pytest.approx(TEMP_C[:39])
    assert "line 82: left out" in imported.warnings[0]


def test_another_devices_lines_of_the_same_shape_are_not_guessed_at(read):
    with pytest.raises(InputError, match="no header"):
        read("".join(icharger(1, n).replace(";0;0;", ";9000;9000;") for n in range(40)))


def parquet(columns, **settings):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **settings)
    return file.getvalue()


@pytest.mark.parametrize(
    "time",
    [
        {"test_time_second": TIME_S.astype(int)},
        {"Time": pa.array((TIME_S * 1e9).astype(int), pa.duration("ns"))},
        {"Timestamp": pa.array((TIME_S * 1e9).astype(int) + 17 * 10**17 + 1, pa.timestamp("ns", "UTC"))},
    ],
)
def test_parquet_columns_of_every_usual_type(read, time):
    columns = time | {"voltage_volt": VOLTAGE_V.astype("f4"), "current_ampere": CURRENT_A, "tags": [[1]] * 40}
    columns |= {"Cell ID": ["A"] * 40, "Temperature (C)": [None, *TEMP_C[1:]]}
    assert_right(read(parquet(columns, compression="zstd", row_group_size=16), channel="A"))


@given(st.integers(0, 3752), st.integers(0, 255))
def test_a_damaged_parquet_file_is_read_or_refused(tmp_path_factory, at, byte):
    content = bytearray(next(CASES.glob("h-*")).read_bytes())
    content[at] = byte
    (path := tmp_path_factory.mktemp("damaged") / "test.parquet").write_bytes(content)
    try:
        rows = len(read_record(path).record.time_s)
    except InputError:
        rows = 0
    assert rows <= 217
