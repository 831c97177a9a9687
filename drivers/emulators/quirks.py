"""The ways in which an emulated ISL94212 chain can differ from the expected one, or be damaged."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ChainQuirks:
    """One switch for each behaviour that no source settles. The defaults are the likelier readings."""

    standard_circuit: bool = True
    """A cell reads 0 V while its bleed switch is on. Otherwise its input is taken at the cell."""
    bleed_shifts_neighbours: bool = True
    filter_s: float = 0.0003
    """The time constant of the cell inputs."""
    upper_faults_pull_pin: bool = False
    faults_are_reported: bool = True
    wires_need_1_ma: bool = True
    wire_bit_0_is_bottom: bool = True
    external_trips_below: bool = True
    masked_inputs_tested: bool = False
    eeprom_error_is_flagged: bool = False
    results_load_at_end: bool = True
    report_before_reply: bool = True
    report_replaces_ack: bool = True
    report_beside_reply: bool = False
    broadcast_ack_from_top: bool = True
    sleep_acked: bool = True
    scan_mode_acked: bool = True
    unaddressed_relays: bool = True
    writes_below_break: bool = True
    wake_needs_sleeping_master: bool = True
    wake_resumes_after_watchdog: bool = True
    alone_watchdog: bool = True
    watchdog_needs_password: bool = False
    enable_resets_all: bool = False
    mask_needs_enable: bool = False
    checksum_covers_enable: bool = False
    unused_inputs_measured: bool = True
    trips_at_limit: bool = False
    totalizer_covers_overvoltage: bool = True
    wires_disturb_cells: bool = True
    dirty_reset: bool = False
    slow_clock: bool = False


@dataclass
class ChainFaults:
    """Damage, which may change at any time. Cells and devices count from 1."""

    open_wires: dict[int, float] = field(default_factory=dict)
    """By the cell below the wire (0 for the pack's bottom): volts added to it and taken from the cell above."""
    frozen_cells: set[int] = field(default_factory=set)
    frozen_devices: set[int] = field(default_factory=set)
    """These count their scans, and convert no voltage."""
    zero_cells: set[int] = field(default_factory=set)
    reading_errors_v: dict[int, float] = field(default_factory=dict)
    """Added to one cell's reading, and to nothing else."""
    lead_ohm: dict[int, float] = field(default_factory=dict)
    """Resistance of the wire above a cell, which shifts both neighbours while bleed current flows in it."""
    stuck_bleed: set[int] = field(default_factory=set)
    dead_bleed: set[int] = field(default_factory=set)
    corrupt_eeproms: set[int] = field(default_factory=set)
    """Devices whose factory data no longer match their checksum."""
    break_above: int | None = None
    """The last device that can be reached. 0 cuts the SPI cable."""
    lost_scans: float = 0
    """How many more scan commands go missing; `math.inf` for all."""
    bit_error_rate: float = 0.0
    blind_error_rate: float = 0.0
    """The share of commands and replies that get a corruption which the CRC passes."""
    zero_frame_rate: float = 0.0
    """The share of replies that turn to zeros, wholly or from some part on."""
