"""The trials of the fault campaign: each fault, what it must lead to, and the phases that it is injected in."""

import math
import random
from collections.abc import Callable
from itertools import count, islice
from typing import NamedTuple

from bms.bench.faults import INJECTABLE
from bms.control.commands import Plan

LIMIT_S, LINK_S = 2.0, 4.0


class Expect(NamedTuple):
    """The names that are right, or none if it is to be ridden through; the time allowed; and how long to watch."""

    names: tuple[str, ...] = ()
    within_s: float = math.inf
    watch_s: float = 20.0
    counter: str = ""


def _named(within_s, *names, watch_s=20.0):
    return {name: Expect((name,), within_s, watch_s) for name in names}


EXPECTED = {
    **_named(LIMIT_S, "overvoltage", "overtemperature", "cold", "open-wire", "zero-cell", "supply-trip"),
    **_named(LIMIT_S, "thermistor-open", "thermistor-short", "supply-started-by-panel", "supply-power-cycle"),
    **_named(LIMIT_S, "control-exception", "network-nan", "supply-ignores-stop", "supply-overcurrent"),
    **_named(LIMIT_S, "fast-heating", watch_s=40),
    **_named(LINK_S, "chain-break", "chip-reset", "scan-lost", "supply-silent", "disk-full"),
    **_named(LINK_S, "bridge-silent", "bridge-reboot", "bridge-unplugged"),
    **_named(math.inf, "frozen-cell", watch_s=120),
    **dict.fromkeys(("cell-jump", "cell-jump-high"), Expect(("cell-jump",), watch_s=130)),
    **_named(LIMIT_S, "undervoltage", "load-ignores-stop", "load-overcurrent"),
    # A load that cannot say who controls it shows only the effect: another current, or a setting that it refuses.
    "load-started-by-panel": Expect(("load-started-by-panel", "load-overcurrent", "load-unsuitable"), LIMIT_S),
    **_named(LIMIT_S, "load-power-cycle", "load-trip"),
    **_named(LINK_S, "load-silent"),
    "capacity-fade": Expect(watch_s=8),
    "pack-disconnected": Expect(("pack-disconnected", "load-disconnected"), watch_s=120),
    **_named(math.inf, "internal-short", watch_s=3600),
    **_named(LIMIT_S, "bleed-stuck"),
    "eeprom-error": Expect(("chip-fault",)),
    "thermistor-flicker": Expect(("interlock-open", "thermistor-open")),
    "thermistor-glitch": Expect(),
    "bleed-dead": Expect(),
    "serial-stall": Expect(watch_s=8),
    "soft-short": Expect(("internal-short",), watch_s=10 * 3600),
    "frozen-monitor": Expect(("frozen-cell",), watch_s=1800),
    "open-wire-flicker": Expect(("open-wire",)),
    "open-wire-drift": Expect(("open-wire",)),
    "bit-storm": Expect(("chain-errors",), LINK_S),
    "bridge-repeats": Expect(("bridge-silent",), LINK_S),
    "links-lost": Expect(("bridge-silent", "supply-silent", "load-silent"), LINK_S),
    "supply-excess": Expect(("supply-overcurrent",), LIMIT_S),
    "supply-runaway": Expect(("supply-overcurrent",), LIMIT_S),
    "control-hang": Expect(("scan-late",), LINK_S),
    "disk-stall": Expect(("disk-full",)),
    "supply-stall": Expect(("supply-silent",), LINK_S),
    "pc-sleep": Expect(("pc-sleep",), LINK_S, watch_s=70),
    "weak-cell": Expect(watch_s=200),
    "network-max": Expect(watch_s=70),
    "lead-resistance": Expect(),
    "scan-missed": Expect(watch_s=8, counter="chain_retries"),
    "bit-errors": Expect(watch_s=60, counter="bridge_retries"),
    "boot-noise": Expect(watch_s=8, counter="bridge_retries"),
    "bad-frame": Expect(watch_s=8, counter="bridge_retries"),
    "supply-late-reply": Expect(watch_s=8, counter="supply_resyncs"),
    "clock-step": Expect(watch_s=8, counter="clock_steps"),
}
SLOW = ("soft-short",)
"""These take hours to show, so take part in every seventh round only, with 24 cells."""
_SLOW_ROUNDS = 7
HELD = ("disk-stall", "supply-stall")
"""These pass, and the run must go on by itself."""
MENDED = ("bridge-reboot", "bridge-unplugged", "chip-reset", "supply-trip", "supply-power-cycle", "control-hang")
MENDED += ("pc-sleep", "load-trip", "load-power-cycle")
"""These latch and then pass, so `clear` and `start` must work."""
UNTRUSTED = ("cell-jump", "frozen-cell", "frozen-monitor", "open-wire", "open-wire-drift", "fast-heating", *SLOW)
UNTRUSTED += ("internal-short", "bleed-stuck", "cell-jump-high")
"""These are found from history and stay, so no `clear` may lead to a start."""
IN_CHARGE = tuple(name for name in INJECTABLE if not name.startswith("load-") and name != "undervoltage")
IN_DISCHARGE = tuple(
    name for name in INJECTABLE if not name.startswith("supply-") and name not in (*SLOW, "overvoltage")
)
NOISY = 8.0
"""The noise of every fourth trial, as a multiple of the realistic."""


