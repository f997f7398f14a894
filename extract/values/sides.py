"""The ear or side that a row names."""

from collections.abc import Mapping

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.extract import limits
from evalqc.extract.values import cells, identifiers, notations
from evalqc.extract.values.cells import Cells


def holds_ears(column: Cells) -> bool:
    if len(column.categories) > limits.CATEGORY_LEVELS:
        return False
    is_ear = np.array([notations.ear(text) is not None for text in cells.spellings(column)], bool)
    rows = cells.counts(column)
    return bool(rows[is_ear].sum() > rows[~is_ear].sum())


def read_sides(
    name: str, column: Cells, aliases: Mapping[str, str], notes: list[str], *, only_ears: bool
) -> tuple[Cells, Mask]:
    """Each row's side, and the rows where it cannot be read."""
    remedy = "Check that `side` under [columns] names the right column."
    limits.check_count(f"Column `{name}`", len(column.categories), limits.CATEGORY_LEVELS, "sides", remedy)
    named, _ = identifiers.merge_spellings(column, aliases)
    named = cells.rewrite(named, lambda text: None if notations.is_empty(text) else text)
    if holds_ears(named):
        sides = cells.rewrite(named, lambda text: notations.ear(text) or (None if only_ears else text))
        return sides, (sides.codes < 0) & (named.codes >= 0)
    if only_ears and len(named.categories):
        notes.append(
            f"Column `{name}` does not say left or right, so its values were kept as they are. "
            'Name them with, for instance, side_aliases = { 1 = "right", 2 = "left" }.'
        )
    return named, np.zeros(len(column), bool)
