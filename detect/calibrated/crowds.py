"""When most evaluators have moved, the whole study answers for it."""

from typing import Any, NamedTuple

import numpy as np

from evalqc.detect.calibrated.moves import weigh_moves
from evalqc.detect.calibrated.series import Track
from evalqc.detect.calibrated.story import Story
from evalqc.detect.calibrated.visits import Subjects


class Crowd(NamedTuple):
    """The evaluators' part in a fault of the whole study. Of the rest, the data cannot say."""

    moved: list[int]
    unmoved: list[int]
    absorbed: Subjects  # suspects whose own signals were a part of it


def are_most(track: Track[Any], moved: int, story: Story, night: int) -> bool:
    """Whether so many are over half of the track's subjects who were at work."""
    days = track.days
    at_work = days.subject[story.covers_lately(track.model.visits, days.night) & (days.night <= night)]
    return 2 * moved > len({*at_work.tolist()} - {days.count - 1})


def find_crowd(tracks: list[Track[Any]], story: Story, absorbed: Subjects, night: int) -> Crowd | None:
    """From a track of each kind, the evaluators' first. One device's users, or one site's staff, are no crowd."""
    moves = [weigh_moves(track, 0, story, night, track.members, is_a_step=True) for track in tracks]
    if any(2 * each.stayed(story.direction).sum() >= max(each.compared.sum(), 1) for each in moves):
        return None
    moved = moves[0].clearly(story.direction)
    moved[[code for kind, code in absorbed if kind == "evaluator"]] = True
    unmoved = moves[0].stayed(story.direction) & ~moved
    crowd = Crowd(np.flatnonzero(moved).tolist(), np.flatnonzero(unmoved).tolist(), absorbed)
    return crowd if are_most(tracks[0], len(crowd.moved), story, night) else None
