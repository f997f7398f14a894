"""Numbers as people type them: decimal commas, grouped thousands, a Unicode minus, a unit."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells

_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?"
_EITHER_MARK = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # 1,234 and 1.234: a fraction, or thousands
_WITH_DECIMAL_MARK = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{mark}]\d*)?(e[+-]?\d{{1,3}})?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-") | {"\u2019": "'"})
_SPREADSHEET_TEXT = re.compile(r"""^(?:="(.*)"|'(.+))$""")
_COMPARISON = re.compile(r"([<>]=?|[≤≥])\s*")
_ENOUGH_TO_COMPARE = 5
_FAR_ABOVE = 20


def to_floats(texts: pd.Index | Sequence[str]) -> NDArray[np.float64]:
    """The finite numbers among plainly spelled texts, and NaN for the rest."""
    spelled = pa.array(texts, pa.large_string())
    plain = pc.if_else(pc.match_substring_regex(spelled, f"^({_PLAIN})$"), spelled, None)
    numbers = np.asarray(plain.cast(pa.float64()))
    return np.where(np.isfinite(numbers), numbers, np.nan)


def plain_spelling(text: str, mark: str, units: Sequence[str] = ()) -> str | None:
    """The number as Python spells it, where `mark` is the decimal mark; None if it is no such number."""
    text = _without_unit(text, units)
    if not _WITH_DECIMAL_MARK[mark].fullmatch(text):
        return None
    plain = "".join("." if sign == mark else sign for sign in text if sign == mark or sign not in ".,' ")
    return plain if re.fullmatch(_PLAIN, plain) else None


def marks_in(columns: Iterable[Cells], units: Sequence[str]) -> set[str]:
    """The decimal marks that some cell shows beyond doubt, as 12,5 does."""
    marks = set()
    for column in columns:
        texts = column.categories
        plain = texts.str.fullmatch(_PLAIN)
        if (plain & texts.str.contains(".", regex=False) & ~texts.str.fullmatch(_EITHER_MARK)).any():
            marks.add(".")
        for text in texts[~plain].tolist():
            readable = [mark for mark in ".," if plain_spelling(text.lstrip("<>=≤≥ "), mark, units)]
            if len(readable) == 1:
                marks.add(readable[0])
    return marks


def ambiguous_marks(column: Cells, units: Sequence[str]) -> set[str]:
    """The marks in cells such as 1,234, which could set off a fraction or the thousands."""
    texts = column.categories[column.categories.str.contains(r"[.,][0-9]{3}(?:[^0-9]|$)")]
    bare = (_without_unit(text, units) for text in texts.tolist())
    return {text[-4] for text in bare if re.fullmatch(_EITHER_MARK, text)}


def has_only_whole_numbers(column: Cells) -> bool:
    """The usual case, in which there is nothing to decide or respell."""
    return bool(column.categories.str.fullmatch(r"-?[0-9]+(\.0)?").all())


def respell_numbers(column: Cells, mark: str, units: Sequence[str], *, points_are_decimal: bool) -> Cells:
    """Spell every number plainly and leave other text alone. `mark` settles only the cells that could be either."""
    texts = column.categories
    settled = np.asarray(texts.str.fullmatch(_PLAIN), dtype=bool)
    if mark == "," and not points_are_decimal:
        settled = settled & ~texts.str.fullmatch(_EITHER_MARK)
    if settled.all():
        return column
    other = "," if mark == "." else "."
    spelled = texts.to_numpy(dtype=object, copy=True)

    def spell(text: str) -> str:
        sign = match[0] if (match := _COMPARISON.match(text)) else ""
        number = text.removeprefix(sign)
        plain = plain_spelling(number, mark, units) or plain_spelling(number, other, units)
        return sign.strip() + plain if plain else text

    spelled[~settled] = list(map(spell, spelled[~settled]))
    return cells.respell(column, spelled)


def fractions_by_size(column: Cells, mark: str, units: Sequence[str], *, points_are_decimal: bool) -> dict[str, str]:
    """Cells such as 89,819 among numbers such as 90.123, each with the decimal mark of the rest.

    `mark` would make them thousands. They are fractions if that puts them among the rest, and thousands far above.
    """
    other = "," if mark == "." else "."
    if other == "." and points_are_decimal:
        return {}
    marked = column.categories[column.categories.str.contains(other, regex=False)].tolist()
    doubtful = {text: bare for text in marked if re.fullmatch(_EITHER_MARK, bare := _without_unit(text, units))}
    if not doubtful:
        return {}
    others = cells.without(column, column.categories.isin(doubtful))
    rest = np.abs(to_floats(respell_numbers(others, mark, units, points_are_decimal=points_are_decimal).categories))
    rest = rest[~np.isnan(rest)]
    if len(rest) < _ENOUGH_TO_COMPARE:
        return {}
    low, high = np.percentile(rest, [5, 90])  # a code such as 999.9 may be among the rest
    sizes = np.abs(to_floats([bare.replace(other, ".") for bare in doubtful.values()]))
    if 1000 * sizes.min() < _FAR_ABOVE * high or not low / 2 <= np.median(sizes) <= 2 * high:
        return {}
    return {text: bare.replace(other, mark) for text, bare in doubtful.items()}


def _without_unit(text: str, units: Sequence[str]) -> str:
    text = unicodedata.normalize("NFKC", _SPREADSHEET_TEXT.sub(r"\1\2", text)).translate(_TYPOGRAPHY)
    for unit in units:
        ending = r"\s*".join(map(re.escape, unicodedata.normalize("NFKC", unit).split()))
        text = re.sub(rf"{ending}$", "", text, flags=re.IGNORECASE)
    return re.sub(r"^([+-]) ", r"\1", text.strip())
