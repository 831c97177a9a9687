import numpy as np
import pytest
from pytest import approx

from bms.control.history import History
from bms.control.plausibility import Plausibility, lone_jumps_v, opposite_jump
from bms.control.readings import Scan
from tests.safety.desk import CELLS, facts, names, over, scan, settings, under, values

SETTINGS = settings()


def findings(*scans, every_s=1.0):
    """What each scan in turn gives."""
    plausibility = Plausibility(SETTINGS)
    return [plausibility.check(100 + index * every_s, one) for index, one in enumerate(scans)]


def misread(cell, error_v, **others):
    """One cell's reading is out, and its monitor's total is right."""
    true = scan(**others)
    return true._replace(cell_v=true.cell_v + values(CELLS, 0.0, {cell: error_v}))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("size_v", "found"), [(under(0.05), False), (0.05, False), (over(0.05), True)])
@pytest.mark.parametrize("cell", [1, 6, CELLS - 1])
def test_an_opposite_jump_is_as_large_as_its_smaller_half(cell, size_v, found, sign):
    for pair in ((size_v, -1.0), (1.0, -size_v), (size_v, -size_v)):
        after_v = sign * values(CELLS, 0.0, dict(enumerate(pair, cell)))
        assert opposite_jump(np.zeros(CELLS), after_v) == (cell if found else None)


def test_a_step_of_current_moves_all_cells_one_way():
    assert findings(scan(), scan({3: 3.95, 4: 3.8}, volts=3.85), scan()) == [[], [], []]


def test_an_open_wire_is_named_by_the_cell_below_it():
    before = scan({3: 3.875})
    assert facts(findings(before, scan({3: 3.625, 4: 3.875}))[1]) == [("open-wire", 3, 0.25, 0.05)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("stack_error_v", "found"), [(under(0.35), False), (0.35, False), (over(0.35), True)])
def test_the_sum_of_the_cells_is_held_to_the_stack(stack_error_v, found, sign):
    (got,) = findings(scan(volts=0.0, stack_error_v=(0.1, sign * stack_error_v)))
    assert facts(got) == [("sum-mismatch", 7, stack_error_v, 0.35)] * found


def test_monitors_of_different_sizes_each_add_up_their_own_cells():
    uneven = Plausibility(settings(device_cells=(3, 4, 5)))
    cell_v = np.full(CELLS, 4.0)
    assert uneven.check(0.0, Scan(cell_v, np.array([12.0, 16.0, 20.0]), np.zeros(6))) == []
    assert uneven.check(1.0, Scan(cell_v, np.array([12.0, 16.0, 21.0]), np.zeros(6)))[0].cell == 8


def test_a_lone_jump_is_the_lesser_of_a_cells_own_and_its_difference_from_the_rest():
    after_v = values(CELLS, 0.25, {1: 1.0, 2: 0.0, 3: -0.5})
    assert lone_jumps_v(np.ones(CELLS), 1 + after_v).tolist() == [0.75, 0.0, -0.5] + [0.0] * 9


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("error_v", "found"), [(0.0249, False), (0.0251, True)])
def test_a_reading_that_jumps_while_its_stack_does_not(error_v, found, sign):
    usual = {"stack_error_v": (0.1, -0.15)}
    got = findings(scan(**usual), misread(8, sign * error_v, **usual))[1]
    assert facts(got) == [("cell-jump", 8, approx(error_v), 0.025)] * found


def test_a_jump_needs_both_the_cell_and_the_stack():
    real, noisy_stack = scan({8: 3.85}), scan(stack_error_v=(0.0, 0.04))
    wrong_way, half_denied = scan({8: 3.85}, stack_error_v=(0.0, 0.04)), scan({8: 3.85}, stack_error_v=(0.04, -0.02))
    for second in (real, noisy_stack, wrong_way, half_denied):
        assert findings(scan(), second) == [[], []]


@pytest.mark.parametrize("step_v", [0.02, 0.044, 0.046, 0.07])
def test_a_step_of_current_does_not_hide_a_jump(step_v):
    got = findings(scan(), misread(8, -0.045, volts=3.75 + step_v))[1]
    assert facts(got) == [("cell-jump", 8, approx(0.045 - 0.004 * 6 * step_v), 0.025)]


