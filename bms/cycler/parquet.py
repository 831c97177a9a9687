"""Parquet files, as one sheet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bms.cycler.rows import MAX_COLUMNS, Row, Sheets, View, check_rows, check_size
from bms.errors import InputError

_BLOCK_ROWS = 2000
# No label, date or name is longer, and a compressed file can repeat one long text a million times.
_MAX_TEXT_CHARS = 200


def parquet_sheets(path: Path) -> Sheets:
    """Open a Parquet file as one sheet. Its sizes are checked from the footer, before any column is unpacked."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        footer = pq.read_metadata(file)
    check_rows(footer.num_rows)
    check_size(sum(footer.row_group(at).total_byte_size for at in range(footer.num_row_groups)))
    schema = footer.schema.to_arrow_schema()
    names = [field.name for field in schema if not pa.types.is_nested(field.type)][:MAX_COLUMNS]

    def rows() -> Iterator[Row]:
        yield 0, names
        done = 0
        try:
            with path.open("rb") as file:
                for block in pq.ParquetFile(file, read_dictionary=names).iter_batches(_BLOCK_ROWS, columns=names):
                    yield from enumerate(zip(*map(_values, block.columns), strict=True), done + 1)
                    done += block.num_rows
        except (pa.ArrowException, ValueError, OverflowError) as error:
            raise InputError(f"not a readable Parquet file: {str(error)!r:.200}") from error

    return {"": [View(rows, "Parquet")]}


def _values(column: Any) -> list[Any]:
    """A column as the numbers, texts and blanks that a workbook would hold."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        words = [str(word)[:_MAX_TEXT_CHARS] for word in column.dictionary.to_pylist()]
        return ["" if at is None else words[at] for at in column.indices.to_pylist()]
    if pa.types.is_duration(column.type):
        column = column.cast(pa.duration("us"), safe=False)
    elif pa.types.is_temporal(column.type):
        column = column.cast(pa.string())
    elif pa.types.is_float32(column.type) or pa.types.is_decimal(column.type):
        # Converting through text keeps a single-precision 3.77 from becoming 3.7699999.
        column = column.cast(pa.string()).cast(pa.float64())
    return ["" if value is None else value for value in column.to_pylist()]
