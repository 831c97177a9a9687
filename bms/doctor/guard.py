"""The scan loop of the active tests: the daemon's own monitors, supply worker, protection and governor."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bms.control.faults import SCAN_FAILURES
from bms.control.gauge import best_current_a
from bms.control.governor import Governor, govern_bleed
from bms.control.protection import Protection
from bms.control.readings import Demand, Finding, Reading, Sample, Scan, SupplyReading
from bms.doctor.advice import advise
from bms.doctor.checks import Advice, Bench
from bms.runtime import Wakeup
from bms.service.instruments import Instruments
from bms.service.monitors import Monitors
from bms.service.scan_order import apply_demand
from bms.service.supply_worker import SupplyWorker

_SUPPLY_READY_S = 30.0
_SUPPLY_CLOSE_S = 6.0

UNFIT_PACK = Advice(
    "The pack is too full, hot or cold for the test, or a cell has a bad joint.",
    "Try again with a half-charged pack at room temperature.",
)


class InterruptError(Exception):
    """A signal asked for the end."""


class StoppedError(Exception):
    """Something is wrong, and the test must not go on."""

    def __init__(self, found: str, advice: Advice) -> None:
        super().__init__(found)
        self.advice = advice


class Step(NamedTuple):
    """One good scan, and what was then asked for."""

    time_s: float
    scan: Scan
    supply: SupplyReading
    interlock_closed: bool
    expected: dict[str, Finding]
    demand: Demand


class Guard:
    """Protects the pack during an active test. Always `close` it.

    It is stricter than a charge: any finding ends the test at once, except a single failed scan.
    """

    def __init__(self, bench: Bench, interrupt: Wakeup) -> None:
        settings, runtime, wire = bench.settings, bench.runtime, bench.wire
        self._bench, self._interrupt = bench, interrupt
        self._protection, self._governor = (
            Protection(settings.model_copy(update={"load_fitted": False})),
            Governor(settings),
        )
        self._no_bleed = np.zeros(settings.cells, dtype=bool)
        self._commanded_a = 0.0
        self._due_s = self._began_s = runtime.now_s()
        self.monitors = Monitors(bench.bridge_port, runtime, bench.config, settings, wire.tracer("bridge"))
        drop_v = bench.config.supply.series_drop_v
        self._supply = SupplyWorker(bench.supply_port, runtime, settings, drop_v, wire.tracer("supply"))

    def step(
        self,
        current_a: float | None = None,
        *,
        bleed_cell: int | None = None,
        armed: bool = False,
        renew: bool = True,
        expected: Collection[str] = (),
    ) -> Step:
        """Wait for the next scan that passes, and only then apply the demand. A current of None is the output off.

        Without `renew` the lease is left to lapse, and the `expected` findings are what that should cause.
        """
        scan, supply, time_s, found = self._next_good_scan(expected)
        closed, wanted = self.monitors.interlock_closed, self._no_bleed.copy()
        if bleed_cell:
            wanted[bleed_cell - 1] = True
        flowing_a, soc = best_current_a(self._commanded_a, supply), self._bench.settings.cell.soc_at(scan.cell_v)
        sample = Sample(time_s, scan.cell_v, scan.temp_c, flowing_a, supply.current_a, wanted, soc)
        governed_a, limit = self._governor.govern(current_a or 0.0, "test", sample, supply.rated_a)
        output_on = current_a is not None
        if output_on and (governed_a <= 0 or scan.cell_v.max() >= self._bench.settings.limits.ceiling_v):
            raise current_limited_error(limit if governed_a <= 0 else "ceiling", 0.0)
        bleed = govern_bleed(wanted, sample, self._bench.settings)
        demand = Demand(armed or output_on, output_on, round(governed_a, 4), bleed, limit)
        self._apply(demand, time_s, renew=renew)
        return Step(time_s, scan, supply, closed, found, demand)

    def end_if_interrupted(self) -> None:
        """Raise `InterruptError` if a signal has asked for the end."""
        if self._interrupt.wait(0.0):
            raise InterruptError

    def close(self) -> None:
        """Switch everything off, and note on the bench what is confirmed."""
        self._bench.supply_off = self._bench.bleed_off = False
        self._supply.halt()
        try:
            self._bench.bleed_off = self.monitors.close()
        finally:
            self._bench.supply_off = self._supply.close(_SUPPLY_CLOSE_S)

    def _next_good_scan(self, expected: Collection[str]) -> tuple[Scan, SupplyReading, float, dict[str, Finding]]:
        runtime = self._bench.runtime
        while True:
            if self._interrupt.wait(self._due_s - runtime.now_s()):
                raise InterruptError
            time_s = runtime.now_s()
            self._due_s = time_s + self._bench.settings.timing.scan_s
            # The supply is read first, so that if the interlock stopped it, the bridge's later reading shows that.
            supply, supply_findings = self._supply.take()
            scan, chain = self.monitors.read(self._protection.scans.noise_meter.noise)
            reading = Reading(time_s, scan, supply, tuple(supply_findings), chain=chain)
            verdict = self._protection.check(reading, self._commanded_a)
            excused = set(expected) | (SCAN_FAILURES - {finding.name for finding in verdict.confirmed})
            if supply is None and time_s - self._began_s < _SUPPLY_READY_S and not supply_findings:
                excused.add("supply-silent")
            for finding in verdict.present:
                if finding.name not in excused:
                    raise StoppedError(finding.message, advise(finding.name))
            if scan and supply:
                return scan, supply, time_s, {one.name: one for one in verdict.present if one.name in expected}
            if supply is None:
                self._supply.demand(None, time_s)

    def _apply(self, demand: Demand, time_s: float, *, renew: bool) -> None:
        self.end_if_interrupted()
        apply_demand(self.monitors, Instruments(self._supply), demand, time_s, passed=renew)
        if demand.output_on and not renew:
            # The current is still requested, so that nothing but the interlock can have stopped it.
            self._supply.demand(demand.current_a, time_s)
        self._commanded_a = demand.current_a


def current_limited_error(limit: str, current_a: float) -> StoppedError:
    """The error for a current that the governor does not allow."""
    return StoppedError(f"the {limit} limit holds the current to {current_a:.2f} A", UNFIT_PACK)
