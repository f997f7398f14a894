"""Since when and until when a subject's fault lasts. One likelihood weighs every step, stretch and slow drift."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evalqc.detect.arrays import TINY, Codes, Floats, Grouping, Mask, ratio
from evalqc.detect.calibrated.days import WorkingDays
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
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.series import Each, Track, between, keeping, running_sums_of, with_periods
from evalqc.detect.calibrated.sizes import deviates_of, shares_left, unbounded, weights_of
from evalqc.detect.calibrated.spread import UNKNOWN
from evalqc.detect.calibrated.thresholds import LEAST_FREEDOM, t_inflation
from evalqc.detect.calibrated.visits import Visits
from evalqc.detect.calibrated.whole_study import weigh_steps
from evalqc.detect.families import EMPTY, Sums

DECISIVE = 7.0  # one explanation has to be so many times as likely as another
LEAD = 2 * np.log(DECISIVE)  # the same between two squared deviates

_FROM_THE_START, _ENDED = 0.5, 0.3  # the prior chances that a fault was there on the first day, and that it has ended
_DRIFT = 0.05  # beside them, the prior of a slow drift
_LIKELIER = 3.0  # enough for a pattern's onset, which a handful of events can seldom show decisively
_SURELY_ENDED = 20.0  # to call a fault over that goes on is the worse mistake
_OUTER = 0.01  # of the posterior lies beyond the earliest onset, and beyond the latest end
_MOST_BOUNDARIES = 120  # between days; a longer series is thinned, but for this many days around the likeliest ends:
_NEAR = 15
_LATELY = np.timedelta64(30, "D")
_ENOUGH_FOR_BASELINES = 5000  # visits, to tell how much of one day's shift later days lose


@dataclass(frozen=True, kw_only=True)
class Story:
    """A stretch of a subject's days. The nights are None where it lasts from their first day, or to their last."""

    first: int
    stop: int
    end: int
    direction: int
    began: int  # the night of its first day
    onset: int | None = None
    until: int | None = None
    earliest_onset: int | None = None
    latest_until: int | None = None
    is_drift: bool = False
    may_be_reversed: bool = False  # the other days could as well be the ones at fault
    # Where the subject has another fault: which of their days this one is read from, and whether all have the other.
    kept: Mask | None = field(default=None, compare=False)
    is_nested: bool = False

    @property
    def is_always(self) -> bool:
        return self.onset is None and self.until is None

    @property
    def stretch(self) -> Stretches:
        return Stretches(*np.array([[self.first], [self.stop], [self.end]]))

    @property
    def ended(self) -> float:
        return np.inf if self.until is None else self.until

    def covers(self, nights: Codes) -> Mask:
        return (nights >= self.began) & (nights <= self.ended)

    def covers_lately(self, visits: Visits, nights: Codes) -> Mask:
        """With the weeks before it, since a short story does not show who is at work, or who uses what."""
        return (visits.dates[nights] >= visits.dates[self.began] - _LATELY) & (nights <= self.ended)


def seen_by(track: Track[Each], story: Story) -> Track[Each]:
    """Within another fault's days, the colleagues say nothing of the subject's level."""
    if story.is_nested:
        track = replace(track, series=track.series._replace(centre_variances=track.series.centre_variances + UNKNOWN))
    return track if story.kept is None else keeping(track, story.end, story.kept)


def left_out(days: WorkingDays, story: Story) -> Mask:
    """By day: those of the subject that the story is not read from."""
    chosen = np.zeros(len(days.night), dtype=bool)
    if story.kept is not None:
        chosen[story.end - len(story.kept) : story.end] = ~story.kept
    return chosen


def all_along(track: Track[Any], end: int) -> Story:
    """In the track's first channel."""
    direction = 1 if since_start(track, np.array([end])).mean[0, 0] > 0 else -1
    return story_of(track, int(track.days.opening[track.days.subject[end - 1]]), end, end, direction)


def contrast_in(track: Track[Any], story: Story) -> Contrast:
    """Of one row, and any number of channels."""
    return since_start(track, np.array([story.end])) if story.is_always else against_the_rest(track, story.stretch)


