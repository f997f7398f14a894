"""The extract's rows, with each column in its role, and the account of what was decided about them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask
from evalqc.extract.rows.layout import Field
from evalqc.extract.values import cells, notations
from evalqc.extract.values.cells import Cells
from evalqc.study.settings.outcomes import Values


@dataclass(frozen=True)
class Records:
    """A file's fields are text cells. A frame's have been given their types, and may be arrays of numbers or days."""

    fields: dict[Field, Any]
    files: Cells
    row_numbers: NDArray[np.int64]
    are_of_frame: bool = False  # then there is no study file for a note to point to

    def __len__(self) -> int:
        return len(self.row_numbers)

    def take(self, rows: NDArray[Any]) -> "Records":
        fields = {key: cells.without_unused(column[rows]) for key, column in self.fields.items()}
        return Records(fields, self.files[rows], self.row_numbers[rows])

    def locate(self, position: int) -> str:
        if self.are_of_frame:  # by position, since the index may hold participants' ids
            return f"frame.iloc[{position}]"
        return f"row {self.row_numbers[position]} of {self.files[position]}"

    def are_filled(self, keys: Sequence[Field]) -> Mask:
        return np.logical_and.reduce([self.fields[key].codes >= 0 for key in keys])

    def groups(self, keys: Sequence[Field]) -> NDArray[np.int64]:
        """A number for each row, shared by the rows that agree in these fields."""
        return cells.groups([self.fields[key] for key in keys], len(self))


def stacked(parts: Sequence[Records]) -> Records:
    keys = dict.fromkeys(key for part in parts for key in part.fields)
    fields = {key: cells.concatenate([part.fields.get(key, cells.blank(len(part))) for part in parts]) for key in keys}
    files = cells.concatenate([part.files for part in parts])
    return Records(fields, files, np.concatenate([part.row_numbers for part in parts]))


@dataclass
class Account:
    rows_read: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    choice_columns: set[str] = field(default_factory=set)  # covariates that a file's labels show to be categories
    no_responses: Counter[str] = field(default_factory=Counter)  # by what they count as

    def count_no_responses(self, status: NDArray[np.int8], values: Values) -> None:
        if values.stand_in is not None and (count := np.count_nonzero(status == notations.NO_RESPONSE)):
            self.no_responses[f"{values.stand_in:g} {values.unit or ''}".strip()] += int(count)

    def skip(self, records: Records, unwanted: Mask, reason: str) -> Records:
        if not unwanted.any():
            return records
        self.skipped[reason] += int(unwanted.sum())
        return records.take(~unwanted)
