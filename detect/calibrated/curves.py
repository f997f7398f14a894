"""From departures to bounded scores of about normal shape, so that no single participant can flag anyone."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, Mask, count_in_rows, ratio
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.baselines import VISIT_NUMBERS
from evalqc.detect.calibrated.regression import Prediction, Regression, group_levels
from evalqc.detect.parts import by_rows

REACH = 2.2  # the bound on a score, in its standard deviations
PRESSING = 5.0  # standard errors out, and one standard deviation, an evaluator's values press against the bound

_KNOT = 2.0  # each half of the curve is straight, and gives the normal deviate of this quantile
_SHARES = (0.0228, 0.1, 0.5, 0.9, 0.9772)
_LONGEST_TAIL = 2.2  # that quantile over the decile's distance: 1.56 if normal, about 1.9 for hearing thresholds
_LEAST_HALF = 0.3  # of the other half's width, as when values pile up on a floor
_SCATTER_RANGE = (0.4, 3.0)  # of the fitted scatter, as multiples of its mean
_LEAST_SCATTER = 1e-4  # of the outcome's own, however well the baseline predicts
_REPEAT_RANGE = (0.2, 5.0)  # of the variance of a cell, for the number of its values
_MEAN_SIZE_TO_VARIANCE = np.pi / 2
_WIDE = 0.5  # with this share of the variance between evaluators, each is bounded about their own median


class RepeatErrors(NamedTuple):
    inverse_counts: Floats  # (columns, visits)
    variances: Floats  # (columns, 1): of one value about its cell's mean


class _Bend(NamedTuple):
    """(columns, 1): two straight halves that meet at the median, and a bound."""

    median: Floats
    mean_slope: Floats
    half_difference: Floats
    reach: Floats

    @classmethod
    def fit(cls, seen: Floats, present: Mask, coarse: Mask) -> "_Bend":
        lowest, low, median, high, highest = robust.quantiles(seen, present, _SHARES)
        below = np.minimum(median - lowest, _LONGEST_TAIL * (median - low))
        above = np.minimum(highest - median, _LONGEST_TAIL * (high - median))
        straight = coarse | (np.maximum(below, above) < _LEAST_SCATTER)
        falling, rising = (
            _KNOT / np.where(straight, _KNOT, np.maximum(half, _LEAST_HALF * other))
            for half, other in ((below, above), (above, below))
        )
        return cls(median, (rising + falling) / 2, (rising - falling) / 2, np.where(straight, np.inf, REACH))

    def apply(self, scaled: Floats) -> Floats:
        bent = scaled - self.median
        sizes = np.abs(bent)
        bent *= self.mean_slope
        bent += np.multiply(sizes, self.half_difference, out=sizes)
        return bent.clip(-self.reach, self.reach, out=bent)


class ScoreCurve:
    """Fitted to the cells that `regression` uses."""

    def __init__(
        self,
        departures: Floats,
        regression: Regression,
        coarse: Mask,
        numbers: Codes | None = None,
        repeats: RepeatErrors | None = None,
        widths: Floats | None = None,
    ) -> None:
        """`widths` are known factors of the departures' scatter, and `numbers` the visit numbers to centre on."""
        covariates, present, shape = regression.covariates, regression.present, departures.shape
        self._covariates, self._evaluator = covariates, covariates.visits.evaluator[: covariates.size]
        seen = departures[:, : covariates.fitted]
        extent = robust.range_of(seen, present, coarse)
        self._centres: Floats = extent.median
        self.usable: Mask = regression.totals > 1
        if numbers is not None:
            grouping = Grouping(numbers[: covariates.fitted], VISIT_NUMBERS)
            levels = group_levels(extent.clipped(seen), present, grouping).take(numbers, axis=1)
            self._centres, self.usable = extent.median + np.nan_to_num(levels), ~np.isnan(levels)
        left = seen - self._centres[:, : covariates.fitted]
        offsets, is_offset = by_rows(_own_medians, shape, left, regression, extent)
        self.offsets = offsets if is_offset.any() else None
        for column in np.flatnonzero(is_offset.any(axis=1)):
            left[column] -= covariates.by_evaluator.broadcast(offsets[column])
        if numbers is not None or self.offsets is not None:
            extent = robust.range_of(left, present, coarse)
            self._centres = self._centres + extent.median
            left -= extent.median
        self.scatter = by_rows(_fit_scatter, shape, left, regression, extent, coarse, repeats, widths)
        scaled = np.divide(left, self.scatter[:, : covariates.fitted], out=left)
        self._bend = _Bend.fit(scaled, present, coarse)
        inside, *expected = by_rows(_try_bend, shape, self._bend, scaled, regression)
        self.slope = self._bend.mean_slope * np.maximum(inside, 1 / 2)  # of the mean score, for a shift of one scatter
        self._expected = Prediction(*expected)  # bounding leaves a little of the covariates behind

    def score(self, departures: Floats, at: Codes | slice, *, recentred: bool) -> tuple[Floats, Floats, Floats | None]:
        """The scores of the visits `at`, what a shift of 1 adds to each, and the part that is their evaluator's own."""
        scatter, expected = self.scatter[:, at], self._expected.of(self._covariates, at)
        left = departures - (self._centres if self._centres.shape[1] == 1 else self._centres[:, at])
        gains = self.slope / scatter
        if self.offsets is None or not recentred:
            return self._bend.apply(left / scatter) - expected, gains, None
        offsets = self.offsets.take(self._evaluator[at], axis=1)
        return self._bend.apply((left - offsets) / scatter) - expected + offsets * gains, gains, offsets * gains