def likeliest_stretch(track: Track[Any], end: int, *, one_sided: bool) -> Story:
    """The one that gives the largest term of the odds, in a track of one channel."""
    ends, size = np.array([end]), track.series.size
    if track.days.kind == "study":
        cuts, priors, ratios = weigh_steps(track, ends)
        return story_of(track, int(cuts[(priors[0] * ratios[0, :, 0]).argmax()]) if len(cuts) else 1, end, end, 1)
    stretches, priors, _ = list_stretches(track, ends)
    contrast = against_the_rest(track, stretches)
    terms = np.log(priors) + log_likelihood_ratio(contrast, size, one_sided=one_sided)[:, 0]
    whole = log_likelihood_ratio(since_start(track, ends), size, one_sided=one_sided)
    always = np.log(prior_of_always(track, ends)) + whole
    if terms.max(initial=-np.inf) <= always.item():
        return all_along(track, end)
    best = terms.argmax()
    direction = 1 if contrast.mean[best, 0] > 0 else -1
    return story_of(track, int(stretches.first[best]), int(stretches.stop[best]), end, direction)


def tell_story(track: Track[Any], rough: Story, *, one_sided: bool) -> Story:
    """Every beginning and end is tried. Of a subject who changed, the days that colleagues contradict are at fault."""
    track, days, end = seen_by(unbounded(track, rough.end), rough), track.days, rough.end
    cuts = np.arange(days.opening[days.subject[end - 1]], end + 1)
    if len(cuts) > _MOST_BOUNDARIES:
        near = np.minimum(np.abs(cuts - rough.first), np.abs(cuts - rough.stop)) <= _NEAR
        cuts = np.union1d(np.linspace(cuts[0], end, _MOST_BOUNDARIES).round().astype(np.intp), cuts[near])
    first, stop, is_drift, priors = _explanations(track, cuts, rough.kept)
    if not len(priors):
        return rough
    track, has_end = _among_sites(track, int(days.subject[end - 1])), cuts[stop] < end
    contrast, fits = (
        _fit_events(track, cuts[first], cuts[stop], cuts)
        if track.family.counts_events
        else _fit(track, cuts, first, stop, is_drift)
    )
    sizes = np.maximum(track.series.size, np.abs(contrast.mean))  # a gross fault is its own typical size
    logarithms = (fits + log_likelihood_ratio(contrast, sizes, one_sided=one_sided))[:, 0]
    is_high = contrast.mean[:, 0] > 0
    if rough.is_nested:  # nothing could say which way round it is
        logarithms[is_high != (rough.direction > 0)] = logarithms.min() - 1 / TINY
    posterior = priors * np.exp(logarithms - logarithms.max())

    # The direction is settled first, then whether it has ended or drifts, and then the days.
    high, low = posterior[is_high].sum(), 0 if one_sided else posterior[~is_high].sum()
    posterior *= (is_high == (high >= low)) | (high + low == 0)
    posterior *= has_end == (posterior[has_end].sum() > _SURELY_ENDED * posterior[~has_end].sum())
    drifts = bool(posterior[is_drift].sum() > posterior[~is_drift].sum())
    firsts, stops = (np.bincount(each, posterior * (is_drift == drifts), len(cuts)) for each in (first, stop))
    has_onset = drifts or firsts[1:].sum() > (_LIKELIER if one_sided else DECISIVE) * firsts[0]
    begins = _quantile(cuts[1:], firsts[1:], 1 / 2) if has_onset else int(cuts[0])
    story = story_of(track, begins, max(_quantile(cuts, stops, 1 / 2), begins + 1), end, 1 if high >= low else -1)
    return replace(
        story,
        earliest_onset=None if story.onset is None else int(days.night[_quantile(cuts, firsts, _OUTER)]),
        latest_until=None if story.until is None else int(days.night[_quantile(cuts, stops, 1 - _OUTER) - 1]),
        is_drift=drifts,
        may_be_reversed=bool(max(high, low) < DECISIVE * min(high, low)),
        kept=rough.kept,
        is_nested=rough.is_nested,
    )


