"""The chip's commands, registers and scales."""

from enum import IntEnum

MAX_DEVICES = 14
INPUTS = 12
ALL_DEVICES = 15
RESULT_PAGE, SETUP_PAGE, COMMAND_PAGE = 1, 2, 3

CELL_STEP_V = 5 / 8192
PACK_STEP_V = 15.9350784 * 2.5 / 8192
EXTERNAL_FULL_SCALE = 16384


class Command(IntEnum):
    """Page 3. NAK and COMMS_FAILURE are replies only; ACK is both a reply and a ping."""

    SCAN_VOLTAGES = 0x01
    SCAN_TEMPERATURES = 0x02
    SCAN_MIXED = 0x03
    SCAN_WIRES = 0x04
    SCAN_ALL = 0x05
    SCAN_CONTINUOUS = 0x06
    SCAN_INHIBIT = 0x07
    MEASURE = 0x08
    IDENTIFY = 0x09
    SLEEP = 0x0A
    NAK = 0x0B
    ACK = 0x0C
    COMMS_FAILURE = 0x0E
    WAKE_UP = 0x0F
    BALANCE_ENABLE = 0x10
    BALANCE_INHIBIT = 0x11
    RESET = 0x12
    CALCULATE_CHECKSUM = 0x13
    CHECK_CHECKSUM = 0x14


class Register(IntEnum):
    """Page 2."""

    OVERVOLTAGE_FAULT = 0x00
    UNDERVOLTAGE_FAULT = 0x01
    OPEN_WIRE_FAULT = 0x02
    FAULT_SETUP = 0x03
    FAULT_STATUS = 0x04
    CELL_SETUP = 0x05
    OVERTEMPERATURE_FAULT = 0x06
    OVERVOLTAGE_LIMIT = 0x10
    UNDERVOLTAGE_LIMIT = 0x11
    EXTERNAL_LIMIT = 0x12
    BALANCE_SETUP = 0x13
    BALANCE_STATUS = 0x14
    WATCHDOG_TIME = 0x15
    USER_1 = 0x16
    USER_2 = 0x17
    COMMS_SETUP = 0x18
    DEVICE_SETUP = 0x19
    DIE_LIMIT = 0x1A
    SERIAL_0 = 0x1B
    SERIAL_1 = 0x1C
    TRIM = 0x1D


# What each read-all returns. It is asked for at the last address of the row of 16 that it lies in.
VOLTAGES = range(0x00, 0x0D)
TEMPERATURES = range(0x10, 0x17)
FAULTS = range(0x00, 0x07)
SETUP = range(0x10, 0x1E)
SCAN_COUNT = 0x16
# The page and address of the factory's checksum of the EEPROM, and of the one computed over its working copy.
FACTORY_CHECKSUM, COMPUTED_CHECKSUM = (4, 0x3F), (5, 0x00)

BALANCE_MANUAL, BALANCE_ENABLED = 0x001, 0x200
IDENTIFY_CLOSE, IDENTIFY_TOP, IDENTIFY_MIDDLE = 0x3F, 2, 3
CHECKSUM_FAULT = 1 << 10
FAULT_NAMES = {
    2: "oscillator",
    3: "watchdog",
    4: "overtemperature",
    5: "overvoltage",
    6: "undervoltage",
    7: "open-wire",
    8: "open-vbat",
    9: "open-vss",
    10: "checksum",
    11: "reference",
    12: "regulator",
    13: "multiplexer",
}
"""By bit of Fault Status."""


def cell_volts(code: int) -> float:
    """Cell codes are two's complement, unlike the pack's."""
    return ((code ^ 0x2000) - 0x2000) * CELL_STEP_V
