"""Write an export: to a new file that only its owner can read, and never into the store."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import pandas as pd

from evalqc.errors import SettingsError
from evalqc.followup.exports.statistical_files import PROGRAMS, Codebook, to_statistical_file
from evalqc.report.spreadsheet import to_csv
from evalqc.study.store.folder import Store


def is_csv(output: Path) -> bool:
    return output.suffix.lower() not in (".parquet", *PROGRAMS)


def write_export(store: Store, rows: pd.DataFrame, output: Path, codebook: Codebook | None = None) -> str:
    """Parquet, Stata or SPSS if the name says so, and otherwise CSV. Returns the file's SHA-256, for the ledger."""
    if (suffix := output.suffix.lower()) in (".xlsx", ".xls", ".zsav", ".xpt", ".sas7bdat", ".rds"):
        raise SettingsError(
            f"{output.suffix} files cannot be written. End the name in .csv or .parquet, or in .dta for Stata or .sav "
            "for SPSS."
        )
    if suffix in PROGRAMS:
        content = to_statistical_file(rows, PROGRAMS[suffix], codebook or Codebook())
    else:
        content = to_csv(rows).encode() if is_csv(output) else rows.to_parquet(index=False)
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


def write_and_record(
    store: Store, rows: pd.DataFrame, output: Path, *, what: str, run_id: str, codebook: Codebook | None = None
) -> None:
    digest = write_export(store, rows, output, codebook)
    store.ledger.append("data_exported", what=what, run_id=run_id, rows=len(rows), sha256=digest)
