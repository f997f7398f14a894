"""Who answers for a signal: the evaluator, their device, their site or the whole study; or nobody yet."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Generic, NamedTuple

import numpy as np

from evalqc.detect.calibrated.crowds import Crowd, are_most, find_crowd
from evalqc.detect.calibrated.days import testable
from evalqc.detect.calibrated.moves import Moves, weigh_moves
from evalqc.detect.calibrated.rivals import Follows, find_culprit, set_scene
from evalqc.detect.calibrated.search import (
    Search,
    Signal,
    Tracks,
    is_entangled,
    track_of,
    track_some,
    weigh_everyone,
    weigh_subjects,
    weighs_in,
)
from evalqc.detect.calibrated.series import Each, Track
from evalqc.detect.calibrated.steps import most_outliers
from evalqc.detect.calibrated.story import (
    Story,
    all_along,
    likeliest_stretch,
    tell_story,
)
from evalqc.detect.calibrated.visits import THE_STUDY, SubjectCode, Subjects

_CLOSE = 100.0  # times the threshold: smaller odds could owe their flag to a stronger suspect's part in the reference
_INFLUENTIAL = 0.15  # a colleague who made this share of a subject's baselines could be the cause
_SURE = 20.0  # the odds that a subject has moved, and not their colleagues, which a change needs
_PLAUSIBLE = 0.1  # the same for the paper's stepwise test and for a pattern, which ask only who differs


class Suspect(NamedTuple, Generic[Each]):
    signal: Signal[Each]  # the subject's own evidence
    merit: float  # of the signal that they answer for, which may be another's
    follows: Follows | None
    channel: Each
    story: Story
    moved_too: Subjects = frozenset()  # who clearly moved in the same way, on the same nights
    crowd: Crowd | None = None

    @property
    def subject(self) -> SubjectCode:
        return self.signal.subject


class Inquiry(NamedTuple, Generic[Each]):
    suspects: list[Suspect[Each]]
    # Of its last round:
    tracked: Tracks[Each]
    signals: list[Signal[Each]]
    apart: Subjects = frozenset()  # the suspects who were no part of anyone's reference

    @property
    def moved_too(self) -> Subjects:
        """Who moved with a suspect, and is not one yet."""
        return Subjects().union(*(each.moved_too for each in self.suspects)) - set_apart(self.suspects)


def find_suspects(search: Search[Each], night: int) -> Inquiry[Each]:
    """The strongest first. Each was still there once those before it, who could have caused it, were set apart.

    Last, whoever moved with a suspect leaves the reference too, and is tested against those who did not.
    """
    suspects, tried, apart, moved_too = list[Suspect[Each]](), set[SubjectCode](), Subjects(), Subjects()
    while True:
        tracked = search.track(apart | moved_too) if search.channels else {}
        inquiry = Inquiry(suspects, tracked, weigh_everyone(search, tracked, night, moved_too - apart), apart)
        strong = (each for each in inquiry.signals if each.is_strong and each.subject not in tried)
        for signal in sorted(strong, key=lambda each: each.subject == THE_STUDY):  # one subject can move its mean
            if not moved_too and _needs_another_round(search, suspects, apart, signal):
                break
            tried.add(signal.subject)
            if suspect := examine(search, inquiry, as_suspect(search, signal), night):
                suspects.append(suspect)
                tried.add(suspect.subject)
        else:
            if moved_too or not _needs_another_round(search, suspects, apart, None):
                if moved_too or THE_STUDY in {each.subject for each in suspects} or not inquiry.moved_too:
                    return inquiry._replace(suspects=_less_the_crowd(suspects))
                moved_too = inquiry.moved_too
        apart = set_apart(suspects)


def set_apart(suspects: Iterable[Suspect[Any]]) -> Subjects:
    return Subjects(suspect.subject for suspect in suspects) - {THE_STUDY}


def _needs_another_round(
    search: Search[Each], suspects: list[Suspect[Each]], apart: Subjects, signal: Signal[Each] | None
) -> bool:
    """Whether the latest suspects could be the cause of this signal or, where none is left, could be hiding one."""
    latest = set_apart(suspects) - apart
    if not latest or len(suspects) >= search.model.options.max_outliers:
        return False
    if signal is None:
        return is_entangled(search, latest | apart)
    return (signal.merit < _CLOSE and not signal.steps) or weighs_in(search, latest, signal.subject)


def _less_the_crowd(suspects: list[Suspect[Each]]) -> list[Suspect[Each]]:
    """Nobody is blamed for the whole study's fault, nor for having stayed where they were."""
    study = next((each for each in suspects if each.crowd), None)
    if not study or not study.crowd:
        return suspects
    unmoved = {SubjectCode("evaluator", code) for code in study.crowd.unmoved}
    stayed = {
        each.subject for each in suspects if each.subject in unmoved and each.story.direction != study.story.direction
    }
    return [each for each in suspects if each.subject not in stayed | study.crowd.absorbed]


