"""Tests the bleed switches by scanning with them on. Only while the supply is off, since that trips the monitors."""

from collections.abc import Iterator
from contextlib import contextmanager

from bms.control.monitor_checks import UNSETTLED_V, dead_switches, settling_error_v
from drivers.isl94212 import Chain

# Every third switch is on at a time, so that no input takes the missing voltage of two neighbours.
GROUPS = 3
# A board that needs more than the longest setting allowed still differs from this.
_SETTLED_FACTOR = 4
# At the highest noise allowed, a settled board fails one comparison in three, and all of these once in 50,000.
_SETTLING_TRIES = 10


class SwitchTest:
    """One pass takes one group of switches. `dead` and `settling_error_v` are those of the last whole test."""

    def __init__(self, chain: Chain, cells: int, settle_s: float) -> None:
        self.dead: tuple[int, ...] | None = None
        """None until a test has shown the standard circuit."""
        self.settling_error_v = 0.0
        """Zero if the readings have settled."""
        self.left_faults = False
        """Whether a pass was cut short, so that the monitors may hold faults of its making."""
        self._chain, self._cells, self._settle_s = chain, cells, settle_s
        self._switched_on_v = [0.0] * cells
        self._group = 0

    def run_pass(self) -> bool:
        """Test the next group, and leave the bleed off. Returns whether that ended a whole test."""
        group = self._group
        with self._bleeding(group) as flags:
            self._switched_on_v[group::GROUPS] = self._chain.probe_cells(None)[group::GROUPS]
            if group == 0:
                self.settling_error_v = self._lasting_error_v(flags)
        self._group = (group + 1) % GROUPS
        if self._group == 0:
            self.dead = dead_switches(self._switched_on_v)
        return self._group == 0

    def compare(self, settle_s: float, settled_s: float, times: int) -> list[float]:
        """How low bled cells read after `settle_s`, against `settled_s`, so many times over."""
        with self._bleeding(0) as flags:
            return [self._error_v(flags, settle_s, settled_s) for _ in range(times)]

    def clean_up(self) -> None:
        """End the bleed, and clear what the test has tripped. A real fault trips again at the next scan."""
        self._chain.stop_bleed()
        self._chain.clear_faults()
        self.left_faults = False

    @contextmanager
    def _bleeding(self, group: int) -> Iterator[list[bool]]:
        flags = [index % GROUPS == group for index in range(self._cells)]
        self.left_faults = True
        self._chain.set_bleed(flags)
        yield flags
        self.clean_up()

    def _lasting_error_v(self, flags: list[bool]) -> float:
        for _ in range(_SETTLING_TRIES):
            if (error_v := self._error_v(flags, self._settle_s, _SETTLED_FACTOR * self._settle_s)) <= UNSETTLED_V:
                return 0.0
        return round(error_v, 4)

    def _error_v(self, flags: list[bool], settle_s: float, settled_s: float) -> float:
        return settling_error_v(self._chain.probe_cells(settled_s), self._chain.probe_cells(settle_s), flags)
