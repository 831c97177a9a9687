"""Workbooks, MATLAB files and the size limits."""

import datetime as dt
import gzip
import importlib.util
import io

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import savemat

from bms.cycler import sources
from bms.errors import InputError, RefusedError
from tests.cycler.made import CURRENT_A, TIME_S, VOLTAGE_V, assert_right, table

HEADER = ["Test_Time(s)", "Voltage(V)", "Current(A)"]
ROWS = np.column_stack([TIME_S, VOLTAGE_V, CURRENT_A]).tolist()


def workbook(stray=None, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if stray:
            sheet[stray] = "note"
    book.save(file := io.BytesIO())
    return file.getvalue()


def matlab(variables):
    savemat(file := io.BytesIO(), variables, do_compression=True)
    return file.getvalue()


def test_a_test_spread_over_sheets_is_joined_without_its_summary(read):
    summary = [["Cycle", *HEADER], [1, 1200, 3.6, 0]]
    second = [[], [], HEADER, *ROWS[25:], [1230, "#N/A", 0]]
    imported = read(workbook(Info=[["report"]], One=[HEADER, *ROWS[:25]], Two=second, Statistics=summary))
    assert_right(imported)
    assert imported.warnings[0].startswith("'Two' row 19: left out")
    assert "'Statistics'" in imported.warnings[1]


def test_two_cells_in_one_workbook_need_a_choice(read):
    book = workbook(A=[HEADER, *ROWS[:30]], B=[HEADER, *ROWS])
    with pytest.raises(InputError, match="--sheet"):
        read(book)
    assert_right(read(book, sheet="b"))
    with pytest.raises(InputError, match="'A', 'B'"):
        read(book, sheet="C")


@pytest.mark.parametrize("start", [dt.timedelta(seconds=86000), dt.datetime(2024, 3, 4, 23, 50)])
def test_time_cells_across_a_day(read, start):
    rows = [[start + dt.timedelta(seconds=t), v, a] for t, v, a in ROWS]
    assert_right(read(workbook(Data=[["Time", *HEADER[1:]], *rows])))


def test_matlab_vectors_alone_or_in_a_struct(read):
    vectors = {"time_s": TIME_S, "voltage_v": VOLTAGE_V, "current_a": CURRENT_A, "note": "cell 7"}
    assert_right(read(matlab(vectors)))
    assert_right(read(matlab({"test": vectors})))


def test_matlab_structs_within_structs_and_matrices(read):
    vectors = {"time_s": TIME_S, "voltage_v": VOLTAGE_V, "current_a": CURRENT_A}
    cycles = np.array([({**vectors, "voltage_v": VOLTAGE_V - 1},), (vectors,)], dtype=[("data", object)])
    content = matlab({"cell": {"cycle": cycles}})
    with pytest.raises(InputError, match="--sheet"):
        read(content)
    assert_right(read(content, sheet="cell.cycle(2).data"))
    assert_right(read(matlab({"log": np.array(ROWS)}), time_column="1", voltage_column="2", current_column="3"))


def test_sheets_out_of_order_and_one_without_a_header(read):
    assert_right(read(workbook(Two=[HEADER, *ROWS[25:]], One=[HEADER, *ROWS[:25]])))
    assert "'Two', which have no header" in read(workbook(One=[HEADER, *ROWS[:25]], Two=ROWS[25:])).warnings[0]


def test_sheets_with_step_times_are_joined_only_by_a_clock(read):
    lines = table("Step,Step Time (s),U/V,I/A,Date", "{step},{step_s},{v},{a},{date}").splitlines()
    header, *rows = ([line] for line in lines)
    assert_right(read(workbook(One=[header, *rows[:20]], Two=[header, *rows[20:]])))
    undated = [line.split(",")[:4] for line in lines]
    with pytest.raises(InputError, match="--sheet"):
        read(workbook(A=undated, B=undated))


def test_a_missing_extra_names_the_install_line_and_text_needs_none(read, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for content in (workbook(Data=[HEADER, *ROWS]), matlab({"time": TIME_S})):
        with pytest.raises(RefusedError, match=r"pip install .*lab"):
            read(content)
    assert_right(read(table()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"0" * 200_000),
        lambda: matlab({"time": np.zeros(25_000)}),
        lambda: workbook(Data=[[0] * 20] * 300),
    ],
)
def test_the_limit_holds_for_the_unpacked_size(read, monkeypatch, make):
    monkeypatch.setattr("bms.cycler.rows.MAX_BYTES", 100_000)
    content = make()
    assert len(content) < 100_000
    with pytest.raises(InputError, match="limit of 100,000 bytes"):
        read(content)


def test_limits_on_rows_lines_and_sheet_area(read):
    with pytest.raises(InputError, match="limit of 5,000,000 rows"):
        read(gzip.compress(b"\n" * 5_000_001))
    with pytest.raises(InputError, match="line 42 is over the limit"):
        read(table() + "0" * sources.MAX_LINE_CHARS)
    with pytest.raises(InputError, match="2,000 by 16,384"):
        read(workbook(stray="XFD2000", Data=[HEADER, *ROWS]))
