"""`bms service` against a scratch root, where it writes files and runs nothing. The rest is `make service-test`."""

import grp
import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

import models
from bms.config import load_config
from bms.errors import InputError
from bms.service.places import check_places
from tests.guest.image import CHECKOUT
from tests.service.processes import Bench, wait_for

GROUP = grp.getgrgid(os.getegid()).gr_name
CELL = Path(models.__file__).parent / "cells/reference.json"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def service(bms, root):
    def run(verb, *words):
        return bms("service", verb, *words, "--root", root, *["--from", CHECKOUT] * (verb == "install"))

    return run


@pytest.fixture
def config(bms, tmp_path):
    """As bring-up leaves it: relative paths, a cell file, a latched fault and the user's comments."""
    folder = tmp_path / "lab"
    (folder / "bench-state").mkdir(parents=True)
    (folder / "bench-state/state.json").write_text("latched")
    shutil.copy(CELL, folder / "mine.json")
    assert bms("init", "--config", folder / "bench.toml", "--cells", 6, "--cell", folder / "mine.json").code == 0
    return edited(folder / "bench.toml", "[bridge]", "# The grey cable.\n[bridge]")


def edited(config, old, new):
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new, 1))
    return config


def files(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_a_dry_run_names_every_file_and_writes_none(service, root, config):
    words = "install", "b1", "--config", config, "--dashboard"
    plan = service(*words, "--dry-run").out
    assert not root.exists()
    assert service(*words).code == 0
    assert [name for name in files(root) if f"Would write /{name}\n" not in plan] == ["var/lib/bms/b1/state/state.json"]


def test_the_configuration_is_adapted_and_keeps_its_cell_state_and_comments(service, root, config):
    assert service("install", "b1", "--config", config).code == 0
    found = files(root)
    text = found["etc/bms/b1.toml"].decode()
    assert tomllib.loads(text)["service"] == {
        "socket": "/run/bms/b1/bms.sock",
        "state_dir": "/var/lib/bms/b1/state",
        "runs_dir": "/var/lib/bms/b1/runs",
    }
    assert found[tomllib.loads(text)["pack"]["cell"][1:]] == CELL.read_bytes()
    assert (found["var/lib/bms/b1/state/state.json"], "# The grey cable." in text) == (b"latched", True)
    assert (service("install", "b1", "--config", config).code, files(root)) == (0, found)
    done = service("install", "b1", "--config", edited(config, "cells = 6", "cells = 7"))
    assert (done.code, "differs, and is left as it is" in done.err, files(root)) == (2, True, found)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_drop_in_grants_the_group_folder_and_port_that_are_configured(service, root, config):
    edited(config, 'runs_dir = "bench-runs"', f'runs_dir = "/srv/100% runs"\nsocket_group = "{GROUP}"')
    edited(config, "ASRL/dev/bms/bench1-supply", "ASRL/dev/ttyS77").chmod(0o600)
    assert service("install", "t", "--emulate").code == 0
    assert service("install", "b1", "--config", config, "--dashboard").code == 0
    units = root / "etc/systemd/system"
    lines = set((units / "bms@b1.service.d/bench.conf").read_text().splitlines())
    assert lines > {f"Group={GROUP}", 'ReadWritePaths="-/srv/100%% runs"', "DeviceAllow=/dev/ttyS77 rw"}
    assert (root / "etc/bms/b1.toml").stat().st_mode & 0o777 == 0o640
    names = [units / f"{name}.service" for name in ("bms@b1", "bms-dashboard@b1", "bms@t", "bms-emulator@t")]
    done = subprocess.run(["systemd-analyze", "verify", *names], capture_output=True, text=True)
    assert [line for line in done.stderr.splitlines() if "bms" in line and "is not executable" not in line] == []


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("# socket_group", "socket_group = 'no such\\n' #", "expected a group"),
        ("# event_hook =", "event_hook = ['/home/me/page'] #", "put it in /usr/local/bin"),
        ("/dev/bms/bench1-bridge", "bridge", "use --emulate"),
        ("# weights", "weights", "no .safetensors file"),
        ("cells = 6", "cells = six", "not valid TOML"),
    ],
)
def test_a_configuration_that_cannot_work_changes_nothing(service, root, config, old, new, problem):
    done = service("install", "b1", "--config", edited(config, old, new))
    assert (done.code, problem in done.err, root.exists()) == (2, True, False), done.err


@pytest.mark.parametrize(
    "words", [("install",), ("install", "b1"), ("install", "../b", "--emulate"), ("remove",), ("remove", "b1")]
)
def test_wrong_usage_changes_nothing(service, root, words):
    assert (service(*words).code, root.exists()) == (2, False)


def test_an_upgrade_mends_a_copied_configuration_and_keeps_what_it_replaces(service, root, bms, tmp_path):
    bms("init", "--config", tmp_path / "bench.toml", "--cell", "reference")
    before = {"etc/bms/b1.toml": (tmp_path / "bench.toml").read_bytes(), "etc/systemd/system/bms@.service": b"edited"}
    for name, content in (before | {"etc/udev/rules.d/70-bms.rules": b"serial numbers"}).items():
        (root / name).parent.mkdir(parents=True)
        (root / name).write_bytes(content)
    (root / "etc/systemd/system/multi-user.target.wants").mkdir()
    (root / "etc/systemd/system/multi-user.target.wants/bms@b1.service").symlink_to("nowhere")
    assert service("install").code == 0
    found = files(root)
    assert {name: found[f"{name}.earlier-1"] for name in before} == before
    assert (found["etc/udev/rules.d/70-bms.rules"], b"/var/lib/bms/b1/runs" in found["etc/bms/b1.toml"]) == (
        b"serial numbers",
        True,
    )


def test_an_open_run_refuses_both_and_removal_keeps_the_data(service, root, config):
    assert service("install", "b1", "--config", config).code == 0
    installed = files(root)
    with Bench(root / "run/bms/b1") as bench:
        bench.config.write_text('[pack]\ncells = 6\n[bridge]\nport = "a"\n[supply]\nresource = "ASRL/dev/b::INSTR"\n')
        bench.run("--simulate", "--soc", 0.5, "--speed", 5)
        bench.ask("start")
        for words in (("install",), ("install", "other", "--emulate"), ("remove", "b1")):
            done = service(*words)
            assert (done.code, "is open on b1" in done.err, done.out) == (1, True, "")
        bench.ask("stop")
        wait_for(lambda: not bench.ask("status")["charge"])
        assert service("remove").code == 0
    left = files(root)
    assert [name for name in left if "systemd" in name or "polkit" in name] == []
    assert [left[name] == installed[name] for name in ("etc/bms/b1.toml", "var/lib/bms/b1/state/state.json")] == [
        True
    ] * 2


def test_in_its_sandbox_the_daemon_names_every_key_to_change(config, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/bms/bench")
    monkeypatch.setenv("RUNTIME_DIRECTORY", "/run/bms/bench")
    monkeypatch.setattr(os, "access", lambda *_: False)
    edited(config, 'runs_dir = "bench-runs"', 'runs_dir = "/var/lib/bms/bench/runs"\nsocket_group = "no-such"')
    with pytest.raises(InputError) as caught:
        check_places(load_config(config), config)
    keys = [line.split(": ")[1] for line in str(caught.value).splitlines()[:-1]]
    assert keys == ["service.socket", "service.state_dir", "service.socket_group"]
    assert 'set socket = "/run/bms/bench/bms.sock"' in str(caught.value)
