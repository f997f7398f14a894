"""What visits share, and is nobody's fault: the period in which they were made, their batch and their participant."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, ratio, running_sums
from evalqc.detect.calibrated.days import Batches, WorkingDays
from evalqc.detect.calibrated.scores.bounds import Scores
from evalqc.detect.calibrated.thresholds import SQUARED_DEVIATE_AT_FLAG, t_inflation
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.families import Family, Sums
from evalqc.detect.options import Options
from evalqc.detect.sidak import sidak

_PERIOD_VISITS = 100  # a period goes back from its night until it holds this many,
_MOST_FROM_ONE_DAY = 10  # of which one evaluator's day makes up at most this many
_LEAST_EXPECTED = 0.25  # of a visit's expected events, however few its period has

_LEAST_VARIANCE = 0.25  # the scores were scaled to about 1, and are not trusted to be much steadier than that
_LEAST_EVENT_CORRELATION = 0.05  # rare events are too few to show it, yet come in batches
# Times the usual one: a larger squared step between batches is a fault's beginning, and no scatter.
LARGEST_STEP = 10.0
_STEP_FREEDOM = 2 / 3  # successive steps share a batch, so each tells less than a free one would
_LEAST_FREEDOM = 8.0  # with only a few batches, the caution for their number would hide even a gross fault
_PRIOR_BETWEEN, _PRIOR_STEPS = 0.4, 3.0  # omega^2 in variances of one visit, and as how many steps that counts
_LATER_PART = 0.75  # of the weight of a batch's later part, which pays for not weighing all its parts alike
_NOISE_DOUBT = 4.0  # a subject's own variance is discounted by sqrt(this / squares), a little over one standard error


@dataclass(frozen=True)
class Period:
    """For the visits of one kind of baseline."""

    applies: Mask  # (visits,)
    share: Floats  # (nights,): of each night's visits, to which it applies
    counted: Floats  # (visits,): how much each counts towards the mean
    first: Codes  # (nights,): where each night's period begins
    trust: Floats  # (nights,): a period that one evaluator fills says nothing about the study, and a short one little


class BatchSums(NamedTuple):
    """(channels, batches)."""

    weighted: Floats
    weights: Floats  # W
    squares: Floats  # weighted, of the visits about their batch's mean
    companions: Floats  # its visits but one, which is the freedom of those squares
    steps: Floats  # (mean - last mean)^2 x precision, from the subject's last batch
    precisions: Floats  # of that step, W W' / (W + W'); 0 where there is none


class BatchVariances(NamedTuple):
    """(channels, 1). The mean of a batch of weight W has the variance s^2 / W + omega^2."""

    within: Floats  # s^2
    between: Floats  # omega^2
    correlation: Floats  # of two visits of one batch
    freedom: Floats  # of the variance of a subject's mean


class Weighed(NamedTuple):
    """(channels, days): the scores of each working day, with weights that allow for what its visits share."""

    sums: Sums
    offset_sums: Sums | None  # of s w z and s^2 w, where s is how much of an offset shows; None where all of it does
    offset_weights: Floats  # of s w
    noise: NDArray[np.float32]  # N, as of that day
    variances: BatchVariances


def arrange_periods(visits: Visits, against: Codes, usual: Mask) -> list[Period]:
    """A visit without a date has no period."""
    strata = (visits.dated & (against == each) for each in range(against.max() + 1))
    return [_period_of(visits, applies, applies & usual) for applies in strata if applies.any()]


def _period_of(visits: Visits, applies: Mask, usual: Mask) -> Period:
    nights, evaluators = len(visits.dates), len(visits.evaluators)
    day = visits.evaluator * nights + visits.night
    sizes = np.bincount(day, usual, evaluators * nights)
    running = running_sums(np.minimum(sizes, _MOST_FROM_ONE_DAY).reshape(evaluators, nights))
    passed = running.sum(axis=0)
    first = np.maximum(np.searchsorted(passed, passed[1:] - _PERIOD_VISITS, side="right") - 1, 0)
    shares, held = running[:, 1:] - running[:, first], passed[1:] - passed[first]
    effective_evaluators = ratio(held**2, (shares**2).sum(axis=0))
    trust = (effective_evaluators - 1).clip(0, 1) * np.minimum(held / _PERIOD_VISITS, 1)
    share = np.add.reduceat(applies, visits.counts_before[:-1], dtype=float) / np.diff(visits.counts_before)
    return Period(applies, share, usual * np.minimum(_MOST_FROM_ONE_DAY / np.maximum(sizes[day], 1), 1), first, trust)


def less_periods(scores: Scores, visits: Visits, periods: list[Period]) -> tuple[Scores, Floats]:
    """Each score less the mean of its period, so that a drift or a season is nobody's fault; and that mean by night."""
    weighted, expected = scores.weighted, scores.expected
    by_night = np.zeros((len(weighted), len(visits.dates)))
    shared = weighted if scores.own is None else weighted - scores.own
    for period in periods:
        means = ratio(_over_period(shared, visits, period), _over_period(scores.weights, visits, period))
        by_night += means * (period.trust * period.share)
        taken = (means * period.trust).take(visits.night, axis=1)
        taken *= scores.weights if period.applies.all() else scores.weights * period.applies
        if expected is not None:
            room = np.inf if scores.trials is None else scores.trials - expected
            taken = taken.clip((_LEAST_EXPECTED - 1) * expected, (1 - _LEAST_EXPECTED) * room)
            expected = expected + taken
        weighted = weighted - taken
    return scores._replace(weighted=weighted, expected=expected), by_night


