"""Order statistics of each row of a matrix with gaps, which stay sensible when values are tied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, count_in_rows, ratio

MAD_TO_SD = 1.4826
_DECILE_TO_SD = 1 / 1.2816
_FENCE = 5.0  # robust standard deviations: past any real value's pull, short of a slip of the decimal point
_ENOUGH_FOR_QUANTILES = 20_000


class Range(NamedTuple):
    """(rows, 1). Where most values are tied, `sd` is 0 and there is no fence."""

    median: Floats
    sd: Floats

    @property
    def fence(self) -> Floats:
        return np.where(self.sd > 0, _FENCE * self.sd, np.inf)

    def clipped(self, values: Floats) -> Floats:
        """About the median, and within the fences."""
        centred, fence = values - self.median, self.fence
        return centred.clip(-fence, fence, out=centred)


def quantiles(values: Floats, present: Mask, shares: Sequence[float]) -> Floats:
    """(shares, rows, 1); 0 for a row without a value. Long rows are sampled."""
    step = sampling_step(present)
    return exact_quantiles(values[:, ::step], present[:, ::step], shares)


def sampling_step(present: Mask) -> int:
    if present.shape[1] < 2 * _ENOUGH_FOR_QUANTILES:
        return 1
    counts = count_in_rows(present)
    return max(int(counts[counts > 0].min(initial=present.shape[1])) // _ENOUGH_FOR_QUANTILES, 1)


def exact_quantiles(values: Floats, present: Mask, shares: Sequence[float]) -> Floats:
    counts, ordered = count_in_rows(present), np.where(present, values, np.inf)
    ordered.sort(axis=1)
    ordered[counts == 0, 0] = 0
    last, rows = np.maximum(counts - 1, 0), np.arange(len(values))
    places = np.multiply.outer(shares, last)
    below = places.astype(np.intp)
    low, high = ordered[rows, below], ordered[rows, np.minimum(below + 1, last)]
    return (low + (high - low) * (places - below))[:, :, None]


def range_of(values: Floats, present: Mask, coarse: Mask | None = None) -> Range:
    """The rows that are `coarse` get no fence."""
    low, median, high = quantiles(values, present, (0.1, 0.5, 0.9))
    sd = (high - low) / 2 * _DECILE_TO_SD
    return Range(median, sd if coarse is None else sd * ~coarse)


def halves_of(values: Floats, present: Mask) -> tuple[float, float, float]:
    """Of a single row: its median, and the standard deviations that its lower and its upper half suggest."""
    low, median, high = quantiles(values[None], present[None], (0.1, 0.5, 0.9)).ravel().tolist()
    return median, (median - low) * _DECILE_TO_SD, (high - median) * _DECILE_TO_SD


def is_coarse(values: Floats, present: Mask) -> Mask:
    """(rows, 1): whether one value makes up half of a row, as with yes and no. Clipping would erase the rest."""
    low, high = quantiles(values, present, (0.45, 0.55))
    most = np.maximum(*(count_in_rows((values == value) & present) for value in (low, high)))
    return (2 * most >= count_in_rows(present))[:, None]


def mean_of(values: Floats, present: Mask) -> Floats:
    """(rows, 1), of values that are 0 where they are absent."""
    return ratio(values.sum(axis=1), count_in_rows(present))[:, None]


def medians_by(values: Floats, groups: Codes, size: int) -> Floats:
    """0 for an empty group."""
    ordered = np.append(values[np.lexsort((values, groups))], 0)
    counts = np.bincount(groups, minlength=size)
    starts = np.cumsum(counts) - counts
    return np.where(counts > 0, ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2], 0) / 2
