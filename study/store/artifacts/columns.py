"""Column types, and a schema that carries its own documentation."""

import pyarrow as pa

TEXT = pa.string()
LABEL = pa.dictionary(pa.int32(), pa.string())  # text that repeats over many rows; a pandas categorical
TEXTS = pa.list_(pa.string())
COUNT = pa.int64()
NUMBER = pa.float64()
NUMBERS = pa.list_(pa.float64())
YES_NO = pa.bool_()
DATE = pa.date32()
INSTANT = pa.timestamp("us", tz="UTC")


def table(about: str, /, **columns: tuple[pa.DataType, str]) -> pa.Schema:
    fields = [pa.field(name, kind, metadata={"about": meaning}) for name, (kind, meaning) in columns.items()]
    return pa.schema(fields, metadata={"about": about})