def test_a_jump_that_a_step_cancels_exactly_is_frozen_until_it_moves():
    got = findings(scan(), *(misread(12, -0.125, volts=volts) for volts in (3.875, 3.876)))
    assert [facts(one) for one in got[1:]] == [
        [("frozen-cell", 12, approx(0.122), 0.02)],
        [("cell-jump", 12, approx(0.122, abs=0.0001), 0.025)],
    ]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("error_v", "large"), [(0.0999, False), (0.1001, True)])
@pytest.mark.parametrize("cell", [1, 2, 6, 7, CELLS - 1, CELLS])
def test_a_large_jump_at_an_end_is_a_wire_at_first_and_a_jump_if_it_lasts(cell, error_v, large, sign):
    wrong, jump = misread(cell, sign * error_v), ("cell-jump", cell, approx(error_v), 0.025)
    first = ("open-wire", cell, approx(error_v), 0.1) if large and cell in (1, CELLS) else jump
    assert [facts(one) for one in findings(scan(), wrong, wrong)[1:]] == [[first], [jump]]


def test_an_end_cell_that_really_jumps_is_no_wire():
    assert findings(scan(volts=4.1), scan({CELLS: 4.3}, volts=4.1)) == [[], []]


@pytest.mark.parametrize(("left_v", "found"), [(0.0099, False), (0.0101, True)])
def test_a_jump_is_over_once_the_reading_is_two_thirds_back(left_v, found):
    jumped = [misread(2, 0.03)] * 9
    assert names(findings(scan(), *jumped, misread(2, left_v))[-1]) == ["cell-jump"] * found


def test_of_two_jumps_on_a_monitor_the_larger_is_named():
    both = scan()._replace(cell_v=scan({2: 3.72, 5: 3.69}).cell_v)
    assert [one.cell for one in findings(scan(), both)[1]] == [5]


def test_the_stacks_gain_error_is_no_denial():
    """The whole monitor steps by 3 V, so 12 mV of what its stack denies may be its gain."""
    for denied_v, found in ((0.036, False), (0.038, True)):
        stepped = scan({2: 4.1 - 0.04}, volts=4.1, stack_error_v=(denied_v, 0.0))
        assert bool(findings(scan(volts=3.6), stepped)[1]) is found


def test_one_corrupt_reading_of_the_stack_is_no_frozen_cell():
    assert not any(findings(*[scan()] * 5, scan(stack_error_v=(0.3, 0.0)), *[scan()] * 5))


def lagging(hidden_v):
    """Cell 9 stands still, and the rest of its monitor moves by a hair."""
    return [
        misread(9, -hidden_v, volts=3.75 + hidden_v + 1e-9 * step, cells={9: 3.75 + hidden_v}) for step in range(40)
    ]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("hidden_v", "found"), [(0.0199, False), (0.0201, True)])
def test_a_still_reading_may_hide_twenty_millivolts(hidden_v, found, sign):
    got = [one for each in findings(*lagging(0.0), *lagging(sign * hidden_v)) for one in each]
    assert facts(got[:1]) == [("frozen-cell", 9, approx(0.02, abs=0.0001), 0.02)] * found


@pytest.mark.parametrize("restart", [False, True])
def test_what_a_still_reading_hides_adds_up_over_starts_and_restarts(restart):
    history, found = History(), []
    for hidden_v in (0.0, 0.008, 0.016, 0.024):
        check = Plausibility(SETTINGS, history=history.for_restart() if restart else history)
        scans = [*lagging(max(hidden_v - 0.008, 0.0)), *lagging(hidden_v)]
        found.append(any(check.check(0.0, one) for one in scans))
        history = check.history()
    assert found == [False, False, False, True]


def test_a_frozen_cell_is_found_while_the_pack_charges():
    true_v = 3.75 + 0.001 * np.arange(40)
    got = findings(*[misread(9, min(3.76 - volts, 0.0), volts=volts, stack_error_v=(0.1, 0.1)) for volts in true_v])
    first = next(index for index, one in enumerate(got) if one)
    assert first in (33, 34) and facts(got[first]) == [("frozen-cell", 9, approx(0.0205, abs=0.001), 0.02)]
