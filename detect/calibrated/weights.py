"""What visits share, and is nobody's fault: the period in which they were made, their batch and their participant."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.days import WorkingDays
from evalqc.detect.calibrated.scores.bounds import Scores
from evalqc.detect.calibrated.thresholds import USUAL_RARITY, caution
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.families import Family
from evalqc.detect.options import Options
from evalqc.detect.sidak import sidak

_PERIOD_VISITS = 100  # a period goes back from its night until it holds this many,
_MOST_FROM_ONE_DAY = 10  # of which one evaluator's day makes up at most this many
_LEAST_EXPECTED = 0.25  # of a visit's expected events, however few its period has

_LEAST_VARIANCE = 0.25  # the scores were scaled to about 1, and are not trusted to be much steadier than that
_LEAST_EVENT_CORRELATION = 0.05  # rare events are too few to show it, yet come in batches
# Times the usual one: a larger squared step between batches is a fault's beginning, and no scatter.
_LARGEST_STEP = 10.0
_STEP_FREEDOM = 2 / 3  # successive steps share a batch, so each tells less than a free one would
_LEAST_FREEDOM = 8.0  # with only a few batches, the caution for their number would hide even a gross fault
_PRIOR_BETWEEN, _PRIOR_STEPS = 0.4, 3.0  # omega^2 in variances of one visit, and as how many steps that counts
_LATER_PART = 0.75  # of the weight of a batch's later part, which pays for not weighing all its parts alike


@dataclass(frozen=True)
class Period:
    """For the visits of one kind of baseline."""

    applies: Mask  # (visits,)
    counted: Floats  # (visits,): how much each counts towards the mean
    first: Codes  # (nights,): where each night's period begins
    trust: Floats  # (nights,): a period that one evaluator fills says nothing about the study, and a short one little


class Weighed(NamedTuple):
    factors: Floats  # (channels, batches): by which the pulls and weights of each are multiplied
    squares: Floats  # (channels, batches): squared deviates, within the batch and from the one before
    counts: Floats  # (channels, batches): how many
    correlation: Floats  # (channels, 1): within a batch
    freedom: Floats  # (channels, 1)


def arrange_periods(visits: Visits, against: Codes, usual: Mask) -> list[Period]:
    """A visit without a date has no period."""
    periods, nights, evaluators = [], len(visits.dates), len(visits.evaluators)
    day = visits.night * evaluators + visits.evaluator
    for applies in (visits.dated & (against == each) for each in range(against.max() + 1)):
        if applies.any():
            sizes, running = np.bincount(day, applies & usual, nights * evaluators), np.zeros((nights + 1, evaluators))
            np.cumsum(np.minimum(sizes, _MOST_FROM_ONE_DAY).reshape(nights, evaluators), axis=0, out=running[1:])
            passed = running.sum(axis=1)
            first = np.maximum(np.searchsorted(passed, passed[1:] - _PERIOD_VISITS, side="right") - 1, 0)
            shares, held = running[1:] - running[first], passed[1:] - passed[first]
            effective = ratio(held**2, np.einsum("ne,ne->n", shares, shares))  # number of evaluators
            counted = (applies & usual) * np.minimum(_MOST_FROM_ONE_DAY / np.maximum(sizes[day], 1), 1)
            periods.append(
                Period(applies, counted, first, (effective - 1).clip(0, 1) * np.minimum(held / _PERIOD_VISITS, 1))
            )
    return periods


def less_periods(scores: Scores, visits: Visits, periods: list[Period]) -> Scores:
    """Each score less the mean of its period, so that a drift or a season is nobody's fault."""
    pulls, expected = scores.pulls, scores.expected
    shared = pulls if scores.own is None else pulls - scores.own
    for period in periods:
        totals = np.zeros((2, len(pulls), len(visits.dates) + 1))
        for running, entries in zip(totals, (shared, scores.weights), strict=True):
            np.cumsum(
                np.add.reduceat(entries * period.counted, visits.counts_before[:-1], axis=1), axis=1, out=running[:, 1:]
            )
        taken = (ratio(*(totals[:, :, 1:] - totals[:, :, period.first])) * period.trust).take(visits.night, axis=1)
        taken *= scores.weights if period.applies.all() else scores.weights * period.applies
        if expected is not None:
            room = np.inf if scores.trials is None else scores.trials - expected
            taken = taken.clip((_LEAST_EXPECTED - 1) * expected, (1 - _LEAST_EXPECTED) * room)
            expected = expected + taken
        pulls = pulls - taken
    return scores._replace(pulls=pulls, expected=expected)


