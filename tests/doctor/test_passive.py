import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest

from bms.control.faults import FAULTS, Reaction
from bms.doctor import advice, ports
from bms.doctor.session import PASSIVE
from bms.files.stored import save_json
from bms.service.saved_state import STATE_FILE, SavedFault, SavedState
from drivers.emulators.chain import ChainQuirks
from drivers.emulators.supply import SupplyEmulator, SupplyQuirks
from firmware_bridge import protocol
from firmware_bridge.messages import Trip
from firmware_bridge.serial_port import SerialPort
from tests.doctor.rig import EVERYTHING, Clinic


def assert_fails(clinic, step, found, advised):
    """One failure, with the right advice, after which nothing is switched on or even offered."""
    clinic.run()
    check = clinic.checks[step]
    assert clinic.named("fail") == [step]
    assert found in check.found
    assert advised in " ".join(check.advice)
    assert not clinic.session.passed
    assert (clinic.plans, clinic.bled, clinic.peak_a) == ([], [], 0)
    assert set(EVERYTHING) <= set(clinic.named("skip"))


@pytest.mark.parametrize("cells", [6, 24, 31, 168])
def test_a_sound_bench_passes_with_nothing_switched_on(tmp_path, cells):
    clinic = Clinic(tmp_path, cells=cells, pack="matched").run()
    assert clinic.named("ok") == list(PASSIVE)
    assert clinic.session.passed
    assert (clinic.plans, clinic.bled, clinic.peak_a) == ([], [], 0)
    assert clinic.session.bench.cell_v == pytest.approx(clinic.world.cell_v(), abs=0.006)
    assert clinic.session.bench.temp_c == pytest.approx([25] * len(clinic.config.sensor_cells()), abs=1)


@pytest.mark.parametrize(
    ("fault", "step", "found", "advised"),
    [
        ("open-wire:7", "Sense wires", "cell 7", "pin is not seated"),
        ("zero-cell:14", "Cells", "cell 14 reads 0.000 V", "chain.inputs"),
        ("overvoltage:3", "Cells", "cell 3 reads 4.2", "meter"),
        ("thermistor-open:9", "Thermistors", "sensor 5 (cells 9, 10) is an open", "unplugged"),
        ("thermistor-short:1", "Thermistors", "sensor 1 (cells 1, 2) is a short", "leads touch"),
        ("overtemperature:1", "Thermistors", "the cut-off is 45", "disconnect the pack"),
        ("chain-break:14", "Chain", "above device 1", "cable"),
        ("bit-storm", "Chain", "corrupt", "clock_khz"),
        ("scan-lost", "Chain", "does not scan", "replace"),
        ("bridge-silent", "Bridge firmware", "no valid answer", "Flash"),
        ("bridge-unplugged", "Bridge port", "unplugged", "bridge.port"),
        ("supply-silent", "Supply identity", "*IDN?", "19200"),
        ("supply-trip", "Supply output", "overtemperature", "CLEAR"),
    ],
)
def test_each_fault_is_named_with_its_fix(tmp_path, fault, step, found, advised):
    assert_fails(Clinic(tmp_path, EVERYTHING).inject(fault), step, found, advised)


@pytest.mark.parametrize(("real", "configured", "found"), [(24, 36, "chain has 2"), (36, 24, "more than 2")])
def test_a_wrong_chain_count(tmp_path, real, configured, found):
    sections = {"pack": {"cells": configured}, "thermistors": {"cells": None, "chip": []}}
    clinic = Clinic(tmp_path, EVERYTHING, cells=real, pack="matched", sections=sections)
    assert_fails(clinic, "Chain", found, "pack.cells")
    assert clinic.checks["Thermistors"].status == "ok"


def test_cells_that_the_configuration_leaves_out(tmp_path):
    clinic = Clinic(tmp_path, EVERYTHING, sections={"pack": {"cells": 22}})
    assert_fails(clinic, "Cells", "from the sum of its cells", "pack.cells")


@pytest.mark.parametrize(
    ("supply", "step", "found", "advised"),
    [
        (SupplyEmulator("SL100-15"), "Supply rating", "reaches 23 cells", "larger supply"),
        (SupplyEmulator(quirks=SupplyQuirks(identity="Acme,PS1,0,1")), "Supply identity", "Acme", "supply.resource"),
    ],
)
def test_an_unsuitable_supply(tmp_path, supply, step, found, advised):
    clinic = Clinic(tmp_path, EVERYTHING)
    clinic.world.supply = supply
    assert_fails(clinic, step, found, advised)


