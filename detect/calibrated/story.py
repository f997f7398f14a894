"""Since when and until when a subject's fault lasts, from the same likelihood ratios that found it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from evalqc.detect.arrays import Codes, Floats, ratio
from evalqc.detect.calibrated.evidence import (
    Contrast,
    Stretches,
    against_the_rest,
    list_stretches,
    log_likelihood_ratio,
    offset_variance,
    other_days,
    prior_of_always,
    since_start,
)
from evalqc.detect.calibrated.series import Track, between
from evalqc.detect.calibrated.spread import UNKNOWN
from evalqc.detect.calibrated.thresholds import LEAST_FREEDOM, t_inflation

DECISIVE = 7.0  # one explanation has to be so many times as likely as another
LEAD = 2 * np.log(DECISIVE)  # the same between two squared deviates

_FROM_THE_START, _ENDED = 0.5, 0.3  # the prior chances that a fault was there on the first day, and that it has ended
_SURELY_ENDED = 20.0  # to call a fault over that goes on is the worse mistake
_SAME_CHANGE = 0.5  # an opposite story with this share of the log likelihood ratio may tell the same change
_OUTER = 0.01  # of the posterior lies beyond the earliest onset, and beyond the latest end
_MOST_BOUNDARIES = 120  # between days; a longer series is thinned, but for this many days around the likeliest ends:
_NEAR = 15


@dataclass(frozen=True, kw_only=True)
class Story:
    """A stretch of a subject's days. The nights are None where it lasts from their first day, or to their last."""

    first: int
    stop: int
    end: int
    direction: int
    onset: int | None = None
    until: int | None = None
    earliest_onset: int | None = None
    latest_until: int | None = None
    is_drift: bool = False
    may_be_reversed: bool = False  # the other days could as well be the ones at fault

    @property
    def is_always(self) -> bool:
        return self.onset is None and self.until is None

    @property
    def stretch(self) -> Stretches:
        return Stretches(*np.array([[self.first], [self.stop], [self.end]]))


def all_along(track: Track[Any], end: int) -> Story:
    """In the track's first channel."""
    direction = 1 if since_start(track, np.array([end])).mean[0, 0] > 0 else -1
    return Story(first=int(track.days.opening[track.days.subject[end - 1]]), stop=end, end=end, direction=direction)


def contrast_in(track: Track[Any], story: Story) -> Contrast:
    """Of one row, and any number of channels."""
    return since_start(track, np.array([story.end])) if story.is_always else against_the_rest(track, story.stretch)


def likeliest_stretch(track: Track[Any], end: int, *, one_sided: bool) -> Story:
    """The one that gives the largest term of the odds, in a track of one channel."""
    ends, size = np.array([end]), track.series.size
    stretches, priors, _ = list_stretches(track, ends)
    contrast = against_the_rest(track, stretches)
    terms = np.log(priors) + log_likelihood_ratio(contrast, size, one_sided=one_sided)[:, 0]
    whole = log_likelihood_ratio(since_start(track, ends), size, one_sided=one_sided)
    always = np.log(prior_of_always(track, ends)) + whole
    if terms.max(initial=-np.inf) <= always.item():
        return all_along(track, end)
    best = terms.argmax()
    direction = 1 if contrast.mean[best, 0] > 0 else -1
    return _story(track, int(stretches.first[best]), int(stretches.stop[best]), end, direction)