def _explanations(track: Track[Any], cuts: Codes, kept: Mask | None) -> tuple[Codes, Codes, Mask, Floats]:
    """A step from cuts[first] to cuts[stop], or a drift from cuts[first]; and the prior of each.

    Each visit is as likely a beginning, or an end, as any other. It takes `min_participants` visits to show a past.
    """
    days, last, least = track.days, len(cuts) - 1, track.model.options.min_participants
    made = np.append(0, (np.diff(days.visits_before[cuts[0] : cuts[-1] + 1]) * (1 if kept is None else kept)).cumsum())
    made, (first, stop) = made[cuts - cuts[0]], np.triu_indices(len(cuts), 1)
    shares, is_dated = np.diff(made) / made[-1], ~np.isnat(track.model.visits.dates[days.night[cuts[:-1]]])
    begins = np.append(
        _FROM_THE_START * (days.kind != "study"), ((1 - _FROM_THE_START) * shares * (made[:-1] >= least))[1:]
    )
    ends = np.append(_ENDED * shares[1:] * is_dated[:-1] * (made[-1] - made[1:-1] >= least), 1 - _ENDED)
    drifts = _DRIFT * shares * (is_dated[0] and not track.family.counts_events) * (np.arange(last) < last - 2)
    priors = np.append(begins[first] * ends[stop - 1] * (made[stop] > made[first]), drifts)
    first, stop, tried = np.append(first, np.arange(last)), np.append(stop, np.full(last, last)), priors > 0
    return first[tried], stop[tried], (np.arange(len(priors)) >= len(priors) - last)[tried], priors[tried]


def _fit(track: Track[Any], cuts: Codes, first: Codes, stop: Codes, is_drift: Mask) -> tuple[Contrast, float]:
    """A stretch is one step less another, so the steps and the drifts are all the designs that it takes."""
    days, last = _days_passed(track, cuts), len(cuts) - 1
    passed = np.maximum(days - days[:, None], 0)
    designs = np.vstack([np.triu(np.ones((last + 1, last))), ratio(passed, passed[:, -1:])])
    (scores, information), first = regress(track, cuts, designs), first + is_drift * (last + 1)
    precision = information[first, first] - 2 * information[first, stop] + information[stop, stop]
    variance = 1 / np.maximum(precision[:, None], TINY)
    return Contrast((scores[first] - scores[stop])[:, None] * variance, variance, 0 * variance, 0 * variance), 0.0


def _fit_events(track: Track[Any], first: Codes, stop: Codes, cuts: Codes) -> tuple[Contrast, Floats]:
    """Events are normal only by approximation, which differs from stretch to stretch, and with it the likelihood of
    no fault. So that is given too, as a logarithm: times the likelihood ratio, the approximation cancels.
    """
    series, subject = track.series, track.days.subject[cuts[0]]
    if track.members[subject]:  # rare events of their own would fill the period
        sums = running_sums_of(Sums._make(None if each is None else each.T for each in with_periods(track)))
        track = replace(track, series=series._replace(sums=sums))
    inside = between(track.series.sums, first, stop)
    centre, unknown = series.centres[subject], offset_variance(track, cuts[-1:], series.centre_variances[subject])
    outside = other_days(track, Stretches(first, stop, 0 * stop + cuts[-1]), inside)
    (mean, chance), (level, variance) = (track.family.estimate(each, 0, centre) for each in (inside, outside))
    learned = unknown / (unknown + variance) * (outside.weights > EMPTY)
    contrast = Contrast(mean - learned * level, chance, (1 - learned) * unknown, learned * level)
    squares = mean**2 / chance + learned * level**2 / variance - contrast.mean**2 / contrast.variance
    return contrast, (squares + np.log((1 - learned) * chance / contrast.variance)) / 2