def test_a_supply_that_stays_on_its_knobs(tmp_path):
    clinic = Clinic(tmp_path, EVERYTHING)
    receive = clinic.world.supply.receive
    clinic.world.supply.receive = lambda data, now_s: [] if b"SETPT 3" in data else receive(data, now_s)
    assert_fails(clinic, "Set-point source", "reads back 0", "knobs")


def test_firmware_of_another_protocol(tmp_path):
    clinic = Clinic(tmp_path, EVERYTHING)
    transmit = clinic.world.bridge._transmit

    def from_a_later_release(frame):
        (message,) = protocol.FrameReader(protocol.REPLY_HEADER.size, protocol.MAX_REPLY_FRAME).feed(frame)
        return transmit(protocol.encode_frame(message[: protocol.REPLY_HEADER.size] + bytes([9, 9, 0, 0])))

    clinic.world.bridge._transmit = from_a_later_release
    assert_fails(clinic, "Bridge firmware", "protocol 9", "another release")


@pytest.mark.parametrize(("level", "found", "advised"), [(False, "does not reach", "open"), (True, "low", "shorted")])
def test_a_fault_wire_that_is_stuck(tmp_path, level, found, advised):
    clinic = Clinic(tmp_path, EVERYTHING)
    clinic.world.chain.fault_asserted = lambda _: level
    assert_fails(clinic, "FAULT line", found, advised)


def test_the_provoked_fault_is_gone_afterwards(tmp_path):
    world = Clinic(tmp_path).run().world
    assert not world.chain.fault_asserted(world.now_s)


def test_a_latched_fault_blocks_the_active_tests(tmp_path):
    fault = SavedFault(name="emergency-stop", message="an operator sent an emergency stop")
    save_json(tmp_path / "state" / STATE_FILE, SavedState(pack="simulated", faults=(fault,)))
    assert_fails(Clinic(tmp_path, EVERYTHING), "Latched faults", "emergency-stop", "bms ctl clear")


def test_a_damaged_state_is_reported_and_left_alone(tmp_path):
    (tmp_path / "state").mkdir()
    (path := tmp_path / "state" / STATE_FILE).write_text("{")
    assert_fails(Clinic(tmp_path, EVERYTHING), "Latched faults", "not valid JSON", "damaged")
    assert list(path.parent.iterdir()) == [path]


def test_it_goes_on_past_failures(tmp_path):
    clinic = Clinic(tmp_path).inject("supply-silent").inject("open-wire:3").inject("thermistor-open:20").run()
    assert clinic.named("fail") == ["Supply identity", "Sense wires", "Thermistors"]
    assert set(clinic.checks) == set(PASSIVE)
    assert not clinic.session.bench.supply_off


@pytest.mark.parametrize("obeys", [True, False])
def test_a_supply_that_was_left_on(tmp_path, obeys):
    clinic = Clinic(tmp_path).inject("supply-started-by-panel")
    clinic.world.supply.ignores_stop = not obeys
    clinic.run()
    assert clinic.session.bench.supply_off == clinic.is_off == obeys
    assert clinic.named("fail") == ([] if obeys else ["Supply output"])


@pytest.mark.parametrize(
    ("options", "supply", "step"),
    [
        ({"interlock_wired": False}, None, "Configuration"),
        ({"supply_quirks": SupplyQuirks(diode=False)}, None, "Supply output"),
        ({}, "SL200-1.5", "Supply rating"),
        ({}, "TS200-75", "Supply rating"),
    ],
)
def test_warnings_do_not_fail_a_bench(tmp_path, options, supply, step):
    clinic = Clinic(tmp_path, **options)
    if supply:
        clinic.world.supply = SupplyEmulator(supply)
    assert clinic.run().named("warn") == [step]
    assert clinic.session.passed


def test_an_odd_cell_and_an_odd_sensor_get_a_warning(tmp_path):
    clinic = Clinic(tmp_path)
    clinic.world.cells.soc[4] = 0.9
    clinic.world.probes.forced[2] = 0.42
    assert clinic.run().named("warn") == ["Cells", "Thermistors"]
    assert "(cell 5)" in clinic.checks["Cells"].found
    assert "(sensor 3)" in clinic.checks["Thermistors"].found


