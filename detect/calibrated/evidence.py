"""The evidence that a subject has a fault: over which stretch of their days, in which channel, and its odds.

A stretch gives a contrast m with variance V. Its likelihood ratio is exp((m d - d^2 / 2) / V), averaged over sizes d.
The odds add these up over stretches and channels, each times its prior (Shiryaev and Roberts).
"""

from typing import Any, NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats, ratio
from evalqc.detect.calibrated.days import HAVE_COLLEAGUES
from evalqc.detect.calibrated.series import Track, between
from evalqc.detect.calibrated.thresholds import timing_of, visits_at_risk
from evalqc.detect.families import EMPTY, Sums
from evalqc.study.parts import in_parallel

SIZE_SD = 0.4  # a fault's size is normal about a typical one, with this share of it as its standard deviation
BEYOND_ORDINARY = 2.5  # and a typical one is at least so many standard deviations of what no data averages out

_LENGTHS = np.unique(np.geomspace(1, 2**15, 46).round().astype(np.intp))  # in days: three for each doubling
_SHORTEST_EPISODE = 12  # visits; the longer ones have twice, four times, .. as many, and overlap by half
_LARGEST_EXPONENT = 500.0  # beyond it the odds keep their order, and no more
_CELLS_AT_ONCE = 30_000  # so that the arrays stay in the processor's cache


class Stretches(NamedTuple):
    """The days from `first` up to `stop`, of a subject whose days up to `end` are known."""

    first: Codes
    stop: Codes
    end: Codes


class Contrast(NamedTuple):
    """(stretches, channels), on the link's scale."""

    mean: Floats
    chance: Floats  # the variance from the stretch's own visits
    extra: Floats  # the variance that those visits do not lessen
    offset: Floats  # what they are set against

    @property
    def variance(self) -> Floats:
        return self.chance + self.extra


def since_start(track: Track[Any], end: Codes, prior: tuple[Floats, Floats] | None = None) -> Contrast:
    """All of a subject's days against the `prior`: their colleagues' centre and its doubt, by default the refit's."""
    series, subject = track.series, track.days.subject[end - 1]
    centres, centre_variances = prior or (series.centres[subject], series.centre_variances[subject])
    seen = between(series.offset_sums or series.sums, track.days.opening[subject], end)
    mean, chance = track.family.estimate(seen, 0, centres)
    return Contrast(mean, _inflated(track, mean, chance, end), offset_variance(track, end, centre_variances), centres)


def against_the_rest(track: Track[Any], stretches: Stretches, *, is_decision: bool = True) -> Contrast:
    """A stretch against the subject's other days, and against the others over the same nights.

    The other days have mean r and variance R, and the offset has the prior N(c, Q). Its posterior is then
    N(c + k (r - c), (1 - k) Q), where k = Q / (Q + R). With a long past the spread hardly matters; with none it is all
    that is known. A decision also allows for servicing and, under `spread = "random"`, learns nothing from other days.
    """
    (first, stop, end), series, days = stretches, track.series, track.days
    subject, inside = days.subject[first], between(series.sums, first, stop)
    offset, unknown = series.centres[subject], offset_variance(track, end, series.centre_variances[subject])
    if not (is_decision and track.model.options.spread_in_force == "random" and days.kind in HAVE_COLLEAGUES):
        distance, variance = track.family.estimate(other_days(track, stretches, inside), 0, offset)
        learned = unknown / (unknown + variance * series.noise[end - 1])
        offset, unknown = offset + learned * distance, (1 - learned) * unknown

    shown = (
        inside.weights if series.offset_weights is None else series.offset_weights[stop] - series.offset_weights[first]
    )
    others = between(series.everyone, days.night[first], days.night[stop - 1] + 1)
    is_member = track.members[subject, None] & (days.kind != "study")
    inverse = 1 / np.maximum(others.weights - is_member * inside.weights, EMPTY)
    level = (others.weighted - is_member * (inside.weighted - shown * series.levels[subject])) * inverse
    if series.offset_weights is not None:
        share = ratio(shown, inside.weights)
        offset, unknown = share * offset, share**2 * unknown
    mean, chance = track.family.estimate(inside, level, offset)
    extra = unknown + chance * inside.weights * inverse  # the others' mean is as uncertain as their weight says
    if is_decision:
        extra += series.service if days.kind == "evaluator" else series.service + series.turnover[subject]
    return Contrast(mean, _inflated(track, mean, chance, end), extra, offset)


def other_days(track: Track[Any], stretches: Stretches, inside: Sums) -> Sums:
    """What the subject's days outside each stretch show of their offset."""
    (first, stop, end), series, days = stretches, track.series, track.days
    whole = between(series.offset_sums or series.sums, days.opening[days.subject[first]], end)
    inside = inside if series.offset_sums is None else between(series.offset_sums, first, stop)
    pairs = zip(whole, inside, strict=True)
    return Sums._make(None if total is None or part is None else total - part for total, part in pairs)