def regress(track: Track[Any], cuts: Codes, designs: Floats) -> tuple[Floats, Floats]:
    """X' S^-1 z and X' S^-1 X, for designs X over the days between the cuts, in a track of one channel.

    S is the covariance of the mean scores z: their chance, the subject's offset, and the study's seasons and drift.
    """
    series, subject = track.series, track.days.subject[cuts[0]]
    weighted, weights = (
        each[:, 0] / series.noise[cuts[-1] - 1, 0] for each in between(series.sums, cuts[:-1], cuts[1:])[:2]
    )
    ordinary = [
        np.ones(len(weights)) * np.sqrt(offset_variance(track, cuts[-1:], series.centre_variances[subject]).item())
    ]
    if track.days.kind == "study":
        years, size = _days_passed(track, cuts) / 365.25, series.ordinary.item()
        ordinary += [
            2 * size * years,
            *(size / k * wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)),
        ]
    count, shown = len(ordinary), np.vstack([ordinary, designs]) @ _shares_shown(track, cuts)
    weighted -= weights * series.centres[subject, 0] * shown[0] / ordinary[0]
    scores, information = shown @ weighted, (shown * weights) @ shown.T
    taken = np.linalg.solve(np.eye(count) + information[:count, :count], information[:count, count:]).T
    return scores[count:] - taken @ scores[:count], information[count:, count:] - taken @ information[:count, count:]


def _days_passed(track: Track[Any], cuts: Codes) -> Floats:
    dates = track.model.visits.dates[track.days.night[cuts[:-1]]]
    return np.nan_to_num((dates - dates[-1]) / np.timedelta64(1, "D"))


def _shares_shown(track: Track[Any], cuts: Codes) -> Floats:
    """How much of a shift in each row's days shows in each column's: it is echoed when their participants return."""
    visits, day, count = track.model.visits, track.days.of_visit.codes, len(cuts) - 1
    if not track.curves or not visits.has_returns:
        return np.eye(count)
    at = np.flatnonzero((day >= cuts[0]) & (day < cuts[-1]))
    at = at[visits.participant[at] % (len(at) // _ENOUGH_FOR_BASELINES + 1) == 0]
    columns, weights = Grouping(cuts.searchsorted(day[at], "right") - 1, count), weights_of(deviates_of(track, at))
    shown, totals = shares_left(track, at, shifted=columns.codes == np.arange(count)[:, None]), columns.sum(weights)
    return np.where(totals > EMPTY, ratio(columns.sum(shown * weights), totals), np.eye(count))


def _among_sites(track: Track[Each], subject: int) -> Track[Each]:
    """For a site, or an evaluator alone at theirs, the other sites stand in for colleagues."""
    series, (own, others) = track.series, site_levels(track, subject)
    if not UNKNOWN <= series.centre_variances[subject, 0] < 2 * UNKNOWN or len(others) <= LEAST_FREEDOM:
        return track
    variance = others.var(ddof=1) * (1 + 1 / len(others)) * t_inflation(len(others) - 1, LEAD)
    zeros = np.zeros(series.centres.shape)
    return replace(
        track, series=series._replace(centres=zeros + others.mean() - own, centre_variances=zeros + variance)
    )


def site_levels(track: Track[Any], subject: int) -> tuple[float, Floats]:
    """What was taken off the values of the track's shape at the subject's site, and at each other one."""
    model, (shape,) = track.model, track.channels
    if not isinstance(shape, Shape) or not model.visits.names["site"] or track.days.kind == "study":
        return 0.0, np.empty(0)
    if track.family.counts_events:
        levels = model.events[shape.outcomes[0]].site_levels
    else:
        levels = model.residuals.site_levels[shape.slots(model.visits)].mean(axis=0)
    home = np.bincount(model.visits.codes["site"][track.days.subject_of_visit.codes == subject] + 1).argmax()
    return levels[home], levels[(levels != 0) & (np.arange(len(levels)) != home)]  # a site too small for a level has 0


def story_of(track: Track[Any], first: int, stop: int, end: int, direction: int) -> Story:
    days, began = track.days, int(track.days.night[first])
    onset = began if first > days.opening[days.subject[first]] else None
    until = int(days.night[stop - 1]) if stop < end else None
    return Story(first=first, stop=stop, end=end, direction=direction, began=began, onset=onset, until=until)


def _quantile(values: Codes, masses: NDArray[Any], share: float) -> int:
    passed = np.cumsum(masses)
    return int(values[min(np.searchsorted(passed, share * passed[-1]), len(values) - 1)])
