"""The supply and, where there is one, the load, as the scan loop commands them."""

from collections.abc import Iterable

from bms.control.readings import Demand, Finding, Reading, SupplyReading
from bms.service.instrument_worker import InstrumentWorker
from bms.service.load_worker import LoadWorker
from bms.service.supply_worker import SupplyWorker


class Instruments:
    """Control never asks for both at once. Here too, neither is switched on unless the other is confirmed off."""

    def __init__(self, supply: SupplyWorker, load: LoadWorker | None = None) -> None:
        self.supply, self.load = supply, load
        self.workers: tuple[InstrumentWorker, ...] = (supply, load) if load else (supply,)

    @property
    def off_since_s(self) -> float | None:
        """When the last of them was confirmed off, if both are."""
        supply_s = self.supply.off_since_s
        if supply_s is None or self.load is None:
            return supply_s
        return None if (load_s := self.load.off_since_s) is None else max(supply_s, load_s)

    @property
    def failed(self) -> bool:
        """Whether either cannot be reached or set up."""
        return any(worker.failed for worker in self.workers)

    def take(self) -> tuple[SupplyReading | None, SupplyReading | None, list[Finding]]:
        """The supply's latest reading, the load's, and what either has found wrong."""
        supply, findings = self.supply.take()
        load, more = self.load.take() if self.load else (None, [])
        return supply, load, findings + more

    def polls_in(self, reading: Reading) -> Iterable[tuple[InstrumentWorker, SupplyReading | None]]:
        """Each instrument, with its poll in this reading."""
        return zip(self.workers, (reading.supply, reading.load), strict=False)

    def switch_off_unwanted(self, demand: Demand, scan_s: float) -> None:
        """Stop whichever the demand has no use for."""
        if not demand.output_on:
            self.supply.demand(None, scan_s)
        if self.load and demand.current_a >= 0:
            self.load.demand(None, scan_s)

    def switch_on_wanted(self, demand: Demand, scan_s: float) -> None:
        """Hand the demand's current to the one that it is for."""
        if demand.output_on:
            in_the_way = self.load is not None and self.load.off_since_s is None
            self.supply.demand(None if in_the_way else demand.current_a, scan_s)
        elif self.load and demand.current_a < 0:
            self.load.demand(None if self.supply.off_since_s is None else -demand.current_a, scan_s)

    def halt(self) -> None:
        """Stop both now. Any thread may call it."""
        for worker in self.workers:
            worker.halt()

    def close(self, timeout_s: float) -> list[str]:
        """Stop both and end their tasks. Returns those that are not confirmed off."""
        self.halt()
        return [worker.kind for worker in self.workers if not worker.close(timeout_s)]
