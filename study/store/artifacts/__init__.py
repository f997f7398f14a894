"""The typed, versioned Parquet tables that a run leaves behind."""

from evalqc.study.store.artifacts.files import (
    FORMAT_VERSION,
    PERSONAL_TABLES,
    SCHEMAS,
    Tables,
    conform,
    empty_table,
    read_table,
    write_table,
)

__all__ = [
    "FORMAT_VERSION",
    "PERSONAL_TABLES",
    "SCHEMAS",
    "Tables",
    "conform",
    "empty_table",
    "read_table",
    "write_table",
]
