"""Electronic loads. A family is one file here and one entry in `LOAD_FAMILIES`."""

from drivers.loads.ea import EA
from drivers.loads.itech import ITECH
from drivers.loads.load import Load

LOAD_FAMILIES = (ITECH, EA)

__all__ = ["LOAD_FAMILIES", "Load"]
