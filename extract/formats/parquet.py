"""Parquet."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.names import locate
from evalqc.extract.values import cells


def read_parquet(request: Request) -> Table:
    try:
        return _read(request)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise InputError(f"{request.name} is damaged, or is not a Parquet file. Export it again.") from None


def _read(request: Request) -> Table:
    with pq.ParquetFile(request.path) as file:
        schema, metadata = file.schema_arrow, file.metadata
    limits.check_count(request.name, len(schema), limits.COLUMNS, "columns")
    limits.check_count(request.name, metadata.num_rows, limits.ROWS, "rows")
    unpacked = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.check_size(f"{request.name}, unpacked,", unpacked, limits.UNPACKED_BYTES)
    fields = {name: schema[place] for name, place in locate(schema.names, request.wanted, request.name).items()}
    nested = [name for name, field in fields.items() if pa.types.is_nested(field.type)]
    if nested and request.wanted is not None:
        raise InputError(f"Column `{nested[0]}` of {request.name} holds lists or records. Export one value per cell.")
    fields = {name: field for name, field in fields.items() if name not in nested}
    # Text stays dictionary-encoded, so that one long string repeated in every row takes the room of one.
    with pq.ParquetFile(request.path, read_dictionary=[field.name for field in fields.values()]) as file:
        columns = {name: cells.from_arrow(file.read([field.name]).column(0)) for name, field in fields.items()}
    if any(len(column) != metadata.num_rows for column in columns.values()):
        raise ValueError("the columns differ in length")
    has_types = not all(map(_is_text, schema.types))  # a query's answer is kept as text throughout
    texts = [name for name, field in fields.items() if has_types and _is_text(field.type)]
    rows = np.arange(1, metadata.num_rows + 1)
    return Table(columns=columns, row_numbers=rows, header=schema.names, text_columns=texts)


def _is_text(kind: pa.DataType) -> bool:
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in (pa.string(), pa.large_string())
