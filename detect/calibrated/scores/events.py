"""The scores of yes-no and count outcomes: the events at a visit, less those that the covariates and site predict."""

from dataclasses import dataclass

import numpy as np

from evalqc.detect.arrays import TINY, Floats, Grouping, ratio
from evalqc.detect.calibrated.scores.bounds import ORDINARY, Scores
from evalqc.detect.calibrated.scores.covariates import Covariates
from evalqc.detect.calibrated.visits import LEAST_IN_GROUP, VISIT_NUMBERS, History, Visits
from evalqc.detect.families import Family

_ROUNDS = 6  # of Newton's method
_SLOPE_PRECISION = 4.0  # a covariate's standard deviation seldom multiplies odds or rates by more than e
_MOST_STEP = 1.0  # on the link's scale, in one round
_REACH = 3.0  # the covariates move no visit further than this on the link's scale
_LARGEST_SQUARE = 100.0  # of a single count's deviate, as it enters the dispersion
_SERVICE = 0.07  # of a typical fault


@dataclass(frozen=True)
class Events:
    """Of one outcome, by visit; 0 where it was not measured."""

    seen: Floats
    expected: Floats
    trials: Floats  # the cells that were measured
    dispersion: float  # k, where the variance of a count is mean (1 + k mean)
    site_levels: Floats  # (1 + sites,), on the link's scale


def fit_events(visits: Visits, covariates: Covariates, history: History | None, outcome: int, family: Family) -> Events:
    """A logistic or Poisson regression, then a level for each site and visit number."""
    slots, seen = visits.slot_outcome == outcome, slice(covariates.fitted)
    present = visits.present[slots] & covariates.usable
    trials = present.sum(axis=0).astype(np.float64)
    events = np.where(present, visits.values[slots].clip(0, 1 if family.has_trials else None), 0).sum(axis=0)
    size = trials if visits.exposure is None or family.has_trials else (visits.exposure[slots] * present).sum(axis=0)

    def rate(events: Floats, size: Floats) -> Floats:
        """With half an event more, so that what has never been seen is rare and not impossible."""
        return family.link((events + 1 / 2) / np.maximum(size + family.has_trials, TINY))

    design, coefficients = covariates.design[:, seen], np.zeros(len(covariates.design))
    base = rate(events[seen].sum(), size[seen].sum())
    prior = np.diag([1.0, *[_SLOPE_PRECISION] * covariates.terms])
    for _ in range(_ROUNDS):
        mean = family.mean(base + (coefficients @ design).clip(-_REACH, _REACH))
        weights, weighted = size[seen] * family.variance(mean), events[seen] - size[seen] * mean
        totals = covariates.by_evaluator.sum(design * weights)
        shrunk = totals / (1 + totals[0])  # each evaluator has a level of their own, as in `regress`
        information = (design * weights) @ design.T - shrunk @ totals.T + prior
        gradient = design @ weighted - shrunk @ covariates.by_evaluator.sum(weighted[None])[0] - prior @ coefficients
        coefficients += np.linalg.solve(information, gradient).clip(-_MOST_STEP, _MOST_STEP)
    linear = base + (coefficients @ covariates.design).clip(-_REACH, _REACH)
    groupings = [Grouping(visits.codes["site"] + 1, len(visits.names["site"]) + 1)]
    levels = []
    for groups in [*groupings, *([Grouping(history.number, VISIT_NUMBERS)] if history else [])]:
        rows = np.array([events, size * family.mean(linear), size, trials > 0])
        found, expected, sizes, counts = Grouping(groups.codes[seen], groups.size).sum(rows[:, seen])
        levels.append((rate(found, sizes) - rate(expected, sizes)) * (counts >= LEAST_IN_GROUP))
        linear = linear + levels[-1][groups.codes]
        size, trials, events = (each * (counts >= LEAST_IN_GROUP)[groups.codes] for each in (size, trials, events))
    expected = size * family.mean(linear)
    dispersion = 0.0 if family.has_trials else _dispersion(events[seen], expected[seen])
    return Events(events, expected, trials, dispersion, site_levels=levels[0])


def _dispersion(events: Floats, expected: Floats) -> float:
    """The k at which the squared deviates of the counts average 1."""
    events, expected, dispersion = events[expected > 0], expected[expected > 0], 0.0
    for _ in range(_ROUNDS):
        spread = 1 + dispersion * expected
        squares = np.minimum((events - expected) ** 2 / (expected * spread), _LARGEST_SQUARE)
        dispersion = max(dispersion + float(ratio((squares - 1).sum(), (expected / spread).sum())), 0)
    return dispersion


def score_events(events: list[Events], family: Family, covariates: Covariates) -> Scores:
    seen, expected, trials = (
        np.array([getattr(each, name) for each in events]) for name in ("seen", "expected", "trials")
    )
    dispersion, fitted = np.array([[each.dispersion] for each in events]), slice(covariates.fitted)
    kept = 1 / (1 + dispersion * expected)
    weights = kept * trials * family.variance(ratio(expected, trials))
    # The upper tail of overdispersed counts is heavier than Poisson's, by the excess of their third moment.
    excess = ratio((weights * (1 - kept))[:, fitted].sum(axis=1), weights[:, fitted].sum(axis=1))[:, None]
    scores = event_scores(kept * (seen - expected), weights, kept * expected, trials, covariates, family.typical_fault)
    return scores._replace(skew=excess, trials=trials if family.has_trials else None)


def event_scores(
    weighted: Floats, weights: Floats, expected: Floats, trials: Floats, covariates: Covariates, size: float
) -> Scores:
    ones, fitted = np.ones((len(weighted), 1)), weights[:, : covariates.fitted]
    counts, totals = np.count_nonzero(fitted, axis=1), fitted.sum(axis=1)
    return Scores(
        weighted=weighted,
        weights=weights,
        freedom=np.maximum(counts[:, None] - covariates.terms, 0.0),
        scatter=np.sqrt(np.maximum(counts, 1) / np.maximum(totals, TINY))[:, None],
        size=size * ones,
        service=(_SERVICE * size) ** 2 * ones,
        skew=0 * ones,
        overlap=ones,
        spread=np.nan * ones,
        ordinary=ORDINARY * ones,
        widest=np.inf * ones,
        expected=expected,
        trials=trials,
    )
