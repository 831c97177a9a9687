import json
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from bms.cli import main
from bms.files import links
from bms.files.cells import load_cell

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# A daemon under test must not take a lock on this computer's sleep.
os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={Path(__file__).with_name('no-bus')}"
# Nor may a command that names no configuration find a real bench.
os.environ.pop("BMS_CONFIG", None)
links.SEARCHED_CONFIGS = Path(__file__).with_name("no-benches")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def _forbid_skip(report):
    """CI installs all that the tests need, so a skip there would only hide a check that no longer runs."""
    if report.skipped and os.environ.get("BMS_TESTS_MAY_SKIP") == "no" and (SHARED / "data").is_dir():
        report.outcome, report.longrepr = "failed", f"no test may skip here: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))


@pytest.fixture(scope="session", autouse=True)
def _own_state_folder(tmp_path_factory):
    """`bms run --simulate` keeps files there."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def shared():
    """The measured data and fact sheets, which are not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def cell():
    return load_cell()


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def bms(capsys):
    """Run a `bms` command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        return Finished(exit_info.value.code or 0, *capsys.readouterr())

    return run
