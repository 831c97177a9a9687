"""The doctor on a virtual bench, on virtual time."""

from bms.bench.configured import own_folder_config
from bms.bench.faults import inject
from bms.bench.runtime import VirtualRuntime
from bms.bench.world import World
from bms.doctor import active
from bms.doctor.checks import Bench
from bms.doctor.session import Session
from drivers.emulators.wire import EmulatedPort
from tests.bench.rigs import scenario

EVERYTHING = active.STEPS


class Clinic:
    """Also the operator. `sections` configure another bench than the one that is there."""

    def __init__(self, folder, wanted=(), *, sections=None, answer=True, **options):
        bench = scenario(**options)
        self.runtime, self.world = VirtualRuntime(), World(bench)
        self.config = own_folder_config(bench, folder, **sections or {})
        self.answer, self.plans = answer, []
        self.cues = {}
        """What to do when the progress first starts with a key."""
        self.last_current_s, self.peak_a, self.bled = None, 0.0, []
        self.world.watchers.append(self._watch)
        self._wanted = wanted

    def run(self):
        world = self.world
        ports = [EmulatedPort(end, self.runtime, world.catch_up) for end in (world.bridge, world.supply)]
        bench = Bench(self.config, self.config.settings(world.scenario.cell), self.runtime, *ports)
        self.session = Session(bench, self, self._wanted)
        self.session.run()
        world.catch_up(self.runtime.now_s() + 0.01)
        self.checks = {check.name: check for check in self.session.checks}
        return self

    def inject(self, fault, after_s=0):
        name, _, cell = fault.partition(":")
        inject(self.world, f"{name}@{after_s}" + f":{cell}" * bool(cell), self.runtime.now_s())
        return self

    def distort(self, change):
        """Have the monitors see `change(volts)` in place of the cells' true voltages."""
        sensing = self.world.chain._sensing
        true_v = sensing._cell_v
        sensing._cell_v = lambda: change(list(true_v()))

    def jumper_interlock(self):
        advance = self.world.supply.advance
        self.world.supply.advance = lambda now_s, emf_v, ohm, _: advance(now_s, emf_v, ohm, True)
        return self

    def named(self, status):
        return [name for name, check in self.checks.items() if check.status == status]

    @property
    def is_off(self):
        world = self.world
        return not (world.supply.output_on or any(world.bleeding) or world.bridge.interlock_closed(world.now_s))

    def show(self, check):
        assert (check.advice is not None) == (check.status in ("fail", "warn"))

    def tell(self, progress):
        for cue in [cue for cue in self.cues if progress.startswith(cue)]:
            self.cues.pop(cue)()

    def confirm(self, plan):
        self.plans.append(plan)
        self.tell("confirm")
        return self.answer

    def _watch(self, now_s):
        if self.world.supply.current_a > 0:
            self.last_current_s, self.peak_a = now_s, max(self.peak_a, self.world.supply.peak_a)
        cells = [cell for cell, on in enumerate(self.world.bleeding, 1) if on]
        if cells and cells not in self.bled[-1:]:
            self.bled.append(cells)
