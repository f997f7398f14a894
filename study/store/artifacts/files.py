"""Cast frames to their schemas, and write and read them as Parquet."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evalqc.errors import AuditError, StoreError
from evalqc.study.store.artifacts.columns import COUNT, DATE, LABEL, NUMBER, TEXT
from evalqc.study.store.artifacts.controls import LOG_SCHEMAS, TARGET_PREFIX, VALUE_PREFIX
from evalqc.study.store.artifacts.data import COVARIATE_PREFIX, DATA_SCHEMAS
from evalqc.study.store.artifacts.descriptions import DESCRIPTION_SCHEMAS
from evalqc.study.store.artifacts.statistics import DETECT_SCHEMAS, FIT_SCHEMAS
from evalqc.study.store.disk import replacing

Tables = dict[str, pd.DataFrame]  # by name

FORMAT_VERSION = 1  # of the tables, not of the store; adding a table or a column does not change it
SCHEMAS: dict[str, pa.Schema] = {**DATA_SCHEMAS, **FIT_SCHEMAS, **DETECT_SCHEMAS, **DESCRIPTION_SCHEMAS, **LOG_SCHEMAS}
PERSONAL_TABLES = tuple(name for name, schema in SCHEMAS.items() if "participant" in schema.names)

_VERSION_KEY = b"evalqc.format"
_ROWS_PER_BATCH = 1 << 16


def write_table(folder: Path, name: str, frame: pd.DataFrame) -> None:
    path = folder / f"{name}.parquet"
    with replacing(path) as file:
        write_parquet(_to_arrow(name, frame), file)


def write_parquet(table: pa.Table, file: BinaryIO) -> None:
    rising = {name: "DELTA_BINARY_PACKED" for name in ("source_row", "log_row") if name in table.column_names}
    pq.write_table(
        table,
        file,
        compression="zstd",
        row_group_size=max(len(table), 1),  # each further group would repeat the dictionary of participant ids
        write_statistics=False,  # they serve to skip row groups
        write_batch_size=_ROWS_PER_BATCH,
        use_dictionary=[name for name in table.column_names if name not in rising],
        column_encoding=rising or None,
    )


def read_table(folder: Path, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    file = folder / f"{name}.parquet"
    try:
        return _decode(file, columns)
    except (FileNotFoundError, pa.ArrowInvalid):
        raise AuditError(f"{folder.name}/{name}.parquet is missing or damaged. Restore it from a copy.") from None


def conform(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as it would come back from its Parquet file."""
    schema = _schema_for(name, frame)
    if frame.empty:
        return _to_pandas(schema.empty_table())
    frame = frame.reset_index(drop=True)
    ready = [field.name for field in schema if field.name in frame and _is_conformed(frame[field.name], field.type)]
    cast = _to_pandas(_to_arrow(name, frame, leave_out=ready))
    return pd.DataFrame({name: (frame if name in ready else cast)[name] for name in schema.names}, copy=False)


def empty_table(name: str) -> pd.DataFrame:
    return _to_pandas(SCHEMAS[name].empty_table())


def _decode(path: Path, columns: Sequence[str] | None) -> pd.DataFrame:
    """A column at a time, so that no more than one is held twice."""
    schema, decoded = SCHEMAS[path.stem], []
    with pq.ParquetFile(path) as file:
        stored = file.schema_arrow
        if int(stored.metadata[_VERSION_KEY]) > FORMAT_VERSION:
            raise StoreError(f"{path.name} was written by a newer evaluator-qc. Upgrade evaluator-qc to read it.")
        names, rows = list(columns or dict.fromkeys([*schema.names, *stored.names])), file.metadata.num_rows
        for batch in [names] if rows < _ROWS_PER_BATCH else [[name] for name in names]:
            table = file.read([name for name in batch if name in stored.names], use_threads=False)
            arrays = {
                # A column that the file lacks has been added since the run was made.
                name: table[name] if name in stored.names else pa.nulls(rows, schema.field(name).type)
                for name in batch
            }
            decoded.append(_to_pandas(pa.table(arrays)))
    return decoded[0] if len(decoded) == 1 else pd.concat(decoded, axis=1)


def _to_pandas(table: pa.Table) -> pd.DataFrame:
    if table.num_columns == 1 and table.field(0).type == LABEL and table[0].num_chunks == 1:
        labels = table[0].chunk(0)  # pyarrow would make a Python object of each of a million ids, twice
        codes, names = labels.indices.fill_null(-1).to_numpy(), pd.Index(labels.dictionary, dtype="str")
        return pd.DataFrame({table.field(0).name: pd.Categorical.from_codes(codes, names, validate=False)}, copy=False)
    return table.to_pandas(date_as_object=False, use_threads=False)


def _schema_for(name: str, frame: pd.DataFrame) -> pa.Schema:
    schema = SCHEMAS[name].with_metadata({**SCHEMAS[name].metadata, _VERSION_KEY: str(FORMAT_VERSION)})
    for column in frame.columns:
        if column.startswith((COVARIATE_PREFIX, VALUE_PREFIX, TARGET_PREFIX)):
            schema = schema.append(pa.field(column, NUMBER if pd.api.types.is_numeric_dtype(frame[column]) else LABEL))
    return schema


def _is_conformed(column: pd.Series, kind: pa.DataType) -> bool:
    if kind == LABEL and isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        return not column.cat.ordered and labels.dtype == "str" and (labels.empty or bool(column.notna().any()))
    if kind == DATE and column.dtype == "datetime64[ms]":
        return _are_whole_days(column)
    return (kind, column.dtype.name) in ((NUMBER, "float64"), (COUNT, "int64"))


def _are_whole_days(column: pd.Series) -> bool:
    ticks = column.to_numpy().view(np.int64)
    distinct = pd.Series(np.append(ticks[:1], ticks[1:][ticks[1:] != ticks[:-1]]).view(column.dtype)).dropna()
    return bool((distinct == distinct.dt.normalize()).all())


def _to_arrow(name: str, frame: pd.DataFrame, leave_out: Sequence[str] = ()) -> pa.Table:
    whole = _schema_for(name, frame)
    schema = pa.schema([field for field in whole if field.name not in leave_out], whole.metadata)
    if frame.empty:
        return schema.empty_table()
    arrays = [_to_array(frame[f.name], f.type) if f.name in frame else pa.nulls(len(frame), f.type) for f in schema]
    return pa.table(arrays, schema=schema)


def _to_array(column: pd.Series, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    if (is_null := np.asarray(column.array.isna())).all():
        few = pa.nulls(min(len(column), _ROWS_PER_BATCH), kind)  # every batch of a long column shares them
        return pa.chunked_array([few[: len(column) - start] for start in range(0, len(column), len(few))])
    if kind == LABEL:
        labels = column.astype("category").array
        codes = pa.array(labels.codes.astype(np.int32), mask=is_null if is_null.any() else None)
        return pa.DictionaryArray.from_arrays(codes, pa.array(labels.categories).cast(TEXT), safe=False)
    if kind in (TEXT, DATE):
        return pa.array(column, from_pandas=True).cast(kind)
    return pa.array(column, type=kind, from_pandas=True)
