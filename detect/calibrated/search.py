"""A search for one kind of fault, shifts or patterns: its channels, and the subjects whose odds pass its threshold."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import Generic, NamedTuple

import numpy as np

from evalqc.detect.arrays import Codes, Floats
from evalqc.detect.calibrated.days import HAVE_COLLEAGUES, WorkingDays, arrange_days, testable
from evalqc.detect.calibrated.evidence import find_odds
from evalqc.detect.calibrated.scores.model import Model, without_baselines_of
from evalqc.detect.calibrated.series import Each, Scorer, Track, only, track_channels
from evalqc.detect.calibrated.steps import Step, selected, take_steps
from evalqc.detect.calibrated.thresholds import odds_threshold, subject_share
from evalqc.detect.calibrated.visits import SubjectCode, SubjectKind, Subjects
from evalqc.detect.calibrated.whole_study import study_odds, study_track
from evalqc.detect.sidak import sidak
from evalqc.study.subject import Kind

_SMALL_PART = 0.1  # a subject with less than this share of the visits hardly moves the others' reference

Tracks = dict[SubjectKind, list[Track[Each]]]
Selections = dict[SubjectCode, dict[Each, Step]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Search(Generic[Each]):
    model: Model
    days: Sequence[WorkingDays]  # of each kind of subject that is tested, the evaluators first
    channels: Sequence[Each]
    scorer: Scorer[Each]
    alpha: float
    one_sided: bool = False  # whether only high scores count
    stepwise: dict[Each, float] = field(default_factory=dict)  # the alpha of each channel in one look's stepwise test
    remembered: int = 0  # how many sets of all its tracks are kept, besides the one with nobody set apart
    _all: dict[Subjects, Tracks[Each]] = field(default_factory=dict, init=False, repr=False)
    _some: dict[Subjects, Tracks[Each]] = field(default_factory=dict, init=False, repr=False)

    def share_of(self, kind: SubjectKind) -> float:
        """Of the odds' prior."""
        return subject_share(kind, [each.kind for each in (*self.days, self.study) if each])

    def counts(self, channel: Each, night: int) -> bool:
        """Whether the channel is tested on that night."""
        return True

    def track(self, apart: Subjects = frozenset()) -> Tracks[Each]:
        """In all its channels."""
        tracked = self._all.pop(apart) if apart in self._all else track_some(self, apart, self.channels)
        self._all[apart] = tracked
        for oldest in [each for each in self._all if each][: -self.remembered or None]:
            del self._all[oldest]
        return tracked

    def measure(self, apart: Subjects, channels: Sequence[Each]) -> Tracks[Each]:
        """In at least these channels."""
        known = {each for track in self._some.get(apart, {}).get("evaluator", ()) for each in track.channels}
        if not known >= {*channels}:
            self._some[apart] = track_some(self, apart, channels)
        return self._some[apart]

    @cached_property
    def study(self) -> WorkingDays | None:
        """The whole study is tested for shifts, where there are dates to show a change."""
        model = self.model
        return arrange_days(model.visits, model.covariates, "study") if model.refit and not self.one_sided else None

    @property
    def kinds(self) -> list[Kind]:
        return [each.kind for each in self.days if each.kind != "study"]


class Signal(NamedTuple, Generic[Each]):
    subject: SubjectCode
    tracks: list[Track[Each]]
    end: int  # the stop of the subject's days
    odds: dict[Each, float]  # by channel
    threshold: float
    steps: dict[Each, Step]  # those that selected the subject

    @property
    def merit(self) -> float:
        return sum(self.odds.values()) / self.threshold

    @property
    def is_strong(self) -> bool:
        return self.merit > 1 or bool(self.steps)

    @property
    def likeliest(self) -> Each:
        return max(self.odds, key=self.odds.__getitem__)


def track_some(search: Search[Each], apart: Subjects, channels: Sequence[Each]) -> Tracks[Each]:
    tracked = track_channels(without_baselines_of(search.model, apart), channels, search.scorer, search.days, apart)
    if days := search.study:
        tracked["study"] = [study_track(track, days) for track in tracked["evaluator"]]
    return tracked


def track_of(tracks: Sequence[Track[Each]], channel: Each) -> Track[Each]:
    return next(only(track, track.channels.index(channel)) for track in tracks if channel in track.channels)


