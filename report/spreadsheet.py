"""CSV that is safe to open in a spreadsheet."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

_BYTE_ORDER_MARK = "\ufeff"  # without it Excel reads UTF-8 as the local code page
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Many locales split cells at a semicolon, and pasting splits them at a tab, so a cell may also begin after those.
_FORMULA_START = re.compile(r"(\A|[;\t] ?)(?=[\s\x00]*[-+=@\uff0d\uff0b\uff1d\uff20])")


def to_csv(frame: pd.DataFrame, *, digits: int | None = None) -> str:
    """The frame without its index, to be written as UTF-8. `digits` rounds to that many significant digits.

    Text that a spreadsheet would take for a formula gets an apostrophe in front. Lists are joined by semicolons.
    """
    frame = frame.reset_index(drop=True)
    columns = {place: _safe_column(column) for place, (_, column) in enumerate(frame.items())}
    return _BYTE_ORDER_MARK + pd.DataFrame(columns).to_csv(
        index=False,
        header=[_safe_text(str(name)) for name in frame.columns],
        lineterminator="\r\n",
        float_format=None if digits is None else f"%.{digits}g",
    )


def _safe_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuM" or (column.dtype.kind == "f" and not column.eq(-math.inf).any()):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        codes, distinct = pd.factorize(column)
        return pd.Series(np.array([*map(_safe_cell, distinct), None], dtype=object)[codes], dtype=object)
    return pd.Series([_safe_cell(value) for value in column], dtype=object)


def _safe_cell(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return _safe_text("; ".join(map(str, value)))
    if isinstance(value, dict):
        return _safe_text(json.dumps(value, ensure_ascii=False, default=str))
    if pd.isna(value) or (isinstance(value, int | float | np.integer | np.floating) and value != -math.inf):
        return value
    return _safe_text(str(value))


def _safe_text(text: str) -> str:
    return text if _PLAIN_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)
