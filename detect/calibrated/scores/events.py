"""The scores of yes-no and count outcomes: the events at a visit, less those that the covariates and site predict."""

from dataclasses import dataclass

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, ratio
from evalqc.detect.calibrated.scores.bounds import ORDINARY, Scores
from evalqc.detect.calibrated.scores.covariates import Covariates
from evalqc.detect.calibrated.visits import LEAST_IN_GROUP, VISIT_NUMBERS, History, Visits
from evalqc.detect.families import Family, Sums

_ROUNDS = 6  # of Newton's method
_SLOPE_PRECISION = 4.0  # a covariate's standard deviation seldom multiplies odds or rates by more than e
_MOST_STEP = 1.0  # on the link's scale, in one round
_REACH = 3.0  # the covariates move no visit further than this on the link's scale
_LARGEST_SQUARE = 100.0  # of a single count's deviate, as it enters the dispersion
_REASON = 10.0  # times the last decile: a larger count or exposure is cut down to this for the first fit
_MOST_DEVIANCE = 12.0  # B: of one participant's events
_SLIP = 0.1  # of the median influence
_SERVICE = 0.07  # of a typical fault


@dataclass(frozen=True)
class Events:
    """Of one outcome, by visit; 0 where it was not measured."""

    seen: Floats
    expected: Floats
    trials: Floats  # the cells that were measured
    influence: Floats  # the share of its weight that a visit keeps, so that no participant can flag anyone
    dispersion: float  # k, where the variance of a count is mean (1 + k mean)
    site_levels: Floats  # (1 + sites,), on the link's scale

    def totals(self, at: Codes) -> tuple[float, float, float]:
        """Seen, expected and trials. A visit with next to no influence beside the rest is a slip, and is left out."""
        at = at[self.trials[at] > 0]
        kept = at[self.influence[at] > _SLIP * np.median(self.influence[at])] if len(at) else at
        return float(self.seen[kept].sum()), float(self.expected[kept].sum()), float(self.trials[kept].sum())


def fit_events(visits: Visits, covariates: Covariates, history: History | None, outcome: int, family: Family) -> Events:
    """Twice, so that the second fit knows which participants are too unusual to count in full."""
    slots, fitted = visits.slot_outcome == outcome, slice(covariates.fitted)
    present = visits.present[slots] & covariates.usable
    trials = present.sum(axis=0).astype(np.float64)
    events = np.where(present, visits.values[slots].clip(0, 1 if family.has_trials else None), 0).sum(axis=0)
    size = trials if visits.exposure is None or family.has_trials else (visits.exposure[slots] * present).sum(axis=0)
    influence = np.minimum(*(_share_within_reason(each, covariates.fitted) for each in (events, size)))
    for _ in range(2):
        means, site_levels = _fit_means(visits, covariates, history, family, influence * events, influence * size)
        is_known = ~np.isnan(means)
        events, size, trials, expected = (np.where(is_known, each, 0) for each in (events, size, trials, size * means))
        dispersion = 0.0 if family.has_trials else _dispersion(events[fitted], expected[fitted])
        influence = _influence(np.array([events, expected, trials]), dispersion, history, family)
    return Events(events, expected, trials, influence, dispersion, site_levels)


def _share_within_reason(amounts: Floats, fitted: int) -> Floats:
    seen = amounts[:fitted][amounts[:fitted] > 0]
    most = _REASON * np.quantile(seen, 0.9, method="lower") if len(seen) > 1 else _REASON
    return most / np.maximum(amounts, most)


def _influence(counts: Floats, dispersion: float, history: History | None, family: Family) -> Floats:
    """min(1, B / D), for the deviance D of the participant's events so far. Their deviance is then at most about B."""
    seen, expected, trials = counts + (history.of_participant.earlier(counts) if history else 0)
    mean, variance = family.estimate(Sums(seen - expected, expected, expected, trials), 0, 0)
    return _MOST_DEVIANCE / np.maximum(mean**2 / variance / (1 + dispersion * expected), _MOST_DEVIANCE)


def _fit_means(
    visits: Visits, covariates: Covariates, history: History | None, family: Family, events: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """A logistic or Poisson regression, then a level for each site and visit number. NaN where one is too new.

    Also the sites' levels.
    """
    seen, is_known = slice(covariates.fitted), size > 0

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
        rows = np.array([events, size * family.mean(linear), size, is_known])
        found, expected, sizes, counts = Grouping(groups.codes[seen], groups.size).sum(rows[:, seen])
        levels.append((rate(found, sizes) - rate(expected, sizes)) * (counts >= LEAST_IN_GROUP))
        linear = linear + levels[-1][groups.codes]
        is_known &= (counts >= LEAST_IN_GROUP)[groups.codes]
        size, events = size * is_known, events * is_known
    return np.where(is_known, family.mean(linear), np.nan), levels[0]


def _dispersion(events: Floats, expected: Floats) -> float:
    """The k at which the squared deviates of the counts average 1."""
    events, expected, dispersion = events[expected > 0], expected[expected > 0], 0.0
    for _ in range(_ROUNDS):
        spread = 1 + dispersion * expected
        squares = np.minimum((events - expected) ** 2 / (expected * spread), _LARGEST_SQUARE)
        dispersion = max(dispersion + float(ratio((squares - 1).sum(), (expected / spread).sum())), 0)
    return dispersion


def score_events(events: list[Events], family: Family, covariates: Covariates) -> Scores:
    seen, expected, trials, influence = (
        np.array([getattr(each, name) for each in events]) for name in ("seen", "expected", "trials", "influence")
    )
    dispersion, fitted = np.array([[each.dispersion] for each in events]), slice(covariates.fitted)
    poisson_share = 1 / (1 + dispersion * expected)  # of a count's variance
    kept = influence * poisson_share
    weights = kept * trials * family.variance(ratio(expected, trials))
    # The upper tail of overdispersed counts is heavier than Poisson's, by the excess of their third moment.
    excess = ratio((weights * (1 - poisson_share))[:, fitted].sum(axis=1), weights[:, fitted].sum(axis=1))[:, None]
    trials = influence * trials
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
