"""The charging daemon and its commands."""

__version__ = "0.2.0"
