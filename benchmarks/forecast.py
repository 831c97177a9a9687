"""`expected_duration_s` against the true length of whole charges from empty, with control alone and no drivers."""

import argparse
from itertools import product
from statistics import median

from benchmarks.control_loop import Loop

TARGET = 0.2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=11, help="the forecast was tuned on seeds 0 to 3")
    options = parser.parse_args()
    strategies, errors = ("neural", "adaptive", "multistage", "cccv"), []
    seeds = range(options.first, options.first + options.seeds)
    for number, (seed, pack, cells) in enumerate(product(seeds, ("paper", "worn"), (6, 12, 24))):
        strategy = strategies[number % len(strategies)]
        ending = Loop(0.01, pack=pack, cells=cells, seed=seed).start(strategy=strategy).finish()
        took_h, expected_h = ending["duration_s"] / 3600, ending["expected_duration_s"] / 3600
        if ending["outcome"] == "complete":
            errors.append(abs(expected_h / took_h - 1))
        print(
            pack, cells, seed, strategy, ending["outcome"], f"{took_h:.2f} h, expected {expected_h:.2f} h", flush=True
        )
    print(f"{len(errors)} completed charges: {median(errors):.0%} off in the median, {max(errors):.0%} at worst")
    return int(median(errors) > TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
