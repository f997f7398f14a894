"""The plain figures by which a reader can judge a pattern: a feature's typical value, and how values are spread."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, ratio, stable_order
from evalqc.detect.calibrated.patterns.digits import coarsest_grid, finest_round_step
from evalqc.detect.calibrated.patterns.feature import FEWEST_PARTICIPANTS, Feature
from evalqc.detect.calibrated.patterns.span import Span
from evalqc.detect.calibrated.visits import Visits

_TRIM = 0.1  # from each end of a size's values, for its typical one
_MOST_BINS = 20
_OUTER = 0.02  # of the values, at each end, share a bin that has no limit


class Bin(NamedTuple):
    """The shares of values from `low` up to, and without, `high`. One that rests on too few participants is None."""

    low: float | None
    high: float | None
    value: float | None  # the only one that it can hold
    is_avoided: bool
    observed: float | None
    expected: float | None


def figure_of(feature: Feature, at: Codes | Mask) -> float:
    values = feature.values[at]
    values = values[~np.isnan(values)]
    cut = 0 if feature.is_share else int(_TRIM * len(values))
    return float((np.sort(values)[cut:-cut] if cut else values).mean()) if len(values) else np.nan


def figures_by(feature: Feature, subjects: Grouping) -> tuple[Floats, Floats]:
    """The figure of each subject, and that of all the others, each of whom has their own values trimmed."""
    at = np.flatnonzero(~np.isnan(feature.values))
    codes, values = subjects.codes[at], feature.values[at]
    if not feature.is_share:
        order, counts = np.argsort(values.astype(np.float32)), np.bincount(codes, minlength=subjects.size)
        order = order[stable_order(codes[order])]
        codes, values, cuts = codes[order], values[order], (_TRIM * counts).astype(np.intp)
        rank = np.arange(len(at)) - (counts.cumsum() - counts)[codes]
        is_kept = (rank >= cuts[codes]) & (rank < (counts - cuts)[codes])
        codes, values = codes[is_kept], values[is_kept]
    totals, sizes = (np.bincount(codes, each, subjects.size) for each in (values, None))
    return ratio(totals, sizes), ratio(totals.sum() - totals, sizes.sum() - sizes)


def compare_values(visits: Visits, span: Span, own: Codes, others: Codes) -> Iterator[Bin]:
    """In bins of one width, of which one ends where the span does."""
    theirs, usual = (visits.values[span.slots[:, None], at] for at in (own, others))
    known, ends = usual[~np.isnan(usual)], [end for end in (span.low, span.high) if np.isfinite(end)]
    low, high = np.quantile(known, (_OUTER, 1 - _OUTER))
    low, high, grid = min(low, *ends), max(high, *ends), np.nan_to_num(coarsest_grid(known))
    width = finest_round_step((high - low) / _MOST_BINS, grid)
    origin = span.high if np.isfinite(span.high) else span.low + (grid or 1e-4 * width)
    edges = origin + width * np.arange(np.floor((low - origin) / width) + 1, np.floor((high - origin) / width) + 1)
    margin = 1e-5 * width

    def share(values: Floats, at: Codes, start: float, stop: float) -> float | None:
        is_in = (values >= start - margin) & (values < stop - margin)
        holders = visits.count_participants(at[is_in.any(axis=0)])
        return None if 0 < holders < FEWEST_PARTICIPANTS else is_in.sum() / np.count_nonzero(~np.isnan(values))

    for start, stop in pairwise([-np.inf, *np.union1d(edges, origin).round(10).tolist(), np.inf]):
        yield Bin(
            low=start if np.isfinite(start) else None,
            high=stop if np.isfinite(stop) else None,
            value=start if stop - start < grid + margin else None,
            is_avoided=bool((start > span.low or np.isinf(span.low)) and stop <= span.high + margin),
            observed=share(theirs, own, start, stop),
            expected=share(usual, others, start, stop),
        )
