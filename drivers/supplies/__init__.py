"""DC supplies. A family is one file here and one entry in `SUPPLY_FAMILIES`."""

from drivers.supplies.ea import EA
from drivers.supplies.genesys import GENESYS
from drivers.supplies.magna import MAGNA
from drivers.supplies.n5700 import N5700
from drivers.supplies.supply import Supply

# Magna-Power comes first, so that its stop is the first line on the wire.
SUPPLY_FAMILIES = (MAGNA, EA, GENESYS, N5700)

__all__ = ["SUPPLY_FAMILIES", "Supply"]
