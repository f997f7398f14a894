"""Ordinary differences: a subject's offset is N(centre, spread^2). A few outliers hardly move either."""

from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Floats, Mask, ratio
from evalqc.detect.calibrated.days import Homes, WorkingDays
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.bounds import Scores
from evalqc.detect.families import EMPTY, Family, Sums
from evalqc.detect.options import Options
from evalqc.detect.trimming import kept_after_trimming

UNKNOWN = 1e6  # the variance of an offset that only the subject's own past can tell

# The rule takes a high quantile of the posterior, which pays for not knowing the spread. Among few subjects the prior
# is caution enough. So this much of the posterior lies beyond it: _ONE_IN over the subjects, within these limits.
_ONE_IN, _BEYOND = 0.8, (0.05, 0.2)
_GROSS = 3.0  # robust standard deviations out, a subject is no part of the ordinary spread
_STEPS = 32  # of the grid on which the posterior is summed
_LOWEST, _HIGHEST = 0.3, 20.0  # its ends, as multiples of the smallest and the largest plausible spread


class Offsets(NamedTuple):
    """(channels, subjects), as of the refit."""

    spread: Floats  # tau; one column
    centres: Floats  # c
    centre_variances: Floats  # the variance of c
    levels: Floats  # the subject's own mean score, shrunk towards the centre


def estimate_offsets(
    seen: Sums, scores: Scores, family: Family, days: WorkingDays, members: Mask, options: Options
) -> Offsets:
    """`seen` are each subject's sums up to the refit."""
    last = days.fitted_stop - 1
    means, variances = family.estimate(seen, 0, 0)
    variances = variances + days.leverage[last] * scores.scatter**2
    usual = (seen.weights > EMPTY) & members & days.is_separable[last]
    spread = scores.spread
    if np.isnan(spread).any():
        spread = estimate_spread(means, variances, usual, scores.ordinary, days.homes, quantile=family.quantile)
        spread = np.minimum(spread, scores.widest)
    if days.kind == "site":  # sites differ for good reasons
        centres, centre_variances = np.zeros(means.shape), np.full(means.shape, UNKNOWN)
    else:
        centres, centre_variances = find_centres(means, variances + spread**2, usual, days.homes, options, family)

    own, typical = ratio(seen.weighted, seen.weights), centres
    if family.counts_events:  # their centres are on the link's scale, and their scores are not
        typical = ratio((seen.weighted * usual).sum(axis=1), (seen.weights * usual).sum(axis=1))[:, None]
    return Offsets(spread, centres, centre_variances, typical + shrunk(own - typical, seen.weights))


def shrunk(means: Floats, weights: Floats) -> Floats:
    """After James and Stein: a mean that is z standard errors from 0 keeps the share 1 - 1 / z^2 of itself."""
    return means - means / np.maximum(means**2 * weights, 1)


def find_centres(
    means: Floats, variances: Floats, members: Mask, homes: Homes, options: Options, family: Family
) -> tuple[Floats, Floats]:
    """(channels, subjects): the weighted mean of the other members of each subject's home, and its variance.

    Without sites it is trimmed as in the paper. That adds a little variance, but also moves the centre towards whoever
    is extreme, and the two about cancel.
    """
    precisions = members / variances
    kept = kept_after_trimming(means, members, options.trim, options.trim_count) if homes.sites.size == 1 else members
    weights = precisions * kept
    is_alone = homes.total(members) - members < 1
    centres = ratio(homes.total(weights * means) - weights * means, homes.total(weights) - weights)
    others = homes.total(precisions) - precisions
    centre_variances = ratio(1, others + family.centre_precision)
    return np.where(is_alone, 0, centres * others * centre_variances), np.where(is_alone, UNKNOWN, centre_variances)


