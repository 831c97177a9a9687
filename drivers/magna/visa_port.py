"""The port that callers of `drivers.magna.Supply` open."""

from drivers.scpi.visa_port import VisaPort

__all__ = ["VisaPort"]
