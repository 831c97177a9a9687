"""The way back for a cell that arrives over its cut-off."""

import pytest

from bms.control.readings import Finding
from bms.errors import RefusedError
from tests.safety.desk import Desk, over, scan
from tests.safety.test_controller import is_off

FULL = {"volts": 4.2}


def bleeding(cells=None):
    desk = Desk(scan(cells or {6: 4.26}, **FULL))
    desk.send("balance", cells=tuple(cells or (6,)))
    assert desk.step(3).bleed[5]
    return desk


def test_each_cell_is_bled_to_the_ceiling_with_everything_else_off_and_the_latch_stays():
    desk = bleeding({6: 4.35, 9: over(4.215)})
    for cells, bled in (
        ({6: 4.26, 9: 4.215}, [5]),
        ({6: over(4.215), 9: 4.22}, [5]),
        ({6: 4.215}, []),
        ({6: 4.22}, []),
    ):
        desk.scan = scan(cells, **FULL)
        demand = desk.step(2)
        assert (demand.bleed.nonzero()[0].tolist(), demand.armed, demand.output_on) == (bled, False, False)
    assert (desk.faults, desk.controller.manual_bleed) == (["overvoltage"], None)


@pytest.mark.parametrize(
    ("volts", "cells", "reported", "words"),
    [
        (over(4.35), (6,), (), "between 4.215 and 4.35 V"),
        (4.26, (5, 6), (), "cell 5 at 4.200 V"),
        (4.26, (), (), "name the cells"),
        (4.26, (6,), [Finding("open-wire", "a wire is open")], "latched"),
        (4.26, (6,), [Finding("chip-fault", "a monitor is unwell")], "unwell"),
        (4.26, (6,), [Finding("emergency-stop", "")], "latched"),
    ],
)
def test_what_is_refused(volts, cells, reported, words):
    desk = Desk(scan({6: volts}, **FULL))
    desk.step(reported=reported)
    with pytest.raises(RefusedError, match=words):
        desk.send("balance", cells=cells)
    assert is_off(desk.step())


@pytest.mark.parametrize(
    ("then", "reported"),
    [
        (scan({6: 4.26}, **FULL), [Finding("open-wire", "")]),
        (scan({6: 4.26}, **FULL), [Finding("disk-full", "")]),
        (scan({6: 4.26}, {1: 45.0}, **FULL), []),
        (scan({6: 4.26, 2: 4.25}, **FULL), []),
        (scan({6: 4.36}, **FULL), []),
        (None, []),
    ],
    ids=["a wire", "the disk", "heat", "another cell", "a rise", "no scans"],
)
def test_any_new_finding_ends_it_for_good(then, reported):
    desk = bleeding()
    desk.scan = then
    assert is_off(desk.step(2, reported=reported))
    desk.scan = scan({6: 4.26}, **FULL)
    assert is_off(desk.step(10)) and desk.faults[0] == "overvoltage"


@pytest.mark.parametrize("verb", ["stop", "auto", "estop"])
def test_so_does_an_operator(verb):
    desk = bleeding()
    assert is_off(desk.send(verb)) and is_off(desk.step(3))
