"""The public names of the Magna-Power driver. `visa_port` is left out here, since importing pyvisa is slow."""

from drivers.scpi.errors import AbortedError as SupplyAbortedError
from drivers.scpi.errors import AlarmError as SupplyAlarmError
from drivers.scpi.errors import ChangedError as SupplyChangedError
from drivers.scpi.errors import InstrumentError as SupplyError
from drivers.scpi.errors import LinkError as SupplyLinkError
from drivers.scpi.errors import UnsuitableError as SupplyUnsuitableError
from drivers.scpi.rating import Rating
from drivers.scpi.session import Status as SupplyStatus
from drivers.supplies.supply import Supply

__all__ = [
    "Rating",
    "Supply",
    "SupplyAbortedError",
    "SupplyAlarmError",
    "SupplyChangedError",
    "SupplyError",
    "SupplyLinkError",
    "SupplyStatus",
    "SupplyUnsuitableError",
]
