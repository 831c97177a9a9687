"""Drivers that others wrote for the real instruments, run against our emulators on a loopback port.

instro is installed without its dependencies: they come to 300 MB, and pyvisa-py would load several into the daemon.
Its drivers and its transport need only pyvisa, so the packages behind its cloud service and Modbus get stand-ins.
"""

import sys
import threading
from contextlib import closing
from unittest.mock import MagicMock

import pytest

from drivers.emulators.instruments import emulated_load, emulated_supply
from drivers.emulators.supply import SupplyQuirks
from tests.supply.test_visa_port import Far

# The pack is 90 V behind 1 Ω. These clients do not wait for a slew, and the interlock is no concern of theirs.
PROMPT = SupplyQuirks(soft_start_s=0.0, slew_s=0.0, reply_delay_s=0.0)
UNUSED = ("nominal", "nominal.core", "nominal.experimental", "nominal.experimental.logging", "nominal_streaming")
UNUSED += ("fastavro", "pymodbus", "pymodbus.client", "pymodbus.exceptions", "pymodbus.framer")
UNUSED += ("requests", "requests.exceptions", "urllib3", "urllib3.exceptions")


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    for name in UNUSED:
        monkeypatch.setitem(sys.modules, name, MagicMock())


@pytest.fixture
def serve():
    done, servers = threading.Event(), []

    def start(unit):
        servers.append((far := Far("socket"), thread := threading.Thread(target=far.serve, args=(unit, done))))
        thread.start()
        return far.resource

    yield start
    done.set()
    for far, thread in servers:
        thread.join()
        far.close()


def instro_supply(family, resource):
    from instro.psu.drivers.ea_psb10000 import EAPSB10000Visa
    from instro.psu.drivers.keysight_n5700 import KeysightN5700
    from instro.psu.drivers.tdk_lambda_genesys import TDKLambdaGenesys

    if family == "ea":
        return EAPSB10000Visa(resource).source
    return {"genesys": TDKLambdaGenesys, "n5700": KeysightN5700}[family](resource)


@pytest.mark.parametrize("family", ["ea", "genesys", "n5700"])
def test_instro_drives_a_supply(serve, family):
    unit = emulated_supply(family, 103, 2.6, ideal=True, quirks=PROMPT)
    # Two things that this client leaves to the front panel: EA's power limit, and the logging of a Genesys+'s errors.
    unit.receive({"ea": b"SYST:LOCK ON\nPOW MAX\nSYST:LOCK OFF\n", "genesys": b"SYST:ERR:ENAB\n"}.get(family, b""), 0)
    with closing(instro_supply(family, serve(unit))) as client:
        client.open()
        client.set_overvoltage_protection_level(110.0, 1)
        client.set_voltage(100.0, 1)
        client.set_current_limit(1.5, 1)
        client.output_enable(True, 1)
        assert client.get_output_status(1) and client.get_overvoltage_protection_level(1) == pytest.approx(110)
        assert (client.get_current(1), client.get_voltage(1)) == pytest.approx((1.5, 92.3), abs=0.06)
        assert unit.current_a == pytest.approx(1.5)
        with pytest.raises(RuntimeError, match="-222"):
            client.set_current_limit(50.0, 1)
        client.output_enable(False, 1)
        assert not client.get_output_status(1) and not unit.output_on


def test_instro_drives_the_itech_load(serve):
    from instro.eload.drivers.bk_85xxb import BK85XXB
    from instro.eload.types import LoadMode

    unit = emulated_load("itech", 103, 2.6, ideal=True, quirks=PROMPT)
    with closing(BK85XXB(serve(unit))) as client:
        client.open()
        client.set_mode(LoadMode.CC, 1)
        client.set_range(LoadMode.CC, 3.0, 1)
        client.set_level(LoadMode.CC, 1.5, 1, None)
        client.output_enable(True, 1)
        assert (client.get_current(1), client.get_voltage(1)) == pytest.approx((1.5, 88.5))
        assert unit.current_a == pytest.approx(-1.5)
        client.output_enable(False, 1)
        assert client.get_current(1) == 0 and not unit.output_on
