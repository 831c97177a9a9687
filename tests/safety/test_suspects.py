"""What a check has learned outlives `clear` and a restart, until the readings or an operator say otherwise."""

import numpy as np
import pytest

from bms.control.controller import Controller
from bms.control.history import History
from bms.errors import RefusedError
from tests.safety.desk import CELL, CELLS, Desk, Fixed, scan, values
from tests.safety.test_controller import charging, is_off
from tests.safety.test_plausibility import misread


def suspects(desk):
    return [(one.name, one.cell) for one in desk.controller.protection.scans.suspects.standing]


def restart(desk):
    old = desk.controller
    saved = old.protection.scans.history().for_restart().model_dump_json()
    desk.controller = Controller(old.settings, faults=old.faults, history=History.model_validate_json(saved))


def can_clear(desk):
    try:
        desk.send("clear")
    except RefusedError:
        return False
    return True


def run_until_latched(desk, scan_at, every_s=1.0):
    start_s = desk.time_s
    while not desk.faults:
        assert desk.time_s < start_s + 20_000
        desk.scan = scan_at(desk.time_s - start_s)
        desk.step(every_s=every_s)


def freeze_cell(desk):
    run_until_latched(desk, lambda s: misread(5, -0.002 * s, volts=3.75 + 0.002 * s))


def freeze_monitor(desk):
    desk.noise_v = 0.0
    desk.controller.charge.proposal = desk.controller.charge.proposal._replace(current_a=2.6)
    run_until_latched(desk, lambda s: scan({12: 3.75 + 0.001 * s}))


HISTORY_FAULTS = {
    "a reading that jumped": ("cell-jump", 5, lambda desk: run_until_latched(desk, lambda _: misread(5, -0.06))),
    "a still reading": ("frozen-cell", 5, freeze_cell),
    "a still monitor": ("frozen-cell", 1, freeze_monitor),
    "a loose wire": ("open-wire", 5, lambda desk: run_until_latched(desk, lambda _: scan({5: 3.65, 6: 3.85}))),
    "fast heat": ("fast-heating", 5, lambda desk: run_until_latched(desk, lambda s: scan(sensors={3: 25 + s / 5}))),
    "slow heat": (
        "internal-short",
        5,
        lambda desk: run_until_latched(desk, lambda s: scan(sensors={3: 25 + s / 50}), 10.0),
    ),
}


@pytest.mark.parametrize("kind", HISTORY_FAULTS)
@pytest.mark.parametrize("way_out", ["mend", "vouch"])
def test_a_fault_found_from_history_stands_until_it_is_mended_or_vouched_for(kind, way_out):
    name, cell, provoke = HISTORY_FAULTS[kind]
    desk = charging(Fixed(0.2))
    provoke(desk)
    assert suspects(desk) == [(name, cell)]
    for _ in range(2):
        desk.step(40, every_s=10.0)
        assert not can_clear(desk)
        restart(desk)
    if way_out == "mend":
        desk.scan, desk.noise_v = scan(volts=3.7506), 0.001
    else:
        desk.step()
        with pytest.raises(RefusedError, match="nothing stands against"):
            desk.send("vouch", cells=(12,))
        desk.send("vouch", cells=(cell,))
        assert [event["name"] for event in desk.controller.take_events() if event["event"] == "vouched"] == [name]
        desk.noise_v = 0.001
    desk.step(20, every_s=10.0)
    assert desk.faults == [name] and can_clear(desk)
    assert desk.start(Fixed(0.2)).step(5).current_a == 0.2


def test_a_frozen_reading_is_not_mended_by_its_cell_relaxing_back_to_it():
    desk = charging(Fixed(0.2))
    freeze_cell(desk)
    desk.scan = scan({5: desk.scan.cell_v[4]})
    desk.step(60)
    assert not can_clear(desk)


def test_a_change_of_pack_clears_nothing_about_a_channel_even_if_the_gain_cancels_its_error():
    desk = Desk(scan(volts=4.2))
    desk.step(10)
    run_until_latched(desk, lambda _: misread(5, -0.026, volts=4.2))
    for changed in (misread(5, -0.026, volts=3.8), misread(5, -0.026, volts=3.1, stack_error_v=(-0.026, 0.0))):
        desk.scan = changed
        desk.step(60)
        assert not can_clear(desk)


def test_a_glitch_leaves_nothing_behind():
    desk = charging(Fixed(0.2))
    for glitch in (misread(5, -0.06), misread(5, 0.2)):
        desk.scan = glitch
        desk.step()
        desk.scan = scan()
        desk.step(20)
    assert (desk.faults, suspects(desk)) == ([], [])


@pytest.mark.parametrize(("leak_a", "clears"), [(0.05, False), (0.025, False), (0.0, True)])
def test_a_drained_cell_is_watched_until_its_leak_would_have_shown(leak_a, clears):
    desk, soc = Desk(scan(volts=4.2)), values(CELLS, 1.0)

    def drain(leak_a):
        soc[4] -= leak_a * 30 / 3600 / 2.6
        return scan(volts=CELL.ocv_at(soc))

    run_until_latched(desk, lambda _: drain(0.05), 30.0)
    for minute in np.arange(0, 40, 0.5):
        desk.scan = drain(leak_a)
        desk.step(every_s=30.0)
        assert minute > 20 or not can_clear(desk)
    assert can_clear(desk) is clears


def test_a_cell_that_would_not_pre_charge_is_not_given_another_half_hour():
    desk = Desk(scan({4: 2.9})).start()
    run_until_latched(desk, lambda s: scan({4: 2.9, 1: 3.75 + s * 1e-6, 7: 3.75 + s * 1e-6}), 20.0)
    desk.step(5)
    assert desk.faults == ["precharge-timeout"] and not can_clear(desk)
    desk.scan = scan()
    desk.step(2)
    assert can_clear(desk)


@pytest.mark.parametrize("seed", range(10))
def test_a_pack_that_is_changed_while_idle_is_no_fault(seed):
    draw, desk = np.random.default_rng(seed), Desk()
    for _ in range(3):
        desk.step(45, every_s=30.0)
        if draw.random() < 0.5:
            desk.scan = scan(volts=0.0) if draw.random() < 0.5 else None
            desk.step(5)
        cell_v = draw.uniform(3.3, 4.05) + draw.normal(0, draw.choice([0.002, 0.05]), CELLS)
        gain_error_v = 0.004 * (cell_v.reshape(2, -1).sum(axis=1) - 22.5)
        desk.scan = scan(volts=cell_v, temp_c=draw.uniform(5, 35), stack_error_v=gain_error_v)
        desk.step(20)
    assert (desk.faults, suspects(desk)) == ([], []) and not is_off(desk.start().step())
