"""A virtual bench whose status and events reach a feed as they would through the socket."""

import fcntl
import json
import os
import struct
import subprocess
import sys
import time
from contextlib import suppress

from bms.bench.faults import inject
from bms.bench.rig import Rig
from bms.cli.scenario_options import ScenarioOptions
from bms.client import Client, UnreachableError
from bms.control.commands import Plan
from bms.views.feed import Feed
from bms.views.history import History
from bms.views.overview import overview
from bms.views.terminal import screen
from tests.views import patient

# The limit on every wait only keeps a broken test from hanging.
WAIT_S = patient.WAIT_S
PATIENT_BMS = [sys.executable, patient.__file__]
_TIOCSPTLCK = 0x40045431

HOSTILE = '<img src=x onerror=window.hit=1></title><script>window.hit=1</script>[red]$x$\x1b[2J"\\'
HOSTILE_SHOWN = HOSTILE.replace("\x1b", " ")


class Watched:
    def __init__(self, cells=24, soc=0.5, name="bench-3", **scenario):
        scenario = ScenarioOptions(cells=cells, soc=soc, **scenario).scenario()
        self.rig = Rig(scenario)
        self.rig.service.config = scenario.config(pack={"name": name, "cells": cells})
        self.rig.service.keeper.listeners.append(lambda event: self._send({"event": event}))
        self.wall_s = 0.0
        self.open_view()
        self.run_for(3)

    def open_view(self):
        self.history = History()
        self.feed = Feed(self.history, lambda: self.wall_s)

    def _send(self, message):
        self.feed.receive(json.loads(json.dumps(message)))

    def run_for(self, seconds):
        for _ in range(seconds):
            self.rig.service.cycle()
            self.wall_s += 1
            self._send({"status": self.rig.service.status()})

    def start(self, folder, **plan):
        self.rig.start(Plan(**{"strategy": "cccv", **plan}), folder)
        self.run_for(6)

    def break_with(self, fault):
        inject(self.rig.world, fault, self.rig.runtime.now_s(), self.rig)
        self.run_for(6)

    def view(self):
        return overview(self.feed.snapshot())

    def screen(self, width=80, height=24):
        return screen(self.view(), width, height, "02:00:00  q quits").plain


def private_pty():
    """Both ends of a pty that nothing can open by name, such as another test's daemon that last knew that name."""
    ours, theirs = os.openpty()
    fcntl.ioctl(ours, _TIOCSPTLCK, struct.pack("i", 1))
    return ours, theirs


def wait_for(condition):
    deadline_s = time.monotonic() + WAIT_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.05)
    return result


class Processes:
    """Real `bms` processes for one simulated bench, in a folder of their own."""

    def __init__(self, folder, name="bench-3"):
        self.folder, self.config, self.started = folder, folder / "bench.toml", []
        self.config.write_text(
            f'[pack]\nname = {json.dumps(name)}\ncells = 6\n[bridge]\nport = "unused"\n'
            '[supply]\nresource = "ASRL/dev/unused::INSTR"\n'
        )

    def spawn(self, *arguments, program=(sys.executable, "-m", "bms"), **streams):
        command = [*program, *arguments, "--config", str(self.config)]
        env = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
        self.started.append(subprocess.Popen(command, env=env, **streams))
        return self.started[-1]

    def daemon(self, speed=1):
        process = self.spawn("run", "--simulate", "--soc", "0.5", "--speed", str(speed), stderr=subprocess.DEVNULL)
        wait_for(lambda: process.poll() is not None or self._scanning())
        assert process.poll() is None
        return process

    def _scanning(self):
        with suppress(UnreachableError), self.client() as client:
            return not client.status()["supply"]["stale"]

    def client(self):
        return Client(self.folder / "bms.sock", WAIT_S)

    def close(self):
        for process in self.started:
            process.kill()
            process.communicate()
