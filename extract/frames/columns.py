"""One column of a caller's frame as ids, numbers or days, read as a file's cells are. No message quotes a cell."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from evalqc.detect.arrays import Floats
from evalqc.errors import InputError
from evalqc.extract.reshaping.covariates import merge_categories
from evalqc.extract.values import cells, identifiers, notations, numerals
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.dates import parse_dates, parse_partial_date

_MOSTLY = 0.9
_MANY_LEVELS = 10
_TRUTH_VALUES = {"True": "1", "False": "0"}


def as_text(value: object) -> str:
    """7 and 7.0 are one id."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def read_labels(column: pd.Series) -> Cells:
    texts = _as_cells(column)
    return texts if is_numeric(column) else identifiers.tidy(texts)


def read_outcome(column: pd.Series, *, has_codes: bool = False) -> Floats | Cells:
    """Numbers stay numbers, unless codes are to be looked for among them. What is infinite is not measured."""
    if is_numeric(column) and not has_codes:
        return _finite(column.to_numpy(dtype=np.float64, na_value=np.nan))
    texts = _as_cells(column)
    texts = cells.without(texts, np.isinf(_parsed(texts.categories)))
    return cells.rewrite(texts, lambda text: _TRUTH_VALUES.get(text, text))


def read_covariate(column: pd.Series, categorical: bool, notes: list[str]) -> Floats | Cells:
    if not categorical and column.dtype.kind in "mM":
        raise InputError(f"The covariate {column.name} holds times. Turn them into numbers, such as days or years.")
    if categorical or column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return _as_cells(column)
    if is_numeric(column) or (column.dtype == object and all(map(_is_number, column.dropna()))):
        return _finite(column.to_numpy(dtype=np.float64, na_value=np.nan))
    levels = _as_cells(column)
    if len(levels.categories) > _MANY_LEVELS and np.isfinite(numerals.to_floats(levels.categories)).mean() >= _MOSTLY:
        raise InputError(
            f"The covariate {column.name} holds numbers as text, perhaps because of a stray word. "
            "Convert it with pandas.to_numeric, or name it in `categorical` if the numbers are codes."
        )
    return merge_categories(str(column.name), levels, notes)


def read_days(column: pd.Series, notes: list[str]) -> Any:
    """A time of day is dropped, and a time zone keeps its own calendar. A partial date is missing."""
    if column.dtype.kind == "M" and isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype):
        return column.dt.tz_localize(None).to_numpy(dtype="datetime64[D]").astype("datetime64[ms]")
    written, remedy = _as_cells(column), "Convert it with pandas.to_datetime, giving its format."
    texts = cells.spellings(written)
    try:
        parsed, _ = parse_dates(texts, None, "")
    except InputError:
        raise InputError(f"The column {column.name} does not show whether day or month comes first. {remedy}") from None
    others = np.array(
        [day is None and not notations.is_empty(text) for text, day in zip(texts, parsed, strict=True)], bool
    )
    if others.any():
        if not any(parsed) or not all(map(parse_partial_date, written.categories[others])):
            raise InputError(f"The column {column.name} should hold dates, but not every cell reads as one. {remedy}")
        notes.append(
            f"{cells.counts(written)[others].sum():,} row(s) have a date without its day or month, so no date."
        )
    return np.array([*parsed, None], dtype="datetime64[ms]")[written.codes]


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def _as_cells(column: pd.Series) -> Cells:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise InputError(f"The column {column.name} holds lists or the like. Give one id in each cell.") from None
    if distinct.dtype.kind in "iu" or distinct.dtype == "str":
        return cells.from_distinct(codes, pa.array(distinct))
    return cells.from_texts(list(map(as_text, distinct))).take(codes, allow_fill=True)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _parsed(texts: pd.Index) -> Floats:
    return np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=np.float64)
