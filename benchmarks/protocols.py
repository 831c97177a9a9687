"""Protocols on the virtual bench: the capacity test, agreement with PyBaMM, and ten cycles through the daemon.

python -m benchmarks.protocols [capacity] [electrochemical] [pybamm] [cycles] [--seeds 3]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from bms.files.links import socket_path
from tests.service.processes import BMS, Bench, wait_for

STEPS = [
    "Discharge at C/2 until 3.5 V",
    "Rest for 10 minutes",
    "Discharge at 6 W until 3.2 V",
    "Rest for 5 minutes",
    "Charge at 0.7C until 4.1 V",
    "Hold at 4.1 V until C/20",
    "Discharge at 1C for 15 minutes or until 3.0 V",
    "Discharge at 2 Ohm until 3.55 V",
]
CYCLES = "Repeat 10 times\n  Discharge at 1C until 3.0 V\n  Charge at 1C until 4.2 V\nEnd\n"


def bms(*arguments):
    done = subprocess.run([*BMS, *map(str, arguments), "--json"], capture_output=True, text=True)
    return json.loads(done.stdout or sys.exit(done.stderr))


def simulate(*options):
    return bms("simulate", "--out", tempfile.mkdtemp(dir="."), "--cells", 6, *options)


def report_capacities(name, *options):
    result = simulate("--protocol", "capacity-test", "--pack", "worn", "--soc", 0.9, *options)
    if result["outcome"] != "complete":
        sys.exit(f"{name}: {result['reason']}")
    true_ah, details = np.array(result["true_capacity_ah"]), result["details"]
    error, sd = np.array(details["capacity_ah"]) / true_ah - 1, np.array(details["capacity_sd_ah"]) / true_ah
    print(
        f"{name}: worst error {np.abs(error).max():.2%}, stated deviation {sd.min():.2%} to {sd.max():.2%}, "
        f"{np.sum(np.abs(error) < 2 * sd)} of {len(sd)} within two; {result['duration_s'] / 3600:.1f} h",
        flush=True,
    )


def capacity(seeds):
    for seed in range(1, seeds + 1):
        report_capacities(f"Our own cells, seed {seed}", "--seed", seed)


def electrochemical(seeds):
    for name in ("OKane2022", "ORegan2022", "Ecker2015")[:seeds]:
        bms("cell", "from-pybamm", name, "--capacity", 2.6, "--out", f"{name}.json")
        report_capacities(name, "--plant", f"pybamm:{name}", "--cell", f"{name}.json", "--seed", 1)


def pybamm(_):
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    Path("steps.txt").write_text("\n".join(STEPS))
    Path("pack.csv").write_text(
        "cell,initial_soc,capacity_ah,resistance_factor\n" + "".join(f"{n},0.7,2.6,1\n" for n in range(1, 7))
    )
    ours = simulate("--protocol", "steps.txt", "--pack", "pack.csv", "--ideal-sensors")["steps"]
    bms("cell", "export", "reference", "--to", "pybamm", "--out", "values.json")
    values = pybamm.ParameterValues.from_json("values.json")
    values["Initial SoC"] = 0.7
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": int(values["Number of RC elements"])})
    model.events = [event for event in model.events if "SoC" not in event.name]
    solution = pybamm.Simulation(model, parameter_values=values, experiment=pybamm.Experiment(STEPS)).solve()
    for step, cycle in zip(ours, solution.cycles, strict=True):
        theirs_s = cycle.t[-1] - cycle.t[0]
        print(
            f"{step['text']:48} {step['duration_s']:6.0f} s {theirs_s:7.1f} s {step['duration_s'] / theirs_s - 1:+.2%}"
        )


def cycles(_):
    Path("cycles.txt").write_text(CYCLES)
    with Bench(Path("bench").absolute()) as bench:
        subprocess.run([*BMS, "init", "--config", bench.config, "--cells", "6"], capture_output=True, check=True)
        bench.socket = socket_path(bench.config)
        bench.run("--simulate", "--speed", 100_000, "--soc", 0.9, "--load", "itech", "--fault", "capacity-fade@0:4")
        bms("ctl", "--config", bench.config, "start", "--protocol", "cycles.txt")
        memory_mb = {}
        while charge := wait_for(lambda: bench.ask("status"))["charge"]:
            pages = int(Path(f"/proc/{bench.daemon.pid}/statm").read_text().split()[1])
            memory_mb[charge["step"]["cycle"]] = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
            time.sleep(0.5)
        ended = bench.ask("status")["last_charge"]
        print(f"{ended['outcome']} after {ended['duration_s'] / 3600:.1f} simulated hours: {ended['reason']}")
        print("Memory at the end of each cycle, MB:", " ".join(f"{size:.1f}" for size in memory_mb.values()))
    subprocess.run([*BMS, "health", "--config", bench.config], check=True)


def main():
    parts = {part.__name__: part for part in (capacity, electrochemical, pybamm, cycles)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3, help="packs of our own cells, or parameter sets")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in options.parts or parts:
            parts[name](options.seeds)


if __name__ == "__main__":
    main()
