"""Blocks of adjacent rows that agree in some columns. Each row of an extract becomes one, so they are few."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from evalqc.detect.arrays import Codes


def block_starts(rows: pd.DataFrame, columns: Iterable[str]) -> Codes:
    """The first row, and each that differs from the one before it. Null is a value like any other."""
    starts = np.zeros(len(rows), dtype=bool)
    starts[:1] = True
    for name in columns:
        numbers = _as_integers(rows[name])
        starts[1:] |= numbers[1:] != numbers[:-1]
    return np.flatnonzero(starts)


def labels_in(column: pd.Series) -> list[str]:
    """Those that some row has."""
    heads = column.take(block_starts(column.to_frame("label"), ["label"]))
    return [str(label) for label in heads.unique() if pd.notna(label)]


def _as_integers(column: pd.Series) -> NDArray[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return column.to_numpy().view(f"i{column.dtype.itemsize}")
    return pd.factorize(column)[0]
