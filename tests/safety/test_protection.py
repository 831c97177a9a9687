import numpy as np
import pytest

from bms.control.faults import FAULTS, SCAN_FAILURES, Reaction
from bms.control.protection import Protection
from bms.control.readings import ChainReport, Finding, Reading
from bms.control.settings import Timing
from tests.safety.desk import CELLS, SENSORS, facts, names, scan, settings, supply

SETTINGS, GOOD = settings(), scan()
WARNINGS = {name for name, rule in FAULTS.items() if rule.reaction is Reaction.WARN}
PERSIST_S = {
    "cell-jump": 2,
    "frozen-cell": 1,
    "sum-mismatch": 2,
    "bleed-unconfirmed": 2,
    "pack-disconnected": 12,
    "load-disconnected": 12,
    "pack-mismatch": 5,
}


def check(protection, time_s, *reported, cells=GOOD):
    findings = tuple(Finding(name, name) for name in reported)
    return protection.check(Reading(time_s, cells, supply(time_s), findings), 0.0)


@pytest.mark.parametrize("name", sorted(set(FAULTS) - SCAN_FAILURES - WARNINGS))
def test_each_fault_is_confirmed_when_it_has_lasted(name):
    protection, persist_s = Protection(SETTINGS), PERSIST_S.get(name, 0)
    assert names(check(protection, 50.0, name).confirmed) == [name] * (persist_s == 0)
    if persist_s:
        assert not check(protection, 50.0 + persist_s - 0.101, name).confirmed
        assert names(check(protection, 50.0 + persist_s - 0.099, name).confirmed) == [name]


@pytest.mark.parametrize("name", sorted(WARNINGS))
def test_a_warning_stands_in_nobodys_way(name):
    assert check(Protection(SETTINGS), 0.0, name) == ((), (), (Finding(name, name),))


def test_what_the_monitors_report_is_judged():
    reading = Reading(0.0, GOOD, supply(0.0), chain=ChainReport(open_wires=(3,)))
    assert facts(Protection(SETTINGS).check(reading, 0.0).confirmed) == [("open-wire", 3, None, None)]


def test_a_pack_is_not_taken_to_have_warmed_in_the_moment_that_a_sleep_seems_to_take():
    for reported, found in (((), ["fast-heating"]), (("pc-sleep",), [])):
        protection, warm = Protection(SETTINGS), scan(sensors={1: 30.0})
        for second in range(5):
            check(protection, second)
        check(protection, 5.0, *reported, cells=warm)
        assert names(check(protection, 6.0, cells=warm).confirmed) == found


def test_a_finding_from_history_stands_once_it_has_lasted_and_not_before():
    protection, jumped = Protection(SETTINGS), GOOD._replace(cell_v=scan({3: 3.69}).cell_v)
    for second, cells in enumerate([GOOD, jumped, jumped, jumped]):
        assert not protection.scans.suspects.standing
        check(protection, second, cells=cells)
    assert "cell-jump" in names(check(protection, 4.0, cells=None).present)


def test_with_faster_scans_the_waits_are_shorter():
    fast = Protection(settings(timing=Timing(scan_s=0.25)))
    assert [bool(check(fast, step / 4, "sum-mismatch").confirmed) for step in range(3)] == [False, False, True]
    assert [bool(check(fast, step / 4, "scan-lost", cells=None).confirmed) for step in (3, 4)] == [False, True]


def test_a_scan_that_is_early_by_exactly_the_jitter_counts():
    protection = Protection(SETTINGS)
    check(protection, 0.0, "frozen-cell")
    assert check(protection, 0.9, "frozen-cell").confirmed


def test_a_good_scan_restarts_the_wait_and_a_failed_one_does_not():
    for between, confirmed in ((GOOD, False), (None, True)):
        protection = Protection(SETTINGS)
        assert names(check(protection, 0.0, "sum-mismatch").present) == ["sum-mismatch"]
        check(protection, 1.0, cells=between)
        assert bool(check(protection, 2.0, "sum-mismatch").confirmed) is confirmed


