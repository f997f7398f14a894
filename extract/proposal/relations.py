"""How two columns stand to each other."""

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Floats
from evalqc.extract.values.cells import Cells

_NEARLY_ALL = 0.95


def _pairs(column: Cells, groups: Cells) -> pd.Series:
    """The rows of each combination that occurs, indexed by group and then by value."""
    known = (column.codes >= 0) & (groups.codes >= 0)
    return pd.DataFrame({"group": groups.codes[known], "value": column.codes[known]}).value_counts(sort=False)


def share_fixed(column: Cells, groups: Cells) -> float:
    """The share of rows that have their group's commonest value."""
    pairs = _pairs(column, groups)
    return float(pairs.groupby("group").max().sum() / pairs.sum()) if len(pairs) else 0.0


def holds(outer: Cells, inner: Cells) -> bool:
    """Whether each inner value keeps to one outer value, as evaluators do to a site, far beyond chance."""
    by_chance = np.bincount(outer.codes[outer.codes >= 0]).max(initial=0) / max(np.count_nonzero(outer.codes >= 0), 1)
    return by_chance < 1 and (share_fixed(outer, inner) - by_chance) / (1 - by_chance) >= 0.85


def are_alike(one: Cells, other: Cells) -> bool:
    """Whether they group the rows in the same way, as a name and a number do."""
    return min(share_fixed(one, other), share_fixed(other, one)) >= _NEARLY_ALL


def values_per_group(column: Cells, groups: Cells) -> float:
    """How many of the column's values the median group has."""
    pairs = _pairs(column, groups)
    return float(pairs.groupby("group").size().median()) if len(pairs) else 0.0


def is_balanced(column: Cells, groups: Cells) -> bool:
    """Whether most groups have most values, equally often. That is by design, and no answer or result does it."""
    pairs = _pairs(column, groups)
    if len(pairs) < 0.7 * len(column.categories) * len(groups.categories):
        return False
    return bool((pairs == pairs.groupby("group").transform("max")).mean() >= 0.8)


def share_explained(numbers: Floats, groups: Cells) -> float:
    """The adjusted R squared of the numbers' ranks, which one wild value cannot sway. NaN if too few rows repeat."""
    known = ~np.isnan(numbers) & (groups.codes >= 0)
    ranks = pd.Series(numbers[known]).rank()
    grouped = ranks.groupby(groups.codes[known])
    freedom = len(ranks) - grouped.ngroups
    if freedom < 10 or not ranks.var():
        return np.nan
    return float(1 - ((ranks - grouped.transform("mean")) ** 2).sum() / freedom / ranks.var())