def _try_bend(bend: _Bend, scaled: Floats, regression: Regression) -> tuple[Floats, Floats, Floats]:
    """The share of the scores that stay inside the bound, and what the covariates predict of them."""
    scores = regression.masked(bend.apply(scaled))
    inside = count_in_rows((np.abs(scores) < bend.reach) & regression.present)
    return ratio(inside[:, None], regression.totals), *regression.predict(scores)


def _fit_scatter(
    left: Floats,
    regression: Regression,
    extent: robust.Range,
    coarse: Mask,
    repeats: RepeatErrors | None,
    widths: Floats | None,
) -> Floats:
    """Absolute departures regressed on the covariates."""
    left = left if widths is None else left / widths[:, : left.shape[1]]
    sizes = np.minimum(np.abs(regression.masked(left)), extent.fence)
    typical = np.maximum(robust.mean_of(sizes, regression.present), _LEAST_SCATTER)
    scatter = regression.predict(sizes).of(regression.covariates)
    scatter.clip(_SCATTER_RANGE[0] * typical, _SCATTER_RANGE[1] * typical, out=scatter)
    if coarse.any():
        scatter = np.where(coarse, typical, scatter)
    if repeats is not None:
        usual = robust.mean_of(regression.masked(repeats.inverse_counts), regression.present)
        excess = repeats.variances * (repeats.inverse_counts - usual) / (_MEAN_SIZE_TO_VARIANCE * typical**2)
        scatter *= np.sqrt((1 + excess).clip(*_REPEAT_RANGE))
    return scatter if widths is None else scatter * widths


def _own_medians(seen: Floats, regression: Regression, extent: robust.Range) -> tuple[Floats, Mask]:
    """(columns, evaluators): the median of those whom the common bound would hide, 0 for the rest; and who they are."""
    grouping, counts, bound = regression.covariates.by_evaluator, regression.counts, REACH * extent.sd
    bounded = regression.masked(seen.clip(-bound, bound))
    totals, squares = grouping.sum(bounded), np.einsum("kv,kv->k", bounded, bounded)[:, None]
    means, overall = ratio(totals, counts), ratio(totals.sum(axis=1, keepdims=True), regression.totals)
    freedom = regression.totals - np.count_nonzero(counts, axis=1)[:, None]
    within = ratio(squares - (means * totals).sum(axis=1, keepdims=True), freedom)
    whole = ratio(squares, regression.totals) - overall**2
    pressing = (means - overall) ** 2 * np.minimum(counts / PRESSING**2, 1) > within
    chosen = (pressing | (within < (1 - _WIDE) * whole)) & (counts > 1) & (extent.sd > 0) & (freedom > PRESSING**2)
    if not chosen.any():
        return np.zeros(chosen.shape), chosen
    column, visit = np.nonzero(chosen.take(grouping.codes, axis=1) & regression.present)
    groups = column * grouping.size + grouping.codes[visit]
    return robust.medians_by(seen[column, visit], groups, chosen.size).reshape(chosen.shape), chosen