@pytest.mark.parametrize("cells", [8, 24])
def test_every_unconfirmed_fact_of_the_chips_may_be_wrong(tmp_path, cells):
    quirks = ChainQuirks(**{field.name: not field.default for field in dataclasses.fields(ChainQuirks)})
    clinic = Clinic(tmp_path, EVERYTHING, cells=cells, pack="matched", chain_quirks=quirks).run()
    assert clinic.session.passed, clinic.session.checks


def test_every_fault_that_can_be_met_has_advice_of_its_own():
    of_a_charge = {"emergency-stop", "precharge-timeout", "charge-limit", "discharge-limit", "internal-short"}
    of_a_charge |= {"wrong-cell"}
    of_the_daemon = {"network-nan", "control-exception", "state-damaged", "disk-full", "stop-unconfirmed"}
    stopping = {name for name, rule in FAULTS.items() if rule.reaction is not Reaction.WARN}
    assert {name for name in stopping if advice.advise(name) == advice.REPORT_IT} <= of_a_charge | of_the_daemon


@pytest.mark.parametrize(
    ("noise", "status", "verdict"), [(1, "ok", "will run"), (8, "warn", "with a warning"), (20, "fail", "refused")]
)
def test_the_noise_is_measured_and_judged(tmp_path, noise, status, verdict):
    clinic = Clinic(tmp_path, sensor_noise=noise).run()
    assert clinic.checks["Noise"].status == status
    assert verdict in clinic.checks["Noise"].found
    assert np.mean(clinic.session.bench.noise_v) == pytest.approx(0.0005 * noise, rel=0.2)
    assert np.mean(clinic.session.bench.noise_k) == pytest.approx(0.05 * noise, rel=0.2)


def test_a_wrong_eeprom_checksum(tmp_path):
    assert_fails(
        Clinic(tmp_path, EVERYTHING).inject("eeprom-error:20"), "Self-tests", "2 reports a wrong EEPROM", "board"
    )


@pytest.mark.parametrize(
    ("firmware", "pulls_pin", "status", "found"),
    [
        ("python", False, "ok", "2 of 3 tell the bridge over the chain"),
        ("released", False, "warn", "monitor 2, 3 alone does not open"),
        ("released", True, "ok", "each monitor alone"),
    ],
)
def test_each_monitor_is_provoked_alone(tmp_path, firmware, pulls_pin, status, found):
    quirks = ChainQuirks(upper_faults_pull_pin=pulls_pin)
    clinic = Clinic(tmp_path, cells=30, pack="matched", firmware=firmware, chain_quirks=quirks).run()
    assert clinic.session.passed
    assert clinic.checks["FAULT line"].status == status
    assert found in clinic.checks["FAULT line"].found
    assert ("Bridge firmware" in clinic.named("warn")) == (firmware == "released")


def test_a_bridge_that_closes_on_a_fault_it_knows_of(tmp_path, monkeypatch):
    clinic = Clinic(tmp_path)
    board, lease = clinic.world.bridge, clinic.world.bridge._open
    monkeypatch.setattr(board, "_open", lambda cause: cause is Trip.MONITOR or lease(cause))
    assert clinic.run().named("fail") == ["FAULT line"]
    assert clinic.is_off


def port_advice(path):
    return " ".join(ports.port_failure("Port", SerialPort(str(path)), Path(path), "bridge.port").advice)


def test_a_missing_port_lists_those_that_are_there(tmp_path, monkeypatch):
    monkeypatch.setattr(ports, "_DEVICES", tmp_path)
    assert "no USB serial port" in port_advice(tmp_path / "gone")
    (tmp_path / "ttyUSB3").touch()
    assert f"Ports here: {tmp_path}/ttyUSB3" in port_advice(tmp_path / "gone")
    assert "not a serial port" in port_advice(tmp_path / "ttyUSB3")


def test_a_busy_port_and_a_forbidden_one(monkeypatch):
    ends = os.openpty()
    name = os.ttyname(ends[1])
    holder = SerialPort(name)
    holder.open()
    try:
        assert f"fuser -v {name}" in port_advice(name)
        # The tests may run as root, whom no permission stops.
        monkeypatch.setattr(ports.os, "access", lambda *_: False)
        for mode, group, advised in [(0o20660, 54321, "usermod -aG 54321"), (0o20600, 54321, "udev rules")]:
            info = os.stat_result((mode, 0, 0, 1, 0, group, 0, 0, 0, 0))
            with monkeypatch.context() as patch:
                patch.setattr(Path, "stat", lambda _, info=info: info)
                found = port_advice(name)
            assert advised in found
    finally:
        holder.close()
        for end in ends:
            os.close(end)
