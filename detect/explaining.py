"""Whether a column that the study does not use explains a flagged shift, as a new lot or another material can.

The shift is a contrast w'r of the residuals r from the covariates: the subject's rows on the fault's days less their
peers', less the same difference on other days. A column predicts each row by the mean residual m of the other rows that
have its value, and so explains the share w'm / w'r. This changes no verdict; it only says where to look first.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, Mask, combined, ratio
from evalqc.detect.design import build_design, compact_codes
from evalqc.study.cases.findings import Finding

_LEAST_SHARE = 2 / 3
_CLEAR = 3.5  # standard errors; many columns are tried
_NEARLY_ALL = 0.9
_MOST_GRADES = 10


class Explanation(NamedTuple):
    column: str
    is_seen_in_others: bool  # otherwise it merely changed when the shift did


class UnusedColumn(NamedTuple):
    codes: Codes  # for each row, from 0
    is_numeric: bool


def explain(
    finding: Finding, rows: pd.DataFrame, terms: Sequence[str], materials: Codes, columns: Mapping[str, UnusedColumn]
) -> Explanation | None:
    """`rows` are the usable ones of the finding's outcome. A column may act differently on each material."""
    is_theirs, in_time = _find_rows(finding, rows)
    own = is_theirs & in_time
    if own.all() or not own.any():
        return None
    values = (rows["value"] / rows["exposure"].fillna(1)).to_numpy()
    design = np.column_stack([np.ones(len(rows)), build_design(rows, terms).matrix])
    residuals = values - design @ np.linalg.lstsq(design.T @ design, design.T @ values)[0]
    is_peer = ~is_theirs & (rows["site"].isin(rows["site"][own].unique()).to_numpy() | bool(finding.site))
    weights = _difference(own, is_peer & in_time) - _difference(is_theirs & ~in_time, is_peer & ~in_time)
    in_order = np.lexsort((rows["date"].to_numpy(), compact_codes(rows["evaluator"])))
    days = compact_codes(rows["date"])
    shares = {
        name: _share_of_a_changeover(residuals, own, days, column.codes)
        if is_theirs.all()
        else _share_explained(residuals, weights, own, combined(column.codes, materials))
        for name, column in columns.items()
    }
    for name in sorted(
        (name for name in shares if shares[name] >= _LEAST_SHARE), key=lambda name: abs(shares[name] - 1)
    ):
        if not _could_follow_from(residuals, values, columns[name], in_order):
            return Explanation(name, is_seen_in_others=True)
    coinciding = (
        name for name, column in columns.items() if (is_theirs & ~in_time).any() and _marks(own, column.codes)
    )
    return next((Explanation(name, is_seen_in_others=False) for name in coinciding), None)


def _find_rows(finding: Finding, rows: pd.DataFrame) -> tuple[Mask, Mask]:
    """The subject's, and those of the fault's days."""
    is_theirs, in_time = np.ones((2, len(rows)), bool)
    for role in ("evaluator", "device", "site"):
        if name := getattr(finding, role):
            is_theirs &= (rows[role] == name).to_numpy()
    if finding.onset:
        in_time &= (rows["date"] >= pd.Timestamp(finding.onset)).to_numpy()
    if finding.until:
        in_time &= ~(rows["date"] > pd.Timestamp(finding.until)).to_numpy()
    return is_theirs, in_time


def _difference(these: Mask, those: Mask) -> Floats:
    """Weights for the mean of these less the mean of those; none, unless there are both."""
    return these / these.sum() - those / those.sum() if these.any() and those.any() else np.zeros(len(these))


def _share_explained(residuals: Floats, weights: Floats, own: Mask, cells: Codes) -> float:
    """0 unless what is explained is clear, and what is left is not."""
    cells = np.unique(cells, return_inverse=True)[1]
    sizes = np.bincount(cells, ~own)
    freedom = sizes.sum() - np.count_nonzero(sizes)
    if np.mean(sizes[cells[own]] > 0) < _NEARLY_ALL or freedom < 1:
        return 0.0
    predicted = ratio(np.bincount(cells, residuals * ~own), sizes)[cells]
    scatter = np.sqrt(((residuals - predicted)[~own] ** 2).sum() / freedom)
    shift, explained = weights @ residuals, weights @ predicted
    error = scatter * np.sqrt(np.sum(np.bincount(cells, weights) ** 2 / sizes.clip(1)))
    error_of_rest = np.hypot(error, scatter * np.sqrt(weights @ weights))
    is_clear = abs(explained) > _CLEAR * error and abs(shift - explained) < _CLEAR * error_of_rest
    return float(explained / shift) if is_clear and shift else 0.0


def _share_of_a_changeover(residuals: Floats, own: Mask, days: Codes, codes: Codes) -> float:
    """The whole study has no peers. But on the days when a new value and an old one were both in use, it is its own.

    The share is new less old on those days, over the fault's rows less the rest. A month has no such days.
    """
    is_new = np.bincount(codes, own)[codes] >= _NEARLY_ALL * np.bincount(codes)[codes]
    has_both = np.isin(days, days[is_new]) & np.isin(days, days[~is_new])
    if not has_both.any() or is_new[own].mean() < 1 / 2:
        return 0.0
    weights = _difference(has_both & is_new, has_both & ~is_new)
    shift, explained = _difference(own, ~own) @ residuals, weights @ residuals
    error = np.std(residuals - weights * explained / (weights @ weights), where=has_both) * np.sqrt(weights @ weights)
    return float(explained / shift) if abs(explained) > _CLEAR * error and shift else 0.0


def _could_follow_from(residuals: Floats, values: Floats, column: UnusedColumn, in_order: Codes) -> bool:
    """A grade or a retest moves with a true fault, and explains as much of it as it does of any other variation.

    So only a column that explains much can mislead. A lot does not, since it lasts for many rows, nor do materials,
    whose results lie far apart.
    """
    codes = column.codes
    sizes = np.bincount(codes)
    means = ratio(np.bincount(codes, residuals), sizes)
    scatter = np.std(residuals - means[codes])
    levels = np.count_nonzero(sizes)
    explains_little = scatter**2 > _LEAST_SHARE * residuals.var()
    lasts = np.mean(np.diff(codes[in_order]) != 0) < 0.2 * (1 - ((sizes / len(codes)) ** 2).sum())
    lie_apart = len(np.unique(values)) > 2 * levels and np.median(np.diff(np.sort(means[sizes > 0]))) > 5 * scatter
    names_things = levels > _MOST_GRADES and not column.is_numeric
    return not (explains_little or lasts or lie_apart or names_things)


def _marks(own: Mask, codes: Codes) -> bool:
    """Whether one value is in nearly all of these rows, and in hardly any other."""
    has_it = codes == np.bincount(codes[own]).argmax()
    return bool(min(has_it[own].mean(), own[has_it].mean()) >= _NEARLY_ALL)
