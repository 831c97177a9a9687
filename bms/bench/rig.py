"""The real service and drivers on a virtual bench, in one process."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from bms.bench.runtime import HostRuntime, VirtualRuntime
from bms.bench.scenario import Scenario
from bms.bench.world import World
from bms.config import Config
from bms.control.commands import Command, Plan
from bms.files.text import write_output
from bms.runs.spool import Disk, Rotation
from bms.service.loop import Service
from bms.service.requests import Request, prepare
from bms.service.saved_state import STATE_FILE
from drivers.emulators.wire import EmulatedPort

NOWHERE = Path("not-kept")


class BenchDisk(Disk):
    """The real disk, but for a run in `NOWHERE`, which is not kept. It fails with `error` while that is set."""

    error: OSError | None = None

    def append(self, path: Path, data: bytearray, rotation: Rotation | None) -> None:
        if self._wanted(path):
            super().append(path, data, rotation)

    def replace(self, path: Path, data: bytes) -> None:
        if self._wanted(path):
            super().replace(path, data)

    def sync(self, path: Path) -> None:
        if self._wanted(path):
            super().sync(path)

    def _wanted(self, path: Path) -> bool:
        if self.error:
            raise self.error.with_traceback(None)
        return path.parts[0] != NOWHERE.name


class Rig:
    """With a `config`, the service keeps its state and idle logs as a daemon does. With a `speed`, time is paced.

    `watched` is as for `Service`.
    """

    def __init__(
        self, scenario: Scenario, config: Config | None = None, speed: float | None = None, *, watched: bool = True
    ) -> None:
        self.runtime, self._watched = VirtualRuntime(speed), watched
        self.world = World(scenario)
        self.disk = BenchDisk()
        self._scratch: TemporaryDirectory[str] | None = None
        if config is None and scenario.saved_soc is not None:
            self._scratch = TemporaryDirectory(prefix="bms-state-")
            config = scenario.config(service={"state_dir": self._scratch.name, "runs_dir": NOWHERE})
        self._persistent, self._config = config is not None, config or scenario.config()
        if scenario.saved_soc is not None:
            _save_soc(self._config, scenario.saved_soc)
        self._start_daemon()

    def restart(self, *, killed: bool = False, down_s: float = 2.0) -> None:
        """End the daemon, in order or as by SIGKILL, and start another from its saved state on the same world.

        `service` and `controller` are then new objects.
        """
        if not self._persistent:
            raise ValueError("only a rig with a configuration keeps a state to restart from")
        if not killed:
            self.service.close()
        self.runtime.kill_tasks()
        self.runtime.sleep(down_s)
        self.world.catch_up(self.runtime.now_s())
        self._start_daemon()

    def run_for(self, duration_s: float) -> None:
        """Let the service scan."""
        until_s = self.runtime.now_s() + duration_s
        while self.runtime.now_s() < until_s:
            self.service.cycle()
        self.world.catch_up(self.runtime.now_s())

    def start(
        self, plan: Plan, folder: Path | None = NOWHERE, weights: Path | None = None, memory: Path | None = None
    ) -> None:
        """Start a charge as an operator would, or raise the refusal."""
        self.wait_for(self.submit(plan, folder, weights, memory))

    def submit(
        self,
        order: Command | Plan,
        folder: Path | None = NOWHERE,
        weights: Path | None = None,
        memory: Path | None = None,
    ) -> Request:
        """Hand the service a command or a start, and do not wait for its answer."""
        if isinstance(order, Plan):
            request = Request(order, folder=folder)
            request.prepared.set_result(prepare(order, self.service.settings, weights, memory))
        else:
            request = Request(order)
        self.service.submit(request)
        return request

    def wait_for(self, request: Request) -> None:
        """Let the service scan until it has answered, and raise its refusal if it refused."""
        while not request.done.done():
            self.service.cycle()
        request.done.result()

    def command(self, command: Command) -> None:
        """Send a command as an operator would, or raise the refusal."""
        self.wait_for(self.submit(command))

    def close(self) -> bool:
        """Shut the service down. Returns whether it confirmed everything off."""
        try:
            return self.service.close()
        finally:
            self.world.catch_up(self.runtime.now_s())
            self.world.settle()
            self.world.close()
            if self._scratch:
                self._scratch.cleanup()

    def _start_daemon(self) -> None:
        world = self.world
        ports = (EmulatedPort(instrument, self.runtime, world.catch_up) for instrument in world.instruments)
        self.service = Service(
            self._config,
            self._config.settings(self.world.scenario.cell),
            HostRuntime(self.runtime),
            EmulatedPort(world.bridge, self.runtime, world.catch_up_bridge),
            next(ports),
            next(ports, None),
            disk=self.disk,
            persistent=self._persistent,
            simulated=True,
            watched=self._watched,
        )
        self.controller = self.service.controller


def _save_soc(config: Config, soc: float) -> None:
    """Leave a saved state that holds only this count. Version 1 of the file is the one that needs nothing else."""
    state = {"format": "bench-bms-state", "format_version": 1, "pack": config.pack.name, "faults": []}
    write_output(config.service.state_dir / STATE_FILE, json.dumps(state | {"soc": [soc] * config.pack.cells}))
