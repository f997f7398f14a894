"""Columns of text cells. Each is a categorical, so that a spelling is parsed once however many rows have it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from evalqc.detect.arrays import Mask

Cells: TypeAlias = pd.Categorical

_PADDING = " \t\r\n\x0b\x0c\x00\x1a\xa0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
_LARGEST_EXACT_INTEGER = 2.0**53


def from_arrow(column: pa.Array | pa.ChunkedArray) -> Cells:
    """Any column as trimmed text: 7.0 is `7`, a date is in ISO form, and an empty cell is missing."""
    if pa.types.is_null(column.type) or not len(column):  # pyarrow before 25 cannot combine no chunks
        return blank(len(column))
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    codes = encoded.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    if encoded.type != column.type and pa.types.is_string(column.type):
        return from_distinct(codes, encoded.dictionary)
    return _recode(codes, pc.utf8_trim(_as_text(encoded.dictionary), _PADDING))


def from_texts(texts: Sequence[str | None]) -> Cells:
    return from_arrow(pa.array(texts, pa.large_string()))


def from_codes(codes: NDArray[Any], names: Sequence[str]) -> Cells:
    """For a few names that the program or the study file gives."""
    return pd.Categorical.from_codes(codes, dtype=_type_with(tuple(names)), validate=False)


@lru_cache(maxsize=64)
def _type_with(names: tuple[str, ...]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(names, dtype="str"))


def from_distinct(codes: NDArray[Any], distinct: pa.Array | pa.ChunkedArray) -> Cells:
    """As `from_arrow`, for whole numbers or texts that are factorized already."""
    texts = distinct.cast(pa.large_string())
    trimmed = pc.utf8_trim(texts, _PADDING)
    if not trimmed.equals(texts) or pc.min(pc.binary_length(texts)).as_py() == 0:
        return _recode(codes, trimmed)
    return pd.Categorical.from_codes(codes, pd.Index(texts, dtype="str"), validate=False)


def blank(length: int) -> Cells:
    return repeated(None, length)


def repeated(text: str | None, length: int) -> Cells:
    names = [] if text is None else [text]
    return from_codes(np.full(length, len(names) - 1, np.int8), names)


def respell(cells: Cells, spellings: ArrayLike | Sequence[str | None]) -> Cells:
    """Give each category a new spelling. Those that come out alike merge; None or "" becomes missing."""
    return _recode(cells.codes, pa.array(spellings, pa.large_string(), from_pandas=True))


def rewrite(cells: Cells, spell: Callable[[str], str | None]) -> Cells:
    return respell(cells, [spell(text) for text in spellings(cells)])


def spellings(cells: Cells) -> list[str]:
    return cells.categories.tolist()


def per_row(cells: Cells, per_category: ArrayLike, when_missing: Any) -> NDArray[Any]:
    """Spread one result per category over the rows."""
    kind = np.asarray(when_missing).dtype
    return np.append(np.asarray(per_category, dtype=kind), when_missing)[cells.codes]


def counts(cells: Cells) -> NDArray[np.int64]:
    """Rows per category."""
    return np.bincount(cells.codes[cells.codes >= 0], minlength=len(cells.categories))


def groups(columns: Sequence[Cells], length: int) -> NDArray[np.int64]:
    """A number for each row, shared by the rows that agree in these columns, and counted from 0 as they first occur."""
    numbers = np.zeros(length, np.int64)
    for column in columns:
        numbers = pd.factorize(numbers * (len(column.categories) + 1) + column.codes + 1)[0]
    return numbers


def extremes(values: NDArray[Any], cells: Cells) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The lowest and the highest of the rows' values in each category; NaN where it has none."""
    known = (cells.codes >= 0) & ~np.isnan(values)
    codes, values = cells.codes[known].astype(np.intp), values[known].astype(np.float64)
    lowest, highest = np.full(len(cells.categories), np.inf), np.full(len(cells.categories), -np.inf)
    np.minimum.at(lowest, codes, values)
    np.maximum.at(highest, codes, values)
    empty = lowest > highest
    lowest[empty] = highest[empty] = np.nan
    return lowest, highest


def without(cells: Cells, unwanted: Mask) -> Cells:
    """Make the cells of some categories missing."""
    return respell(cells, cells.categories.where(~unwanted)) if unwanted.any() else cells


def without_unused(cells: Cells) -> Cells:
    return without(cells, counts(cells) == 0)


def concatenate(parts: Sequence[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0, *(len(part.categories) for part in parts)], dtype=np.int32)
    codes = [np.where(part.codes < 0, -1, part.codes + offset) for part, offset in zip(parts, offsets, strict=False)]
    names = parts[0].categories.append([part.categories for part in parts[1:]])
    return _recode(np.concatenate(codes), pa.array(names, pa.large_string()))


def _recode(codes: NDArray[Any], texts: pa.Array | pa.ChunkedArray) -> Cells:
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    merged = pc.if_else(pc.equal(texts, ""), None, texts).dictionary_encode()
    new_codes = np.append(merged.indices.fill_null(-1).to_numpy(), np.int32(-1))
    return pd.Categorical.from_codes(new_codes[codes], pd.Index(merged.dictionary, dtype="str"), validate=False)


def _as_text(values: pa.Array) -> pa.Array:
    text = values.cast(pa.large_string())
    if not pa.types.is_floating(values.type):
        return text
    numbers = values.cast(pa.float64())
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), _LARGEST_EXACT_INTEGER))
    whole = pc.if_else(is_whole, numbers, None).cast(pa.int64()).cast(pa.large_string())
    return pc.if_else(pc.is_nan(numbers), None, pc.coalesce(whole, text))
