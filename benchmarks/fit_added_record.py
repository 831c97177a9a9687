"""How much the error on unseen data grows when one sound record is added to a fit.

python -m benchmarks.fit_added_record [EVALUATIONS]
"""

import sys
from functools import cache

from benchmarks.fit_cells import CELLS
from bms.cycler import read_record
from models.fitting.fit import FitOptions, fit_cell
from models.fitting.score import score_record

_OTHERS = ("C20", " 0degC_5pulse", "10degC_US06", "Dis1C", "3349_Charge2")
ADDED = {
    ("samsung-inr18650-20r", "DST_80"): ("OCV test", "DST_50"),
    ("panasonic-18650pf", " 25degC_5Pulse"): (*_OTHERS, "Cycle_1"),
    ("panasonic-18650pf", "Cycle_1"): (*_OTHERS, " 25degC_5Pulse"),
}


@cache
def record(cell, part):
    return read_record(CELLS[cell].path(part)).record


def errors_mv(cell, parts, evaluations):
    """RMS error above 10 % on each record that is held out."""
    options = FitOptions(CELLS[cell].rated_ah, evaluations=evaluations)
    model = fit_cell([record(cell, part) for part in parts], options).model
    scores = (
        score_record(model, record(cell, part), score_from_s=from_s) for part, from_s in CELLS[cell].held_out.items()
    )
    return [score.figures()["rmse_above_10_percent_mv"] for score in scores]


def main() -> None:
    evaluations, worst = int(sys.argv[1]) if sys.argv[1:] else FitOptions.evaluations, 0.0
    for (cell, base), additions in ADDED.items():
        alone_mv = errors_mv(cell, [base], evaluations)
        print(
            f"{base.strip()} alone:",
            *(f"{n} {mv:.1f} mV" for n, mv in zip(CELLS[cell].held_out, alone_mv, strict=True)),
        )
        for added in additions:
            ratios = [
                mv / alone for mv, alone in zip(errors_mv(cell, [base, added], evaluations), alone_mv, strict=True)
            ]
            worst = max(worst, *ratios)
            print(f"  + {added.strip():<14}", *(f"{ratio:5.2f}" for ratio in ratios), flush=True)
    print(f"Worst ratio: {worst:.2f}")


if __name__ == "__main__":
    main()
