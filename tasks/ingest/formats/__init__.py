"""Read a file of any supported format into a table of text cells."""

from evalqc.tasks.ingest.formats.delimited import read_delimited
from evalqc.tasks.ingest.formats.parquet import read_parquet
from evalqc.tasks.ingest.formats.table import Request, Table

__all__ = ["Request", "Table", "read_table"]


def read_table(request: Request) -> Table:
    return read_parquet(request) if request.name.lower().endswith(".parquet") else read_delimited(request)