def odds_of(search: Search[Each], tracks: Sequence[Track[Each]], ends: Codes, *, with_episodes: bool = True) -> Floats:
    """(ends, the tracks' channels in turn)."""
    kind = tracks[0].days.kind
    find = (
        study_odds if kind == "study" else partial(find_odds, one_sided=search.one_sided, with_episodes=with_episodes)
    )
    return search.share_of(kind) * np.hstack([find(each, ends) for each in tracks])


def threshold_of(search: Search[Each], tracks: Sequence[Track[Each]]) -> float:
    priors = np.array([channel.prior for track in tracks for channel in track.channels])
    steps = np.hstack([track.series.size * np.sqrt(track.series.step) for track in tracks])[0]
    # The events of a pattern are rare, and each carries its odds far past the threshold.
    steps = np.where(search.one_sided, np.inf, steps)
    return odds_threshold(search.alpha, priors, steps, search.model.options)


def weigh_subjects(search: Search[Each], tracks: Sequence[Track[Each]], night: int, codes: Codes) -> list[Signal[Each]]:
    """The evidence on each, strong or not."""
    days, threshold = tracks[0].days, threshold_of(search, tracks)
    ends, channels = days.stops(night)[codes], [channel for track in tracks for channel in track.channels]
    found = odds_of(search, tracks, ends) * [search.counts(channel, night) for channel in channels]
    return [
        Signal(SubjectCode(days.kind, code), list(tracks), end, dict(zip(channels, odds, strict=True)), threshold, {})
        for code, end, odds in zip(codes.tolist(), ends.tolist(), found.tolist(), strict=True)
    ]


def stepwise_alpha(search: Search[Each], channel: Each, kind: SubjectKind) -> float:
    return search.stepwise[channel] * subject_share(kind, [each for each in search.kinds if each in HAVE_COLLEAGUES])


def find_steps(search: Search[Each], tracked: Tracks[Each], night: int) -> Selections[Each]:
    """Whom the stepwise test selects, in which channels."""
    found: Selections[Each] = {}
    for kind, channel in product(tracked.keys() & {*HAVE_COLLEAGUES}, search.stepwise):
        threshold = partial(sidak, alpha=stepwise_alpha(search, channel, kind))
        for step in selected(take_steps(track_of(tracked[kind], channel), night, threshold)):
            found.setdefault(SubjectCode(kind, step.subject), {})[channel] = step
    return found


def weigh_everyone(
    search: Search[Each], tracked: Tracks[Each], night: int, also: Subjects = frozenset()
) -> list[Signal[Each]]:
    """Of all who are testable, and not set apart or `also` wanted; strongest first."""
    signals, steps = list[Signal[Each]](), find_steps(search, tracked, night)
    for kind, tracks in tracked.items():
        wanted = tracks[0].members | np.isin(
            np.arange(tracks[0].days.count), [code for each, code in also if each == kind]
        )
        codes = np.flatnonzero(testable(tracks[0].days, night, search.model.options) & wanted)
        signals += weigh_subjects(search, tracks, night, codes) if len(codes) else ()
    return strongest_first(signal._replace(steps=steps.get(signal.subject, {})) for signal in signals)


def strongest_first(signals: Iterable[Signal[Each]]) -> list[Signal[Each]]:
    """The odds are rounded, so that their last digits cannot decide a tie."""
    return sorted(signals, key=lambda signal: (-float(f"{sum(signal.odds.values()):.6e}"), signal.subject))


def is_entangled(search: Search[Each], subjects: Subjects) -> bool:
    """Whether the visits of these subjects could weigh in what is found of anyone else."""
    model = search.model
    return bool(len(search.days) > 1 or model.is_crossed or model.visits.names["site"] or _has_large(model, subjects))


def weighs_in(search: Search[Each], subjects: Subjects, other: SubjectCode) -> bool:
    """The same for one other: whether they share a participant, an evaluator, a device or a site."""
    visits = search.model.visits
    theirs, own = visits.of_any(subjects), visits.of(other)
    shared = (np.intersect1d(codes[theirs], codes[own]) for codes in (visits.participant, *visits.codes.values()))
    return _has_large(search.model, subjects) or any((codes >= 0).any() for codes in shared)


def _has_large(model: Model, subjects: Subjects) -> bool:
    fitted = model.covariates.fitted
    return any(model.visits.of(subject)[:fitted].sum() > _SMALL_PART * fitted for subject in subjects)
