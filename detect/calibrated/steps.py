"""The paper's stepwise test of who differs, on all of each subject's scores in one channel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evalqc.detect.arrays import Floats, Mask
from evalqc.detect.calibrated.days import subjects_needed, testable
from evalqc.detect.calibrated.evidence import Contrast, since_start
from evalqc.detect.calibrated.series import Track, between
from evalqc.detect.calibrated.spread import find_centres
from evalqc.detect.families import EMPTY
from evalqc.detect.trimming import TIE

_PURSUED = 0.5  # a later step counts only if every earlier one reached this share of its threshold


class Step(NamedTuple):
    subject: int
    statistic: float
    threshold: float
    remaining: int  # candidates


def most_outliers(count: Any) -> Any:
    """Outliers are fewer than half, the rest being their reference; of two, one can be."""
    return np.maximum((count - 1) // 2, 1)


def compared_on(track: Track[Any], night: int) -> Mask:
    """(subjects, channels): who is testable, with enough participants in the channel, and enough others beside them."""
    days, options = track.days, track.model.options
    measured = between(track.series.sums, days.opening[:-1], days.stops(night)).weights > EMPTY
    measured &= testable(days, night, options)[:, None]
    visits = track.model.visits
    for column, channel in zip(measured.T, track.channels, strict=True):
        if not (chosen := channel.applies(visits)).all():
            chosen[visits.count_by(night) :] = False
            column &= visits.participants_by(days.subject_of_visit, chosen) >= options.min_participants
    return measured & (measured.sum(axis=0) >= subjects_needed(days.kind, options))


def from_the_others(track: Track[Any], night: int, members: Mask) -> Contrast:
    """(subjects, channels): each against the trimmed mean of the other `members`, as of that night."""
    days = track.days
    stops = np.maximum(days.stops(night), 1)
    own = since_start(track, stops, (np.zeros(1), np.zeros(1)))
    centres, centre_variances = find_centres(
        own.mean.T, own.variance.T, members.T, days.homes, track.model.options, track.family
    )
    return since_start(track, stops, (centres.T, centre_variances.T))


def take_steps(
    track: Track[Any], night: int, threshold: Callable[[int], Floats], *, to_the_end: bool = False
) -> list[Step]:
    """For a track of one channel. `threshold` is given the number of candidates left, and may differ by subject."""
    homes, members, steps = track.days.homes, compared_on(track, night)[:, 0] & track.members, list[Step]()
    needed = homes.total(members) - most_outliers(homes.total(members))
    while len(steps) < track.model.options.max_outliers:
        candidates = members & (homes.total(members) > np.maximum(needed, 1))
        if not candidates.any():
            break
        contrast, remaining = from_the_others(track, night, members[:, None]), int(candidates.sum())
        statistics = (contrast.mean**2 / contrast.variance)[:, 0]
        limits = np.broadcast_to(threshold(remaining), statistics.shape)
        merits = np.where(candidates, statistics / limits, -1)
        chosen = int((merits >= merits.max() * (1 - TIE)).argmax())
        steps.append(Step(chosen, float(statistics[chosen]), float(limits[chosen]), remaining))
        members[chosen] = False
        if not to_the_end and merits[chosen] < _PURSUED:
            break
    return steps


def selected(steps: list[Step]) -> list[Step]:
    """Up to the last that exceeds its threshold."""
    count = 0
    for number, step in enumerate(steps, start=1):
        count = number if step.statistic > step.threshold else count
        if step.statistic < _PURSUED * step.threshold:
            break
    return steps[:count]
