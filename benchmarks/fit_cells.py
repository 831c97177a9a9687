"""Fit the two shipped cells with `bms fit`, and score them with `bms validate` on records that the fit did not see.

python -m benchmarks.fit_cells [--ship]     --ship replaces the files in models/cells
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"


class Recipe(NamedTuple):
    """Files are given by a part of their name. `held_out` maps each to the time from which it is scored."""

    folder: str
    rated_ah: float
    max_charge_a: float
    source: str
    fitted_on: tuple[str, ...]
    held_out: dict[str, float]

    def path(self, part: str) -> Path:
        (found,) = (DATA / self.folder).glob(f"*{part}*")
        return found


CELLS = {
    "samsung-inr18650-20r": Recipe(
        "calce-inr18650-20r",
        2.0,
        1.0,
        "Fitted to the low-current OCV test and the DST from 80 % at 25 °C, measured by the CALCE battery group, "
        "University of Maryland: F. Zheng, Y. Xing, J. Jiang, B. Sun, J. Kim, M. Pecht, Applied Energy 183 (2016) "
        "513-525. The data hold no cell temperature, so thermal values and activations are assumed. "
        "max_charge_a is the data sheet's standard charge.",
        ("OCV test", "DST_80"),
        {"FUDS": 33040.41, "US06": 12086.34},
    ),
    "panasonic-18650pf": Recipe(
        "panasonic-18650pf",
        2.9,
        1.375,
        "Fitted to the C/20 test, HPPC at 0, 10 and 25 °C, drive cycle 1, US06 at 10 °C, and a 1C discharge and "
        "charge from "
        "P. Kollmeyer, Panasonic 18650PF Li-ion Battery Data, Mendeley Data, V1, 2018, doi:10.17632/wykht8y7tg.1 "
        "(CC BY 4.0). Cooling is that of a single cell in a thermal chamber. "
        "max_charge_a is the maker's standard charge as recalled: check it against your data sheet.",
        ("C20", " 25degC_5Pulse", " 10degC_5Pulse", " 0degC_5pulse", "Cycle_1", "Dis1C", "3349_Charge2", "10degC_US06"),
        dict.fromkeys(("25degC_US06", "25degC_HWFT", "3415_Charge1", "3415_Charge2"), 0.0),
    ),
}


# There are too few cold records to spare one, so each is scored by a fit that leaves it out.
LEFT_OUT_IN_TURN = {"panasonic-18650pf": ("10degC_US06", " 0degC_5pulse")}


def fit_arguments(name: str, out: Path, without: str = "") -> list[str]:
    """The command line behind a shipped cell."""
    recipe = CELLS[name]
    flags = ["--capacity", recipe.rated_ah, "--max-charge-a", recipe.max_charge_a, "--source", recipe.source]
    flags += ["--evaluations", 180]
    files = [recipe.path(part) for part in recipe.fitted_on if part != without]
    return [str(part) for part in ["fit", *files, *flags, "--out", out]]


def run_bms(*arguments: object) -> dict:
    """The JSON result of one command, in a process of its own."""
    command = [sys.executable, "-m", "bms", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def _cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, recipe in CELLS.items():
            out = (ROOT / "models" / "cells" if "--ship" in sys.argv else Path(scratch)) / f"{name}.json"
            wall_s, cpu_s = time.perf_counter(), _cpu_s()
            fit = run_bms(*fit_arguments(name, out))
            wall_s, cpu_s = time.perf_counter() - wall_s, _cpu_s() - cpu_s
            print(f"{name}: {fit['capacity_ah']} Ah, fitted in {wall_s:.1f} s ({cpu_s:.1f} s of CPU)")
            for part, from_s in recipe.held_out.items():
                score = run_bms("validate", out, recipe.path(part), "--score-from", from_s)
                line = f"  {part:<13} {score['rmse_mv']:6.2f} mV, {score['rmse_above_10_percent_mv']:6.2f} above 10 %"
                if charge := score["charge"]:
                    line += (
                        f"; time to 4.2 V {charge['model_cc_s'] / charge['measured_cc_s'] - 1:+.1%}, "
                        f"charge {charge['model_ah'] / charge['measured_ah'] - 1:+.1%}, {charge['temp_rmse_k']:.2f} K"
                    )
                print(line)
            for part in LEFT_OUT_IN_TURN.get(name, ()):
                run_bms(*fit_arguments(name, out := Path(scratch) / "without.json", part))
                score = run_bms("validate", out, recipe.path(part))
                print(f"  {part.strip():<13} {score['rmse_mv']:6.2f} mV, by a fit without it")


if __name__ == "__main__":
    main()
