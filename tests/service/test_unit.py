import re
import shutil
import subprocess

import pytest

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


@pytest.fixture
def unit(bms, tmp_path):
    assert bms("init", "--systemd", tmp_path).code == 0
    return tmp_path / "bms@.service"


@needs_systemd
def test_the_unit_verifies(unit):
    done = subprocess.run(["systemd-analyze", "verify", unit.with_name("bms@bench1.service")], capture_output=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if b"bms@" in line]) == (0, [])


@needs_systemd
def test_the_unit_scores_no_worse_than_the_first_release(unit):
    done = subprocess.run(["systemd-analyze", "security", "--offline=true", unit], capture_output=True, text=True)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", done.stdout)[1]) <= 2.1


@needs_systemd
def test_the_user_can_be_made(unit, tmp_path):
    (tmp_path / "root/etc").mkdir(parents=True)
    line = ["systemd-sysusers", "--dry-run", "--root", tmp_path / "root", "-"]
    done = subprocess.run(line, input=unit.with_name("bms.sysusers.conf").read_bytes(), capture_output=True)
    assert (done.returncode, b"Creating user 'bms'" in done.stderr) == (0, True)


def test_the_drivers_of_the_allowed_ports_are_loaded_first(unit):
    keys = dict(line.split("=", 1) for line in unit.read_text().splitlines() if re.match(r"\w+=", line))
    drivers = {"ttyUSB": "usbserial", "ttyACM": "cdc_acm"}
    needed = {f"modprobe@{drivers[name]}.service" for name in re.findall(r"DeviceAllow=char-(\w+)", unit.read_text())}
    assert needed == set(keys["Wants"].split()) < set(keys["After"].split())
