"""Writing the Battery Data Format."""

import gzip
import io
import zlib
from pathlib import Path

import numpy as np

from bms.errors import InputError
from bms.files.text import write_output
from models.record import Record

_ROWS_AT_ONCE = 20_000
_LABELS = {
    "time_s": "Test Time / s",
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "temp_c": "Surface Temperature / degC",
    "ambient_c": "Ambient Temperature / degC",
    "net_ah": "Net Capacity / Ah",
    "step": "Step ID",
}
_PROTOCOL_LABELS = ("Cycle Count / 1", "Step Count / 1", "Step Time / s", "Step Type")


def is_written_bdf(path: Path) -> bool:
    """Whether a file opens with a header that `write_bdf` could have written."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            return set(file.readline(1000).decode().strip().split(",")) <= {*_LABELS.values(), *_PROTOCOL_LABELS}
    except (OSError, EOFError, UnicodeError, zlib.error):
        return False


def write_bdf(path: Path, record: Record) -> None:
    """Write comma-separated text under the preferred labels, compressed if the name ends in .gz."""
    if path.suffix.lower() in {".parquet", ".xlsx", ".xls", ".mat"}:
        raise InputError(f"{path}: the output is text; end its name in .bdf, .bdf.csv or .bdf.gz")
    columns = {label: values for name, label in _LABELS.items() if (values := getattr(record, name)) is not None}
    labels = [*columns, *(_PROTOCOL_LABELS if record.protocol else ())]
    numbers = [*columns.values(), *(record.protocol[:-1] if record.protocol else ())]
    row = ",".join(["%.13g"] * len(numbers) + ["%s"] * bool(record.protocol)) + "\n"
    text = io.BytesIO()
    text.write(",".join(labels).encode() + b"\n")
    for start in range(0, len(record.time_s), _ROWS_AT_ONCE):
        # Adding zero turns -0.0 into 0.0.
        block = np.column_stack([values[start : start + _ROWS_AT_ONCE] for values in numbers]) + 0.0
        if record.protocol:
            types = np.array(record.protocol.step_type[start : start + _ROWS_AT_ONCE], dtype=object)
            block = np.column_stack([block.astype(object), types])
        text.write((row * len(block) % tuple(block.ravel().tolist())).encode())
    data = text.getvalue()
    write_output(path, gzip.compress(data, compresslevel=3, mtime=0) if path.suffix.lower() == ".gz" else data)
