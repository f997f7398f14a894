"""From deviates to bounded scores of about normal shape, so that no single participant can flag anyone."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Floats, Mask, count_in_rows, ratio
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.covariates import Covariates, prepare_regression, regress
from evalqc.detect.calibrated.thresholds import t_inflation

BOUND = 2.8  # in standard deviations of one score
# In the same, the scale of the spread's prior: about 2 dB for an audiogram. For events, on the link's scale.
ORDINARY = 0.3

_DECILE = 1.2816  # of the normal distribution
_LEAST_HALF = 0.3  # of the other half's width, as when values pile up on a floor
_LEAST_WIDTH = 1e-4  # of the deviates, which are of the order of 1
_CURVE_TERMS = 3  # a curve's centre and its two halves


class ScoreCurve(NamedTuple):
    """(channels, 1): two straight halves that meet at the median, and a bound."""

    median: Floats
    falling: Floats  # the slope below the median
    rising: Floats
    bound: Floats
    factor: Floats  # by which gain x curve(deviate) is a weighted score
    precision: Floats  # by which gain^2 is a weight

    def apply(self, deviates: Floats) -> Floats:
        bent = deviates - self.median
        sizes = np.abs(bent)
        bent *= (self.rising + self.falling) / 2
        bent += np.multiply(sizes, (self.rising - self.falling) / 2, out=sizes)
        return bent.clip(-self.bound, self.bound, out=bent)


class Scores(NamedTuple):
    """Arrays are (channels, visits) or (channels, 1).

    A score z has a weight w, and is kept as w z. Where nobody is at fault z has mean 0 and variance 1 / w, and
    a shift of 1 adds 1 to it. Weight 0 means not measured.
    """

    weighted: Floats
    weights: Floats
    freedom: Floats  # of the estimate of that variance
    scatter: Floats  # the standard deviation of the score of a first visit
    size: Floats  # of a typical fault
    service: Floats  # the variance of what a score moves by without any fault, as when a device is serviced
    skew: Floats  # the third moment of the scores over the second
    overlap: Floats  # by how much a sum varies more than if visits shared nothing
    spread: Floats  # between subjects, where it is given; otherwise NaN
    ordinary: Floats  # the scale of its prior
    widest: Floats  # the most that it can be
    offset_share: Floats | None = (
        None  # how much shows of a shift that the evaluator has always had; None for all of it
    )
    own: Floats | None = None  # the part of w z that is its evaluator's own median
    expected: Floats | None = None  # events
    trials: Floats | None = None  # for yes or no


class Bounded(NamedTuple):
    weighted: Floats
    weights: Floats
    freedom: Floats  # (channels, 1)
    curve: ScoreCurve


def bound_scores(
    deviates: Floats, gains: Floats, coarse: Mask, covariates: Covariates, terms: Floats | int = 0
) -> Bounded:
    """A shift of 1 adds its gain to a deviate; a gain of 0 means not measured. `terms` were fitted to get them.

    w z = gain curve(deviate) k / v and w = gain^2 k^2 / v, where k is the curve's mean slope and v its variance.
    """
    seen, present = slice(covariates.fitted), gains > 0
    low, median, high = robust.quantiles(deviates[:, seen], present[:, seen], (0.1, 0.5, 0.9))
    is_straight = coarse | (high - low < _LEAST_WIDTH)
    falling, rising = (
        _DECILE / np.where(is_straight, _DECILE, np.maximum(half, _LEAST_HALF * other))
        for half, other in ((median - low, high - median), (high - median, median - low))
    )
    weights, count = gains**2, count_in_rows(present[:, seen])[:, None]
    total = weights[:, seen].sum(axis=1, keepdims=True)
    curve = ScoreCurve(median, falling, rising, np.where(is_straight, np.inf, BOUND), median, median)
    weighted = curve.apply(deviates)
    inside = ratio(_dot(weights[:, seen], np.abs(weighted[:, seen]) < curve.bound), total)
    slope = (falling + rising) / 2 * np.maximum(inside, 1 / 2)

    weighted *= gains
    # Bounding leaves a little of the covariates behind.
    left = regress(prepare_regression(covariates, present), weighted) @ covariates.design
    weighted -= left.clip(-gains, gains, out=left)  # a rare level's slope rests on few visits
    variance = ratio(_dot(weighted[:, seen], weighted[:, seen]), total)
    terms = terms + covariates.terms + _CURVE_TERMS
    freedom = np.maximum(count - terms + _CURVE_TERMS, 0)
    factor = slope / np.maximum(variance, TINY) * (variance > _LEAST_WIDTH**2) * np.isfinite(t_inflation(freedom))
    weighted *= factor
    weights *= factor * slope
    for each in (weighted, weights):  # a model fits its own visits better than later ones
        each[:, covariates.fitted :] /= 1 + 2 * terms / np.maximum(freedom, 1)
    return Bounded(weighted, weights, freedom, curve._replace(factor=factor, precision=factor * slope))


def skew_of(weighted: Floats, weights: Floats, fitted: int) -> Floats:
    """(channels, 1): sum of (w z)^3 over sum of w."""
    weighted = weighted[:, :fitted]
    return ratio(_dot(weighted * weighted, weighted), weights[:, :fitted].sum(axis=1, keepdims=True))


def _dot(first: Floats, second: Floats | Mask) -> Floats:
    return np.einsum("cv,cv->c", first, second)[:, None]
