"""A table as the store keeps it when rows or columns have to be left out, whatever format it came in.

It is Parquet: the cells as text, the rows' original numbers, and all else that the reader learnt in the metadata.
Reading it gives the same `Table` as reading the original did.
"""

import json
from pathlib import Path
from typing import BinaryIO, get_type_hints

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import TypeAdapter

from evalqc.errors import InputError
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.names import locate
from evalqc.extract.values import cells

_DESCRIPTION_KEY = b"evalqc.table"
_ROW_NUMBERS = "evalqc:row"
_BY_COLUMN = ("labels", "missing_codes")
_DESCRIBED = {name: kind for name, kind in get_type_hints(Table).items() if name not in ("columns", "row_numbers")}


def write_kept_table(table: Table, file: BinaryIO) -> None:
    """The same table always gives the same bytes, so that it is stored once."""
    description = {name: getattr(table, name) for name in _DESCRIBED}
    arrays = {name: _to_arrow(column) for name, column in table.columns.items()}
    metadata = {_DESCRIPTION_KEY: json.dumps(description, default=sorted)}
    pq.write_table(
        pa.table({_ROW_NUMBERS: table.row_numbers, **arrays}, metadata=metadata),
        file,
        compression="zstd",
        row_group_size=max(len(table.row_numbers), 1),
        use_dictionary=list(arrays),
        column_encoding={_ROW_NUMBERS: "DELTA_BINARY_PACKED"},
    )


def is_kept_table(path: Path) -> bool:
    try:
        return _DESCRIPTION_KEY in (pq.read_schema(path).metadata or {})
    except (pa.ArrowException, OSError, ValueError):
        return False


def read_kept_table(request: Request) -> Table:
    try:
        with pq.ParquetFile(request.path) as file:
            names = [name for name in file.schema_arrow.names if name != _ROW_NUMBERS]
            stored_as = {name: names[place] for name, place in locate(names, request.wanted, request.name).items()}
            stored = file.read([_ROW_NUMBERS, *dict.fromkeys(stored_as.values())])
            description = json.loads(file.schema_arrow.metadata[_DESCRIPTION_KEY])
        facts = {
            name: TypeAdapter(kind).validate_python(description[name])
            for name, kind in _DESCRIBED.items()
            if name in description
        }
        for fact in facts.keys() & _BY_COLUMN:
            facts[fact] = {name: facts[fact][own] for name, own in stored_as.items() if own in facts[fact]}
        columns = {name: _to_cells(stored[own]) for name, own in stored_as.items()}
        return Table(columns=columns, row_numbers=stored[_ROW_NUMBERS].to_numpy().astype(np.int64), **facts)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"The kept copy of {request.name} is damaged. Restore it from a backup.") from None


def _to_arrow(column: cells.Cells) -> pa.Array:
    # A category that no row has would still be written, and it could be an erased id.
    column = cells.without_unused(column)
    codes = pa.array(column.codes.astype(np.int32), mask=column.codes < 0)
    return pa.DictionaryArray.from_arrays(codes, pa.array(cells.spellings(column), pa.string()))


def _to_cells(column: pa.ChunkedArray) -> cells.Cells:
    encoded = column.combine_chunks()
    return pd.Categorical.from_codes(
        encoded.indices.fill_null(-1).to_numpy(), pd.Index(encoded.dictionary.cast(pa.large_string()), dtype="str")
    )