def as_suspect(search: Search[Each], signal: Signal[Each], follows: Follows | None = None) -> Suspect[Each]:
    """Unexamined, with the channel and the stretch that the signal rests on."""
    if signal.steps and sum(signal.odds.values()) <= 1:
        channel = next(iter(signal.steps))
        story = all_along(track_of(signal.tracks, channel), signal.end)
    else:
        channel = signal.likeliest
        story = likeliest_stretch(track_of(signal.tracks, channel), signal.end, one_sided=search.one_sided)
    return Suspect(signal, signal.merit, follows, channel, story)


def examine(search: Search[Each], inquiry: Inquiry[Each], accused: Suspect[Each], night: int) -> Suspect[Each] | None:
    """Who answers for the signal. None while the data cannot say, or if it is someone who is a suspect already."""
    found, track = {suspect.subject for suspect in inquiry.suspects}, track_of(accused.signal.tracks, accused.channel)
    if accused.subject == THE_STUDY:
        return None if THE_STUDY in found else _the_study(search, inquiry, accused, [], night)
    culprit, follows, story = accused.subject, None, accused.story
    if search.model.visits.names["device"] or "site" in inquiry.tracked:
        scene = set_scene(search, track, story, inquiry.apart, night)
        rival, follows = find_culprit(scene, inquiry.tracked, accused.subject, story, night)
        if rival is None or rival in found:
            return None
        culprit = rival

    track, moves = _witness(search, inquiry, accused, culprit, night)
    is_change = bool(search.study) and not story.is_always
    if search.study and story.is_always and _is_left_behind(inquiry, accused, track, moves, culprit.code, night):
        return None
    for direction in (1, -1) if is_change else ():
        # To have moved further than the crowd is a fault of one's own. To have moved against it has to be certain.
        if moves.alone[culprit.code] > (1 / 2 if direction == story.direction else 1 - 1 / _SURE**2):
            continue
        alike = [
            each
            for each in inquiry.suspects
            if each.subject.kind == culprit.kind and _is_alike(each, accused, direction)
        ]
        if are_most(track, int((moves.towards(direction) > 1 / 2).sum()) + len(alike), story, night):
            if THE_STUDY in found:
                return None
            if study := _the_study(search, inquiry, accused, alike, night):
                return study
    if (code := _who_has_moved(search, inquiry, accused, culprit, moves, night)) is None:
        return None
    culprit, moved = culprit._replace(code=code), np.flatnonzero(moves.clearly(story.direction) & is_change)
    suspect = (
        accused
        if culprit == accused.subject
        else as_suspect(search, _signal_of(search, inquiry, accused, culprit, night))
    )
    moved_too = Subjects(culprit._replace(code=each) for each in moved.tolist())
    return _trimmed(search, suspect._replace(merit=accused.merit, follows=follows, moved_too=moved_too))


def _witness(
    search: Search[Each], inquiry: Inquiry[Each], accused: Suspect[Each], culprit: SubjectCode, night: int
) -> tuple[Track[Each], Moves]:
    """The moves of the culprit's kind, less the suspects, and a colleague whose fault could be in their baselines."""
    track, story = track_of(inquiry.tracked[culprit.kind], accused.channel), accused.story
    absent = [each.subject for each in inquiry.suspects]
    if baseline := _main_baseline(search, culprit, story, night):
        (track,) = track_some(search, inquiry.apart | {baseline}, [accused.channel])[culprit.kind]
        absent.append(baseline)
    among = np.arange(track.days.count) < track.days.count - 1
    among[[code for kind, code in absent if kind == culprit.kind]] = False
    story = story if culprit == accused.subject else replace(story, kept=None)
    return track, weigh_moves(track, culprit.code, story, night, among)


