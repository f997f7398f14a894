"""Weights that allow for what the visits of one batch, or of one participant, have in common."""

from functools import partial
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, count_in_rows, ratio
from evalqc.detect.calibrated.baselines import FIRST
from evalqc.detect.calibrated.batches import Batches
from evalqc.detect.calibrated.channels import Scores
from evalqc.detect.calibrated.periods import Periods
from evalqc.detect.parts import by_rows
from evalqc.study.subject import Kind

_LEAST_VARIANCE = 0.25  # the scores were scaled to about 1, and are not trusted to be much steadier than that
_MOST_CORRELATION = 0.95  # within a batch
_LEAST_SHARE_CORRELATION = 0.05  # rare events are too few to show it, yet come in batches
_LEAST_FREEDOM = 8.0  # with only a few batches, the correction for their number would hide even a gross fault
_CURVE_TERMS = 3  # a curve's centre and its two halves
_NEW_KIND_COST = 20.0  # Student's t on n visits costs a squared deviate z^2 about z^2 / 2n; and so does its scale
_CLEAR_STEP = 12.0  # a squared normal deviate, against the subject's own batches: chance passes it under once in 100
_LEAST_CONTRAST = 0.05  # share of the pairs that can be set against another batch of their subject


class Weighed(NamedTuple):
    """(channels, visits): sums over any visits of one subject have the variance that these weights say."""

    learned: Floats | None  # what the earlier nights of a visit's batch take off its score
    weights: Floats
    steady: Floats | None
    variances: Floats  # (channels, 2, kinds of baseline): of a score of weight 1, among the fitted and the later visits
    visit_variance: Floats  # (channels,): of one score without a baseline
    batch_correlation: Floats  # (channels,)
    freedom: Floats  # (channels,): of these estimates


def weigh(scores: Scores, periods: Periods, kind: Kind, counted: Mask, usual: Mask) -> Weighed:
    """Estimated from the `usual` visits up to the checkpoint, and applied to those that are `counted`."""
    covariates = scores.covariates
    batches = covariates.remember(("batches", kind), lambda: Batches(covariates, kind))
    pairs = covariates.visits.pairs(kind)[: covariates.fitted]
    compute = partial(_weigh, batches, pairs if pairs.max() + 1 < len(pairs) else None, counted, usual)
    return by_rows(compute, scores.values.shape, scores, periods)


def _weigh(
    batches: Batches, pairs: Codes | None, counted: Mask, usual: Mask, scores: Scores, periods: Periods
) -> Weighed:
    covariates, fitted, by_subject = scores.covariates, scores.covariates.fitted, batches.by_subject
    values, seen = scores.values - periods.of(), _only(scores.weights[:, :fitted], usual[:fitted])
    showing = None if scores.steady is None else scores.steady[:, :fitted]
    shown = seen if showing is None else seen * showing
    precisions = by_subject.sum(shown if showing is None else shown * showing)
    means = by_subject.broadcast(ratio(by_subject.sum(shown * values[:, :fitted]), precisions))
    errors = np.subtract(values[:, :fitted], means if showing is None else showing * means, out=means)
    pulls, sizes = seen * errors, batches.by_batch.sum(seen)
    totals = batches.by_batch.sum(pulls)
    if not batches.are_single and (levels := _clear_steps(sizes, totals, batches)) is not None:
        errors -= batches.by_batch.broadcast(levels)
        pulls, totals = seen * errors, totals - sizes * levels
    is_seen = seen > 0
    count = count_in_rows(is_seen)
    freedom = np.maximum(count - np.count_nonzero(precisions, axis=1) - len(covariates), 0)
    variance = ratio(np.einsum("cv,cv->c", pulls, errors), count - np.count_nonzero(precisions, axis=1))
    variance = np.where(scores.is_share, 1, np.maximum(variance, _LEAST_VARIANCE))
    mean_weight = np.maximum(ratio(sizes.sum(axis=1), count), TINY)

    correlation, batch_freedom = _batch_correlation(seen, pulls, sizes, totals, batches, variance, mean_weight)
    correlation = np.maximum(correlation, _LEAST_SHARE_CORRELATION * scores.is_share)
    variances = variance[:, None, None] * _cost_of_fitting(scores, is_seen)
    weights = _only(
        independent_weights(scores, variances * ((1 - correlation) * scores.overlaps)[:, None, None]), counted
    )
    if pairs is not None:
        repeated = (scores.against != FIRST) | (scores.steady is None)  # without baselines, a first visit shares too
        weights = weights / np.where(repeated, _repeat_effect(pulls * repeated[:fitted], pairs)[:, None], 1)
    between = (correlation * variance / mean_weight)[:, None]
    learned, weights, steady = _given_batches(values, weights, scores.steady, between, batches)

    typical = mean_weight
    if scores.against[:fitted].any():
        first = seen * (scores.against[:fitted] == FIRST)
        typical = np.where(first.any(axis=1), ratio(first.sum(axis=1), count_in_rows(first > 0)), mean_weight)
    freedom = 1 / (1 / np.maximum(freedom, TINY) + 1 / batch_freedom)
    return Weighed(learned, weights, steady, variances, variance / typical, correlation, freedom)


