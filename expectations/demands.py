"""What can be demanded of the columns of `measurements`. Each kind has a twin in Great Expectations (see suite.py).

`failing` gives the answer without that library, for the commands that run no flow.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Mask

Numbers = NDArray[np.signedinteger[Any]]

GRID_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Among:
    """The rows whose column has one of these values or, with None, is null."""

    column: str
    values: tuple[str, ...] | None

    def select(self, rows: pd.DataFrame) -> Mask:
        column = rows[self.column]
        return column.isna().to_numpy() if self.values is None else is_among(column, self.values)


@dataclass(frozen=True, kw_only=True)
class CellDemand:
    """Something that each cell of a column must meet by itself, in the rows within `scope`."""

    expectation: ClassVar[str]

    column: str
    scope: tuple[Among, ...] = ()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.column, *(among.column for among in self.scope)]))

    def failing(self, rows: pd.DataFrame) -> Mask:
        failing = self.breaks(rows[self.column])
        for among in self.scope if failing.any() else ():
            failing = failing & among.select(rows)
        return failing

    def breaks(self, cells: pd.Series) -> Mask:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Present(CellDemand):
    expectation = "expect_column_values_to_not_be_null"

    def breaks(self, cells: pd.Series) -> Mask:
        return cells.isna().to_numpy()


@dataclass(frozen=True, kw_only=True)
class Never(CellDemand):
    expectation = "expect_column_values_to_not_be_in_set"

    value: str

    def breaks(self, cells: pd.Series) -> Mask:
        return is_among(cells, [self.value])


@dataclass(frozen=True, kw_only=True)
class Within(CellDemand):
    expectation = "expect_column_values_to_be_between"

    low: float | dt.datetime | None
    high: float | dt.datetime | None

    def breaks(self, cells: pd.Series) -> Mask:
        outside = np.zeros(len(cells), bool)
        if self.low is not None:
            outside |= (cells < self.low).to_numpy()
        if self.high is not None:
            outside |= (cells > self.high).to_numpy()
        return outside


@dataclass(frozen=True, kw_only=True)
class OnGrid(CellDemand):
    expectation = "expect_column_values_to_be_multiples_of"

    step: float

    def breaks(self, cells: pd.Series) -> Mask:
        return is_off_grid(cells, self.step)


@dataclass(frozen=True, kw_only=True)
class Unique:
    """No two rows that have a value in `filled` share a key.

    With `copies_agree`, rows that also have the same value count as one, and every row with the key fails. Without,
    the first row passes. Only `candidates`, positions among the rows, could share a key.
    """

    expectation: ClassVar[str] = "expect_compound_columns_to_be_unique"

    key: tuple[str, ...]
    filled: str
    copies_agree: bool
    candidates: NDArray[np.intp]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.key, self.filled]))

    def compare(self, rows: pd.DataFrame) -> "Comparison":
        frame = rows[self.columns].take(self.candidates)
        keys = group_numbers(frame, self.key)
        compared = np.flatnonzero(frame[self.filled].notna())
        if self.copies_agree:
            pairs = group_numbers(frame, [self.filled], within=keys)[compared]
            compared = compared[~pd.Series(pairs).duplicated().to_numpy()]
        return Comparison(self, len(rows), keys, compared)

    def failing(self, rows: pd.DataFrame) -> Mask:
        comparison = self.compare(rows)
        keys = comparison.keys[comparison.compared]
        return comparison.for_every_row(np.bincount(keys)[keys] > 1)


@dataclass(frozen=True)
class Comparison:
    demand: Unique
    size: int
    keys: Numbers  # of each candidate
    compared: NDArray[np.intp]  # the candidates whose keys should all differ

    def for_every_row(self, shares_key: Mask) -> Mask:
        """From the compared rows that share a key to all the rows that fail."""
        sharing = self.compared[shares_key]
        if self.demand.copies_agree:
            failed = np.flatnonzero(np.isin(self.keys, self.keys[sharing]))
        else:
            failed = sharing[pd.Series(self.keys[sharing]).duplicated().to_numpy()]
        failing = np.zeros(self.size, bool)
        failing[self.demand.candidates[failed]] = True
        return failing


Demand = CellDemand | Unique


def is_among(column: pd.Series, values: Sequence[str]) -> Mask:
    """As `isin`, and many times quicker for a long categorical."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.isin(values).to_numpy()
    found, labels = np.zeros(len(column), bool), column.array
    for code in (labels.categories.get_loc(value) for value in values if value in labels.categories):
        found |= labels.codes == code
    return found


def is_off_grid(cells: pd.Series, step: float) -> Mask:
    steps = cells.to_numpy(float) / step
    steps -= np.round(steps)
    return np.abs(steps, out=steps) > GRID_TOLERANCE


def group_numbers(rows: pd.DataFrame, columns: Sequence[str], within: Numbers | None = None) -> Numbers:
    """A number for each row, shared by those that agree in these columns. Null is a value like any other."""
    numbers, size = (np.zeros(len(rows), np.int8), 1) if within is None else (within, int(within.max(initial=0)) + 1)
    for name in columns:
        cells = as_labels(rows[name])
        count = len(cells.categories) + 1
        if size * count >= 2**62:
            numbers, size = pd.factorize(numbers)[0], len(rows)
        if count > 1:
            size *= count
            numbers = np.multiply(numbers, count, dtype=np.int32 if size < 2**31 else np.int64)
            numbers += cells.codes
            numbers += 1
    return numbers if size <= 2 * len(rows) else pd.factorize(numbers)[0]


def as_labels(column: pd.Series) -> pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    codes, distinct = pd.factorize(column.array)
    return pd.Categorical.from_codes(codes, pd.RangeIndex(len(distinct)), validate=False)
