"""What `bms doctor` finds out about supplies and loads, on virtual time."""

import pytest

from bms.bench.runtime import VirtualRuntime
from bms.doctor import active, load, supply
from bms.doctor.checks import Bench
from bms.service.load_worker import WATCHDOGS_FILE, LoadWorker, proven_watchdogs
from drivers.emulators.instruments import SUPPLIES, emulated_load
from drivers.emulators.supply import SupplyQuirks
from drivers.emulators.wire import EmulatedPort
from tests.doctor.rig import Clinic

LOAD = "ASRL/dev/emulated-load::INSTR"


@pytest.mark.parametrize(("family", "delay_s"), [*((family, 0.01) for family in SUPPLIES), ("magna", 0.4), ("ea", 0.4)])
def test_every_supply_passes_the_active_tests(tmp_path, family, delay_s):
    options = {"supply_family": family, "supply_quirks": SupplyQuirks(reply_delay_s=delay_s)}
    clinic = Clinic(tmp_path, [active.CURRENT, active.INTERLOCK], cells=6, **options).run()
    assert clinic.session.passed, [check for check in clinic.session.checks if check.status != "ok"]
    reply = clinic.checks[supply.REPLY_TIME]
    assert int(reply.found.split()[0]) == pytest.approx(1000 * delay_s, abs=25)
    assert reply.status == ("warn" if delay_s == 0.4 else "ok")


def test_an_n5700_whose_rear_switch_is_not_set_fails_the_interlock_test(tmp_path):
    options = {"supply_family": "n5700", "supply_quirks": SupplyQuirks(interlock_armed=False)}
    clinic = Clinic(tmp_path, [active.INTERLOCK], cells=6, **options).run()
    assert clinic.named("fail") == [active.INTERLOCK] and clinic.is_off


@pytest.mark.parametrize("delay_s", [0.5, 1.0, 5.0])
def test_a_supply_that_is_too_slow_is_timed_and_not_called_silent(tmp_path, delay_s):
    clinic = Clinic(tmp_path, cells=6, supply_quirks=SupplyQuirks(reply_delay_s=delay_s)).run()
    assert clinic.named("fail") == [supply.REPLY_TIME]
    assert float(clinic.checks[supply.REPLY_TIME].found.split()[0]) == pytest.approx(delay_s, abs=0.05)


class LoadBench:
    """A load on 6 cells at 22 V. `closed` is the true state of its contactor."""

    def __init__(self, folder, family, contactor="absent", closed=True, **quirks):
        clinic = Clinic(folder, cells=6, sections={"load": {"resource": LOAD, "contactor": contactor}})
        self.config, self.settings = clinic.config, clinic.config.settings(clinic.world.scenario.cell)
        self.unit, self.runtime = emulated_load(family, 26, 2.6, quirks=SupplyQuirks(**quirks)), VirtualRuntime()
        self.charge_c, self._closed = 0.0, closed
        self.port = EmulatedPort(self.unit, self.runtime, self._advance)

    def _advance(self, now_s):
        self.charge_c += self.unit.advance(now_s, 22.0, 0.3, self._closed)

    def examine(self):
        bench = Bench(self.config, self.settings, self.runtime, None, None, self.port)
        checks = {check.name: check for check in load.check_load(bench)}
        assert bench.load_off and not self.unit.output_on
        return checks

    def why_unguarded(self):
        contactor, proven = self.config.load.contactor == "wired", proven_watchdogs(self.config.service.state_dir)
        worker = LoadWorker(self.port, self.runtime, self.settings, lambda *_: None, contactor=contactor, proven=proven)
        self.runtime.sleep(12)
        reading, findings = worker.take()
        assert reading and worker.close(5) and {finding.name for finding in findings} <= {"load-unguarded"}
        return "".join(finding.message for finding in findings)


def test_a_watchdog_allows_a_discharge_only_once_it_has_been_seen_to_fire_on_that_unit(tmp_path):
    bench = LoadBench(tmp_path, "ea")
    assert "bms doctor" in bench.why_unguarded()
    assert {check.status for check in bench.examine().values()} == {"ok"}
    assert abs(bench.charge_c) < 0.05 and not bench.why_unguarded()
    bench.unit.identity = bench.unit.identity.replace("0000000000", "0000000001")
    assert "bms doctor" in bench.why_unguarded()


def test_a_watchdog_that_stops_nothing_fails_and_loses_its_record(tmp_path):
    LoadBench(tmp_path, "ea").examine()
    bench = LoadBench(tmp_path, "ea", watchdog_stops=False)
    assert bench.examine()[load.GUARD].status == "fail" and "bms doctor" in bench.why_unguarded()


def test_a_damaged_record_proves_nothing(tmp_path):
    bench = LoadBench(tmp_path, "ea")
    bench.examine()
    (bench.config.service.state_dir / WATCHDOGS_FILE).write_text('{"identities": 1')
    assert bench.why_unguarded()


@pytest.mark.parametrize(
    ("family", "quirks"), [("itech", {}), ("ea", {"has_watchdog": False}), ("ea", {"watchdog_period_s": 600})]
)
def test_a_load_without_a_watchdog_needs_a_contactor(tmp_path, family, quirks):
    bench = LoadBench(tmp_path, family, **quirks)
    assert bench.examine()[load.GUARD].status == "warn" and bench.charge_c == 0
    assert "load.contactor" in LoadBench(tmp_path, family, **quirks).why_unguarded()
    bench = LoadBench(tmp_path, family, "wired", closed=False, **quirks)
    assert bench.examine()[load.GUARD].status == "ok" and not bench.why_unguarded()


def test_a_contactor_that_does_not_open_fails(tmp_path):
    check = LoadBench(tmp_path, "itech", "wired").examine()[load.GUARD]
    assert check.status == "fail" and "should be open" in check.found
