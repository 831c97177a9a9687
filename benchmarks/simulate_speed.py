"""The speed of the whole `bms simulate` command, start-up and logs included, side by side with the first release.

python -m benchmarks.simulate_speed [--repeats 3]
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

FIRST_RELEASE = "b1f2d44"
CHECKOUT = Path(__file__).resolve().parents[1]
CASES = (
    ("--strategy", "neural"),
    ("--strategy", "adaptive"),
    ("--cells", "6"),
    ("--cells", "168", "--max-hours", "1"),
)


def _children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def speed(tree, options, bytecode):
    """Simulated seconds for each second of CPU. `bytecode` keeps the compiled modules, as an install does."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    environment |= {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryDirectory() as folder:
        start_s = _children_cpu_s()
        line = [sys.executable, "-m", "bms", "simulate", "--json", "--out", folder, *options]
        done = subprocess.run(line, capture_output=True, cwd=tree, env=environment)
        return json.loads(done.stdout)["duration_s"] / (_children_cpu_s() - start_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="the two take turns, and the best of each counts")
    repeats = parser.parse_args().repeats
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], capture_output=True, check=True, cwd=CHECKOUT).stdout
    with tempfile.TemporaryDirectory() as work, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        trees, bytecode = (f"{work}/released", CHECKOUT), f"{work}/bytecode"
        files.extractall(trees[0], filter="data")
        for tree in trees:
            speed(tree, ("--max-hours", "0.01"), bytecode)
        print("| Options | First release, × real time | This one | Ratio |\n|---|--:|--:|--:|")
        for options in CASES:
            pairs = [[speed(tree, options, bytecode) for tree in trees] for _ in range(repeats)]
            then, now = map(max, zip(*pairs, strict=True))
            print(f"| `{' '.join(options)}` | {then:.0f} | {now:.0f} | {now / then:.2f} |", flush=True)


if __name__ == "__main__":
    main()
