"""One test, written as many makers, spreadsheets and people write it."""

import contextlib
import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bms.errors import InputError
from tests.cycler.made import NET_AH, TEMP_C, assert_right, table

LAYOUTS = {
    "gamry": (
        "EXPLAIN\nTAG\tPWR800\nISTEP1\tQUANT\t1.0E+000\tStep 1 Current (A)\nCURVE\tTABLE\t40\n"
        "\tPt\tT\tVf\tIm\tVu\tSig\tAch\tIERange\tOver\tTemp\n\t#\ts\tV vs. Ref.\tA\tV\tV\tV\t#\tbits\tdeg C",
        "\t{n}\t{t}\t{v:.5E}\t{a:.5E}\t0.0E+000\t5.0E-005\t1.8E-003\t20\t...........\t{c}",
    ),
    "pec": (
        "Test:,1\nStart Time:,01/08/2026 17:40:39\nTest,Cell,Step,Total Time (Seconds),Load On Time (Seconds),"
        "Real Time,Voltage (mV),Current (mA),Open Circuit Voltage 1 (mV),Temp (°C),",
        "7,1,{step},{t},0,{date:%m/%d/%Y %H:%M:%S},{mv},{ma},,{c},",
    ),
    "pec hours": ("Total Time (Hours in hh:mm:ss.xxx),Voltage (V),Current (A)", "{hms}.000,{v},{a}"),
    "landt": ("Record,TestTime/Sec,StepTime/Sec,Current/mA,Voltage/V", "{n},{t},{step_s},{ma},{v}"),
    "landt days": ("记录,测试时间,电流/mA,电压/V,状态", "{n},{days}-{day},{ma},{v},{mode}"),
    "chroma": ("工步,日期時間,工步執行時間(秒),電壓(V),電流(A),Aux T1", "{step},{date},{step_s},{v},{a},{c}"),
    "maccor days": ("Rec#\tTestTime\tAmps\tVolts\tState", "{n}\t  {days}d {day}.00\t{abs}\t{v}\t{mode}"),
    "maccor minutes": ("Rec\tTestTime\tCurrent\tVoltage\tMd\tDPT Time", "{n}\t{min}\t{abs}\t{v}\t{mode}\t{date:%x %r}"),
    "arbin days": ("Test Time,Current (A),Voltage (V)", "{days}.{day}.000,{a},{v}"),
    "neware step time": (
        "Record Index,Status,Step,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time",
        "{n},{word},{step},{ma},{v},{step_hms}.000,{date}",
    ),
    "step time called time": ("Step,Time (s),Voltage (V),Current (A)", "{step},{step_s},{v},{a}"),
    "averaged": ("time/s\tcontrol/V\t<Ewe>/V\t<I>/mA\tEce/V", "{t}\t1\t{v}\t{ma}\t0.1"),
    "twice": ("time/s,time/h,Ewe/V,<Ewe>/V,I/mA", "{t},{h},{v},0,{ma}"),
    "german": ("Zeit;Programmdauer;Schrittdauer;Spannung;Strom\n;[s];[s];[V];[A]", "{date};{t};{step_s};{v};{a}"),
    "set points": ("t [h];Set Voltage [V];Set Current [A];U [V];I [A]", "{h};4.2;9;{v};{a}"),
    "units under names": ("Time,Voltage,Current\nms,mV,mA", "{ms},{mv},{ma}"),
    "units as names": ("My test\nsec,mV,mA", "{t},{mv},{ma}"),
    "run together": ("TimeMin,VoltagemV,CurrentmA", "{min},{mv},{ma}"),
    "rows in quotes": ('"Time (s),Voltage (V),Current (A)"', '"{t},{v},{a}"'),
    "fields in quotes": ('"Time\n(s)","Note","Voltage, V","Current, A"', '"{t}","a, ""b""\nc","{v}","{a}"'),
    "thousands": ("Time (s),Voltage (mV),Current (mA)", '"{t:,}","{mv:,}","{ma:,}"'),
    "spaces": ("# time (s)  voltage (V)  current (A)", "  {t}   {v}  {a}"),
    "iso dates": ("timestamp,voltage_v,current_a", "{date:%Y-%m-%dT%H:%M:%S}+01:00,{v},{a}"),
    "day first": ("Time,Voltage (V),Current (A)", "{date:%d/%m/%Y %H:%M:%S},{v},{a}"),
    "month first": ("Time,Voltage (V),Current (A)", "{date:%m/%d/%Y %I:%M:%S %p},{v},{a}"),
    "month names": ("Date,Voltage (V),Current (A)", "{date:%d-%b-%y %H:%M:%S},{v},{a}"),
    "date beside time": ("Date,Time,Voltage (V),Current (A)", "{date:%d.%m.%Y},{date:%H:%M:%S},{v},{a}"),
    "unix milliseconds": ("timestamp,Voltage (V),Current (A)", "{unix:.0f}000,{v},{a}"),
    "spreadsheet days": ("Date Time,Voltage (V),Current (A)", "{serial},{v},{a}"),
    "minutes and seconds": ("Time (mm:ss),Voltage (V),Current (A)", "{pair},{v},{a}"),
    "unsigned with counters": (
        "Time (s),Voltage (V),Current (A),Charge Capacity (Ah),Discharge Capacity (Ah)",
        "{t},{v},{abs},{in_ah},{out_ah}",
    ),
    "discharge positive with a mode": ("Time (s),Voltage (V),Current (A),Mode", "{t},{v},{neg},{word}"),
    "maccor colons": ("Rec#,Test Time,Current (A),Voltage (V),MD,DPT", "{n},:{days}:{day},{neg},{v},{mode},"),
    "maccor dpt": ("Step,Test Time,Current (A),Voltage (V),MD,DPT", "{step},{min},{abs},{v},{mode},{date}"),
    "digatron hashes": ("Program Duration#s,Step Duration#s,Voltage#V,Current#A", "{t},{step_s},{v},{a}"),
    "biologic impedance": ("|Ewe|/V\t|I|/A\ttime/s\t<Ewe>/V\t<I>/mA", "0.01\t0.1\t{t}\t{v}\t{ma}"),
    "basytec two times": ("~Time[h]\tDate\tTime\tU[V]\tI[A]", "{h}\t{date:%d.%m.%Y}\t{date:%X}\t{v}\t{a}"),
    "basytec spaces": ("~Time[h] DateTime Command U[V] I[A]", "{h} {date:%d.%m.%Y %X} {word} {v} {a}"),
    "bitrode formulas": ('"Total Time, (h:m:s)","Current, A","Voltage, V"', '="{hms}.0",{a},{v}'),
    "autolab": ("Potential applied (V);Time (s);WE(1).Current (A);WE(1).Potential (V)", "4;{t};{a};{v}"),
    "squidstat": ("Elapsed Time (s),Working Electrode (V),Current (A),Counter Electrode (V)", "{t},{v},{a},0.1"),
    "arduino": ("millis,busVoltage_V,shuntVoltage_mV,current_mA", "{ms},{v},{a},{ma}"),
    "japanese": ("時間(s),電圧(V),電流(A)", "{t},{v},{a}"),
    "korean": ("시간(s),전압(V),전류(A)", "{t},{v},{a}"),
    "two currents": ("t/s,U/V,Discharge Current (A),Charge Current (A)", "{t},{v},{out_a},{in_a}"),
    "spelt durations": ("Time,U/V,I/A", "1d 2h 0m {t:.0f}s,{v},{a}"),
    "matlab days": ("Datenum,U/V,I/A", "{datenum},{v},{a}"),
    "time that restarts with the mode": ("Time (s),U/V,I/A,Mode", "{step_s},{v},{a},{mode}"),
    "units over names": ("s,V,mA\nTime,Voltage,Current", "{t},{v},{ma}"),
    "one unit under its name": ("Time (s),Voltage (V),Current\n,,mA", "{t},{v},{ma}"),
    "fixed widths": ("Test Time (s)   Cell Voltage (V)   Current (A)", "{t:13}   {v:16}   {a:11}"),
    "labels lined up with tabs": ("t/s\t\tU/V\tI/A\tP/W", "{t}\t{v}\t{a}\t0"),
    "cells only": ("Time (s),Current (A),Cell 1 (V),Cell 2 (V),Charge Voltage (V)", "{t},{a},{v},{v},9"),
}
CLEAN = table("Time (s),Voltage (V),Current (A),Temperature (°C)", "{t},{v},{a},{c}")
SAVED = {
    "utf-8-sig": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "cp437": lambda text: text.encode("cp437"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "plain": str.encode,
}
fixture_ok = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_read_without_flags_or_warnings(read, name):
    imported = read(table(*LAYOUTS[name]))
    assert_right(imported)
    assert imported.warnings == ()


def test_nested_rows_with_only_a_step_time_and_a_clock(read):
    header = "Cycle ID,Cap(mAh)\n,Step ID,Step Name\n,,Record ID,Time(h:min:s.ms),Voltage(V),Current(mA),Realtime"
    imported = read(table(header, ",9,Rest,0:10:00,1.0,2.0,x\n,,{n},{step_hms}:000,{v},{ma},{date}"))
    assert_right(imported)
    assert "restarts at each step" in imported.choices["time"]


@pytest.mark.parametrize(
    ("name", "encoding"), [("landt days", "gbk"), ("chroma", "big5"), ("japanese", "cp932"), ("korean", "cp949")]
)
def test_east_asian_code_pages(read, name, encoding):
    imported = read(table(*LAYOUTS[name]).encode(encoding))
    assert_right(imported)
    assert imported.warnings == ()


@fixture_ok
@given(
    saved=st.sampled_from(sorted(SAVED)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    title=st.sampled_from(["", "Cell 7, time and voltage\n\n", "sep=;\n", '"open quote\n']),
    field=st.sampled_from(["{}", " {} ", '"{}"']),
    order=st.permutations(range(4)),
    trailing=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_record(read, saved, marks, newline, case, title, field, order, trailing):
    delimiter, decimal = marks
    rows = ([field.format(line.split(",")[at].replace(".", decimal)) for at in order] for line in CLEAN.splitlines())
    text = "".join(delimiter.join(row) + delimiter * trailing + "\n" for row in rows)
    imported = read(SAVED[saved](case(title + text).replace("\n", newline)))
    assert_right(imported)
    np.testing.assert_allclose(imported.record.temp_c, TEMP_C)
    assert imported.warnings == ()


@fixture_ok
@given(st.integers(150, len(CLEAN)))
def test_a_file_cut_anywhere_gives_no_wrong_row(read, length):
    imported = read(CLEAN[:length])
    assert_right(imported, slice(len(imported.record.time_s)))
    assert len(imported.record.time_s) >= CLEAN[:length].count("\n") - 1


@settings(fixture_ok, max_examples=200)
@given(
    st.sampled_from(sorted(LAYOUTS)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 60), st.text('\n,;\t" :-.09e/(\0é', max_size=4)), max_size=4),
)
def test_damage_gives_a_sound_record_or_a_message(read, name, edits):
    text = table(*LAYOUTS[name])
    for share, length, new in edits:
        at = int(share**2 * len(text))
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        record = read(text).record
        assert (np.diff(record.time_s) >= 0).all()
        for column in list(vars(record).values())[1:]:
            assert column is None or (len(column) == len(record.time_s) and np.isfinite(column).all())


@pytest.mark.parametrize("negative", ["(2.25)", "2.25-", "−2.25", "－２．２５"])  # noqa: RUF001
def test_other_spellings_of_a_negative_number(read, negative):
    assert_right(read(table().replace("-2.25", negative)))


@pytest.mark.parametrize(("delimiter", "amps"), [(";", "1.500"), ("\t", "1,50")])
def test_the_decimal_mark_may_first_appear_late(read, delimiter, amps):
    rows = "".join(f"{t};3700;0\n" for t in range(900)) + f"900;3760;{amps}\n"
    assert read(("t/s;U/mV;I/A\n" + rows).replace(";", delimiter)).record.current_a[-1] == 1.5


@pytest.mark.parametrize(("label", "value"), [("Temp (°F)", "f"), ("T [K]", "k"), ("Cell Temp/℃", "c")])
def test_temperature_units_and_an_unplugged_channel(read, label, value):
    record = read(table(f"t/s,U/V,I/A,Aux T1,{label},Chamber (C)", f"{{t}},{{v}},{{a}},0,{{{value}}},0")).record
    np.testing.assert_allclose(record.temp_c, TEMP_C)
    assert not record.ambient_c.any()


@pytest.mark.parametrize(
    ("labels", "values"), [("Ah", "{ah}"), ("Capacity (Ah)", "{step_ah}"), ("Chg Cap,DChg Cap", "{in_ah},{out_ah}")]
)
def test_counters_become_net_charge(read, labels, values):
    record = read(table(f"t/s,U/V,I/A,{labels}", "{t},{v},{a}," + values)).record
    np.testing.assert_allclose(record.net_ah, NET_AH, atol=1e-9)


def test_a_counter_that_disagrees_is_not_used(read):
    imported = read(table("t/s,U/V,I/A,Ah", "{t},{v},{a},{min}"))
    assert imported.record.net_ah is None
    assert "'Ah' does not agree" in imported.warnings[0]