def _is_left_behind(
    inquiry: Inquiry[Each], accused: Suspect[Each], track: Track[Each], moves: Moves, code: int, night: int
) -> bool:
    """Whether they differ only because several colleagues moved away at the study's likeliest step."""
    step = likeliest_stretch(track_of(inquiry.tracked["study"], accused.channel), night + 1, one_sided=False)
    since = weigh_moves(track, code, step, night, moves.compared)
    others = since.clearly(-accused.story.direction).sum()
    return bool(others > 1 and since.sound[code] > 1 / 2)


def _who_has_moved(
    search: Search[Each], inquiry: Inquiry[Each], accused: Suspect[Each], culprit: SubjectCode, moves: Moves, night: int
) -> int | None:
    """The culprit's code, if the odds are high enough that they have; of only two, the likelier's."""
    story, signal = accused.story, accused.signal
    tested = testable(inquiry.tracked[culprit.kind][0].days, night, search.model.options)
    fellows = sum(each.subject.kind == culprit.kind for each in inquiry.suspects)
    if (story.is_always or search.one_sided) and fellows >= most_outliers(tested.sum()):
        return None  # with no past to speak, the majority is the reference
    if moves.compared.sum() == 2 and not search.one_sided and (story.is_always or culprit.kind != "evaluator"):
        likelier = int(np.where(moves.compared, moves.sound, np.inf).argmin())
        return likelier if tested[likelier] else None
    asks_who_differs = search.one_sided or (signal.steps and (story.is_always or signal.merit <= 1))
    needed = _PLAUSIBLE if asks_who_differs else 1 if story.is_always else _SURE
    return culprit.code if moves.towards(story.direction)[culprit.code] >= needed * moves.sound[culprit.code] else None


def _signal_of(
    search: Search[Each], inquiry: Inquiry[Each], accused: Suspect[Each], culprit: SubjectCode, night: int
) -> Signal[Each]:
    if own := next((each for each in inquiry.signals if each.is_strong and each.subject == culprit), None):
        return own
    (signal,) = weigh_subjects(search, inquiry.tracked[culprit.kind], night, np.array([culprit.code]))
    return signal._replace(steps=accused.signal.steps)


def _trimmed(search: Search[Each], suspect: Suspect[Each]) -> Suspect[Each]:
    """With a copy of the one track that tells a shift's story, so that it does not keep a round's in memory."""
    track = track_of(suspect.signal.tracks, suspect.channel)
    tracks = suspect.signal.tracks if search.one_sided else [replace(track, series=deepcopy(track.series))]
    return suspect._replace(signal=suspect.signal._replace(tracks=tracks))


def _is_alike(suspect: Suspect[Any], other: Suspect[Any], direction: int) -> bool:
    shared = {*suspect.channel.outcomes} & {*other.channel.outcomes}
    return suspect.story.onset is not None and suspect.story.direction == direction and bool(shared)


def _the_study(
    search: Search[Each], inquiry: Inquiry[Each], accused: Suspect[Each], alike: list[Suspect[Each]], night: int
) -> Suspect[Each] | None:
    """If most have moved in the channel of the accused. The suspects who are `alike` become a part of it."""
    absorbed, channel = set_apart(alike), accused.channel
    tracked = search.track(inquiry.apart - absorbed) if inquiry.apart & absorbed else inquiry.tracked
    (signal,) = weigh_subjects(search, tracked["study"], night, np.array([THE_STUDY.code]))
    track = track_of(tracked["study"], channel)
    story = tell_story(track, likeliest_stretch(track, signal.end, one_sided=False), one_sided=False)
    story = replace(story, earliest_onset=min([story.earliest_onset or 0, *(each.story.began for each in alike)]))
    crowd = find_crowd([track_of(tracked[kind], channel) for kind in search.kinds], story, absorbed, night)
    return _trimmed(search, Suspect(signal, accused.merit, None, channel, story, crowd=crowd)) if crowd else None


def _main_baseline(search: Search[Any], subject: SubjectCode, story: Story, night: int) -> SubjectCode | None:
    """The colleague who made most of the other visits of the subject's participants, if that is many of them."""
    if not search.model.is_crossed or subject.kind != "evaluator":
        return None
    visits, own = search.model.visits, search.model.visits.of(subject)
    theirs = np.isin(visits.participant, visits.participant[own & story.covers(visits.night)]) & ~own
    counts = np.bincount(visits.evaluator, theirs & (visits.night <= night))
    return SubjectCode("evaluator", int(counts.argmax())) if counts.max() > _INFLUENTIAL * counts.sum() else None
