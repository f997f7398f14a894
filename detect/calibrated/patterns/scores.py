"""The channels of patterns: each feature, less what the covariates, the site and earlier visits lead one to expect."""

from collections.abc import Sequence

import numpy as np

from evalqc.detect.arrays import Floats, Grouping, count_in_rows, ratio
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.scores import robust
from evalqc.detect.calibrated.scores.bounds import ORDINARY, ScoreCurve, Scores, bound_scores, skew_of
from evalqc.detect.calibrated.scores.covariates import group_levels, predict_cautiously, prepare_regression
from evalqc.detect.calibrated.scores.events import event_scores
from evalqc.detect.calibrated.scores.model import Model

_LEAST_EXPECTED = 0.25  # of a share's mean, whatever the covariates predict
_MOST_TRIALS = 4
_LOG_OFFSET = 0.25  # of a size's mean, added before its logarithm is taken, since a size can be 0
# A typical fault, and what a habit moves by: for a share in log odds, and for a size in standard deviations of a visit.
_FAULT = {True: 4.0, False: 1.5}
_WANDER = {True: 0.2, False: 0.1}


def score_features(model: Model, features: Sequence[Feature]) -> tuple[Scores, tuple[ScoreCurve, ...]]:
    """They have to be all shares, or all sizes."""
    values, is_share = np.array([feature.values for feature in features]), features[0].is_share
    values[:, ~model.covariates.usable] = np.nan
    scores = _score_shares(model, values) if is_share else _score_sizes(model, values, features)
    unit = np.ones(scores.scatter.shape) if is_share else scores.scatter
    return scores._replace(
        size=_FAULT[is_share] * unit,
        service=(_WANDER[is_share] * unit) ** 2,
        overlap=np.array([[feature.overlap] for feature in features]),
        widest=np.array([[feature.widest_spread] for feature in features]),
    ), ()


def _score_shares(model: Model, shares: Floats) -> Scores:
    visits, fitted, present = model.visits, model.covariates.fitted, ~np.isnan(shares)
    shares = np.nan_to_num(shares, copy=False)
    # Half an event more, so that what has never been seen is rare and not impossible.
    rates = ((shares[:, :fitted].sum(axis=1) + 1 / 2) / (count_in_rows(present[:, :fitted]) + 1))[:, None]
    expected = predict_cautiously(prepare_regression(model.covariates, present), shares)
    groupings = [visits.codes["site"] + 1] if visits.names["site"] else []
    for groups in groupings + ([np.minimum(model.history.number, 1)] if model.history else []):
        by_group = Grouping(groups[:fitted], int(groups.max()) + 1)
        levels = group_levels((shares - expected)[:, :fitted], present[:, :fitted], by_group).take(groups, axis=1)
        present &= ~np.isnan(levels)
        expected += np.nan_to_num(levels)
    least = np.where(rates * count_in_rows(present[:, :fitted])[:, None] < 1, 1, _LEAST_EXPECTED) * rates
    expected = expected.clip(least, 1 - _LEAST_EXPECTED * (1 - rates)) * present
    # A share of several values varies less than one yes or no, by the mean of y (1 - y), and counts as several trials.
    variance, within = (
        (each * (1 - each) * present)[:, :fitted].sum(axis=1, keepdims=True) for each in (expected, shares)
    )
    trials = present / np.maximum(1 - ratio(within, variance), 1 / _MOST_TRIALS)
    return event_scores(
        trials * (shares - expected),
        trials * expected * (1 - expected),
        trials * expected,
        trials,
        model.covariates,
        _FAULT[True],
    )


def _score_sizes(model: Model, sizes: Floats, features: Sequence[Feature]) -> Scores:
    """On a log scale, and for each kind of baseline apart: a departure from one is smaller than one from none."""
    fitted, against = model.covariates.fitted, model.against
    logs, gains = np.zeros((2, *sizes.shape))
    for each in np.flatnonzero(np.bincount(against[:fitted])):
        alike = ~np.isnan(sizes) & (against == each)
        high = robust.quantiles(sizes[:, :fitted], alike[:, :fitted], (0.9,))[0]
        bounded = np.where(alike, sizes, 0)[:, :fitted].clip(max=np.where(high > 0, high, np.inf))
        typical = robust.mean_of(bounded, alike[:, :fitted])
        alike &= typical > 0
        logs, gains = np.where(alike, np.log(ratio(sizes, typical) + _LOG_OFFSET), logs), gains + alike
    logs *= [[-1 if feature.low_is_the_sign else 1] for feature in features]
    weighted, weights, freedom, _ = bound_scores(logs, gains, np.zeros((len(logs), 1), dtype=bool), model.covariates)
    scatter = np.sqrt(1 / np.maximum(weights.max(axis=1, keepdims=True), 1e-6))
    return Scores(
        weighted=weighted,
        weights=weights,
        freedom=freedom,
        scatter=scatter,
        size=scatter,
        service=scatter,
        skew=skew_of(weighted, weights, fitted),
        overlap=scatter,
        spread=np.nan * scatter,
        ordinary=ORDINARY * scatter,
        widest=scatter,
    )