def weigh(
    scores: Scores, sums: tuple[Floats, Floats], family: Family, days: WorkingDays, members: Mask, options: Options
) -> Weighed:
    """`sums` are the pulls and weights of each batch. A batch of weight W has the variance s^2 / W + omega^2.

    s^2 comes from the scatter within batches, and omega^2 from the steps between a subject's successive batches, which
    a fault hardly enters. Both rest on the `members`' batches up to the refit.
    """
    (pulls, weights), batches = sums, days.batches
    rarity = USUAL_RARITY if options.nightly else float(sidak(days.count, options.alpha))
    subject, means = days.subject[batches.day], ratio(pulls, weights)
    usual = (members[subject] & (batches.day < days.fitted_stop[subject])).astype(np.float64)
    within = np.maximum(batches.of_visit.sum(ratio(scores.pulls**2, scores.weights)) - pulls * means, 0)
    inside = np.maximum(batches.of_visit.sum(scores.weights > 0) - 1, 0)
    steps, precisions = _steps(means, weights * batches.is_batch, subject)
    has_step, tamed = precisions > 0, steps * precisions
    step_count, inside_count = has_step @ usual, inside @ usual
    for _ in range(2):
        typical = np.maximum(ratio(tamed @ usual, step_count), 1)[:, None]
        tamed = np.where(tamed > _LARGEST_STEP * typical, typical, tamed)

    alone = ratio(within @ usual, inside_count)
    pooled = ratio(within @ usual + tamed @ usual, inside_count + step_count)
    variance = np.where(inside_count > 0, np.minimum(alone, pooled), pooled).clip(_LEAST_VARIANCE)
    variance = np.ones(len(pulls)) if family.counts_events else variance
    between = ratio(np.maximum(tamed @ usual - variance * step_count, 0), 2 * precisions @ usual)
    visit_count = inside_count + (weights > 0) @ usual
    one_visit = ratio(visit_count, weights @ usual)
    if options.spread_in_force != "none":  # until a subject has had two batches, nothing shows how much they differ
        shortfall = np.maximum(_PRIOR_BETWEEN * variance * one_visit - between, 0)
        between += _PRIOR_STEPS / (_PRIOR_STEPS + step_count) * shortfall
    between = np.maximum(between, _LEAST_EVENT_CORRELATION * one_visit * family.counts_events)
    # Where most visits have companions, the variance of a mean is known only from the number of batches.
    companions = ratio((inside * batches.is_batch) @ usual, visit_count) * (step_count > 0)
    freedom = np.minimum(
        np.minimum(scores.freedom[:, 0], inside_count + _STEP_FREEDOM * step_count),
        np.maximum(_STEP_FREEDOM * np.maximum(step_count, 1) / np.maximum(companions**2, TINY), _LEAST_FREEDOM),
    )[:, None]
    variance, shared = variance[:, None], between[:, None] * batches.is_batch
    if batches.parts is None:
        factors = 1 / (variance + shared * weights)
    else:
        before = batches.parts.earlier(weights)
        factors = np.where(before > 0, _LATER_PART, 1) * variance / (variance + shared * before)
        factors = factors / (variance + shared * (before + weights))
    factors /= caution(freedom, rarity) * scores.overlap * _repeat_effect(scores, days, members)
    squares = within / variance + np.minimum(steps * precisions / (variance + 2 * shared * precisions), _LARGEST_STEP)
    return Weighed(
        factors, squares, inside + has_step, ratio(between, between + variance[:, 0] * one_visit)[:, None], freedom
    )


def _steps(means: Floats, weights: Floats, subject: Codes) -> tuple[Floats, Floats]:
    """The squared step from the subject's last batch that has a weight, and its precision; 0 where there is none."""
    squares, precisions = np.zeros((2, *means.shape))
    last_mean, last_weight, last_subject = means, weights, subject[None]
    if not weights.all():
        last = np.maximum.accumulate((weights > 0) * np.arange(len(subject)), axis=1)
        last_mean, last_weight = (np.take_along_axis(each, last, axis=1) for each in (means, weights))
        last_subject = subject[last]
    now, before = weights[:, 1:], last_weight[:, :-1] * (last_subject[:, :-1] == subject[1:])
    squares[:, 1:], precisions[:, 1:] = (means[:, 1:] - last_mean[:, :-1]) ** 2, ratio(now * before, now + before)
    return squares, precisions


def _repeat_effect(scores: Scores, days: WorkingDays, members: Mask) -> Floats | float:
    """By how much a participant's visits with one subject vary more together than they would apart."""
    if days.pairs is None:
        return 1.0
    fitted = len(days.pairs.codes)
    by_subject = Grouping(days.subject_of_visit.codes[:fitted], days.count)
    pulls, weights = scores.pulls[:, :fitted], scores.weights[:, :fitted]
    shown = weights if scores.steady is None else weights * scores.steady[:, :fitted]
    errors = (pulls - shown * by_subject.broadcast(ratio(by_subject.sum(pulls), by_subject.sum(shown)))) * members[
        by_subject.codes
    ]
    totals = days.pairs.sum(errors)
    return np.maximum(ratio(np.einsum("cp,cp->c", totals, totals), np.einsum("cv,cv->c", errors, errors)), 1)[:, None]
