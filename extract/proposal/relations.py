"""How two columns stand to each other."""

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import Floats
from evalqc.extract.values.cells import Cells

NEARLY_ALL = 0.9
MOST = 0.5


def _pairs(column: Cells, groups: Cells) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The rows of each combination that occurs, group after group; and where each group begins."""
    known, size = (column.codes >= 0) & (groups.codes >= 0), len(column.categories)
    pairs, rows = np.unique(groups.codes[known].astype(np.int64) * size + column.codes[known], return_counts=True)
    return rows, np.flatnonzero(np.diff(pairs // max(size, 1), prepend=-1))


def share_fixed(column: Cells, groups: Cells) -> float:
    """The share of rows that have their group's commonest value."""
    rows, starts = _pairs(column, groups)
    return float(np.maximum.reduceat(rows, starts).sum() / rows.sum()) if len(rows) else 0.0


def holds(outer: Cells, inner: Cells) -> bool:
    """Whether each inner value keeps to one outer value, as evaluators do to a site, far beyond chance."""
    by_chance = np.bincount(outer.codes[outer.codes >= 0]).max(initial=0) / max(np.count_nonzero(outer.codes >= 0), 1)
    return bool(by_chance < 1 and (share_fixed(outer, inner) - by_chance) / (1 - by_chance) >= NEARLY_ALL)


def are_alike(one: Cells, other: Cells) -> bool:
    """Whether they group the rows in the same way, as a name and a number do."""
    return holds(one, other) and holds(other, one)


def values_per_group(column: Cells, groups: Cells) -> float:
    """How many of the column's values the median group has."""
    rows, starts = _pairs(column, groups)
    return float(np.median(np.diff(starts, append=len(rows)))) if len(rows) else 0.0


def is_balanced(column: Cells, groups: Cells) -> bool:
    """Whether most groups have most values, equally often. That is by design, and no answer or result does it."""
    rows, starts = _pairs(column, groups)
    if not len(rows) or len(rows) < 0.7 * len(column.categories) * len(groups.categories):
        return False
    return bool(np.mean(rows == np.repeat(np.maximum.reduceat(rows, starts), np.diff(starts, append=len(rows)))) >= 0.8)


def share_explained(numbers: Floats, groups: Cells) -> float:
    """The adjusted R squared, 1 - variance within groups / variance. NaN if too few rows repeat."""
    known = ~np.isnan(numbers) & (groups.codes >= 0)
    values, codes = numbers[known], groups.codes[known]
    sizes = np.bincount(codes)
    freedom = len(values) - np.count_nonzero(sizes)
    if freedom < 10 or not values.var():
        return np.nan
    within = ((values - np.bincount(codes, values)[codes] / sizes[codes]) ** 2).sum() / freedom
    return float(1 - within / values.var(ddof=1))
