"""Take the covariates out of one outcome: its level, its spread, and what other evaluators saw in the participant.

Everything is estimated on the first `fitted` rows and applied to all, so a row's result never depends on a row that
came after the checkpoint.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from evalqc.detect.arrays import Codes, Floats, Mask, distinct_members, sums
from evalqc.detect.calibrated import robust
from evalqc.detect.calibrated.visits import Measured, Visits
from evalqc.detect.untestable import UntestableError

_RIDGE = 0.05  # a slope that no evaluator's own participants reveal gets a large variance, not an infinite one
_COLLINEAR = 1e-11
_EXACT = 1e-7  # residuals this much smaller than the values' own variation are rounding error
_SPREAD_RANGE = (0.4, 3.0)  # of the fitted spread, as multiples of its mean
_MIN_PEERS = 3
_MIN_PEER_ROWS = 10


@dataclass(frozen=True)
class Slopes:
    """Least squares within evaluators, on whitened covariates."""

    covariates: Floats  # (q, N)
    within: Floats  # (q, fitted): less each evaluator's mean
    root: Floats  # (q, q): root @ root.T inverts the cross-product of `within`

    def fit(self, values: Floats) -> Floats:
        """Fitted values for all rows, from the values of the fitted ones."""
        return self.root @ (self.root.T @ (self.within @ values[: self.within.shape[1]])) @ self.covariates


@dataclass(frozen=True)
class Adjusted:
    """An entry for each usable row, in the order of the visits."""

    visit: Codes
    side: Codes
    values: Floats
    residuals: Floats  # in the outcome's units, about their median
    spreads: Floats
    by_peers: Mask  # judged against the other evaluators of the same participant
    fitted: int
    rows_each: float  # rows for each participant
    coarse: bool
    slopes: Slopes


def adjust(measured: Measured, visits: Visits, fitted_visits: int, scored_visits: int) -> Adjusted:
    """Raises UntestableError, naming the cause."""
    fitted, scored = (int(at) for at in np.searchsorted(measured.visit, [fitted_visits, scored_visits]))
    _check(measured, fitted)
    covariates, usable = _whitened(measured.covariates[:, :scored], fitted)
    visit, side = measured.visit[:scored][usable], measured.side[:scored][usable]
    values = measured.values[:scored][usable]
    evaluator, participant = visits.evaluator[visit[:fitted]], visits.participant[visit]
    slopes = _slopes(covariates if usable.all() else covariates[:, usable], evaluator)
    coarse = robust.is_coarse(values[:fitted])
    residuals = _residuals(values, slopes, fitted, coarse)
    if np.abs(residuals[:fitted]).max() <= _EXACT * np.ptp(values[:fitted]):
        raise UntestableError("The covariates give the outcome exactly, so nothing is left to compare. Check them.")
    rows_each = fitted / np.count_nonzero(np.bincount(participant[:fitted]))
    peers = _peer_medians(residuals[:fitted], participant, evaluator)
    by_peers = ~np.isnan(peers)
    spreads = np.ones(len(values)) if coarse else _spreads(residuals, slopes.covariates, fitted, rows_each)
    if by_peers.any():
        residuals = np.where(by_peers, residuals - peers, residuals)
        errors = residuals[:fitted][by_peers[:fitted]]
        if not errors.any():
            raise UntestableError("The evaluators agree exactly on every participant, so there is nothing to test.")
        coarse = coarse or robust.is_coarse(errors)
        spreads[by_peers] = 1.0 if coarse else _sizes(errors).mean()
    return Adjusted(visit, side, values, residuals, spreads, by_peers, fitted, rows_each, coarse, slopes)


def _check(measured: Measured, fitted: int) -> None:
    if measured.obstacle:
        raise UntestableError(measured.obstacle)
    if not fitted:
        raise UntestableError("There is no usable measurement of this outcome yet.")
    if fitted == 1:
        raise UntestableError("There is only one usable measurement of this outcome so far.")
    if not np.ptp(measured.values[:fitted]):
        raise UntestableError("The outcome is constant, so there is nothing to compare.")


def _whitened(covariates: Floats, fitted: int) -> tuple[Floats, Mask]:
    """Uncorrelated columns, and the rows they can express: one with a new level has to wait for the next fit."""
    with np.errstate(over="ignore", invalid="ignore"):
        centred = covariates - covariates[:, :1]  # so that a constant becomes exactly zero
        centred -= centred[:, :fitted].mean(axis=1, keepdims=True)
        products = centred[:, :fitted] @ centred[:, :fitted].T / fitted
    if not np.isfinite(products).all():
        raise UntestableError("A covariate is too large to compute with. Rescale it, or lower its power.")
    scales = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    variances, axes = np.linalg.eigh(products / np.outer(scales, scales))
    kept, axes = variances > _COLLINEAR, (axes / scales[:, None]).T
    usable = np.ones(covariates.shape[1], dtype=bool)
    usable[fitted:] = (np.abs(axes[~kept] @ centred[:, fitted:]) < 1e-3).all(axis=0)
    return (axes[kept] / np.sqrt(variances[kept, None])) @ centred, usable


def _slopes(covariates: Floats, evaluator: Codes) -> Slopes:
    counts = np.maximum(np.bincount(evaluator), 1)
    seen = covariates[:, : len(evaluator)]
    within = (sums(evaluator, seen, len(counts)) / -counts).take(evaluator, axis=1)
    within += seen
    variances, axes = np.linalg.eigh(within @ within.T)
    return Slopes(covariates, within, axes / np.sqrt(variances + _RIDGE))


def _residuals(values: Floats, slopes: Slopes, fitted: int, coarse: bool) -> Floats:
    """Fitted in rounds on clipped residuals, so that a slip of the decimal point cannot bend the slopes."""
    residuals = values - robust.median(values[:fitted])
    for _ in range(3 if len(slopes.root) else 0):
        reach = np.inf if coarse else robust.limit(residuals[:fitted], sds=5, keep=0.97)
        residuals -= slopes.fit(residuals[:fitted].clip(-reach, reach))
        residuals -= robust.median(residuals[:fitted])
    return residuals


def _sizes(residuals: Floats) -> Floats:
    return np.minimum(np.abs(residuals), robust.limit(residuals, sds=4, keep=0.9))


def _spreads(residuals: Floats, covariates: Floats, fitted: int, rows_each: float) -> Floats:
    """Absolute residuals regressed on the covariates; the slopes shrink to nothing where chance explains them."""
    sizes = _sizes(residuals[:fitted])
    typical, slopes = sizes.mean(), covariates[:, :fitted] @ sizes / fitted
    by_chance = len(slopes) * sizes.var() * rows_each / fitted
    shrunk = slopes * (1 - by_chance / (slopes @ slopes)) if slopes @ slopes > by_chance else 0 * slopes
    return (typical + shrunk @ covariates).clip(_SPREAD_RANGE[0] * typical, _SPREAD_RANGE[1] * typical)


def _peer_medians(residuals: Floats, participant: Codes, evaluator: Codes) -> Floats:
    """For each row, the median over its participant's evaluators; NaN where they are too few to outvote one."""
    seen, size = participant[: len(residuals)], int(participant.max()) + 1
    medians = np.full(size, np.nan)
    if np.bincount(seen).max() >= _MIN_PEERS:
        shared = (distinct_members(seen, evaluator, size) >= _MIN_PEERS)[seen]
        if shared.sum() >= _MIN_PEER_ROWS:
            readings = pd.Series(residuals[shared]).groupby([seen[shared], evaluator[shared]]).mean()
            found = readings.groupby(level=0).median()
            medians[found.index] = found
    return medians[participant]