def _charge(trial, settings):
    return Plan(strategy=trial.strategy, current_a=settings.max_current_a if trial.strategy == "cccv" else None)


def _discharge(trial, settings):
    return Plan(protocol=f"Discharge at 1C until {settings.empty_v} V")


class Phase(NamedTuple):
    """Where a run is when its fault comes, which is `earliest_s` to `latest_s` after its start.

    The fullest cell, or with `by_emptiest` the emptiest, starts at `soc`, or else `headroom_v` under the ceiling.
    A run that `waits` is idle or paused when the fault comes, and is then asked to `start` or `resume`.
    """

    earliest_s: float
    latest_s: float
    soc: float | None = None
    headroom_v: float = 0.0
    by_emptiest: bool = False
    waits: str = ""
    plan: Callable[..., Plan] = _charge


PHASES = {
    "idle": Phase(4, 6, soc=0.97, waits="start"),
    "starting": Phase(0, 3, soc=0.9),
    "pre-charge": Phase(5, 15, soc=0.002, by_emptiest=True),
    "bulk": Phase(8, 18, soc=0.5),
    "ceiling": Phase(15, 25, headroom_v=0.09),
    "balancing": Phase(15, 25, headroom_v=0.012),
    "paused": Phase(6, 8, soc=0.97, waits="resume"),
}
CHARGE_PHASES = tuple(PHASES)
PHASES |= {
    "discharge-starting": Phase(0, 3, soc=0.9, plan=_discharge),
    "discharge-bulk": Phase(8, 18, soc=0.5, plan=_discharge),
    # At 1C the emptiest cell then has one to two minutes left.
    "discharge-ending": Phase(8, 18, soc=0.05, by_emptiest=True, plan=_discharge),
    "discharge-paused": Phase(6, 8, soc=0.06, by_emptiest=True, waits="resume", plan=_discharge),
}
DISCHARGE_PHASES = tuple(PHASES)[len(CHARGE_PHASES) :]


class Trial(NamedTuple):
    """Everything that decides a run."""

    fault: str
    phase: str = "bulk"
    cells: int = 24
    cell: int = 1
    strategy: str = "cccv"
    pack: str = "paper"
    sensors: str = "realistic"
    ambient_c: float = 25.0
    wired: bool = True
    seed: int = 0
    noise: float = 1.0
    chemistry: str = "reference"
    scan_s: float = 1.0
    supply: str | None = None
    supply_delay_s: float = 0.01
    load: str | None = None
    """The family of the load. If the trial is not `wired` it has no contactor, and its watchdog counts as proven."""


def plan_trials(runs, strategies, *, seed=0, faults=IN_CHARGE, sizes=(24, 168), phases=CHARGE_PHASES, **bench):
    """Rounds of every fault. Two for each phase take it through all at both sizes. `bench` goes to each trial."""

    def every():
        for round_ in count():
            for index, fault in enumerate(faults):
                if fault in SLOW and (round_ + 1) % _SLOW_ROUNDS and set(faults) - set(SLOW):
                    continue
                draw = random.Random(f"{seed} {fault} {round_}")
                turn = 5 * index + (2 * round_ // _SLOW_ROUNDS if fault in SLOW else round_)
                cells = sizes[0 if fault in SLOW else turn // len(phases) % len(sizes)]
                boundary = 12 * draw.randrange(1, cells // 12) if cells >= 24 else cells // 2
                yield Trial(
                    fault,
                    phases[turn % len(phases)],
                    cells,
                    (1, boundary, boundary + 1, cells)[round_ % 4],
                    draw.choice(strategies),
                    draw.choice(("paper", "worn")),
                    draw.choice(("realistic", "worst")),
                    draw.choice((10.0, 25.0, 25.0, 35.0)),
                    seed=draw.randrange(1, 10**6),
                    noise=NOISY if (index + round_ + round_ // 4) % 4 == 0 else 1.0,
                )._replace(**bench)

    return list(islice(every(), runs))
