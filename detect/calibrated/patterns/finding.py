"""What a suspect's pattern is: which feature shows it, since when, and in what plain numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from evalqc.detect.arrays import Codes, Mask
from evalqc.detect.calibrated.attribution import Follows, Suspect
from evalqc.detect.calibrated.finding import ShiftFlag
from evalqc.detect.calibrated.patterns.feature import Feature
from evalqc.detect.calibrated.patterns.view import typical_share
from evalqc.detect.calibrated.search import Search, odds_of, track_of, track_some
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.story import Story, contrast_in, likeliest_stretch, tell_story
from evalqc.detect.calibrated.visits import SubjectCode, Subjects

# A pattern has to be large as well as certain: a big study would otherwise report every change of habit.
_LEAST_SIZE = 0.5  # standard deviations of one visit
_LEAST_ODDS_RATIO = 2.0
_LEAST_SHARE_EXCESS = 0.05
_LEAST_EXCESS_EVENTS = 2.5  # so that it never rests on one or two visits

_FEWEST_PARTICIPANTS = 3  # behind a figure, whatever `min_participants` says: fewer could be given away
_SHARED_WITH_A_SHIFT = 0.25  # of a subject's visits, from which a shift in them could show as a pattern
_OUTRANKS = 3  # a feature that a shift can move is told beside one only with so many times its log merit
_TRIM = 0.1  # from each end of a size's values, for its typical one


@dataclass(frozen=True, kw_only=True)
class PatternFlag:
    subject: SubjectCode
    feature: Feature
    odds: float
    threshold: float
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
    search: Search[Feature], suspects: Sequence[Suspect[Feature]], shifts: Sequence[ShiftFlag], night: int
) -> Iterator[PatternFlag]:
    """One for each pattern whose own odds pass the threshold. `shifts` are the night's flags for one."""
    visits = search.model.visits
    usual = (visits.night <= night) & ~visits.of_any([suspect.subject for suspect in suspects])
    for suspect in suspects:
        signal, own = suspect.signal, (visits.night <= night) & visits.of(suspect.subject)
        nearby = (
            shift for shift in shifts if (own & visits.of(shift.subject)).sum() > _SHARED_WITH_A_SHIFT * own.sum()
        )
        strongest = max((shift.suspect.merit for shift in nearby if shift.suspect), default=0.0)
        strongest = float(np.clip(strongest, np.e**2, 1e100)) if strongest else 0.0
        borrowed = max(suspect.merit / signal.merit, 1)  # where they answer for another's signal
        odds = {feature: each * borrowed for feature, each in sorted(signal.odds.items(), key=lambda entry: -entry[1])}
        is_first = True
        for pattern in dict.fromkeys(feature.pattern for feature in odds):
            alike = {feature: each for feature, each in odds.items() if feature.pattern == pattern}
            total = sum(alike.values())
            flags = [
                _flag(search, suspect, feature, total, own, usual, night)
                for feature, each in alike.items()
                if total > signal.threshold < each * len(alike)
                and not (feature.is_easily_moved and (not is_first or each / signal.threshold < strongest**_OUTRANKS))
            ]
            if told := list(filter(None, flags)):
                # Of features that every visit has, the rarest says most: values that end in 0 also end in 0 or 5.
                every = [flag for flag in told if flag.feature.is_share and flag.observed == 1]
                yield min(every, key=lambda flag: flag.expected) if every else told[0]
                is_first = False


def _flag(
    search: Search[Feature],
    suspect: Suspect[Feature],
    feature: Feature,
    odds: float,
    own: Mask,
    usual: Mask,
    night: int,
) -> PatternFlag | None:
    signal, track = suspect.signal, track_of(suspect.signal.tracks, feature)
    if feature.settled and not np.array_equal(values := feature.settled(night), feature.values, equal_nan=True):
        (track,) = track_some(search, Subjects(), [replace(feature, values=values)])[suspect.subject.kind]
        odds *= odds_of(search, [track], np.array([signal.end])).item() / signal.odds[feature]
        if odds <= signal.threshold:
            return None
    rough = likeliest_stretch(track, signal.end, one_sided=True)
    stories = tell_story(track, rough, one_sided=True), rough
    return next(filter(None, (_describe(suspect, track, story, odds, own, usual) for story in stories)), None)


def figure_of(feature: Feature, at: Codes | Mask) -> float:
    values = feature.values[at]
    if not len(values):
        return np.nan
    cut = 0 if feature.is_share else int(_TRIM * len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean())


def _describe(
    suspect: Suspect[Feature], track: Track[Feature], story: Story, odds: float, own: Mask, usual: Mask
) -> PatternFlag | None:
    """None unless it is large, and the plain numbers bear it out."""
    visits, (feature,) = track.model.visits, track.channels
    applies = ~np.isnan(feature.values)
    during = (visits.night >= (story.onset or 0)) & (story.until is None or visits.night <= story.until)
    concerned, others, site = np.flatnonzero(own & applies & during), usual & applies, visits.codes["site"]
    if visits.count_participants((near := others & np.isin(site, site[concerned])) & during) >= len(concerned):
        others = near
    if min(visits.count_participants(concerned), visits.count_participants(others & during)) < _FEWEST_PARTICIPANTS:
        return None
    observed, expected = figure_of(feature, concerned), figure_of(feature, others & during)
    contrast = contrast_in(track, story)
    if feature.is_share:
        typical = typical_share(visits, feature.values, np.flatnonzero(others & during))
        excess, (least, most) = observed - max(expected, typical), feature.telling
        is_large = excess > _LEAST_SHARE_EXCESS and excess * len(concerned) > _LEAST_EXCESS_EVENTS
        is_large &= contrast.mean.item() > np.log(_LEAST_ODDS_RATIO) and least < observed <= most
    else:
        is_large = observed != expected and (observed < expected) == feature.low_is_the_sign
        is_large &= contrast.mean.item() > _LEAST_SIZE * np.sqrt(track.series.visit_variance.item())
    flag = PatternFlag(
        subject=suspect.subject,
        feature=feature,
        odds=odds,
        threshold=suspect.signal.threshold,
        follows=suspect.follows,
        story=story,
        own=np.flatnonzero(own & applies),
        others=others,
        concerned=concerned,
        observed=observed,
        expected=expected,
    )
    return flag if is_large else None
