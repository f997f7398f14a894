"""Stage I for yes-no and count outcomes: link(mean) = T b + X g + offset, by GEE clustered on the participant.

Each round of Fisher scoring is the linear model of `gee`, with every row multiplied by its standard deviation.
An evaluator with no event has an effect of minus infinity. The model is fitted without them, and they are put back
as far from the others as the likelihood ratio says.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask, combined, renumber, sums
from evalqc.detect.families import Family, Sums
from evalqc.detect.options import Options
from evalqc.detect.paper import gee
from evalqc.detect.paper.basis import Basis
from evalqc.detect.paper.clusters import Clusters
from evalqc.detect.paper.working import Independent
from evalqc.detect.untestable import UntestableError
from evalqc.study.settings.options import Correlation

_TOLERANCE = 1e-9  # on the link's scale
_FIRST_ROUNDS = 20  # an estimate that is infinite moves by about 1 in each, and a finite one has settled
_CERTAIN = 1e-6  # the variance of a value whose mean has gone that way
_REACH = 30.0  # on the link's scale: further out, a variance would round to zero


class EventRows(NamedTuple):
    """As the arguments of `fit_gee`."""

    values: Floats
    evaluator: Codes
    participant: Codes
    covariates: Floats
    position: Codes | None
    offset: Floats

    def where(self, kept: Mask) -> "EventRows":
        evaluator, participant = (renumber(codes[kept])[0] for codes in (self.evaluator, self.participant))
        position = None if self.position is None else renumber(self.position[kept])[0]
        return EventRows(self.values[kept], evaluator, participant, self.covariates[kept], position, self.offset[kept])


@dataclass(frozen=True)
class EventFit(gee.GeeFit):
    observed: Floats  # (M,): events
    fitted: Floats  # (M,): the events that each effect stands for
    unbounded: Mask  # (M,): whose effect has no finite estimate
    foretold: int  # the others' values that were left out, because the covariates leave them no doubt
    residual_sd: float  # in events
    gave_way: bool  # whether an independent working correlation had to stand in


class _Regression(NamedTuple):
    """With independent values."""

    effects: Floats  # (M,)
    others: Floats  # (N,): X g + offset
    linear: Floats  # (N,)
    is_finite: Mask  # (N,)


def fit_events(events: EventRows, family: Family, options: Options, names: Sequence[str] = ()) -> EventFit:
    """Raises UntestableError, naming the cause."""
    first = _regress(events, family, names)
    if not first.is_finite.any():
        raise UntestableError("There are too few events: evaluator and covariates foretell every value exactly.")
    kept, start, gave_way = events.where(first.is_finite), first.linear[first.is_finite], False
    try:
        fit, means = _fit(kept, family, options.correlation, options, names, start)
    except UntestableError:
        (fit, means), gave_way = _fit(kept, family, "independent", options, names, start), True
    if options.engine == "statsmodels":
        from evalqc.detect.paper.statsmodels_engine import refit_with_statsmodels

        fit = refit_with_statsmodels(fit, *kept[:5], family, kept.offset)

    unbounded = np.bincount(events.evaluator, first.is_finite) == 0
    every_mean = events.values.copy()
    every_mean[first.is_finite] = means
    observed, fitted = (sums(events.evaluator, each, len(unbounded)) for each in (events.values, every_mean))
    if unbounded.any():
        effects, variances, stand_ins = _stand_ins(events, family, first, unbounded)
        weights = sums(kept.evaluator, family.variance(means) / family.variance(means).sum(), len(fit.effects))
        distances = effects - weights @ first.effects[~unbounded]
        fit = _put_back(fit, unbounded, weights, distances, variances * _design_effect(kept, family, means))
        fitted[unbounded] = stand_ins
    return EventFit(
        **vars(fit),
        observed=observed,
        fitted=fitted,
        unbounded=unbounded,
        foretold=int((~first.is_finite & ~unbounded[events.evaluator]).sum()),
        residual_sd=float(np.sqrt(np.mean((events.values - every_mean) ** 2))),
        gave_way=gave_way,
    )


def _linearise(events: EventRows, family: Family, basis: Basis, linear: Floats) -> tuple[Clusters, Basis]:
    """With s the standard deviation: s (linear - offset) + (y - mean) / s = s T b + s X g + e."""
    means = family.mean(linear.clip(-_REACH, _REACH))
    sds = np.sqrt(family.variance(means))
    columns = basis.columns * sds
    columns[-1] = sds * (linear - events.offset) + (events.values - means) / sds
    return Clusters(events.evaluator, events.participant, sds), replace(basis, columns=columns, level=0.0)


def _regress(events: EventRows, family: Family, names: Sequence[str]) -> _Regression:
    """Shows which means are on their way to 0 or 1: those of an evaluator, or of a level, without events."""
    plain, basis = Clusters(events.evaluator, events.participant), gee.basis_for(events.values, events.covariates)
    gee.freedom_of(plain, basis)
    gee.check_separable(Independent(plain, basis.columns).products(), plain.workloads, gee.labels_of(basis, names))
    linear = family.link((events.values + basis.level) / 2)
    for _ in range(_FIRST_ROUNDS):
        clusters, weighted = _linearise(events, family, basis, linear)
        try:
            solution = gee.solve(clusters, weighted, Independent(clusters, weighted.columns).products())
        except np.linalg.LinAlgError:  # nothing is left in doubt that bears on some covariate
            break
        others = solution.slopes @ basis.columns[:-1] + events.offset
        previous, linear = linear, solution.effects[events.evaluator] + others
        if np.abs(linear - previous).max() < _TOLERANCE:
            break
    is_certain = family.variance(family.mean(linear.clip(-_REACH, _REACH))) < _CERTAIN
    return _Regression(solution.effects, others, linear, ~(is_certain & (np.abs(linear - previous) > 0.1)))


def _fit(
    events: EventRows, family: Family, correlation: Correlation, options: Options, names: Sequence[str], linear: Floats
) -> tuple[gee.GeeFit, Floats]:
    """The fit and its means, from a first guess at the linear predictor."""
    basis = gee.basis_for(events.values, events.covariates)
    labels = gee.labels_of(basis, names)
    for _ in range(gee.MAX_ITERATIONS):
        clusters, weighted = _linearise(events, family, basis, linear)
        freedom = gee.freedom_of(clusters, basis)
        correlation, working, solution = gee.fit_structure(clusters, weighted, correlation, events.position, labels)
        previous = linear
        linear = solution.effects[events.evaluator] + solution.slopes @ basis.columns[:-1] + events.offset
        if (moved := np.abs(linear - previous).max()) < _TOLERANCE:
            scale = gee.scale_for(family, float(solution.residuals @ solution.residuals) / freedom)
            fit = gee.with_covariance(clusters, weighted, correlation, working, solution, scale, options.variance)
            return fit, family.mean(linear)
        if not moved < _REACH:
            break
    raise UntestableError("The fit did not converge. There may be too few events for so many covariates.")


def _stand_ins(events: EventRows, family: Family, first: _Regression, unbounded: Mask) -> tuple[Floats, Floats, Floats]:
    """For the `unbounded`: an effect, the variance at which it is as surprising as their events, and its events.

    They are set against the study's common effect or the others' median, whichever is nearer. A few evaluators with
    many events raise the first, and where events are rare the second is too high.
    """

    def means_at(effects: Floats | float) -> Floats:
        return family.mean((effects + first.others).clip(-_REACH, _REACH))

    def totals(values: Floats | None) -> Floats:
        return np.bincount(events.evaluator, values).astype(np.float64)

    from scipy.optimize import brentq  # slow to import, and seldom needed

    bound = _REACH + np.abs(first.others).max()
    common = brentq(lambda effect: means_at(effect).sum() - events.values.sum(), -bound, bound)
    lower, higher = sorted([common, np.median(first.effects[~unbounded])])
    seen = totals(events.values)
    usual = np.where(first.effects < common, lower, higher)
    means = means_at(usual[events.evaluator])
    expected = totals(means)
    found = family.estimate(Sums(seen - expected, totals(family.variance(means)), expected, totals(None)), 0, 0)
    effects = usual + found.mean
    return effects[unbounded], found.variance[unbounded], totals(means_at(effects[events.evaluator]))[unbounded]


def _design_effect(events: EventRows, family: Family, means: Floats) -> float:
    """By how much a participant's events with one evaluator vary more than independent ones would; at least 1."""
    totals = np.bincount(combined(events.participant, events.evaluator), events.values - means)
    return max(float(totals @ totals / family.variance(means).sum()), 1.0)


def _put_back(fit: gee.GeeFit, unbounded: Mask, weights: Floats, distances: Floats, variances: Floats) -> gee.GeeFit:
    """Each of the `unbounded` lies at an independent distance from the weighted mean of the fitted effects."""
    place = np.where(unbounded, len(weights), np.cumsum(~unbounded) - 1)

    def spread_out(values: Floats) -> Floats:
        whole = np.zeros(len(unbounded))
        whole[unbounded] = values
        return whole

    def widen(covariance: Floats) -> Floats:
        with_mean = covariance @ weights
        bordered = np.block([[covariance, with_mean[:, None]], [with_mean, weights @ with_mean]])
        return bordered[np.ix_(place, place)] + np.diag(spread_out(variances))

    return replace(
        fit,
        effects=np.append(fit.effects, weights @ fit.effects)[place] + spread_out(distances),
        covariance=widen(fit.covariance),
        model_covariance=widen(fit.model_covariance),
        borrowed=np.append(fit.borrowed, 0.0)[place],
        factors=None,
    )
