"""PyBaMM's parameter sets: which of them can be a cell of ours, and the model that each one needs."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import pybamm
from pydantic import ValidationError

from models.physics.equations import Equations, discretise
from models.physics.rest import RestCurve

HIGHEST_FULL_V = 4.2
_THERMAL_KEYS = ("Cell volume [m3]", "Separator density [kg.m-3]", "Separator specific heat capacity [J.kg-1.K-1]")
# What PyBaMM and CasADi raise for parameters that are missing or make no sense.
_MODEL_ERRORS = (
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RuntimeError),
    *(pybamm.OptionError, pybamm.ModelError, pybamm.GeometryError, pybamm.DomainError, pybamm.SolverError),
)


class UnusableSetError(ValueError):
    """A parameter set that cannot be simulated. The message names it and says why."""


class ParameterSet:
    """One design of cell, at the size that the set describes.

    0 % is its lowest rest voltage, and 100 % its highest or 4.2 V, whichever is lower.
    """

    def __init__(self, name: str, values: Any) -> None:
        self.name, self.values = name, values
        if missing := [key for key in _THERMAL_KEYS if key not in values]:
            raise UnusableSetError(f"{name} has no thermal data: it lacks {missing[0]!r}")
        try:
            options = model_options(values)
            with quietly():
                self.equations: Equations = discretise(values, options)
            self.empty_v = float(values["Open-circuit voltage at 0% SOC [V]"])
            self.full_v = min(float(values["Open-circuit voltage at 100% SOC [V]"]), HIGHEST_FULL_V)
            nominal_ah = float(values["Nominal cell capacity [A.h]"])
            sides = options["open-circuit potential"]
            potentials = {kind for side in sides for kind in ((side,) if isinstance(side, str) else side)}
            self.rest = RestCurve(self.equations, nominal_ah, self.empty_v, self.full_v, potentials)
        except _MODEL_ERRORS as error:
            raise UnusableSetError(f"{name} cannot be simulated: {_reason(error)}") from error


def model_options(values: Any) -> dict[str, Any]:
    """The options of PyBaMM's model that a set's own keys call for: blended electrodes, hysteresis, contacts."""
    phases, potentials = [], []
    for side in ("Negative", "Positive"):
        blended = f"Secondary: {side} electrode active material volume fraction" in values
        kinds = tuple(
            _potential(values, phase + side) for phase in (("Primary: ", "Secondary: ") if blended else ("",))
        )
        phases.append(str(len(kinds)))
        potentials.append(kinds if blended else kinds[0])
    return {
        "particle phases": tuple(phases),
        "open-circuit potential": tuple(potentials),
        "contact resistance": "true" if values.get("Contact resistance [Ohm]") else "false",
    }


def _potential(values: Any, material: str) -> str:
    if f"{material} electrode lithiation OCP [V]" not in values:
        return "single"
    has_rate = f"{material} particle lithiation hysteresis decay rate" in values
    return "one-state hysteresis" if has_rate else "current sigmoid"


def set_names() -> list[str]:
    """Every set that PyBaMM knows, usable or not."""
    return sorted(pybamm.parameter_sets)


@lru_cache(maxsize=8)
def load_set(name: str) -> ParameterSet:
    """A set by its name, in any case. This takes about a second. Raises `UnusableSetError`."""
    known = next((one for one in set_names() if one.lower() == name.lower()), None)
    if known is None:
        raise UnusableSetError(f"PyBaMM has no parameter set {name[:60]!r}; it has {', '.join(set_names())}")
    with quietly():
        if pybamm.parameter_sets[known].get("chemistry") != "lithium_ion":
            raise UnusableSetError(f"{known} is not an electrochemical model of a lithium-ion cell")
        values = pybamm.ParameterValues(known)
    if any("lithium metal electrode" in key.lower() for key in values) and "Negative electrode porosity" not in values:
        raise UnusableSetError(f"{known} is a half cell, with lithium metal for its anode")
    return ParameterSet(known, values)


def set_from_bpx(name: str, document: dict[str, Any]) -> ParameterSet:
    """A set from a BPX file's content, which must hold no expression: the `bpx` package would run it as Python."""
    try:
        with quietly():
            values = pybamm.ParameterValues.create_from_bpx_obj(document)
    except ValidationError as error:
        first = error.errors()[0]
        where = ": ".join(map(str, first["loc"]))
        raise UnusableSetError(f"{name} is not valid BPX: {where:.200}: {first['msg']:.200}") from error
    except _MODEL_ERRORS as error:
        raise UnusableSetError(f"{name} cannot be read by PyBaMM: {_reason(error)}") from error
    return ParameterSet(name, values)


def _reason(error: Exception) -> str:
    if isinstance(error, ZeroDivisionError):
        return "a parameter that the model divides by, such as a conductivity, is 0"
    return str(error.args[0] if error.args else error).strip().partition("\n")[0][:200]


@contextmanager
def quietly() -> Iterator[None]:
    """PyBaMM's notices about its defaults are for its programmers, not for our users."""
    level = pybamm.logger.level
    pybamm.logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        pybamm.logger.setLevel(level)