def tell_story(track: Track[Any], rough: Story, *, one_sided: bool) -> Story:
    """Every beginning and end is tried. Of a subject who changed, the days that colleagues contradict are at fault."""
    days, end = track.days, rough.end
    opening = int(days.opening[days.subject[end - 1]])
    cuts = np.arange(opening, end + 1)
    if len(cuts) > _MOST_BOUNDARIES:
        near = np.minimum(np.abs(cuts - rough.first), np.abs(cuts - rough.stop)) <= _NEAR
        cuts = np.union1d(np.linspace(opening, end, _MOST_BOUNDARIES).round().astype(np.intp), cuts[near])
    first, stop = np.triu_indices(len(cuts), 1)
    has_end, is_alone = cuts[stop] < end, bool(track.series.centre_variances[days.subject[opening], 0] >= UNKNOWN)
    contrast = against_the_rest(track, Stretches(cuts[first], cuts[stop], np.full(len(first), end)), is_decision=False)
    for field, whole in zip(contrast[:3], since_start(track, np.array([end])), strict=False):
        field[(first == 0) & ~has_end] = whole
    logarithms = log_likelihood_ratio(contrast, track.series.size, one_sided=one_sided)[:, 0]
    priors, is_high = _priors(track, cuts, first, stop), contrast.mean[:, 0] > 0
    # Without colleagues at their site, a subject's first days are taken to have been right unless shown to be wrong.
    posterior = _posterior(priors * ~(is_alone & (first == 0) & has_end), logarithms)

    # The direction is settled first, then whether it has ended, and then the days.
    high, low = posterior[is_high].sum(), 0 if one_sided else posterior[~is_high].sum()
    direction, is_close = 1 if high >= low else -1, max(high, low) < DECISIVE * min(high, low)
    posterior *= (is_high == (direction > 0)) | (high + low == 0)
    opposite = _posterior(priors * (is_high != (direction > 0)), logarithms)
    both = np.array([posterior.argmax(), opposite.argmax()])
    if not one_sided and opposite.any() and logarithms[both[1]] > _SAME_CHANGE * logarithms[both[0]] > 0:
        told, instead = _misfits(track, Stretches(cuts[first[both]], cuts[stop[both]], np.full(2, end)))
        if told - instead > LEAD:
            posterior, direction, is_close = opposite, -direction, False
    has_ended = posterior[has_end].sum() > _SURELY_ENDED * posterior[~has_end].sum()
    posterior *= has_end == has_ended
    firsts, stops = (np.bincount(each, posterior, len(cuts)) for each in (first, stop))
    begins = _quantile(cuts[1:], firsts[1:], 1 / 2) if firsts[1:].sum() > DECISIVE * firsts[0] else opening
    story = _story(track, begins, max(_quantile(cuts, stops, 1 / 2), begins + 1), end, direction)
    story = replace(
        story,
        earliest_onset=None if story.onset is None else int(days.night[_quantile(cuts, firsts, _OUTER)]),
        latest_until=None if story.until is None else int(days.night[_quantile(cuts, stops, 1 - _OUTER) - 1]),
        may_be_reversed=bool(is_close or (is_alone and not one_sided and None in (story.onset, story.until))),
    )
    return story if has_ended or track.family.counts_events else _as_drift(track, story, cuts[:-1])


def _priors(track: Track[Any], cuts: Codes, first: Codes, stop: Codes) -> Floats:
    """Of the stretches from cuts[first] to cuts[stop]. Each visit is as likely a beginning, or an end, as any other."""
    days, has_onset, has_end = track.days, first > 0, stop < len(cuts) - 1
    made = days.visits_before[cuts]
    shares = np.diff(made) / (made[-1] - made[0])
    priors = np.where(has_onset, (1 - _FROM_THE_START) * shares[first], _FROM_THE_START)
    priors *= np.where(has_end, _ENDED * shares[stop - 1], 1 - _ENDED)
    can_end = made[-1] - made[stop] >= track.model.options.min_participants
    can_end &= ~np.isnat(track.model.visits.dates[days.night[cuts[stop] - 1]])
    return priors * (~has_end | can_end)


def _posterior(priors: Floats, logarithms: Floats) -> Floats:
    return priors * np.exp(np.minimum(logarithms - logarithms[priors > 0].max(initial=-np.inf), 0))


