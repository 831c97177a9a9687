"""A user's program, written against the first release. It prints the JSON keys and socket replies that it was given.

`answers-1.json` is its output there. Run it in an empty folder.
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

from bms.bench.scenario import Scenario
from bms.bench.simulate import simulate
from bms.client import Client, UnreachableError
from bms.config import load_config
from bms.control.commands import Plan
from bms.errors import RefusedError
from bms.files.cells import load_cell
from bms.runs.reader import Run
from models.pack import named_pack

BMS = [sys.executable, "-m", "bms"]
PATIENCE_S = 300


def keys(value, path=""):
    if isinstance(value, dict):
        return [key for name, part in value.items() for key in (path + name, *keys(part, f"{path}{name}."))]
    return keys(value[0], path) if isinstance(value, list) and value else []


def command(*words):
    return keys(json.loads(subprocess.run([*BMS, *words, "--json"], capture_output=True, check=True).stdout))


def simulated():
    cell = load_cell("reference")
    scenario = Scenario(named_pack("matched", cell, 6, 1).at_soc(0.5), cell, seed=1)
    summary = simulate(scenario, Plan(strategy="adaptive", until_soc=0.52), Path("run"))
    run = Run(Path("run"))
    assert run.series().cell_v.shape[1] == run.manifest.settings.cells == 6
    return {
        "outcome": [summary["outcome"], run.summary()["outcome"]],
        "simulate": keys(summary),
        "events": sorted({f"{event['event']}: {key}" for event in run.events() for key in keys(event)}),
        "replay": command("replay", "run"),
        "export": command("export", "run"),
    }


def connect(path):
    for _ in range(20 * PATIENCE_S):
        try:
            return Client(path, PATIENCE_S)
        except UnreachableError:
            time.sleep(0.05)
    raise TimeoutError(path)


def served():
    subprocess.run([*BMS, "init", "--config", "demo.toml"], capture_output=True, check=True, stdin=subprocess.DEVNULL)
    path = load_config(Path("demo.toml")).service.socket
    with subprocess.Popen([*BMS, "run", "--config", "demo.toml", "--simulate", "--speed", "20"]) as daemon:
        try:
            with connect(path) as bench, socket.socket(socket.AF_UNIX) as raw:
                started = bench.start(strategy="cccv", current_a=1.0)
                replies = [bench.set_current(0.5), bench.balance([2]), bench.auto(), bench.pause(), bench.resume()]
                replies += [bench.stop(), latched := bench.estop()]
                try:
                    bench.start()
                except RefusedError:
                    replies.append(bench.clear())
                raw.connect(path.name)
                raw.sendall(b'{"v": 1, "id": 7, "verb": "nonsense"}\n')
                error = json.loads(raw.makefile().readline())
        finally:
            daemon.terminate()
    return {
        "states": [f"{number} {status['state']}" for number, status in enumerate([started, *replies])],
        "status": sorted({*keys(started), *keys(replies[1]), *keys(latched)}),
        "error": [*keys(error), error["error"]["code"], error["id"], error["v"]],
    }


if __name__ == "__main__":
    answers = simulated() | served()
    answers["status"] = [key for key in answers["status"] if not key.startswith("problems.")]
    print("{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items()) + "\n}")
