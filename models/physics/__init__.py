"""Electrochemical cells, by PyBaMM's equations and parameter sets. This needs the extra `physics`."""

import os

# PyBaMM reads this as it is imported. Without it, PyBaMM asks at the terminal whether it may report its use.
os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
