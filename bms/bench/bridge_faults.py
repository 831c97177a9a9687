"""Faults of the bridge's side that come and go."""

import random

from bms.bench.rig import Rig
from bms.bench.world import World

STALL_S = 0.25


def spoil_samples(world: World, cell: int, gap_s: tuple[float, float]) -> None:
    """Have one sample of the cell's sensor read as open, now and after each gap drawn from this range.

    Only the bridge's sensors are sampled so; a cell that has none of those gets the first.
    """
    sensors = world.scenario.config().bridge_sensors()
    channel = next((channel for channel, covered in sensors.items() if cell in covered), min(sensors, default=0))
    draws = random.Random(world.scenario.seed)

    def spoil() -> None:
        world.bridge.bad_samples.add(channel)
        world.at(world.now_s + draws.uniform(*gap_s), spoil)

    spoil()


def stall_writes(rig: Rig, gap_s: tuple[float, float]) -> None:
    """Hold up one of the daemon's next few serial writes, now and after each gap drawn from this range."""
    world, receive = rig.world, rig.world.bridge.receive
    draws = random.Random(world.scenario.seed)
    due_s, spared = world.now_s, draws.randrange(5)

    def receive_late(data: bytes, now_s: float) -> list[tuple[float, bytes]]:
        nonlocal due_s, spared
        if now_s >= due_s and (spared := spared - 1) < 0:
            due_s, spared = now_s + draws.uniform(*gap_s), draws.randrange(5)
            rig.runtime.sleep(STALL_S)
            now_s = rig.runtime.now_s()
            world.catch_up(now_s)
        return receive(data, now_s)

    world.bridge.receive = receive_late  # type: ignore[method-assign]