def _over_period(by_visit: Floats, visits: Visits, period: Period) -> Floats:
    """(channels, nights): the sum over each night's period."""
    running = running_sums(np.add.reduceat(by_visit * period.counted, visits.counts_before[:-1], axis=1))
    return running[:, 1:] - running[:, period.first]


def weigh_days(scores: Scores, family: Family, days: WorkingDays, members: Mask, options: Options) -> Weighed:
    """What is estimated rests on the `members`' batches up to the refit."""
    batches = days.batches
    sums = _sum_batches(scores, days)
    usual = (members[batches.subject] & batches.is_fitted).astype(np.float64)
    variances = _estimate_variances(sums, usual, batches.is_batch, scores.freedom, family, options)
    squared_deviate = SQUARED_DEVIATE_AT_FLAG if options.nightly else float(sidak(days.count, options.alpha))
    factors = _batch_factors(sums.weights, variances, batches)
    factors /= t_inflation(variances.freedom, squared_deviate) * scores.overlap * _repeat_effect(scores, days, members)

    def by_day(by_visit: Floats | None) -> Any:
        if by_visit is None:
            return None
        if batches.parts is None:
            return days.of_visit.sum(by_visit) * factors
        return days.of_visit.sum(by_visit * batches.of_visit.broadcast(factors))

    if batches.parts is None:
        weighted, weights = sums.weighted * factors, sums.weights * factors
    else:
        weighted, weights = by_day(scores.weighted), by_day(scores.weights)
    daily = Sums(weighted, weights, by_day(scores.expected), by_day(scores.trials))
    noise = np.ones(daily.weighted.shape) if family.counts_events else _noise(sums, variances, days)
    if (share := scores.offset_share) is None:
        return Weighed(daily, None, daily.weights, noise.astype(np.float32), variances)
    offset_sums = Sums(by_day(scores.weighted * share), by_day(scores.weights * share**2))
    return Weighed(daily, offset_sums, by_day(scores.weights * share), noise.astype(np.float32), variances)


def _sum_batches(scores: Scores, days: WorkingDays) -> BatchSums:
    batches, total = days.batches, days.batches.of_visit.sum
    weighted, weights = total(scores.weighted), total(scores.weights)
    means = ratio(weighted, weights)
    squares = np.maximum(total(ratio(scores.weighted**2, scores.weights)) - weighted * means, 0)
    companions = np.maximum(total(scores.weights > 0) - 1, 0)
    return BatchSums(
        weighted, weights, squares, companions, *_steps(means, weights * batches.is_batch, batches.subject)
    )


def _steps(means: Floats, weights: Floats, subject: Codes) -> tuple[Floats, Floats]:
    """From the subject's last batch that has a weight."""
    steps, precisions = np.zeros((2, *means.shape))
    last_mean, last_weight, last_subject = means, weights, subject[None]
    if not weights.all():
        last = np.maximum.accumulate((weights > 0) * np.arange(len(subject)), axis=1)
        last_mean, last_weight = (np.take_along_axis(each, last, axis=1) for each in (means, weights))
        last_subject = subject[last]
    now, before = weights[:, 1:], last_weight[:, :-1] * (last_subject[:, :-1] == subject[1:])
    precisions[:, 1:] = ratio(now * before, now + before)
    steps[:, 1:] = (means[:, 1:] - last_mean[:, :-1]) ** 2 * precisions[:, 1:]
    return steps, precisions


