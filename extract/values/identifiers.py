"""Ids stay text. Spellings of one evaluator, device or category are merged."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from evalqc.extract.names import label_key
from evalqc.extract.values import cells
from evalqc.extract.values.cells import Cells
from evalqc.extract.values.notations import EMPTY, ERROR_CELLS

JOINT = "/"  # between the parts of a composite id

_WHOLE_NUMBER = r"-?[0-9]+([.,]0+)?"
_KEPT_AS_TEXT = r'^="(.*)"$'  # how exports stop a spreadsheet from dropping leading zeros
_UNTIDY = rf'^="|[.,]0+$|^({"|".join(map(re.escape, sorted(EMPTY | ERROR_CELLS)))}|NA|nan)$'


def tidy(column: Cells) -> Cells:
    """`007` stays `007`, and `NA` is a name. Only among whole numbers is 7.0 the same as 7, and `NA` missing."""
    texts = column.categories
    if not pc.any(pc.match_substring_regex(pa.array(texts), _UNTIDY)).as_py():
        return column
    if texts.str.startswith('="').any():
        texts = texts.str.replace(_KEPT_AS_TEXT, r"\1", regex=True)
    empty = texts.isin(EMPTY | ERROR_CELLS)
    maybe_empty = empty | texts.isin(["NA", "nan"])
    if (texts.str.fullmatch(_WHOLE_NUMBER) | maybe_empty).all() and not maybe_empty.all():
        texts, empty = texts.str.replace(r"[.,]0+$", "", regex=True), maybe_empty
    return column if not empty.any() and texts.equals(column.categories) else cells.respell(column, texts.where(~empty))


def compose(parts: Sequence[Cells]) -> Cells:
    """One id from several columns, such as North/17. It is missing where any part is."""
    if len(parts) == 1:
        return parts[0]
    groups = cells.groups(parts, len(parts[0]))
    examples = np.unique(groups, return_index=True)[1]
    escaped = [cells.respell(part, part.categories.str.replace("%", "%25").str.replace(JOINT, "%2F")) for part in parts]
    texts = [pa.array(pd.Series(part[examples]).astype("str"), pa.large_string()) for part in escaped]
    return cells.from_arrow(pc.binary_join_element_wise(*texts, pa.scalar(JOINT, pa.large_string())))[groups]


def merge_spellings(column: Cells, aliases: Mapping[str, str]) -> tuple[Cells, dict[str, list[str]]]:
    """Apply the aliases, and give ids that differ only by case, spaces or a closing mark their commonest spelling.

    Also returns, for each id that stays, the other spellings that became it. An alias of "" makes an id missing.
    """
    texts = cells.spellings(column)
    keys = list(map(label_key, texts))
    chosen = {label_key(name): name.strip() for name in aliases.values()}
    chosen |= {label_key(alias): name.strip() for alias, name in aliases.items()}
    rows = cells.counts(column).tolist()
    for position in sorted(range(len(texts)), key=lambda i: (-rows[i], texts[i])):
        chosen.setdefault(keys[position], " ".join(texts[position].split()))
    merged: dict[str, list[str]] = {}
    names = [chosen[each] for each in keys]
    for text, name in zip(texts, names, strict=True):
        if name and text != name:
            merged.setdefault(name, []).append(text)
    return column if names == texts else cells.respell(column, names), merged


def participants_per_category(column: Cells, participants: Cells | None) -> NDArray[np.int64]:
    """Without ids, each row is another participant."""
    if participants is None:
        return cells.counts(column)
    known, size = (column.codes >= 0) & (participants.codes >= 0), max(len(participants.categories), 1)
    pairs = pd.unique(column.codes[known].astype(np.int64) * size + participants.codes[known])
    return np.bincount(pairs // size, minlength=len(column.categories))


def is_personal(column: Cells, participants: Cells | None) -> bool:
    """Whether nearly every value belongs to a single participant."""
    return bool(participants_per_category(column, participants).sum() <= 1.02 * len(column.categories))
