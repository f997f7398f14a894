"""The whole study as a subject. It has no colleagues, so its only witness is its own past.

Seasons and slow drift are smooth, and a fault is a step. So the weeks on either side of a night are fitted with one
slope, and the contrast is the gap between the two lines.
"""

from dataclasses import replace

import numpy as np

from evalqc.detect.arrays import Codes, Floats, Grouping, ratio
from evalqc.detect.calibrated import evidence
from evalqc.detect.calibrated.days import WorkingDays
from evalqc.detect.calibrated.series import Each, Track, between, by_day, running_sums_of
from evalqc.detect.calibrated.spread import UNKNOWN
from evalqc.detect.calibrated.thresholds import timing_of, visits_at_risk
from evalqc.detect.calibrated.weights import LARGEST_STEP
from evalqc.detect.families import EMPTY, Sums

_WINDOW = 84  # days on either side of a step
_CURVATURE = 0.3  # what seasons put between two such lines, as a share of an ordinary difference;
_SEASON = 120  # and a pause of this many days adds a whole one


def study_track(track: Track[Each], days: WorkingDays) -> Track[Each]:
    """From the evaluators' track: the members' scores of each night with their period, each less their own level."""
    series, model = track.series, track.model
    weighted, weights = by_day(series.everyone)[:2]
    nightly = Sums(weighted + weights * series.period, weights)
    if track.family.counts_events:
        on_night, is_member = Grouping(track.days.night, len(weights)), track.members[track.days.subject]
        excess, _, expected, trials = (
            None if each is None else on_night.sum(each.T * is_member).T for each in by_day(series.sums)
        )
        nightly = nightly._replace(expected=np.asarray(expected) + np.asarray(excess) - nightly.weighted, trials=trials)
    kept = ~np.isnat(model.visits.dates)[:, None] / (1 + weights * _between_nights(nightly, model.refit))
    zeros, nights = np.zeros((days.count, weights.shape[1])), np.arange(len(weights) + 1.0)[:, None]
    series = series._replace(
        sums=running_sums_of(Sums._make(None if each is None else (each * kept).T for each in nightly)),
        period=0 * series.period,
        offset_sums=None,
        offset_weights=None,
        everyone=Sums(zeros[:1] * nights, zeros[:1] + UNKNOWN * nights),  # nothing is taken off for colleagues
        noise=np.ones(weights.shape, dtype=np.float32),
        levels=zeros,
        centres=zeros,
        centre_variances=zeros + UNKNOWN,
        turnover=zeros,
    )
    counted = track.members[model.visits.evaluator]
    return replace(track, days=days, members=np.array([True, False]), series=series, counted=counted)


def _between_nights(nightly: Sums, refit: int) -> Floats:
    """(channels,): the variance that all visits of a night share, from the steps between nights up to the refit."""
    weights = nightly.weights[: refit + 1]
    precisions = ratio(weights[1:] * weights[:-1], weights[1:] + weights[:-1])
    steps = np.diff(ratio(nightly.weighted[: refit + 1], weights), axis=0) ** 2 * precisions
    steps = np.minimum(steps, LARGEST_STEP * np.maximum(np.median(steps, axis=0), 1))
    return ratio(np.maximum((steps - (precisions > EMPTY)).sum(axis=0), 0), 2 * precisions.sum(axis=0))


def weigh_steps(track: Track[Each], ends: Codes) -> tuple[Codes, Floats, Floats]:
    """The first night of each week; the prior of a step there, (ends, weeks); and its likelihood ratios by each end.

    The last are (ends, weeks, channels), but weeks that are long past have the same for every end.
    """
    model, dates = track.model, track.model.visits.dates
    days = np.where(np.isnat(dates), dates[np.isnat(dates).sum()], dates).view(np.int64)
    cuts = np.flatnonzero(np.diff((days + 3) // 7)) + 1
    cuts = cuts[cuts < ends.max(initial=0)]
    begun = np.diff(model.visits.counts_before[cuts], prepend=0) * (cuts < ends[:, None])
    since = timing_of(model.visits, model.options, model.refit).since
    priors = since * begun / visits_at_risk(model.visits, model.options)[ends - 1, None]
    stops = np.searchsorted(days, days[cuts] + _WINDOW).clip(max=np.maximum(ends[:, None], cuts + 1))
    keys, which = np.unique(cuts * (len(days) + 1) + stops, return_inverse=True)
    contrast = _step_contrast(track, (days - days[0])[:, None], *np.divmod(keys, len(days) + 1))
    ratios = evidence.as_ratio(evidence.log_likelihood_ratio(contrast, track.series.size, one_sided=False))
    return cuts, priors, ratios[which.reshape(stops.shape)]


def study_odds(track: Track[Each], ends: Codes) -> Floats:
    """(ends, channels)."""
    _, priors, ratios = weigh_steps(track, ends)
    return np.einsum("ew,ewc->ec", priors, ratios) * [channel.prior for channel in track.channels]


def _step_contrast(track: Track[Each], days: Codes, cuts: Codes, stops: Codes) -> evidence.Contrast:
    """m = mean after - mean before - slope x (mean day after - mean day before)."""
    series, nightly = track.series, by_day(track.series.sums)
    moments = np.array([nightly.weights * days, nightly.weights * days**2, nightly.weighted * days])
    running = np.concatenate([0 * moments[:, :1], moments.cumsum(axis=1)], axis=1)

    def window(first: Codes, stop: Codes) -> tuple[Sums, Floats, Floats, Floats]:
        """Its sums and its mean day; and about that day, the sums of w t^2 and of w t z."""
        sums, (times, squares, products) = between(series.sums, first, stop), running[:, stop] - running[:, first]
        day = ratio(times, sums.weights)
        return sums, day, squares - day * times, products - day * sums.weighted

    before, day_before, squares_before, products_before = window(
        days[:, 0].searchsorted(days[cuts - 1, 0] - _WINDOW), cuts
    )
    after, day_after, squares_after, products_after = window(cuts, stops)
    gap, squares = day_after - day_before, np.maximum(squares_before + squares_after, np.sqrt(EMPTY))
    expected = ratio(before.weighted, before.weights) + gap * (products_before + products_after) / squares
    mean, chance = track.family.estimate(after, expected, 0)
    seasons = series.ordinary * (_CURVATURE + (days[cuts] - days[cuts - 1]) / _SEASON)
    extra = 1 / np.maximum(before.weights, EMPTY) + gap**2 / squares + seasons**2 + series.service
    return evidence.Contrast(mean, chance, extra, expected)