def estimate_spread(
    means: Floats,
    variances: Floats,
    members: Mask,
    scale: Floats,
    homes: Homes,
    *,
    quantile: float | None = None,
    less_extreme: bool = True,
) -> Floats:
    """(channels, 1): a quantile of the posterior of the standard deviation between the members of a home.

    The prior is half of Student's t with two degrees of freedom and that `scale`. As in Grubbs' test, the most extreme
    subject is no part of the spread that they are judged by.
    """
    variances = np.where(members, variances, 1)
    sds = np.sqrt(variances + scale**2)
    distances = np.abs(means - _medians(means, members, homes)) / sds
    typical = robust.MAD_TO_SD * robust.quantiles(distances, members & (distances > 0), (0.5,))[0]
    kept = members & (distances <= _GROSS * np.maximum(typical, 1))
    if less_extreme:
        kept[np.arange(len(kept)), (_about_centre(means, members / sds**2, homes)[0] / sds**2).argmax(axis=1)] = False
    squares, freedom = _about_centre(means, kept / sds**2, homes)
    edges, masses = _posterior(squares, freedom, variances, scale)
    share = 1 - (_ONE_IN / (freedom.sum(axis=1) + 1)).clip(*_BEYOND) if quantile is None else quantile
    return _quantile(edges, masses, share)[:, None]


def _posterior(squares: Floats, freedom: Floats, variances: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """The edges of a grid of spreads, and the mass between them: prior x exp(-deviance / 2), where

    deviance = sum of freedom x (log(variance + spread^2) + square / (variance + spread^2))
    """
    total = freedom.sum(axis=1, keepdims=True)
    chance = np.sqrt(ratio(np.maximum(total, 1), np.maximum(freedom / variances, TINY).sum(axis=1, keepdims=True)))
    seen = np.sqrt(ratio((freedom * squares).sum(axis=1, keepdims=True), total))
    lowest, highest = _LOWEST * np.minimum(scale, chance), np.maximum(scale, seen) * (1 + _HIGHEST / np.sqrt(1 + total))
    edges = lowest * (highest / lowest) ** np.linspace(0, 1, _STEPS + 1)
    edges[:, 0] = 0
    whole = variances[:, None] + ((edges[:, :-1] + edges[:, 1:]) / 2)[:, :, None] ** 2
    deviances = ((np.log(whole) + squares[:, None] / whole) @ freedom[:, :, None])[:, :, 0]
    prior = edges / np.sqrt(2 * scale**2 + edges**2)  # its distribution function
    return edges, np.diff(prior) * np.exp((deviances.min(axis=1, keepdims=True) - deviances) / 2)


def _quantile(edges: Floats, masses: Floats, share: Floats | float) -> Floats:
    """Of each row, with its mass spread evenly between the edges."""
    passed = np.cumsum(masses, axis=1)
    wanted = share * passed[:, -1]
    at = np.arange(len(masses)), (passed < wanted[:, None]).sum(axis=1).clip(max=_STEPS - 1)
    return edges[:, 1:][at] - np.diff(edges)[at] * (passed[at] - wanted) / np.maximum(masses[at], np.finfo(float).tiny)


def _medians(means: Floats, members: Mask, homes: Homes) -> Floats:
    if homes.sites.size == 1:
        return robust.quantiles(means, members, (0.5,))[0]
    (row, subject), sites = np.nonzero(members), homes.sites
    found = robust.medians_by(means[members], row * sites.size + sites.codes[subject], len(means) * sites.size)
    return sites.broadcast(found.reshape(len(means), -1))


def _about_centre(means: Floats, weights: Floats, homes: Homes) -> tuple[Floats, Floats]:
    """Squared distances from the home's mean, scaled up for what fitting it takes, and each one's freedom."""
    totals = homes.total(weights)
    totals = np.where(totals > 0, totals, 1)
    freedom = np.where(weights > 0, 1 - weights / totals, 0)
    squares = (means - homes.total(weights * means) / totals) ** 2
    return np.where(freedom > np.sqrt(TINY), ratio(squares, freedom), 0), freedom