def _estimate_variances(
    sums: BatchSums, usual: Floats, is_batch: Mask, most_freedom: Floats, family: Family, options: Options
) -> BatchVariances:
    """Squares have the mean s^2 for each companion, and steps s^2 + 2 omega^2 x precision. A fault enters one step."""

    def total(by_batch: Floats | Mask) -> Floats:
        return (by_batch @ usual)[:, None]

    squares, companions = total(sums.squares), total(sums.companions)
    steps, step_count = sums.steps, total(sums.precisions > 0)
    for _ in range(2):
        typical = np.maximum(ratio(total(steps), step_count), 1)
        steps = np.where(steps > LARGEST_STEP * typical, typical, steps)

    pooled = ratio(squares + total(steps), companions + step_count)
    within = np.where(companions > 0, np.minimum(ratio(squares, companions), pooled), pooled).clip(_LEAST_VARIANCE)
    if family.counts_events:
        within = np.ones(within.shape)
    between = ratio(np.maximum(total(steps) - within * step_count, 0), 2 * total(sums.precisions))
    visit_count = companions + total(sums.weights > 0)
    one_visit = ratio(visit_count, total(sums.weights))
    if options.spread_in_force != "none":  # until a subject has had two batches, nothing shows how much they differ
        shortfall = np.maximum(_PRIOR_BETWEEN * within * one_visit - between, 0)
        between += _PRIOR_STEPS / (_PRIOR_STEPS + step_count) * shortfall
    if family.counts_events:
        between = np.maximum(between, _LEAST_EVENT_CORRELATION * one_visit)

    # Where most visits have companions, the variance of a mean is known only from the number of batches.
    accompanied = ratio(total(sums.companions * is_batch), visit_count) * (step_count > 0)
    of_batches = _STEP_FREEDOM * np.maximum(step_count, 1) / np.maximum(accompanied**2, TINY)
    of_visits = np.minimum(most_freedom, companions + _STEP_FREEDOM * step_count)
    freedom = np.minimum(of_visits, np.maximum(of_batches, _LEAST_FREEDOM))
    return BatchVariances(within, between, ratio(between, between + within * one_visit), freedom)


def _batch_factors(weights: Floats, variances: BatchVariances, batches: Batches) -> Floats:
    """1 / (s^2 + omega^2 W), which turns a batch's weight W into the precision of its mean.

    A later part of a batch gets what it adds to that precision.
    """
    within, between = variances.within, variances.between * batches.is_batch
    if batches.parts is None:
        return 1 / (within + between * weights)
    before = batches.parts.earlier(weights)
    added = within / (within + between * before) / (within + between * (before + weights))
    return np.where(before > 0, _LATER_PART, 1) * added


def _noise(sums: BatchSums, variances: BatchVariances, days: WorkingDays) -> Floats:
    """N: the subject's own variance so far over the pooled one, or 1 where it is not clearly larger."""
    within, between = variances.within, variances.between * days.batches.is_batch
    steps = np.minimum(sums.steps / (within + 2 * between * sums.precisions), LARGEST_STEP)
    squares = days.so_far(days.batches.by_day(sums.squares / within + steps))
    counts = np.maximum(days.so_far(days.batches.by_day(sums.companions + (sums.precisions > 0))), 1)
    return np.maximum(squares / counts - np.sqrt(_NOISE_DOUBT / counts), 1)


def _repeat_effect(scores: Scores, days: WorkingDays, members: Mask) -> Floats | float:
    """By how much a participant's visits with one subject vary more together than they would apart."""
    if days.pairs is None:
        return 1.0
    fitted = len(days.pairs.codes)
    by_subject = Grouping(days.subject_of_visit.codes[:fitted], days.count)
    weighted, weights = scores.weighted[:, :fitted], scores.weights[:, :fitted]
    shown = weights if scores.offset_share is None else weights * scores.offset_share[:, :fitted]
    offsets = by_subject.broadcast(ratio(by_subject.sum(weighted), by_subject.sum(shown)))
    errors = (weighted - shown * offsets) * members[by_subject.codes]
    totals = days.pairs.sum(errors)
    return np.maximum(ratio(np.einsum("cp,cp->c", totals, totals), np.einsum("cv,cv->c", errors, errors)), 1)[:, None]
