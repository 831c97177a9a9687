"""The status as Prometheus metrics. A stale reading is left out, so that no old number is ever scraped."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bms.control.faults import FAULTS
from bms.control.states import State
from bms.views.feed import Snapshot
from bms.wording.facts import time_left_s
from bms.wording.phrases import Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(snapshot: Snapshot) -> bytes:
    """The body of /metrics."""

    class Bench(Collector):
        def collect(self) -> list[Metric]:
            return [family for family in _families(snapshot) if family.samples]

    registry = CollectorRegistry()
    registry.register(Bench())
    return generate_latest(registry)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"bms_{name}", meaning, None if value is None else float(value))


def _each(name: str, meaning: str, label: str, values: Mapping[str, float | None] | list[float | None]) -> Metric:
    """One sample for each value of a list, labelled from 1."""
    family = GaugeMetricFamily(f"bms_{name}", meaning, labels=[label])
    for key, value in enumerate(values, 1) if isinstance(values, list) else values.items():
        if value is not None:
            family.add_metric([str(key)], float(value))
    return family


def _families(snapshot: Snapshot) -> Iterator[Metric]:
    status = snapshot.status
    stale = {source: not status or status[source]["stale"] for source in ("scan", "supply")}
    yield _gauge("up", "1 while the daemon is heard from.", status is not None)
    yield _each("stale", "1 while there is no fresh reading.", "source", stale)
    if status:
        yield from _bench(status)
        yield from _readings(status)
        yield from _charge(status)
        yield _gauge("rough_time_left_seconds", "The daemon's forecast.", time_left_s(status))


def _bench(status: Status) -> Iterator[Metric]:
    about = {key: str(status["pack"][key]) for key in ("cell", "cells")} | {"pack": status["pack"]["name"]}
    about |= {key: str(status[key]).lower() for key in ("version", "simulated")}
    info = GaugeMetricFamily("bms_info", "What this bench is.", labels=list(about))
    info.add_metric(list(about.values()), 1)
    yield info
    yield _each("state", "1 for the present state.", "state", {name: name == status["state"] for name in State})
    latched = {fault["name"] for fault in status["faults"]}
    yield _each("fault", "1 while latched.", "name", dict.fromkeys(FAULTS, False) | dict.fromkeys(latched, True))
    yield _gauge("problems", "Findings present now, latched or not.", len(status["problems"]))
    yield _gauge("hold", "1 while the run is held.", bool(status.get("hold")))
    yield _gauge("warnings", "Warnings that stand now.", len(status["warnings"]))
    yield _gauge("hook_failed", "1 from a hook's failure until a test alert passes.", bool(status.get("hook_failure")))
    yield _each("interlock", "Open, closed or absent.", "state", {status["interlock"]: 1})
    yield _gauge("off_confirmed", "1 while the supply and bleed are confirmed off.", status["off_confirmed"])
    counters = CounterMetricFamily("bms_link_events", "Counted since the daemon started.", labels=["kind"])
    for kind, count in status["counters"].items():
        counters.add_metric([kind], count)
    yield counters


def _readings(status: Status) -> Iterator[Metric]:
    scan, supply = status["scan"], status["supply"]
    ages_s = {"scan": scan["age_s"], "supply": supply["age_s"]}
    yield _each("reading_age_seconds", "Age of the last good reading.", "source", ages_s)
    yield _gauge("current_amperes", "The string's current; charging is positive.", status["current_a"])
    yield _gauge("supply_voltage_volts", "The supply's own reading.", supply["voltage_v"])
    yield _gauge("supply_output_on", "1 while the output reads on.", supply["output_on"])
    if not scan["stale"]:
        yield _gauge("set_current_amperes", "The commanded current.", status["set_current_a"])
        yield _each("binding_limit", "What sets the current.", "limit", {status["limit"]: 1})
        yield _gauge("soc_ratio", "The cells' mean state of charge, estimated.", status["soc"])
        yield _gauge("soc_uncertainty_ratio", "How far that may be out.", status.get("soc_uncertainty"))
        yield _each("cell_voltage_volts", "Each cell.", "cell", scan["cell_v"])
        bleeding = {str(cell): cell in status["bleeding"] for cell in range(1, len(scan["cell_v"]) + 1)}
        yield _each("cell_bleeding", "1 while the cell is bled.", "cell", bleeding)
        yield _each("temperature_celsius", "Each working sensor.", "sensor", scan["temp_c"])


def _charge(status: Status) -> Iterator[Metric]:
    charge = status["charge"] or {}
    details = (charge or status["last_charge"] or {}).get("details") or {}
    yield _gauge("charge_duration_seconds", "Of the charge under way.", charge.get("duration_s"))
    yield _gauge("charge_ampere_hours", "Of the charge under way.", charge.get("charge_ah"))
    yield _gauge("protocol_step", "The step under way, counting repeats.", (charge.get("step") or {}).get("number"))
    yield _gauge("time_limit_left_seconds", "Until the charge's time limit.", charge.get("time_limit_left_s"))
    yield _each("cell_capacity_ampere_hours", "The strategy's estimate.", "cell", details.get("capacity_ah", []))
    yield _each("cell_resistance_ohms", "The strategy's estimate.", "cell", details.get("resistance_ohm", []))
