"""Read a file of any supported format into a table of text cells."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from evalqc.errors import InputError
from evalqc.extract import limits
from evalqc.extract.formats import archives
from evalqc.extract.formats.delimited import read_delimited
from evalqc.extract.formats.kept import is_kept_table, read_kept_table
from evalqc.extract.formats.parquet import read_parquet
from evalqc.extract.formats.statistical import KINDS, read_statistical
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.formats.workbook import read_workbook

__all__ = ["Request", "Table", "read_table"]

_READERS: dict[str, Callable[[Request], Table]] = {
    "text": read_delimited,
    "workbook": read_workbook,
    "parquet": lambda request: read_kept_table(request) if is_kept_table(request.path) else read_parquet(request),
    **{kind: partial(read_statistical, kind=kind) for kind in KINDS},
}
_BY_SUFFIX = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".ods"), "workbook"),
    ".xls": "text",  # a real one is known by its first bytes; many systems give text this name
    ".parquet": "parquet",
    ".pq": "parquet",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".sav": "sav",
    ".zsav": "sav",
    ".dta": "dta",
    ".gz": "text",
}
_BY_FIRST_BYTES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1\x15": "parquet",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
}
_NOT_TABLES = {b"%pdf": "a PDF", b"<!doctype": "a web page", b"<html": "a web page", b"<?xml": "XML", b'[{"': "JSON"}
_LAYERS_OF_PACKING = 2


def read_table(request: Request) -> Table:
    limits.check_size(request.name, request.path.stat().st_size, limits.FILE_BYTES)
    return _read(request, request.name, layers=0)


def _read(request: Request, inner_name: str, layers: int) -> Table:
    kind = _format_of(request, inner_name)
    if kind == "zip" and archives.is_workbook(request):
        kind = "workbook"
    if kind in ("gzip", "zip"):
        return _read_packed(request, inner_name, kind, layers)
    return _READERS[kind](request)


def _format_of(request: Request, name: str) -> str:
    """What the file's first bytes say it is or, failing that, its name."""
    with request.path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise InputError(f"{request.name} is empty. Check the job that exports it.")
    for signature, what in _NOT_TABLES.items():
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(signature):
            raise InputError(f"{request.name} is {what}, not a table. Export the data as CSV or Excel.")
    marked = (kind for signature, kind in _BY_FIRST_BYTES.items() if start.startswith(signature))
    return next(marked, _BY_SUFFIX.get(PurePosixPath(name).suffix.lower(), "text"))


def _read_packed(request: Request, name: str, kind: str, layers: int) -> Table:
    if layers >= _LAYERS_OF_PACKING:
        raise InputError(f"{request.name} holds archives within archives. Unpack it first.")
    with tempfile.TemporaryDirectory(prefix="evalqc-") as folder:
        unpacked, picked = Path(folder) / "unpacked", False
        if kind == "gzip":
            archives.unpack_gzip(request, unpacked)
            name = name.lower().removesuffix(".gz")
        else:
            name, picked = archives.unpack_zip(request, unpacked, _BY_SUFFIX)
        table = _read(replace(request, path=unpacked), name, layers + 1)
    if picked:
        table.picked["member"] = name
        table.notes.append(f"{request.name}: `{name}` was read; `member` picks another file.")
    return table
