"""What a suspect's pattern is: which feature shows it, since when, and in what plain numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import attrgetter

import numpy as np

from evalqc.detect.arrays import Codes, Mask
from evalqc.detect.calibrated.attribution import Inquiry, Suspect, as_suspect
from evalqc.detect.calibrated.finding import ShiftFlag
from evalqc.detect.calibrated.patterns.feature import FEWEST_PARTICIPANTS, LEAST_ODDS_RATIO, LEAST_SHARE_EXCESS, Feature
from evalqc.detect.calibrated.patterns.figures import figure_of
from evalqc.detect.calibrated.patterns.search import PatternSearch
from evalqc.detect.calibrated.patterns.view import typical_share
from evalqc.detect.calibrated.rivals import Follows
from evalqc.detect.calibrated.search import Signal, odds_of, track_of, track_some
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.story import Story, contrast_in, likeliest_stretch, tell_story
from evalqc.detect.calibrated.visits import SubjectCode, Subjects, Visits

_LEAST_SIZE = 0.5  # standard deviations of one visit, by which a size has to differ
_LEAST_EXCESS_EVENTS = 2.5  # so that a share never rests on one or two visits

_SHARED_WITH_A_SHIFT = 0.25  # of a subject's visits, from which a shift in them could show as a pattern
_OUTRANKS = 3  # a feature that a shift can move is told beside one only with so many times its log merit
_TO_NAME = 0.01  # of the threshold: what a pattern needs to be named as the cause of what is flagged anyway
_MOST_WATCHED = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class PatternFlag:
    subject: SubjectCode
    feature: Feature
    odds: float
    threshold: float
    is_confirmed: bool  # as no simpler fault, so that it may take the place of other patterns
    is_cause_only: bool  # too weak for a flag of its own, so it stands only if it explains another
    follows: Follows | None
    story: Story
    own: Codes  # the subject's visits that have the feature, from their first
    others: Mask  # the visits that they are compared with
    concerned: Codes  # those of `own` in the story's stretch
    observed: float
    expected: float

    @property
    def merit(self) -> float:
        return self.odds / self.threshold


def describe_patterns(
    search: PatternSearch, inquiry: Inquiry[Feature], shifts: Sequence[ShiftFlag], night: int
) -> Iterator[PatternFlag]:
    """One for each pattern of a suspect, and each that could be the cause of one of the night's `shifts`."""
    suspects = {suspect.subject: suspect for suspect in inquiry.suspects}
    shifted = {shift.subject: shift.follows for shift in shifts if shift.subject not in suspects}
    others = [as_suspect(search, each, shifted[each.subject]) for each in inquiry.signals if each.subject in shifted]
    usual = _usual_visits(search, inquiry, night)
    for suspect in [*suspects.values(), *others]:
        yield from _flags_of(search, suspect, partial(_odds_needed, suspect.signal), usual, shifts, night)


def _odds_needed(signal: Signal[Feature], feature: Feature) -> float:
    return signal.threshold * (_TO_NAME if feature.confirm or feature.levelled else 1)


def watch_patterns(
    search: PatternSearch,
    inquiry: Inquiry[Feature],
    shifts: Sequence[ShiftFlag],
    patterns: Sequence[PatternFlag],
    night: int,
) -> list[PatternFlag]:
    """Evaluators' large patterns that would be likelier than not, had only that feature been looked for."""
    flagged, shifted = {each.subject for each in patterns}, {each.subject for each in shifts}
    signals = {each.subject: each for each in (*(suspect.signal for suspect in inquiry.suspects), *inquiry.signals)}
    notable = (
        signal
        for subject, signal in signals.items()
        if subject.kind == "evaluator" and subject not in flagged
        if any(odds > feature.prior for feature, odds in signal.odds.items())
    )
    usual = _usual_visits(search, inquiry, night)
    flags = (
        flag
        for signal in islice(notable, 2 * _MOST_WATCHED)
        for flag in _flags_of(search, as_suspect(search, signal), attrgetter("prior"), usual, shifts, night)
        if not (flag.feature.is_easily_moved and flag.subject in shifted)
    )
    return list(islice(flags, _MOST_WATCHED))


def lasting(visits: Visits, story: Story | None) -> Mask:
    """Everyone's visits on the nights of a story."""
    first, last = (story and story.onset) or 0, visits.last_night if not story or story.until is None else story.until
    return (visits.night >= first) & (visits.night <= last)


def _usual_visits(search: PatternSearch, inquiry: Inquiry[Feature], night: int) -> Mask:
    visits = search.model.visits
    return (visits.night <= night) & ~visits.of_any([suspect.subject for suspect in inquiry.suspects])


