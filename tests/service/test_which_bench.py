"""`bms ctl` beside two daemons. The "real" one runs on emulated instruments."""

import io
import sys

import pytest

from bms.client import Client
from bms.errors import RefusedError
from bms.files import links
from tests.service.processes import Bench, wait_for


@pytest.fixture(scope="module")
def benches(tmp_path_factory):
    home = tmp_path_factory.mktemp("two")
    with Bench(home / "lab") as real, Bench(home / "bench-bms/simulated") as simulated:
        simulated.spawn("run", "--simulate", "--cells", 6, "--speed", 5, environment={"XDG_STATE_HOME": str(home)})
        real.emulate("--cells", 6, "--soc", 0.5)
        real.run()
        wait_for(lambda: not simulated.ask("status")["problems"])
        yield {"real": real, "simulated": simulated}


@pytest.fixture
def ctl(benches, bms, monkeypatch):
    monkeypatch.chdir(benches["real"].folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(benches["real"].folder.parent))
    monkeypatch.setattr(links, "SEARCHED_CONFIGS", benches["real"].folder / "etc")

    def run(*words, typed=None):
        monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
        for stream in (sys.stdin, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: typed is not None)
        return bms("ctl", *words)

    yield run
    for bench in benches.values():
        bench.ask("stop")


@pytest.mark.parametrize(
    ("words", "typed", "asked", "started"),
    [
        ((), "s\n", True, ["simulated"]),
        ((), "Real\n", True, ["real"]),
        ((), "y\n", True, []),
        ((), "", True, []),
        ((), None, False, ["real"]),
        (("--config", "bench.toml"), "", False, ["real"]),
    ],
)
def test_only_an_ambiguous_start_at_a_terminal_asks(ctl, benches, words, typed, asked, started):
    done = ctl("start", *words, typed=typed)
    assert ("could mean either" in done.err, done.code) == (asked, 0 if started else 1)
    assert [name for name, bench in benches.items() if bench.ask("status")["charge"]] == started
    assert all(f"Bench    {benches[name].config} (" in done.out for name in started)


def test_a_stop_never_asks_and_a_refusal_names_its_bench(ctl, benches):
    assert ctl("stop", typed="").code == 0
    assert f"Bench: {benches['real'].config} (real instruments)" in ctl("resume").err
    with Client(benches["simulated"].socket) as client, pytest.raises(RefusedError, match="there is no hook"):
        client.test_alert()
    assert (client.bench["name"], client.bench["simulated"]) == (str(benches["simulated"].config), True)