def independent_weights(scores: Scores, variances: Floats) -> Floats:
    """What the visits would weigh if they shared nothing."""
    weights, fitted = np.empty(scores.weights.shape), scores.covariates.fitted
    for at, by_kind in zip((slice(fitted), slice(fitted, None)), variances.swapaxes(0, 1), strict=True):
        divisor = by_kind if by_kind.shape[1] == 1 else by_kind.take(scores.against[at], axis=1)
        np.divide(scores.weights[:, at], divisor, out=weights[:, at])
    return weights if scores.kept is None else weights * scores.kept


def _only(weights: Floats, chosen: Mask) -> Floats:
    return weights if chosen.all() else weights * chosen


def _clear_steps(sizes: Floats, totals: Floats, batches: Batches) -> Floats | None:
    """For each batch, the level on its side of the one step in its subject's batches, if there clearly is one.

    Left in the errors, a fault that began mid-study would pass for a correlation within batches, and hide itself.
    """
    (before, after), (early, late) = batches.split(sizes), batches.split(totals)
    explained = ratio(early**2, before)
    explained += ratio(late**2, after)
    explained *= (before > np.sqrt(TINY)) & (after > np.sqrt(TINY))
    best, whole = np.maximum.reduceat(explained, batches.firsts, axis=1), batches.overall(ratio(totals**2, sizes))
    freedom = np.maximum(batches.overall((sizes > 0).astype(np.float64)) - 2, 0)
    clear = (freedom - 0.5) * np.log(np.maximum(ratio(whole, whole - best), 1)) > _CLEAR_STEP
    if not (clear := clear & (best > _CLEAR_STEP)).any():
        return None
    levels = np.zeros(sizes.shape)
    for channel, subject in zip(*np.nonzero(clear), strict=True):
        first, end = batches.firsts[subject], batches.firsts[subject] + batches.counts[subject]
        last = first + explained[channel, first:end].argmax()
        levels[channel, first : last + 1] = early[channel, last] / before[channel, last]
        levels[channel, last + 1 : end] = late[channel, last] / after[channel, last]
    return levels


def _cost_of_fitting(scores: Scores, is_seen: Mask) -> Floats:
    """A model fits the visits that it was made from better than later ones, and the fewer they were, the more so."""
    fitted, terms = scores.covariates.fitted, len(scores.covariates) + _CURVE_TERMS
    kinds = range(scores.against.max() + 1)
    counts = np.column_stack([count_in_rows(is_seen & (scores.against[:fitted] == kind)) for kind in kinds]).clip(1)
    # A new kind of baseline rests on few visits while the study as a whole has many, which `freedom` would miss.
    known = 1 + _NEW_KIND_COST * (1 / counts - 1 / counts.sum(axis=1, keepdims=True))
    return np.stack([known, known + 2 * terms / counts], axis=1)


def _batch_correlation(
    weights: Floats, pulls: Floats, sizes: Floats, totals: Floats, batches: Batches, variance: Floats, mean: Floats
) -> tuple[Floats, Floats]:
    """From the products of errors within batches, less what taking out each subject's mean does to them.

    `sizes` and `totals` are each batch's sums of the `weights` and the `pulls`, and `mean` is the mean weight.
    """
    if batches.are_single:
        return np.zeros(len(weights)), np.full(len(weights), np.inf)
    squares = sizes**2
    pairs = np.maximum(squares - batches.by_batch.sum(weights**2), 0)
    products = np.einsum("cb,cb->c", totals, totals) - np.einsum("cv,cv->c", pulls, pulls)
    whole, own_pairs = batches.overall(sizes), batches.overall(pairs)
    every_pair, lost = np.maximum(own_pairs.sum(axis=1), TINY), ratio(own_pairs, whole).sum(axis=1)
    shared = ratio(2 * batches.overall(pairs * sizes) - own_pairs * ratio(batches.overall(squares), whole), whole)
    telling = every_pair - shared.sum(axis=1)
    known = telling > _LEAST_CONTRAST * every_pair + TINY
    divisor = np.where(known, (telling + mean * lost) * variance / mean, np.inf)
    correlation = ((products + variance * lost) / divisor).clip(0, _MOST_CORRELATION)
    # Satterthwaite's, from the error of the factor 1 + (n - 1) r by which batches raise a variance.
    companions = ratio(every_pair, whole.sum(axis=1)) / mean
    error = np.sqrt(2 * every_pair) * variance / divisor * companions
    return correlation, np.maximum(2 / np.maximum(error, TINY) ** 2, _LEAST_FREEDOM)


def _repeat_effect(pulls: Floats, pairs: Codes) -> Floats:
    """By how much a participant's visits with one subject vary more together than they would apart."""
    totals = Grouping(pairs, int(pairs.max()) + 1).sum(pulls)
    return np.maximum(ratio(np.einsum("cp,cp->c", totals, totals), np.einsum("cv,cv->c", pulls, pulls)), 1)


def _given_batches(
    values: Floats, weights: Floats, steady: Floats | None, between: Floats, batches: Batches
) -> tuple[Floats | None, Floats, Floats | None]:
    """A batch of summed weight W counts as 1 / (between + 1 / W). One that spans nights is learned as it goes."""
    if not batches.span_nights:
        if batches.of_all.size < weights.shape[1] and between.any():
            weights = weights / batches.of_all.broadcast(1 + between * batches.of_all.sum(weights))
        return None, weights, steady
    sequences, showing = batches.sequences, 1.0 if steady is None else steady
    unknown = between / (1 + between * sequences.earlier(weights))
    return (
        unknown * sequences.earlier(weights * values),
        weights / (1 + unknown * sequences.same_night(weights)),
        showing - unknown * sequences.earlier(weights * showing),
    )