def _flags_of(
    search: PatternSearch,
    suspect: Suspect[Feature],
    needed: Callable[[Feature], float],
    usual: Mask,
    shifts: Sequence[ShiftFlag],
    night: int,
) -> Iterator[PatternFlag]:
    """One for each pattern whose own odds are above those `needed`; the strongest first."""
    signal, visits = suspect.signal, search.model.visits
    own = (visits.night <= night) & visits.of(suspect.subject)
    borrowed = suspect.merit / signal.merit if suspect.merit > signal.merit else 1  # they answer for another's signal
    ranked = sorted(signal.odds.items(), key=lambda entry: -entry[1])
    odds = {feature: each * borrowed for feature, each in ranked if each > 0}
    is_first = True
    for pattern in dict.fromkeys(feature.pattern for feature in odds):
        alike = {feature: each for feature, each in odds.items() if feature.pattern == pattern}
        total, flags = sum(alike.values()), list[PatternFlag]()
        for feature in (feature for feature, each in alike.items() if total > needed(feature) < each * len(alike)):
            may_be_an_effect = feature.is_easily_moved and not (
                is_first and _outranks(alike[feature] / signal.threshold, shifts, visits, own)
            )
            if may_be_an_effect and not (is_first and feature.levelled):
                continue
            if flag := _flag(search, suspect, feature, total, needed(feature), own, usual & ~own, night):
                flags.append(replace(flag, is_cause_only=flag.is_cause_only or may_be_an_effect))
                if flag.is_confirmed and flag.story.until is None:
                    break
        if flags:
            is_first &= (flag := _clearest(flags)).is_cause_only
            yield flag


def _clearest(flags: Sequence[PatternFlag]) -> PatternFlag:
    """Of one pattern, the strongest first. To call a fault over is the worse mistake while some feature goes on."""
    if flags[0].is_confirmed:
        return next((flag for flag in flags if flag.story.until is None), flags[0])
    # Of features that every visit has, the rarest says most: values that end in 0 also end in 0 or 5.
    every = [flag for flag in flags if flag.feature.is_share and flag.observed == 1]
    return min(every, key=lambda flag: flag.expected, default=flags[0])


def _outranks(merit: float, shifts: Sequence[ShiftFlag], visits: Visits, own: Mask) -> bool:
    """Whether it is far stronger than any shift in the visits `own`."""
    nearby = (shift for shift in shifts if (own & visits.of(shift.subject)).sum() > _SHARED_WITH_A_SHIFT * own.sum())
    merits = [shift.suspect.merit for shift in nearby if shift.suspect]
    return not merits or merit >= float(np.clip(max(merits), np.e**2, 1e100)) ** _OUTRANKS


def _flag(
    search: PatternSearch,
    suspect: Suspect[Feature],
    feature: Feature,
    odds: float,
    needed: float,
    own: Mask,
    others: Mask,
    night: int,
) -> PatternFlag | None:
    signal, track, visits = suspect.signal, track_of(suspect.signal.tracks, feature), search.model.visits
    if feature.stricter and not np.array_equal(values := feature.stricter(night), feature.values, equal_nan=True):
        (track,) = track_some(search, Subjects(), [replace(feature, values=values)])[suspect.subject.kind]
        odds *= odds_of(search, [track], np.array([signal.end])).item() / signal.odds[feature]
        if odds <= needed:
            return None
    rough = likeliest_stretch(track, signal.end, one_sided=True)
    for story in (tell_story(track, rough, one_sided=True), rough):
        during = lasting(visits, story)
        near = _nearest(visits, track.channels[0].applies(visits) & during, own, others)
        if told := _as_told(track, story, np.flatnonzero(own & during), np.flatnonzero(near & during)):
            applies = told.applies(visits)
            if told.span and not (told.values[own & (visits.night < (story.onset or 0))] > 0).any():
                story = replace(story, onset=None, earliest_onset=None)  # they never had a value there
                during = lasting(visits, story)
            return PatternFlag(
                subject=suspect.subject,
                feature=told,
                odds=odds,
                threshold=signal.threshold if odds > signal.threshold else needed,
                is_confirmed=feature.confirm is not None,
                is_cause_only=odds <= signal.threshold or not suspect.merit > 1,
                follows=suspect.follows,
                story=story,
                own=np.flatnonzero(own & applies),
                others=near & applies,
                concerned=np.flatnonzero(own & applies & during),
                observed=figure_of(told, own & during),
                expected=figure_of(told, near & during),
            )
    return None


def _nearest(visits: Visits, counted: Mask, own: Mask, others: Mask) -> Mask:
    """The others at the subject's own sites, if they have as many participants as the subject has visits."""
    site = visits.codes["site"]
    near = others & np.isin(site, site[own & counted])
    return near if visits.count_participants(near & counted) >= np.count_nonzero(own & counted) else others


def _as_told(track: Track[Feature], story: Story, own: Codes, others: Codes) -> Feature | None:
    """None unless it is large, the plain numbers bear it out, and no simpler fault would do."""
    visits, (feature,) = track.model.visits, track.channels
    concerned, compared = (at[~np.isnan(feature.values[at])] for at in (own, others))
    if min(visits.count_participants(concerned), visits.count_participants(compared)) < FEWEST_PARTICIPANTS:
        return None
    observed, expected, contrast = figure_of(feature, own), figure_of(feature, others), contrast_in(track, story)
    if feature.is_share:
        excess = observed - max(expected, typical_share(visits, feature.values, others))
        is_large = excess > LEAST_SHARE_EXCESS and excess * len(concerned) > _LEAST_EXCESS_EVENTS
        least, most = feature.share_range
        is_large &= contrast.mean.item() > np.log(LEAST_ODDS_RATIO) and least < observed <= most
    else:
        is_large = observed != expected and (observed < expected) == feature.low_is_the_sign
        is_large &= contrast.mean.item() > _LEAST_SIZE * np.sqrt(track.series.visit_variance.item())
    told = None if not is_large else feature.confirm(own, others) if feature.confirm else feature
    return told and replace(told, pattern=feature.pattern)