def log_likelihood_ratio(contrast: Contrast, size: Floats, *, one_sided: bool) -> Floats:
    """For a size d that is N(mu, sigma^2) in the direction seen, each direction having half of the prior.

    log LR = m^2 / 2V - (|m| - mu)^2 / 2(V + sigma^2) - log(1 + sigma^2 / V) / 2 - log 2
    """
    squared = np.maximum(size**2, BEYOND_ORDINARY**2 * contrast.extra)
    variance, mean = contrast.variance, np.maximum(contrast.mean, 0) if one_sided else np.abs(contrast.mean)
    wider = variance + SIZE_SD**2 * squared
    doubled = mean**2 / variance - (mean - np.sqrt(squared)) ** 2 / wider - np.log(wider / variance)
    return doubled / 2 - (0 if one_sided else np.log(2))


def list_stretches(track: Track[Any], ends: Codes, *, with_episodes: bool = True) -> tuple[Stretches, Floats, Codes]:
    """Those that a fault may have, the whole aside; the prior of each; and which of the `ends` each belongs to.

    Every visit is as likely a beginning as any other, so a stretch stands for the visits back to the next longer one.
    """
    days, model = track.days, track.model
    timing, at_risk = timing_of(model.visits, model.options, model.refit), visits_at_risk(model.visits, model.options)
    opening = days.opening[days.subject[ends - 1]]
    owner, length = np.nonzero(ends[:, None] - _LENGTHS[:-1] > opening[:, None])
    first, stop = ends[owner] - _LENGTHS[length], ends[owner]
    next_longer = np.maximum(stop - _LENGTHS[length + 1], opening[owner])
    begun = days.visits_before[first + 1] - days.visits_before[next_longer + 1]
    parts = [(owner, first, stop, timing.since * begun)]
    made, before = days.visits_before[ends - 1] - days.visits_before[opening], days.visits_before[opening]
    size, number = _SHORTEST_EPISODE, 1
    while with_episodes and size <= made.max(initial=0):
        owner, place = np.nonzero(np.arange(0, made.max(), size // 2) + size <= made[:, None])
        start = before[owner] + place * (size // 2)
        first = np.searchsorted(days.visits_before, start, side="right") - 1
        stop = np.searchsorted(days.visits_before, start + size)
        parts.append((owner, first, stop, np.full(len(owner), timing.ended * (size // 2) / (number * (number + 1)))))
        size, number = 2 * size, number + 1
    owner, first, stop, prior = (np.concatenate(each) for each in zip(*parts, strict=True))
    is_long_enough = days.visits_before[stop] - days.visits_before[first] >= model.options.min_participants
    kept = np.flatnonzero(is_long_enough & (prior > 0))
    kept = kept[np.argsort(owner[kept], kind="stable")]
    owner = owner[kept]
    return Stretches(first[kept], stop[kept], ends[owner]), prior[kept] / at_risk[days.night[ends[owner] - 1]], owner


def prior_of_always(track: Track[Any], ends: Codes) -> Floats:
    """Shared among the subjects who have begun."""
    days, model = track.days, track.model
    opening = days.opening[:-2][np.diff(days.opening)[:-1] > 0]
    begun = np.searchsorted(np.sort(days.night[opening]), np.maximum(days.night[ends - 1], model.refit), side="right")
    return timing_of(model.visits, model.options, model.refit).always / np.maximum(begun, 1)


def find_odds(track: Track[Any], ends: Codes, *, one_sided: bool, with_episodes: bool = True) -> Floats:
    """(ends, channels): the odds of a fault in the subject whose days up to each end are known."""
    size = track.series.size
    always = log_likelihood_ratio(since_start(track, ends), size, one_sided=one_sided)
    odds = prior_of_always(track, ends)[:, None] * as_ratio(always)
    stretches, priors, owner = list_stretches(track, ends, with_episodes=with_episodes)

    def add_up(part: slice) -> tuple[Codes, Floats]:
        contrast = against_the_rest(track, Stretches._make(each[part] for each in stretches))
        terms = as_ratio(log_likelihood_ratio(contrast, size, one_sided=one_sided)) * priors[part, None]
        heads = np.flatnonzero(np.diff(owner[part], prepend=-1))
        return owner[part][heads], np.add.reduceat(terms, heads, axis=0)

    step = max(_CELLS_AT_ONCE // size.size, 1)
    parts = [slice(start, start + step) for start in range(0, len(owner), step)]
    for at, terms in in_parallel(add_up, parts, cells_each=len(owner) * size.size // 100):
        odds[at] += terms
    return odds * [channel.prior for channel in track.channels]


def as_ratio(logarithms: Floats) -> Floats:
    if logarithms.max(initial=0) > _LARGEST_EXPONENT:
        logarithms = np.minimum(logarithms, _LARGEST_EXPONENT) + np.log1p(np.maximum(logarithms - _LARGEST_EXPONENT, 0))
    return np.exp(logarithms)


def offset_variance(track: Track[Any], end: Codes, centre_variances: Floats) -> Floats:
    """Q: the spread, the doubt about the centre, and that about the adjustment for the subject's case mix."""
    return track.series.spread**2 + centre_variances + track.days.leverage[end - 1, None] * track.series.visit_variance


def _inflated(track: Track[Any], mean: Floats, chance: Floats, end: Codes) -> Floats:
    """A noisy subject is not a shifted one; and skewed scores stray further on their long side, by Bernstein's term."""
    return chance * np.maximum(track.series.noise[end - 1], 1 + mean * (track.series.skew / 3))
