"""The paper's stepwise test for many comparisons at once. Arrays are (comparisons, subjects)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Mask
from evalqc.detect.calibrated.tails import Tails
from evalqc.detect.options import Options

NOISY = 3.0  # standard errors by which a subject's own variance must exceed the pooled one to replace it
_PURSUED = 0.5  # a later step counts only if every earlier one reached this share of its threshold
_TIE = 1e-9

Thresholds = Callable[[Codes, Codes], Floats]  # comparisons, and the candidates left in each, to (comparisons, 1 or M)


@dataclass(frozen=True)
class Comparisons:
    channel: Codes  # (K,)
    means: Floats  # in standard deviations of a score of weight 1
    weights: Floats
    visits: Floats
    members: Mask  # who counts towards the centre
    candidates: Mask  # who may be flagged
    extra: Floats  # variance that does not fall with the caseload
    noise: Floats  # a subject's own variance, where it is clearly the larger; otherwise 0
    freedom: Floats | None  # degrees of freedom, where an estimated spread is part of `extra`
    tails: Tails
    penalty: Floats | None = None  # taken from each statistic


class Standing(NamedTuple):
    centres: Floats  # (K,)
    statistics: Floats  # squared normal deviates
    reference: Floats  # (K,): the variances of the centres


class Step(NamedTuple):
    """The comparisons that took this step, and each one's candidate."""

    comparison: Codes
    subject: Codes
    statistic: Floats
    threshold: Floats
    centre: Floats
    remaining: Codes


def stand(data: Comparisons, at: Codes, members: Mask, options: Options) -> Standing:
    """Every subject's contrast with the trimmed mean of the `members`, in the comparisons `at`."""
    means = data.means[at]
    variances = 1 / np.maximum(data.weights[at], 1e-9) + data.extra[at]
    centres, kept, count = _trimmed(means, members, options)
    reference = (variances * kept).sum(axis=1) / np.maximum(kept.sum(axis=1), 1) / count
    statistics = statistics_of(data, at, means - centres[:, None], reference, kept / count[:, None])
    return Standing(centres, statistics, reference)


def statistics_of(
    data: Comparisons, at: Codes, contrasts: Floats, reference: Floats, own_share: Floats | float = 0.0
) -> Floats:
    """Squared normal deviates, given the variance of each centre and each subject's weight in it."""
    own = 1 / np.maximum(data.weights[at], 1e-9)
    variances = own + data.extra[at]
    shape, correction = data.tails.at(data.channel[at], contrasts / np.sqrt(own * np.maximum(data.visits[at], 1)))
    chance = own / variances
    total = np.maximum(variances * (1 - 2 * own_share) + reference[:, None], 1e-12)
    statistics = contrasts**2 / (total * (1 + (np.maximum(shape, data.noise[at]) - 1) * chance))
    statistics = np.maximum(statistics + 2 * correction * chance, 0)
    if data.freedom is not None:  # Wallace's normal deviate for Student's t
        freedom = data.freedom[at]
        statistics = (freedom - 0.5) * np.log1p(statistics / freedom)
    return statistics if data.penalty is None else np.maximum(statistics - data.penalty[at], 0)


def take_steps(data: Comparisons, thresholds: Thresholds, options: Options, *, to_the_end: bool = False) -> list[Step]:
    """Outliers must be a minority, so a comparison of m members takes at most (m - 1) / 2 steps, or 1."""
    members, steps = data.members.copy(), []
    allowed = np.clip((members.sum(axis=1) - 1) // 2, 1, options.max_outliers)
    at = np.flatnonzero(data.candidates.any(axis=1))
    while len(at):
        candidates = data.candidates[at] & members[at]
        remaining = candidates.sum(axis=1)
        standing = stand(data, at, members[at], options)
        limits = np.broadcast_to(thresholds(at, remaining), candidates.shape)
        merit = standing.statistics / limits
        # Two subjects differ from each other alike: the one further from the study as a whole is the candidate.
        merit = np.where(members[at].sum(axis=1, keepdims=True) == 2, np.abs(data.means[at]), merit)
        merit[~candidates] = -1
        chosen = np.arange(len(at)), (merit >= merit.max(axis=1, keepdims=True) * (1 - _TIE)).argmax(axis=1)
        step = Step(at, chosen[1], standing.statistics[chosen], limits[chosen], standing.centres, remaining)
        steps.append(step)
        members[at, step.subject] = False
        pursued = to_the_end | (step.statistic >= _PURSUED * step.threshold)
        at = at[pursued & (allowed[at] > len(steps)) & (remaining > 1)]
    return steps


def selected(steps: list[Step], size: int) -> Codes:
    """For each comparison, how many of its first candidates are flagged: up to the last that exceeds its threshold."""
    counts, pursued = np.zeros(size, dtype=np.intp), np.ones(size, dtype=bool)
    for number, step in enumerate(steps, start=1):
        counts[step.comparison[pursued[step.comparison] & (step.statistic > step.threshold)]] = number
        pursued[step.comparison] &= step.statistic >= _PURSUED * step.threshold
    return counts


def trimmed_means(means: Floats, members: Mask, options: Options) -> Floats:
    return _trimmed(means, members, options)[0]


def _trimmed(means: Floats, members: Mask, options: Options) -> tuple[Floats, Mask, Codes]:
    """The trimmed means, who is within their range, and how many each rests on."""
    total = members.sum(axis=1)
    wanted = (options.trim * total + 1e-9).astype(np.intp) if options.trim_count is None else options.trim_count
    cut = np.maximum(np.minimum(wanted, (total - 2) // 2), 0)
    count = np.maximum(total - 2 * cut, 1)
    ordered = np.sort(np.where(members, means, np.inf), axis=1)
    places, every = np.arange(means.shape[1]), np.arange(len(means))
    inside = (places >= cut[:, None]) & (places < (total - cut)[:, None])
    low, high = ordered[every, cut] - _TIE, ordered[every, cut + count - 1] + _TIE
    kept = members & (means >= low[:, None]) & (means <= high[:, None])
    return np.where(inside, ordered, 0).sum(axis=1) / count, kept, count
