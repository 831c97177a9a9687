"""The status that clients see. The loop takes a cheap snapshot; whoever is asked turns it into words and ages."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bms import __version__
from bms.config import Config
from bms.control.decision_log import cell_numbers
from bms.control.gauge import soc_uncertainty
from bms.control.history import Noise, Suspect
from bms.control.holds import Hold
from bms.control.override import Timed
from bms.control.readings import Demand, Finding, Reading, Scan, SupplyReading
from bms.control.settings import Settings
from bms.service.instruments import Instruments
from bms.service.monitors import Monitors
from bms.service.run_keeper import RunKeeper
from models.base import Flags, Floats

# This is the age at which control, too, takes an instrument for silent.
STALE_S = 2.5

NO_INTERLOCK = (
    "no interlock is wired: if the daemon or this PC dies, or the supply's link fails or it ignores STOP, "
    "nothing stops the current. Do not leave this bench unattended"
)


class Snapshot(NamedTuple):
    """The service at one moment. Nothing in it is changed afterwards, so any thread may read it."""

    state: str
    reason: str
    faults: tuple[Finding, ...]
    present: tuple[Finding, ...]
    hold: Hold | None
    suspects: tuple[Suspect, ...]
    noise: Noise
    warnings: list[str]
    demand: Demand
    current_a: float
    soc: Floats | None
    soc_bounds: tuple[Floats | None, Floats | None]
    scan: Scan | None
    scan_s: float
    supply: SupplyReading | None
    load: SupplyReading | None
    interlock_closed: bool
    off_confirmed: bool
    manual_current: Timed[float] | None
    manual_bleed: Timed[Flags] | None
    charge: Mapping[str, object] | None
    last_charge: Mapping[str, object] | None
    counters: Mapping[str, int]


def take_snapshot(keeper: RunKeeper, monitors: Monitors, instruments: Instruments, scanned: Reading) -> Snapshot:
    """For the loop's own task. `scanned` is the last reading with a good scan, which ages while scans fail."""
    controller = keeper.controller
    reading, charge, under_way = controller.reading, controller.charge, None
    if charge:
        plan = charge.plan
        under_way = {
            **(keeper.last_charge or {}),
            **charge.totals(),
            "time_limit_left_s": round(charge.max_hours * 3600 - charge.charging_s),
            "time_left_s": round(charge.time_left.seconds),
            "time_left_basis": charge.time_left.basis,
            "until_v": plan.until_v,
            "until_soc": plan.until_soc,
            "note": plan.note,
            "details": keeper.details,
        }
    return Snapshot(
        controller.state.value,
        controller.reason,
        tuple(controller.faults),
        controller.present,
        controller.hold,
        controller.protection.scans.suspects.standing,
        controller.protection.scans.noise_meter.noise,
        (keeper.warnings if charge else []) + [warning.message for warning in controller.warnings.standing.values()],
        controller.demand,
        controller.current_a,
        controller.gauge.soc,
        (controller.gauge.low, controller.gauge.high),
        scanned.scan,
        scanned.time_s,
        reading.supply,
        reading.load,
        monitors.interlock_closed,
        instruments.off_since_s is not None and monitors.bleed_off and not controller.demand.armed,
        controller.manual_current,
        controller.manual_bleed,
        under_way,
        None if charge else keeper.last_charge,
        {
            **monitors.counters(),
            "supply_resyncs": sum(worker.resyncs for worker in instruments.workers),
            "clock_steps": keeper.clock_steps,
            "log_lines_dropped": keeper.spool.dropped,
        },
    )


def standing_warnings(settings: Settings) -> list[str]:
    """What is always wrong with this bench."""
    return ([] if settings.interlock_wired else [NO_INTERLOCK]) + settings.warnings()


def _describe_hold(hold: Hold, now_s: float) -> dict[str, Any]:
    times_s = {"held_s": round(now_s - hold.since_s), "left_s": max(round(hold.until_s - now_s), 0)}
    return {**hold.finding._asdict(), **times_s, "count": hold.number}


def _describe_poll(poll: SupplyReading | None, now_s: float) -> dict[str, Any]:
    age_s = round(now_s - poll.time_s, 2) if poll else None
    fresh = poll if age_s is not None and age_s <= STALE_S else None
    values = {name: getattr(fresh, name, None) for name in ("output_on", "current_a", "voltage_v")}
    return {"age_s": age_s, "stale": fresh is None, **values}


def describe(now: Snapshot, now_s: float, config: Config, settings: Settings, *, simulated: bool) -> dict[str, Any]:
    """The status object. A stale reading has an age and no values."""
    scan_age_s = round(now_s - now.scan_s, 2) if now.scan else None
    scan = now.scan if scan_age_s is not None and scan_age_s <= STALE_S else None
    supply, load = _describe_poll(now.supply, now_s), _describe_poll(now.load, now_s) if settings.load_fitted else None
    current, bleed = now.manual_current, now.manual_bleed
    return {
        "state": now.state,
        "reason": now.reason,
        "faults": [fault._asdict() for fault in now.faults],
        "problems": [finding._asdict() for finding in now.present],
        "hold": now.hold and _describe_hold(now.hold, now_s),
        "suspects": [suspect.finding._asdict() for suspect in now.suspects],
        "noise": {"cell_v": round(now.noise.cell_v, 5), "temp_k": round(now.noise.temp_k, 3)},
        "warnings": standing_warnings(settings) + now.warnings,
        "version": __version__,
        "simulated": simulated,
        "clock_s": round(now_s, 3),
        "pack": {
            "name": config.pack.name,
            "cells": settings.cells,
            "cell": settings.cell.name,
            "capacity_ah": settings.cell.capacity_ah,
            "max_current_a": settings.max_current_a,
            "full_v": settings.full_v,
            "cutoff_v": settings.limits.cutoff_v,
            "cutoff_c": settings.limits.cutoff_c,
            "bleed_ohm": settings.bleed_ohm,
            "sensor_cells": settings.sensor_cells,
        },
        "set_current_a": now.demand.current_a,
        "limit": now.demand.limit,
        "current_a": None if supply["stale"] or (load and load["stale"]) else round(now.current_a, 4),
        "soc": None if now.soc is None else round(float(now.soc.mean()), 4),
        "soc_uncertainty": None if (unsure := soc_uncertainty(now.soc, *now.soc_bounds)) is None else round(unsure, 4),
        "bleeding": cell_numbers(now.demand.bleed),
        "interlock": ("closed" if now.interlock_closed else "open") if settings.interlock_wired else "absent",
        "off_confirmed": now.off_confirmed,
        "scan": {
            "age_s": scan_age_s,
            "stale": scan is None,
            "cell_v": scan.cell_v.tolist() if scan else None,
            "temp_c": np.where(np.isfinite(scan.temp_c), scan.temp_c, np.array(None)).tolist() if scan else None,
        },
        "supply": supply,
        "load": load,
        "manual_current": current and {"current_a": current.value, "left_s": round(current.until_s - now_s)},
        "manual_bleed": bleed and {"cells": cell_numbers(bleed.value), "left_s": round(bleed.until_s - now_s)},
        "charge": now.charge,
        "last_charge": now.last_charge,
        "counters": now.counters,
    }