def _misfits(track: Track[Any], stretches: Stretches) -> Floats:
    """How far the days that each stretch calls sound lie from the colleagues, as a squared deviate.

    "High until May" and "low since May" tell one change. Where it is gross, their likelihood ratios differ more by
    approximation than by this.
    """
    subject = track.days.subject[stretches.first[0]]
    centre, unknown = (
        track.series.centres[subject],
        offset_variance(track, stretches.end, track.series.centre_variances[subject]),
    )
    if unknown.min() >= UNKNOWN:
        centre, unknown = _among_sites(track, subject)
    sound = other_days(track, stretches, between(track.series.sums, stretches.first, stretches.stop))
    distance, variance = track.family.estimate(sound, 0, centre)
    return (distance**2 / (variance + unknown))[:, 0]


def _among_sites(track: Track[Any], subject: int) -> tuple[Floats, Floats]:
    """The score that the subject's site would have if it were like the other sites, and the variance of that."""
    visits, levels = track.model.visits, site_levels(track)
    home = np.bincount(visits.codes["site"][track.days.subject_of_visit.codes == subject] + 1).argmax()
    others = levels[(levels != 0) & (np.arange(len(levels)) != home)]  # a site too small for a level has 0
    if len(others) <= LEAST_FREEDOM:
        return np.zeros(1), np.full(1, UNKNOWN)
    variance = others.var(ddof=1) * (1 + 1 / len(others)) * t_inflation(len(others) - 1, LEAD)
    return np.full(1, others.mean() - levels[home]), np.full(1, variance)


def site_levels(track: Track[Any]) -> Floats:
    """(1 + sites,): what was taken off the values of the track's shape at each site."""
    model, (shape,) = track.model, track.channels
    if track.family.counts_events:
        return model.events[shape.outcomes[0]].site_levels
    return model.residuals.site_levels[shape.slots(model.visits)].mean(axis=0)


def _story(track: Track[Any], first: int, stop: int, end: int, direction: int) -> Story:
    days = track.days
    onset = int(days.night[first]) if first > days.opening[days.subject[first]] else None
    until = int(days.night[stop - 1]) if stop < end else None
    return Story(first=first, stop=stop, end=end, direction=direction, onset=onset, until=until)


def _as_drift(track: Track[Any], story: Story, starts: Codes) -> Story:
    """A fault that grows in a straight line from some day on, if that is decisively likelier than a step."""
    days, series, own = track.days, track.series, np.arange(starts[0], story.end)
    weighted, weights = (each[:, 0] for each in between(series.sums, own, own + 1)[:2])
    subject, dates = days.subject[own[0]], track.model.visits.dates[days.night[own]]
    if np.isnat(dates[0]) or len(starts) < 3:
        return story
    weighted = weighted - weights * series.centres[subject, 0]
    known = weights.sum() + 1 / (series.spread.item() ** 2 + series.centre_variances[subject, 0])
    passed = dates.view(np.int64) - dates.view(np.int64)[starts - starts[0], None]

    def evidence(designs: NDArray[Any]) -> Floats:
        """Half the squared deviate of a multiple of each design, beside the subject's offset."""
        mass = designs @ weights
        score = np.maximum((designs @ weighted - mass * weighted.sum() / known) * story.direction, 0)
        return ratio(score**2, designs**2 @ weights - mass**2 / known) / series.noise[story.end - 1, 0] / 2

    steps, ramps = evidence(1.0 * (passed >= 0)), evidence(np.maximum(passed, 0.0))
    if logsumexp(ramps) - np.logaddexp(logsumexp(steps), steps[0] + np.log(len(steps))) < np.log(DECISIVE):
        return story
    posterior = np.exp(ramps - ramps.max())
    begins = max(_quantile(starts, posterior, 1 / 2), int(starts[1]))
    drift = _story(track, begins, story.end, story.end, story.direction)
    return replace(drift, is_drift=True, earliest_onset=int(days.night[_quantile(starts, posterior, _OUTER)]))


def _quantile(values: Codes, masses: NDArray[Any], share: float) -> int:
    passed = np.cumsum(masses)
    return int(values[min(np.searchsorted(passed, share * passed[-1]), len(values) - 1)])
