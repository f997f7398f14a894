"""What every format is read into."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evalqc.extract.values.cells import Cells
from evalqc.study.settings.extract import FileOptions


@dataclass(frozen=True)
class Request:
    """A file to read. With `wanted` None, every column is read."""

    path: Path
    name: str
    options: FileOptions
    wanted: Collection[str] | None
    section: str = "[extract]"


@dataclass(kw_only=True)
class Table:
    """The wanted columns that a file has, as text, under the names they were asked for."""

    columns: dict[str, Cells]
    row_numbers: NDArray[np.int64]
    header: list[str]  # empty if the first row may be data, which no message may quote
    not_exported: list[str] = field(default_factory=list)  # columns that the source has, and the file has not
    delimiter: str | None = None  # None where numbers are stored as numbers
    misshapen: list[int] = field(default_factory=list)  # positions of rows whose cells do not line up with the header
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    choice_columns: list[str] = field(default_factory=list)  # known to hold choices, whatever their cells
    text_columns: list[str] = field(default_factory=list)  # stored as text, in a format that has types
    missing_codes: dict[str, set[str]] = field(default_factory=dict)
    picked: dict[str, str] = field(default_factory=dict)  # the sheet or member, where there was a choice
    skipped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
