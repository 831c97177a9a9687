"""What a bench's configuration sets the chips and the bridge to."""

import math

from bms.config import Config
from bms.control.settings import Settings
from bms.service.thermometers import Thermometers
from drivers.isl94212 import Chain, ChainSettings
from firmware_bridge.client import Bridge
from firmware_bridge.link import Clock
from firmware_bridge.messages import LEASE_S, Watch

# The lease outlasts one failed scan and the repeat of the next: 3 s at one scan a second, and 1.2 s at four.
_LEASE_SPARE_S, _LEASE_SCANS = 0.6, 2.4
# What a monitor adds to a scan at the fastest chain clock. Most of it is on the serial line, so it grows slowly.
_MONITOR_SCAN_S = 0.06


def build_chain(bridge: Bridge, clock: Clock, config: Config, settings: Settings | None = None) -> Chain:
    """The chain's driver, with the chips' own limits at the cut-offs. Without `settings`, only to end a bleed."""
    thermometers = Thermometers(config, settings)
    chain_settings = ChainSettings(
        over_v=(settings or config).limits.cutoff_v,
        under_v=settings.undervoltage_v if settings else 0.0,
        clock_khz=config.chain.clock_khz,
        bleed_settle_s=config.chain.bleed_settle_s,
        external_inputs=thermometers.chip_inputs,
        external_hot_code=thermometers.chip_hot_code,
        wire_test_ma=config.chain.wire_test_ma,
    )
    return Chain(bridge, clock, config.layout(), chain_settings)


def watch_chain(bridge: Bridge, chain: Chain, config: Config) -> float:
    """Have the bridge ask the monitors for faults, and fit its lease to the scan. Returns the lease's length."""
    if not bridge.can_watch:
        return LEASE_S
    monitors = config.layout().devices
    shortest_s = _MONITOR_SCAN_S * monitors * math.sqrt(500 / config.chain.clock_khz) + 2 * config.chain.bleed_settle_s
    lease_s = min(LEASE_S, round(_LEASE_SPARE_S + _LEASE_SCANS * max(config.timing.scan_s, shortest_s), 3))
    bridge.watch(Watch(lease_s, monitors, *chain.reply_times_us))
    return lease_s