@pytest.mark.parametrize("name", sorted(SCAN_FAILURES))
@pytest.mark.parametrize(("age_s", "found"), [(1.499, False), (1.5, False), (1.501, True)])
def test_failed_scans_count_once_the_last_good_one_is_stale(name, age_s, found):
    protection = Protection(SETTINGS)
    check(protection, 8.0)
    verdict = check(protection, 8.0 + age_s, name, cells=None)
    assert (names(verdict.present), names(verdict.confirmed)) == ([name], [name] * found)


@pytest.mark.parametrize("effect", ["scan-late", "supply-stopped"])
def test_a_failed_scan_that_opens_the_interlock_is_named_first(effect):
    protection = Protection(SETTINGS)
    check(protection, 0.0)
    verdict = check(protection, 1.0, effect, "chain-errors", cells=None)
    assert names(verdict.confirmed) == ["chain-errors", effect]


def test_a_link_error_beside_a_good_scan_is_the_effect_of_a_stall_and_not_its_cause():
    assert names(check(Protection(SETTINGS), 0.0, "scan-late", "chain-errors").confirmed) == ["scan-late"]


def test_a_missing_scan_never_goes_unexplained():
    assert names(check(Protection(SETTINGS), 0.0, cells=None).confirmed) == ["bridge-silent"]
    assert names(check(Protection(SETTINGS), 0.0, "disk-full", cells=None).confirmed) == ["bridge-silent", "disk-full"]
    for cause in ("bridge-reboot", "chip-reset", "chain-mismatch"):
        assert names(check(Protection(SETTINGS), 0.0, cause, cells=None).confirmed) == [cause]


def test_causes_come_before_effects_and_our_own_figures_before_the_chips():
    verdict = check(Protection(SETTINGS), 0.0, "interlock-open", "overvoltage", "open-wire", cells=scan({4: 4.3}))
    assert names(verdict.confirmed) == ["open-wire", "overvoltage", "interlock-open"]
    assert facts(verdict.confirmed)[1] == ("overvoltage", 4, 4.3, 4.25)


def test_the_supply_and_the_plausibility_of_scans_are_checked():
    verdict = Protection(SETTINGS).check(Reading(0.0, scan(stack_error_v=(1.0, 0.0)), None), 0.0)
    assert names(verdict.present) == ["sum-mismatch", "supply-silent"]


def test_an_open_wire_explains_a_jump():
    assert names(check(Protection(SETTINGS), 0.0, "cell-jump", "open-wire").present) == ["open-wire"]


def test_a_loose_end_wire_is_named_first_and_the_overvoltage_still_stands():
    protection, full = Protection(SETTINGS), scan(volts=4.14)
    check(protection, 0.0, cells=full)
    verdict = check(protection, 1.0, cells=full._replace(cell_v=scan({CELLS: 4.34}, volts=4.14).cell_v))
    assert names(verdict.confirmed) == ["open-wire", "overvoltage"]


def test_monitors_that_do_not_follow_the_current_are_frozen():
    protection = Protection(SETTINGS)
    verdicts = [
        protection.check(Reading(float(second), GOOD, supply(second, current_a)), current_a)
        for second, current_a in enumerate([0.0, 0.0, 1.0, 1.0])
    ]
    assert [names(verdict.confirmed) for verdict in verdicts] == [[], [], [], ["frozen-cell"]]


def test_missing_current_stands_in_nobodys_way_until_it_has_lasted():
    protection = Protection(SETTINGS)
    assert not check(protection, 0.0, "pack-disconnected").present
    assert names(check(protection, 12.0, "pack-disconnected").present) == ["pack-disconnected"]


@pytest.mark.parametrize("cell_noise_v", [0.0001, 0.002])
def test_noisy_sensors_raise_nothing(cell_noise_v):
    """Cells read so quietly that they often stand still, or four times as noisily as assumed. The rest is noisy too."""
    protection, draw = Protection(SETTINGS), np.random.default_rng(1).normal
    for second in range(3000):
        true = scan(volts=3.6 + second * 1e-4, temp_c=25 + second * 0.004)
        noisy = true._replace(
            cell_v=((true.cell_v + draw(0, cell_noise_v, CELLS)) / 0.00061).round() * 0.00061,
            device_v=true.device_v * 1.004 + draw(0, 0.007, 2),
            temp_c=true.temp_c + draw(0, 0.2, SENSORS),
        )
        assert not check(protection, float(second), cells=noisy).present
