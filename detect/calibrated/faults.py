"""A subject may have several faults: on other days than the first, or in other slots while it lasts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from evalqc.detect.arrays import Mask
from evalqc.detect.calibrated.attribution import Inquiry, Suspect, examine, set_apart
from evalqc.detect.calibrated.scores.shapes import Shape
from evalqc.detect.calibrated.search import Search, odds_of, track_of, weigh_subjects
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.sizes import unbounded
from evalqc.detect.calibrated.story import DECISIVE, Story, likeliest_stretch, seen_by, story_of, tell_story
from evalqc.detect.calibrated.visits import Sequences

_MOST_FAULTS = 4
_FURTHER_FAULT = 10.0  # the odds that another fault needs, in a subject who has one
_SAME = 0.6  # a change within a fault is a part of it, if the fault's own shape has this share of the log odds


def separate_faults(
    search: Search[Shape], inquiry: Inquiry[Shape], suspect: Suspect[Shape], night: int
) -> list[Suspect[Shape]]:
    """A suspect for each fault. Each was found on days that the others leave alone, or all share."""
    if suspect.crowd or suspect.merit <= 1:
        return [suspect]
    track = track_of(suspect.signal.tracks, suspect.channel)
    faults = [suspect._replace(story=tell_story(track, suspect.story, one_sided=False))]
    for _ in range(_MOST_FAULTS - 1):
        if not (further := next(_further_faults(search, inquiry, faults, night), None)):
            break
        faults = _split_at_a_gap(track, [*faults, further])
    if len(faults) == 1:
        return [suspect]
    stories = [each.story for each in faults]
    return [each._replace(story=_beside(track, each.story, stories)) for each in faults]


def _further_faults(
    search: Search[Shape], inquiry: Inquiry[Shape], faults: list[Suspect[Shape]], night: int
) -> Iterator[Suspect[Shape]]:
    """Outside all that are known, and then within each."""
    subject, stories = faults[0].subject, [each.story for each in faults]
    tracks, rest = inquiry.tracked[subject.kind], [each for each in inquiry.suspects if each.subject != subject]
    others = inquiry._replace(suspects=rest, apart=set_apart(rest))
    needed = _FURTHER_FAULT / (tracks[0].days.count - 1)  # the odds' prior was shared among all subjects
    for outer in (None, *(each for each in faults if not each.story.is_drift)):
        view = _beside(tracks[0], stories[0], stories, within=[outer.story] if outer else [])
        if view.kept is None:
            continue
        (signal,) = weigh_subjects(search, [seen_by(each, view) for each in tracks], night, np.array([subject.code]))
        signal = signal._replace(threshold=needed)
        if signal.merit <= 1:
            continue
        best = signal.odds[signal.likeliest] / needed
        same = outer if outer and signal.odds[outer.channel] * DECISIVE > needed * best**_SAME else None
        channel, end = same.channel if same else signal.likeliest, signal.end
        track = seen_by(unbounded(track_of(tracks, channel), end), view)
        if odds_of(search, [track], np.array([end])).item() * DECISIVE < needed:
            continue  # the days beside a gross fault were only bounded towards it
        rough = replace(likeliest_stretch(track, end, one_sided=False), kept=view.kept, is_nested=view.is_nested)
        story = tell_story(track_of(tracks, channel), rough, one_sided=False)
        accused = Suspect(signal._replace(tracks=tracks), signal.merit, None, channel, story)
        further = examine(search, others, accused, night)
        if further and further.subject == subject and (not same or _is_a_gap(further, same)):
            yield further


def _is_a_gap(inner: Suspect[Shape], outer: Suspect[Shape]) -> bool:
    """Whether it only takes the other back for a while."""
    is_alike = inner.channel.side == outer.channel.side and {*inner.channel.outcomes} & {*outer.channel.outcomes}
    is_inside = outer.story.first < inner.story.first and inner.story.stop < outer.story.stop
    return bool(is_alike and is_inside and inner.story.direction != outer.story.direction)


def _split_at_a_gap(track: Track[Shape], faults: list[Suspect[Shape]]) -> list[Suspect[Shape]]:
    """A fault with a gap in it is two."""
    for gap, whole in (pair for pair in permutations(faults, 2) if _is_a_gap(*pair)):
        story, rest = whole.story, [each for each in faults if each is not gap and each is not whole]
        parts = (gap.story.stop, story.stop), (story.first, gap.story.first)
        return [*(whole._replace(story=story_of(track, *part, story.end, story.direction)) for part in parts), *rest]
    return faults


def _beside(track: Track[Any], story: Story, faults: list[Story], within: list[Story] | None = None) -> Story:
    """Read from the days that have all the faults that it lies `within`, and none of the other `faults`."""
    if within is None:
        faults = [each for each in faults if each is not story]
        within = [each for each in faults if each.first <= story.first and story.stop <= each.stop]
    days = np.arange(track.days.opening[track.days.subject[story.first]], story.end)
    kept, nights = np.ones(len(days), dtype=bool), track.days.night[days]
    for each in faults:
        if any(each is outer for outer in within):
            kept &= (days >= each.first) & (days < each.stop)
        else:
            kept &= ~((nights >= (each.earliest_onset or each.began)) & (nights <= (each.latest_until or each.ended)))
            kept &= ~echoing_days(track, each)
    return replace(story, kept=kept, is_nested=bool(within)) if kept.any() else replace(story, kept=None)


def echoing_days(track: Track[Any], story: Story) -> Mask:
    """Of the subject's days: those after the story on which someone returns whose baseline it spoiled."""
    visits, day = track.model.visits, track.days.of_visit.codes
    opening = track.days.opening[track.days.subject[story.first]]
    at = np.flatnonzero((day >= story.first) & (day < story.end))
    people = Sequences(np.unique(visits.participant[at], return_inverse=True)[1], visits.night[at])
    spoiled = people.earlier(day[at] < story.stop)
    is_echo = (spoiled > 0) & (day[at] >= story.stop) & (not track.family.counts_events)
    return np.bincount(day[at][is_echo] - opening, minlength=story.end - opening) > 0
