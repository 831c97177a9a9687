"""Small feed-forward networks, evaluated with numpy and stored as safetensors."""

import json
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import safetensors.numpy
from numpy.typing import ArrayLike
from pydantic import Field, ValidationError, model_validator
from safetensors import SafetensorError

from models.base import Checked, Floats

Span = tuple[float, float]

# One key, because safetensors writes several in no fixed order and the same network must give the same bytes.
_METADATA_KEY = "bench-bms"
_LENGTH_BYTES = 8


class Description(Checked):
    """What a network is for. `inputs` and `outputs` name each quantity, in order, with the span that maps to ±1.

    `cell` names the cell that it was trained for, `cell_ranges` bounds the cells like it, and `training` is a
    record for people.
    """

    format: Literal["bench-bms-network"] = "bench-bms-network"
    format_version: Literal[1] = 1
    inputs: dict[str, Span] = Field(min_length=1)
    outputs: dict[str, Span] = Field(min_length=1)
    cell: str = Field(default="", max_length=100)
    cell_ranges: dict[str, Span] = Field(default_factory=dict)
    training: dict[str, int | float | str] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_spans(self) -> Self:
        for name, (low, high) in (*self.inputs.items(), *self.outputs.items(), *self.cell_ranges.items()):
            if low >= high:
                raise ValueError(f"{name!r:.60}: expected a span from low to high")
        return self

    def scale_inputs(self, inputs: ArrayLike) -> Floats:
        """Min-max scaling to ±1. An input beyond its span is held at the edge, so a network never extrapolates."""
        low, high = np.array(list(self.inputs.values())).T
        return np.asarray(np.clip(2.0 * (np.asarray(inputs) - low) / (high - low) - 1.0, -1.0, 1.0))

    def unscale_outputs(self, scaled: Floats) -> Floats:
        """From ±1 back to each output's own unit."""
        low, high = np.array(list(self.outputs.values())).T
        return np.asarray(low + (scaled + 1.0) * (high - low) / 2.0)


@dataclass(frozen=True, eq=False)
class Network:
    """Hidden layers of tanh and a linear output. Each layer is (weight[outputs, inputs], bias), as in torch."""

    description: Description
    layers: tuple[tuple[Floats, Floats], ...]

    def __post_init__(self) -> None:
        width = len(self.description.inputs)
        for index, (weight, bias) in enumerate(self.layers):
            if bias.ndim != 1 or weight.shape != (len(bias), width):
                raise ValueError(f"layer {index}: its shape does not fit the {width} values that come into it")
            width = len(bias)
        if not self.layers or width != len(self.description.outputs):
            raise ValueError(f"expected a last layer with {len(self.description.outputs)} outputs")

    def __call__(self, inputs: ArrayLike) -> Floats:
        """Map (..., inputs) to (..., outputs), each in its own unit. A NaN comes out as a NaN."""
        values = self.description.scale_inputs(inputs)
        for weight, bias in self.layers[:-1]:
            values = np.tanh(values @ weight.T + bias)
        weight, bias = self.layers[-1]
        return self.description.unscale_outputs(values @ weight.T + bias)

    def dump(self) -> bytes:
        """The content of a weights file."""
        tensors = {
            f"layers.{index}.{name}": np.ascontiguousarray(tensor, dtype=float)
            for index, layer in enumerate(self.layers)
            for name, tensor in zip(("weight", "bias"), layer, strict=True)
        }
        return safetensors.numpy.save(tensors, {_METADATA_KEY: self.description.model_dump_json()})

    @classmethod
    def load(cls, data: bytes) -> Self:
        """Read a weights file's content. Raises `ValueError`, saying what is wrong with it."""
        try:
            tensors = safetensors.numpy.load(data)
        except (SafetensorError, KeyError) as error:
            raise ValueError(f"not a safetensors file that numpy can read: {error!s:.200}") from error
        description = _read_description(data)
        names = [(f"layers.{index}.weight", f"layers.{index}.bias") for index in range(len(tensors) // 2)]
        if set(tensors) != {name for pair in names for name in pair}:
            raise ValueError("expected only the tensors layers.N.weight and layers.N.bias, with N from 0")
        for name, tensor in tensors.items():
            if tensor.dtype.kind != "f" or not np.isfinite(tensor).all():
                raise ValueError(f"{name}: expected finite floating-point numbers")
        return cls(description, tuple((tensors[w].astype(float), tensors[b].astype(float)) for w, b in names))


def _read_description(data: bytes) -> Description:
    # The library reads metadata only from a path. It has already checked this header.
    header = json.loads(data[_LENGTH_BYTES : _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")])
    text = (header.get("__metadata__") or {}).get(_METADATA_KEY)
    if text is None:
        raise ValueError("these are not bench-bms weights: their description is missing")
    try:
        return Description.model_validate_json(text)
    except ValidationError as error:
        problems = {".".join(map(str, item["loc"])): item for item in error.errors()}
        if version := problems.get("format_version"):
            raise ValueError(f"format_version {version['input']!r:.20} is not one that this release reads") from error
        key, problem = next(iter(problems.items()))
        raise ValueError(f"description: {key!r:.60}: {problem['msg']}") from error
