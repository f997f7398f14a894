"""Write an export: to a new file that only its owner can read, and never into the store."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from evalqc.errors import SettingsError
from evalqc.report.spreadsheet import to_csv
from evalqc.study.store.folder import Store


def write_export(store: Store, rows: pd.DataFrame, output: Path) -> str:
    """Parquet if the name says so, and otherwise CSV. Returns the file's SHA-256, for the ledger."""
    if output.suffix.lower() in (".xlsx", ".xls", ".sav", ".dta", ".xpt", ".sas7bdat", ".rds"):
        raise SettingsError(f"{output.suffix} files cannot be written. End the name in .csv or .parquet.")
    content = rows.to_parquet(index=False) if output.suffix.lower() == ".parquet" else to_csv(rows).encode()
    with new_file(store, output) as file:
        file.write(content)
    return hashlib.sha256(content).hexdigest()


@contextmanager
def new_file(store: Store, output: Path) -> Iterator[BinaryIO]:
    """It is removed again if the block fails: half a file would pass for a whole one."""
    if output.resolve().is_relative_to(store.path.resolve()):
        raise SettingsError(f"{output} lies in the store, which would no longer verify. Give --output another place.")
    try:
        descriptor = os.open(output, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)
    except OSError as error:
        raise SettingsError(f"{output} cannot be written: {error.strerror}. Give --output a new file's name.") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
    except BaseException as error:
        output.unlink()
        if isinstance(error, OSError):
            raise SettingsError(f"{output} cannot be written: {error.strerror}. Give --output another place.") from None
        raise


def write_and_record(store: Store, rows: pd.DataFrame, output: Path, *, what: str, run_id: str) -> None:
    digest = write_export(store, rows, output)
    store.ledger.append("data_exported", what=what, run_id=run_id, rows=len(rows), sha256=digest)
